"""The steps of a fit: the kernel, then the trend, then block cross-validation."""

import dataclasses
import math
from functools import partial

import numpy as np

from ..._base.checks import check_predict_neighbors
from ..._base.errors import warn
from ..._engine.tile.embedding import Embedding
from ..._io.roles.schema import Schema, unused
from ..._learners.abilities import UserEstimator, weight_option
from ...kernels import Kernel, local_of
from ..kernel.covariance import adapts
from ..kernel.estimation import estimate_kernel
from ..kernel.sampling import Linked
from ..kernel.search import Search
from ..predict.model import Model
from ..predict.training_set import TrainingSet
from ..predict.trends import Linear, LinearFields, OnScores, Trend
from ..response.base import Normal, Response
from ..response.sites import SITES
from .families import Family, first_response, tallied
from .folds import Folds
from .held_out import Untuned
from .in_context import fit_in_context
from .latent_kernel import draw_pilot, estimate_latent
from .latent_trends import LatentDesign, Scorer
from .learners import BACKFITTING_PASSES, fit_backfitted, fit_whitened
from .linear import linear_model, with_ordinary
from .method import Method
from .sweeps import SWEEP_PASSES, Fields, sweep_sites, without_trend
from .tuning import validated


def fit_model(search: Search, given: Kernel | None, family: Family | None, method: Method) -> Model:
    """Fit the kernel, the trend and the tuning. ``family`` is None for the normal response."""
    job = search.job
    m = check_predict_neighbors(method.n_predict_neighbors, search.settings.n_neighbors)
    if family is not None:
        untuned = _fit_latent(search, given, family, method, m)
    elif method.estimator is not None:
        untuned = _fit_normal(search, given, method, m)
    else:
        training = fit_kernel(search, given)
        fit = training.least_squares(job, search.rows.links)
        return linear_model(training, fit, m, job.progress)
    model = validated(job, untuned, m)
    job.release("plain")  # the baseline's rows
    return model


def _fit_normal(search: Search, given: Kernel | None, method: Method, m: int) -> Untuned:
    """Fit the kernel, and then the learner by its method."""
    assert method.estimator is not None
    training = fit_kernel(search, given)
    rows = search.rows._replace(job=search.job)
    if method.has_context:
        return _in_context(rows, training, Normal(), None, method, m)
    quota = method.quota(training.n_rows)
    if method.backfits:
        with rows.job.as_one("Backfit", BACKFITTING_PASSES):
            untuned = fit_backfitted(rows, training, method.estimator, quota, given)
    else:
        untuned = fit_whitened(rows, training, method.estimator, quota)
    return untuned._replace(scale=training.given_variance or math.nan)


def _in_context(
    rows: Linked,
    training: TrainingSet,
    response: Response,
    family: Family | None,
    method: Method,
    m: int,
) -> Untuned:
    assert method.estimator is not None
    loss, quota = method.loss(family), method.quota(training.n_rows)
    return fit_in_context(
        rows, training, response, method.estimator, loss, quota, m, method.evaluation
    )


def fit_kernel(search: Search, given: Kernel | None) -> TrainingSet:
    """Return the rows under their complete kernel, which is all that the transform needs."""
    kernel = estimate_kernel(search, given)
    search.release_scan()
    holds_variance = given is not None and given.variance is not None and not local_of(given)
    return TrainingSet(
        search.scanned.schema, search.settings, search.layout, kernel, holds_variance
    )


def _fit_latent(
    search: Search, given: Kernel | None, family: Family, method: Method, m: int
) -> Untuned:
    """Fit latent fields and their trends.

    Sites depend on the kernel and on the trend, so a pilot sample fits all three together. Sweeps
    then find the sites of all rows.
    """
    job, scanned = search.job, search.scanned
    schema = scanned.schema
    if scanned.n_kept < 2:
        raise ValueError("The kernel cannot be estimated from 1 sample. Give more rows.")
    estimator = _scoring_estimator(method, family, schema)
    matrix = np.diag([*[1.0] * (schema.n_dimensions - 1), search.speed()])
    search.move(Embedding(matrix, scanned.box.mean(axis=0)))
    scope, layout = search.scope, search.layout
    pilot = draw_pilot(scope, layout.tiles, schema)
    tallies = tallied(scope, layout.tiles, schema, family)
    response = first_response(family, schema, tallies, family.seen(pilot.values), scanned.n_kept)
    scorer = None
    if estimator is not None:
        scorer = Scorer.of(scope, layout, schema, response, estimator, method.quota(scanned.n_kept))
        layout = scorer.scored(scope, layout)
        pilot = draw_pilot(scope.scope("scored"), layout.tiles, schema)
    folds = scorer.folds if scorer else Folds.of(scope, layout, schema)
    design = LatentDesign.of(scope, layout.tiles, schema, response, scorer is not None)

    schema = dataclasses.replace(schema, noise=unused(SITES, schema.value_columns))
    found = estimate_latent(pilot, response, design, schema, given, layout.embedding)
    if found.embedding is not layout.embedding:
        del layout
        scope.release("scores")
        search.move(found.embedding)
        layout = scorer.scored(search.scope, search.layout) if scorer else search.layout
    search.release_scan()

    fields = Fields(
        found.response, design, schema, found.kernel, found.embedding.origin, found.coef, folds
    )
    rows = search.rows._replace(job=job)
    with job.as_one("Latent field", SWEEP_PASSES):
        tiles, fields, fitted = sweep_sites(
            rows._replace(layout=layout), fields, found, adapts(given)
        )
    if method.has_context:
        training = TrainingSet(schema, search.settings, layout._replace(tiles=tiles), fields.kernel)
        return _in_context(rows, training, found.response, family, method, m)
    del rows
    search.scope.release("search", "link")
    trend, of_folds = _latent_trends(fitted, scorer)
    if scorer is not None:
        steps = [job.step("residuals", t, without_trend, x, fields) for t, x in enumerate(tiles)]
        tiles = job.run("", steps)
    layout = layout._replace(tiles=tiles)
    training = TrainingSet(
        schema, search.settings, layout, fields.kernel, holds_residuals=scorer is not None
    )
    scale = fields.kernel.variance or 1.0
    untuned = Untuned(training, trend, of_folds, folds, search.layout.tiles, found.response, scale)
    if not untuned.adapts:
        return untuned
    if not isinstance(trend, Linear):
        return untuned._replace(coef=np.zeros(1))
    return with_ordinary(job, untuned._replace(coef=trend.coef))


def _scoring_estimator(method: Method, family: Family, schema: Schema) -> UserEstimator | None:
    """Return the learner whose scores are the fields' trend. One of context comes after those."""
    estimator = method.estimator
    if estimator is None:
        return None
    has_exposure = family.exposure is not None
    if has_exposure and not weight_option(estimator):
        warn(
            f"{type(estimator).__name__} takes no sample_weight, so a row's rate counts alike "
            "however small its exposure. Unless the exposures are similar, choose another learner."
        )
    if method.has_context:
        return None
    if len(schema.features) == has_exposure:
        warn("There are no features, so the estimator has nothing to learn and is left out.")
        return None
    return estimator


def _latent_trends(
    fitted: list[tuple[Linear, ...]], scorer: Scorer | None
) -> tuple[Trend, dict[int, Trend]]:
    """Return the trend of all rows, and that without each fold, from what `sweep_sites` fitted."""
    if scorer is None:
        *of_folds, trend = (LinearFields(each) if len(each) > 1 else each[0] for each in fitted)
        return trend, dict(enumerate(of_folds))
    n_fields = len(fitted[-1])
    coef = np.array([of_field.coef[: 1 + n_fields] for of_field in fitted[-1]]).T
    as_trend = partial(OnScores, response=scorer.response, coef=coef)
    return as_trend(scorer.learner), {k: as_trend(copy) for k, copy in scorer.of_folds.items()}
