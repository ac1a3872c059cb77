"""The last step of every fit: held-out errors set the blend, the variance and the response.

Each estimate has a prior, to which it falls back where there are few blocks.
"""

import math

import numpy as np

from ..._engine.graph.job import Job
from ...kernels import local_of
from ..constants import SHARP_PLACE, SPREAD_PRIOR
from ..predict.blend import Blend
from ..predict.calibration import Calibration
from ..predict.context import OnContext
from ..predict.model import Model, field_of
from ..predict.trends import Candidate
from ..response.audit import warn_of_misfits
from ..response.base import Gaussian, HeldOut, Latent, Normal, Observed, Response
from ..response.quantity import Quantity
from .evidence import Evidence, optimism_of, scores_of_blocks, weighed
from .held_out import Hidden, cross_validate
from .spread import reach_of, with_spread
from .untuned import Untuned
from .weights import fit_blend, fit_calibration, fit_quantile_blend, prior_blend, scale_of

_CENSORED_ROUNDS = 3


def validated(job: Job, untuned: Untuned, m: int) -> Model:
    """Tune a model by block cross-validation. It will predict from ``m`` neighbours."""
    return tuned(untuned, untuned.tried, cross_validate(job, untuned, m))


def needs_exact_place(untuned: Untuned, hidden: Hidden | None) -> bool:
    """Say whether the features' effects change so sharply with place that a blur costs accuracy.

    It costs about as much as it changes the learner's predictions of held-out rows.
    """
    if untuned.blur is None or hidden is None or not (v := hidden.trial.v).all():
        return False
    moved = hidden.table.copy()
    untuned.blur.move(moved, np.arange(len(moved)))
    learnt = hidden.trial.predictions[:, untuned.tried.index("context")]
    change = np.zeros(learnt.shape)
    for fold in np.unique(hidden.fold).tolist():
        query, trend, *_ = untuned.candidates(fold)
        assert isinstance(trend, OnContext)
        rows = hidden.fold == fold
        after, before = (
            trend.learnt(query, table[rows], 0 * learnt[rows], v[rows])
            for table in (moved, hidden.table)
        )
        change[rows] = after - before
    if isinstance(response := untuned.response, Latent):
        field = Gaussian(learnt, untuned.scale * v + 0 * learnt)
        _, curvature = response.derivatives(hidden.seen, field)
    else:
        curvature = 1 / (v * scale_of(learnt - hidden.y, hidden.trial, np.ones(len(v))))
    return bool(np.mean((curvature * change**2).sum(axis=1)) > SHARP_PLACE)


def tuned(untuned: Untuned, names: tuple[Candidate, ...], hidden: Hidden | None) -> Model:
    """Finish a model from what the candidates ``names`` said of held-out points, if any."""
    training, response = untuned.training, untuned.response
    blend, scores = untuned.blend, None
    calibration = Calibration(untuned.scale, lacks_learner=untuned.is_prefit)
    if hidden is not None and (hidden.trial.v > 0).all():
        evidence = weighed(untuned, names, hidden)
        blend, calibration = _fit_blend_and_variance(untuned, evidence)
        if untuned.follows_rows and untuned.calibrates and response.is_measured:
            error = _errors(response, evidence.hidden, blend, calibration)
            calibration = with_spread(calibration, blend, evidence, error, training.schema)
        response = _fit_response(untuned, evidence, blend, calibration)
        if untuned.calibrates and isinstance(response, Normal) and not untuned.is_prefit:
            field = field_of(evidence.trial, blend, calibration, response)
            scores = scores_of_blocks(evidence, field, response, training.exponential is not None)
        calibration = _with_final_scale(untuned, calibration, evidence)
        if untuned.follows_rows and training.given_variance is None:
            reach = reach_of(untuned.trend, evidence.trial.values, training.schema)
            calibration = calibration._replace(reach=reach)
        blend = blend.without_idle()._replace(station_step=float(evidence.trial.step.max()))
    if blend.needs_baseline and untuned.baselines is not None:
        blend = blend._replace(baseline=untuned.baselines.fit_whole())
    return Model(untuned.final or training, untuned.trend, calibration, response, blend, scores)


def _fit_response(
    untuned: Untuned, evidence: Evidence, blend: Blend, calibration: Calibration
) -> Response:
    """Correct the response's mean and its tails, from what the model says of the hidden rows."""
    hidden, trial, gaps = evidence.hidden, evidence.trial, evidence.gaps
    seen = Observed(hidden.y, hidden.exposure)
    field = field_of(trial, blend, calibration, untuned.response)
    held = HeldOut(seen, field, evidence.weight, trial.gap, gaps, trial.are_new_stations(gaps))
    response = untuned.response.calibrated(held)
    held = held._replace(field=field_of(trial, blend, calibration, response))
    if isinstance(response, Quantity):
        warn_of_misfits(response, held, untuned.training.schema.targets[0])
    if not untuned.calibrates:
        return response
    if (local := local_of(untuned.training.kernel)) and not untuned.is_prefit:
        mean, variance = held.field
        held = held._replace(field=Gaussian(mean, variance / (1 + local.factor_optimism)))
    response = response.with_tails(held)
    if isinstance(response, Normal) and untuned.follows_rows:
        response = response.with_tails_by_prediction(held)
    return response


def _fit_blend_and_variance(untuned: Untuned, evidence: Evidence) -> tuple[Blend, Calibration]:
    """Judge the candidates by the loss that suits what the rows tell of the field.

    A quantile has its own loss. Normal rows have the squared error, and so do positive amounts,
    once the censored ones are filled in. Classes and counts have their likelihood.
    """
    names, hidden, weight, gaps, _ = evidence
    trial, y, response = hidden.trial, hidden.y, untuned.response
    if (level := untuned.trend.loss.quantile) is not None:
        predictions = trial.predictions[..., 0]
        blend = fit_quantile_blend(names, predictions, y[:, 0], evidence.bands, gaps, level)
        return blend, fit_calibration(blend.mean(trial) - y, trial, weight, gaps)
    if not isinstance(response, Latent):
        return _by_squares(Gaussian(y, 0 * y), evidence)

    calibration = Calibration(untuned.scale)
    if untuned.calibrates and response.is_measured:
        # Fitting in turns to the field, given the censored rows, is the EM algorithm.
        blend = prior_blend(names)
        for _ in range(_CENSORED_ROUNDS):
            field = field_of(trial, blend, calibration, response)
            blend, calibration = _by_squares(_once_seen(response, hidden.seen, field), evidence)
        return blend, calibration

    blend = untuned.blend
    if untuned.blends:
        blend = _by_likelihood(response, blend, calibration, evidence)
    if isinstance(response, Quantity) and local_of(untuned.training.kernel):
        field = field_of(trial, blend, calibration, response)
        factor = _variance_factor(response, hidden.seen, field, weight)
        calibration = calibration._replace(scale=calibration.scale * factor)
    return blend, calibration


def _with_final_scale(
    untuned: Untuned, calibration: Calibration, evidence: Evidence
) -> Calibration:
    """Allow for what the kernel has seen of the hidden rows, or keep a variance that was given."""
    if untuned.calibrates and untuned.response.is_measured:
        local = local_of(untuned.training.kernel)
        optimism = local.optimism if local and not untuned.is_prefit else 0.0
        if not untuned.is_released:
            calibration = calibration.times(optimism_of(untuned, evidence))
        return calibration._replace(scale=calibration.scale * (1 + optimism), coef=untuned.coef)
    if (given := untuned.training.given_variance) is None:
        return calibration
    a, b, c = calibration.shares[0] * calibration.scale / given
    return Calibration(given, np.array([[max(a + b, 1.0), 0.0, c]]))  # a learner only adds to it


def _errors(
    response: Response, hidden: Hidden, blend: Blend, calibration: Calibration
) -> np.ndarray:
    """Return the (points, targets) sizes of the errors, or what a censored row tells of its own."""
    mean = blend.mean(hidden.trial)
    if not isinstance(response, Latent):
        return mean - hidden.y
    known = _once_seen(response, hidden.seen, field_of(hidden.trial, blend, calibration, response))
    return np.sqrt((mean - known.mean) ** 2 + known.variance)


def _by_squares(known: Gaussian, evidence: Evidence) -> tuple[Blend, Calibration]:
    """Fit both to squared errors. ``known`` is what the hidden rows tell of the field."""
    names, hidden, weight, gaps, _ = evidence
    trial = hidden.trial
    blend = Blend(names)
    if len(names) > 1:
        errors = trial.predictions - known.mean[:, None]
        errors /= np.sqrt(scale_of(errors[:, 0], trial, weight))
        blend = fit_blend(names, errors, evidence.bands, gaps)
    error = np.sqrt((blend.mean(trial) - known.mean) ** 2 + known.variance)
    return blend, fit_calibration(error, trial, weight, gaps)


def _by_likelihood(
    response: Latent, blend: Blend, calibration: Calibration, evidence: Evidence
) -> Blend:
    """Climb the held-out likelihood by Newton's method, which is least squares of the sites."""
    trial, bands = evidence.trial, evidence.bands
    for _ in range(4):
        field = field_of(trial, blend, calibration, response)
        sites = response.sites(evidence.hidden.seen, field)
        errors = trial.predictions - sites.mean[:, None]
        errors /= np.sqrt(sites.variance + field.variance)[:, None]
        step = fit_blend(blend.candidates, errors, bands, evidence.gaps, are_standard=True)
        blend = step._replace(weights=0.7 * step.weights + 0.3 * blend.weights)
    return blend


def _once_seen(response: Latent, seen: Observed, field: Gaussian) -> Gaussian:
    """Return the field as it is once the hidden rows are seen."""
    gradient, curvature = response.derivatives(seen, field)
    mean, variance = field
    return Gaussian(mean + variance * gradient, np.maximum(variance - variance**2 * curvature, 0.0))


def _variance_factor(
    response: Latent, seen: Observed, field: Gaussian, weight: np.ndarray
) -> float:
    """Find the factor on the field's variance that makes the hidden rows likeliest, by scoring."""
    log = 0.0
    for _ in range(3):
        v = field.variance * math.exp(log)
        gradient, curvature = response.derivatives(seen, Gaussian(field.mean, v))
        score = (v * (gradient**2 - curvature))[:, 0] / 2
        information = (weight * score**2).sum() + SPREAD_PRIOR**-2
        log += float(((weight * score).sum() - log * SPREAD_PRIOR**-2) / information)
    return math.exp(log)
