"""Speed on Europe's night temperatures, beside peers.

python -m benchmarks.real ../shared/data [whitening] [maps] [--draws 5]

A time is a median over draws of the data. Each leaves out another hundredth of the rows, which
changes the order, the sample of terms and so the estimated kernel.
"""

import argparse
import functools
import importlib.util
import time
from collections import defaultdict
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from scipy.interpolate import griddata
from scipy.spatial import cKDTree

import dask_whiten as dw

from .release_jobs import FEATURES, THREADS, europe
from .speed import M, medians

XY, SQUARE, N_SQUARES = ["x", "y"], 200_000, 60


def drawn(rows: pd.DataFrame, draw: int) -> pd.DataFrame:
    return rows[np.random.default_rng(draw).random(len(rows)) > 0.01]


def _whiten(rows: pd.DataFrame, **options: object) -> tuple:
    w = dw.whiten(rows, XY, target="lst", features=FEATURES, progress=False, **options)
    return dask.compute(w.X, w.y)


def _search(points: np.ndarray) -> tuple:
    return cKDTree(points).query(points, M, workers=THREADS)


def whitening(folder: Path, n_draws: int) -> None:
    times = []
    with dask.config.set(num_workers=THREADS):
        for draw in range(-1, n_draws):  # the first compiles
            rows = drawn(europe(folder)[0], draw + 1)
            work = {
                "SciPy's search": functools.partial(_search, rows[XY].to_numpy(float)),
                "Given kernel": functools.partial(_whiten, rows, kernel=dw.Exponential(1e6, 1e-3)),
                "Default kernel": functools.partial(_whiten, rows),
                "Default kernel, context": functools.partial(_whiten, rows, context=True),
            }
            times.append(medians(1, **work))
    spent = pd.DataFrame(times[1:]).median()
    for name, seconds in spent.items():
        print(f"{name:<26}{seconds:5.2f} s  ratio {seconds / spent.iloc[0]:.2f}")


def defaults(tracks: pd.DataFrame, cells: pd.DataFrame, kernel: dw.Exponential) -> np.ndarray:
    model = dw.SpatialRegressor(coords=XY, features=[]).fit(tracks, "lst", progress=False)
    return model.predict(cells, return_std=True, progress=False)[0]


def given(tracks: pd.DataFrame, cells: pd.DataFrame, kernel: dw.Exponential) -> np.ndarray:
    model = dw.SpatialRegressor(coords=XY, features=[], kernel=kernel, n_predict_neighbors=M)
    model.fit(tracks, "lst", progress=False)
    return model.predict(cells, return_std=True, progress=False)[0]


def scipy(tracks: pd.DataFrame, cells: pd.DataFrame, kernel: dw.Exponential) -> np.ndarray:
    return griddata(tracks[XY].to_numpy(float), tracks["lst"], cells.to_numpy(float), "linear")


def pykrige(tracks: pd.DataFrame, cells: pd.DataFrame, kernel: dw.Exponential) -> np.ndarray:
    """Its moving window builds the matrix of all rows, so it gets those that one square needs."""
    from pykrige.ok import OrdinaryKriging

    found, tree = np.empty(len(cells)), cKDTree(tracks[XY])
    variogram = {"psill": 1 - kernel.nugget, "range": 3 * kernel.range, "nugget": kernel.nugget}
    for some in (cells // SQUARE).groupby(XY).indices.values():
        wanted = cells.to_numpy(float)[some]
        near = tracks.iloc[np.unique(tree.query(wanted, M)[1])]
        model = OrdinaryKriging(near["x"], near["y"], near["lst"], "exponential", variogram)
        found[some] = model.execute("points", *wanted.T, backend="C", n_closest_points=M)[0]
    return found


def pyinterp(tracks: pd.DataFrame, cells: pd.DataFrame, kernel: dw.Exponential) -> np.ndarray:
    import pyinterp

    tree, mean = pyinterp.RTree3D(), tracks["lst"].mean()
    tree.packing(
        np.ascontiguousarray(tracks[XY], float), (tracks["lst"] - mean).to_numpy(float, True)
    )
    numbers = {
        "sigma": np.sqrt(1 - kernel.nugget),
        "lambda_": kernel.range,
        "nugget": kernel.nugget,
    }
    wanted = np.ascontiguousarray(cells, float)
    options = {"k": M, "covariance_model": "matern_12", "num_threads": 1}
    return mean + pyinterp.kriging(tree, wanted, **options, **numbers)[0]


def maps(folder: Path, n_draws: int) -> None:
    """PyKrige predicts only the scored squares, and its time is scaled up."""
    rows, tracks, _ = europe(folder)
    others = rows.drop(tracks.index)
    square = (others[XY] // SQUARE).groupby(XY).ngroup().to_numpy()
    is_scored = np.isin(square, np.random.default_rng(0).permutation(square.max())[:N_SQUARES])
    scored, truth = others[XY][is_scored], others["lst"][is_scored].to_numpy()
    peers = [side for side in (pykrige, pyinterp) if importlib.util.find_spec(side.__name__)]
    kernel = dw.whiten(tracks, XY, target="lst", kernel=dw.Exponential(), progress=False).kernel
    results = defaultdict(list)
    with dask.config.set(scheduler="synchronous"):
        for side in (defaults, given, scipy, *peers):
            side(tracks[::4], scored[:100], kernel)  # to import, and to load compiled code
        for draw in range(n_draws):
            for side in (defaults, given, scipy, *peers):
                cells, some = scored if side is pykrige else others[XY], drawn(tracks, draw)
                start = time.process_time()
                found = side(some, cells, kernel)
                spent = (time.process_time() - start) * len(others) / len(cells)
                error = (found if side is pykrige else found[is_scored]) - truth
                results[side.__name__].append((spent, np.sqrt(np.nanmean(error**2))))
    print(f"{len(tracks):,} rows to {len(others):,} cells, of which {len(scored):,} are scored")
    first = np.median(results["defaults"], axis=0)[0]
    for name, found in results.items():
        spent, error = np.median(found, axis=0)
        print(f"{name:<10}{spent:7.1f} s {spent / first:6.1f} times the first  RMSE {error:.3f}")


if __name__ == "__main__":
    sections = {function.__name__: function for function in (whitening, maps)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("sections", nargs="*", default=list(sections))
    parser.add_argument("--draws", type=int, default=5)
    arguments = parser.parse_args()
    for section in arguments.sections:
        print(f"\n== {section}", flush=True)
        sections[section](arguments.folder, arguments.draws)
