"""Letting a forked child compute, as under `multiprocessing.Pool` or a preloading web server.

A fork copies only the thread that calls it. Dask's pools and clients would wait for the others for
ever, so the child starts without them.
"""

import os
import sys
import threading


def _forget_threads() -> None:
    if (threaded := sys.modules.get("dask.threaded")) is not None:
        vars(threaded).update(default_pool=None, pools_lock=threading.Lock())
        threaded.pools.clear()
    if (distributed := sys.modules.get("distributed")) is not None:
        _forget_clients(distributed.Client)


def _forget_clients(kind: type) -> None:
    """Take the parent's clients as closed, without a word to their clusters.

    What they hold is then computed again from the input, as after any cluster has closed.
    """
    import dask

    clients = list(vars(kind)["_instances"])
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
