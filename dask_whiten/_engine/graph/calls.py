"""A light description of tasks, turned into one flat Dask graph in linear time.

`dask.delayed` merges graphs at every call, which takes quadratic time when thousands of tasks
share an input.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from dask.delayed import Delayed
from dask.task_spec import DataNode, List, Task, TaskRef

from ..tile.bundle import Bundle, MemoryBundle


class Call:
    """One task. Arguments that are calls or Delayed objects, also inside lists, come as results.

    An in-memory bundle becomes one node of the graph, however many calls take it.
    """

    def __init__(self, key: Any, function: Callable[..., Any], *arguments: Any) -> None:
        self.key, self.function, self.arguments = key, function, arguments


class RemoteBundle(Bundle):
    """The client's handle on a bundle in a worker's memory. Tasks receive the bundle itself."""

    def __init__(self, future: Any, meta: dict[str, Any]) -> None:
        self.future, self.meta = future, meta

    def load(self, names: Iterable[str] | None = None) -> MemoryBundle:
        return self.future.result().load(names)


class _Unfused(Task):
    """Arrays that share tasks would each fuse them differently under the same keys, which a
    cluster's scheduler warns about. These tasks are too large to gain from fusion anyway."""

    @property
    def block_fusion(self) -> bool:
        return True


def graph_of(calls: Iterable[Call]) -> dict[Any, Any]:
    graph: dict[Any, Any] = {}
    merged: set[int] = set()

    def convert(value: Any) -> Any:
        if isinstance(value, Call):
            if value.key not in graph:
                arguments = map(convert, value.arguments)
                graph[value.key] = _Unfused(value.key, value.function, *arguments)
            return TaskRef(value.key)
        if isinstance(value, MemoryBundle):
            key = f"bundle-{value.token}"
            graph[key] = DataNode(key, value)
            return TaskRef(key)
        if isinstance(value, RemoteBundle):
            return value.future
        if isinstance(value, Delayed):
            for layer in _layers(value.dask):
                if id(layer) not in merged:
                    merged.add(id(layer))
                    graph.update(layer)
            return TaskRef(value.key)
        if type(value) is list and value:
            return List([convert(item) for item in value])
        return value

    for call in calls:
        convert(call)
    return graph


def _layers(graph: Any) -> Iterable[Mapping[Any, Any]]:
    return graph.layers.values() if hasattr(graph, "layers") else [graph]
