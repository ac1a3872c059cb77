"""The blend and the variance of one series, from its errors under the held-out clouds."""

from typing import NamedTuple, Self

import numpy as np

from ..._compute.weighted import sum_at
from ..._engine.tile.field import bands_of, shares_of
from ..constants import CLOUD_CELLS, CLOUD_PRIOR, LEAST_SHARE, ROUGHNESS_PRIOR, TAIL_CELLS
from .chains import Points

_BAND_QUANTILES = (0.1, 0.5, 0.9)
_COVERED, _NORMAL = 0.95, 1.959964
_LARGEST_SQUARE = 16.0
_KNOT_SHARES = (256, 16)  # places for each knot
_WHOLE_DATE = 10.0  # independent errors that a hidden date counts as


class Trial(NamedTuple):
    """Hold a value for each hidden cell. The gap is infinite on a date that was hidden whole."""

    gap: np.ndarray
    date: np.ndarray
    error: np.ndarray  # the truth, less the prediction from the layers
    change: np.ndarray  # that of space and time, less that from the layers
    variance: np.ndarray
    roughness: np.ndarray


class Tuning(NamedTuple):
    """Hold the share of space-time kriging and a factor on the variance, by the size of a gap."""

    nodes: np.ndarray
    shares: np.ndarray
    factors: np.ndarray
    power: float  # to which a place's roughness enters its variance
    share_if_empty: float
    gain_if_empty: float  # the blend's squared error on such a date, over that of the layers

    @classmethod
    def of(cls, trial: Trial) -> Self:
        is_whole = np.isinf(trial.gap)
        whole, part = (Trial(*(each[own] for each in trial)) for own in (is_whole, ~is_whole))
        n_whole = _WHOLE_DATE * len(np.unique(whole.date))
        share_if_empty = _share(whole, np.ones(len(whole.gap)), n_whole)
        blended = ((whole.error - share_if_empty * whole.change) ** 2).sum()
        ratio = blended / max((whole.error**2).sum(), 1e-300)
        gain = (n_whole * ratio + _WHOLE_DATE) / (n_whole + _WHOLE_DATE)
        if not len(part.gap):
            return cls(
                np.zeros(1), np.array([share_if_empty]), np.ones(1), 0.5, share_if_empty, gain
            )

        nodes = np.unique(np.quantile(part.gap, _BAND_QUANTILES))
        bands = bands_of(part.gap, nodes)
        shares = np.array([_share(part, band, band.sum() / CLOUD_CELLS) for band in bands.T])
        error = part.error - np.einsum("ib,b->i", bands, shares) * part.change
        squares = error**2 / part.variance
        power = min((0.5, 0.0, 1.0), key=lambda each: _misfit(squares, part.roughness**each))
        squares = squares / part.roughness**power
        overall = covering(squares, np.ones(len(squares)), 1.0, TAIL_CELLS / 10)
        factors = np.array([covering(squares, band, overall, TAIL_CELLS) for band in bands.T])
        return cls(nodes, shares, factors, power, share_if_empty, gain)

    def share(self, gap: np.ndarray) -> np.ndarray:
        return np.where(np.isinf(gap), self.share_if_empty, np.interp(gap, self.nodes, self.shares))

    def factor(self, gap: np.ndarray, roughness: np.ndarray) -> np.ndarray:
        return np.interp(gap, self.nodes, self.factors) * roughness**self.power


def _share(trial: Trial, weight: np.ndarray, n_independent: float) -> float:
    """Return the least-squares share of the change, under a prior of a half."""
    evidence = n_independent / max(float((weight * trial.error**2).sum()), 1e-300)
    along = evidence * float((weight * trial.error * trial.change).sum())
    across = evidence * float((weight * trial.change**2).sum())
    share = (along + CLOUD_PRIOR / 2) / (across + CLOUD_PRIOR)
    return min(share, 1.0) if share > LEAST_SHARE else 0.0


def _misfit(squares: np.ndarray, factors: np.ndarray) -> float:
    """Score factors on the variance, whatever their scale, by a likelihood with heavy tails."""
    return float(np.log(np.sqrt(squares / factors).mean() + 1e-300) + np.log(factors).mean() / 2)


def covering(squares: np.ndarray, weight: np.ndarray, usual: float, n_usual: float) -> float:
    """Return the factor on a variance with which 95% intervals cover 95% of some squared errors.

    It leans towards the ``usual`` one, which counts as ``n_usual`` errors.
    """
    if not weight.sum():
        return usual
    order = np.argsort(squares, kind="stable")
    at = np.searchsorted(np.cumsum(weight[order]), _COVERED * weight.sum())
    found = max(float(squares[order[min(at, len(order) - 1)]]) / _NORMAL**2, 1e-6 * usual)
    trust = weight.sum() / (weight.sum() + n_usual)
    return float(found**trust * usual ** (1 - trust))


def roughness_of(places: Points, cells: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return each place's mean of the standardised ``squares`` at the ``cells`` around it.

    Ever finer knots each lean on the coarser ones, and the last step is the place itself.
    """
    counted = np.minimum(squares, _LARGEST_SQUARE), np.ones(len(cells))
    sums = np.column_stack([np.bincount(cells, each, len(places)) for each in counted])
    roughness = np.ones(len(places))
    for n_knots in (len(places) // share for share in _KNOT_SHARES if len(places) >= 4 * share):
        shares = shares_of(places.points[np.sort(places.order[:n_knots])], places.points)
        totals = sum_at(n_knots, *shares, sums / np.column_stack([roughness, 1 + 0 * roughness]))
        steps = (totals[:, :1] + ROUGHNESS_PRIOR) / (totals[:, 1:] + ROUGHNESS_PRIOR)
        roughness = roughness * shares(steps)[:, 0]
    return (sums[:, 0] + ROUGHNESS_PRIOR * roughness) / (sums[:, 1] + ROUGHNESS_PRIOR)
