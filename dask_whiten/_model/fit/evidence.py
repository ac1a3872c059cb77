"""Held-out points as evidence: how much each counts, in which band, and how far it flatters.

Points in one block err together, so they count as a few.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._engine.tile.field import bands_of
from ..constants import (
    BAND_POINTS,
    BLOCK_CORRELATION,
    FEWEST_AT_STATIONS,
    MOST_BANDS,
    MOST_OPTIMISM,
    STATION_CORRELATION,
    STATION_OPTIMISM,
)
from ..predict.blend import Trial
from ..predict.calibration import Calibration
from ..predict.context import OnContext
from ..predict.model import field_of
from ..predict.trends import Candidate, Linear
from ..response.base import Gaussian, Numeric
from ..response.quantity import Quantity
from .held_out import Hidden
from .untuned import Untuned


class Evidence(NamedTuple):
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


def weighed(untuned: Untuned, names: tuple[Candidate, ...], hidden: Hidden) -> Evidence:
    """Set outliers aside, and count each point for less the more share its block."""
    response, trend, n_rows = untuned.response, untuned.trend, untuned.training.n_rows
    if hidden.trial.at_station.sum() < FEWEST_AT_STATIONS:  # they are then as any other place
        hidden = hidden._replace(trial=hidden.trial._replace(step=np.zeros(len(hidden.y))))
    if isinstance(response, Quantity):
        field = field_of(hidden.trial, untuned.blend, Calibration(untuned.scale), response)
        hidden = hidden.take(~response.is_outlier(hidden.seen, field, n_rows))
    trial, y = hidden.trial, hidden.y[:, None]
    # Of the user's rows, those in one block are at one location.
    is_new_station = ~trial.at_station & (untuned.is_prefit or trial.is_of_stations)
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
    return Evidence(names, hidden, weight, gaps, _fairness(untuned, hidden))


def _fairness(untuned: Untuned, hidden: Hidden) -> np.ndarray:
    """Return the share of each point's block that a learner of the coordinates has not seen.

    It lacks the point's place. Of a larger block it knows the rest, which kriging does not, so it
    seems better there than it will be in a real gap.
    """
    if untuned.folds is None or not isinstance(untuned.trend, OnContext):
        return np.ones(len(hidden.y))
    return np.minimum(untuned.training.n_rows / untuned.folds.n_places / hidden.size, 1.0)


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


def optimism_of(untuned: Untuned, evidence: Evidence) -> np.ndarray:
    """Return the factor by which each band's squared errors grow in rows that no fit has seen.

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


def scores_of_blocks(
    evidence: Evidence, field: Gaussian, response: Numeric, has_summary: bool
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
    half_width = response.quantile(*field, hidden.exposure, 0.975) - field.mean
    is_covered = np.abs(error) <= half_width[:, 0]
    table = []
    for size in np.unique(hidden.size):
        rows = hidden.size == size
        log_gap = np.median(hidden.trial.nearest[rows])
        gap = math.exp(log_gap) if log_gap > -300 else 0.0
        rmse = np.sqrt(np.square([error, of_exponential, of_baseline])[:, rows].mean(axis=1))
        means = (std * crps)[rows].mean(), is_covered[rows].mean()
        table.append([size, rows.sum(), gap, *rmse, *means])
    return np.array(table)
