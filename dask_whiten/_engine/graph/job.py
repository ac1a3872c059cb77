"""A job: naming its tasks, running them, and keeping their results between stages."""

import contextlib
import copy
import math
import uuid
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import dask
import dask.threaded

from ..._base import progress as bars
from ..._base.errors import ignoring
from ..._base.progress import counting, progress_bar
from ..._base.scheduler import active_client, client_of_task, in_worker, n_threads, waiting_client
from ..tile.bundle import Bundle, MemoryBundle
from ..tile.folder import Folder
from .building import Builder
from .calls import Block, Call, Kept, Step, counted_as_writer, drain

_SMALLEST_PART = 20_000  # rows


def execute(label: str, calls: list[Call], progress: bool | None, hold: bool = False) -> list[Any]:
    """Compute the calls. With ``hold``, bundles stay on a cluster's workers."""
    client = waiting_client()
    built = Builder(calls, client)
    with contextlib.ExitStack() as stack:
        if in_worker() and (client is not None or built.has_futures):
            client = stack.enter_context(client_of_task())
        advance = stack.enter_context(progress_bar(label, len(calls), progress))
        if client is None:
            return _locally(built, [call.key for call in calls], advance)
        return _on_cluster(client, built, calls, advance, hold)


def revive(bundles: Iterable[Bundle]) -> None:
    """Compute again, all together, those that were held by a cluster or a folder that is gone."""
    if lost := [bundle for bundle in bundles if isinstance(bundle, Kept) and bundle.is_lost]:
        execute("", [Call(f"revive-{uuid.uuid4().hex}", len, lost)], False)


class _Results:
    """The least that Dask asks of a collection."""

    __dask_scheduler__ = staticmethod(dask.threaded.get)
    __dask_optimize__ = staticmethod(lambda graph, keys, **_: graph)

    def __init__(self, graph: dict[Any, Any], keys: list[Any]) -> None:
        self.graph, self.keys, self.token = graph, keys, uuid.uuid4().hex

    def __dask_graph__(self) -> dict[Any, Any]:
        return self.graph

    def __dask_keys__(self) -> list[Any]:
        return self.keys

    def __dask_postcompute__(self) -> tuple[Any, tuple]:
        return list, ()

    def __dask_tokenize__(self) -> str:
        return self.token


def _locally(built: Builder, keys: list[Any], advance: Callable[[], Any] | None) -> list[Any]:
    options: dict[str, Any] = {"scheduler": "synchronous"} if in_worker() else {}
    wanted = _Results(built.graph, keys + [handle.step.key for handle in built.lost])
    with counting(set(keys), advance):
        (results,) = dask.compute(wanted, **options)
    for handle, bundle in zip(built.lost, results[len(keys) :], strict=True):
        handle.held = bundle
    return results[: len(keys)]


def _on_cluster(
    client: Any, built: Builder, calls: list[Call], advance: Callable[[], Any] | None, hold: bool
) -> list[Any]:
    from distributed import as_completed

    held, answers = calls if hold else [], calls
    if hold:  # in the same graph, or every bundle would come back from disk to be described
        name = f"meta-{uuid.uuid4().hex}"
        answers = [Call((name, k), _describe, call) for k, call in enumerate(calls)]
        built.add(answers)
    groups = answers, held, [handle.step for handle in built.lost]
    with ignoring("Sending large graph"):  # a frame in the client's memory has to travel somehow
        keys = [[call.key for call in group] for group in groups]
        futures, bundles, revived = client.get(built.graph, keys, sync=False)
    found = {}
    try:
        for batch in as_completed(set(futures), loop=client.loop).batches():
            for future in batch:  # gather would log an error for every future
                if future.status != "finished":
                    future.result()
            # An answer that is let go of at once is not computed again if its worker is lost.
            for future, answer in zip(batch, client.gather(batch), strict=True):
                found[future.key] = answer
                future.release()
                if advance:
                    advance()
    except BaseException:
        with contextlib.suppress(Exception):
            client.cancel(futures + bundles)
        raise
    results = [found[call.key] for call in answers]
    for handle, future in zip(built.lost, revived, strict=True):
        handle.held = future
    if not hold:
        return results
    parts = zip(calls, bundles, results, strict=True)
    return [Kept(call, future, *described) for call, future, described in parts]


def _describe(bundle: Bundle) -> tuple[dict[str, Any], tuple[str, ...], int]:
    return bundle.meta, bundle.names, bundle.__sizeof__()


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
        """Return among how many tasks to split each batch of rows, so that no thread is idle.

        Files are named by their step, which therefore cannot depend on the number of threads.
        """
        if self.folder is not None or max(sizes, default=0) <= _SMALLEST_PART:
            return [1] * len(sizes)
        rows = max(sum(sizes) / n_threads(), _SMALLEST_PART)
        return [max(math.ceil(size / rows - 0.25), 1) for size in sizes]

    def scope(self, name: str) -> "Job":
        """Return the same job, with its own set of stage names."""
        job = copy.copy(self)
        job.prefix, job.token = f"{self.prefix}{name}.", uuid.uuid4().hex
        return job

    def name(self, stage: str) -> str:
        return f"{stage}-{self.token}"

    def task(self, stage: str, index: int, function: Callable[..., Any], *arguments: Any) -> Call:
        """Return a call whose result is not kept."""
        return Call((self.name(stage), index), function, *arguments)

    def step(
        self, stage: str, index: int, function: Callable[..., MemoryBundle], *arguments: Any
    ) -> Call:
        """Return a call whose bundle is kept."""
        name = self.file_name(stage, index)
        arguments = () if name in self.finished else arguments
        return self._placed(Step((self.name(stage), index), function, *arguments), name)

    def map_blocks(
        self, stage: str, function: Callable[[Any], MemoryBundle], blocks: list[Call]
    ) -> list[Call]:
        """Make a step for each of ``blocks``, which are a whole stage and know their ``index``."""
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
        """Return one node for a list that many tasks take, so that the graph holds it once."""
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
