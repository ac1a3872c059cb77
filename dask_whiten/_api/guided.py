"""Filling a cube with a model, which gets what the other layers say of each cell as a feature.

That feature is the *guide*. A target of classes has one for each class.
"""

import dataclasses
import itertools
import re
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
from dask.delayed import delayed

from .._base.errors import ignoring
from .._engine.column import floats_of
from .._engine.cube.blocks import Axes
from .._io.roles.schema import Schema, unused
from .._io.rows.table import Table
from .._model.constants import MOST_BESIDE
from .._model.fit.families import Family
from .._model.fit.method import Method
from .._model.kernel.advice import NO_CORRELATION
from .cubes import Source
from .estimators.labels import places_among
from .gaps import Filling
from .modelled_fill import Result, Target, fill_by_model

_GUIDE = "other_layers"


def readers(schema: Schema, family: Family | None) -> list[Callable[[pd.DataFrame], np.ndarray]]:
    """Return how to read each series of a target, on a scale on which layers add up."""
    (name,) = schema.targets
    if schema.classes:
        return [partial(_indicator, schema.classes, name, k) for k in range(len(schema.classes))]
    return [partial(floats_of, name=name) if family is None else partial(_linked, family, name)]


def changing_features(target: Target, axes: Axes) -> list[Source]:
    """Return the numbers that may change with the date, so a guide can discount their effect."""
    table, schema, family = target.table, target.schema, target.recipe.family
    assert table.grid is not None
    dates, stored = table.grid.dims[axes.dates[0]], table.grid.stored
    others = (*table.categorical, *schema.coords, schema.time, family and family.exposure)

    def may_change(name: Hashable) -> bool:
        if name not in stored:
            return name in table.rasters
        is_number = np.dtype(stored[name]["dtype"]).kind in "fiub"
        return is_number and dates in stored[name]["dims"]

    names = [name for name in schema.features if name not in others and may_change(name)]
    none = [False] * len(table.partitions)
    return [Source(table.partitions, partial(_finite, name), none) for name in names[:MOST_BESIDE]]


def _finite(name: Hashable, frame: pd.DataFrame) -> np.ndarray:
    values = floats_of(frame, name)
    return np.where(np.isfinite(values), values, np.nan)


def _indicator(classes: tuple[str, ...], name: Hashable, k: int, frame: pd.DataFrame) -> np.ndarray:
    places = places_among(classes, frame, name)
    return np.where(np.isnan(places), np.nan, places == k)


def _linked(family: Family, name: Hashable, frame: pd.DataFrame) -> np.ndarray:
    """Return log rates, log odds, or a root of amounts. The model refuses values that have none."""
    y = floats_of(frame, name)
    exposure = 1.0 if family.exposure is None else floats_of(frame, family.exposure)
    with np.errstate(divide="ignore", invalid="ignore"):
        if family.name == "positive":
            found = 4 * (y / exposure) ** 0.25
        else:
            found = np.log((y + 0.5) / (exposure if family.name == "count" else exposure - y + 0.5))
    return np.where(np.isfinite(found), found, np.nan)


def _slope(family: Family | None, guide: da.Array, prediction: da.Array) -> Any:
    """Return how fast a prediction changes with its guide."""
    if family is None:
        return 1.0
    if family.name == "positive":
        return 4 * prediction / da.maximum(guide, 2 * prediction**0.25 + 1e-300)
    return prediction if family.name == "count" else prediction / (1 + da.exp(guide))


def fill_bands(
    target: Target,
    axes: Axes,
    method: Method,
    filling: Filling,
    wanted: da.Array,
    guides: list[tuple[da.Array, da.Array]],
    has_cells: np.ndarray,
) -> Result:
    """Fit a model to each band that ``has_cells``. A guide comes with the variance that it adds."""
    assert target.table.grid is not None
    dims = target.table.grid.dims
    results = []
    bands = [axis for axis in axes.bands if axes.shape[axis] > 1]
    for index in itertools.product(*map(range, axes.lengths(tuple(bands)))):
        chosen = dict(zip(bands, index, strict=True))
        cut = tuple(chosen.get(axis, slice(None)) for axis in range(len(axes.shape)))
        if not has_cells[cut].any():
            nothing = da.full_like(wanted[cut], np.nan, dtype=float)
            results.append(Result(nothing, {"prediction": nothing, "std": nothing}, (), 0.0))
            continue
        levels = "".join(f"[{dims[axis]}=#{k}]" for axis, k in chosen.items())
        band = target.reopen(f"{target.name}{levels}") if levels else target
        band = _with_guides(band, [guide[cut] for guide, _ in guides])
        # A guide may well explain all that is spatial, and that is no fault of the caller's.
        with ignoring(re.escape(NO_CORRELATION)) if guides else nullcontext():
            result = fill_by_model(band, method, filling, wanted[cut])
        assert band.table.grid is not None
        observed, *laid = map(band.table.grid.lay, (result.observed, *result.columns.values()))
        columns = dict(zip(result.columns, laid, strict=True))
        if guides and "std" in columns:  # the model takes a guide as known, though some are guesses
            guide, variance = (each[cut].rechunk(observed.chunks) for each in guides[0])
            slope = _slope(target.recipe.family, guide, columns["prediction"])
            columns["std"] = da.sqrt(columns["std"] ** 2 + da.nan_to_num(slope**2 * variance))
        results.append(result._replace(observed=observed, columns=columns))

    def stacked(each: list[da.Array]) -> da.Array:
        cells = da.stack(each).reshape(*axes.lengths(tuple(bands)), *each[0].shape)
        return da.moveaxis(cells, range(len(bands)), bands)

    columns = {
        name: stacked([each.columns[name] for each in results]) for name in results[0].columns
    }
    share = float(np.mean([each.share for each in results]))
    return Result(stacked([each.observed for each in results]), columns, results[0].classes, share)


def _with_guides(target: Target, guides: list[da.Array]) -> Target:
    """Add the guides as features, before any exposure, which is always the last."""
    if not guides:
        return target
    table, schema, family = target.table, target.schema, target.recipe.family
    names = [unused(_GUIDE + f"_{k}" * bool(guides[1:]), table.columns) for k in range(len(guides))]
    n_before = len(schema.features) - bool(family and family.exposure is not None)
    features = (*schema.features[:n_before], *names, *schema.features[n_before:])
    schema = dataclasses.replace(schema, features=features, real=(*schema.real, *names))
    return target._replace(
        table=_with_columns(dict(zip(names, guides, strict=True)), table), schema=schema
    )


def _with_columns(columns: dict[str, da.Array], table: Table) -> Table:
    assert table.grid is not None
    chunks = table.grid.chunks
    cells = [
        each.rechunk(chunks).to_delayed(optimize_graph=False).ravel() for each in columns.values()
    ]
    add = delayed(partial(_assign, list(columns)), pure=False)
    return dataclasses.replace(
        table,
        partitions=[add(*parts) for parts in zip(table.partitions, *cells, strict=True)],
        columns=(*table.columns, *columns),
        with_na_value=lambda *given: _with_columns(columns, table.with_na_value(*given)),
        with_number=lambda name: _with_columns(columns, table.with_number(name)),
    )


def _assign(names: list[str], frame: pd.DataFrame, *cells: np.ndarray) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for name, own in zip(names, cells, strict=True):
        frame[name] = own.ravel()
    return frame
