"""The two methods whose learner sees only the features: "whiten" and "backfit"."""

import dataclasses
import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._engine.graph import linking
from ..._engine.graph.job import Job
from ..._engine.graph.solving import BlockFunction, RowWise, map_neighborhoods, whitening
from ..._engine.sampling import Quota
from ..._engine.tile.bundle import Bundle, MemoryBundle, with_values
from ..._engine.tile.chunks import Output
from ..._engine.tile.neighborhood import Neighborhood
from ..._io.roles.schema import Schema
from ..._learners.abilities import Predictor, UserEstimator
from ..._learners.chunks import N_FOLDS, learner_rows
from ..._learners.constraints import for_encoded
from ..._learners.fitting import Learner, LearnerTable, cross_fit
from ..._learners.frames import Frames
from ...kernels import Kernel
from ..constants import BACKFITTING_ROUNDS
from ..kernel.estimation import reestimate
from ..kernel.sampling import Linked
from ..predict.kriging import Query, features_of
from ..predict.training_set import TrainingSet
from ..predict.trends import Baseline, Centring, Linear, OnFeatures, OnWhitened, Trend, with_ones
from .folds import Folds
from .linear import ordinary_trend
from .tables import Lesson, Tabulation, TileRows, fit_learner
from .untuned import Baselines, Untuned, is_blended

BACKFITTING_PASSES = {f"Round {number + 1}": 1 for number in range(BACKFITTING_ROUNDS + 1)}


def fit_whitened(
    rows: Linked, training: TrainingSet, estimator: UserEstimator, quota: Quota
) -> Untuned:
    """Fit the learner to the whitened features and target, in the order of the input."""
    job, schema = rows.job, training.schema
    centring = _centring(rows, training)
    folds = Folds.of(job, rows.layout, schema)
    table = LearnerTable(_whitened_chunks(rows, training, folds, quota, centring))
    estimator = for_encoded(estimator, schema, centring.has_intercept)
    baseline = _baseline(rows, training, folds, quota, centring)
    lesson = Lesson(table, partial(_as_trend, centring))
    learnt = fit_learner(job, estimator, lesson, folds.to_try(training.n_rows), baseline)
    untuned = Untuned(training, learnt.whole, learnt.of_folds, folds, baselines=learnt.baselines)
    fit_ordinary = ordinary_trend(job, training) if is_blended(training) else None
    if fit_ordinary is None:
        return untuned
    ordinary = fit_ordinary()
    baselines = learnt.baselines or Baselines.same(ordinary, learnt.of_folds)
    return untuned._replace(coef=ordinary.coef, baselines=baselines)


def fit_backfitted(
    rows: Linked,
    training: TrainingSet,
    estimator: UserEstimator,
    quota: Quota,
    given: Kernel | None,
) -> Untuned:
    """Fit y = f(x) + w(s) + noise, with f and w in turn. The result's tiles hold residuals.

    The residuals start from generalised least squares. Each round subtracts from y its
    leave-one-out kriged residual, fits the learner to what is left, and takes new residuals out of
    fold. So the kernel, the kriging and the intervals never see one that was overfitted.
    """
    job, schema, tiles = rows.job, training.schema, rows.layout.tiles
    others = linking.connect(job.scope("others"), rows.layout, rows.links.m, "others")
    folds = Folds.of(job, rows.layout, schema)
    estimator = for_encoded(estimator, schema)

    def with_residuals(scope: Job, training: TrainingSet, trends: list[Trend]) -> TrainingSet:
        shared = scope.share("trends", 0, [(folds, trends)])
        steps = [
            scope.step("residuals", t, _residuals, tile, schema, shared)
            for t, tile in enumerate(tiles)
        ]
        layout = training.layout._replace(tiles=scope.run("Residuals", steps))
        return dataclasses.replace(training, layout=layout, holds_residuals=True)

    def table(scope: Job, training: TrainingSet, number: int) -> LearnerTable:
        hoods = others.neighborhoods(scope, training.layout.tiles)
        columns = partial(_without_kriged, Query(schema, schema, training.covariance))
        steps = Tabulation(columns, folds).steps(scope, "rows", tiles, quota, hoods)
        return LearnerTable(scope.run(f"Round {number + 1}", steps))

    scope = job.scope("start")
    first = training.least_squares(scope, rows.links)
    start = Linear(first.coef, first.root)
    training = with_residuals(scope, training, [start])
    scope.release("solve", "return")
    trends: dict[int, Trend] = {}
    for number in range(BACKFITTING_ROUNDS):
        copies = cross_fit(Learner(estimator, scope, table(scope, training, number)))
        trends = {fold: OnFeatures(copy) for fold, copy in copies.items()}
        if not trends:
            break
        scope.release("rows", "residuals")
        scope = job.scope(f"round{number}")
        training = with_residuals(scope, training, [trends.get(k, start) for k in range(N_FOLDS)])
        residuals = Linked(scope, training.held, training.layout, rows.links, rows.box)
        kernel = reestimate(residuals, given, training.kernel, number + 1 < BACKFITTING_ROUNDS)
        training = dataclasses.replace(training, kernel=kernel)

    if is_blended(training):  # each fold on trial costs a fit of the baseline too
        trends = dict(itertools.islice(trends.items(), folds.to_try(training.n_rows)))
    last = table(scope, training, BACKFITTING_ROUNDS)
    lesson = Lesson(last, partial(_as_trend, None), ("rows",))
    baseline = _baseline(rows, training, folds, quota, None)
    trend, _, baselines = fit_learner(scope, estimator, lesson, trends, baseline)
    untuned = Untuned(training, trend, trends, folds, tiles, coef=np.zeros(1), baselines=baselines)
    if training.kernel.nugget == 0:  # only this learner's residuals give back the observed values
        return untuned._replace(final=with_residuals(job.scope("final"), training, [trend]))
    return untuned


def _as_trend(centring: Centring | None, learner: Predictor, *_: object) -> Trend:
    return OnFeatures(learner) if centring is None else OnWhitened(learner, centring)


def _baseline(
    rows: Linked, training: TrainingSet, folds: Folds, quota: Quota, centring: Centring | None
) -> Callable[[Frames | None], Lesson[Baseline]] | None:
    """Return the maker of the baseline's lesson, which is the raw features and target.

    With ``centring`` it has the columns that rows with no correlation would whiten to. So a learner
    that was set up for whitened rows, without an intercept of its own, needs no change.
    """
    if not (is_blended(training) and training.schema.n_encoded):
        return None

    def lesson(_: Frames | None) -> Lesson[Baseline]:
        tabulation = Tabulation(partial(_raw, training.schema, centring), folds)
        chunks = rows.job.run("", tabulation.steps(rows.job, "plain", rows.layout.tiles, quota))
        return Lesson(LearnerTable(chunks), partial(_as_trend, centring))

    return lesson


def _raw(
    schema: Schema, centring: Centring | None, rows: TileRows
) -> tuple[np.ndarray, np.ndarray]:
    X = features_of(rows.values, schema)
    y = rows.values[:, len(schema.features)]
    if centring is None:
        return X, y
    return centring.design(with_ones(X)), y - centring.target


def _without_kriged(query: Query, rows: TileRows) -> tuple[np.ndarray, np.ndarray]:
    assert rows.hood is not None
    X, y = _raw(query.schema, None, rows)
    return X, y - query.kriged(rows.hood).prediction[:, 0]


def _residuals(
    tile: Bundle, schema: Schema, shared: list[tuple[Folds, list[Trend]]]
) -> MemoryBundle:
    """Return the tile with residuals and noise as its values, under one trend or each fold's."""
    folds, trends = shared[0]
    values = tile.read("values")
    X = features_of(values, schema)
    left = values[:, len(schema.features) :].copy()
    fold = folds(tile.read("coords")) if len(trends) > 1 else np.zeros(len(X), int)
    for k in np.unique(fold):
        left[fold == k, 0] -= trends[k].of_features(X[fold == k]).ravel()
    return with_values(tile, left)


def _centring(rows: Linked, training: TrainingSet) -> Centring:
    job, schema = rows.job, training.schema
    sums = [job.task("sums", t, _sums, tile, schema) for t, tile in enumerate(rows.layout.tiles)]
    means = np.divide(sum(job.gather("", sums)), training.n_rows)
    has_intercept = training.covariance.sill > 0 or schema.noise is not None or not schema.n_encoded
    return Centring(means[:-1], float(means[-1]), has_intercept)


def _sums(tile: Bundle, schema: Schema) -> np.ndarray:
    values = tile.read("values")
    return np.append(features_of(values, schema).sum(axis=0), values[:, len(schema.features)].sum())


def _whitened_chunks(
    rows: Linked, training: TrainingSet, folds: Folds, quota: Quota, centring: Centring
) -> list[Bundle]:
    """Return the rows that `whiten` would, centred. They go back to the order of the input."""
    job = rows.job
    has_weights = training.schema.weight is not None
    whiten, width = whitening(training.schema, None, training.covariance)
    blocks = map_neighborhoods(
        job,
        rows.links,
        rows.layout.tiles,
        RowWise(_with_folds, whiten, folds),
        width + has_weights,
        {"rows": Output(slice(None))},
        training.chunks,
    )
    steps = [
        job.step("centred", k, _centred, call, k * training.chunks[0], quota, centring, has_weights)
        for k, call in enumerate(blocks.calls["rows"])
    ]
    chunks = job.run("Whiten", steps)
    job.release("solve", "return")
    return chunks


def _with_folds(whiten: BlockFunction, folds: Folds, hood: Neighborhood) -> np.ndarray:
    """Return the whitened columns, with each row's fold in the place of v, and then any weight."""
    block = whiten(hood)
    block[:, -1] = hood.by_arrival(folds(hood.queries.read("coords")))
    if "weight" not in hood.queries.names:
        return block
    return np.column_stack([block, hood.by_arrival(hood.queries.read("weight"))])


def _centred(
    block: np.ndarray, start: int, quota: Quota, centring: Centring, has_weights: bool
) -> MemoryBundle:
    if quota.most < quota.n_rows:
        block = block[quota.rows(start + np.arange(len(block)))]
    weight = None
    if has_weights:
        weight = block[:, -1].copy()
        block = block[:, :-1]
    X, y, fold = block[:, :-2], block[:, -2], block[:, -1].astype(np.int8)
    return learner_rows(centring.design(X), y - centring.target * X[:, 0], fold, weight)
