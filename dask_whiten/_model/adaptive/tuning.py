"""From the errors in practice gaps to weights, variances and quantiles.

Points in one hole err together, so they count as a few. Each estimate has a prior, to which it
falls back where there are few holes.
"""

import math
from statistics import NormalDist

import numpy as np

from ..._compute.normal import add_products
from ..._engine.tile.field import bands_of
from ..estimation.scoring import bounded_step
from ..trends import Linear
from .blend import CANDIDATES, NORMAL_QUANTILES, Candidates, Practice, Trial
from .holes import Errors

_TOGETHER = 0.1  # the correlation of the scores of two points in one hole
_POINTS_A_BAND = 150
_EXPONENTIAL_SHARE, _WEIGHT_PRIOR = 0.3, 8.0  # and the inverse of its variance
_LEAST_GAIN = 2.0  # in log-likelihood, for a plain trend to have any weight
_MIXTURE, _MIXTURE_PRIOR = np.array([0.68, 0.3, 0.02]), 20.0  # and the points that it counts as
_TAIL_PRIOR = 10.0  # points beyond a quantile that the normal one counts as
_LARGEST_SQUARE = 50.0  # of a standardised error


def tune(parts: list[Errors], candidates: Candidates) -> Practice:
    trial = Trial(*map(np.concatenate, zip(*(part.trial for part in parts), strict=True)))
    if isinstance(candidates.trend, Linear):  # which was fitted to the hidden rows too
        flattery = 1 - candidates.trend.root.shape[1] / candidates.n_rows
        trial = trial._replace(predictions=trial.predictions / flattery)
    size, crowd = (np.concatenate([part[k] for part in parts]) for k in (1, 2))
    # A table too small to sample is predicted whole at every size, and its rows are still the same.
    weight = 1 / (1 + _TOGETHER * (crowd - 1))
    weight /= max(1.0, min(len(np.unique(size)), len(size) / candidates.n_rows)) ** 0.5
    gaps = _nodes(trial.gap, weight)
    bands = bands_of(trial.gap, gaps) * weight[:, None]
    errors, v = trial.predictions, trial.variances[:, 0]
    scale = np.array([_robust_mean(column**2 / v, weight) for column in errors[:, 0].T])
    weights = _weights(errors / np.sqrt(scale), bands, candidates.distinct)
    practice = Practice(
        candidates.plain,
        candidates.query.coef,
        gaps,
        weights,
        np.ones((len(gaps), 3)),
        scale,
        NORMAL_QUANTILES,
        gaps,
    )
    error = practice.predict(trial)[0]
    scale = np.array([_robust_mean(column**2 / v, weight) for column in error.T])
    mixture = _mixture(
        (error**2 / scale).mean(axis=1), trial.variances, bands_of(trial.gap, gaps), weight
    )
    practice = practice._replace(mixture=mixture, scale=scale)
    std = np.sqrt(practice.predict(trial)[1])
    quantiles = _quantiles(np.abs(error / std).ravel(), weight.repeat(len(scale)) / len(scale))
    practice = practice._replace(quantiles=quantiles)
    others = errors[:, [1 if 1 in candidates.distinct else 0, 4], 0]
    if candidates.exponential is not None and 1 not in candidates.distinct:
        others[:, 0] = np.nan
    columns, half = (trial.gap, error[:, 0], others, std[:, 0]), practice.half_width(0.95)
    scores = [[k, *_scores(half, *(x[size == k] for x in columns))] for k in np.unique(size)]
    return practice._replace(scores=np.array(scores))


def _nodes(gap: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Even steps in the log of the gap, from the commonest small one to nearly the widest."""
    gap = gap[gap > -300]
    if not len(gap):
        return np.zeros(1)
    low, high = np.quantile(gap, [0.05, 0.95])
    return np.linspace(
        low, high, int(max(1, min(weight.sum() / _POINTS_A_BAND + 1, 1.5 + high - low, 6)))
    )


def _robust_mean(squares: np.ndarray, weight: np.ndarray) -> float:
    """A mean in which no value counts as more than some multiple of it."""
    mean = float(np.quantile(squares, 0.9)) or float(squares.mean())
    for _ in range(10):
        mean = float((weight * np.minimum(squares, _LARGEST_SQUARE * mean)).sum() / weight.sum())
    return max(mean, 1e-300)


def _weights(errors: np.ndarray, bands: np.ndarray, distinct: list[int]) -> np.ndarray:
    """For each band, the weights that sum to 1 and leave the least squared error."""
    prior, grams = np.zeros(len(CANDIDATES)), []
    prior[1] = _EXPONENTIAL_SHARE * (1 in distinct)
    prior[0] = 1 - prior[1]
    rows, n_targets = np.ascontiguousarray(errors.transpose(0, 2, 1)), errors.shape[2]
    squares = (errors[:, distinct] ** 2).mean(axis=2)
    for band in bands.T + 1e-12:
        means = [_robust_mean(column, band) for column in squares.T]
        best, gram = int(np.argmin(means)), np.zeros((len(prior), len(prior)))
        weight = band / np.maximum(means[best], squares[:, best] / _LARGEST_SQUARE) / n_targets
        add_products(gram, rows.reshape(-1, len(prior)), weight.repeat(n_targets))
        grams.append(gram + np.triu(gram, 1).T)

    def fit(allowed: list[int]) -> tuple[np.ndarray, float]:
        found, cost, high = [], 0.0, np.isin(np.arange(len(prior)), allowed) - prior
        for gram in grams:
            curvature = gram + _WEIGHT_PRIOR * np.eye(len(prior))
            binding = 1e4 * np.diag(curvature)[:2].min()  # holds the sum at 1
            step = bounded_step(
                -np.einsum("kl,l->k", gram, prior), curvature + binding, -prior, high
            )
            weights = np.where(prior + step > 1e-9, prior + step, 0.0)
            found.append(weights / weights.sum())
            cost += (
                np.einsum("k,kl,l", found[-1], gram, found[-1]) + _WEIGHT_PRIOR * (step**2).sum()
            )
        return np.array(found), cost / 2

    weights, cost = fit(distinct)
    for dropped in ({4}, {2, 3}):
        rest = [k for k in distinct if k not in dropped]
        fewer, higher = fit(rest)
        if higher < cost + _LEAST_GAIN:
            weights, cost, distinct = fewer, higher, rest
    return weights


def _mixture(
    squares: np.ndarray, variances: np.ndarray, bands: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """Normal maximum likelihood, by steps that keep every coefficient above 0."""
    terms = bands[:, :, None] * variances[:, None, :]
    typical = np.einsum("i,ibk->bk", weight, terms) + 1e-300
    typical = typical[:, :1] / typical  # makes the three alike in size
    prior = _MIXTURE * typical
    mixture, strength = prior, _MIXTURE_PRIOR * _MIXTURE
    for _ in range(40):
        fitted = np.einsum("ibk,bk->i", terms, mixture)
        ratio = np.minimum(squares / fitted, _LARGEST_SQUARE)
        wanted, given = (
            np.einsum("i,ibk->bk", weight * x / fitted, terms) * mixture for x in (ratio, 1)
        )
        mixture = (
            mixture
            * (wanted + strength * np.sqrt(prior / mixture))
            / (given + strength * np.sqrt(mixture / prior))
        )
    return mixture


def _quantiles(sizes: np.ndarray, weight: np.ndarray) -> np.ndarray:
    order = np.argsort(sizes, kind="stable")
    shares = (np.cumsum(weight[order]) - weight[order] / 2) / weight.sum()
    levels = np.array([2 * NormalDist().cdf(z) - 1 for z in NORMAL_QUANTILES])
    evidence = weight.sum() * np.minimum(levels, 1 - levels)
    trust = evidence / (evidence + _TAIL_PRIOR)
    found = trust * np.interp(levels, shares, sizes[order]) + (1 - trust) * NORMAL_QUANTILES
    # Out in the tail there are few points, and no reason to think that it thins again.
    ratios = found / NORMAL_QUANTILES
    ratios[7:] = np.maximum.accumulate(ratios[7:])
    return np.maximum.accumulate(ratios * NORMAL_QUANTILES)


def _scores(
    half: float, gap: np.ndarray, error: np.ndarray, others: np.ndarray, std: np.ndarray
) -> list[float]:
    from scipy.special import erf

    z, typical = error / std, np.median(gap)
    crps = std * (
        z * erf(z / math.sqrt(2)) + (math.sqrt(2) * np.exp(-(z**2) / 2) - 1) / math.sqrt(math.pi)
    )
    rmse = np.sqrt((np.column_stack([error, others]) ** 2).mean(axis=0))
    return [
        len(z),
        math.exp(typical) if typical > -300 else 0.0,
        *rmse,
        crps.mean(),
        (np.abs(z) <= half).mean(),
    ]
