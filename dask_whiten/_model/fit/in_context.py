"""``method="context"``: the learner is fitted to each row's features, place and context.

A row is conditioned on the rows before it in the max-min order, which leaves gaps of every size.
On small data it also comes in further *views*: with its own block hidden, for blocks of several
sizes, and with its fold of places hidden.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._engine.graph.job import Job
from ..._engine.sampling import Quota
from ..._engine.tile.bundle import Bundle, MemoryBundle
from ..._engine.tile.neighborhood import Neighborhood
from ..._engine.tile.scales import Scales
from ..._engine.tiled import Located
from ..._io.roles.schema import Schema
from ..._learners.abilities import (
    Loss,
    Predictor,
    UserEstimator,
    dask_booster,
    may_take_categories,
    may_take_missing,
    takes_dask,
)
from ..._learners.chunks import N_FOLDS, joined
from ..._learners.constraints import monotone_signs
from ..._learners.fitting import LearnerTable
from ..._learners.frames import Frames
from ..constants import CONTEXT_HELD_OUT, FLOOR_SHARE, MOST_VIEWED, VIEW_ROWS
from ..kernel.sampling import Linked
from ..predict.context import (
    Additive,
    Framed,
    OnContext,
    OnPlace,
    context_names,
    context_of,
    features_and_place,
    following,
)
from ..predict.kriging import Query
from ..predict.training_set import TrainingSet
from ..predict.trends import Baseline, Trend, in_order
from ..response.base import Gaussian, Latent, Response
from .additive import fit_additive
from .blur import Blur
from .folds import Folds, block_sizes, blocks, places
from .held_out import Outside, scales_within, without_targets
from .shared_work import Work
from .tables import Lesson, Tabulation, TileRows, fit_learner
from .untuned import Untuned
from .weights import prior_blend

#: Finds the given number of neighbours for the user's rows to stop early on, with their targets.
Evaluation = Callable[[TrainingSet, int], list[Located]]


class _Columns(NamedTuple):
    """Give the X and y of the learner with context, and those of its baseline."""

    trend: Additive
    query: Query
    response: Response
    loss: Loss

    def with_context(self, rows: TileRows) -> tuple[np.ndarray, np.ndarray]:
        assert rows.hood is not None
        context = context_of(self.trend, self.query, rows.hood)
        X = context.table(context.values[:, : self.trend.n_features])
        y = self._raw_target(rows.values)
        # A learner of classes, of counts or with a loss of its own needs its target as it is.
        if not self.response.is_measured or self.loss.is_own:
            return X, y
        kriged, v = context.kriging.prediction, context.kriging.v
        residual = y[:, None] - kriged
        if isinstance(self.response, Latent):  # it is what the row would add to the field's mean
            field = Gaussian(kriged, v * self.query.covariance.variance)
            gradient, _ = self.response.derivatives(self.response.observed(rows.values), field)
            residual = field.variance * gradient
        return X, np.divide(residual, np.sqrt(v), out=np.zeros(v.shape), where=v > 0)[:, 0]

    def plain(self, rows: TileRows) -> tuple[np.ndarray, np.ndarray]:
        X = features_and_place(rows.values, rows.coords, self.trend.n_features, self.query.schema)
        return X, self._raw_target(rows.values)

    def _raw_target(self, values: np.ndarray) -> np.ndarray:
        if not isinstance(self.response, Latent):
            return values[:, len(self.query.schema.features)].copy()
        seen = self.response.observed(values)
        if self.response.is_measured and self.loss.is_own:
            return seen.y / seen.exposure
        return self.response.learner_target(seen)


def with_context(rows: Linked, training: TrainingSet) -> TrainingSet:
    """Give a training set the additive trend that ``whiten(context=True)`` needs."""
    fitted = fit_additive(rows, training.covariance, len(training.schema.features))
    return dataclasses.replace(training, context=fitted.trend)


class Teaching(NamedTuple):
    """Say which learner is fitted, and to what."""

    estimator: UserEstimator
    loss: Loss
    quota: Quota
    m: int  # the neighbours of a new row
    evaluation: Evaluation | None
    is_blurred: bool  # whether the coordinates of its training rows are


def fit_in_context(
    rows: Linked, training: TrainingSet, response: Response, teaching: Teaching, work: Work
) -> Untuned:
    """Fit the additive trend, and then the learner of what kriging about it leaves.

    The tiles of ``rows`` are as they were read. Those of ``training`` may hold sites.
    """
    estimator, loss, quota, m, evaluation, is_blurred = teaching
    job, schema, raw_tiles = rows.job, training.schema, rows.layout.tiles
    n_fields = len(response.centre) if isinstance(response, Latent) else 0
    n_features = len(schema.features) - response.has_exposure
    held = rows._replace(schema=schema, layout=training.layout)
    folds = work.once("folds", partial(Folds.of, job, rows.layout, schema))
    trend, fold_trends = work.once(
        "additive", partial(fit_additive, held, training.covariance, n_features, n_fields, folds)
    )

    fields = (schema.classes or ()) if n_fields > 1 else ()
    names = context_names(trend, schema, [*map(str, schema.features[:n_features])], fields)
    n_plain = n_features + len(schema.coords) + (schema.time is not None)
    forms = _forms(estimator, schema, trend, names)
    signs = {} if fields else _monotone_features(estimator, forms[0], n_plain)
    trend = trend.monotone(signs)
    if loss.is_own and loss.is_mean and not response.is_latent:
        loss = loss._replace(floor=_floor(job, raw_tiles, len(schema.features)))
    training = dataclasses.replace(training, context=trend)

    # Learners that agree in these get the same tables.
    work = work.part(repr((signs, loss, is_blurred, quota, m, type(m))))
    blur = None
    if is_blurred:
        blur = work.once("blur", partial(Blur.of, job, rows.layout, schema, n_features))
    query = Query(schema, schema.for_new_rows(not response.is_latent), training.covariance)
    columns = _Columns(trend, query, response, loss)
    tabulation = Tabulation(columns.with_context, folds, response, blur)
    chunks = work.once("context", partial(_context_chunks, rows, training, tabulation, quota, m))
    given = [_given_chunks(each, columns) for each in evaluation(training, m)] if evaluation else []
    labels = None if response.classes is None else response.classes.tolist()
    follows = following(trend, schema, names, signs)
    table = LearnerTable(chunks, forms, labels, [chunk for chunk, _ in given], follows)

    def as_trend(learner: Predictor, frames: Frames | None, fold: int | None) -> Trend:
        assert frames is not None
        additive = trend if fold is None else fold_trends[fold].monotone(signs)
        return OnContext(additive, Framed(learner, frames), response, loss)

    def baseline(frames: Frames | None) -> Lesson[Baseline]:
        assert frames is not None
        form = frames._replace(names=tuple(names[:n_plain]))
        steps = tabulation._replace(columns=columns.plain).steps(job, "plain", raw_tiles, quota)
        chunks = work.once("plain", partial(job.run, "", steps))
        plain = LearnerTable(chunks, [form], labels, [chunk for _, chunk in given])
        return Lesson(plain, lambda learner, *_: OnPlace(Framed(learner, form), response, loss))

    lesson = Lesson(table, as_trend, ("context", "views"))
    n_folds = folds.to_try(training.n_rows, CONTEXT_HELD_OUT)
    whole, of_folds, baselines = fit_learner(job, estimator, lesson, n_folds, baseline)
    has_summary = response.is_measured and training.exponential is not None
    return Untuned(
        training,
        whole,
        of_folds,
        folds,
        raw_tiles,
        response,
        scale=training.covariance.variance or math.nan,
        blend=prior_blend(in_order(whole.offers(has_summary, baselines is not None))),
        coef=np.zeros(1) if response.is_measured else None,
        baselines=baselines,
        work=work,
        blur=blur,
    )


def _monotone_features(estimator: UserEstimator, frames: Frames, n_plain: int) -> dict[int, int]:
    """Return the signs of the monotone features. The place ends the first ``n_plain`` names."""
    signs = monotone_signs(estimator, frames.described())
    n_features = len(frames.levels)
    if places := [name for name in frames.names[n_features:n_plain] if name in signs]:
        raise ValueError(
            f"Predictions cannot be monotone in {places[0]!r}, because kriging follows the rows "
            "around each place and time. Leave it out of the learner's monotone constraints."
        )
    return {j: signs[name] for j, name in enumerate(frames.names[:n_features]) if name in signs}


def _floor(job: Job, tiles: list[Bundle], column: int) -> float:
    """Return the least that may be predicted of a target, which is above 0 if none is below."""
    calls = [job.task("floor", t, _floor_of_tile, tile, column) for t, tile in enumerate(tiles)]
    floor = min(job.gather("", calls))
    return floor if floor < math.inf else 0.0


def _floor_of_tile(tile: Bundle, column: int) -> float:
    y = tile.read("values")[:, column]
    if y.min() < 0:
        return -math.inf
    return float(min(y[y > 0].min(), FLOOR_SHARE * y.mean())) if y.any() else math.inf


def _forms(
    estimator: UserEstimator, schema: Schema, trend: Additive, names: list[str]
) -> list[Frames]:
    """List the forms in which the learner may take its table, the most faithful first.

    A feature stays missing only if the learner has met it so. The class that stands for an unknown
    one is that with the most ordinary effect.
    """
    levels = (schema.levels or ())[: trend.n_features]
    fills = dict(zip(trend.numbers.tolist(), trend.centres.tolist(), strict=True))
    for j, effects in zip(trend.classes.tolist(), trend.effects, strict=True):
        fills[j] = float(np.argmin((effects[:-2] ** 2).sum(axis=1)))
    is_array = takes_dask(estimator)

    with_categories = [False]
    if any(levels) and not is_array and may_take_categories(estimator):
        with_categories.insert(0, True)
    left_missing: list[set[int]] = [set()]
    lacking = {schema.features.index(name) for name, fill in schema.fills if fill is not None}
    if may_take_missing(estimator) and lacking and (not is_array or dask_booster(estimator)):
        left_missing.insert(0, lacking)

    forms = []
    for has_categories, missing in itertools.product(with_categories, left_missing):
        filled = tuple(None if j in missing else fills[j] for j in sorted(fills))
        forms.append(Frames(tuple(names), levels, filled, has_categories, is_array))
    return forms


def _context_chunks(
    rows: Linked, training: TrainingSet, tabulation: Tabulation, quota: Quota, m: int
) -> list[Bundle]:
    """Tabulate each row among the rows before it and, on small data, in its other views."""
    job, layout, raw_tiles = rows.job, training.layout, rows.layout.tiles
    hoods = rows.links.neighborhoods(job, layout.tiles)
    steps = tabulation.steps(job, "context", raw_tiles, quota, hoods)
    if training.n_rows <= min(MOST_VIEWED, quota.most):
        plan = job.share("views", 0, [(tabulation, training.held, scales_within(training, m))])
        tiles = enumerate(zip(layout.tiles, layout.orders, raw_tiles, strict=True))
        steps += [job.step("views", t, _views, *tile, plan, quota) for t, tile in tiles]
    return [chunk for chunk in job.run("Context", steps) if chunk.names]


def _views(
    tile: Bundle,
    order: Bundle,
    original: Bundle,
    plan: list[tuple[Tabulation, Schema, Scales]],
    quota: Quota,
) -> MemoryBundle:
    """Tabulate a tile's views, in what the rows themselves leave of the quota."""
    tabulation, held, scales = plan[0]
    n = tile.meta["n"]
    spare = (quota.most - quota.n_rows) * n // quota.n_rows
    room = spare // (len(block_sizes(n)) + 1) - N_FOLDS  # each fold of a view rounds up
    budget = min(math.ceil(min(VIEW_ROWS / quota.n_rows, 1.0) * n), room)
    if budget < 1:
        return joined([])
    assert tabulation.folds is not None
    fold = tabulation.folds(tile.read("coords"))
    present = np.unique(fold).tolist()
    cuts = itertools.chain(
        blocks(budget, np.ones(n, bool)),
        places(-(-budget // len(present)), fold, present, tabulation.folds.n_places),
    )
    outside = Outside(tile, order, scales, held)
    raw = original.load()
    chunks = []
    for number, cut in enumerate(cuts, start=1):
        outside.hide(cut.hidden, cut.rows)
        arrays = {name: raw.read(name)[cut.rows] for name in raw.names}
        arrays["arrival"] = np.arange(len(cut.rows))
        arrays["position"] += number * quota.n_rows  # so that each view is blurred anew
        values, _ = without_targets(arrays["values"], held)
        hood = outside.around(slice(None), values, held)
        chunks.append(tabulation(MemoryBundle(arrays, {"n": len(cut.rows)}), hood))
    return joined(chunks)


def _given_chunks(rows: Located, columns: _Columns) -> tuple[Bundle, Bundle]:
    """Tabulate the user's rows to stop early on, for the learner and for its baseline."""
    job = rows.job
    shared = job.share(
        "columns", 0, [columns._replace(query=columns.query._replace(new=rows.schema))]
    )
    hoods = enumerate(rows.links.neighborhoods(job, rows.tiles))
    pairs = job.gather("", [job.task("rows", k, _both, hood, shared) for k, hood in hoods])
    if not pairs:
        raise ValueError("eval_set has no row with both its coordinates and a target.")
    with_context, plain = zip(*pairs, strict=True)
    return joined(with_context), joined(plain)


def _both(hood: Neighborhood, shared: list[_Columns]) -> tuple[MemoryBundle, MemoryBundle]:
    (columns,) = shared
    return (
        Tabulation(columns.with_context, None, columns.response)(hood.queries, hood),
        Tabulation(columns.plain, None, columns.response)(hood.queries),
    )
