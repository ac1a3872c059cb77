"""Keeping idle threads from stalling a process, or a child that it forks.

A fork, as under `multiprocessing.Pool` or a preloading web server, copies only the calling thread.
Dask's pools and clients would wait for the others for ever, so the child starts without them.
"""

import functools
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_FIRST_PROCESS = os.getpid()


def with_passing_team(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a function that asks a learner on the main thread, or else on one that ends with it.

    GNU OpenMP, which the boosters use, keeps a team for each thread that has called it. Once teams
    outnumber the cores, all later training in the process can take six times as long. And after a
    fork, the main thread would wait for the team that it had.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if threading.current_thread() is threading.main_thread() and os.getpid() == _FIRST_PROCESS:
            return function(*arguments, **keywords)
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(function, *arguments, **keywords).result()

    return call


def _forget_threads() -> None:
    if (threaded := sys.modules.get("dask.threaded")) is not None:
        vars(threaded).update(default_pool=None, pools_lock=threading.Lock())
        threaded.pools.clear()
    if (module := sys.modules.get("distributed.client")) is not None:
        _forget_clients(vars(module))


def _forget_clients(names: dict[str, Any]) -> None:
    """Take the parent's clients as closed, without a word to their clusters.

    What they hold is then computed again from the input, as after any cluster has closed.
    """
    import dask

    clients = list(vars(names["Client"])["_instances"])
    names["_current_client"].set(None)
    for client in clients:
        client.status = "closed"
    scheduler = dask.config.get("scheduler", None)
    scheduler = getattr(scheduler, "__self__", scheduler)  # of scheduler=client.get
    if scheduler in ("distributed", "dask.distributed", *clients):
        dask.config.set(scheduler=None)


def survive_forks() -> None:
    """Have every later fork of this process start with no threads to wait for."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_forget_threads)
