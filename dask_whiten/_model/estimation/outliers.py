"""Gross outliers: the few values that would decide a normal likelihood all by themselves."""

import numpy as np

from ..._engine.tile.spikes import residuals_of
from .terms import Terms

_NEAREST = 8
_FAR = 6.0  # times the 99th percentile, which for normal data is 15 standard deviations
_SHARE = 0.1  # of the sum of squares of all other rows
_FEWEST_ROWS = 20


def without_outliers(terms: Terms, n_targets: int) -> tuple[Terms, np.ndarray]:
    """Also returns the input rows that were taken out, as terms and as neighbours."""
    if len(terms.sets) < _FEWEST_ROWS:
        return terms, terms.row[:0]
    gross = np.zeros(len(terms.row) + 1, bool)
    spans = np.ptp(terms.values[:, -n_targets:], axis=0)
    for residual in (residuals_of(terms.values, n_targets) / np.where(spans > 0, spans, 1.0)).T:
        gross[:-1] |= _stands_out(residual, terms.sets)
    return (terms.without(gross[:-1]) if gross.any() else terms), np.unique(terms.row[gross[:-1]])


def _stands_out(residual: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """Whether each row is far from the middle of every set that it belongs to."""
    sets = sets[sets[:, min(2, sets.shape[1] - 1)] >= 0]
    near = np.sort(np.append(residual, np.inf)[sets[:, : 1 + _NEAREST]], axis=1)
    middle = near[np.arange(len(near)), (np.isfinite(near).sum(axis=1) - 1) // 2]
    typical = np.sort(np.abs(residual[sets[:, 0]] - middle))
    typical = typical[: len(typical) - max(3, len(typical) // 100)]
    if not len(typical) or typical[-1] < 1e-9:  # next to constant: nothing to judge by
        return np.zeros(len(residual), bool)
    limit = max(_FAR * typical[-1], np.sqrt(_SHARE * (typical**2).sum()))
    is_near = np.abs(residual[sets] - middle[:, None]) <= limit
    gross = np.zeros(len(residual) + 1, bool)
    gross[sets] = True
    gross[sets[is_near]] = False
    return gross[:-1]
