"""Filling a grid's gaps from its other cells."""

import copy
import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import pandas as pd
from dask.delayed import delayed

from .._base.checks import check_predict_neighbors
from .._base.errors import check_options, count, warn
from .._engine.column import floats_of, read_column
from .._engine.graph.scan import Scan
from .._engine.tile.schema import unused
from .._io.tally import EXCLUDED
from .._model.fitting import Method
from .recipe import Recipe
from .whiten import whiten

if TYPE_CHECKING:
    import xarray as xr

    from .._io.grid import Grid


def fill_gaps(
    data: Any,
    coords: Sequence[Hashable] = ("lon", "lat"),
    *,
    target: Hashable,
    estimator: Any = None,
    method: str = "whiten",
    n_predict_neighbors: int | None = None,
    **options: Any,
) -> "xr.Dataset":
    """Fill the masked cells of a grid, as `SpatialRegressor` would predict them from the others.

    Parameters
    ----------
    data : Dataset, DataArray, or the path of a NetCDF file, Zarr store or GeoTIFF
    coords : list of variables
    target : variable
        The one to fill.
    estimator, method, n_predict_neighbors
        As for `SpatialRegressor`. The default is universal kriging.
    options
        Other arguments of `whiten`, such as ``features``, ``kernel`` and ``time``.

    Returns
    -------
    xarray.Dataset
        Lazy, on the source grid: the target with its gaps filled, and ``std``, the standard
        deviation of each prediction. An observed cell keeps its value and has ``std`` 0. A gap
        where a feature is missing too stays NaN, and a warning counts those.
    """
    check_options(options, fill_gaps, whiten)
    keywords = {**options, "coords": coords, "target": target}
    grid, columns = filled_columns(data, keywords, Method(estimator, method), n_predict_neighbors)
    return grid.to_dataset(columns)


def filled_columns(
    data: Any, keywords: Mapping[str, Any], method: Method, m: int | None
) -> tuple["Grid", dict[str, da.Array]]:
    method.check()
    recipe = Recipe.of(keywords)
    m = check_predict_neighbors(m, recipe.settings.n_neighbors)
    table, schema = recipe.open(data)
    if len(schema.targets) != 1:
        raise ValueError(f"Gaps are filled in one target at a time, not {len(schema.targets)}.")
    if table.grid is None:
        raise ValueError(
            "Filling gaps needs one grid: a Dataset, a GeoTIFF, Zarr, or NetCDF files that join. "
            "For a table, whiten the complete rows and predict the others."
        )
    if recipe.missing == "drop":
        recipe = dataclasses.replace(recipe, missing="gaps")
    model, scanned = recipe.fit(table, schema, method)

    training, (name,), gaps = model.training, schema.targets, copy.copy(table)
    gaps.partitions = [
        delayed(_only_gaps)(part, name, schema.coords[0]) for part in table.partitions
    ]
    new = training.schema.for_new_rows(has_noise=False)
    rows = training.locate(recipe.place, gaps, new, m, is_foreign=False)
    _account(scanned, rows.scanned.n_kept, name)
    predicted = model.predict(rows)

    observed = read_column(table, scanned, name).rechunk((rows.sizes,))
    is_gap, attrs = da.isnan(observed), table.grid.attrs.get(name, {})
    spread = unused("std", [name, *table.grid.frame.variables])
    units = {key: value for key, value in attrs.items() if key == "units"}
    return dataclasses.replace(table.grid, attrs={name: attrs, spread: units}), {
        str(name): da.where(is_gap, predicted["prediction"], observed),
        spread: da.where(is_gap, predicted["std"], 0.0),
    }


def _account(scanned: Scan, n_filled: int, target: Hashable) -> None:
    """Count the cells that another variable's missing values keep out."""
    n_gaps = scanned.n_missing[target]
    n_unused = scanned.n_rows - scanned.n_kept - n_gaps
    names = " or ".join(repr(k) for k, n in scanned.n_missing.items() if n and k != target)
    if n_filled < n_gaps:
        warn(
            f"{n_gaps - n_filled:,} of {count(n_gaps, 'gap')} stay unfilled, because {names} is "
            "missing there too. Fill that first, or leave it out of the features."
        )
    if n_unused:
        warn(f"The fit leaves out {count(n_unused, 'observed cell')}, where {names} is missing.")


def _only_gaps(frame: pd.DataFrame, target: Hashable, coordinate: Hashable) -> pd.DataFrame:
    """A row without a coordinate keeps its place, but is not searched for."""
    frame = frame.drop(columns=EXCLUDED, errors="ignore")  # those rows are gaps
    frame[coordinate] = np.where(frame[target].isna(), floats_of(frame, coordinate), np.nan)
    return frame
