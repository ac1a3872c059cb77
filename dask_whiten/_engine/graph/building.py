"""Turning calls into one flat Dask graph in linear time, and into Dask collections.

`dask.delayed` merges graphs at every call, which takes quadratic time when thousands of tasks
share an input. A collection outlives the cluster or the folder that holds its inputs.
"""

import functools
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

from ..._base.scheduler import active_client
from ..tile.bundle import MemoryBundle
from ..tile.compact import Compact
from ..tile.folder import Folder
from .calls import Block, Call, Kept, Step, keep


class _Unfused(Task):
    """Arrays that share tasks would each fuse them differently under the same keys, which a
    cluster's scheduler warns about. These tasks are too large to gain from fusion anyway."""

    @property
    def block_fusion(self) -> bool:
        return True


class Builder:
    """The ``graph`` of some calls, to be run on ``client`` or without one."""

    def __init__(self, calls: Iterable[Call], client: Any) -> None:
        self.graph: dict[Any, Any] = {}
        self.held: list[Kept] = []  # the handles whose futures the graph takes
        self.lost: list[Kept] = []  # those that it computes again, and that are worth keeping
        self.folders: set[Folder] = set()  # that it reads or writes
        self._client, self._seen = client, set[int]()
        self._mapped: dict[str, Mapping[Any, Any]] = {}
        self.add(calls)

    def add(self, calls: Iterable[Call]) -> None:
        for call in calls:
            self._convert(call)

    @property
    def has_futures(self) -> bool:
        distributed = sys.modules.get("distributed")
        return distributed is not None and bool(distributed.futures_of(self.graph))

    def _convert(self, value: Any) -> Any:
        if isinstance(value, Call):
            if value.key not in self.graph:
                self.graph[value.key] = self._task(value)
            return TaskRef(value.key)
        if isinstance(value, Kept):
            return self._handle(value)
        stored = value.stored if isinstance(value, Compact) else value
        if isinstance(stored, MemoryBundle):
            key = f"bundle-{stored.token}"
            self.graph[key] = DataNode(key, value)
            return TaskRef(key)
        if isinstance(value, Delayed):
            for layer in _layers(value.dask):
                if self._is_new(layer):
                    self.graph.update(layer)
            return TaskRef(value.key)
        if type(value) is list and value:
            return List([self._convert(item) for item in value])
        return value

    def _is_new(self, value: Any) -> bool:
        n_seen = len(self._seen)
        self._seen.add(id(value))
        return len(self._seen) > n_seen

    def _task(self, call: Call) -> Any:
        arguments = [self._convert(argument) for argument in call.arguments]
        if not isinstance(call, Step):
            return _Unfused(call.key, call.function, *arguments)
        if call.folder is not None:
            self.folders.add(call.folder)
        keeping = call.folder, call.name, call.compact, call.function
        if not isinstance(call, Block):
            return _Unfused(call.key, keep, *keeping, *arguments)
        name = call.key[0]
        if name not in self._mapped:
            source, meta = call.arguments[0].key[0], np.empty(0, object)
            blocks = da.Array({}, source, ((1,) * call.n_blocks,), meta=meta)
            function = _BlockFunction(functools.partial(_keep_block, *keeping), name)
            mapped = blocks.map_blocks(function, meta=meta, name=name)
            self._mapped[name] = dict(mapped.dask)
        return self._mapped[name][call.key]

    def _handle(self, handle: Kept) -> Any:
        is_new = self._is_new(handle)
        if not handle.is_held_for(self._client):
            if is_new and handle.is_lost and not handle.is_released:
                self.lost.append(handle)
            return self._convert(handle.step)
        if not hasattr(handle.held, "key"):
            if isinstance(handle.step, Step) and handle.step.folder is not None:
                self.folders.add(handle.step.folder)
            return self._convert(handle.held)
        if is_new:
            self.held.append(handle)
            # As in a persisted collection, where publishing looks for them.
            self.graph[handle.step.key] = handle.held
        return handle.held  # an optimised graph keeps a future alive only in this way

    def anchor(self, keys: Iterable[Any]) -> None:
        """Let the scheduler remember the folders' anchors for as long as it remembers ``keys``."""
        anchors = [folder.anchor.key for folder in self.folders if folder.anchor is not None]
        self.graph.update({key: _Unfused(key, int) for key in anchors})
        for key in keys if anchors else ():
            task, after = self.graph[key], List([TaskRef(anchor) for anchor in anchors])
            self.graph[key] = _Unfused(key, _after, after, task.func, *task.args)


class _BlockFunction:
    """Has a name, so that Dask does not hash the function and all that it holds."""

    def __init__(self, function: Callable[..., Any], token: str) -> None:
        self.function, self.token = function, token

    def __dask_tokenize__(self) -> str:
        return self.token

    def __call__(self, block: Any) -> Any:
        return self.function(block)


def _keep_block(
    folder: Folder | None, prefix: str, compact: bool, function: Any, block: Any
) -> Any:
    return keep(folder, f"{prefix}{block.index}", compact, function, block)


def _after(_: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _layers(graph: Any) -> Iterable[Mapping[Any, Any]]:
    return graph.layers.values() if hasattr(graph, "layers") else [graph]


class Array(da.Array):
    """An array that knows its calls. Its graph starts from what is held, as a persisted array's
    does, but goes back to the input in a pickle, or once the cluster has gone."""

    _calls: Sequence[Call]
    _futures: list[Any]

    @classmethod
    def of(cls, calls: Sequence[Call], chunks: tuple, template: np.ndarray) -> da.Array:
        """The calls have the keys of the array's blocks."""
        built = _anchored(calls)
        anchors = [folder.anchor for folder in built.folders if _is_live(folder.anchor)]
        built.graph.update({anchor.key: anchor for anchor in anchors})  # for publishing
        futures = anchors + [handle.held for handle in built.held]
        if not (futures or built.folders or built.lost):
            return da.Array(built.graph, calls[0].key[0], chunks, meta=template)
        array = cls(built.graph, calls[0].key[0], chunks, meta=template)
        vars(array).update(_calls=calls, _futures=futures)
        return array

    def _is_as_built(self) -> bool:
        return self.name == self._calls[0].key[0]  # assigning to its items renames an array

    def __dask_graph__(self) -> Any:
        if self._is_as_built() and not all(map(_is_live, self._futures)):
            again = Array.of(self._calls, self.chunks, self._meta)
            self.dask, self._futures = again.dask, vars(again).get("_futures", [])
        return self.dask

    def __reduce__(self) -> Any:
        if not self._is_as_built():
            return super().__reduce__()
        return _restored, (cloudpickle.dumps((self._calls, self.chunks, self._meta)),)


def _restored(pickled: bytes) -> da.Array:
    return Array.of(*cloudpickle.loads(pickled))


def _is_live(future: Any) -> bool:
    client = active_client()
    return (
        future is not None
        and client is not None
        and future.client.status == "running"
        and not future.cancelled()
    )


def _anchored(calls: Sequence[Call]) -> Builder:
    built = Builder(calls, active_client())
    built.anchor(call.key for call in calls)
    return built


def as_delayed(calls: Sequence[Call]) -> list[Delayed]:
    """Wrap calls whose keys are (name, 0), (name, 1) and so on."""
    name, meta = calls[0].key[0], np.empty(0, object)
    graph = HighLevelGraph.from_collections(name, _anchored(calls).graph)
    blocks = da.Array(graph, name, ((1,) * len(calls),), meta=meta)
    return list(blocks.to_delayed(optimize_graph=False))
