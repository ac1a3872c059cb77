"""Whiten a real elevation model with holes, train a learner on the store, and fill them."""

import argparse
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import whiten
from .._io.disk import writing_to
from .._io.output.target import Target
from ._cluster import local_cluster

_N_HOLES, _HOLE_CELLS = 60, (3, 18)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--output",
        default="dask-whiten-demo",
        metavar="DIR",
        help="for the store and the map (default: %(default)s)",
    )


def execute(arguments: argparse.Namespace) -> None:
    import dask.dataframe as dd
    from scipy.interpolate import griddata
    from sklearn.ensemble import HistGradientBoostingRegressor

    from .. import load
    from ..datasets import load_elevation

    folder, cells = Path(arguments.output), load_elevation()
    shape = (cells["lat"].nunique(), cells["lon"].nunique())
    hidden = _holes(shape).ravel()
    train, test = cells[~hidden], cells[hidden]
    print(f"Elevation model: {len(train):,} cells to train on, {len(test):,} held out in patches")

    coords, store = ["lon", "lat"], folder / "elevation.zarr"
    with local_cluster(min(2, os.cpu_count() or 1)):
        options: dict[str, Any] = {"target": "elevation", "tile_size": 65_000, "progress": True}
        w = whiten(dd.from_pandas(train, npartitions=4), coords, context=True, **options)
        w = w.to_zarr(store, overwrite=True)
        learner, new = HistGradientBoostingRegressor(random_state=0), w.transform(test)
        plain = learner.fit(train[coords], train["elevation"]).predict(test[coords])
        learner.fit(w.X.compute(), w.y.compute())
        boosted = new.recorrelate(learner.predict(new.X.compute())).compute()
        model = load(store)
        prediction, std = model.predict(test, return_std=True)
        lower, upper = model.predict_interval(test)
    interpolated = griddata(train[coords], train["elevation"], test[coords], method="linear")

    inside = ~np.isnan(interpolated)  # griddata has no value outside the training cells' hull
    panels: dict[str, Any] = {"Training cells": np.nan}
    fills = {"Boosting on coordinates": plain, "Boosting from the store": boosted}
    fills |= {"SciPy's griddata": interpolated, "Kriging from the store": prediction}
    for name, values in fills.items():
        error = np.sqrt(np.mean((values - test["elevation"])[inside] ** 2))
        print(f"Held-out RMSE, {name + ':':<25}{error:6.1f} m")
        panels[f"{name}: RMSE {error:.0f} m"] = values
    coverage = test["elevation"].between(lower, upper).mean()
    print(f"Kriging's 95% intervals hold {coverage:.1%} of the cells")
    _draw(cells, hidden, shape, panels, std, folder / "map.png")
    print(f"Store: {folder / 'elevation.zarr'}\nMap:   {folder / 'map.png'}")


def _holes(shape: tuple[int, int]) -> np.ndarray:
    random, (rows, columns) = np.random.default_rng(0), np.indices(shape)
    hidden = np.zeros(shape, bool)
    for _ in range(_N_HOLES):
        (row, column), radius = random.uniform(0, shape), random.uniform(*_HOLE_CELLS)
        hidden |= np.hypot(rows - row, columns - column) < radius
    return hidden


def _draw(
    cells: pd.DataFrame,
    hidden: np.ndarray,
    shape: tuple[int, int],
    panels: dict[str, Any],
    std: np.ndarray,
    path: Path,
) -> None:
    from matplotlib.colors import LightSource
    from matplotlib.figure import Figure

    def laid(values: Any, elsewhere: Any) -> np.ndarray:
        surface = np.array(np.broadcast_to(elsewhere, hidden.shape), float)
        surface[hidden] = values
        return surface.reshape(shape)

    figure = Figure(figsize=(13, 7.2), layout="constrained")
    *maps, last = figure.subplots(2, 3, subplot_kw={"xticks": [], "yticks": []}).ravel()
    low, high = cells["elevation"].min(), cells["elevation"].max()
    for axes, (title, values) in zip(maps, panels.items(), strict=True):
        surface = laid(values, cells["elevation"])
        image = axes.imshow(surface, vmin=low, vmax=high)
        shade = LightSource().hillshade(np.ma.masked_invalid(surface), dx=90, dy=90)
        axes.imshow(shade, cmap="gray", alpha=0.35)
        axes.set_title(title)
    figure.colorbar(image, ax=maps[2], label="Elevation (m)", shrink=0.85)
    spread = last.imshow(laid(std, np.nan), cmap="magma_r", vmin=0)
    last.set_title("Kriging's standard deviation")
    figure.colorbar(spread, ax=last, label="m", shrink=0.85)
    with (
        Target(path, None, True, ()) as target,
        target.building() as result,
        writing_to(target.url),
    ):
        figure.savefig(result, format="png", dpi=85)
