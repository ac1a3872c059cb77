"""``method="whiten"``: the learner is fitted to the whitened features and target."""

import numpy as np

from ..._engine.graph.solving import BlockFunction, RowWise, map_neighborhoods, whitening
from ..._engine.sampling import Quota
from ..._engine.tile.bundle import Bundle, MemoryBundle
from ..._engine.tile.chunks import Output
from ..._engine.tile.neighborhood import Neighborhood
from ..._engine.tile.schema import Schema
from ..kernel.sampling import Linked
from ..training_set import TrainingSet
from ..validation.cross_fit import Untuned, cross_fit, is_blended
from ..validation.folds import Folds
from .abilities import UserEstimator
from .baseline import ordinary_trend, with_baseline
from .learner import Learner, for_encoded
from .rows import learner_rows
from .trends import Centring, OnWhitened, features_of


def fit_whitened(
    rows: Linked, training: TrainingSet, estimator: UserEstimator, quota: Quota
) -> Untuned:
    job, schema, covariance = rows.job, training.schema, training.covariance
    sums = [job.task("sums", t, _sums, tile, schema) for t, tile in enumerate(rows.layout.tiles)]
    means = np.divide(sum(job.gather("", sums)), training.n_rows)
    has_intercept = covariance.sill > 0 or schema.noise is not None or not schema.n_encoded
    centring = Centring(means[:-1], float(means[-1]), has_intercept)
    estimator, has_weights = (
        for_encoded(estimator, schema, has_intercept),
        schema.weight is not None,
    )

    folds, (whiten, width) = Folds.of(job, rows.layout, schema), whitening(schema, None, covariance)
    function, outputs = RowWise(_with_folds, whiten, folds), {"rows": Output(slice(None))}
    blocks = map_neighborhoods(
        job, rows.links, rows.layout.tiles, function, width + has_weights, outputs, training.chunks
    )
    steps = [
        job.step("centred", k, _centred, x, k * training.chunks[0], quota, centring, has_weights)
        for k, x in enumerate(blocks.calls["rows"])
    ]
    learner = Learner(estimator, job, job.run("Whiten", steps))
    job.release("solve", "return")
    trend = OnWhitened(learner.fit(), centring)
    fitted = cross_fit(learner, folds.to_try(training.n_rows))
    trends = {k: OnWhitened(own, centring) for k, own in fitted.items()}
    untuned = Untuned(training, trend, trends, folds)
    if not is_blended(training):
        return untuned
    ordinary = fit() if (fit := ordinary_trend(job, training)) else None
    untuned = untuned._replace(coef=ordinary and ordinary.coef)
    return with_baseline(job, untuned, estimator, quota, ordinary, centring)


def _sums(tile: Bundle, schema: Schema) -> np.ndarray:
    values = tile.read("values")
    return np.append(features_of(values, schema).sum(axis=0), values[:, len(schema.features)].sum())


def _with_folds(whiten: BlockFunction, folds: Folds, hood: Neighborhood) -> np.ndarray:
    """The whitened columns, with each row's fold in the place of v, and then any weight."""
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
    block, weight = (block[:, :-1], block[:, -1].copy()) if has_weights else (block, None)
    X, y, fold = block[:, :-2], block[:, -2], block[:, -1].astype(np.int8)
    return learner_rows(centring.design(X), y - centring.target * X[:, 0], fold, weight)
