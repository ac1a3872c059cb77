"""Remote file systems that keep their credentials to themselves, and that survive a fork."""

import functools
import hmac
import os
import re
import secrets
from collections.abc import Mapping
from typing import Any, ClassVar

from fsspec import AbstractFileSystem

from .credentials import StorageOptions, is_for_own_process

_LINK = re.compile(
    r"(?P<scheme>https?://)(?:(?P<login>[^/?#]*)@)?(?P<host>[^/?#]*)"
    r"(?P<path>[^?]*)(?:\?(?P<query>.*))?",
    re.DOTALL,
)
_MARK = "?[hidden:"
_SALT = secrets.token_bytes(32)
_links: dict[str, str] = {}  # by their stand-ins


def split_link(url: str) -> tuple[str, dict[str, str]]:
    """Return a web address without its login and its query, and the options that hold those."""
    if _MARK in (url := _links.get(url, url)):
        raise ValueError(
            f"{url.partition(_MARK)[0]} was read through a link with a query, which is not kept "
            "because it may be a signature. Give the link again, in covariates= (--covariates)."
        )
    found = _LINK.fullmatch(url)
    if found is None or not (found["login"] or found["query"]):
        return url, {}
    origin = found["scheme"] + found["host"]
    options = {"link_origin": origin}
    if found["login"]:
        options["link_login"] = found["login"]
    if found["query"]:
        # Two links can differ in their queries alone, and the mark keeps their names apart.
        digest = hmac.digest(_SALT, os.fsencode(found["query"]), "sha256").hex()
        options["link_mark"] = f"{_MARK}{digest[:8]}]"
        options["link_query"] = found["query"]
    return origin + found["path"], options


def stand_in(url: str) -> str:
    """Return a name for a web address that can be stored, and that this process can still open."""
    bare, options = split_link(url)
    name = bare + options.get("link_mark", "")
    if options and name != url:
        _links[name] = url
    return name


def known_links() -> dict[str, str]:
    """Return the links behind this process's stand-ins, for a pickle that goes to its own child."""
    return dict(_links) if is_for_own_process() else {}


def learn_links(links: Mapping[str, str]) -> None:
    """Take over the `known_links` of the process that made a pickle."""
    _links.update(links)


def link_of(filesystem: AbstractFileSystem) -> Mapping[str, str]:
    """Return the options that `split_link` gave a file system."""
    # A caching file system hands even its __dict__ on to the one behind it.
    return object.__getattribute__(filesystem, "__dict__").get("link", {})


def guarded(kind: type, options: Mapping[str, Any]) -> AbstractFileSystem:
    """Open a file system of fsspec's class ``kind``, with the behaviour of `_Guarded` added."""
    return _guarded_class(kind)(**options)


@functools.cache
def _guarded_class(kind: type) -> Any:
    return type(kind)(kind.__name__, (_Guarded, kind), {"unguarded_class": kind})


class _Guarded:
    """Change how a file system is pickled, forked and addressed.

    It is a base class and not a wrapper, since open files and Zarr's stores pickle the file system
    that they belong to.
    """

    unguarded_class: ClassVar[type]
    storage_options: dict[str, Any]

    def __init__(self, **options: Any) -> None:
        self.link = {name: options.pop(name) for name in list(options) if name.startswith("link_")}
        self.in_process = {os.getpid(): self}
        super().__init__(**options)

    def __reduce__(self) -> tuple[Any, ...]:
        return guarded, (type(self).unguarded_class, StorageOptions(self.storage_options))

    def __getattribute__(self, name: str) -> Any:
        """In a fork, answer from a new connection. The parent's has lost its thread there."""
        state = object.__getattribute__(self, "__dict__")
        in_process, process = state.get("in_process"), os.getpid()
        if in_process is not None and process not in in_process:
            in_process[process] = type(self)(**state["storage_options"])
        if in_process is None or in_process[process] is self:
            return super().__getattribute__(name)
        return getattr(in_process[process], name)

    def encode_url(self, url: str) -> Any:
        """Put the login and the query back. fsspec calls this for each request to a web server."""
        link, origin = self.link, self.link.get("link_origin")
        if origin is not None and f"{url}/".startswith(f"{origin}/"):
            if "link_mark" in link and "link_query" not in link:
                raise PermissionError(
                    f"{url} was opened through a link with a query, which a pickle does not keep "
                    "because it may be a signature. Open the link again in this process, or write "
                    "the result with to_zarr or save in place of pickling it."
                )
            if "link_login" in link:
                url = url.replace("://", f"://{link['link_login']}@", 1)
            if "link_query" in link:
                url = f"{url}{'&' if '?' in url else '?'}{link['link_query']}"
        return super().encode_url(url)  # type: ignore[misc]
