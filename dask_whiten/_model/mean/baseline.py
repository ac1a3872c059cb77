"""The baseline: the same kind of trend, fitted with no regard to place. It can win in gaps."""

import itertools
from collections.abc import Callable

import numpy as np

from ..._compute.normal import add_products, solve_normal
from ..._engine.graph.job import Job
from ..._engine.sampling import Quota, Sample, Subset
from ..._engine.tile.bundle import Bundle, MemoryBundle
from ..._engine.tile.schema import Schema
from ..._engine.tile.spikes import spikes
from ...kernels import local_of
from ..constants import BASELINE_ROWS
from ..training_set import TrainingSet
from ..validation.cross_fit import Untuned, do_without_baseline
from ..validation.folds import Folds
from .abilities import UserEstimator
from .learner import Learner
from .rows import by_arrival, learner_rows, weights_for_learner
from .trends import Centring, Linear, OnFeatures, OnWhitened, Trend, features_of

_MOST_VALUES = 2**22
_SALT = 0x2545F4914F6CDD1D


def ordinary_sample(training: TrainingSet) -> Sample | None:
    """The rows that ordinary least squares is fitted to. None for a very wide table."""
    schema = training.schema
    width = 1 + schema.n_encoded
    if (size := min(BASELINE_ROWS, _MOST_VALUES // (width + len(schema.targets)))) < 50 * width:
        return None
    names = "coords", "values", *["weight"] * (schema.weight is not None)
    return Sample(Subset.about(size, training.n_rows, _SALT), names)


def ordinary_trend(
    job: Job,
    training: TrainingSet,
    has_exposure: bool = False,
    folds: Folds | None = None,
    shares: list[Bundle] | None = None,
) -> Callable[..., Linear] | None:
    """Gives ordinary least squares of `ordinary_sample`, or of that without a fold.

    The tiles' ``shares`` of it, if an earlier pass has taken them, spare a pass over the tiles.
    """
    if (sample := ordinary_sample(training)) is None:
        return None
    schema, width = training.schema, 1 + training.schema.n_encoded
    coords, values, *weights = (
        sample.joined(shares) if shares else sample.gather(job.scope("ordinary"), training.layout)
    )
    values, weight = schema.encode(values), weights[0] if weights else np.ones(len(values))
    values[:, schema.n_encoded - has_exposure : schema.n_encoded] = 0.0
    if local_of(training.kernel).has_spikes and not schema.targets[1:]:
        is_sound = spikes(training.layout.embedding(coords), values) == 0
        coords, values, weight = coords[is_sound], values[is_sound], weight[is_sound]
    origin, fold = values[0] + (values - values[0]).mean(axis=0), folds and folds(coords)
    columns = np.column_stack([np.ones(len(values)), values - origin])

    def fit(without: int | None = None) -> Linear:
        gram = np.zeros((width, columns.shape[1]))
        add_products(gram, columns, weight if without is None else weight * (fold != without))
        coef = solve_normal(gram)
        coef[0] += origin[width - 1 :] - np.einsum("j,jk->k", origin[: width - 1], coef[1:])
        return Linear(coef if schema.targets[1:] else coef[:, 0], np.empty((width, 0)))

    return fit


def with_ordinary(job: Job, untuned: Untuned, shares: list[Bundle] | None = None) -> Untuned:
    """The baseline of a linear trend. It lacks each fold that the trend on trial lacks."""
    training, trend, folds = untuned.training, untuned.trend, untuned.folds
    assert isinstance(trend, Linear)
    fit = ordinary_trend(job, training, untuned.response.has_exposure, folds, shares)
    if fit is None or folds is None:
        return untuned.with_baseline(fit() if fit else trend)
    return untuned._replace(baselines={k: fit(k) for k in untuned.trends}, fit_baseline=fit)


def with_baseline(
    job: Job,
    untuned: Untuned,
    estimator: UserEstimator,
    quota: Quota,
    ordinary: Linear | None = None,
    centring: Centring | None = None,
) -> Untuned:
    """Add the estimator's own baseline, for each fold on trial, or else the ``ordinary`` trend.

    With ``centring`` it gets the columns that it would if there were no correlation, so one that
    was set up for whitened rows, without an intercept of its own, needs no change.
    """
    n_folds = untuned.folds.to_try(untuned.training.n_rows) if untuned.folds else 1
    tried = dict(itertools.islice(untuned.trends.items(), n_folds))
    untuned = untuned._replace(trends=tried)
    schema, job = untuned.training.schema, job.scope("baseline")
    fallback = untuned if ordinary is None else untuned.with_baseline(ordinary)
    if not schema.n_encoded:
        return fallback
    common = schema, job.share("folds", 0, [untuned.folds]), quota, centring
    steps = [job.step("rows", t, _rows, tile, *common) for t, tile in enumerate(untuned.raw_tiles)]
    learner = Learner(estimator, job, job.run("", steps))

    def fit(without: int | None = None) -> Trend:
        fitted = learner.fit(without)
        return OnFeatures(fitted) if centring is None else OnWhitened(fitted, centring)

    try:
        return untuned._replace(baselines={fold: fit(fold) for fold in tried}, fit_baseline=fit)
    except Exception as error:  # it may refuse the constant column
        do_without_baseline(learner, error)
        return fallback


def _rows(
    tile: Bundle, schema: Schema, folds: list[Folds], quota: Quota, centring: Centring | None
) -> MemoryBundle:
    tile = quota.of(tile)
    own = tile.read("values"), folds[0](tile.read("coords")), weights_for_learner(tile)
    values, fold, weight = by_arrival(tile, *own)
    X, y = features_of(values, schema), values[:, len(schema.features)]
    if centring is not None:
        X, y = centring.design(np.column_stack([np.ones(len(X)), X])), y - centring.target
    return learner_rows(X, y, fold, weight)
