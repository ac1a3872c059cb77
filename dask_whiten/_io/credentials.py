"""Keeping credentials out of messages and pickles.

A secret arrives in ``storage_options`` or in a URL. `paths.locate` moves a URL's into the options
of its file system, so that no path holds one, and all options are held as `StorageOptions`.
"""

import inspect
import os
import re
import uuid
from collections.abc import Mapping
from typing import Any

from .._base.errors import warn

# In both, {any} is a character of the URL. A bare name before the @ is a token on the web, but a
# container's name on Azure.
_LOGIN = (
    r"(?<=://)(?:(?![/:@]){any})*:(?!\d+/){any}*@|(?:(?<=http://)|(?<=https://))(?:(?![/?]){any})*@"
)
# Outside the web, a question mark with no name and value after it belongs to a glob.
_QUERY = r"(https?://(?:(?!\?){any})*|://(?:(?!\?){any})*(?=\?[\w-]+=))\?(?!\[hidden){any}+"

#: The options that say where the storage is. Any other text or object may be a secret.
_PUBLIC = {
    *("endpoint_url", "region_name", "profile", "signature_version", "addressing_style"),
    *("account_name", "account_host", "project", "host", "port", "target_protocol"),
    *("link_origin", "link_mark"),  # see `remote.split_link`
}
#: The modules that pickle an object only to hand it to another of the user's live processes.
_CARRIERS = {
    "distributed.protocol.pickle",
    "dask.multiprocessing",
    "multiprocessing.reduction",
    "joblib.externals.loky.backend.reduction",
}
_known: dict[str, dict[str, Any]] = {}  # the options that this process was given, by their keys


def hidden(path: str | os.PathLike[str]) -> str:
    """Return a path or a URL without its login and its query, whatever characters those have."""
    return _without_secrets(os.fspath(path), r"[\s\S]")


def scrubbed(text: str) -> str:
    """Return another library's text with every URL in it `hidden`. There, a space ends a URL."""
    return _without_secrets(text, r"\S")


def _without_secrets(text: str, character: str) -> str:
    text = re.sub(_LOGIN.format(any=character), "", text)
    return re.sub(_QUERY.format(any=character), r"\1?[hidden]", text)


def has_credentials(path: object) -> bool:
    """Say whether a value is a URL with a login or a query."""
    return isinstance(path, str) and hidden(path) != path


def is_for_own_process() -> bool:
    """Say whether the pickle that is being made goes straight to a worker or a child process.

    Pickle does not tell an object where it is going, but the callers do. An unknown one gets no
    secret, so a mistake here can cause a refused request, and never a leak.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__") not in _CARRIERS:
        frame = frame.f_back
    return frame is not None


def picklable_path(path: Any) -> Any:
    """Return a path as a pickle may hold it, which is None if it has credentials."""
    return None if has_credentials(path) and not is_for_own_process() else path


class StorageOptions(dict[str, Any]):
    """Hold the options of a file system, and show or pickle only those that are no secret.

    Workers and child processes get them all, and so does a pickle that this process loads again.
    Elsewhere, the file system has to find its credentials in the environment.
    """

    def __repr__(self) -> str:
        return f"StorageOptions({_public_part(self)})"

    def __reduce__(self) -> tuple[Any, ...]:
        whole = dict(self)
        key = next((key for key, known in list(_known.items()) if known == whole), None)
        _known[key := key or uuid.uuid4().hex] = whole
        public = _public_part(whole)
        if public == whole or is_for_own_process():
            return _arrived, (key, whole)
        return _restored, (key, public)


def _arrived(key: str, whole: dict[str, Any]) -> StorageOptions:
    return StorageOptions(_known.setdefault(key, whole))


def _restored(key: str, public: dict[str, Any]) -> StorageOptions:
    if key not in _known:
        warn(
            "A pickle does not keep the credentials of storage_options or of a URL. This one reads "
            "its storage with those that the environment gives, such as AWS_SECRET_ACCESS_KEY."
        )
    return StorageOptions(_known.get(key, public))


def _public_part(options: Mapping[str, Any]) -> dict[str, Any]:
    kept: dict[str, Any] = {}
    for name, value in options.items():
        if isinstance(value, Mapping):
            if inner := _public_part(value):
                kept[name] = inner
        elif isinstance(value, bool) or (name in _PUBLIC and isinstance(value, int)):
            kept[name] = value
        elif name in _PUBLIC and isinstance(value, str):
            kept[name] = hidden(value)
    return kept
