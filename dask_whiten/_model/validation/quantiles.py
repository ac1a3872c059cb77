"""The blend of a learner of a quantile, which is judged by that quantile's own loss."""

import numpy as np

from ..constants import BAND_POINTS, TAIL_PRIOR
from .blend import Blend, Candidate, prior_blend

_SHARES = np.linspace(0, 1, 11)  # that the first of two candidates may have


def fit_quantile_blend(
    names: tuple[Candidate, ...],
    predictions: np.ndarray,
    y: np.ndarray,
    bands: np.ndarray,
    gaps: np.ndarray,
    level: float,
) -> Blend:
    """Weigh one or two candidates in each band, and shift them so that the level holds.

    A learner fits its own rows too well, so fewer new rows lie within its quantiles than should.
    ``predictions`` is (points, candidates), and ``bands`` (points, gaps).
    """
    weights, shifts = prior_blend(names, gaps).weights, np.zeros(len(gaps))
    mixtures = np.column_stack([_SHARES, 1 - _SHARES]) if names[1:] else np.ones((1, 1))
    for k, band in enumerate(bands.T + 1e-12):
        misses = [y - (predictions * mixture).sum(axis=1) for mixture in mixtures]
        best = mixtures[np.argmin([_pinball_loss(miss, band, level) for miss in misses])]
        trust = band.sum() / (band.sum() + BAND_POINTS)
        weights[k] = trust * best + (1 - trust) * weights[k]
        miss = y - (predictions * weights[k]).sum(axis=1)
        shifts[k] = _quantile(miss, band, level) * band.sum() / (band.sum() + TAIL_PRIOR)
    return Blend(names, weights, gaps, shifts=shifts)


def _quantile(values: np.ndarray, weight: np.ndarray, level: float) -> float:
    return float(np.quantile(values, level, weights=weight, method="inverted_cdf"))


def _pinball_loss(miss: np.ndarray, weight: np.ndarray, level: float) -> float:
    """Return the loss that is left after the best shift."""
    left = miss - _quantile(miss, weight, level)
    return float((weight * np.maximum(level * left, (level - 1) * left)).sum())
