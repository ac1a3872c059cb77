"""Draws and averages: against dense algebra, in the holes of real terrain, and at scale.

    python -m benchmarks.draws [dense] [discs] [scale] [zones] [--cells 10000000] [--neighbors 60]

"scale" makes 10 draws on a grid with the default kernel, on two workers limited to 2 GB.
"zones" averages the same cells by a raster of 400 zones.
"""

import argparse
import itertools
import math
import tempfile
from pathlib import Path
from unittest import mock

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

import dask_whiten as dw
from dask_whiten._model.predict.draws import joint
from tests.fields import draw, kriging_covariance
from tests.oracles import correlation, with_intercept

from .cluster import measured, small_workers

KERNELS = {
    "exponential": {"smoothness": 0.5, "range": 0.2, "nugget": 0.1},
    "noisy": {"smoothness": 0.5, "range": 0.3, "nugget": 0.5},
    "smooth": {"smoothness": 1.5, "range": 0.1, "nugget": 0.01},
}


def dense(m: int | None) -> None:
    """3,000 points of a known field. Training rows and new ones are each in several tiles."""
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.random((3000, 2)), columns=["lon", "lat"])
    points, lot = rows.to_numpy(), random.random(3000)
    rows["a"] = random.normal(size=3000) + 3 * rows["lon"]
    masks = {
        "scattered": lot < 0.4,
        "hole": (np.hypot(*(points - 0.5).T) < 0.3) | (lot < 0.1),
        "beyond the edge": points[:, 0] > 0.6,
    }
    for (name, given), (mask, is_new) in itertools.product(KERNELS.items(), masks.items()):
        matrix = 4 * correlation(points, given["range"], given["nugget"], given["smoothness"])
        exact = kriging_covariance(matrix, with_intercept(rows, "a"), is_new)
        model = dw.SpatialRegressor(
            kernel=dw.Matern(**given, variance=4), n_predict_neighbors=m, tile_size=400
        )
        model.fit(rows[~is_new], (2 * rows["a"] + draw(matrix))[~is_new])
        block = (3 * points[is_new]).astype(int) @ (3, 1)
        with mock.patch.object(joint, "TILE_ROWS", 250):
            draws = model.sample(rows[is_new], 20_000)
            found = pd.concat([model.predict_average(rows[is_new], by) for by in (block, None)])
        members = [*(block == k for k in np.unique(block)), block >= 0]
        ratios = found["std"] / [np.sqrt(exact[np.ix_(k, k)].mean()) for k in members]
        # Two halves err independently, so the product of their errors has no sampling noise in it.
        first, second = (np.cov(half) - exact for half in np.hsplit(draws, 2))
        error = np.sqrt(max((first * second).sum(), 0)) / np.linalg.norm(exact)
        spread = draws.std(axis=1) / np.sqrt(np.diag(exact))
        print(
            f"{name:<12}{mask:<16} covariance off by {error:5.1%}   std of rows "
            f"{spread.min():.2f} to {spread.max():.2f}, of averages {ratios.min():.2f} to "
            f"{ratios.max():.2f} of the exact one",
            flush=True,
        )


def discs() -> None:
    """Hide 60 discs of the elevation model, and predict the mean of each with default settings."""
    data, cells = dw.datasets.load_elevation(), np.indices((344, 403)).reshape(2, -1).T
    hits = []
    for seed in range(5):
        random = np.random.default_rng(seed)
        centres, radii = random.random((60, 2)) * (344, 403), random.uniform(3, 18, 60)
        inside = [
            ((cells - c) ** 2).sum(axis=1) < r**2 for c, r in zip(centres, radii, strict=True)
        ]
        model = dw.SpatialRegressor().fit(data[~np.any(inside, axis=0)], "elevation")
        # A cell that is in two discs is a row of each.
        new = pd.concat([data[own].assign(disc=k) for k, own in enumerate(inside)])
        found = model.predict_average(new, by="disc")
        new["variance"] = model.predict(new[data.columns], return_std=True)[1] ** 2
        by_disc = new.groupby("disc")
        error = (by_disc["elevation"].mean() - found["mean"]).abs()
        apart = np.sqrt(by_disc["variance"].mean() / by_disc.size())
        hits.append([(error < 1.96 * std).mean() for std in (found["std"], apart)])
        print(f"mask {seed}: 95% intervals cover {hits[-1][0]:.1%} of the discs' means", flush=True)
    print("all masks: {:.1%}, and {:.1%} if cells erred independently".format(*np.mean(hits, 0)))


def scale(n_cells: int, by_zone: bool = False) -> None:
    """The model has 500,000 scattered rows of a field with waves of many lengths."""
    side, random = math.isqrt(n_cells - 1) + 1, np.random.default_rng(0)
    rows = pd.DataFrame(side * random.random((500_000, 2)), columns=["x", "y"])
    rows["z"] = 0.3 * random.normal(size=len(rows))
    for wave in random.normal(size=(100, 2)) / np.abs(random.normal(size=(100, 1))) / 100:
        rows["z"] += 0.2 * np.cos(rows[["x", "y"]].to_numpy() @ wave + random.uniform(0, 7))
    axes = {"y": np.arange(side) + 0.5, "x": np.arange(side) + 0.5}
    grid = xr.Dataset({"cell": (("y", "x"), da.zeros((side, side), chunks=(128, -1)))}, axes)
    with tempfile.TemporaryDirectory() as folder:
        dw.SpatialRegressor(coords=("x", "y")).fit(rows, "z").save(Path(folder) / "model.zarr")
        with small_workers() as client:
            model = dw.load(Path(folder) / "model.zarr")
            if by_zone:
                centres = dict.fromkeys("yx", (np.arange(20) + 0.5) * side / 20)
                zones = xr.DataArray(np.arange(400).reshape(20, 20), centres)
                with measured(client, f"400 zones of {side**2:,} cells", side**2):
                    found = model.predict_average(grid, by=zones, progress=False)
                print(found.describe())
                return
            with measured(client, f"10 draws on {side**2:,} cells", side**2):
                model.sample(grid, 10, progress=False).to_zarr(Path(folder) / "draws.zarr")
            draws = da.from_zarr(Path(folder) / "draws.zarr")
            missing, spread = dask.compute(da.isnan(draws).sum(), draws.var(axis=1, ddof=1).mean())
            places = pd.DataFrame(side * random.random((5000, 2)), columns=["x", "y"])
            expected = (model.predict(places, return_std=True)[1] ** 2).mean()
    print(f"{missing} missing; mean variance {spread:.4f}, where predict gives {expected:.4f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help="all of them by default")
    parser.add_argument("--cells", type=int, default=10_000_000)
    parser.add_argument("--neighbors", type=int, help="n_predict_neighbors, for dense")
    arguments = parser.parse_args()
    studies = {
        "dense": lambda: dense(arguments.neighbors),
        "discs": discs,
        "scale": lambda: scale(arguments.cells),
        "zones": lambda: scale(arguments.cells, True),
    }
    if set(arguments.studies) - set(studies):
        parser.error(f"choose from {list(studies)}")
    for name in arguments.studies or studies:
        studies[name]()


if __name__ == "__main__":
    main()
