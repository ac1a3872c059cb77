"""Parquet to Zarr, both on an S3 mock, on two workers of 2 GB, with one feature.

python -m benchmarks.object_store [--points 10000000] [--tile-size 250000] [--rounds 1]
"""

import argparse
import statistics
import time

import fsspec
import numpy as np
import pandas as pd

import dask_whiten as dw
from dask_whiten._api.stores import open_store

from .cluster import FILE_ROWS, small_workers
from .points import make_frame, whiten
from .s3_mock import BUCKET, Mock, s3_mock

DELAY = 0.025


def upload(mock: Mock, name: str, n: int) -> str:
    for k, start in enumerate(range(0, n, FILE_ROWS)):
        make_frame(min(FILE_ROWS, n - start), 1, seed=k).to_parquet(
            f"{BUCKET}/{name}/part.{k}.parquet",
            row_group_size=500_000,
            use_dictionary=False,
            storage_options=mock.options,
        )
    return f"{BUCKET}/{name}"


def size_of(mock: Mock, store: str) -> int:
    return fsspec.filesystem("s3", **mock.options, use_listings_cache=False).du(store)


def write(mock: Mock, source: str, store: str, tile_size: int, delay: float) -> float:
    """Return the seconds that the whole job takes."""
    mock.take_counts()
    mock.delay.value, start = delay, time.perf_counter()
    w = whiten(source, 1, tile_size=tile_size, storage_options=mock.options).to_zarr(store)
    seconds, mock.delay.value = time.perf_counter() - start, 0
    (requests, copies, up, down), size, n = mock.take_counts(), size_of(mock, store), len(w.y)
    print(
        f"{n:>11,} points, {1000 * delay:2.0f} ms added: {seconds:5.1f} s, store {size / n:.1f} "
        f"B/point, uploads {up / size:.3f} of it, downloads {down / n:.1f} B/point, "
        f"{requests / w.y.npartitions:.1f} requests a tile, {copies} copies",
        flush=True,
    )
    return seconds


def predict(mock: Mock, store: str, label: str, centre: np.ndarray) -> None:
    """1,000 points in a square whose side is a hundredth of the data's."""
    lon, lat = (centre + np.random.default_rng(0).uniform(-0.005, 0.005, (1000, 2))).T
    mock.take_counts()
    model = dw.load(store, storage_options=mock.options)
    model.predict(pd.DataFrame({"lon": lon, "lat": lat, "x0": 0.0}), return_std=True)
    requests, _, _, down = mock.take_counts()
    share = down / size_of(mock, store)
    print(f"Predict 1,000 points {label}: {share:.1%} of the store in {requests} requests")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=10_000_000)
    parser.add_argument("--tile-size", type=int, default=250_000)
    parser.add_argument("--rounds", type=int, default=1)
    options = parser.parse_args()
    with s3_mock() as mock, small_workers():
        # The workers import and load everything, which a long job pays for only once.
        write(mock, upload(mock, "small", 20_000), f"{BUCKET}/small.zarr", 2000, 0)
        source, ratios = upload(mock, "points", options.points), []
        for k in range(options.rounds):
            stores = [f"{BUCKET}/{k}-{side}.zarr" for side in ("near", "far")]
            near, far = (
                write(mock, source, store, options.tile_size, delay)
                for store, delay in zip(stores, (0, DELAY), strict=True)
            )
            ratios.append(far / near)
        print(f"With the delay: {statistics.median(ratios):.2f} times as long")

        # Each place has a store of its own, so that neither finds the other's reads in a cache.
        boxes = open_store(stores[0], mock.options).training.layout.atlas.read("boxes")
        box = boxes[np.abs(boxes[:, 0] - 0.5).sum(axis=1).argmin()]
        predict(mock, stores[0], "inside a tile", box.mean(axis=0))
        predict(mock, stores[1], "where tiles meet", box[0])


if __name__ == "__main__":
    main()
