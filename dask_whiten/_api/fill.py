"""Filling a grid's gaps from its other cells."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import dask
import dask.array as da
import numpy as np

from .._base.errors import check_options
from .._engine.graph.second_look import check_dimensions
from .._engine.workplace import Workplace, picked
from .._io.output.map_notes import PROBABILITY_OF, STD_OF, noted_dataset, places_of
from .._io.output.stored_type import Packing
from .._io.roles.describing import LazyMap, class_attrs, class_numbers
from .._io.roles.schema import unused
from .._io.roles.training_rows import plain_names
from .._model.fit.families import Family
from .._model.fit.method import Method
from . import directions
from .estimators.labels import family_of, settings_of
from .recipe import TRANSFORMING, ColumnRoles, Recipe, TargetOfClasses
from .whiten import whiten

if TYPE_CHECKING:
    import xarray as xr

    from .._io.grid import Grid
    from .gaps import Filling
    from .modelled_fill import Result, Target


def fill_gaps(
    data: Any,
    coords: Sequence[Hashable] | None = None,
    *,
    target: Hashable | Sequence[Hashable] | None = None,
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
    """Fill the masked cells of a scene or of a time series, from its other cells and layers.

    A cell's other dates, bands, levels and targets all count, unless a ``kernel`` is named or the
    learner has constraints. A single layer is filled as `SpatialRegressor` would predict it. See
    docs/gaps.md.

    Parameters
    ----------
    data : Dataset, DataArray, or the path of a NetCDF file, Zarr store or GeoTIFF
        With ``time``, also a folder, glob or list of dated GeoTIFFs.
    coords : list of variables, optional
        The default is ``("lon", "lat")``, or else the grid's own axes.
    target : variable, or list of variables, optional
        Each has its own gaps. The default is a raster's bands, or the one variable on the grid.
    estimator, method, exposure, n_predict_neighbors, max_learner_rows
        As for `SpatialRegressor`. The default needs no learner. A `SpatialRegressor` or a
        `SpatialClassifier` stands for its own estimator and settings, but for ``coords``.
    family : "normal", "count", "binomial", "positive" or "class", optional
        As for `SpatialRegressor`, and "class" fills as `SpatialClassifier` would. The default is
        "class" if ``estimator`` is a classifier, or if there is none and the target has CF flag
        values. Otherwise it is "normal", under which a direction is filled as one.
    mask : variable, condition, array, raster or polygons, optional
        Only the gaps inside it are filled. A condition is written as for ``where``. Cells that are
        0 or missing are outside. With no mask, a place that no date has seen stays empty.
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
    from .._io.rows.own_roles import own_roles
    from .gaps import Filling

    check_options(options, fill_gaps, whiten)
    if options.get("context"):
        raise ValueError("context= is for whiten. Here, pass an estimator, which gets context.")
    given = {"family": family, "exposure": exposure, "n_predict_neighbors": n_predict_neighbors}
    given["max_learner_rows"] = max_learner_rows
    keywords = {"estimator": estimator, "method": method, **settings_of(estimator)}
    keywords |= {name: value for name, value in given.items() if value is not None}
    keywords |= options
    if coords is None or target is None:
        reading, _ = Workplace().given(keywords)
        coords, target = own_roles(data, reading, coords, target, keywords)
    keywords |= {"coords": coords, "target": target}
    chosen = family_of(keywords.get("family"), estimator)
    keywords["family"] = keywords.get("family") if chosen == "normal" else chosen
    fitting = Method.of(
        keywords["estimator"],
        keywords["method"],
        keywords.get("n_predict_neighbors"),
        keywords.get("max_learner_rows"),
    )
    return _filled(data, keywords, fitting, Filling(mask, max_distance, keep_type))


def _filled(
    data: Any, keywords: Mapping[str, Any], method: Method, filling: "Filling"
) -> "xr.Dataset":
    """Fill each target. The targets come first, and then their companions, such as ``std``."""
    from .._engine.footprint import check_max_distance
    from .._io.rows.masks import is_mask_file

    method.check()
    check_max_distance(filling.max_distance)
    names = plain_names("target", keywords["target"])
    if not names:
        raise ValueError("target must name the variable to fill, or several.")
    targets = [_opened(data, keywords, method, name) for name in names]
    grid = _common_grid(targets)
    values: dict[str, da.Array] = {}
    spreads: dict[str, da.Array] = {}
    attrs: dict[Hashable, Mapping[str, Any]] = {}
    packings: dict[Hashable, Packing] = {}
    belongs_to: dict[str, dict[str, str]] = {}  # the encoding that names a companion's target
    shares = []
    for target, result in zip(targets, _results(targets, method, filling), strict=True):
        name, table, (observed, predicted, classes, share) = target.name, target.table, result
        assert table.grid is not None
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

    inputs = [path for target in targets for path in target.table.paths]
    if is_mask_file(filling.mask) or not isinstance(filling.mask, str):
        inputs += places_of([filling.mask], target.recipe.reading.storage_options)
    grid = dataclasses.replace(grid, attrs=attrs, packings=packings)
    lazy = LazyMap(grid, values | spreads, lambda: sum(shares) / len(shares))
    dataset = noted_dataset(lazy, target.schema, inputs)
    for spread, encoding in belongs_to.items():
        dataset[spread].encoding.update(encoding)
    return dataset


def _opened(data: Any, keywords: Mapping[str, Any], method: Method, name: Hashable) -> "Target":
    """Open one target. With neither a family nor a learner, its attributes choose the family."""
    from .modelled_fill import Target

    recipe = Recipe.of(
        ColumnRoles(**picked({**keywords, "target": name}, ColumnRoles._fields)),
        *Workplace().given(keywords),
        family=Family.of(keywords["family"] or "normal", keywords.get("exposure")),
        **picked(keywords, TRANSFORMING),
    )
    try:
        return Target(recipe, *recipe.open(data), partial(_opened, data, keywords, method))
    except TargetOfClasses:
        if keywords["family"] is not None or method.estimator is not None:
            raise
    return _opened(data, {**keywords, "family": "class"}, method, name)


def _results(targets: list["Target"], method: Method, filling: "Filling") -> list["Result"]:
    """Fill the targets together. A direction takes part as its sine and its cosine."""
    from .layered import fill_targets

    circles = {
        target.name: directions.circle_of(target.table, target.schema)
        for target in targets
        if target.name in target.table.periods and target.recipe.family is None
    }
    parts = []
    for target in targets:
        circle = circles.get(target.name)
        parts += [target] if circle is None else circle.components(target)
    filled = iter(fill_targets(parts, method, filling))
    return [
        circles[target.name].direction(target, next(filled), next(filled))
        if target.name in circles
        else next(filled)
        for target in targets
    ]


def _common_grid(targets: list["Target"]) -> "Grid":
    first = targets[0].table.grid
    for target in targets:
        if first is None or target.table.grid is None:
            if not target.table.may_pool:
                check_dimensions(target.table, target.schema, "gaps")  # dated files may need time=
            raise ValueError(
                "Filling gaps needs one grid: a Dataset, a GeoTIFF, Zarr, or NetCDF files that "
                "join. For a table, whiten the complete rows and predict the others."
            )
        if target.table.grid.dims != first.dims:
            raise ValueError(
                f"{targets[0].name!r} has the dimensions {first.dims}, and {target.name!r} has "
                f"{target.table.grid.dims}. Fill them one at a time."
            )
    assert first is not None
    return first


def _packing(stored: Packing, observed: da.Array, name: Hashable) -> Packing:
    if stored.dtype.kind not in "fiu":
        raise ValueError(
            f"{name!r} is stored as {stored.dtype}. Leave out keep_type=True (--keep-type)."
        )
    if stored.fill is not None:
        return stored
    low, high = dask.compute(da.nanmin(observed), da.nanmax(observed))
    return stored.with_fill(low, high, name)
