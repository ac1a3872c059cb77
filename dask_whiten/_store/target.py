"""The right to write an output, and the one way in which any output is put in place.

All work happens in ``TARGET.partial/`` under a lock. A draft there replaces the target only once it
is complete, and only while the lock is held. An object store cannot rename. A new store there has
nothing to replace and is written in place, and a single file is replaced by its upload.
"""

import contextlib
import os
import tempfile
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from fsspec import AbstractFileSystem

from .._engine.graph.scratch import PROBE, check_shared
from .._io.disk import make_private, writing_to
from .._io.paths import PathLike, check_apart, full_url, is_bucket, is_local, locate, real_path
from .._io.retry import retried
from .._io.storage import entry_type, files_under, make_parents, names_in, remove
from .contents import RECORD, ROOT, TOP_LEVEL, read_root, record_of
from .draft import Draft, remove_unfinished, writer_of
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
    return filesystem, real_path(filesystem, inner)


def _work_folder(filesystem: AbstractFileSystem, path: str) -> str:
    return f"{path}/{_PARTIAL}" if is_bucket(filesystem, path) else path + _PARTIAL


def readable(
    path: PathLike, options: Mapping[str, Any] | None
) -> tuple[AbstractFileSystem, str, Any]:
    """Find the complete store that ``path`` stands for, and its root, even during a swap."""
    filesystem, inner = _resolve(path, options)
    work = _work_folder(filesystem, inner)
    for candidate in (inner, f"{work}/{PREVIOUS}"):
        if record_of(root := read_root(filesystem, candidate)):
            return filesystem, candidate, root
    url = full_url(filesystem, inner)
    if entry_type(filesystem, work) or writer_of(filesystem, inner):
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
        self.storage_options = storage_options
        self.partial = _work_folder(self.filesystem, self.path)
        self.scratch = f"{self.partial}/{_SCRATCH}"
        self._lease = Lease(self.filesystem, f"{self.partial}/{_LOCK}", self.url)
        self._swap = Swap(
            self.filesystem,
            self.path,
            self.partial,
            self._lease.claim,
            kind.by_workers,
            kind.top_level,
        )
        check_apart(self.url, inputs, _PARTIAL)

    def __enter__(self) -> Self:
        known = (_LOCK, PREVIOUS, SWAPPING, _SCRATCH, DRAFT, PROBE)
        with writing_to(self.url):
            found = names_in(self.filesystem, self.partial)
        if any(not name.startswith(known) for name in found):
            raise ValueError(
                f"{full_url(self.filesystem, self.partial)} is needed for unfinished work, but "
                "holds other files. Move it, or choose another path."
            )
        try:
            with writing_to(self.url):
                self._lease.acquire()
                if is_local(self.filesystem):
                    make_private(self.partial)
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
        self._lease.claim.check()

    def tidy(self, action: Callable[[], object]) -> None:
        """Clean up, unless the lock is lost: the files are then a successor's."""
        with tidying(self.filesystem, self.partial):
            if self._lease.claim.is_held():
                action()

    def draft(self, name: str) -> str:
        """The folder for one result's unfinished output. Other results' drafts are removed."""
        self.check_held()
        with writing_to(self.url):
            self._remove_drafts(keep=name)
        return f"{self.partial}/{DRAFT}{name}"

    def store_draft(self, name: str, resumable: bool) -> Draft:
        """Where to write the store of the result ``name``. A resumable one keeps its own work."""
        folder, claim = self.draft(name), self._lease.claim
        with writing_to(self.url):
            in_place = not (self._swap.renames or self._has_root())
            draft = Draft(claim, self.path if in_place else f"{folder}/store", folder, in_place)
            draft.begin(name, resumable)
        return draft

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
                self.commit(staged)
            else:
                with tempfile.TemporaryDirectory(prefix="dask-whiten-") as folder:
                    yield (result := Path(folder, "result"))
                    if self.kind.marker or self._swap.renames:
                        self._upload(result, staged)
                        self.commit(staged)
                    else:  # an upload is all or nothing, but a copy on Azure first empties the file
                        self.check_held()
                        self._check_replaceable()
                        self._upload(result, self.path)
        finally:
            self.discard_drafts()

    def write_bytes(self, data: bytes) -> None:
        with self.building() as result, writing_to(self.place_of(result)):
            result.write_bytes(data)

    def place_of(self, result: Path) -> str:
        """Name the place that must have room for what `building` gave."""
        return self.url if is_local(self.filesystem) else str(result.parent)

    def _upload(self, result: Path, staged: str) -> None:
        files = [file for file in (result, *result.rglob("*")) if file.is_file()]
        places = [staged + file.as_posix().removeprefix(result.as_posix()) for file in files]
        with writing_to(self.url):
            make_parents(self.filesystem, places)
            retried(self.filesystem.put, list(map(str, files)), places)  # two lists are literal

    def _remove_drafts(self, keep: str = "") -> None:
        if self._unfinished() not in (None, keep):
            remove_unfinished(self.filesystem, self.path)
        for name in names_in(self.filesystem, self.partial):
            if name.startswith((DRAFT, PROBE)) and name != DRAFT + keep:
                remove(self.filesystem, f"{self.partial}/{name}")

    def _has_root(self) -> bool:
        return entry_type(self.filesystem, f"{self.path}/{ROOT}") is not None

    def _unfinished(self) -> str | None:
        """The result whose store was begun in place and not completed, if there is one."""
        if self._swap.renames or not self.kind.marker:
            return None
        name = writer_of(self.filesystem, self.path)
        return None if name is None or self._has_root() else name

    def _check_replaceable(self) -> None:
        found, kind = entry_type(self.filesystem, self.path), self.kind
        if found is None or (found == "directory" and self._is_vacant()):
            return
        is_ours = (
            read_root(self.filesystem, self.path, kind.marker) if kind.marker else found == "file"
        )
        if not is_ours and self._unfinished():
            self._check_nothing_added(TOP_LEVEL)
            return
        if not is_ours:
            what = f"is not {kind.noun} that dask-whiten wrote" if kind.marker else "is a folder"
            raise ValueError(
                f"{self.url} exists and {what}, so it is never replaced. "
                "Choose another path, or remove it yourself."
            )
        if not self.overwrite:
            raise ValueError(f"{self.url} exists. Pass overwrite=True (--overwrite) to replace it.")
        if kind.top_level is not None:
            self._check_nothing_added(kind.top_level)

    def _is_vacant(self) -> bool:
        """Whether a group can go where an object store has only a bucket, or folder markers."""
        if self._swap.renames or not self.kind.marker or self._has_root():
            return False
        if self._added(TOP_LEVEL):  # which spares listing all that a user has there
            return False
        files = (f"{self.path}/{name}" for name in files_under(self.filesystem, self.path))
        return all(path.startswith(f"{self.partial}/") for path in files)

    def _added(self, top_level: Collection[str]) -> set[str]:
        own = {_PARTIAL} if is_bucket(self.filesystem, self.path) else set()
        return set(names_in(self.filesystem, self.path)) - {*top_level, *own, ".DS_Store"}

    def _check_nothing_added(self, top_level: Collection[str]) -> None:
        if added := self._added(top_level):
            raise ValueError(
                f"{self.url} holds {min(added)!r}, which dask-whiten did not write and overwriting "
                "would destroy. Move it out, or choose another path."
            )
