"""Which targets are filled from their other layers, and whether a model has the last word.

On a series of dates, the layers' own prediction is the answer by default. A learner, a family or
features need a model, and the bands of a single scene gain from its kernel.
"""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from .._base.errors import count, warn
from .._engine.column import read_column
from .._engine.cube.blocks import Axes
from .._engine.graph.scan import Scan, scan
from .._engine.tiled import tile_by_hash
from .._engine.workplace import Settings
from .._io.grid import Grid
from .._learners.constraints import is_constrained
from .._model.fit.method import Method
from ..kernels import Adaptive, local_of
from .cubes import Cube, Rules, Source
from .estimators.labels import places_among
from .gaps import Filling, account, wanted_gaps
from .guided import changing_features, fill_bands, readers
from .modelled_fill import Result, Target, fill_by_model

_MOST_GUIDED_CLASSES = 12  # each is a series, and then a feature
# What a scan may find: that the coordinates are no degrees, or that zeros are padding.
_SETTLED = ("coords", "given_coords", "sphere", "na_values")


class _Surveyed(NamedTuple):
    """Hold a target that has been checked, with the flags of its wanted gaps."""

    target: Target
    scanned: Scan
    wanted: list[Delayed]

    @property
    def grid(self) -> Grid:
        assert self.target.table.grid is not None
        return self.target.table.grid

    def observed(self) -> da.Array:
        """Return the values on the grid. Classes count from 0."""
        classes, sizes = self.scanned.schema.classes, self.scanned.sizes
        read = partial(places_among, classes) if classes else None
        return self.grid.lay(read_column(self.target.table, sizes, self.target.name, read))

    def by_layers(
        self, cube: Cube, number: int, filled: tuple, fills_unseen: bool, filling: Filling
    ) -> Result:
        """Account for the variable ``number`` of a cube, and return its mean and its variance."""
        self.warn_of_empty_bands(cube.has_cells[number])
        scanned, n_located = self.scanned, cube.n_located[number]
        # Cells with no place that are never observed, as off the Earth's disc, are no loss.
        has_losses = scanned.n_kept + scanned.n_missing[self.target.name] < scanned.n_rows
        n_wanted = cube.n_wanted[number] if fills_unseen or has_losses else n_located
        account(scanned, n_wanted, n_located, filling)
        share = (scanned.n_kept + n_located) / scanned.n_rows if fills_unseen else cube.seen_share
        mean, variance = filled
        columns = {"prediction": mean, "std": da.sqrt(variance)}
        return Result(da.where(variance == 0, mean, np.nan), columns, (), share)

    def by_model(
        self, axes: Axes, method: Method, filling: Filling, guides: Sequence[tuple] = ()
    ) -> Result:
        pairs = zip(self.wanted, self.scanned.sizes, strict=True)
        wanted = self.grid.lay(da.concatenate([da.from_delayed(f, (n,), bool) for f, n in pairs]))
        is_seen = da.isfinite(self.observed()).any(axes.dates, keepdims=True)
        if _fills_unseen(axes, filling):
            has_cells = is_seen.any(axes.places, keepdims=True).compute()
        else:
            is_seen = is_seen.compute()
            wanted, has_cells = wanted & is_seen, is_seen.any(axes.places, keepdims=True)
        self.warn_of_empty_bands(has_cells)
        return fill_bands(self.target, axes, method, filling, wanted, list(guides), has_cells)

    def warn_of_empty_bands(self, has_cells: np.ndarray) -> None:
        if n := np.count_nonzero(~has_cells):
            warn(
                f"{n:,} of the {count(has_cells.size, 'band')} or levels of {self.target.name!r} "
                "have no observed cell, and stay empty."
            )

    def unchanged(self) -> Result:
        """Return the result of a target that has no wanted gap."""
        observed, share = self.observed(), self.scanned.n_kept / self.scanned.n_rows
        nothing = da.full_like(observed, np.nan)
        return Result(observed, {"prediction": nothing, "std": nothing}, (), share)


def fill_targets(targets: list[Target], method: Method, filling: Filling) -> list[Result]:
    """Fill targets on one grid. Those of numbers help each other, and each of classes is apart."""
    numbers = [k for k, target in enumerate(targets) if target.schema.classes is None]
    groups = [numbers] if numbers else []
    groups += [[k] for k in range(len(targets)) if k not in numbers]
    found: dict[int, Result] = {}
    for group in groups:
        results = _fill_group([targets[k] for k in group], method, filling)
        found.update(zip(group, results, strict=True))
    return [found[k] for k in range(len(targets))]


def _fill_group(targets: list[Target], method: Method, filling: Filling) -> list[Result]:
    first, axes = targets[0], _axes_of(targets[0])
    may_mix = _may_mix(first, method)
    has_others = may_mix and len({target.name for target in targets}) > 1
    if axes is None or not (has_others or axes.n_dates * axes.n_bands > 1):
        return [fill_by_model(target, method, filling) for target in targets]

    surveyed = [_survey(target, filling) for target in targets]
    schema, family = surveyed[0].scanned.schema, first.recipe.family
    if not may_mix or len(schema.classes or ()) > _MOST_GUIDED_CLASSES:
        return [each.by_model(axes, method, filling) for each in surveyed]
    sources = [
        Source(each.target.table.partitions, read, each.wanted)
        for each in surveyed
        for read in readers(each.scanned.schema, family)
    ]
    n_filled = len(sources)
    if axes.n_dates > 1:
        sources += changing_features(surveyed[0].target, axes)
    cube = Cube(first.recipe.place, axes, schema, sources, surveyed[0].scanned.sizes)
    rules = Rules(
        sphere=schema.sphere,
        is_real=bool(family) or all(t.schema.is_real(t.name) for t in targets),
        fills_unseen=_fills_unseen(axes, filling),
        as_guide=axes.n_dates == 1 or _needs_model(first, method),
    )
    has_help = cube.is_told if axes.n_dates == 1 else list(map(bool, cube.n_wanted))
    filled = cube.filled(rules, np.flatnonzero(has_help[:n_filled]).tolist())
    if schema.classes:
        return [surveyed[0].by_model(axes, method, filling, list(filled.values()))]

    def result_of(k: int, each: _Surveyed) -> Result:
        if not cube.n_wanted[k]:
            if not any(cube.n_wanted):
                account(each.scanned, 0, 0, filling)
            return each.unchanged()
        if rules.as_guide:
            return each.by_model(axes, method, filling, [filled[k]] if k in filled else [])
        return each.by_layers(cube, k, filled[k], rules.fills_unseen, filling)

    return [result_of(k, each) for k, each in enumerate(surveyed)]


def _axes_of(target: Target) -> Axes | None:
    """Return a grid's axes, or None if its layers are to be pooled, are refused, or move."""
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


def _fills_unseen(axes: Axes, filling: Filling) -> bool:
    """Say whether to fill the places that no date has seen."""
    return filling.mask is not None or axes.n_dates == 1


def _may_mix(target: Target, method: Method) -> bool:
    """Say whether the other layers have a say. A named kernel and constraints define the model."""
    kernel, estimator = target.recipe.kernel, method.estimator
    is_default = kernel is None or (isinstance(kernel, Adaptive) and local_of(kernel) is None)
    return is_default and (estimator is None or not is_constrained(estimator))


def _needs_model(target: Target, method: Method) -> bool:
    """Say whether the caller has asked for anything that only a model of the rows can give."""
    recipe, schema = target.recipe, target.schema
    given = method.estimator, method.n_predict_neighbors, recipe.family, recipe.graph
    columns = *schema.features, schema.noise, schema.weight
    search = recipe.settings.n_neighbors, recipe.settings.ordering
    is_tuned = search != (Settings.n_neighbors, Settings.ordering)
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
    found = {name: getattr(scanned.schema, name) for name in _SETTLED}
    schema = dataclasses.replace(target.schema, **found)
    return _Surveyed(target._replace(table=table, schema=schema), scanned, wanted)
