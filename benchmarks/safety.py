"""What TLS and forcing to disk cost, from Parquet to a store that is overwritten, and for a map.

python -m benchmarks.safety --rows 10000000

Each round runs every side once, on a new cluster of two workers of 2 GB, in a turning order. A
machine's speed can drift by more than either guard costs, so the time inside each is given too.
"""

import argparse
import collections
import contextlib
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import distributed

from dask_whiten.cli import main as command
from dask_whiten.cli._cluster import local_cluster

from . import guard_times as timing
from .cluster import write_parquet
from .points import make_frame, whiten

SIDES = ("as shipped", "without TLS", "without forcing")


def _stop_forcing() -> None:
    os.fsync = lambda descriptor: None


@contextlib.contextmanager
def cluster_of(side: str) -> Iterator[distributed.Client]:
    """Start the cluster of ``--workers 2``, with one of the two guards taken away."""
    start = distributed.LocalCluster.__init__

    def without_tls(cluster: distributed.LocalCluster, **options: object) -> None:
        start(cluster, **{**options, "security": None})

    with contextlib.ExitStack() as stack:
        if side == "without TLS":
            stack.enter_context(mock.patch("distributed.LocalCluster.__init__", without_tls))
        client = stack.enter_context(local_cluster(2, "2GB"))
        assert client.scheduler.address.startswith("tcp" if side == "without TLS" else "tls")
        if side == "without forcing":
            stack.enter_context(mock.patch("os.fsync"))
            client.run(_stop_forcing)
        frame = make_frame(20_000, 1)
        w = whiten(frame, 1, tile_size=2000)  # so that the workers have loaded the kernels
        w.y.compute()
        w.transform(frame).variance.compute()
        client.run(timing.start)
        yield client


def compare(label: str, job: Callable[[], object], n_rounds: int) -> None:
    seconds: dict[str, list[float]] = {side: [] for side in SIDES}
    shares: dict[str, list[float]] = {"TLS": [], "forcing": []}
    for turn in range(n_rounds):
        for side in SIDES[turn % 3 :] + SIDES[: turn % 3]:
            with cluster_of(side) as client:
                os.sync()  # or this side would wait for the writes of the one before
                timing.take()
                start = time.perf_counter()
                job()
                seconds[side].append(elapsed := time.perf_counter() - start)
                own, workers = timing.take(), client.run(timing.take).values()
                if side == SIDES[0]:
                    inside = sum(workers, collections.Counter())
                    # Two cores share the CPU time, but the job waits for the client's forcing.
                    shares["TLS"].append((own["TLS"] + inside["TLS"]) / 2 / elapsed)
                    shares["forcing"].append((own["forcing"] + inside["forcing"] / 2) / elapsed)
    shipped = seconds[SIDES[0]]
    print(f"{label}: {' '.join(f'{each:.1f}' for each in shipped)} s as shipped")
    for side in SIDES[1:]:
        ratios = [own / other for own, other in zip(shipped, seconds[side], strict=True)]
        spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
        print(f"  over the time {side}: {statistics.median(ratios):.3f} ({spread})")
    for name, found in shares.items():
        print(f"  share of the time inside {name}: {statistics.median(found):.1%}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=["store", "map"])
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--rounds", type=int, default=6)
    options = parser.parse_args()
    timing.start()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with local_cluster(2) as client:
            source = write_parquet(client, folder / "rows", options.rows, 1)
        whiten(make_frame(100_000, 0), 0).to_zarr(folder / "model.zarr")

        def store() -> None:
            whiten(source, 1).to_zarr(folder / "w.zarr", overwrite=True)

        def map_of_as_many_cells() -> None:
            words = ["grid", f"{folder}/model.zarr", f"{folder}/map.tif", "--overwrite", "--quiet"]
            with contextlib.redirect_stdout(None):
                status = command([*words, "--bounds=0,0,1,1", f"--resolution={options.rows**-0.5}"])
            assert status == 0

        for label in options.jobs:
            compare(label, {"store": store, "map": map_of_as_many_cells}[label], options.rounds)


if __name__ == "__main__":
    main()
