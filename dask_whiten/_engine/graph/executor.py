"""Running a graph on the active scheduler, with progress and a clean stop."""

import contextlib
import uuid
from collections.abc import Callable, Iterable
from typing import Any

import dask
import dask.threaded

from ..._base.errors import ignoring
from ..._base.progress import counting, progress_bar
from ..._base.scheduler import client_of_task, in_worker, waiting_client
from ..tile.bundle import Bundle
from .building import Builder
from .calls import Call, Kept, counted_as_writer, drain

__all__ = ["counted_as_writer", "drain", "execute", "revive"]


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
