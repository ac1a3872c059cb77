"""The steps of a fit to classes, counts or amounts, whose Gaussian field is latent."""

import dataclasses
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base.errors import warn
from ..._engine.tile.embedding import Embedding
from ..._io.roles.schema import Schema, unused
from ..._learners.abilities import UserEstimator, weight_option
from ...kernels import Kernel
from ..kernel.covariance import adapts, is_estimated
from ..kernel.search import Search
from ..predict.training_set import TrainingSet
from ..predict.trends import Linear, LinearFields, OnScores, Trend
from ..response.base import Response
from ..response.sites import SITES
from .families import Family, first_response, tallied
from .folds import Folds
from .latent_kernel import draw_pilot, estimate_latent
from .latent_trends import LatentDesign, Scorer
from .linear import with_ordinary
from .method import Method
from .sweeps import SWEEP_PASSES, Fields, sweep_sites, without_trend
from .untuned import Untuned


class Swept(NamedTuple):
    """Hold the latent fields once the sites of all rows have settled."""

    training: TrainingSet  # its tiles hold the sites
    response: Response
    fields: Fields
    trends: list[tuple[Linear, ...]]  # without each fold, and then of all rows
    scorer: Scorer | None


def fit_sites(
    search: Search,
    given: Kernel | None,
    family: Family,
    estimator: UserEstimator | None,
    method: Method,
) -> Swept:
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
    training = TrainingSet(
        schema,
        search.settings,
        layout._replace(tiles=tiles),
        fields.kernel,
        is_estimated=is_estimated(given, schema),
    )
    return Swept(training, fields.response, fields, fitted, scorer)


def fit_latent(search: Search, given: Kernel | None, family: Family, method: Method) -> Untuned:
    """Fit latent fields together with their trends."""
    job = search.job
    estimator = _scoring_estimator(method, family, search.scanned.schema)
    training, response, fields, fitted, scorer = fit_sites(search, given, family, estimator, method)
    search.scope.release("search", "link")
    trend, of_folds = _latent_trends(fitted, scorer)
    if scorer is not None:
        tiles = enumerate(training.layout.tiles)
        steps = [job.step("residuals", t, without_trend, tile, fields) for t, tile in tiles]
        layout = training.layout._replace(tiles=job.run("", steps))
        training = dataclasses.replace(training, layout=layout, holds_residuals=True)
    scale = fields.kernel.variance or 1.0
    untuned = Untuned(training, trend, of_folds, fields.folds, search.layout.tiles, response, scale)
    if not untuned.blends:
        return untuned
    if not isinstance(trend, Linear):
        return untuned._replace(coef=np.zeros(1))
    return with_ordinary(job, untuned._replace(coef=trend.coef))


def check_exposure(estimator: UserEstimator, family: Family | None) -> None:
    """Warn of a learner that cannot weigh a rate by its exposure."""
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
    check_exposure(estimator, family)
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
