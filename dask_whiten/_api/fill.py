"""Filling a grid's gaps from its other cells."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import dask
import dask.array as da
import numpy as np

from .._base.checks import check_predict_neighbors
from .._base.errors import check_options, count, warn
from .._engine.column import read_column
from .._engine.graph.scan import Scan
from .._engine.workplace import Workplace, picked
from .._io.output.map_notes import PROBABILITY_OF, STD_OF, noted_dataset, places_of
from .._io.output.stored_type import Packing
from .._io.roles.describing import LazyMap, class_attrs, class_numbers, distance_unit
from .._io.roles.schema import Schema, unused
from .._io.roles.training_rows import plain_names
from .._io.rows.table import Table
from .._model.fit.families import Family
from .._model.fit.method import Method
from . import directions
from .estimators.labels import family_of, places_among, settings_of
from .recipe import TRANSFORMING, ColumnRoles, Recipe, TargetOfClasses
from .whiten import whiten

if TYPE_CHECKING:
    import xarray as xr

    from .._io.grid import Grid


def fill_gaps(
    data: Any,
    coords: Sequence[Hashable] = ("lon", "lat"),
    *,
    target: Hashable | Sequence[Hashable],
    estimator: Any = None,
    method: str | None = None,
    family: str | None = None,
    exposure: Hashable | None = None,
    n_predict_neighbors: int | None = None,
    max_learner_rows: int | None = None,
    mask: Any = None,
    max_distance: float | None = None,
    keep_type: bool = False,
    **options: Any,
) -> "xr.Dataset":
    """Fill the masked cells of a grid, as `SpatialRegressor` would predict them from the others.

    Parameters
    ----------
    data : Dataset, DataArray, or the path of a NetCDF file, Zarr store or GeoTIFF
    coords : list of variables
    target : variable, or list of variables
        Each has its own gaps, and is fitted by itself.
    estimator, method, exposure, n_predict_neighbors, max_learner_rows
        As for `SpatialRegressor`. The default is universal kriging. A `SpatialRegressor` or a
        `SpatialClassifier` stands for its own estimator and settings, but for ``coords``.
    family : "normal", "count", "binomial", "positive" or "class", optional
        As for `SpatialRegressor`, and "class" fills as `SpatialClassifier` would. The default is
        "class" if ``estimator`` is a classifier, or if there is none and the target has CF flag
        values. Otherwise it is "normal", under which a direction is filled as one.
    mask : variable, condition, array, raster or polygons, optional
        Only the gaps inside it are filled. A condition is written as for ``where``. Cells that are
        0 or missing are outside.
    max_distance : number, optional
        Only the gaps within this distance of an observed cell are filled. It is in km on the
        sphere, and otherwise in the coordinates' units.
    keep_type : bool
        Give each target its source's type, packing and fill value, as its ``encoding``. A
        prediction becomes the nearest valid value that is not the fill value.
    options
        Other arguments of `whiten`, such as ``features``, ``kernel`` and ``time``. A cell that
        fails ``where`` is a gap.

    Returns
    -------
    xarray.Dataset
        Lazy, on the source grid: the target with its gaps filled, and ``std``, the standard
        deviation of each prediction; with several targets, ``std_NAME``. An observed cell keeps its
        value and has ``std`` 0. A gap where a feature is missing too stays NaN, and a warning
        counts those; a learner with context fills it. Classes have a ``probability_LABEL`` each in
        the place of ``std``.
    """
    check_options(options, fill_gaps, whiten)
    if options.get("context"):
        raise ValueError("context= is for whiten. Here, pass an estimator, which gets context.")
    given = {"family": family, "exposure": exposure, "n_predict_neighbors": n_predict_neighbors}
    given["max_learner_rows"] = max_learner_rows
    keywords = {"estimator": estimator, "method": method, **settings_of(estimator)}
    keywords |= {name: value for name, value in given.items() if value is not None}
    keywords |= {**options, "coords": coords, "target": target}
    chosen = family_of(keywords.get("family"), estimator)
    keywords["family"] = keywords.get("family") if chosen == "normal" else chosen
    fitting = Method.of(
        keywords["estimator"],
        keywords["method"],
        keywords.get("n_predict_neighbors"),
        keywords.get("max_learner_rows"),
    )
    return _filled(data, keywords, fitting, Filling(mask, max_distance, keep_type))


class Filling(NamedTuple):
    """Hold the keywords of `fill_gaps` that a fit does not have."""

    mask: Any
    max_distance: float | None
    keep_type: bool


def _filled(
    data: Any, keywords: Mapping[str, Any], method: Method, filling: Filling
) -> "xr.Dataset":
    """Fill each target. The targets come first, and then their companions, such as ``std``."""
    from .._engine.footprint import check_max_distance
    from .._io.rows.masks import is_mask_file

    method.check()
    check_max_distance(filling.max_distance)
    names = plain_names("target", keywords["target"])
    if not names:
        raise ValueError("target must name the variable to fill, or several.")
    opened = [_opened(data, {**keywords, "target": name}, method) for name in names]
    grid = _common_grid(names, [table for _, table, _ in opened])
    values: dict[str, da.Array] = {}
    spreads: dict[str, da.Array] = {}
    attrs: dict[Hashable, Mapping[str, Any]] = {}
    packings: dict[Hashable, Packing] = {}
    belongs_to: dict[str, dict[str, str]] = {}  # the encoding that names a companion's target
    shares = []
    for name, (recipe, table, schema) in zip(names, opened, strict=True):
        assert table.grid is not None
        is_direction = name in table.periods and recipe.family is None
        fill = _fill_direction if is_direction else _fill_one
        observed, predicted, classes, share = fill(recipe, table, schema, method, filling)
        shares.append(share)
        is_gap, prediction = da.isnan(observed), predicted.pop("prediction")
        described = table.grid.attrs.get(name, {})
        bounds, legend = (table.grid.stored[name][key] for key in ("bounds", "legend"))
        attrs[name] = {**described, **(class_attrs(classes, legend) if classes else {})}
        if not classes and np.isfinite(bounds).any():
            prediction = da.clip(prediction, *bounds)
        units = {key: value for key, value in described.items() if key == "units" and not classes}
        certain = [observed == number for number in class_numbers(classes)] or [0.0]
        if filling.keep_type:
            packings[name] = packing = _packing(Packing.of(table.grid.stored[name]), observed, name)
            observed = observed.map_blocks(partial(packing.checked, name=name), dtype=float)
            prediction = prediction.map_blocks(packing.storable, dtype=float)
        values[str(name)] = da.where(is_gap, prediction, observed)
        for (kind, std), known in zip(predicted.items(), certain, strict=True):
            taken = [*names, *grid.frame.variables, *spreads]
            spread = unused(f"{kind}_{name}" if names[1:] else kind, taken)
            spreads[spread] = da.where(is_gap, std, known)
            attrs[spread] = units
            belongs_to[spread] = {PROBABILITY_OF if classes else STD_OF: str(name)}

    inputs = [path for _, table, _ in opened for path in table.paths]
    if is_mask_file(filling.mask) or not isinstance(filling.mask, str):
        inputs += places_of([filling.mask], recipe.reading.storage_options)
    grid = dataclasses.replace(grid, attrs=attrs, packings=packings)
    lazy = LazyMap(grid, values | spreads, lambda: sum(shares) / len(shares))
    dataset = noted_dataset(lazy, schema, inputs)
    for spread, encoding in belongs_to.items():
        dataset[spread].encoding.update(encoding)
    return dataset


def _opened(data: Any, keywords: dict[str, Any], method: Method) -> tuple[Recipe, Table, Schema]:
    """Open one target. With neither a family nor a learner, its attributes choose the family."""
    recipe = Recipe.of(
        ColumnRoles(**picked(keywords, ColumnRoles._fields)),
        *Workplace().given(keywords),
        family=Family.of(keywords["family"] or "normal", keywords.get("exposure")),
        **picked(keywords, TRANSFORMING),
    )
    try:
        return recipe, *recipe.open(data)
    except TargetOfClasses:
        if keywords["family"] is not None or method.estimator is not None:
            raise
    return _opened(data, {**keywords, "family": "class"}, method)


def _fill_direction(
    recipe: Recipe, table: Table, schema: Schema, method: Method, filling: Filling
) -> tuple[da.Array, dict[str, da.Array], tuple[str, ...], float]:
    """Return what `_fill_one` does."""
    circle = directions.circle_of(table, schema)
    sine, cosine = (
        _fill_one(recipe, *circle.component(table, schema, wave), method, filling, table)
        for wave in (np.sin, np.cos)
    )
    observed, _, _, share = sine
    return observed, circle.direction(sine[1], cosine[1]), (), share


def _common_grid(names: Sequence[Hashable], tables: list[Table]) -> "Grid":
    first = tables[0].grid
    for name, table in zip(names, tables, strict=True):
        if first is None or table.grid is None:
            raise ValueError(
                "Filling gaps needs one grid: a Dataset, a GeoTIFF, Zarr, or NetCDF files that "
                "join. For a table, whiten the complete rows and predict the others."
            )
        if table.grid.dims != first.dims:
            raise ValueError(
                f"{names[0]!r} has the dimensions {first.dims}, and {name!r} has "
                f"{table.grid.dims}. Fill them one at a time."
            )
    assert first is not None
    return first


def _fill_one(
    recipe: Recipe,
    table: Table,
    schema: Schema,
    method: Method,
    filling: Filling,
    source: Table | None = None,
) -> tuple[da.Array, dict[str, da.Array], tuple[str, ...], float]:
    """Return the observed values, and the model's columns, which are NaN but in gaps.

    Then come any classes, and the share of the cells that end up with a value. The observed
    values are those of ``source``, if the ``table`` was derived from one.
    """
    from .._engine.footprint import refuse_if_implied
    from .gaps import inside_mask, only_gaps

    m = check_predict_neighbors(method.n_predict_neighbors, recipe.settings.n_neighbors)
    (name,), mask = schema.targets, filling.mask
    inside = None if mask is None else inside_mask(mask, table, schema, recipe.reading)
    if recipe.missing == "drop":
        recipe = dataclasses.replace(recipe, missing="gaps")
    model, scanned = recipe.fit(table, schema, method)

    training, sizes = model.training, tuple(np.diff(scanned.first_rows).tolist())
    gaps = only_gaps(
        table, training, None if inside is None else inside(sizes), filling.max_distance
    )
    new = training.schema.for_new_rows(has_noise=False)
    rows = training.locate(recipe.place, gaps, new, m, is_foreign=False)
    n_wanted = scanned.n_missing[name]
    if mask is not None or filling.max_distance is not None:
        n_wanted = scanned.n_rows - rows.scanned.n_missing[schema.coords[0]]
    if mask is None and scanned.n_missing[name] and not n_wanted:
        refuse_if_implied(training.schema, filling.max_distance)
    _account(scanned, n_wanted, rows.scanned.n_kept, name)
    classes = training.schema.classes or ()
    are_numbers = list(map(str, class_numbers(classes))) == list(classes)
    read = None if are_numbers else partial(places_among, classes)
    observed = read_column(source or table, scanned, name, read)
    share = (scanned.n_kept + rows.scanned.n_kept) / scanned.n_rows
    return observed.rechunk((rows.sizes,)), model.columns(rows), classes, share


def _packing(stored: Packing, observed: da.Array, name: Hashable) -> Packing:
    if stored.dtype.kind not in "fiu":
        raise ValueError(
            f"{name!r} is stored as {stored.dtype}. Leave out keep_type=True (--keep-type)."
        )
    if stored.fill is not None:
        return stored
    low, high = dask.compute(da.nanmin(observed), da.nanmax(observed))
    return stored.with_fill(low, high, name)


def _account(scanned: Scan, n_wanted: int, n_filled: int, target: Hashable) -> None:
    """Count the cells that another variable's missing values keep out."""
    n_gaps = scanned.n_missing[target]
    n_unused = scanned.n_rows - scanned.n_kept - n_gaps - scanned.schema.n_outliers
    names = " or ".join(repr(k) for k, n in scanned.n_missing.items() if n and k != target)
    if n_gaps and not n_wanted:
        warn(
            f"None of the {count(n_gaps, 'gap')} of {target!r} is within mask= (--mask) and "
            f"max_distance= (--max-distance), which is in {distance_unit(scanned.schema)}."
        )
    if n_filled < n_wanted:
        warn(
            f"{n_wanted - n_filled:,} of {count(n_wanted, 'gap')} stay unfilled, because {names} "
            "is missing there too. Fill that first, or leave it out of the features."
        )
    if n_unused:
        warn(f"The fit leaves out {count(n_unused, 'observed cell')}, where {names} is missing.")
