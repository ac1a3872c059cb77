"""The last step of every fit: held-out errors set the blend, the variance and the response.

Points in one block err together, so they count as a few. Each estimate has a prior, to which it
falls back where there are few blocks.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._engine.graph.job import Job
from ..._engine.tile.field import bands_of
from ...kernels import local_of
from ..constants import (
    BAND_POINTS,
    BLOCK_CORRELATION,
    FEWEST_AT_STATIONS,
    MOST_BANDS,
    MOST_OPTIMISM,
    SHARP_PLACE,
    SPREAD_PRIOR,
    STATION_CORRELATION,
    STATION_OPTIMISM,
)
from ..predict.blend import Blend, Trial
from ..predict.calibration import Calibration
from ..predict.context import OnContext
from ..predict.model import Model, field_of
from ..predict.trends import Candidate, Linear
from ..response.audit import warn_of_misfits
from ..response.base import Gaussian, HeldOut, Latent, Normal, Numeric, Observed, Response
from ..response.quantity import Quantity
from .held_out import Hidden, Untuned, cross_validate
from .spread import reach_of, with_spread
from .weights import fit_blend, fit_calibration, fit_quantile_blend, prior_blend, scale_of

_CENSORED_ROUNDS = 3


class _Evidence(NamedTuple):
    """Hold the held-out points, with how much each counts."""

    names: tuple[Candidate, ...]  # of the candidates that were tried
    hidden: Hidden
    weight: np.ndarray
    gaps: np.ndarray  # at which there are points enough for an estimate each
    fairness: np.ndarray  # the share of a point's weight with which it compares the candidates

    @property
    def trial(self) -> Trial:
        return self.hidden.trial

    @property
    def bands(self) -> np.ndarray:
        """Return each point's (points, gaps) weight in the blend for each size of gap."""
        return bands_of(self.trial.gap, self.gaps) * (self.weight * self.fairness)[:, None]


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
        if hidden.trial.at_station.sum() < FEWEST_AT_STATIONS:
            untuned, hidden = _without_stations(untuned, hidden)
        evidence = _weighed(untuned, names, hidden)
        blend, calibration = _fit_blend_and_variance(untuned, evidence)
        if untuned.calibrates and response.is_measured:
            error = _errors(response, evidence.hidden, blend, calibration)
            points = evidence.hidden, error, evidence.weight
            calibration = with_spread(calibration, blend, *points, training.schema)
        field = field_of(evidence.trial, blend, calibration, response)
        seen = Observed(evidence.hidden.y, evidence.hidden.exposure)
        gaps = evidence.trial.gap, evidence.gaps, evidence.trial.are_new_stations(evidence.gaps)
        held = HeldOut(seen, field, evidence.weight, *gaps)
        response = response.calibrated(held)
        held = held._replace(field=response.corrected(field))
        if untuned.calibrates:
            response = response.with_tails(held)
        if isinstance(response, Quantity):
            warn_of_misfits(response, held, training.schema.targets[0])
        if untuned.calibrates and isinstance(response, Normal) and not untuned.is_prefit:
            scores = _scores(evidence, field, response, training.exponential is not None)
        calibration = _with_final_scale(untuned, calibration, evidence)
        if training.given_variance is None:
            reach = reach_of(untuned.trend, evidence.trial.values, training.schema)
            calibration = calibration._replace(reach=reach)
        blend = blend.without_idle()._replace(station_step=untuned.station_step)
    if blend.needs_baseline and untuned.baselines is not None:
        blend = blend._replace(baseline=untuned.baselines.fit_whole())
    return Model(untuned.final or training, untuned.trend, calibration, response, blend, scores)


def _without_stations(untuned: Untuned, hidden: Hidden) -> tuple[Untuned, Hidden]:
    """Treat known stations as any other place."""
    trial = hidden.trial._replace(step=np.zeros(len(hidden.y)))
    return untuned._replace(station_step=0.0), hidden._replace(trial=trial)


def _weighed(untuned: Untuned, names: tuple[Candidate, ...], hidden: Hidden) -> _Evidence:
    """Set outliers aside, and count each point for less the more share its block."""
    response, trend, n_rows = untuned.response, untuned.trend, untuned.training.n_rows
    if isinstance(response, Quantity):
        field = field_of(hidden.trial, untuned.blend, Calibration(untuned.scale), response)
        hidden = hidden.take(~response.is_outlier(hidden.seen, field, n_rows))
    trial, y = hidden.trial, hidden.y[:, None]
    # Of the user's rows, those in one block are at one location.
    is_new_station = ~trial.at_station & (untuned.is_prefit or trial.at_station.mean() > 0.5)
    correlation = np.where(is_new_station, STATION_CORRELATION, BLOCK_CORRELATION)
    weight = 1 / (1 + correlation * (hidden.crowd - 1))
    # A table too small to sample is predicted whole at every size, and its rows are still the same.
    weight /= max(1.0, min(len(np.unique(hidden.size)), len(y) / n_rows)) ** 0.5
    gaps = _nodes(trial, weight) if untuned.calibrates or response.is_latent else np.zeros(1)
    if not (response.is_latent or untuned.is_prefit or trend.loss.quantile is not None):
        errors = trial.predictions - y
        if isinstance(trend, Linear):  # which was fitted to the hidden rows too
            errors /= 1 - trend.root.shape[1] / n_rows
        hidden = hidden._replace(trial=trial._replace(predictions=y + errors))
    return _Evidence(names, hidden, weight, gaps, _fairness(untuned, hidden))


def _fairness(untuned: Untuned, hidden: Hidden) -> np.ndarray:
    """Return the share of each point's block that a learner of the coordinates has not seen.

    It lacks the point's place. Of a larger block it knows the rest, which kriging does not, so it
    seems better there than it will be in a real gap.
    """
    if untuned.folds is None or not isinstance(untuned.trend, OnContext):
        return np.ones(len(hidden.y))
    return np.minimum(untuned.training.n_rows / untuned.folds.n_places / hidden.size, 1.0)


def _fit_blend_and_variance(untuned: Untuned, evidence: _Evidence) -> tuple[Blend, Calibration]:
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
    untuned: Untuned, calibration: Calibration, evidence: _Evidence
) -> Calibration:
    """Allow for what the kernel has seen of the hidden rows, or keep a variance that was given."""
    if untuned.calibrates and untuned.response.is_measured:
        local = local_of(untuned.training.kernel)
        optimism = local.optimism if local and not untuned.is_prefit else 0.0
        shares = calibration.shares * _optimism(untuned, evidence)[:, None]
        scale = calibration.scale * (1 + optimism)
        return calibration._replace(scale=scale, shares=shares, coef=untuned.coef)
    if (given := untuned.training.given_variance) is None:
        return calibration
    a, b, c = calibration.shares[0] * calibration.scale / given
    return Calibration(given, np.array([[max(a + b, 1.0), 0.0, c]]))  # a learner only adds to it


def _optimism(untuned: Untuned, evidence: _Evidence) -> np.ndarray:
    """Return, for each band, how much greater the squared errors are in rows that no fit has seen.

    It is Akaike's final prediction error. A few stations tell a linear trend and the kernel much
    less than their many readings suggest, so both have adapted to the hidden ones.
    """
    trial, trend = evidence.trial, untuned.trend
    bands = bands_of(trial.gap, evidence.gaps) * evidence.weight[:, None] + 1e-300
    used = np.zeros(len(evidence.gaps))
    if isinstance(trend, Linear) and untuned.folds is None:
        leverage = np.einsum("ib,i->b", bands, trial.leverage[:, 0].clip(0, 1)) / bands.sum(axis=0)
        used += np.maximum(leverage - trend.root.shape[1] / untuned.training.n_rows, 0.0)
    if not untuned.is_prefit:
        is_new = trial.are_new_stations(evidence.gaps)
        used += is_new * STATION_OPTIMISM / (bands[~trial.at_station].sum() + 1e-300)
    used = np.minimum(used, MOST_OPTIMISM)
    return (1 + used) / (1 - used)


def _errors(
    response: Response, hidden: Hidden, blend: Blend, calibration: Calibration
) -> np.ndarray:
    """Return the (points, targets) sizes of the errors, or what a censored row tells of its own."""
    mean = blend.mean(hidden.trial)
    if not isinstance(response, Latent):
        return mean - hidden.y
    known = _once_seen(response, hidden.seen, field_of(hidden.trial, blend, calibration, response))
    return np.sqrt((mean - known.mean) ** 2 + known.variance)


def _by_squares(known: Gaussian, evidence: _Evidence) -> tuple[Blend, Calibration]:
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
    response: Latent, blend: Blend, calibration: Calibration, evidence: _Evidence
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


def _nodes(trial: Trial, weight: np.ndarray) -> np.ndarray:
    """Return the gaps that get an estimate. Known stations and other places each have their own."""
    groups = [rows for rows in (trial.at_station, ~trial.at_station) if rows.any()]
    return np.unique(np.hstack([_even_steps(trial.gap[rows], weight[rows]) for rows in groups]))


def _even_steps(gap: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Take even steps in the log of the gap, from the commonest small one to nearly the widest."""
    gap = gap[gap > -300]  # a point on a row has no gap to take the log of
    if not len(gap):
        return np.zeros(1)
    low, high = np.quantile(gap, [0.05, 0.95])
    n_nodes = min(weight.sum() / BAND_POINTS + 1, 1.5 + high - low, MOST_BANDS)
    return np.linspace(low, high, int(max(1, n_nodes)))


def _scores(
    evidence: _Evidence, field: Gaussian, response: Numeric, has_summary: bool
) -> np.ndarray:
    """Return the first target's `SCORES`, with a row for each size of block."""
    from scipy.special import erf

    hidden = evidence.hidden
    y = hidden.y[:, 0]
    std = np.sqrt(field.variance[:, 0])
    error = field.mean[:, 0] - y
    errors = dict(zip(evidence.names, hidden.trial.predictions[..., 0].T - y, strict=True))
    of_exponential = errors.get("summary" if has_summary else "kernel", y * np.nan)
    of_baseline = errors.get("baseline", y * np.nan)
    z = error / std
    crps = z * erf(z / math.sqrt(2)) + (math.sqrt(2) * np.exp(-(z**2) / 2) - 1) / math.sqrt(math.pi)
    is_covered = (
        np.abs(error) <= (response.quantile(*field, hidden.exposure, 0.975) - field.mean)[:, 0]
    )
    table = []
    for size in np.unique(hidden.size):
        rows = hidden.size == size
        log_gap = np.median(hidden.trial.nearest[rows])
        gap = math.exp(log_gap) if log_gap > -300 else 0.0
        rmse = np.sqrt(np.square([error, of_exponential, of_baseline])[:, rows].mean(axis=1))
        means = (std * crps)[rows].mean(), is_covered[rows].mean()
        table.append([size, rows.sum(), gap, *rmse, *means])
    return np.array(table)
