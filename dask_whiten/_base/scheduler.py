"""Which Dask scheduler is in use, and what it offers."""

import asyncio
import functools
import os
import shutil
import sys
import tempfile
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
from dask.system import CPU_COUNT

_ROWS_A_THREAD, _MOST_THREADS = 500, 8
_SUMMED_ROWS = 2**14


class TemporaryFolder:
    """Removed once nothing refers to it. A worker's goes even if that worker is killed."""

    def __init__(self) -> None:
        os.makedirs(parent := self.parent(), exist_ok=True)
        self.path = tempfile.mkdtemp(prefix="dask-whiten-", dir=parent)
        weakref.finalize(self, _remove_own, self.path, os.getpid())

    @staticmethod
    def parent() -> str:
        """Return the folder in which this process makes its temporary ones."""
        if in_worker():
            from distributed import get_worker

            return get_worker().local_directory
        return dask.config.get("temporary-directory", None) or tempfile.gettempdir()


def _remove_own(folder: str, owner: int) -> None:
    """A fork that ends must leave its parent's folder in place."""
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)


def in_worker() -> bool:
    if "distributed" not in sys.modules:
        return False
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


def in_slices(function: Callable[[slice], Any], n: int) -> list[Any]:
    """Apply ``function`` to consecutive slices of ``n`` rows, for a step that runs all alone.

    The machine's other threads or workers are idle then, so their cores are borrowed. A row's
    result must not depend on its slice.
    """
    is_threaded = dask.config.get("scheduler", None) in (None, "threads", "threading")
    n_cores = dask.config.get("num_workers", None) or CPU_COUNT
    if not (is_threaded or in_worker()):
        n_cores = 1
    step = -(-n // max(min(n_cores, _MOST_THREADS, n // _ROWS_A_THREAD), 1)) or 1
    pool = _pool(os.getpid())
    others = [pool.submit(function, slice(k, k + step)) for k in range(step, n, step)]
    return [function(slice(0, step)), *(future.result() for future in others)]


def summed(function: Callable[[slice], Any], n: int) -> Any:
    """Add up ``function`` of slices of ``n`` rows, in the same way on any number of cores."""

    def some(rows: slice) -> list[Any]:
        starts = range(rows.start + -rows.start % _SUMMED_ROWS, min(rows.stop, n), _SUMMED_ROWS)
        return [function(slice(start, start + _SUMMED_ROWS)) for start in starts]

    return sum(term for terms in in_slices(some, n) for term in terms)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A fork has none of its parent's threads."""
    return ThreadPoolExecutor(_MOST_THREADS - 1, "dask-whiten")


def active_client() -> Any:
    """Return the client that Dask would compute on, or None.

    A task waits on its own cluster only if it has given up its thread, as `worker_client` does.
    """
    scheduler = dask.config.get("scheduler", None)
    if "distributed" not in sys.modules:
        return None
    from distributed import Client, get_client

    client = getattr(scheduler, "__self__", scheduler)  # of scheduler=client.get
    if not isinstance(client, Client) and scheduler not in (
        None,
        "distributed",
        "dask.distributed",
    ):
        return None
    if in_worker():
        return get_client() if _has_seceded() else None
    try:
        return client if isinstance(client, Client) else Client.current()
    except ValueError:
        return None


def waiting_client() -> Any:
    """Return the active client, for a caller that waits on it."""
    client = active_client()
    if client is not None and client.asynchronous:
        raise ValueError(
            "The active Dask client is asynchronous, and dask-whiten waits between its stages. "
            "Use a client without asynchronous=True, or call it from another thread, as in "
            "await asyncio.to_thread(...)."
        )
    return client


def _has_seceded() -> bool:
    from distributed import get_worker

    worker: Any = get_worker()
    # The worker hears of it on its event loop, which takes calls in turn.
    asyncio.run_coroutine_threadsafe(asyncio.sleep(0), worker.loop.asyncio_loop).result()
    return worker.get_current_task() in {task.key for task in list(worker.state.long_running)}


def n_threads() -> int:
    """Return how many tasks can run at once."""
    if (client := waiting_client()) is not None:
        return max(sum(client.nthreads().values()), 1)
    if in_worker() or dask.config.get("scheduler", None) not in (None, "threads", "threading"):
        return 1
    return dask.config.get("num_workers", None) or CPU_COUNT


def is_local_cluster(client: Any) -> bool:
    """Say whether the client has a cluster that starts its workers on this machine."""
    return client is not None and isinstance(
        client.cluster, sys.modules["distributed"].LocalCluster
    )


def client_of_task() -> Any:
    """Return a context in which a task can wait on its own cluster."""
    from distributed import worker_client

    return worker_client()
