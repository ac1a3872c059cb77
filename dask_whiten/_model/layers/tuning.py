"""The blend and the variance of one series, from its errors under the held-out clouds."""

from typing import NamedTuple, Self

import numpy as np

from ..._compute.columns import add_products, solve_normal
from ..._engine.tile.field import bands_of
from ..constants import (
    CLOUD_CELLS,
    CLOUD_PRIOR,
    DATE_MARGIN,
    HINT_POWERS,
    HINT_PRIOR,
    LEAST_SHARE,
    TAIL_CELLS,
)
from ..fit.weights import weighted_quantile

_BAND_QUANTILES = (0.1, 0.5, 0.9)
_COVERED, _NORMAL = 0.95, 1.959964
_WHOLE_DATE = 10.0  # independent errors that a date counts as, if it is hidden whole
_HINT_STEPS, _LARGEST_ERROR = 8, 6.0
_MEAN_ERROR = np.sqrt(2 / np.pi)  # of a standard normal one


class Gaps(NamedTuple):
    """Hold a value for each of some gaps. Its size is infinite on a date with no known cell."""

    size: np.ndarray  # the log of the distance to the nearest known cell of its layer
    variance: np.ndarray  # as the sweeps have it
    inherited: np.ndarray  # the part of that from the other layers' gaps
    lasting: np.ndarray  # the roughness of its place
    passing: np.ndarray  # that around it on its date, beyond the lasting one

    def take(self, which: np.ndarray) -> Self:
        return type(self)(*(each[which] for each in self))

    def hints(self, change: np.ndarray) -> np.ndarray:
        """Return what may tell a larger error. ``change`` is how far the candidates differ."""
        apart, inherited = np.log1p(change**2 / self.variance), self.inherited / self.variance
        logs = map(np.log, (self.lasting, self.passing, self.variance))
        return np.column_stack([*logs, apart, inherited])


class Blend(NamedTuple):
    """Hold the share of space-time kriging, by the size of a gap."""

    nodes: np.ndarray
    shares: np.ndarray
    share_if_empty: float
    gain_if_empty: float  # its squared error on such a date, over that of the layers alone

    @classmethod
    def of(
        cls, size: np.ndarray, date: np.ndarray, error: np.ndarray, change: np.ndarray, usual: float
    ) -> Self:
        """Fit the share of the ``change`` that makes up for the layers' ``error``."""
        is_whole = np.isinf(size)
        n_whole = _WHOLE_DATE * len(np.unique(date[is_whole]))
        if_empty = _share(error, change, is_whole, n_whole, usual)
        after, before = ((e[is_whole] ** 2).sum() for e in (error - if_empty * change, error))
        gain = (n_whole * after / max(before, 1e-300) + _WHOLE_DATE) / (n_whole + _WHOLE_DATE)
        if is_whole.all():
            return cls(np.zeros(1), np.array([if_empty]), if_empty, gain)
        nodes = np.unique(np.quantile(size[~is_whole], _BAND_QUANTILES))
        bands = bands_of(size, nodes).T * ~is_whole
        shares = [_share(error, change, band, band.sum() / CLOUD_CELLS, usual) for band in bands]
        return cls(nodes, np.array(shares), if_empty, gain)

    def __call__(self, size: np.ndarray) -> np.ndarray:
        return np.where(
            size == np.inf, self.share_if_empty, np.interp(size, self.nodes, self.shares)
        )


def _share(
    error: np.ndarray, change: np.ndarray, weight: np.ndarray, n_errors: float, usual: float
) -> float:
    """Return the least-squares share, drawn to the ``usual`` one. ``n_errors`` are independent."""
    if not n_errors:
        return usual
    unit = max(float((weight * error**2).sum()) / n_errors, 1e-100)
    along, across = (float((weight * change * each).sum()) / unit for each in (error, change))
    share = (along + CLOUD_PRIOR * usual) / (across + CLOUD_PRIOR)
    return min(share, 1.0) if share > LEAST_SHARE else 0.0


class Spread(NamedTuple):
    """Hold a factor on the variance: one by the size of a gap, and a power of each hint."""

    nodes: np.ndarray = np.zeros(1)
    factors: np.ndarray = np.ones(1)
    powers: np.ndarray = np.zeros(len(HINT_POWERS))
    usual: np.ndarray = np.zeros((3, len(HINT_POWERS)))  # the hints' lowest, mean and highest

    @classmethod
    def of(cls, gaps: Gaps, date: np.ndarray, error: np.ndarray, change: np.ndarray) -> Self:
        """Fit to the blend's errors, on dates that kept some known cells."""
        if len(error) < 2:
            return cls()
        nodes, hints = np.unique(np.quantile(gaps.size, _BAND_QUANTILES)), gaps.hints(change)
        usual = np.array([hints.min(axis=0), hints.mean(axis=0), hints.max(axis=0)])
        bands, squares = bands_of(gaps.size, nodes), error**2 / gaps.variance
        powers = _powers(bands, hints - usual[1], squares)
        squares = squares / np.exp(np.einsum("ih,h->i", hints - usual[1], powers))
        overall = covering(squares, np.ones(len(squares)), 1.0, TAIL_CELLS / 10)
        factors = np.array([covering(squares, band, overall, TAIL_CELLS) for band in bands.T])
        doubt = _doubt(date, squares / np.interp(gaps.size, nodes, factors))
        return cls(nodes, factors * np.exp(DATE_MARGIN * doubt), powers, usual)

    def by_size(self, size: np.ndarray) -> np.ndarray:
        return np.interp(size, self.nodes, self.factors)

    def __call__(self, gaps: Gaps, change: np.ndarray) -> np.ndarray:
        """Return the variances. No hint counts for more than it did under the clouds."""
        hints = np.clip(gaps.hints(change), self.usual[0], self.usual[2]) - self.usual[1]
        return (
            gaps.variance
            * self.by_size(gaps.size)
            * np.exp(np.einsum("ih,h->i", hints, self.powers))
        )


def _powers(bands: np.ndarray, hints: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Regress the log of the variance on the hints, by the absolute errors, about usual powers."""
    design, n_bands = np.column_stack([bands, hints]), bands.shape[1]
    level = 2 * np.log(np.sqrt(squares).mean() / _MEAN_ERROR + 1e-100)
    prior = np.append(np.full(n_bands, level), HINT_POWERS)
    precision = np.append(np.full(n_bands, 1e-3), np.full(len(HINT_POWERS), HINT_PRIOR))
    coef, weight = prior.copy(), np.full(len(squares), 1 / (5 * CLOUD_CELLS))
    for _ in range(_HINT_STEPS):
        errors = np.sqrt(squares / np.exp(np.einsum("ij,j->i", design, coef)))
        misfit = 2 * (np.minimum(errors, _LARGEST_ERROR) / _MEAN_ERROR - 1)
        gram = np.column_stack([np.diag(precision), precision * (prior - coef)])
        add_products(gram, np.column_stack([design, misfit]), weight)
        coef += np.clip(solve_normal(gram)[:, 0], -1.0, 1.0)
    return coef[n_bands:]


def _doubt(date: np.ndarray, squares: np.ndarray) -> float:
    """Return the standard error of the log of a variance, from how far the dates disagree."""
    _, each, counts = np.unique(date, return_inverse=True, return_counts=True)
    logs = 2 * np.log(np.maximum(np.bincount(each, np.sqrt(squares)) / counts, 0.1))
    shares = counts / counts.sum()
    spread, lumpiness = (shares * (logs - (shares * logs).sum()) ** 2).sum(), (shares**2).sum()
    return float(np.sqrt(spread * lumpiness / (1 - lumpiness))) if len(counts) > 1 else 0.0


def covering(squares: np.ndarray, weight: np.ndarray, usual: float, n_usual: float) -> float:
    """Return the factor on a variance with which 95% intervals cover 95% of some squared errors.

    It leans towards the ``usual`` one, which counts as ``n_usual`` errors.
    """
    if not weight.sum():
        return usual
    found = max(weighted_quantile(squares, weight, _COVERED) / _NORMAL**2, 1e-6 * usual)
    trust = weight.sum() / (weight.sum() + n_usual)
    return float(found**trust * usual ** (1 - trust))
