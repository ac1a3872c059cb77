"""The right to write an output, and the one way in which any output is put in place.

All work happens in ``TARGET.partial/`` under a lock. A draft there replaces the target only once it
is complete, and only while the lock is held.
"""

import contextlib
import json
import os
import tempfile
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from fsspec import AbstractFileSystem

from .._engine.graph.scratch import PROBE, check_shared
from .._engine.tile.folder import writing_to
from .._io.paths import PathLike, check_apart, full_url, is_local, locate
from .._io.storage import entry_type, make_parents, names_in, remove
from .contents import RECORD, ROOT, TOP_LEVEL, read_record
from .lease import Lease
from .swap import DRAFT, PREVIOUS, SWAPPING, Swap, tidying

_PARTIAL, _LOCK, _SCRATCH = ".partial", "lock", "scratch"


@dataclass(frozen=True)
class Kind:
    """A kind of output: one file, or a Zarr group that has the root attribute ``marker``."""

    noun: str
    marker: str | None = None
    top_level: Collection[str] | None = None  # all that the group may hold, if that is known
    by_workers: bool = False  # whether the workers write it, and so must see it


FILE = Kind("a file")
STORE = Kind("a store", RECORD, TOP_LEVEL, by_workers=True)


def _resolve(path: PathLike, options: Mapping[str, Any] | None) -> tuple[AbstractFileSystem, str]:
    filesystem, inner = locate(path, options)
    return filesystem, os.path.realpath(inner) if is_local(filesystem) else inner


def readable(path: PathLike, options: Mapping[str, Any] | None) -> tuple[AbstractFileSystem, str]:
    """Find the complete store that ``path`` stands for, even in the middle of a swap."""
    filesystem, inner = _resolve(path, options)
    for candidate in (inner, f"{inner}{_PARTIAL}/{PREVIOUS}"):
        if read_record(filesystem, candidate):
            return filesystem, candidate
    url = full_url(filesystem, inner)
    if entry_type(filesystem, inner + _PARTIAL):
        raise ValueError(
            f"The store {url} is incomplete: its run is still going, or was interrupted. "
            "To finish it, repeat the run with --resume (resume=True)."
        )
    if entry_type(filesystem, inner):
        raise ValueError(f"{url} is not a complete dask-whiten store: it has no completion record.")
    raise ValueError(f"There is no store at {url}. Check the path.")


class Target:
    """A context that holds the right to write an output at ``path``.

    Either write in a `draft` and `commit` it, or have `building` do both for a local result.
    """

    def __init__(
        self,
        path: PathLike,
        storage_options: Mapping[str, Any] | None,
        overwrite: bool,
        inputs: Iterable[PathLike],
        kind: Kind = STORE,
    ) -> None:
        self.filesystem, self.path = _resolve(path, storage_options)
        self.url, self.overwrite, self.kind = full_url(self.filesystem, self.path), overwrite, kind
        self.partial = self.path + _PARTIAL
        self.scratch = f"{self.partial}/{_SCRATCH}"
        self._lease = Lease(self.filesystem, f"{self.partial}/{_LOCK}", self.url)
        self._swap = Swap(self.filesystem, self.path, self.partial, self.check_held)
        check_apart(self.url, inputs, _PARTIAL)

    def __enter__(self) -> Self:
        known = (_LOCK, PREVIOUS, SWAPPING, _SCRATCH, DRAFT, PROBE)
        if any(not name.startswith(known) for name in names_in(self.filesystem, self.partial)):
            raise ValueError(
                f"{self.url}{_PARTIAL} is needed for unfinished work, but holds other files. "
                "Move it, or choose another path."
            )
        try:
            with writing_to(self.url):
                self._lease.acquire()
                self._swap.recover()
            self._check_replaceable()
            if self.kind.by_workers:
                self.check_shared()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        with contextlib.suppress(Exception):  # a lock that is left behind lapses
            self._lease.release()
            if not self.filesystem.async_impl:
                self.filesystem.rmdir(self.partial)  # fails if work is left in it

    def check(self) -> None:
        """Refuse early, and without taking the lock, what entering would refuse."""
        if not self._swap.is_unfinished():
            self._check_replaceable()

    def check_shared(self) -> None:
        check_shared(self.filesystem, self.partial)

    def check_held(self) -> None:
        if not self._lease.is_held():
            raise ValueError(f"Another run has taken over {self.url}, so this one wrote nothing.")

    def tidy(self, action: Callable[[], object]) -> None:
        """Clean up, unless the lock is lost: the files are then a successor's."""
        with tidying(self.filesystem, self.partial):
            if self._lease.is_held():
                action()

    def draft(self, name: str) -> str:
        """The folder for one result's unfinished output. Other results' drafts are removed."""
        self.check_held()
        with writing_to(self.url):
            self._remove_drafts(keep=DRAFT + name)
        return f"{self.partial}/{DRAFT}{name}"

    def discard_drafts(self) -> None:
        self.tidy(self._remove_drafts)

    def commit(self, staged: str) -> None:
        """Put the complete output at ``staged`` in place. The caller has opened and checked it."""
        self.check_held()
        self._check_replaceable()
        with writing_to(self.url):
            (self._swap.replace_folder if self.kind.marker else self._swap.replace_file)(staged)

    @contextlib.contextmanager
    def building(self) -> Iterator[Path]:
        """Give a local path to write the output at, with room beside it, and then commit it."""
        draft = self.draft(uuid.uuid4().hex)
        staged = f"{draft}/result"
        try:
            if is_local(self.filesystem):
                with writing_to(self.url):
                    os.mkdir(draft)
                yield Path(staged)
            else:
                with tempfile.TemporaryDirectory(prefix="dask-whiten-") as folder:
                    yield (result := Path(folder, "result"))
                    with writing_to(self.url):
                        self._upload(result, staged)
            self.commit(staged)
        finally:
            self.discard_drafts()

    def write_bytes(self, data: bytes) -> None:
        with self.building() as result, writing_to(self.url):
            result.write_bytes(data)

    def _upload(self, result: Path, staged: str) -> None:
        files = [file for file in (result, *result.rglob("*")) if file.is_file()]
        places = [staged + file.as_posix().removeprefix(result.as_posix()) for file in files]
        make_parents(self.filesystem, places)
        self.filesystem.put(list(map(str, files)), places)  # two lists are taken literally

    def _remove_drafts(self, keep: str | None = None) -> None:
        for name in names_in(self.filesystem, self.partial):
            if name.startswith((DRAFT, PROBE)) and name != keep:
                remove(self.filesystem, f"{self.partial}/{name}")

    def _check_replaceable(self) -> None:
        found, kind = entry_type(self.filesystem, self.path), self.kind
        if found is None:
            return
        if not (self._is_marked() if kind.marker else found == "file"):
            what = f"is not {kind.noun} that dask-whiten wrote" if kind.marker else "is a folder"
            raise ValueError(
                f"{self.url} exists and {what}, so it is never replaced. "
                "Choose another path, or remove it yourself."
            )
        if not self.overwrite:
            raise ValueError(f"{self.url} exists. Pass overwrite=True (--overwrite) to replace it.")
        if kind.top_level is None:
            return
        if added := set(names_in(self.filesystem, self.path)) - {*kind.top_level, ".DS_Store"}:
            raise ValueError(
                f"{self.url} holds {min(added)!r}, which dask-whiten did not write and overwriting "
                "would destroy. Move it out, or choose another path."
            )

    def _is_marked(self) -> bool:
        try:
            root = json.loads(self.filesystem.cat_file(f"{self.path}/{ROOT}"))
            return self.kind.marker in root["attributes"]
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return False
        except (ValueError, KeyError, TypeError):  # somebody else's file
            return False
