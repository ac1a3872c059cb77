"""Fill holes in a real elevation model, with and without whitening."""

import argparse
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._api.whiten import whiten
from .._api.whitened import open_zarr
from .._store.target import FILE, Target
from ..kernels import Matern
from ._cluster import local_cluster

_N_HOLES, _HOLE_CELLS = 90, (3, 9)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--output",
        default="dask-whiten-demo",
        metavar="DIR",
        help="for the store and the map (default: %(default)s)",
    )


def execute(arguments: argparse.Namespace) -> None:
    import dask.array as da
    import dask.dataframe as dd

    from ..datasets import load_elevation

    folder, cells = Path(arguments.output), load_elevation()
    shape = (cells["lat"].nunique(), cells["lon"].nunique())
    hidden = _holes(shape).ravel()
    train, test = cells[~hidden], cells[hidden]
    print(f"Elevation model: {len(train):,} cells to train on, {len(test):,} held out in patches")

    features = ["lon", "lat"]
    with local_cluster(min(2, os.cpu_count() or 1)):
        whiten(
            dd.from_pandas(train, npartitions=4),
            coords=("lon", "lat"),
            target="elevation",
            features=features,
            kernel=Matern(smoothness=1.5),
            tile_size=35_000,
            progress=True,
        ).to_zarr(folder / "elevation.zarr", overwrite=True)
        stored = open_zarr(folder / "elevation.zarr")
        print(f"Estimated kernel: {stored.kernel}")
        print("Training dask-ml's LinearRegression from the store ...")
        new = stored.transform(test)
        whitened = new.recorrelate(_fit_predict(stored.X, stored.y, new.X)).compute()
        ones = (np.column_stack([np.ones(len(rows)), rows[features]]) for rows in (train, test))
        X, X_new = (da.from_array(rows, (35_000, -1)) for rows in ones)
        y = da.from_array(train["elevation"].to_numpy(float), 35_000)
        plain = _fit_predict(X, y, X_new).compute()

    predictions = {"Without whitening": plain, "With whitening": whitened}
    errors = {k: np.sqrt(np.mean((v - test["elevation"]) ** 2)) for k, v in predictions.items()}
    for name, error in errors.items():
        print(f"Held-out RMSE {name.lower() + ':':<19}{error:6.1f} m")
    filled = {f"{name}: RMSE {errors[name]:.0f} m": values for name, values in predictions.items()}
    _draw(cells, hidden, shape, {"Training cells": np.nan, **filled}, folder / "map.png")
    print(f"Store: {folder / 'elevation.zarr'}\nMap:   {folder / 'map.png'}")


def _holes(shape: tuple[int, int]) -> np.ndarray:
    random, (rows, columns) = np.random.default_rng(0), np.indices(shape)
    hidden = np.zeros(shape, bool)
    for _ in range(_N_HOLES):
        (row, column), radius = random.uniform(0, shape), random.uniform(*_HOLE_CELLS)
        hidden |= np.hypot(rows - row, columns - column) < radius
    return hidden


def _fit_predict(X: Any, y: Any, X_new: Any) -> Any:
    from dask_ml.linear_model import LinearRegression

    # X has its own intercept column. Newton's method applies no penalty, unlike the default solver.
    return LinearRegression(fit_intercept=False, solver="newton").fit(X, y).predict(X_new)


def _draw(
    cells: pd.DataFrame, hidden: np.ndarray, shape: tuple[int, int], panels: dict, path: Path
) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 3.7), layout="constrained")
    extent = (cells["lon"].min(), cells["lon"].max(), cells["lat"].min(), cells["lat"].max())
    low, high = cells["elevation"].min(), cells["elevation"].max()
    every_axes = figure.subplots(1, len(panels))
    for axes, (title, values) in zip(every_axes, panels.items(), strict=True):
        surface = cells["elevation"].to_numpy(float, copy=True)
        surface[hidden] = values
        image = axes.imshow(surface.reshape(shape), extent=extent, vmin=low, vmax=high)
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, ax=every_axes, label="Elevation (m)", shrink=0.85)
    with Target(path, None, True, (), FILE) as target, target.building() as result:
        figure.savefig(result, format="png", dpi=100)
