"""The right to write an output, and the one way in which any output is put in place.

All work happens in ``TARGET.partial/`` under a lock. A draft there replaces the target only once it
is complete, and only while the lock is held. An object store cannot rename. A folder is copied
there, and a single file is replaced by its upload.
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

from ..disk import make_private, writing_to
from ..paths import PathLike, check_apart, full_url, is_bucket, is_local, locate, real_path
from ..retry import retried
from ..storage import entry_type, files_under, make_parents, names_in, remove
from .groups import ROOT, is_group_file, read_root
from .lease import Lease
from .swap import DRAFT, PREVIOUS, SWAPPING, Copier, Swap, copy_here, tidying

PROBE = ".probe-"  # starts the name of a file by which workers show that they see a folder
_PARTIAL, _LOCK, _SCRATCH = ".partial", "lock", "scratch"


@dataclass(frozen=True)
class Kind:
    """A kind of output: one file, or a folder whose ``root`` file has the attribute ``marker``."""

    noun: str
    marker: str | None = None
    top_level: Collection[str] | None = None  # all that the group may hold, if that is known
    is_own: Callable[[str], bool] = is_group_file  # whether a file is named as the group's are
    copier: Copier = copy_here  # for storage that cannot rename
    root: str = ROOT


FILE = Kind("a file")


def resolve(path: PathLike, options: Mapping[str, Any] | None) -> tuple[AbstractFileSystem, str]:
    """Return the file system of a path, and the path there with local links followed."""
    filesystem, inner = locate(path, options)
    return filesystem, real_path(filesystem, inner)


def work_folder(filesystem: AbstractFileSystem, path: str) -> str:
    """Return the folder for an output's unfinished work. Nothing can lie beside a bucket."""
    return f"{path}/{_PARTIAL}" if is_bucket(filesystem, path) else path + _PARTIAL


class Target:
    """Hold, as a context, the right to write an output at ``path``.

    Either write in a `draft` and `commit` it, or have `building` do both for a local result.
    """

    def __init__(
        self,
        path: PathLike,
        storage_options: Mapping[str, Any] | None,
        overwrite: bool,
        inputs: Iterable[PathLike],
        kind: Kind = FILE,
    ) -> None:
        self.filesystem, self.path = resolve(path, storage_options)
        self.url, self.overwrite, self.kind = full_url(self.filesystem, self.path), overwrite, kind
        self.storage_options = storage_options
        self.partial = work_folder(self.filesystem, self.path)
        self.scratch = f"{self.partial}/{_SCRATCH}"
        self._lease = Lease(self.filesystem, f"{self.partial}/{_LOCK}", self.url)
        claim = self._lease.claim
        self._swap = Swap(
            self.filesystem, self.path, self.partial, claim, kind.copier, kind.is_own, kind.root
        )
        self.check_apart(inputs)

    def __fspath__(self) -> str:
        return self.url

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

    def check_apart(self, inputs: Iterable[PathLike]) -> None:
        """Refuse if the output, or its folder of work, overlaps one of the ``inputs``."""
        check_apart(self.url, inputs, _PARTIAL)

    def check_held(self) -> None:
        self._lease.claim.check()

    def tidy(self, action: Callable[[], object]) -> None:
        """Clean up, unless the lock is lost: the files are then a successor's."""
        with tidying(self.filesystem, self.partial):
            if self._lease.claim.is_held():
                action()

    def draft(self, name: str) -> str:
        """Return the folder for one result's unfinished output, and remove the others' drafts."""
        self.check_held()
        with writing_to(self.url):
            self._remove_drafts(keep=name)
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
        for name in names_in(self.filesystem, self.partial):
            if name.startswith((DRAFT, PROBE)) and name != DRAFT + keep:
                remove(self.filesystem, f"{self.partial}/{name}")

    def _has_root(self) -> bool:
        return entry_type(self.filesystem, f"{self.path}/{self.kind.root}") is not None

    def _check_replaceable(self) -> None:
        found, kind = entry_type(self.filesystem, self.path), self.kind
        if found is None or (found == "directory" and self._is_vacant()):
            return
        is_ours = self._root() if kind.marker else found == "file"
        if not is_ours:
            self._check_foreign()
            return
        if not self.overwrite:
            raise ValueError(f"{self.url} exists. Pass overwrite=True (--overwrite) to replace it.")
        if (top_level := self._top_level()) is not None:
            self._check_nothing_added(top_level)

    def _root(self) -> dict[str, Any] | None:
        return read_root(self.filesystem, self.path, str(self.kind.marker), self.kind.root)

    def _top_level(self) -> Collection[str] | None:
        """Name all that the complete output at the path may hold, if that is known."""
        return self.kind.top_level

    def _check_foreign(self) -> None:
        """Refuse to replace what lies at the path, which is no complete output of this kind."""
        kind = self.kind
        what = f"is not {kind.noun} that dask-whiten wrote" if kind.marker else "is a folder"
        raise ValueError(
            f"{self.url} exists and {what}, so it is never replaced. "
            "Choose another path, or remove it yourself."
        )

    def _is_vacant(self) -> bool:
        """Say whether an object store has only a bucket, or folder markers, at a group's path."""
        if self._swap.renames or not self.kind.marker or self._has_root():
            return False
        if self._added(self.kind.top_level or ()):  # which spares listing all that a user has there
            return False
        files = (f"{self.path}/{name}" for name in files_under(self.filesystem, self.path))
        return all(path.startswith(f"{self.partial}/") for path in files)

    def _added(self, top_level: Collection[str]) -> set[str]:
        work = {_PARTIAL} if is_bucket(self.filesystem, self.path) else set()
        return set(names_in(self.filesystem, self.path)) - {*top_level, *work, ".DS_Store"}

    def _check_nothing_added(self, top_level: Collection[str]) -> None:
        if added := self._added(top_level):
            raise ValueError(
                f"{self.url} holds {min(added)!r}, which dask-whiten did not write and overwriting "
                "would destroy. Move it out, or choose another path."
            )
