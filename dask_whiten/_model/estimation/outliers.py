"""Gross outliers: the few values that would decide a normal likelihood all by themselves."""

import numpy as np

from ..._compute.normal import add_products, solve_normal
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
    for residual in _residuals(terms.values, n_targets).T:
        gross[:-1] |= _stands_out(residual, terms.sets)
    if not gross.any():
        return terms, terms.row[:0]
    sets = np.where(gross[terms.sets], -1, terms.sets)
    closed_up = np.take_along_axis(sets, np.argsort(sets < 0, axis=1, kind="stable"), axis=1)
    return terms._replace(sets=closed_up).take(sets[:, 0] >= 0), np.unique(terms.row[gross[:-1]])


def _residuals(values: np.ndarray, n_targets: int) -> np.ndarray:
    """From ordinary least squares, so that a value which the features explain is no outlier."""
    centred = values - np.median(values, axis=0)
    scale = np.abs(centred).max(axis=0)
    rows = np.column_stack([np.ones(len(values)), centred / np.where(scale > 0, scale, 1.0)])
    gram = np.zeros((rows.shape[1] - n_targets, rows.shape[1]))
    add_products(gram, rows, np.ones(len(rows)))
    return rows[:, len(gram) :] - np.einsum("ij,jk->ik", rows[:, : len(gram)], solve_normal(gram))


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
