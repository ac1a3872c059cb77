"""The steps of a fit: the kernel, then the trend, then block cross-validation."""

import dataclasses
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base.checks import check_predict_neighbors
from ..._base.errors import warn
from ..._engine.tile.embedding import Embedding
from ..._io.roles.schema import Schema, unused
from ..._learners.abilities import UserEstimator, splits_on_columns, weight_option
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
from .held_out import Untuned, cross_validate
from .in_context import Teaching, fit_in_context
from .latent_kernel import draw_pilot, estimate_latent
from .latent_trends import LatentDesign, Scorer
from .learners import BACKFITTING_PASSES, fit_backfitted, fit_whitened
from .linear import linear_model, with_ordinary
from .method import Method
from .shared_work import Work
from .sweeps import SWEEP_PASSES, Fields, sweep_sites, without_trend
from .tuning import needs_exact_place, tuned, validated


class Field(NamedTuple):
    """Hold the rows under their kernel, before any trend is fitted."""

    rows: Linked  # as they were read
    training: TrainingSet  # under a latent response, its tiles hold sites
    response: Response


def fit_field(
    search: Search, given: Kernel | None, family: Family | None, method: Method
) -> Field | None:
    """Fit what no learner changes. None if the fields are latent, and depend on their trend."""
    if family is None:
        training = fit_kernel(search, given)
        return Field(search.rows._replace(job=search.job), training, Normal())
    if not method.has_context:
        return None
    swept = _fit_sites(search, given, family, None, method)
    return Field(search.rows._replace(job=search.job), swept.training, swept.response)


def fit_model(
    search: Search,
    given: Kernel | None,
    family: Family | None,
    method: Method,
    field: Field | None,
    work: Work,
) -> Model:
    """Fit the trend and the tuning. ``family`` is None for the normal response."""
    job = search.job
    m = check_predict_neighbors(method.n_predict_neighbors, search.settings.n_neighbors)
    if field is None:
        assert family is not None
        untuned = _fit_latent(search, given, family, method)
    elif method.estimator is None:
        fit = field.training.least_squares(job, field.rows.links)
        return linear_model(field.training, fit, m, job.progress)
    elif method.has_context:
        return _fit_with_context(field, family, method, m, work)
    else:
        untuned = _fit_to_residuals(field, given, method)
    model = validated(job, untuned, m)
    job.release("plain")  # the baseline's rows
    return model


def _fit_with_context(
    field: Field, family: Family | None, method: Method, m: int, work: Work
) -> Model:
    """Fit trees to blurred coordinates, and fit them again if they turn out to need exact ones."""
    estimator = method.estimator
    assert estimator is not None
    _check_exposure(estimator, family)
    rows, training, response = field
    loss, quota = method.loss(family), method.quota(training.n_rows)
    teaching = Teaching(estimator, loss, quota, m, method.evaluation, splits_on_columns(estimator))
    untuned = fit_in_context(rows, training, response, teaching, work)
    hidden = cross_validate(rows.job, untuned, m)
    if needs_exact_place(untuned, hidden):
        rows.job.release("plain")
        rows = rows._replace(job=rows.job.scope("exact"))
        untuned = fit_in_context(
            rows, training, response, teaching._replace(is_blurred=False), work
        )
        hidden = cross_validate(rows.job, untuned, m)
    model = tuned(untuned, untuned.tried, hidden)
    rows.job.release("plain")  # the baseline's rows
    return model


def _fit_to_residuals(field: Field, given: Kernel | None, method: Method) -> Untuned:
    """Fit the learner of a normal response by "backfit" or "whiten"."""
    assert method.estimator is not None
    rows, training, _ = field
    quota = method.quota(training.n_rows)
    if method.backfits:
        with rows.job.as_one("Backfit", BACKFITTING_PASSES):
            untuned = fit_backfitted(rows, training, method.estimator, quota, given)
    else:
        untuned = fit_whitened(rows, training, method.estimator, quota)
    return untuned._replace(scale=training.given_variance or math.nan)


def fit_kernel(search: Search, given: Kernel | None) -> TrainingSet:
    """Return the rows under their complete kernel, which is all that the transform needs."""
    kernel = estimate_kernel(search, given)
    search.release_scan()
    holds_variance = given is not None and given.variance is not None and not local_of(given)
    return TrainingSet(
        search.scanned.schema, search.settings, search.layout, kernel, holds_variance
    )


class _Swept(NamedTuple):
    training: TrainingSet  # its tiles hold the sites
    response: Response
    fields: Fields
    trends: list[tuple[Linear, ...]]  # without each fold, and then of all rows
    scorer: Scorer | None


def _fit_sites(
    search: Search,
    given: Kernel | None,
    family: Family,
    estimator: UserEstimator | None,
    method: Method,
) -> _Swept:
    """Fit latent fields, whose trends are linear in the features or in an ``estimator``'s scores.

    Sites depend on the kernel and on the trend, so a pilot sample fits all three together. Sweeps
    then find the sites of all rows.
    """
    job, scanned = search.job, search.scanned
    schema = scanned.schema
    if scanned.n_kept < 2:
        raise ValueError("The kernel cannot be estimated from 1 sample. Give more rows.")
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
    training = TrainingSet(schema, search.settings, layout._replace(tiles=tiles), fields.kernel)
    return _Swept(training, found.response, fields, fitted, scorer)


def _fit_latent(search: Search, given: Kernel | None, family: Family, method: Method) -> Untuned:
    """Fit latent fields together with their trends."""
    job = search.job
    estimator = _scoring_estimator(method, family, search.scanned.schema)
    training, response, fields, fitted, scorer = _fit_sites(
        search, given, family, estimator, method
    )
    search.scope.release("search", "link")
    trend, of_folds = _latent_trends(fitted, scorer)
    if scorer is not None:
        tiles = enumerate(training.layout.tiles)
        steps = [job.step("residuals", t, without_trend, tile, fields) for t, tile in tiles]
        layout = training.layout._replace(tiles=job.run("", steps))
        training = dataclasses.replace(training, layout=layout, holds_residuals=True)
    scale = fields.kernel.variance or 1.0
    untuned = Untuned(training, trend, of_folds, fields.folds, search.layout.tiles, response, scale)
    if not untuned.adapts:
        return untuned
    if not isinstance(trend, Linear):
        return untuned._replace(coef=np.zeros(1))
    return with_ordinary(job, untuned._replace(coef=trend.coef))


def _check_exposure(estimator: UserEstimator, family: Family | None) -> None:
    if family is not None and family.exposure is not None and not weight_option(estimator):
        warn(
            f"{type(estimator).__name__} takes no sample_weight, so a row's rate counts alike "
            "however small its exposure. Unless the exposures are similar, choose another learner."
        )


def _scoring_estimator(method: Method, family: Family, schema: Schema) -> UserEstimator | None:
    """Return the learner whose scores are the fields' trend, if there is one."""
    estimator = method.estimator
    if estimator is None:
        return None
    _check_exposure(estimator, family)
    has_exposure = family.exposure is not None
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
