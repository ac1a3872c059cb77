"""Universal kriging from a whitened table, and filling a grid's gaps with it."""

import copy
import dataclasses
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import pandas as pd
from dask.delayed import delayed

from .._base.checks import check_predict_neighbors
from .._base.errors import check_options
from .._engine.settings import open_input
from .._engine.tile.schema import unused
from .._io.table import ReadOptions
from .._model.least_squares import fit_least_squares
from .transformed import Transformed
from .whiten import whiten
from .whitened import Whitened

if TYPE_CHECKING:
    import xarray as xr

    from .._io.grid import Grid

_READING = ("storage_options", "na_values", "categorical", "read_options")
_ROLES = ("features", "metric", "time", "noise")


def krige(trained: Whitened, new: Transformed, progress: bool | None = None) -> dict[str, da.Array]:
    """``prediction`` and ``std`` of a new observation. Several targets add their names to these."""
    fit, schema = fit_least_squares(trained.X, trained.y, progress), trained._training.schema
    prediction = new.recorrelate(
        new.X.map_blocks(fit.predict, dtype=float, **_shape(new.X, fit.coef.shape[1:]))
    )
    share = new.variance * (1 + new.X.map_blocks(fit.leverage, dtype=float, drop_axis=1))
    variance = trained._training.error_variance(fit.residual_variance)
    if prediction.ndim == 1:
        return {"prediction": prediction, "std": da.sqrt(share * variance)}
    columns = {}
    for k, target in enumerate(schema.targets):
        columns[f"prediction_{target}"] = prediction[:, k]
        columns[f"std_{target}"] = da.sqrt(share * variance[k])
    return columns


def _shape(X: da.Array, targets: tuple[int, ...]) -> dict:
    return {"chunks": (X.chunks[0], targets)} if targets else {"drop_axis": 1}


def fill_gaps(
    data: Any,
    coords: Sequence[Hashable] = ("lon", "lat"),
    *,
    target: Hashable,
    n_predict_neighbors: int | None = None,
    **options: Any,
) -> "xr.Dataset":
    """Fill the masked cells of a grid by universal kriging from the others.

    Parameters
    ----------
    data : Dataset, DataArray, or the path of a NetCDF file, Zarr store or GeoTIFF
    coords : list of variables
    target : variable
        The one to fill.
    n_predict_neighbors : int, optional
        The default is twice ``n_neighbors``, up to 500.
    options
        Other arguments of `whiten`, such as ``features``, ``kernel`` and ``time``.

    Returns
    -------
    xarray.Dataset
        Lazy, on the source grid: the target with its gaps filled, and ``std``, the standard
        deviation of each prediction. An observed cell keeps its value and has ``std`` 0. A gap
        where a feature is missing too stays NaN.
    """
    check_options(options, fill_gaps, whiten)
    grid, columns = filled_columns(data, coords, target, n_predict_neighbors, options)
    return grid.to_dataset(columns)


def filled_columns(
    data: Any, coords: Any, target: Any, m: int | None, options: dict[str, Any]
) -> tuple["Grid", dict[str, da.Array]]:
    reading = ReadOptions.from_user(**{key: options[key] for key in _READING if key in options})
    roles = {key: options[key] for key in _ROLES if key in options}
    table, schema = open_input(data, reading, coords=coords, target=target, **roles)
    if len(schema.targets) != 1:
        raise ValueError(f"Gaps are filled in one target at a time, not {len(schema.targets)}.")
    if table.grid is None:
        raise ValueError(
            "Filling gaps needs one target on a grid: a Dataset, GeoTIFF, Zarr, or NetCDF files "
            "that join. For a table, whiten the complete rows and predict the others."
        )
    check_predict_neighbors(m, 1)  # before the work
    missing = "gaps" if options.get("missing", "drop") == "drop" else options["missing"]
    trained = whiten(data, coords, target=target, **{**options, "missing": missing})

    training, (name,), gaps = trained._training, schema.targets, copy.copy(table)
    gaps.partitions = [
        delayed(_only_gaps)(part, name, schema.coords[0]) for part in table.partitions
    ]
    schema = training.schema.for_new_rows(has_noise=False)
    m = check_predict_neighbors(m, training.settings.n_neighbors)
    job, scanned, links, sizes = training.locate(trained._place, gaps, schema, m)
    new = Transformed(training, training.conditioned(job, links, schema, sizes), table.grid)
    kriged = krige(trained, new, trained._place.progress)

    pieces = zip(table.partitions, np.diff(scanned.first_rows).tolist(), strict=True)
    observed = da.concatenate(
        [da.from_delayed(delayed(_floats)(part, name), (size,), float) for part, size in pieces]
    ).rechunk((sizes,))
    is_gap, attrs = da.isnan(observed), table.grid.attrs.get(name, {})
    spread = unused("std", [name, *table.grid.frame.variables])
    units = {key: value for key, value in attrs.items() if key == "units"}
    return dataclasses.replace(table.grid, attrs={name: attrs, spread: units}), {
        str(name): da.where(is_gap, kriged["prediction"], observed),
        spread: da.where(is_gap, kriged["std"], 0.0),
    }


def _floats(frame: pd.DataFrame, name: Hashable) -> np.ndarray:
    return frame[name].to_numpy(dtype=float, na_value=np.nan)


def _only_gaps(frame: pd.DataFrame, target: Hashable, coordinate: Hashable) -> pd.DataFrame:
    """A row without a coordinate keeps its place, but is not searched for."""
    frame = frame.copy(deep=False)
    frame[coordinate] = np.where(frame[target].isna(), _floats(frame, coordinate), np.nan)
    return frame
