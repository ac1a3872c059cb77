"""Running a graph on the active scheduler, with progress and a clean stop."""

import contextlib
import threading
import time
import uuid
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from dask.delayed import Delayed
from dask.task_spec import List, Task, TaskRef

from ..._base.errors import ignoring
from ..._base.scheduler import active_client, in_task, in_worker, local_callbacks, progress_bar
from ..tile.bundle import Bundle
from .calls import Call, RemoteBundle, graph_of

_DRAIN_SECONDS = 120.0
_writers: Counter[str] = Counter()
_writers_lock = threading.Lock()


def execute(label: str, calls: list[Call], progress: bool | None, hold: bool = False) -> list[Any]:
    """Compute the calls. With ``hold``, bundles stay on a cluster's workers."""
    graph, keys, client = graph_of(calls), [call.key for call in calls], active_client()
    with progress_bar(label, len(keys), progress) as advance:
        if client is None:
            return _locally(graph, keys, advance)
        return _on_cluster(client, graph, keys, advance, hold)


def _locally(graph: dict[Any, Any], keys: list[Any], advance: Callable[[], Any] | None) -> list:
    final = f"gather-{uuid.uuid4().hex}"
    graph[final] = Task(final, list, List([TaskRef(key) for key in keys]))
    options: dict[str, Any] = {"scheduler": "synchronous"} if in_task() else {}
    return Delayed(final, graph).compute(**options, **local_callbacks(set(keys), advance))


def _on_cluster(
    client: Any, graph: dict, keys: list[Any], advance: Callable[[], Any] | None, hold: bool
) -> list[Any]:
    from distributed import as_completed

    with ignoring("Sending large graph"):  # a frame in the client's memory has to travel somehow
        futures = client.get(graph, keys, sync=False)
    try:
        # Waiting here, and not in gather, keeps Ctrl-C from logging an error for every future.
        for future in as_completed(futures):
            if future.status != "finished":
                future.result()
            if advance:
                advance()
        if not hold:
            return client.gather(futures)
        metas = client.gather(client.map(_meta, futures))
        return [RemoteBundle(future, meta) for future, meta in zip(futures, metas, strict=True)]
    except BaseException:
        with contextlib.suppress(Exception):
            client.cancel(futures)
        raise


def _meta(bundle: Bundle) -> dict[str, Any]:
    return bundle.meta


@contextlib.contextmanager
def counted_as_writer(place: str) -> Iterator[None]:
    """Mark a task as writing to ``place``, so that `drain` can wait for it."""
    with _writers_lock:
        _writers[place] += 1
    try:
        yield
    finally:
        with _writers_lock:
            _writers[place] -= 1
            if not _writers[place]:
                del _writers[place]


def _is_written(place: str) -> bool:
    return place in _writers


def drain(place: str) -> None:
    """Wait for running tasks, which Dask cannot stop, before their folder is cleaned up."""
    client, deadline, quiet = active_client(), time.monotonic() + _DRAIN_SECONDS, 0
    while quiet < 2 and time.monotonic() < deadline:
        busy = _is_written(place)
        if client is not None:
            with contextlib.suppress(Exception):
                busy |= True in client.run(_is_written, place, on_error="ignore").values()
        quiet = 0 if busy else quiet + 1
        time.sleep(0.05)


def warn_from_task(message: str) -> None:
    """Warn where the user will see it, also from a worker."""
    if in_worker():
        from distributed import warn

        warn(message)
    else:
        warnings.warn(message, UserWarning, stacklevel=2)
