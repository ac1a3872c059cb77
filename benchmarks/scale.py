"""Parquet to Zarr on workers limited to 2 GB, with 3 features.

python -m benchmarks.scale [shapes] [uses] [large]

"shapes" compares 10,000,000 points with memory, with other patterns and with one worker. "uses"
estimates, predicts and trains at that size. "large" runs 100,000,000, in 50 GB of disk.
"""

import multiprocessing
import os
import shutil
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import zarr
from distributed import Client
from scipy.spatial.distance import cdist

import dask_whiten as dw
from dask_whiten.cli import main

from .cluster import measured, small_workers, write_parquet
from .points import KERNEL, make_frame, whiten
from .speed import medians, to_arrays

N, FEATURES = 10_000_000, 3


def apart(function: object, *arguments: object) -> object:
    """Run in another process, whose memory does not count as the client's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def in_memory() -> float:
    frame = make_frame(1_000_000, FEATURES)
    to_arrays(frame, FEATURES)
    return medians(5, ours=lambda: to_arrays(frame, FEATURES))["ours"] / len(frame)


def warm_up(client: Client, folder: Path) -> None:
    """Have the workers import and load everything, which a long job pays for only once."""
    source = write_parquet(client, folder / "small", 20_000, FEATURES)
    whiten(source, FEATURES, tile_size=2000).to_zarr(folder / "out.zarr", overwrite=True)
    shutil.rmtree(source)


def run(client: Client, source: Path, n: int, label: str, **options: object) -> float:
    """Return the seconds a point."""
    store = source.with_name("out.zarr")
    shutil.rmtree(store)
    os.sync()
    with measured(client, label, n) as usage:
        whiten(source, FEATURES, **options).to_zarr(store)
    return usage.seconds / n


def median_run(client: Client, source: Path, label: str) -> float:
    return float(np.median([run(client, source, N, label) for _ in range(3)]))


def shapes(folder: Path) -> None:
    memory = apart(in_memory)
    print(f"1,000,000 points in memory: {1e6 * memory:.2f} us/point")
    with small_workers() as client:
        warm_up(client, folder)
        uniform = write_parquet(client, folder / "uniform", N, FEATURES)
        base = median_run(client, uniform, "10,000,000 uniform")
        print(f"  Cluster to memory: {base / memory:.2f}")
        for pattern in ("clustered", "tracks"):
            source = write_parquet(client, folder / pattern, N, FEATURES, pattern)
            print(f"  To uniform: {run(client, source, N, f'10,000,000 {pattern}') / base:.2f}")
    with small_workers(1) as client:
        warm_up(client, folder)
        print(f"  One worker to two: {median_run(client, uniform, 'One worker') / base:.2f}")


def use_store(client: Client, folder: Path, n: int) -> None:
    from dask_ml.wrappers import Incremental
    from sklearn.linear_model import SGDRegressor

    new = write_parquet(client, folder / "new", N, FEATURES, seed=1)
    paths = [str(path) for path in (folder / "out.zarr", new, folder / "predictions.parquet")]
    with measured(client, f"Predict 10,000,000 from {n:,}", N):
        assert main(["predict", *paths, "--quiet"]) == 0
    w = dw.open_zarr(folder / "out.zarr")
    with measured(client, f"dask-ml Incremental on {n:,}", n):
        model = Incremental(SGDRegressor(fit_intercept=False, eta0=1e-4), shuffle_blocks=False)
        model.fit(w.X, w.y)
    print(f"  Slopes, whose true value is 1: {model.coef_[1:].round(3)}")


def uses(folder: Path) -> None:
    from dask_ml.linear_model import LinearRegression

    with small_workers() as client:
        warm_up(client, folder)
        source = write_parquet(client, folder / "uniform", N, FEATURES)
        run(client, source, N, "10,000,000 with the kernel estimated", kernel=None)
        use_store(client, folder, N)
        w = dw.open_zarr(folder / "out.zarr")
        with measured(client, "dask-ml LinearRegression on 10,000,000", N):
            model = LinearRegression(fit_intercept=False, solver="newton").fit(w.X, w.y)
        print(f"  Slopes, whose true value is 1: {model.coef_[1:].round(3)}")


def large(folder: Path) -> None:
    with small_workers() as client:
        warm_up(client, folder)
        base = median_run(
            client, write_parquet(client, folder / "small", N, FEATURES), "10,000,000"
        )
        source = write_parquet(client, folder / "large", 10 * N, FEATURES)
        print(f"  To 10,000,000: {run(client, source, 10 * N, '100,000,000') / base:.2f}")
        use_store(client, folder, 10 * N)
    print(apart(brute_force, source, folder / "out.zarr"))


def brute_force(source: Path, path: Path) -> str:
    """Redo some rows from the Parquet files, taking nothing but the order from the store."""
    store, random = zarr.open_group(path, mode="r"), np.random.default_rng(0)
    n, sizes = store["row"].shape[0], store["atlas/sizes"][:]
    block, level, start = store["tiles/row"].chunks[0], np.empty(n), 0
    chosen, some_tiles = list(random.integers(n, size=16)), random.choice(len(sizes), 16)
    for tile, size in enumerate(sizes):
        row = store["tiles/row"][start : start + size]
        level[row] = store["tiles/level"][start : start + size]
        if tile in some_tiles:  # the hard rows: early in the order, and on a tile's edge
            chosen.append(row[store["tiles/order"][start + int(random.integers(100))]])
            chosen.append(row[store["tiles/coords"][start : start + size, 0].argmin()])
        start += -(-size // block) * block

    files = sorted(source.iterdir(), key=lambda file: int(file.name.split(".")[1]))
    data = pd.concat(map(pd.read_parquet, files), ignore_index=True)
    lon, lat, worst, n_checked = data["lon"].to_numpy(), data["lat"].to_numpy(), 0.0, 0
    for i in chosen:
        if np.count_nonzero(level == level[i]) > 1:
            continue  # a hash settles this row's place in the order
        earlier = np.flatnonzero(level > level[i])
        gaps = (lon[earlier] - lon[i]) ** 2 + (lat[earlier] - lat[i]) ** 2
        near = earlier[np.argpartition(gaps, min(30, len(gaps) - 1))[:30]] if len(gaps) else []
        rows = data.iloc[[*near, i]]
        points = rows[["lon", "lat"]]
        matrix = (1 - KERNEL.nugget) * np.exp(-cdist(points, points) / KERNEL.range)
        np.fill_diagonal(matrix, 1)
        columns = rows.assign(one=1.0)[["one", "x0", "x1", "x2", "y"]]
        expected = np.linalg.solve(np.linalg.cholesky(matrix), columns)[-1]
        worst = max(worst, abs(np.append(store["X"][i], store["y"][i]) - expected).max())
        n_checked += 1
    return f"Largest difference from brute force over {n_checked} rows: {worst:.1e}"


if __name__ == "__main__":
    sections = {function.__name__: function for function in (shapes, uses, large)}
    for section in sys.argv[1:] or sections:
        print(f"\n== {section}")
        with tempfile.TemporaryDirectory() as temporary:
            sections[section](Path(temporary))
