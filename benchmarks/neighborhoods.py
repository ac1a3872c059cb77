"""Lags, Moran's I and the report from Parquet, on two workers of 2 GB.

python -m benchmarks.neighborhoods [N] [--folder DIR]
"""

import argparse
import contextlib
import os
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import dask.dataframe as dd
import psutil
from distributed import Client

from dask_whiten import diagnostics
from dask_whiten.cli._cluster import local_cluster
from dask_whiten.features import SpatialLag

from .points import make_frame, whiten

FILE_ROWS, N_FEATURES = 250_000, 2


@contextlib.contextmanager
def measured(name: str, workers: list[int]) -> Iterator[None]:
    """Print the time, and the highest resident memory seen in 20 samples a second."""
    processes = [psutil.Process(pid) for pid in (os.getpid(), *workers)]
    peaks, done = [0] * len(processes), threading.Event()

    def watch() -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            while not done.wait(0.05):
                peaks[:] = map(max, peaks, (process.memory_info().rss for process in processes))

    def cpu() -> float:
        return sum(sum(p.cpu_times()[:2]) for p in processes if p.is_running())

    watcher, start, used = threading.Thread(target=watch), time.perf_counter(), cpu()
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
    print(
        f"| {name} | {time.perf_counter() - start:.1f} | {cpu() - used:.1f} "
        f"| {max(peaks[1:]) / 1e6:.0f} | {peaks[0] / 1e6:.0f} |",
        flush=True,
    )


def run(client: Client, n: int, folder: Path) -> None:
    source = folder / "points"
    source.mkdir()
    for k, start in enumerate(range(0, n, FILE_ROWS)):
        frame = make_frame(min(FILE_ROWS, n - start), N_FEATURES, seed=k)
        frame.to_parquet(source / f"part.{k}.parquet")
    workers, options = sorted(client.run(os.getpid).values()), {"scratch": folder / "scratch"}
    print(f"{n:,} rows\n\n| Step | Seconds | CPU seconds | Worker MB | Client MB |")
    print("|---" * 5 + "|")
    with measured("SpatialLag, k = 5, 10, 15, 50, to Parquet", workers):
        lag = SpatialLag(k=(5, 10, 15, 50), **options)
        lag.fit_transform(dd.read_parquet(source), "y").to_parquet(folder / "lags")
    with measured("moran", workers):
        moran = diagnostics.moran(source, values="y", **options)
    with measured("local_moran", workers):
        share = (
            (diagnostics.local_moran(source, values="y", **options).cluster > 0).mean().compute()
        )
    with measured("variogram", workers):
        diagnostics.variogram(source, values="y", **options)
    with measured("whiten, to a store", workers):
        whiten(source, N_FEATURES, **options).to_zarr(folder / "w.zarr")
    with measured("report", workers):
        report = diagnostics.report(folder / "w.zarr", folder / "report.html", **options)
    print(f"\n{moran}\n{share:.1%} of rows are in a local cluster\n{report.moran}")
    if sorted(client.run(os.getpid).values()) != workers:
        raise SystemExit("A worker was killed.")
    print("No worker was killed.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("n", nargs="?", type=int, default=10_000_000)
    parser.add_argument("--folder", help="for the input and scratch files, which are removed")
    arguments = parser.parse_args()
    with (
        tempfile.TemporaryDirectory(dir=arguments.folder) as folder,
        local_cluster(2, "2GB") as client,
    ):
        run(client, arguments.n, Path(folder))


if __name__ == "__main__":
    main()
