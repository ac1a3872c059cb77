"""The rows' locations, and the blocks that they fall in."""

from collections.abc import Hashable, Sequence
from typing import Any

import dask
import numpy as np
import pandas as pd

from .._api.estimators.pairing import unmasked
from .._base.errors import count, unknown_column
from .._compute.sphere import EARTH_RADIUS
from .._io.formats.frames import as_pandas
from .._io.rows.shuffled import refuse_if_shuffled

Coords = Sequence[Hashable] | str | int


def read_coordinates(X: Any, coords: Coords) -> tuple[np.ndarray, list[Hashable]]:
    """Return the coordinate columns as finite float64 of shape (n, d), and their labels."""
    wanted = [coords] if isinstance(coords, str | int | np.integer) else list(coords)
    if not wanted:
        raise ValueError("coords is empty. Give the names or numbers of the coordinate columns.")
    X = as_pandas(X)
    if hasattr(X, "columns"):
        names = list(X.columns)
        selected = X.iloc[:, [_position(column, names, len(names)) for column in wanted]]
    else:
        array = X if dask.is_dask_collection(X) else np.asarray(unmasked(X))
        if array.ndim != 2:
            raise ValueError(f"X must be a table or a 2-D array, but has shape {array.shape}.")
        selected = array[:, [_position(column, None, array.shape[1]) for column in wanted]]
    if dask.is_dask_collection(selected):
        refuse_if_shuffled(selected)
        selected = selected.compute()

    table = pd.DataFrame(selected)
    if len(table) == 0:
        raise ValueError("X has no rows, so there is nothing to split.")
    points = np.empty(table.shape)
    for j, column in enumerate(wanted):
        if table.dtypes.iloc[j].kind in "mM":
            raise ValueError(f"Column {column!r} holds times. Leave it out of coords.")
        points[:, j] = pd.to_numeric(table.iloc[:, j], errors="coerce").astype(np.float64)
        bad = np.flatnonzero(~np.isfinite(points[:, j]))
        if len(bad):
            raise ValueError(
                f"Coordinate column {column!r} is missing, infinite or not a number in "
                f"{count(len(bad), 'row')}, such as {bad[:3].tolist()}. A row needs a location "
                "to be given a fold: drop or repair those rows first."
            )
    return points, list(table.columns)


def _position(column: Hashable, names: list[Hashable] | None, width: int) -> int:
    if isinstance(column, int | np.integer):
        if not -width <= column < width:
            raise ValueError(
                f"coords names column {column}, but X has {count(width, 'column')}, "
                "numbered from 0."
            )
        return int(column) % width
    if names is None:
        raise ValueError(
            f"X is an array, so it has no column {column!r}. "
            "Give column numbers, such as coords=(0, 1)."
        )
    if column not in names:
        raise unknown_column(column, names)
    return names.index(column)


def chord(arc: float) -> float:
    """Return the straight-line distance that matches a great-circle distance, both in km."""
    half_angle = arc / (2 * EARTH_RADIUS)
    return 2 * EARTH_RADIUS * np.sin(half_angle) if half_angle <= np.pi / 2 else np.inf


def planar_blocks(points: np.ndarray, size: float) -> np.ndarray:
    steps = (points - points.min(axis=0)) / size
    # Rows on the far edge of the box join the last block, and do not start a sliver of their own.
    last = np.maximum(np.ceil(steps.max(axis=0) * (1 - 1e-12)) - 1, 0)
    return np.minimum(np.floor(steps), last)


def sphere_blocks(degrees: np.ndarray, size: float) -> np.ndarray:
    lon, lat = degrees.T
    n_bands = max(round(np.pi * EARTH_RADIUS / size), 1)
    band = np.minimum(np.floor((lat + 90) / 180 * n_bands), n_bands - 1)
    n_cells = np.round(2 * n_bands * np.sin((band + 0.5) * np.pi / n_bands))
    return np.column_stack([band, np.floor(lon / 360 * n_cells)])
