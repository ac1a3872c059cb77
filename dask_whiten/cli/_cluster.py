"""Where a command computes: on threads, on worker processes here, or on a running cluster."""

import argparse
import contextlib
import logging
import os
import shutil
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

import dask

if TYPE_CHECKING:
    from distributed import Client

_LOCAL_SETTINGS = {
    # Dask serves HTTP even with no dashboard, and TLS does not guard that.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # By default a worker that takes 15 seconds to restart is given up, and the job waits for ever.
    "distributed.deploy.lost-worker-timeout": "1h",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("computing", "The default is threads in this process.")
    where = group.add_mutually_exclusive_group()
    where.add_argument("--scheduler", metavar="ADDRESS", help="or set DASK_SCHEDULER_ADDRESS")
    where.add_argument("--workers", type=int, metavar="N", help="start N worker processes here")
    group.add_argument("--memory-limit", metavar="2GB", help="of each of --workers")
    group.add_argument("--scratch", metavar="DIR", help="keep stages in this shared place")
    group.add_argument("--quiet", action="store_true", help="show no progress")


@contextlib.contextmanager
def local_cluster(
    n_workers: int, memory_limit: str = "auto", spill: str | None = None
) -> Iterator["Client"]:
    """Start workers on loopback. Temporary certificates keep the machine's other users out."""
    from distributed import Client, LocalCluster

    if n_workers < 1:
        raise ValueError("--workers must be at least 1.")
    with (
        _emptied(spill),
        dask.config.set(_LOCAL_SETTINGS),
        LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            memory_limit=memory_limit,
            local_directory=spill,
            host="127.0.0.1",
            security=True,
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster) as client,
    ):
        client.run(_ignore_interrupts)
        yield client


@contextlib.contextmanager
def _emptied(folder: str | None) -> Iterator[None]:
    try:
        yield
    finally:
        if folder is not None:
            shutil.rmtree(folder, ignore_errors=True)


def _ignore_interrupts() -> None:
    """Leave Ctrl-C, which reaches the whole process group, to the client, which stops workers."""
    import signal

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # A heartbeat that is under way as the cluster closes would print a traceback.
    logging.getLogger("distributed.worker").addFilter(lambda r: "heartbeat" not in str(r.msg))


@contextlib.contextmanager
def computing(arguments: argparse.Namespace, spill: str | None = None) -> Iterator[None]:
    """Compute where the flags say. Workers that are started here spill to the folder ``spill``."""
    address = arguments.scheduler or os.environ.get("DASK_SCHEDULER_ADDRESS")
    if arguments.workers is not None:
        with local_cluster(arguments.workers, arguments.memory_limit or "auto", spill):
            yield
    elif address:
        from distributed import Client

        with Client(address) as client:
            if not client.nthreads():
                print(f"Waiting for a worker to join {address} ...", file=sys.stderr)
                client.submit(int, pure=False).result()  # an adaptive cluster starts one for it
            yield
    else:
        yield
