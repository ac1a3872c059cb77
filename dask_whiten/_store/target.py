"""Putting a store in place, so that the old one or the new one is always readable.

All work happens in ``TARGET.partial/`` under a lock. To commit, the old store moves aside to
``previous`` there and the new one takes its place. A marker brackets that swap. If the process dies
inside it, readers fall back on ``previous``, and the next writer puts it back.
"""

import contextlib
import os
import posixpath
from collections.abc import Iterable, Mapping
from typing import Any, Self

from fsspec import AbstractFileSystem

from .._engine.graph.scratch import check_shared, remove
from .._engine.tile.folder import writing_to
from .._io.paths import PathLike, check_apart, check_overwrite, full_url, is_local, locate
from .contents import ROOT, TOP_LEVEL, read_record
from .lease import Lease

_PARTIAL = ".partial"
_LOCK, _PREVIOUS, _SWAPPING, _SCRATCH, _DRAFT = "lock", "previous", "swapping", "scratch", "draft-"


def _resolve(path: PathLike, options: Mapping[str, Any] | None) -> tuple[AbstractFileSystem, str]:
    filesystem, inner = locate(path, options)
    filesystem.invalidate_cache()
    return filesystem, os.path.realpath(inner) if is_local(filesystem) else inner


def readable(path: PathLike, options: Mapping[str, Any] | None) -> tuple[AbstractFileSystem, str]:
    """Find the complete store that ``path`` stands for."""
    filesystem, inner = _resolve(path, options)
    for candidate in (inner, f"{inner}{_PARTIAL}/{_PREVIOUS}"):
        if read_record(filesystem, candidate):
            return filesystem, candidate
    url = full_url(filesystem, inner)
    if filesystem.exists(inner + _PARTIAL):
        raise ValueError(
            f"The store {url} is incomplete: its run is still going, or was interrupted. "
            "To finish it, repeat the run with --resume (resume=True)."
        )
    if filesystem.exists(inner):
        raise ValueError(f"{url} is not a complete dask-whiten store: it has no completion record.")
    raise ValueError(f"There is no store at {url}. Check the path.")


class Target:
    """A context that holds the right to write a store at ``path``."""

    def __init__(
        self,
        path: PathLike,
        storage_options: Mapping[str, Any] | None,
        overwrite: bool,
        inputs: Iterable[PathLike],
    ) -> None:
        self.filesystem, self.path = _resolve(path, storage_options)
        self.url, self.overwrite = full_url(self.filesystem, self.path), overwrite
        self.partial = self.path + _PARTIAL
        self.scratch = f"{self.partial}/{_SCRATCH}"
        self._lease = Lease(self.filesystem, f"{self.partial}/{_LOCK}", self.url)
        check_apart(self.url, inputs, _PARTIAL)

    def __enter__(self) -> Self:
        known = (_LOCK, _PREVIOUS, _SWAPPING, _SCRATCH, _DRAFT, ".probe-")
        if any(not name.startswith(known) for name in self._names(self.partial)):
            raise ValueError(
                f"{self.url}{_PARTIAL} is needed for unfinished work, but holds other files. "
                "Move it, or choose another path."
            )
        with writing_to(self.url):
            if is_local(self.filesystem):
                os.makedirs(self.partial, exist_ok=True)
            self._lease.acquire()
        try:
            self._recover()
            self._check_replaceable()
            self.check_shared()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        with contextlib.suppress(OSError):
            self._lease.release()
            if is_local(self.filesystem):
                os.rmdir(self.partial)  # fails if work is left in it

    def check_shared(self) -> None:
        check_shared(self.filesystem, self.partial)

    def check_held(self) -> None:
        if not self._lease.is_held():
            raise ValueError(f"Another run has taken over {self.url}, so this one wrote nothing.")

    def draft(self, name: str) -> str:
        """The folder for one result's unfinished store. Other results' drafts are removed."""
        self.discard_drafts(keep=_DRAFT + name)
        return f"{self.partial}/{_DRAFT}{name}"

    def discard_drafts(self, keep: str | None = None) -> None:
        if self._lease.is_held():
            for name in self._names(self.partial):
                if name.startswith((_DRAFT, ".probe-")) and name != keep:
                    remove(self.filesystem, f"{self.partial}/{name}")

    def commit(self, staged: str) -> None:
        """Put the complete store at ``staged`` in place."""
        self.check_held()
        self._check_replaceable()
        filesystem, previous = self.filesystem, f"{self.partial}/{_PREVIOUS}"
        try:
            with writing_to(self.url):
                filesystem.pipe_file(f"{self.partial}/{_SWAPPING}", b"swapping")
                if filesystem.exists(self.path):
                    self._transfer(self.path, previous)
                    self._remove_store(self.path)
                self._transfer(staged, self.path)
        finally:
            self._recover()

    def _recover(self) -> None:
        """Finish a swap that put a complete store in place, and undo one that did not."""
        filesystem, previous = self.filesystem, f"{self.partial}/{_PREVIOUS}"
        if _SWAPPING not in self._names(self.partial):
            return
        if not read_record(filesystem, self.path):
            if not is_local(filesystem):  # half a copy; a local move is all or nothing
                remove(filesystem, self.path)
            if read_record(filesystem, previous):
                self._transfer(previous, self.path)
        self._remove_store(previous)
        filesystem.rm_file(f"{self.partial}/{_SWAPPING}")

    def _check_replaceable(self) -> None:
        self.filesystem.invalidate_cache()
        if not self.filesystem.exists(self.path):
            return
        if not read_record(self.filesystem, self.path):
            raise ValueError(
                f"{self.url} exists and is not a store that dask-whiten wrote, so it is never "
                "replaced. Choose another path, or remove it yourself."
            )
        check_overwrite(self.url, self.overwrite)
        if added := sorted(set(self._names(self.path)) - TOP_LEVEL - {".DS_Store"}):
            raise ValueError(
                f"{self.url} holds {added[0]!r}, which dask-whiten did not write and overwriting "
                "would destroy. Move it out, or choose another path."
            )

    def _transfer(self, source: str, destination: str) -> None:
        """Move a local store. Copy a remote one, with its completion record last."""
        if is_local(self.filesystem):
            os.rename(source, destination)
            return
        self.filesystem.invalidate_cache()
        names = [path[len(source) :] for path in self.filesystem.find(source)]
        for batch in ([name for name in names if name != f"/{ROOT}"], [f"/{ROOT}"]):
            self.filesystem.copy(
                [source + name for name in batch],
                [destination + name for name in batch],
                on_error="raise",
            )

    def _remove_store(self, path: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self.filesystem.rm_file(f"{path}/{ROOT}")
        remove(self.filesystem, path)

    def _names(self, folder: str) -> list[str]:
        self.filesystem.invalidate_cache()
        try:
            found = self.filesystem.ls(folder, detail=False)
        except FileNotFoundError:
            return []
        return [posixpath.basename(path.rstrip("/")) for path in found]
