"""``method="context"``: the learner is fitted to each row's features, place and context.

A row is conditioned on the rows before it in the max-min order, which leaves gaps of every size.
On small data it also comes in further *views*: with its own block hidden, for blocks of several
sizes, and with its fold of places hidden.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..._engine.graph.job import Job
from ..._engine.sampling import Quota
from ..._engine.tile.bundle import Bundle, MemoryBundle
from ..._engine.tile.neighborhood import Neighborhood
from ..._engine.tile.scales import Scales
from ..._engine.tile.schema import Schema
from ..._engine.tiled import Located
from ..constants import CONTEXT_HELD_OUT, FLOOR_SHARE, MOST_VIEWED, N_FOLDS, VIEW_ROWS
from ..kernel.sampling import Linked
from ..response.base import Gaussian, Latent, Response
from ..training_set import TrainingSet
from ..validation.blocks import Outside, scales_within, without_targets
from ..validation.cross_fit import Untuned, cross_fit, do_without_baseline
from ..validation.folds import Folds, block_sizes, blocks, places
from .abilities import UserEstimator, may_take_categories, may_take_missing
from .additive import Additive, fit_additive
from .constraints import monotone_signs
from .context import (
    Context,
    Framed,
    OnContext,
    context_names,
    context_of,
    following,
    own_columns,
)
from .distributed import dask_booster, takes_dask
from .frames import Frames
from .learner import Learner
from .losses import Loss
from .rows import by_arrival, learner_rows, weights_for_learner
from .trends import Query

# Finds the neighbours of the user's rows to stop early on, which have their targets.
Evaluation = Callable[[TrainingSet, int], list[Located]]
Weights = np.ndarray | None


class _Tabulation(NamedTuple):
    trend: Additive
    query: Query
    response: Response
    loss: Loss
    folds: Folds | None  # None for rows to stop early on

    def rows(
        self, X: np.ndarray, y: np.ndarray, coords: np.ndarray, weight: Weights
    ) -> MemoryBundle:
        fold = np.zeros(len(y), np.int8) if self.folds is None else self.folds(coords)
        n_classes = 0 if self.folds is None else len(self.query.schema.classes or ())
        return learner_rows(X, y, fold, weight, n_classes)

    def target(self, raw: np.ndarray) -> np.ndarray:
        """Of rows as they were read, for a learner that takes no residuals."""
        if not isinstance(self.response, Latent):
            return raw[:, len(self.query.schema.features)].copy()
        seen = self.response.observed(raw)
        if self.response.is_measured and self.loss.is_own:
            return seen.y / seen.exposure
        return self.response.learner_target(seen)

    def of_context(self, context: Context, raw: np.ndarray, weight: Weights) -> MemoryBundle:
        """A latent field's residual is what the row would add to its mean."""
        y, (k, v), response = self.target(raw), context.kriging[:2], self.response
        # A learner of classes, of counts or with a loss of its own needs its target as it is.
        if response.is_measured and not self.loss.is_own:
            residual = y[:, None] - k
            if isinstance(response, Latent):
                field = Gaussian(k, v * self.query.covariance.variance)
                residual = field.variance * response.derivatives(response.observed(raw), field)[0]
            y = np.divide(residual, np.sqrt(v), out=np.zeros(v.shape), where=v > 0)[:, 0]
        return self.rows(context.table(self.trend, self.query.schema), y, context.coords, weight)


def with_context(rows: Linked, training: TrainingSet) -> TrainingSet:
    """For ``whiten(context=True)``."""
    fitted = fit_additive(rows, training.covariance, len(training.schema.features))
    return dataclasses.replace(training, context=fitted.trend)


def fit_in_context(
    rows: Linked,
    training: TrainingSet,
    response: Response,
    estimator: UserEstimator,
    loss: Loss,
    quota: Quota,
    m: int,
    evaluation: Evaluation | None,
) -> Untuned:
    """The tiles of ``rows`` are as they were read. Those of ``training`` may hold sites."""
    job, schema, raw, covariance = rows.job, training.schema, rows.layout.tiles, training.covariance
    folds, n_fields = Folds.of(job, rows.layout, schema), 0
    if isinstance(response, Latent):
        n_fields = len(response.centre)
    held = rows._replace(schema=schema, layout=training.layout)
    n_features = len(schema.features) - response.has_exposure
    trend, trends = fit_additive(held, covariance, n_features, n_fields, folds)
    fields = (schema.classes or ()) if n_fields > 1 else ()
    names = context_names(trend, schema, [*map(str, schema.features[:n_features])], fields)
    width = n_features + len(schema.coords) + (schema.time is not None)
    choices = _choices(estimator, schema, trend, names)
    signs = {} if fields else _monotone_features(estimator, choices[0], width)
    trend, trends = trend.monotone(signs), [own.monotone(signs) for own in trends]
    if loss.is_own and loss.is_mean and not response.is_latent:
        loss = loss._replace(floor=_floor(job, raw, len(schema.features)))
    training = dataclasses.replace(training, context=trend)
    query = Query(schema, schema.for_new_rows(not response.is_latent), covariance)
    plan = job.share("plan", 0, [_Tabulation(trend, query, response, loss, folds)])

    hoods = zip(rows.links.neighborhoods(job, training.layout.tiles), raw, strict=True)
    steps = [job.step("context", t, _earlier, *pair, plan, quota) for t, pair in enumerate(hoods)]
    if training.n_rows <= min(MOST_VIEWED, quota.most):
        scales = scales_within(training, m)
        tiles = enumerate(zip(training.layout.tiles, training.layout.orders, raw, strict=True))
        steps += [job.step("views", t, _views, *own, plan, scales, quota) for t, own in tiles]
    chunks = [chunk for chunk in job.run("Context", steps) if chunk.names]
    steps = [job.step("plain", t, _plain, tile, plan, quota) for t, tile in enumerate(raw)]
    plain_chunks = job.run("", steps)
    given, plain_given = list[Bundle](), list[Bundle]()
    for located in evaluation(training, m) if evaluation else ():
        own = _evaluated(
            located, _Tabulation(trend, query._replace(new=located.schema), response, loss, None)
        )
        given, plain_given = [*given, own[0]], [*plain_given, own[1]]

    labels = None if response.classes is None else response.classes.tolist()
    follows = following(trend, schema, names, signs)
    learner = Learner(estimator, job, chunks, labels, given, follows)
    of_context = Framed(*learner.fit_first_of(choices))
    fitted = cross_fit(learner, folds.to_try(training.n_rows, CONTEXT_HELD_OUT))
    job.release("context", "views")

    plain = Learner(estimator, job, plain_chunks, labels, plain_given)
    baseline, baselines = _baselines(
        plain, of_context.frames._replace(names=(*names[:width],)), fitted
    )
    job.release("plain")
    tried = {
        k: OnContext(trends[k], of_context._replace(learner=own), baselines.get(k), response, loss)
        for k, own in fitted.items()
    }
    final = OnContext(trend, of_context, baseline, response, loss)
    scale = covariance.variance or math.nan
    coef = np.zeros(1) if response.is_measured else None
    return Untuned(training, final, tried, folds, raw, response, scale, coef)


def _monotone_features(estimator: UserEstimator, frames: Frames, width: int) -> dict[int, int]:
    """Return the signs of the monotone features. The place ends the first ``width`` names."""
    signs, n_features = monotone_signs(estimator, frames.described()), len(frames.levels)
    if places := [name for name in frames.names[n_features:width] if name in signs]:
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


def _baselines(
    plain: Learner, frames: Frames, folds: Iterable[int]
) -> tuple[Framed | None, dict[int, Framed]]:
    """The learner without context, of all rows and without each fold, if it can do without."""
    try:
        whole = Framed(*plain.fit_first_of([frames]))
        return whole, {k: Framed(plain.fit(without=k), frames) for k in folds}
    except Exception as error:  # it may ask for a column of context
        do_without_baseline(plain, error)
        return None, {}


def _choices(
    estimator: UserEstimator, schema: Schema, trend: Additive, names: list[str]
) -> list[Frames]:
    """The forms that the learner may take, the most faithful first.

    A feature stays missing only if the learner has met it so. The class that stands for an unknown
    one is that with the most ordinary effect.
    """
    levels, is_array = (schema.levels or ())[: trend.n_features], takes_dask(estimator)
    fills = dict(zip(trend.numbers.tolist(), trend.centres.tolist(), strict=True))
    for j, effects in zip(trend.classes.tolist(), trend.effects, strict=True):
        fills[j] = float(np.argmin((effects[:-2] ** 2).sum(axis=1)))
    lacking = {schema.features.index(name) for name, fill in schema.fills if fill is not None}
    categories = [True] * (any(levels) and not is_array and may_take_categories(estimator))
    may_lack = may_take_missing(estimator) and (not is_array or bool(dask_booster(estimator)))
    missing = [lacking] * (bool(lacking) and may_lack)
    return [
        Frames(
            (*names,),
            levels,
            (*(None if j in kept else fills[j] for j in sorted(fills)),),
            has,
            is_array,
        )
        for has, kept in itertools.product([*categories, False], [*missing, set[int]()])
    ]


def _earlier(
    hood: Neighborhood, tile: Bundle, plans: list[_Tabulation], quota: Quota
) -> MemoryBundle:
    (plan,), hood, tile = plans, quota.among(hood), quota.of(tile)
    own = by_arrival(tile, tile.read("values"), weights_for_learner(tile, plan.response))
    return plan.of_context(context_of(plan.trend, plan.query, hood), *own)


def _views(
    tile: Bundle,
    order: Bundle,
    original: Bundle,
    plans: list[_Tabulation],
    scales: Scales,
    quota: Quota,
) -> MemoryBundle:
    """They take what the rows themselves leave of the quota. Each fold of a view rounds up."""
    (plan,), raw, n = plans, original.read("values"), tile.meta["n"]
    held, weight = (
        plan.trend.removed_from(plan.query.schema),
        weights_for_learner(original, plan.response),
    )
    room = (quota.most - quota.n_rows) * n // quota.n_rows // (len(block_sizes(n)) + 1) - N_FOLDS
    if (budget := min(math.ceil(min(VIEW_ROWS / quota.n_rows, 1.0) * n), room)) < 1:
        return _joined([])
    outside = Outside(tile, order, scales, held)
    assert plan.folds is not None
    fold, query = plan.folds(tile.read("coords")), plan.query
    each = np.unique(fold).tolist()
    whole, tables = places(-(-budget // len(each)), fold, each, plan.folds.n_places), []
    for _, hidden, rows, _ in itertools.chain(blocks(budget, np.ones(n, bool)), whole):
        outside.hide(hidden, rows)
        hood = outside.around(slice(None), without_targets(raw[rows], query.schema)[0], held)
        own = None if weight is None else weight[rows]
        tables.append(plan.of_context(context_of(plan.trend, query, hood), raw[rows], own))
    return _joined(tables)


def _joined(chunks: list[MemoryBundle]) -> MemoryBundle:
    if not chunks:
        return MemoryBundle({}, {})
    arrays = {name: np.concatenate([own.read(name) for own in chunks]) for name in chunks[0].names}
    counts = np.sum([own.meta["counts"] for own in chunks], axis=0).tolist()
    return MemoryBundle(arrays, {**chunks[0].meta, "counts": counts})


def _plain(tile: Bundle, plans: list[_Tabulation], quota: Quota) -> MemoryBundle:
    (plan,), tile = plans, quota.of(tile)
    own = tile.read("values"), tile.read("coords"), weights_for_learner(tile, plan.response)
    raw, coords, weight = by_arrival(tile, *own)
    X = np.hstack(own_columns(plan.trend, plan.query.schema, raw, coords))
    return plan.rows(X, plan.target(raw), coords, weight)


def _evaluated(rows: Located, plan: _Tabulation) -> list[MemoryBundle]:
    """The user's rows to stop early on, for the learner of context and for the plain one."""
    job = rows.job
    hoods, plans = rows.links.neighborhoods(job, rows.tiles), job.share("plan", 0, [plan])
    found = job.gather("", [job.task("rows", k, _both, x, plans) for k, x in enumerate(hoods)])
    if not found:
        raise ValueError("eval_set has no row with both its coordinates and a target.")
    return [_joined(list(each)) for each in zip(*found, strict=True)]


def _both(hood: Neighborhood, plans: list[_Tabulation]) -> tuple[MemoryBundle, MemoryBundle]:
    every = Quota(hood.n_queries, hood.n_queries)
    return _earlier(hood, hood.queries, plans, every), _plain(hood.queries, plans, every)
