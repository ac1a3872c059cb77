"""Whiten Parquet into Zarr on a Dask cluster.

python examples/cluster_job.py [FOLDER]

It writes synthetic points into FOLDER first, to have something to read. With DASK_SCHEDULER_ADDRESS
set it joins that cluster, whose workers must see FOLDER. Otherwise it starts two workers here.
"""

import os
import sys
from pathlib import Path

from distributed import Client

import dask_whiten as dw

FEATURES = [f"x{k}" for k in range(1, 11)]


def write_points(folder: Path) -> None:
    data = dw.datasets.make_scenario("linear", 60_000, random_state=0)
    (folder / "train").mkdir(parents=True, exist_ok=True)
    for k in range(5):
        data[k * 10_000 : (k + 1) * 10_000].to_parquet(folder / f"train/part.{k}.parquet")
    data[50_000:].to_parquet(folder / "test.parquet")


def connect() -> Client:
    if address := os.environ.get("DASK_SCHEDULER_ADDRESS"):
        return Client(address)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    return Client(n_workers=2, threads_per_worker=1, memory_limit="2GB", **loopback)


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "dask-whiten-demo").resolve()
    write_points(folder)
    with connect():
        whitened = dw.whiten(
            folder / "train",
            coords=("lon", "lat"),
            target="y",
            features=FEATURES,
            tile_size=10_000,  # so that this small example has several tiles; keep the default
            scratch=folder,  # any place that every worker sees
            progress=True,
        )
        print(whitened.to_zarr(folder / "whitened.zarr", overwrite=True))
