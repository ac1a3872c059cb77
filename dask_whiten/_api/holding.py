"""Holding an output while its contents are made: its lock, and the work that can be resumed.

What `hold_store` and `hold_map` give stands for the output's path in ``to_zarr``, ``save`` and
`write_map`, which then write under the lock that is already held.
"""

import contextlib
import dataclasses
import hashlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from fsspec import AbstractFileSystem

from .._engine.graph.scratch import has_work, resumable_folder, sweep
from .._io.output.columns import Staging, map_target
from .._io.output.target import Target
from .._io.paths import PathLike, full_url, locate
from .._io.retry import may_pass
from .._io.storage import files_under, remove
from .._store.target import StoreTarget


class Work(NamedTuple):
    """Say where an output's work is kept, and whether an earlier run has begun it."""

    filesystem: AbstractFileSystem
    path: str
    is_resumed: bool

    @property
    def url(self) -> str:
        return full_url(self.filesystem, self.path)


@dataclasses.dataclass(frozen=True)
class HeldMap:
    """Stand for the path of a map that is held. ``identity`` is all that a resumed run shares."""

    path: PathLike
    target: Target
    work: Work
    identity: dict[str, str]
    #: What `write_map` has stored with the map, for the holder to report.
    expected_errors: dict[str, float | str] = dataclasses.field(default_factory=dict)

    def __fspath__(self) -> str:
        return os.fspath(self.path)

    def open_blocks(self) -> Staging:
        """Open the folder of the finished blocks, and refuse those of another map."""
        filesystem, path, _ = self.work
        folder, _ = resumable_folder(filesystem, path, self.identity, by_workers=False)
        return folder.filesystem, folder.path


def hold_store(
    path: PathLike,
    inputs: Iterable[PathLike],
    *,
    overwrite: bool,
    storage_options: Mapping[str, Any] | None,
) -> StoreTarget:
    """Return a context that holds the lock on a store, which may overlap none of ``inputs``."""
    return StoreTarget(path, storage_options, overwrite, inputs)


@contextlib.contextmanager
def hold_map(
    path: PathLike,
    inputs: Iterable[PathLike],
    identity: dict[str, str],
    *,
    overwrite: bool,
    resume: bool,
    scratch: PathLike | None,
    storage_options: Mapping[str, Any] | None,
) -> Iterator[HeldMap]:
    """Hold the lock on a map, and a folder that keeps its finished blocks."""
    target = map_target(path, overwrite, storage_options, inputs)
    target.check()
    with target, resumable_work(target, resume, scratch, _has_blocks) as work:
        held = HeldMap(path, target, work, identity)
        if work.is_resumed:
            held.open_blocks()  # which refuses before a model is fitted
        yield held


@contextlib.contextmanager
def resumable_work(
    target: Target,
    resume: bool,
    scratch: PathLike | None,
    is_precious: Callable[[Work], bool] = lambda _: False,
) -> Iterator[Work]:
    """Give a folder for a held target's work. It stays only after a failure that can be resumed.

    A mistake would only happen again, so its work goes, unless that ``is_precious``.
    """
    work = _begin_work(target, resume, scratch)
    filesystem, path, _ = work
    try:
        yield work
    except BaseException as error:
        is_mistake = isinstance(error, ValueError | ImportError) and not is_precious(work)
        is_outage = may_pass(error)  # nothing can be asked or cleaned up
        if is_outage or work.is_resumed or (not is_mistake and has_work(filesystem, path)):
            if not is_outage:
                target.tidy(lambda: sweep(filesystem, path))
            if not is_mistake:
                error.add_note("Repeat the command with --resume to go on from here.")
            raise
        target.tidy(lambda: remove(filesystem, path))
        target.discard_drafts()
        raise
    target.tidy(lambda: remove(filesystem, path))


def _begin_work(target: Target, resume: bool, scratch: PathLike | None) -> Work:
    """Find the target's folder of work, and empty it unless that work is resumed."""
    filesystem, path = target.filesystem, target.scratch
    if scratch and not has_work(filesystem, path):
        filesystem, parent = locate(scratch, target.storage_options)
        path = f"{parent}/dask-whiten-{hashlib.sha256(target.url.encode()).hexdigest()[:16]}"
    is_begun = has_work(filesystem, path)
    if is_begun and not (resume or target.overwrite):
        raise ValueError(
            f"An interrupted run left work for {target.url}. Pass --resume to go on from it, "
            "or --overwrite to start afresh."
        )
    work = Work(filesystem, path, is_begun and resume)
    if not work.is_resumed:
        target.check_held()
        remove(filesystem, path)
    return work


def _has_blocks(work: Work) -> bool:
    """Say whether a block is finished. A reader may take an outage for a fault of its file."""
    return any(name.endswith(".arrow") for name in files_under(work.filesystem, work.path))
