"""The steps of a fit: the kernel, then the trend, then block cross-validation."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from .._base.checks import check_choice, check_count, check_predict_neighbors, check_regressor
from .._base.errors import warn
from .._engine.graph.job import Job
from .._engine.sampling import Quota, design_effect
from .._engine.tile.bundle import Bundle
from .._engine.tile.embedding import Embedding
from .._engine.tile.schema import Schema, unused
from ..kernels import Kernel, local_of
from .constants import FEWEST_LEARNER_ROWS
from .kernel.covariance import adapts
from .kernel.estimation import estimate_kernel
from .kernel.sampling import Linked
from .kernel.search import Search
from .mean.abilities import UserEstimator, takes_evaluation, weight_option
from .mean.backfitted import BACKFITTING_PASSES, fit_backfitted
from .mean.baseline import with_ordinary
from .mean.constraints import beyond_context
from .mean.distributed import check_can_train
from .mean.in_context import Evaluation, fit_in_context
from .mean.latent import LatentDesign, Scorer
from .mean.least_squares import LeastSquares, fit_least_squares
from .mean.losses import Loss, loss_of
from .mean.trends import Linear, LinearFields, OnScores, Trend
from .mean.whitened import fit_whitened
from .model import Model
from .response.base import Normal, Response
from .response.estimate import estimate_latent
from .response.pilot import draw_pilot
from .response.sites import SITES
from .response.sweeps import SWEEP_PASSES, Fields, sweep_sites, without_trend
from .response.targets import Family, first_response, tallied
from .training_set import TrainingSet
from .validation.calibration import Calibration
from .validation.cross_fit import Untuned, is_blended
from .validation.folds import Folds
from .validation.tuning import validated

_ALL_ROWS = 10**15


class Method(NamedTuple):
    """How the trend is fitted. With no ``estimator`` it is linear, whatever ``name`` says."""

    estimator: UserEstimator | None = None
    name: str = "context"
    n_predict_neighbors: int | str | None = None  # for which the intervals are calibrated
    max_learner_rows: int | None = None
    evaluation: Evaluation | None = None

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Self:
        """Read an estimator's keywords. With no method named, choose the best that suits it."""
        estimator, name = keywords["estimator"], keywords["method"]
        check_regressor(estimator)
        if name is None:
            name = "backfit" if estimator is not None and beyond_context(estimator) else "context"
        rest = map(keywords.get, ("n_predict_neighbors", "max_learner_rows"))
        return cls(estimator, name, *rest)

    def check(self, has_weights: bool = False) -> None:
        check_choice("method", self.name, ("whiten", "backfit", "context"))
        estimator = self.estimator
        if estimator is not None and self.has_context and (broken := beyond_context(estimator)):
            raise ValueError(
                f"Under method='context', a feature also acts through the trend and the context "
                f"columns, so {broken} would not hold for the predictions. Use method='backfit'."
            )
        if self.max_learner_rows is not None:
            check_count("max_learner_rows", self.max_learner_rows, _ALL_ROWS, FEWEST_LEARNER_ROWS)
        if estimator is not None:
            check_can_train(estimator, self.evaluation is not None)
        if has_weights and estimator is not None and weight_option(estimator) is None:
            raise ValueError(
                f"{type(estimator).__name__} takes no sample_weight. Choose a learner that does "
                "or, to say that some measurements are imprecise, give their variances as noise=."
            )
        if self.evaluation and not (
            estimator is not None and self.has_context and takes_evaluation(estimator)
        ):
            raise ValueError(
                "eval_set needs method='context', and an estimator whose fit takes eval_set or "
                "X_val. Without it, a learner that is set to stop early gets held-out places."
            )

    @property
    def has_context(self) -> bool:
        return self.estimator is not None and self.name == "context"

    @property
    def backfits(self) -> bool:
        return self.estimator is not None and self.name == "backfit"

    @property
    def row_order(self) -> str:
        """Only a learner of whitened rows needs them back in the input's order."""
        return "input" if self.estimator is not None and self.name == "whiten" else "tile"

    def loss(self, family: Family | None) -> Loss:
        """Return the learner's loss as this fit honours it, or refuse one that it cannot."""
        name = "normal" if family is None else family.name
        if self.estimator is None or name == "class":
            return Loss()
        loss, learner = loss_of(self.estimator), type(self.estimator).__name__
        if self.has_context and name == "normal":
            return loss
        # The absolute error, like a function of the user's, is often chosen only to be robust.
        if not loss.is_mean and loss.quantile in (None, 0.5):
            return Loss()
        if loss.quantile is not None and name != "normal":
            raise ValueError(
                f"{learner} has {loss.name}, and family={name!r} predicts means. Leave out the "
                "family, or fit a mean and take its quantiles from predict_interval."
            )
        if loss.is_own and not self.has_context and name in ("normal", "positive"):
            constraint = beyond_context(self.estimator)
            remedy = "Leave out method=, which then is 'context'."
            if constraint:
                remedy = f"Only that method keeps {constraint}, so leave out one of the two."
            raise ValueError(
                f"{learner} has {loss.name}, which needs the target as it is, but "
                f"method={self.name!r} fits it to residuals of kriging. {remedy}"
            )
        return loss

    def quota(self, n_rows: int) -> Quota:
        return Quota(int(self.max_learner_rows or _ALL_ROWS), n_rows)

    def check_features(self, schema: Schema) -> None:
        if self.backfits and not schema.features:
            raise ValueError(
                "method='backfit' fits the estimator to the features, and X has none besides its "
                f"coordinates (n_features={len(schema.coords)}). Add some, or leave out the "
                "estimator for ordinary kriging."
            )


def fit_model(search: Search, given: Kernel | None, family: Family | None, method: Method) -> Model:
    """``family`` is None for the normal response."""
    m = check_predict_neighbors(method.n_predict_neighbors, search.settings.n_neighbors)
    if family is not None:
        return validated(search.job, _fit_latent(search, given, family, method, m), m)
    training = fit_kernel(search, given)
    rows = search.rows._replace(job=search.job)
    if method.estimator is None:
        arrays = training.whitened(rows.job, rows.links)
        fit = fit_least_squares(arrays["X"], arrays["y"], rows.job.progress)
        return linear_model(training, fit, m, rows.job.progress)
    learning = method.estimator, method.quota(training.n_rows)
    if method.has_context:
        untuned = _in_context(rows, training, Normal(), None, method, m)
        return validated(rows.job, untuned, m)
    if method.backfits:
        with rows.job.as_one("Backfit", BACKFITTING_PASSES):
            untuned = fit_backfitted(rows, training, *learning, given)
    else:
        untuned = fit_whitened(rows, training, *learning)
    return validated(rows.job, untuned._replace(scale=training.given_variance or math.nan), m)


def _in_context(
    rows: Linked,
    training: TrainingSet,
    response: Response,
    family: Family | None,
    method: Method,
    m: int,
) -> Untuned:
    assert method.estimator is not None
    learning = method.estimator, method.loss(family), method.quota(training.n_rows)
    return fit_in_context(rows, training, response, *learning, m, method.evaluation)


def fit_kernel(search: Search, given: Kernel | None) -> TrainingSet:
    """The rows under their complete kernel, which is all that the transform needs."""
    kernel = estimate_kernel(search, given)
    search.release_scan()
    holds_variance = given is not None and given.variance is not None and not local_of(given)
    return TrainingSet(
        search.scanned.schema, search.settings, search.layout, kernel, holds_variance
    )


def linear_model(
    training: TrainingSet,
    fit: LeastSquares,
    m: int,
    progress: bool | None,
    shares: list[Bundle] | None = None,
) -> Model:
    """Under a named kernel, the error variance of generalised least squares has a closed form.

    ``shares`` are as for `ordinary_trend`.
    """
    scale = training.error_variance(fit.residual_variance)
    job, is_weighted = Job(None, progress), training.schema.weight is not None
    effect = design_effect(job.scope("effect"), training.layout) if is_weighted else 1.0
    trend = Linear(fit.coef, fit.root, scale * effect)
    if not is_blended(training) or training.n_rows < 3 * fit.root.shape[1]:
        return Model(training, trend, Calibration(scale))
    coef = trend.coef if trend.coef.ndim == 1 else None
    untuned = Untuned(training, trend, {0: trend}, scale=scale, coef=coef)
    return validated(job, with_ordinary(job, untuned, shares), m)


def _fit_latent(
    search: Search, given: Kernel | None, family: Family, method: Method, m: int
) -> Untuned:
    """Sites depend on the kernel and on the trend, so a pilot fits all three together."""
    job, scanned, schema = search.job, search.scanned, search.scanned.schema
    estimator, quota = method.estimator, method.quota(scanned.n_kept)
    if scanned.n_kept < 2:
        raise ValueError("The kernel cannot be estimated from 1 sample. Give more rows.")
    if estimator is not None and family.exposure is not None and not weight_option(estimator):
        warn(
            f"{type(estimator).__name__} takes no sample_weight, so a row's rate counts alike "
            "however small its exposure. Unless the exposures are similar, choose another learner."
        )
    if method.has_context:
        estimator = None  # it comes after the fields
    elif estimator is not None and len(schema.features) == (family.exposure is not None):
        warn("There are no features, so the estimator has nothing to learn and is left out.")
        estimator = None
    matrix = np.diag([*[1.0] * (schema.n_dimensions - 1), search.speed()])
    search.move(Embedding(matrix, scanned.box.mean(axis=0)))
    scope, layout, scorer = search.scope, search.layout, None
    pilot = draw_pilot(scope, layout.tiles, schema)
    tallies = tallied(scope, layout.tiles, schema, family)
    response = first_response(family, schema, tallies, family.seen(pilot.values), scanned.n_kept)
    if estimator is not None:
        scorer = Scorer.of(scope, layout, schema, response, estimator, quota)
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
    trend: Trend
    *of_folds, trend = (LinearFields(each) if each[1:] else each[0] for each in fitted)
    trends: dict[int, Trend] = dict(enumerate(of_folds))
    if scorer is not None:
        coef = np.array([own.coef[: 1 + len(fitted[-1])] for own in fitted[-1]]).T
        trend = OnScores(scorer.learner, response, coef)
        trends = {k: trend._replace(learner=own) for k, own in scorer.of_folds.items()}
        tiles = job.run(
            "", [job.step("residuals", t, without_trend, x, fields) for t, x in enumerate(tiles)]
        )
    layout = layout._replace(tiles=tiles)
    training = TrainingSet(schema, search.settings, layout, fields.kernel, False, bool(scorer))
    judging = trends, folds, search.layout.tiles
    untuned = Untuned(training, trend, *judging, found.response, fields.kernel.variance or 1.0)
    if not (response.is_measured and is_blended(training)):
        return untuned
    if not isinstance(trend, Linear):
        return untuned._replace(coef=np.zeros(1))
    return with_ordinary(job, untuned._replace(coef=trend.coef))
