"""Calls as Dask collections, which outlive the cluster or the folder that holds their inputs."""

from collections.abc import Sequence
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from ..._base.scheduler import active_client
from .building import Builder
from .calls import Call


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
    """For calls whose keys are (name, 0), (name, 1) and so on."""
    name, meta = calls[0].key[0], np.empty(0, object)
    graph = HighLevelGraph.from_collections(name, _anchored(calls).graph)
    blocks = da.Array(graph, name, ((1,) * len(calls),), meta=meta)
    return list(blocks.to_delayed(optimize_graph=False))
