"""Fitting the weights of the blend and the shares of the variance to held-out errors."""

import numpy as np

from ..._compute.columns import add_products
from ..._engine.tile.field import bands_of
from ..constants import (
    BAND_POINTS,
    CONTEXT_PRIOR,
    CONTEXT_SHARES,
    EXPONENTIAL_SHARE,
    FAINT,
    FAR_BEHIND,
    LARGEST_SQUARE,
    LEAST_GAIN,
    LENT_POINTS,
    NEW_STATION_SHARES,
    STATION_STEP,
    TAIL_PRIOR,
    TELLING_POINTS,
    VARIANCE_PRIOR,
    VARIANCE_SHARES,
    WEIGHT_PRIOR,
)
from ..kernel.scoring import bounded_step
from ..predict.blend import WITH_SUMMARY, Blend, Trial, under_kernel
from ..predict.calibration import Calibration
from ..predict.trends import Candidate

_SHARES = np.linspace(0, 1, 11)  # that the first of two candidates may have


def prior_blend(names: tuple[Candidate, ...], gaps: np.ndarray | None = None) -> Blend:
    """Return the blend that stands where no held-out row says otherwise."""
    gaps = np.zeros(1) if gaps is None else gaps
    if "context" in names:
        prior = np.array([CONTEXT_SHARES[name] for name in names])
        prior /= prior.sum()
    else:
        prior = EXPONENTIAL_SHARE * np.isin(names, "summary")
        prior[0] = 1 - prior.sum()
    return Blend(names, np.tile(prior, (len(gaps), 1)), gaps)


def fit_blend(
    names: tuple[Candidate, ...],
    errors: np.ndarray,
    bands: np.ndarray,
    gaps: np.ndarray,
    are_standard: bool = False,
) -> Blend:
    """Find, for each band, the weights that sum to 1 and leave the least squared error.

    ``errors`` is (points, candidates, targets), on a common scale, and ``bands`` (points, gaps).
    Unless they ``are_standard``, so that their squares are twice a log loss, each band is scaled.
    """
    grams = _error_products(errors, bands, are_standard)
    priors = prior_blend(names, gaps).weights
    allowed = np.ones(len(names), bool)
    if "context" in names:
        grams, counts = _with_next_bands(grams, bands.sum(axis=0), gaps)
        priors = _discounted(priors, grams, counts)
        return Blend(names, _best_weights(grams, priors, CONTEXT_PRIOR, allowed)[0], gaps)

    weights, cost = _best_weights(grams, priors, WEIGHT_PRIOR, allowed)
    for dropped in (["baseline"], ["kernel, ordinary", "summary, ordinary"]):
        rest = allowed & ~np.isin(names, dropped)
        fewer, higher = _best_weights(grams, priors, WEIGHT_PRIOR, rest)
        if higher < cost + LEAST_GAIN:
            weights, cost, allowed = fewer, higher, rest
    for band, gram in enumerate(grams[:-1]):
        weights[band] = _without_faint_summary(names, weights[band], gram)
    return Blend(names, weights, gaps)


def _error_products(errors: np.ndarray, bands: np.ndarray, are_standard: bool) -> np.ndarray:
    """Return the (gaps, candidates, candidates) sums of the products of the errors."""
    _, n_candidates, n_targets = errors.shape
    rows = np.ascontiguousarray(errors.transpose(0, 2, 1)).reshape(-1, n_candidates)
    squares = (errors**2).mean(axis=2)
    grams = np.zeros((bands.shape[1], n_candidates, n_candidates))
    for gram, band in zip(grams, bands.T + 1e-12, strict=True):
        weight = band
        if not are_standard:  # the best candidate's squares get a mean of 1
            means = [robust_mean(column, band) for column in squares.T]
            best = int(np.argmin(means))
            weight = band / np.maximum(means[best], squares[:, best] / LARGEST_SQUARE) / n_targets
        add_products(gram, rows, weight.repeat(n_targets))
        gram += np.triu(gram, 1).T
    return grams


def _with_next_bands(
    grams: np.ndarray, counts: np.ndarray, gaps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Lend each band some points of those beside it, which are a better guide than the prior.

    Known stations and other places lend each other none.
    """
    is_linked = np.diff(gaps) < STATION_STEP / 2
    are_beside = np.diag(is_linked, 1) | np.diag(is_linked, -1)
    lent = np.eye(len(gaps)) + are_beside / (1 + counts / LENT_POINTS)
    return np.einsum("ab,bkl->akl", lent, grams), np.einsum("ab,b->a", lent, counts)


def _discounted(priors: np.ndarray, grams: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Take the prior's weight from candidates that are far behind the best.

    A few places show that, though it takes many to weigh those that are close. A candidate with
    twice the error keeps a ninth of its weight, and one with a fifth more keeps nearly all.
    """
    squares = np.einsum("bkk->bk", grams) + 1e-300
    excess = np.minimum(squares / squares.min(axis=1, keepdims=True), 1e50) - 1
    belief = counts / (counts + TELLING_POINTS)
    kept = priors / (1 + belief[:, None] * (excess / FAR_BEHIND) ** 3)
    return kept / kept.sum(axis=1, keepdims=True)


def _best_weights(
    grams: np.ndarray, priors: np.ndarray, precision: float, allowed: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the likeliest weights of the ``allowed`` candidates, and their log loss."""
    found, cost = [], 0.0
    for gram, prior in zip(grams, priors, strict=True):
        curvature = gram + precision * np.eye(len(prior))
        binding = 1e4 * np.diag(curvature)[prior > 0].min()  # holds the sum at 1
        step = bounded_step(
            -np.einsum("kl,l->k", gram, prior), curvature + binding, -prior, allowed - prior
        )
        weights = np.where(prior + step > 1e-9, prior + step, 0.0)
        found.append(weights / weights.sum())
        cost += np.einsum("k,kl,l", found[-1], gram, found[-1]) + precision * (step**2).sum()
    return np.array(found), cost / 2


def _without_faint_summary(
    names: tuple[Candidate, ...], weights: np.ndarray, gram: np.ndarray
) -> np.ndarray:
    """Give the summary's weight to the kernel where they agree, which saves a second solve."""
    heirs = [names.index(under_kernel(name)) for name in names]
    fewer = np.bincount(heirs, weights, len(names))
    shift, error = (np.einsum("k,kl,l", each, gram, each) for each in (fewer - weights, weights))
    share = weights[np.isin(names, WITH_SUMMARY)].sum()
    return fewer if shift < FAINT * error * share**2 else weights


def robust_mean(squares: np.ndarray, weight: np.ndarray) -> float:
    """Return a mean in which no value counts as more than some multiple of it."""
    mean = float(np.quantile(squares, 0.9)) or float(squares.mean())
    for _ in range(10):
        mean = float((weight * np.minimum(squares, LARGEST_SQUARE * mean)).sum() / weight.sum())
    return max(mean, 1e-300)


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
        shift = weighted_quantile(miss, band, level)
        shifts[k] = shift * band.sum() / (band.sum() + TAIL_PRIOR)
    return Blend(names, weights, gaps, shifts=shifts)


def weighted_quantile(values: np.ndarray, weight: np.ndarray, level: float) -> float:
    """Return the least value with ``level`` of the weight at or below it."""
    return float(np.quantile(values, level, weights=weight, method="inverted_cdf"))


def _pinball_loss(miss: np.ndarray, weight: np.ndarray, level: float) -> float:
    """Return the loss that is left after the best shift."""
    left = miss - weighted_quantile(miss, weight, level)
    return float((weight * np.maximum(level * left, (level - 1) * left)).sum())


def scale_of(error: np.ndarray, trial: Trial, weight: np.ndarray) -> np.ndarray:
    """Return what v is a share of, for each column of ``error``."""
    return np.array(
        [robust_mean(x, weight) for x in (error**2 / (trial.v * (1 + trial.leverage))).T]
    )


def fit_calibration(
    error: np.ndarray, trial: Trial, weight: np.ndarray, gaps: np.ndarray
) -> Calibration:
    """Maximise the normal likelihood of the errors, by steps that keep every share above 0."""
    scale, raised = scale_of(error, trial, weight), 1 + trial.leverage
    squares, unknown = ((each / scale).mean(axis=1) for each in (error**2, trial.unknown))
    variances = np.column_stack([trial.v * raised, trial.local_v * raised, np.ones(len(error))])
    terms = bands_of(trial.gap, gaps)[:, :, None] * variances[:, None, :]
    typical = np.einsum("i,ibk->bk", weight, terms) + 1e-300
    typical = typical[:, :1] / typical  # makes the three alike in size
    expected = np.where(trial.are_new_stations(gaps)[:, None], NEW_STATION_SHARES, VARIANCE_SHARES)
    prior = expected * typical
    shares, strength = prior, VARIANCE_PRIOR * expected
    for _ in range(40):
        fitted = np.einsum("ibk,bk->i", terms, shares) + unknown
        ratio = np.minimum(squares / fitted, LARGEST_SQUARE)
        wanted, given = (
            np.einsum("i,ibk->bk", weight * x / fitted, terms) * shares for x in (ratio, 1)
        )
        pull = np.sqrt(prior / shares)
        shares = shares * (wanted + strength * pull) / (given + strength / pull)
    return Calibration(scale, shares, gaps)
