"""A store while it is written. It has no root file until it is complete, so it does not open.

On an object store a new one is written in place. A file inside it, `UNFINISHED`, names the result,
and tells the next run that what it finds there is no user's data.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fsspec import AbstractFileSystem

from .._io.disk import force, writing_to
from .._io.output.groups import ROOT
from .._io.output.lease import Claim
from .._io.paths import is_local
from .._io.storage import (
    as_bytes,
    entry_type,
    files_under,
    make_parents,
    read_file,
    remove,
    remove_file,
    remove_files,
    taken_back,
    together,
    write_file,
    write_files,
)
from .contents import PACKS, is_own

UNFINISHED = f"{PACKS}/unfinished"


@dataclass(frozen=True)
class Draft:
    """The store at ``path``. ``work`` is the result's own folder among the unfinished work."""

    claim: Claim
    path: str
    work: str
    in_place: bool

    @property
    def filesystem(self) -> AbstractFileSystem:
        return self.claim.filesystem

    @property
    def done(self) -> str:
        """Where a resumable run notes the steps whose chunks are in the store."""
        return f"{self.work}/done"

    @property
    def marks(self) -> tuple[str, ...]:
        """With none of these files left, no run is writing the draft or can resume it."""
        return self.claim.path, f"{self.path}/{UNFINISHED}"

    def begin(self, name: str, resumable: bool) -> None:
        filesystem = self.filesystem
        if resumable:
            is_whole = entry_type(filesystem, f"{self.path}/{ROOT}")
            if not is_whole and writer_of(filesystem, self.path) != name:
                remove(filesystem, self.work)  # the chunks that it notes are gone, or elsewhere
            make_parents(filesystem, [f"{self.done}/"])
        if resumable or self.in_place:
            write_files(filesystem, self.path, {UNFINISHED: name.encode()})

    def write(self, files: Mapping[str, Any]) -> None:
        paths, marks = (
            [f"{self.path}/{name}" for name in files],
            (*self.marks, f"{self.path}/{ROOT}"),
        )
        with writing_to(self.claim.what), taken_back(self.filesystem, paths, marks):
            if not self.in_place:
                write_files(self.filesystem, self.path, files)
                # Before the step is noted as done, and on the machine whose cache holds the bytes.
                for path in paths if is_local(self.filesystem) else ():
                    force(path)
                return
            make_parents(self.filesystem, paths)
            together(self.filesystem, lambda name: self._create(name, files[name]), files)

    def _create(self, name: str, data: Any) -> None:
        """Only the lock's holder may overwrite: a dead run's tasks can outlive its lock."""
        path = f"{self.path}/{name}"
        try:
            self.filesystem.pipe_file(path, as_bytes(data), mode="create")
        except Exception:  # servers word a refusal in many ways, and any other error comes again
            self.claim.check()
            write_file(self.filesystem, path, data)

    def end(self) -> None:
        remove_file(self.filesystem, f"{self.path}/{UNFINISHED}")


def writer_of(filesystem: AbstractFileSystem, path: str) -> str | None:
    """Return the result that began the store at ``path``, unless it has ended."""
    try:
        return read_file(filesystem, f"{path}/{UNFINISHED}").decode(errors="replace")
    except (FileNotFoundError, NotADirectoryError):
        return None


def remove_unfinished(filesystem: AbstractFileSystem, path: str) -> None:
    """The mark goes last, so that what a failure leaves is still known for what it is."""
    ours = filter(is_own, files_under(filesystem, path))
    remove_files(filesystem, path, (name for name in ours if name != UNFINISHED))
    remove_file(filesystem, f"{path}/{UNFINISHED}")
