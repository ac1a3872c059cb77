"""A job: the names of its tasks, and where their results wait between stages."""

import copy
import math
import uuid
import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

from ..._base import progress as bars
from ..._base.scheduler import active_client, n_threads
from ..tile.bundle import Bundle, MemoryBundle
from ..tile.folder import Folder
from .calls import Block, Call, Kept, Step, counted_as_writer, drain
from .executor import execute

_SMALLEST_PART = 20_000  # rows


class Job:
    """Results are kept in ``folder`` or, if it is None, by Dask: in memory, or on the workers.

    With a folder, a step whose file exists is not run again. That one rule serves lost workers,
    resumed runs and repeated computes. It needs stage names that are unique within the job and the
    same in every run.
    """

    def __init__(self, folder: Folder | None, progress: bool | None, resume: bool = False) -> None:
        self.folder, self.progress = folder, progress
        self.token, self.prefix = uuid.uuid4().hex, ""
        self.finished = set(folder.names()) if folder and resume else set()
        self.on_cluster = active_client() is not None
        self._handles: weakref.WeakSet[Kept] = weakref.WeakSet()

    @property
    def on_workers(self) -> bool:
        """Whether the workers hold the bundles, so that a task gets each whole or not at all."""
        return self.on_cluster and self.folder is None

    @property
    def in_memory(self) -> bool:
        return not self.on_cluster and self.folder is None

    def n_parts(self, sizes: list[int]) -> list[int]:
        """Among how many tasks to split each batch of rows, so that no thread is idle.

        Files are named by their step, which therefore cannot depend on the number of threads.
        """
        if self.folder is not None or max(sizes, default=0) <= _SMALLEST_PART:
            return [1] * len(sizes)
        rows = max(sum(sizes) / n_threads(), _SMALLEST_PART)
        return [max(math.ceil(size / rows - 0.25), 1) for size in sizes]

    def scope(self, name: str) -> "Job":
        """The same job, with its own set of stage names."""
        job = copy.copy(self)
        job.prefix, job.token = f"{self.prefix}{name}.", uuid.uuid4().hex
        return job

    def name(self, stage: str) -> str:
        return f"{stage}-{self.token}"

    def task(self, stage: str, index: int, function: Callable[..., Any], *arguments: Any) -> Call:
        """A call whose result is not kept."""
        return Call((self.name(stage), index), function, *arguments)

    def step(
        self, stage: str, index: int, function: Callable[..., MemoryBundle], *arguments: Any
    ) -> Call:
        """A call whose bundle is kept."""
        name = self.file_name(stage, index)
        arguments = () if name in self.finished else arguments
        return self._placed(Step((self.name(stage), index), function, *arguments), name)

    def map_blocks(
        self, stage: str, function: Callable[[Any], MemoryBundle], blocks: list[Call]
    ) -> list[Call]:
        """One step for each of ``blocks``, which are a whole stage and know their ``index``."""
        steps, prefix = [], self.file_name(stage, 0)[:-1]
        for k, block in enumerate(blocks):
            if self.file_name(stage, k) in self.finished:
                steps.append(self.step(stage, k, function))
                continue
            step = Block((self.name(stage), k), function, block)
            step.n_blocks = len(blocks)
            steps.append(self._placed(step, prefix))
        return steps

    def _placed(self, step: Step, name: str) -> Call:
        step.folder, step.name, step.compact = self.folder, name, not self.in_memory
        return step

    def file_name(self, stage: str, index: int) -> str:
        return f"{self.prefix}{stage}-{index}"

    def share(self, stage: str, index: int, items: Sequence[Any]) -> Call:
        """One node for a list that many tasks take, so that the graph holds it once."""
        return self.task(f"{stage}.shared", index, list, list(items))

    def run(self, label: str, steps: list[Call]) -> list[Bundle]:
        bundles = self._execute(label, steps, hold=self.folder is None)
        for k, bundle in enumerate(bundles) if self.folder else ():
            # A worker's copy would not keep a temporary folder alive.
            bundle.stored.folder = self.folder
            if self.folder and self.folder.temporary:
                bundles[k] = Kept(steps[k], bundle, bundle.meta, bundle.names)
        self._handles.update(bundle for bundle in bundles if isinstance(bundle, Kept))
        return bundles

    def as_one(self, label: str, passes: Mapping[str, float]) -> AbstractContextManager[None]:
        """Show what runs within as one step, of which the ``passes`` are such shares."""
        return bars.step(label, self.progress, passes)

    def gather(self, label: str, calls: list[Call]) -> list[Any]:
        """Bring small results to the client."""
        return self._execute(label, calls, hold=False)

    def small(
        self, stage: str, function: Callable[..., MemoryBundle], *arguments: Any, label: str = ""
    ) -> Bundle:
        """Run one kept step, and bring its bundle to the client."""
        step = self.step(stage, 0, function, *arguments)
        return self.gather(label, [self.task(f"{stage}.load", 0, Bundle.load, step)])[0]

    def release(self, *stages: str) -> None:
        """Free stages whose every reader has finished, and their sub-stages."""
        starts = tuple(f"{self.prefix}{stage}{end}" for stage in stages for end in "-.")
        for handle in list(self._handles):
            if getattr(handle.step, "name", "").startswith(starts):
                handle.release()
        if self.folder is None:
            return
        names = [name for name in self.folder.names() if name.startswith(starts)]
        batches = [tuple(names[k::8]) for k in range(min(8, len(names)))]
        stage = f"release.{stages[0]}"
        self.gather(
            "", [self.task(stage, k, _hollow, self.folder, b) for k, b in enumerate(batches)]
        )

    def _execute(self, label: str, calls: list[Call], hold: bool) -> list[Any]:
        try:
            return execute(label, calls, self.progress, hold) if calls else []
        except BaseException:
            if self.folder is not None:
                drain(self.folder.path)
            raise


def _hollow(folder: Folder, names: tuple[str, ...]) -> None:
    with counted_as_writer(folder.path):
        for name in names:
            folder.hollow(name)
