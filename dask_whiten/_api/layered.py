"""Which targets are filled from their other layers, and whether a model has the last word.

By default the layers' own prediction is the answer. A learner, a family or features need a model.
It gets what the other layers say of each cell, the *guide*, as one more feature.
"""

import dataclasses
import itertools
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
from dask.delayed import Delayed, delayed

from .._engine.column import floats_of, read_column
from .._engine.cube.blocks import Axes
from .._engine.graph.scan import Scan, scan
from .._engine.tiled import tile_by_hash
from .._io.grid import Grid
from .._io.roles.schema import Schema, unused
from .._io.rows.table import Table
from .._learners.constraints import is_constrained
from .._model.fit.families import Family
from .._model.fit.method import Method
from ..kernels import Adaptive, local_of
from .cubes import Cube, Rules, Source
from .estimators.labels import places_among
from .gaps import Filling, account, wanted_gaps
from .modelled_fill import Result, Target, fill_by_model

_MOST_GUIDED_CLASSES = 12  # each is a series, and then a feature
_GUIDE = "other_layers"


class _Surveyed(NamedTuple):
    """Hold a target that has been checked, with the flags of its wanted gaps."""

    target: Target
    scanned: Scan
    wanted: list[Delayed]

    @property
    def grid(self) -> Grid:
        assert self.target.table.grid is not None
        return self.target.table.grid

    def flags(self) -> da.Array:
        """Return the wanted gaps on the grid."""
        pairs = zip(self.wanted, self.scanned.sizes, strict=True)
        return self.grid.lay(da.concatenate([da.from_delayed(f, (n,), bool) for f, n in pairs]))

    def observed(self) -> da.Array:
        name, classes = self.target.name, self.scanned.schema.classes
        read = partial(places_among, classes) if classes else None
        return self.grid.lay(read_column(self.target.table, self.scanned.sizes, name, read))


def fill_targets(targets: list[Target], method: Method, filling: Filling) -> list[Result]:
    """Fill targets on one grid. Those of numbers help each other, and each of classes is apart."""
    numbers = [k for k, target in enumerate(targets) if target.schema.classes is None]
    found: dict[int, Result] = {}
    for group in filter(None, [numbers, *([k] for k in range(len(targets)) if k not in numbers)]):
        results = _fill_group([targets[k] for k in group], method, filling)
        found.update(zip(group, results, strict=True))
    return [found[k] for k in range(len(targets))]


def _axes_of(target: Target) -> Axes | None:
    """Return a grid's axes, or None if its layers are not for this module to tell apart."""
    table, schema = target.table, target.schema
    if table.grid is None or table.grid.stack is None or table.may_pool:
        return None
    grid, (places, dates) = table.grid, table.grid.stack
    for repeat in table.repeats:
        needs_time = repeat.time is not None and schema.time is None
        is_own = repeat.dim in grid.stored[target.name]["dims"]
        if needs_time or repeat.is_pinned or not is_own or schema.classes is not None:
            return None  # the scan refuses it, and names the remedy
    bands = [dim for dim in grid.dims if dim not in (*places, *dates)]
    return Axes(grid.shape, *(tuple(map(grid.dims.index, dims)) for dims in (bands, dates, places)))


def _fill_group(targets: list[Target], method: Method, filling: Filling) -> list[Result]:
    first, axes = targets[0], _axes_of(targets[0])
    has_layers = axes is not None and axes.n_dates * axes.n_bands > 1
    kernel, estimator = first.recipe.kernel, method.estimator
    is_named = kernel is not None and (not isinstance(kernel, Adaptive) or local_of(kernel))
    may_mix = not is_named and (estimator is None or not is_constrained(estimator))
    has_others = may_mix and len({target.name for target in targets}) > 1
    if axes is None or not (has_layers or has_others):
        return [fill_by_model(target, method, filling) for target in targets]

    surveyed = [_survey(target, filling) for target in targets]
    n_classes = len(surveyed[0].scanned.schema.classes or ())
    if not may_mix or n_classes > _MOST_GUIDED_CLASSES:
        return [_by_model(each, axes, method, filling, []) for each in surveyed]

    schema = surveyed[0].scanned.schema
    sources = [
        Source(each.target.table.partitions, read, each.wanted)
        for each in surveyed
        for read in _readers(each.scanned.schema, first.recipe.family)
    ]
    cube = Cube(first.recipe.place, axes, schema, sources, surveyed[0].scanned.sizes)
    needs_model = _needs_model(first, method) or axes.n_dates == 1
    is_real = all(each.scanned.schema.is_real(each.target.name) for each in surveyed)
    fills_unseen = filling.mask is not None or axes.n_dates == 1
    rules = Rules(
        schema.sphere, is_real or bool(first.recipe.family), fills_unseen, needs_model, axes.n_bands
    )
    asked = [k for k, is_told in enumerate(cube.is_told) if is_told or axes.n_dates > 1]
    filled = cube.filled(rules, asked) if asked else {}
    if n_classes:
        return [_by_model(surveyed[0], axes, method, filling, list(filled.values()))]

    results = []
    for k, each in enumerate(surveyed):
        if needs_model or k not in filled:
            results.append(
                _by_model(each, axes, method, filling, [filled[k]] if k in filled else [])
            )
            continue
        # Only a mask asks for places that no date has seen, so no other gap of those is lost.
        n_lost = cube.n_wanted[k] - cube.n_located[k] if fills_unseen else 0
        account(each.scanned, cube.n_located[k] + n_lost, cube.n_located[k], filling)
        mean, variance = filled[k]
        observed = da.where(variance == 0, mean, np.nan)
        share = (each.scanned.n_kept + cube.n_located[k]) / each.scanned.n_rows
        columns = {"prediction": mean, "std": da.sqrt(variance)}
        results.append(Result(observed, columns, (), share if fills_unseen else cube.seen_share))
    return results


def _needs_model(target: Target, method: Method) -> bool:
    """Say whether the caller has asked for anything that only a model of the rows can give."""
    recipe, schema = target.recipe, target.schema
    given = (method.estimator, method.n_predict_neighbors, recipe.family, recipe.graph)
    columns = (*schema.features, schema.noise, schema.weight)
    usual = type(recipe.settings)()
    is_tuned = (recipe.settings.n_neighbors, recipe.settings.ordering) != (
        usual.n_neighbors,
        usual.ordering,
    )
    return is_tuned or any(each is not None for each in (*given, *columns))


def _survey(target: Target, filling: Filling) -> _Surveyed:
    """Check a target's values. Its rows are kept only to measure ``max_distance`` from."""
    recipe, table = target.recipe, dataclasses.replace(target.table, repeats=())
    schema = target.schema.without_features()
    schema = dataclasses.replace(schema, levels=None, noise=None, weight=None)
    missing = "gaps" if recipe.missing == "drop" else recipe.missing
    training = None
    if filling.max_distance is None:
        scanned = scan(recipe.place.job(0), table, schema, missing, keeps_rows=False)
    else:
        job, scanned = recipe.place.scan(table, schema, recipe.settings, missing)
        training = tile_by_hash(job, scanned, recipe.settings)
    wanted = wanted_gaps(table, scanned, training, filling, recipe.reading)
    # The scan may have found that the coordinates are no degrees, or that zeros are padding.
    settled = ("coords", "given_coords", "sphere", "na_values")
    schema = dataclasses.replace(target.schema, **{k: getattr(scanned.schema, k) for k in settled})
    return _Surveyed(target._replace(table=table, schema=schema), scanned, wanted)


def _readers(schema: Schema, family: Family | None) -> list[Callable[[pd.DataFrame], np.ndarray]]:
    """Return how to read each series of a target, on a scale on which layers add up."""
    (name,) = schema.targets
    if schema.classes:
        return [partial(_indicator, schema.classes, name, k) for k in range(len(schema.classes))]
    return [partial(floats_of, name=name) if family is None else partial(_linked, family, name)]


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
        return 4 * prediction / da.maximum(guide, 4 * da.sqrt(da.sqrt(prediction)) / 2 + 1e-300)
    return prediction if family.name == "count" else prediction / (1 + da.exp(guide))


def _by_model(
    surveyed: _Surveyed,
    axes: Axes,
    method: Method,
    filling: Filling,
    guides: list[tuple[da.Array, da.Array]],
) -> Result:
    """Fit a model to each band, with the ``guides`` of its cells."""
    target, wanted, grid = surveyed.target, surveyed.flags(), surveyed.grid
    if filling.mask is None and axes.n_dates > 1:
        is_seen = da.isfinite(surveyed.observed()).any((*axes.bands, *axes.dates), keepdims=True)
        wanted = wanted & is_seen.compute()
    results = []
    bands = [axis for axis in axes.bands if axes.shape[axis] > 1]
    for index in itertools.product(*map(range, axes.lengths(tuple(bands)))):
        chosen = dict(zip(bands, index, strict=True))
        cut = tuple(chosen.get(axis, slice(None)) for axis in range(len(axes.shape)))
        levels = "".join(f"[{grid.dims[axis]}=#{k}]" for axis, k in chosen.items())
        band = target.reopen(f"{target.name}{levels}") if levels else target
        band = _with_guides(band, [guide[cut] for guide, _ in guides])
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
