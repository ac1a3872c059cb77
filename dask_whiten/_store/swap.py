"""Exchanging an output for a finished draft, so that one of the two is always whole.

A file is replaced in one step, and so is a local folder where the system can exchange two. Any
other folder moves aside to ``previous`` first, and a marker brackets that swap. If the process dies
inside it, the next writer puts ``previous`` back. A folder is a Zarr group, whose root file is
copied last and removed first, so half of one never opens.
"""

import contextlib
import ctypes
import os
import sys
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from fsspec import AbstractFileSystem

from .._base.errors import warn
from .._io.paths import full_url, is_local
from .._io.storage import copy_files, entry_type, files_under, remove, remove_file
from .contents import ROOT

PREVIOUS, SWAPPING, DRAFT = "previous", "swapping", "draft-"
_BATCH = 1000  # objects copied between two looks at the lock
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2  # from Linux's fcntl.h and fs.h


@dataclass(frozen=True)
class Swap:
    """``work`` is the folder for unfinished work. ``check_held`` raises once its lock is lost."""

    filesystem: AbstractFileSystem
    path: str
    work: str
    check_held: Callable[[], None]

    def replace_file(self, staged: str) -> None:
        self.check_held()
        if self._renames:
            self._rename(staged, self.path)
        else:
            self.filesystem.cp_file(staged, self.path)

    def replace_folder(self, staged: str) -> None:
        filesystem, previous = self.filesystem, f"{self.work}/{PREVIOUS}"
        occupied, aside = entry_type(filesystem, self.path) is not None, False
        self.check_held()
        if occupied and is_local(filesystem):
            # Under the draft's own name, a resumed run would take the old chunks for its work.
            incoming = f"{self.work}/{DRAFT}{uuid.uuid4().hex}"
            self._rename(staged, incoming)
            if _exchange(staged := incoming, self.path):
                with tidying(filesystem, self.work):
                    remove(filesystem, incoming)
                return
        try:
            filesystem.pipe_file(f"{self.work}/{SWAPPING}", b"swapping")
            if occupied:
                self._transfer(self.path, previous)
                aside = True
                self._remove(self.path)
            self._transfer(staged, self.path)
        except BaseException as error:
            try:
                self.recover()
            except Exception:
                if aside:
                    error.add_note(
                        f"If {full_url(filesystem, self.path)} does not open, the old output is in "
                        f"{full_url(filesystem, previous)}, and the next run puts it back."
                    )
            raise
        with tidying(filesystem, self.work):
            self._finish()

    def is_unfinished(self) -> bool:
        return entry_type(self.filesystem, f"{self.work}/{SWAPPING}") is not None

    def recover(self) -> None:
        """Finish a swap that put a whole folder in place, and undo one that did not."""
        if not self.is_unfinished():
            return
        if not self._is_whole(self.path):
            if not self._renames:  # half a copy; a rename is all or nothing
                self._remove(self.path)
            if self._is_whole(previous := f"{self.work}/{PREVIOUS}"):
                self._transfer(previous, self.path)
        self._finish()

    def _finish(self) -> None:
        self._remove(f"{self.work}/{PREVIOUS}")
        self.check_held()
        remove_file(self.filesystem, f"{self.work}/{SWAPPING}")

    def _is_whole(self, folder: str) -> bool:
        return entry_type(self.filesystem, f"{folder}/{ROOT}") is not None

    def _transfer(self, source: str, destination: str) -> None:
        """Rename a folder, or else copy it."""
        if self._renames:
            self.check_held()
            self._rename(source, destination)
            return
        names = [name for name in files_under(self.filesystem, source) if name != ROOT]
        for batch in (*(names[k : k + _BATCH] for k in range(0, len(names), _BATCH)), [ROOT]):
            self.check_held()
            copy_files(self.filesystem, source, destination, batch)

    def _remove(self, folder: str) -> None:
        self.check_held()
        remove_file(self.filesystem, f"{folder}/{ROOT}")
        remove(self.filesystem, folder)

    @property
    def _renames(self) -> bool:
        """fsspec's own ``mv`` copies and removes, by pattern. A real file system overrides it."""
        kind = type(self.filesystem)
        return not kind.async_impl and kind.mv is not AbstractFileSystem.mv

    def _rename(self, source: str, destination: str) -> None:
        (os.replace if is_local(self.filesystem) else self.filesystem.mv)(source, destination)


def _exchange(first: str, second: str) -> bool:
    """Swap two local folders in one step. False if that cannot be done here, as on NFS."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    names = (_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second))
    return rename is not None and rename(*names, _RENAME_EXCHANGE) == 0


@contextlib.contextmanager
def tidying(filesystem: AbstractFileSystem, work: str) -> Iterator[None]:
    """A failure to clean up must neither fail a finished run nor hide what stopped one."""
    try:
        yield
    except Exception as error:
        warn(
            f"Cleaning up {full_url(filesystem, work)} failed: {error}. "
            "The next run that writes this output removes what is left."
        )
