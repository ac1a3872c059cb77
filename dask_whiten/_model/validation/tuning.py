"""The last step of a fit: the errors in hidden blocks set the blend, variance and response.

Points in one block err together, so they count as a few. Each estimate has a prior, to which it
falls back where there are few blocks.
"""

import dataclasses
import math

import numpy as np

from ..._engine.graph.job import Job
from ..._engine.tile.field import bands_of
from ...kernels import local_of
from ..constants import (
    BAND_POINTS,
    BLOCK_CORRELATION,
    MOST_BANDS,
    SPREAD_PRIOR,
    STATION_CORRELATION,
)
from ..mean.context import OnContext
from ..mean.trends import Linear, Query
from ..model import Model, field_of
from ..response.audit import warn_of_misfits
from ..response.base import Gaussian, HeldOut, Latent, Normal, Numeric, Observed, Response
from ..response.quantity import Quantity
from .blend import Blend, Candidate, Candidates, Trial, fit_blend, prior_blend
from .blocks import Hidden, cross_validate
from .calibration import Calibration, fit_calibration, scale_of
from .cross_fit import Untuned, is_blended
from .quantiles import fit_quantile_blend

_CENSORED_ROUNDS = 3


def validated(job: Job, untuned: Untuned, m: int) -> Model:
    """``m`` is the number of neighbours that the model will predict from."""
    training, response, trend = untuned.training, untuned.response, untuned.trend
    blends = isinstance(trend, OnContext) or (is_blended(training) and response.is_measured)
    new = training.schema.for_new_rows(has_noise=not response.is_latent)
    query = Query(training.schema, new, training.covariance, untuned.coef)
    summary = training.exponential if blends and response.is_measured else None
    baselines, blend = untuned.baselines or {}, Blend()
    if isinstance(trend, OnContext):
        blend = prior_blend(Candidates(query, trend, summary).distinct)
    model = Model(untuned.final or training, trend, Calibration(untuned.scale), response, blend)
    candidates = {
        k: Candidates(query, own, summary, baselines.get(k)) for k, own in untuned.trends.items()
    }
    hidden = cross_validate(job.scope("validate"), untuned, candidates, m) if candidates else None
    if hidden is None or not (hidden.trial.v > 0).all():
        return model

    if isinstance(response, Quantity):
        field = field_of(hidden.trial, blend, model.calibration, response)
        hidden = hidden.take(~response.is_outlier(_seen(hidden), field, training.n_rows))
    trial, y, names = hidden.trial, hidden.y, next(iter(candidates.values())).distinct
    is_new = ~trial.at_station & (trial.at_station.mean() > 0.5)
    weight = 1 / (1 + np.where(is_new, STATION_CORRELATION, BLOCK_CORRELATION) * (hidden.crowd - 1))
    # A table too small to sample is predicted whole at every size, and its rows are still the same.
    weight /= max(1.0, min(len(np.unique(hidden.size)), len(y) / training.n_rows)) ** 0.5
    gaps = _nodes(trial.gap, weight) if blends or response.is_latent else np.zeros(1)
    calibration, bands = model.calibration, bands_of(trial.gap, gaps) * weight[:, None]
    if (level := model.quantile) is not None:
        blend = fit_quantile_blend(names, trial.predictions[..., 0], y[:, 0], bands, gaps, level)
        calibration = fit_calibration(blend.mean(trial) - y, trial, weight, gaps)
    elif not response.is_latent:
        errors = trial.predictions - y[:, None]
        if isinstance(trend, Linear):  # which was fitted to the hidden rows too
            errors /= 1 - trend.root.shape[1] / training.n_rows
        trial = trial._replace(predictions=y[:, None] + errors)
        blend, calibration = _tuned(Gaussian(y, 0 * y), trial, names, weight, gaps)
    elif blends and response.is_measured:
        blend = prior_blend(names)
        for _ in range(_CENSORED_ROUNDS):
            known = _known(response, hidden, field_of(trial, blend, calibration, response))
            blend, calibration = _tuned(known, trial, names, weight, gaps)
    else:
        blend = _latent_blend(model, hidden, bands, gaps) if blends else blend
        if isinstance(response, Quantity) and local_of(training.kernel):
            field = field_of(trial, blend, calibration, response)
            factor = _variance_factor(response, _seen(hidden), field, weight)
            calibration = calibration._replace(scale=calibration.scale * factor)
    field = field_of(trial, blend, calibration, response)
    held = HeldOut(Observed(y, hidden.exposure), field, weight, trial.gap, gaps)
    response = response.calibrated(held)
    held = held._replace(field=response.corrected(field))
    response = response.with_tails(held) if blends else response
    if isinstance(response, Quantity):
        warn_of_misfits(response, held, training.schema.targets[0])
    scores = None
    if blends and isinstance(response, Normal):
        scores = _scores(hidden._replace(trial=trial), names, field, response, summary is not None)
    if blends and response.is_measured:
        local = local_of(training.kernel)  # whose knots have seen the hidden rows
        calibration = calibration._replace(
            scale=calibration.scale * (1 + (local.optimism if local else 0.0)), coef=untuned.coef
        )
    elif (given := training.given_variance) is not None:  # a learner can only add to it
        a, b, c = calibration.shares[0] * calibration.scale / given
        calibration = Calibration(given, np.array([[max(a + b, 1.0), 0.0, c]]))
    if (blend := blend.without_idle()).needs_baseline and untuned.fit_baseline:
        blend = blend._replace(baseline=untuned.fit_baseline())
    return Model(model.training, model.trend, calibration, response, blend, scores)


def calibrated_on(model: Model, hidden: Hidden) -> Model:
    """With the variance and the tails of its errors at the user's rows. Its means stay."""
    trial, y, weight = hidden.trial, hidden.y, np.ones(len(hidden.y))
    gaps = _nodes(trial.gap, weight)
    calibration = fit_calibration(model.blend.mean(trial) - y, trial, weight, gaps)
    field = field_of(trial, model.blend, calibration, model.response)
    held = HeldOut(Observed(y, hidden.exposure), field, weight, trial.gap, gaps)
    calibration = calibration._replace(coef=model.calibration.coef)
    return dataclasses.replace(
        model, calibration=calibration, response=model.response.with_tails(held)
    )


def _tuned(
    known: Gaussian,
    trial: Trial,
    names: tuple[Candidate, ...],
    weight: np.ndarray,
    gaps: np.ndarray,
) -> tuple[Blend, Calibration]:
    """``known`` is what the hidden rows tell of the field."""
    errors, blend = trial.predictions - known.mean[:, None], Blend(names)
    if names[1:]:
        errors /= np.sqrt(scale_of(errors[:, 0], trial, weight))
        blend = fit_blend(names, errors, bands_of(trial.gap, gaps) * weight[:, None], gaps)
    error = np.sqrt((blend.mean(trial) - known.mean) ** 2 + known.variance)
    return blend, fit_calibration(error, trial, weight, gaps)


def _seen(hidden: Hidden) -> Observed:
    return Observed(hidden.y[:, 0], hidden.exposure[:, 0])


def _known(response: Response, hidden: Hidden, field: Gaussian) -> Gaussian:
    """The field once the hidden rows are seen. Fitting to that in turns is the EM algorithm."""
    assert isinstance(response, Latent)
    (gradient, curvature), (m, v) = response.derivatives(_seen(hidden), field), field
    return Gaussian(m + v * gradient, np.maximum(v - v**2 * curvature, 0.0))


def _variance_factor(
    response: Latent, seen: Observed, field: Gaussian, weight: np.ndarray
) -> float:
    """The factor on the field's variance that makes the hidden rows likeliest, by scoring."""
    log = 0.0
    for _ in range(3):
        v = field.variance * math.exp(log)
        gradient, curvature = response.derivatives(seen, Gaussian(field.mean, v))
        score = (v * (gradient**2 - curvature))[:, 0] / 2
        information = (weight * score**2).sum() + SPREAD_PRIOR**-2
        log += float(((weight * score).sum() - log * SPREAD_PRIOR**-2) / information)
    return math.exp(log)


def _latent_blend(model: Model, hidden: Hidden, bands: np.ndarray, gaps: np.ndarray) -> Blend:
    """Newton's method on the held-out likelihood: least squares of the sites that it leaves."""
    blend, response, trial = model.blend, model.response, hidden.trial
    assert isinstance(response, Latent)
    for _ in range(4):
        field = field_of(trial, blend, model.calibration, response)
        sites = response.sites(_seen(hidden), field)
        errors = trial.predictions - sites.mean[:, None]
        errors /= np.sqrt(sites.variance + field.variance)[:, None]
        found = fit_blend(blend.candidates, errors, bands, gaps, are_standard=True)
        blend = found._replace(weights=0.7 * found.weights + 0.3 * blend.weights)
    return blend


def _nodes(gap: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Even steps in the log of the gap, from the commonest small one to nearly the widest."""
    gap = gap[gap > -300]
    if not len(gap):
        return np.zeros(1)
    low, high = np.quantile(gap, [0.05, 0.95])
    return np.linspace(
        low, high, int(max(1, min(weight.sum() / BAND_POINTS + 1, 1.5 + high - low, MOST_BANDS)))
    )


def _scores(
    hidden: Hidden,
    names: tuple[Candidate, ...],
    field: Gaussian,
    response: Numeric,
    has_summary: bool,
) -> np.ndarray:
    """(sizes of block, SCORES), of the first target."""
    from scipy.special import erf

    y, std = hidden.y[:, 0], np.sqrt(field.variance[:, 0])
    errors = dict(zip(names, hidden.trial.predictions[..., 0].T - y, strict=True))
    exponential = errors.get("summary" if has_summary else "kernel", y * np.nan)
    others = exponential, errors.get("baseline", y * np.nan)
    z = (error := field.mean[:, 0] - y) / std
    crps = z * erf(z / math.sqrt(2)) + (math.sqrt(2) * np.exp(-(z**2) / 2) - 1) / math.sqrt(math.pi)
    covered = np.abs(error) <= response.quantile(0 * y, std**2, hidden.exposure, 0.975)
    table = []
    for size in np.unique(hidden.size):
        rows = hidden.size == size
        gap = np.median(hidden.trial.nearest[rows])
        rmse = np.sqrt(np.square([error, *others])[:, rows].mean(axis=1))
        means = (std * crps)[rows].mean(), covered[rows].mean()
        table.append([size, rows.sum(), math.exp(gap) * (gap > -300), *rmse, *means])
    return np.array(table)
