"""Parquet to Zarr on workers limited to 2 GB, with 3 features.

python -m benchmarks.scale [SECTION ...] [--rounds 3]

"shapes" compares 10,000,000 points with memory, with other patterns and with one worker.
"adaptive" compares the default kernel with a given one on a satellite's tracks, with one feature,
and "adaptive_large" does so at 100,000,000 points. "uses" estimates the kernel, reports and trains
on 10,000,000. "model" fits a regressor with dask-ml's Incremental, saves it, and uses it in a new
process. "large" runs 100,000,000 points, in 60 GB of disk, then predicts and trains from their
store. "allocator" gives what mallopt gains.
"""

import argparse
import itertools
import multiprocessing
import os
import shutil
import tempfile
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import zarr
from distributed import Client
from scipy.spatial.distance import cdist

import dask_whiten as dw
from dask_whiten._api.stores import open_store
from dask_whiten.cli import main

from .cluster import measured, small_workers, write_parquet
from .points import KERNEL, PATTERNS, make_frame, whiten
from .speed import medians, to_arrays

N, FEATURES = 10_000_000, 3


def apart(function: object, *arguments: object) -> object:
    """Run in another process, whose memory does not count as the client's."""
    os.environ.pop("MALLOC_TRIM_THRESHOLD_", None)  # a cluster leaves it set, and it slows NumPy
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def in_memory() -> float:
    frame = make_frame(1_000_000, FEATURES)
    to_arrays(frame, FEATURES)
    return medians(3, ours=lambda: to_arrays(frame, FEATURES))["ours"] / len(frame)


def warm_up(client: Client, folder: Path, pattern: str = "uniform", **options: object) -> None:
    """Have the workers import and load everything, which a long job pays for only once."""
    options = {"n_features": FEATURES, **options}
    source = write_parquet(client, folder / "small", 20_000, options["n_features"], pattern)
    whiten(source, tile_size=2000, **options).to_zarr(folder / "out.zarr", overwrite=True)
    shutil.rmtree(source)


def run(client: Client, source: Path, n: int, label: str, **options: object) -> float:
    """Return the seconds a point."""
    store = source.with_name("out.zarr")
    shutil.rmtree(store)
    os.sync()
    with measured(client, label, n) as usage:
        whiten(source, **{"n_features": FEATURES, **options}).to_zarr(store)
    return usage.seconds / n


def shapes(folder: Path, rounds: int) -> None:
    """The cases take turns, so that a slow spell of the machine falls on all of them."""
    times = defaultdict(list)
    with small_workers() as client:
        sources = {p: write_parquet(client, folder / p, N, FEATURES, p) for p in PATTERNS}
    for _ in range(rounds):
        times["memory"].append(apart(in_memory))
        print(f"1,000,000 in memory: {1e6 * times['memory'][-1]:.2f} us/point")
        with small_workers() as client:
            warm_up(client, folder)
            for pattern, source in sources.items():
                times[pattern].append(run(client, source, N, f"10,000,000 {pattern}"))
        with small_workers(1) as client:
            warm_up(client, folder)
            times["one worker"].append(run(client, sources["uniform"], N, "One worker"))
    pairs = [("uniform", "memory"), *((case, "uniform") for case in list(times)[2:])]
    for case, base in pairs:
        print(f"{case} to {base}: {np.median(np.divide(times[case], times[base])):.2f}")


def adaptive(folder: Path, rounds: int, n: int = N) -> None:
    kernels = {"a given": dw.Exponential(range=500, nugget=0.1), "the default": None}
    times = defaultdict(list)
    for draw, (name, kernel) in itertools.product(range(rounds), kernels.items()):
        with small_workers() as client:
            source = write_parquet(client, folder / f"orbits-{draw}", n, 1, "orbits", draw)
            options = {"n_features": 1, "metric": "sphere", "kernel": kernel}
            warm_up(client, folder, "orbits", **options)
            times[name].append(run(client, source, n, f"{n:,} with {name} kernel", **options))
    print(f"Default to given: {np.median(np.divide(*reversed(times.values()))):.2f}")


def adaptive_large(folder: Path, rounds: int) -> None:
    adaptive(folder, rounds, 10 * N)


def allocator(folder: Path, rounds: int) -> None:
    times = defaultdict(list)
    with small_workers() as client:
        source = write_parquet(client, folder / "uniform", N, FEATURES)
    for _, setting in itertools.product(range(rounds), "01"):
        os.environ["DASK_WHITEN_MALLOPT"] = setting
        with small_workers() as client:
            warm_up(client, folder)
            times[setting].append(run(client, source, N, f"DASK_WHITEN_MALLOPT={setting}"))
    print(f"Without mallopt to with it: {np.median(np.divide(*times.values())):.2f}")


def uses(folder: Path, rounds: int) -> None:
    from dask_ml.linear_model import LinearRegression

    with small_workers() as client:
        warm_up(client, folder)
        source = write_parquet(client, folder / "uniform", N, FEATURES)
        run(client, source, N, "10,000,000 with the kernel estimated", kernel=None)
        w = dw.open_zarr(folder / "out.zarr")
        with measured(client, "dask-ml LinearRegression on 10,000,000", N):
            model = LinearRegression(fit_intercept=False, solver="newton").fit(w.X, w.y)
        print(f"  {w.kernel}; slopes, whose true value is 1: {model.coef_[1:].round(3)}")
        with measured(client, "Report on 10,000,000", N):
            dw.diagnostics.report(w, folder / "report.html")


def model(folder: Path, rounds: int) -> None:
    from dask_ml.wrappers import Incremental
    from sklearn.linear_model import SGDRegressor

    learner = Incremental(SGDRegressor(eta0=1e-4, random_state=0), shuffle_blocks=False)
    features = [f"x{k}" for k in range(FEATURES)]
    with small_workers() as client:
        warm_up(client, folder)
        source = write_parquet(client, folder / "uniform", N, FEATURES)
        regressor = dw.SpatialRegressor(learner, features=features, kernel=KERNEL)
        with measured(client, "Fit with Incremental on 10,000,000", N):
            regressor.fit(source, "y")
        with measured(client, "Save", N):
            regressor.save(folder / "model.zarr")
        new = make_frame(1000, FEATURES, seed=1)
        expected = regressor.predict(new)
    print(f"  Slopes, whose true value is 1: {regressor.estimator_.coef_[1:].round(3)}")
    found = apart(load_and_predict, folder, new)
    print(f"  Largest change of a prediction by saving: {abs(found - expected).max():.1e}")


def load_and_predict(folder: Path, new: pd.DataFrame) -> np.ndarray:
    with small_workers() as client:
        with measured(client, "Load, and predict 1,000,000", N // 10):
            loaded = dw.load(folder / "model.zarr", allow_pickle=True)
            loaded.predict(folder / "uniform/part.0.parquet").mean().compute()
        with measured(client, "Predict one row", 1):
            loaded.predict(new[:1])
        return loaded.predict(new)


def large(folder: Path, rounds: int) -> None:
    from dask_ml.wrappers import Incremental
    from sklearn.linear_model import SGDRegressor

    store, predictions = folder / "out.zarr", folder / "predictions.parquet"
    with small_workers() as client:
        warm_up(client, folder)
        small = write_parquet(client, folder / "small", N, FEATURES, seed=1)
        source = write_parquet(client, folder / "large", 10 * N, FEATURES)
        base = np.median([run(client, small, N, "10,000,000") for _ in range(rounds)])
        print(f"  To 10,000,000: {run(client, source, 10 * N, '100,000,000') / base:.2f}")
        with measured(client, "Predict 10,000,000 from 100,000,000", N):
            assert main(["predict", str(store), str(small), str(predictions), "--quiet"]) == 0
        w, learner = dw.open_zarr(store), SGDRegressor(fit_intercept=False, eta0=1e-4)
        with measured(client, "dask-ml Incremental on 100,000,000", 10 * N):
            model = Incremental(learner, shuffle_blocks=False).fit(w.X, w.y)
        print(f"  Slopes, whose true value is 1: {model.coef_[1:].round(3)}")
    print(apart(brute_force, source, store))


def brute_force(source: Path, path: Path) -> str:
    """Redo some rows from the Parquet files, taking nothing but the order from the store."""
    store = zarr.open_group(path, mode="r")
    tiles, random = open_store(path, None).training.layout.tiles, np.random.default_rng(0)
    n = sum(tile.meta["n"] for tile in tiles)
    level = np.empty(n)
    chosen, some_tiles = list(random.integers(n, size=16)), random.choice(len(tiles), 16)
    for t, tile in enumerate(tiles):
        row = tile.read("row")
        level[row] = tile.read("level")
        if t in some_tiles:  # the hard rows: early in the order, and on a tile's edge
            chosen.append(row[tile.read("order")[random.integers(100)]])
            chosen.append(row[tile.read("coords")[:, 0].argmin()])

    files = sorted(source.iterdir(), key=lambda file: int(file.name.split(".")[1]))
    data = pd.concat(map(pd.read_parquet, files), ignore_index=True)
    lon, lat, worst, n_checked = data["lon"].to_numpy(), data["lat"].to_numpy(), 0.0, 0
    for i in chosen:
        if np.count_nonzero(level == level[i]) > 1:
            continue  # a hash settles this row's place in the order
        near, gaps, radius = np.empty(0, int), np.empty(0), np.inf
        for start in range(0, n, 2**16):
            part = slice(start, start + 2**16)
            squared = (lon[part] - lon[i]) ** 2 + (lat[part] - lat[i]) ** 2
            if len(hits := np.flatnonzero((squared < radius) & (level[part] > level[i]))):
                near, gaps = np.append(near, start + hits), np.append(gaps, squared[hits])
                best = np.argsort(gaps)[:30]
                near, gaps = near[best], gaps[best]
                radius = gaps[-1] if len(gaps) == 30 else np.inf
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
    sections = {
        f.__name__: f for f in (shapes, adaptive, adaptive_large, allocator, uses, model, large)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections))
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    for section in arguments.sections:
        print(f"\n== {section}")
        with tempfile.TemporaryDirectory() as temporary:
            sections[section](Path(temporary), arguments.rounds)
