"""What a store adds to the safe replacing of an output, which is in `_io/output/target.py`.

The workers write a store, so they must see its folder, and they copy it where nothing renames. A
new store on an object store has nothing to replace, and is written in place.
"""

import contextlib
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from fsspec import AbstractFileSystem

from .._engine.graph.calls import Call, counted_as_writer, drain
from .._engine.graph.job import execute
from .._engine.graph.scratch import check_shared
from .._io.disk import writing_to
from .._io.output.groups import read_root
from .._io.output.swap import PREVIOUS, Batch
from .._io.output.target import Kind, Target, resolve, work_folder
from .._io.paths import PathLike, full_url
from .._io.storage import entry_type
from .contents import RECORD, TOP_LEVEL, is_own, record_of
from .draft import Draft, remove_unfinished, writer_of


def readable(
    path: PathLike, options: Mapping[str, Any] | None
) -> tuple[AbstractFileSystem, str, Any]:
    """Find the complete store that ``path`` stands for, and its root, even during a swap."""
    filesystem, inner = resolve(path, options)
    work = work_folder(filesystem, inner)
    for candidate in (inner, f"{work}/{PREVIOUS}"):
        if record_of(root := read_root(filesystem, candidate, RECORD)):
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


class StoreTarget(Target):
    """Hold, as a context, the right to write a store at ``path``."""

    def __init__(
        self,
        path: PathLike,
        storage_options: Mapping[str, Any] | None,
        overwrite: bool,
        inputs: Iterable[PathLike],
    ) -> None:
        kind = Kind("a store", RECORD, TOP_LEVEL, is_own, _copy_on_workers)
        super().__init__(path, storage_options, overwrite, inputs, kind)

    def check_shared(self) -> None:
        """Raise unless every worker of the active cluster sees the store's folder of work."""
        check_shared(self.filesystem, self.partial)

    def store_draft(self, name: str, resumable: bool) -> Draft:
        """Begin the store of the result ``name``. A resumable one keeps its earlier work."""
        folder, claim = self.draft(name), self._lease.claim
        with writing_to(self.url):
            in_place = not (self._swap.renames or self._has_root())
            draft = Draft(claim, self.path if in_place else f"{folder}/store", folder, in_place)
            draft.begin(name, resumable)
        return draft

    def _unfinished(self) -> str | None:
        """Name the result whose store was begun in place and not completed, if there is one."""
        if self._swap.renames:
            return None
        name = writer_of(self.filesystem, self.path)
        return None if name is None or self._has_root() else name

    def _remove_drafts(self, keep: str = "") -> None:
        if self._unfinished() not in (None, keep):
            remove_unfinished(self.filesystem, self.path)
        super()._remove_drafts(keep)

    def _check_foreign(self) -> None:
        if self._unfinished():
            self._check_nothing_added(TOP_LEVEL)
        else:
            super()._check_foreign()


@contextlib.contextmanager
def holding_store(
    path: PathLike,
    storage_options: Mapping[str, Any] | None,
    overwrite: bool,
    inputs: Iterable[PathLike],
) -> Iterator[StoreTarget]:
    """Hold the right to write a store. ``path`` may be a target that the caller already holds."""
    with contextlib.ExitStack() as stack:
        if isinstance(path, StoreTarget):
            target = path
            target.check_apart(inputs)
        else:
            target = stack.enter_context(StoreTarget(path, storage_options, overwrite, inputs))
        target.check_shared()
        yield target


def _copy_on_workers(destination: str, copy: Callable[[Batch], None], batches: list[Batch]) -> None:
    name = f"copy-{uuid.uuid4().hex}"
    calls = [Call((name, k), _copy, destination, copy, batch) for k, batch in enumerate(batches)]
    try:
        execute("", calls, False)
    except BaseException:
        drain(destination)  # a late copy would land in the folder that is put back
        raise


def _copy(destination: str, copy: Callable[[Batch], None], batch: Batch) -> None:
    with counted_as_writer(destination):
        copy(batch)
