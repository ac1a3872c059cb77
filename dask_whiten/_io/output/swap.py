"""Exchanging an output for a finished draft, so that one of the two is always whole.

On a disk the draft first gets the old output's permissions, and is forced there. A file is replaced
in one step, and so is a local folder where the system can exchange two. Any
other folder moves aside to ``previous`` first, and a marker brackets that swap. If the process dies
inside it, the next writer puts ``previous`` back. A folder has a root file, as a Zarr group does.
That is copied last and removed first, so half of a folder is never taken for a whole one.
"""

import contextlib
import ctypes
import functools
import os
import posixpath
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from fsspec import AbstractFileSystem

from ..._base.errors import count, warn
from ..disk import WriteError, copy_access, force, force_all
from ..paths import full_url, is_bucket, is_local
from ..retry import retried
from ..storage import (
    copy_files,
    entry_type,
    files_under,
    remove,
    remove_file,
    remove_files,
    size_of,
    taken_back,
)
from .lease import Claim

PREVIOUS, SWAPPING, DRAFT = "previous", "swapping", "draft-"
_BATCH = 32  # objects that one task copies, after one look at the lock
_COPY_SECONDS = 60.0  # without one more finished copy
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2  # from Linux's fcntl.h and fs.h

Batch = tuple[str, ...]  # the names of files
#: Runs a function that copies one batch, for each batch. Its first argument is where they go.
Copier = Callable[[str, Callable[[Batch], None], list[Batch]], None]


def copy_here(destination: str, copy: Callable[[Batch], None], batches: list[Batch]) -> None:
    """Copy the batches one after another, in this process."""
    for batch in batches:
        copy(batch)


@dataclass(frozen=True)
class Swap:
    """Replace the output at ``path``, by way of ``work``, the folder for unfinished work.

    ``is_own`` tells the output's files from others that lie about in a bucket's root.
    """

    filesystem: AbstractFileSystem
    path: str
    work: str
    claim: Claim
    copier: Copier
    is_own: Callable[[str], bool]
    root: str

    def replace_file(self, staged: str) -> None:
        """Rename the staged file over the old one.

        Where a file system cannot rename, a file is uploaded to its own path instead.
        """
        self._prepare(staged)
        self.claim.check()
        self._rename(staged, self.path)

    def replace_folder(self, staged: str) -> None:
        filesystem, previous = self.filesystem, f"{self.work}/{PREVIOUS}"
        occupied, aside = self._is_whole(self.path), False
        self._prepare(staged)
        self.claim.check()
        if occupied and is_local(filesystem):
            # Under the draft's own name, a resumed run would take the old chunks for its work.
            incoming = f"{self.work}/{DRAFT}{uuid.uuid4().hex}"
            self._rename(staged, incoming)
            if _exchange(staged := incoming, self.path):
                self._force_names(self.path, incoming)
                with tidying(filesystem, self.work):
                    remove(filesystem, incoming)
                return
        try:
            retried(filesystem.pipe_file, f"{self.work}/{SWAPPING}", b"swapping")
            self._force_names(f"{self.work}/{SWAPPING}", self.work)
            if entry_type(filesystem, previous):  # the last copies of a worker that was cut off
                self._remove(previous)
            if occupied:
                self._transfer(self.path, previous, self.copier)
                aside = True
                self._remove(self.path)
            elif is_local(filesystem) and os.path.isdir(self.path):
                os.rmdir(self.path)  # an empty one, over which Windows would not rename
            self._transfer(staged, self.path, self.copier)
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

    def _prepare(self, staged: str) -> None:
        """Make a local draft as private as the old output, and make it outlast a power cut."""
        if is_local(self.filesystem):
            if os.path.exists(self.path):
                copy_access(Path(self.path), Path(staged))
            force_all(Path(staged))

    def _force_names(self, *paths: str) -> None:
        """Force the folders that list ``paths``, so no later removal reaches the disk first."""
        if is_local(self.filesystem):
            for folder in dict.fromkeys(map(posixpath.dirname, paths)):
                with contextlib.suppress(PermissionError):  # one that can be written but not read
                    force(folder)

    def is_unfinished(self) -> bool:
        return entry_type(self.filesystem, f"{self.work}/{SWAPPING}") is not None

    def recover(self) -> None:
        """Finish a swap that put a whole folder in place, and undo one that did not."""
        if not self.is_unfinished():
            return
        if not self._is_whole(self.path):
            if not self.renames:  # half a copy; a rename is all or nothing
                self._remove(self.path)
            if self._is_whole(previous := f"{self.work}/{PREVIOUS}"):
                self._transfer(previous, self.path, copy_here)  # the cluster may be what failed
        self._finish()

    def _finish(self) -> None:
        self._remove(f"{self.work}/{PREVIOUS}")
        self.claim.check()
        remove_file(self.filesystem, f"{self.work}/{SWAPPING}")

    def _is_whole(self, folder: str) -> bool:
        """A root that Azure is still copying is empty."""
        return bool(size_of(self.filesystem, f"{folder}/{self.root}"))

    def _files(self, folder: str) -> dict[str, int]:
        """Return the files' sizes.

        A bucket's root also holds the unfinished work, and maybe other things.
        """
        found = files_under(self.filesystem, folder)
        if not is_bucket(self.filesystem, folder):
            return found
        keys = filter(self.is_own, found)
        return {key: found[key] for key in keys if not f"{folder}/{key}".startswith(self.work)}

    def _transfer(self, source: str, destination: str, copier: Copier) -> None:
        """Rename a folder, or else copy it."""
        if self.renames:
            self.claim.check()
            self._rename(source, destination)
            return
        sizes = self._files(source)
        root, names = {self.root: sizes.pop(self.root, 0)}, list(sizes)
        batches = [tuple(names[k : k + _BATCH]) for k in range(0, len(names), _BATCH)]
        marks = () if destination == self.path else (f"{self.work}/{SWAPPING}",)
        copy = functools.partial(_copy, self.claim, source, destination, marks)
        copier(destination, copy, batches)
        self._await(sizes, lambda: self._files(destination))
        copy((self.root,))
        self._await(
            root, lambda: {self.root: size_of(self.filesystem, f"{destination}/{self.root}")}
        )

    def _await(self, sizes: dict[str, int], look: Callable[[], Mapping[str, int | None]]) -> None:
        """Wait until copies have their sources' sizes. One that is pending on Azure is empty."""
        fewest, since = len(sizes) + 1, time.monotonic()
        while short := sizes.items() - look().items():
            if len(short) < fewest:
                fewest, since = len(short), time.monotonic()
            if (waited := time.monotonic() - since) > _COPY_SECONDS:
                raise WriteError(
                    f"The storage did not finish copying {count(len(short), 'file')} of "
                    f"{self.claim.what}, such as {min(short)[0]}, in {waited:.0f} seconds. "
                    "No existing output was lost. Try again, or write to a new path."
                )
            time.sleep(min(0.1 + waited / 2, 5))

    def _remove(self, folder: str) -> None:
        self.claim.check()
        remove_file(self.filesystem, f"{folder}/{self.root}")
        if is_bucket(self.filesystem, folder):
            remove_files(self.filesystem, folder, self._files(folder))
        else:
            remove(self.filesystem, folder)

    @property
    def renames(self) -> bool:
        """fsspec's own ``mv`` copies and removes, by pattern. A real file system overrides it."""
        kind = type(self.filesystem)
        return not kind.async_impl and kind.mv is not AbstractFileSystem.mv

    def _rename(self, source: str, destination: str) -> None:
        (os.replace if is_local(self.filesystem) else self.filesystem.mv)(source, destination)
        self._force_names(destination, source)


def _copy(
    claim: Claim, source: str, destination: str, marks: tuple[str, ...], names: tuple[str, ...]
) -> None:
    claim.check()
    with taken_back(claim.filesystem, [f"{destination}/{name}" for name in names], marks):
        copy_files(claim.filesystem, source, destination, names)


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
