"""What the other dates say of a date by their times alone."""

import itertools

import numpy as np

from ..._compute.columns import solve_normal, solve_with_pivots

# Each smoother is kriging in time: its range in steps, its nugget, and whether it is smooth. They
# run from the dates on either side to the mean of all.
_SMOOTHERS = ((2.0, 1e-3, True), (3.0, 0.2, False), (10.0, 1.0, False), (1e6, 1.0, False))
N_SMOOTHERS = len(_SMOOTHERS)
USUAL = 1  # the smoother that stands where there is no evidence
# The levels get a finer choice, since an error in one spoils a whole date.
_OF_LEVELS = [
    *itertools.product((0.7, 1.2, 2.0, 4.0, 8.0), (1e-3, 0.02, 0.2), [True]),
    *itertools.product((2.0, 10.0), (0.01, 0.3, 3.0), [False]),
]
_CONSTANT = 10.0  # a variance so large that the weights sum to nearly 1
_UNKNOWN_LEVEL, _LEAST_SPREAD = 1.0, 1e-3  # in the series' own variance and deviation
_LEVEL_RIDGE = 2.0  # dates that speak against another series telling the level


def in_steps(times: np.ndarray) -> np.ndarray:
    """Count times from the first, in the usual step between them."""
    steps = np.diff(np.unique(times))
    return (times - times.min()) / (np.median(steps) if len(steps) else 1.0)


def _system(
    times: np.ndarray, known: np.ndarray, asked: np.ndarray, kind: tuple[float, float, bool]
) -> np.ndarray:
    """Return the covariances of the ``known`` dates: with each other, and with the ``asked``."""
    reach, nugget, is_smooth = kind
    h = np.abs(times[known, None] - times[np.append(known, asked)]) / reach
    system = np.exp(-h) * (1 + is_smooth * (h + h**2 / 3)) + _CONSTANT
    system[np.diag_indices(len(known))] += nugget
    return system


def smoothers(times: np.ndarray, date: int, others: np.ndarray) -> tuple[np.ndarray, float]:
    """Return (dates, smoothers) weights of the ``others``, and the usual one's relative error.

    The times are `in_steps`. Each smoother's weights sum to 1, unless there are no others.
    """
    weights, variance = np.zeros((len(times), N_SMOOTHERS)), 1.0
    for k, kind in enumerate(_SMOOTHERS if len(others) else ()):
        system = _system(times, others, np.array([date]), kind)
        found = solve_normal(system)[:, 0]
        weights[others, k] = found / found.sum()
        if k == USUAL:
            variance = system[0, 0] - float((found * system[:, -1]).sum())
    return weights, variance


def guessed_levels(
    times: np.ndarray, levels: np.ndarray, is_sure: np.ndarray, beside: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Predict each date's level, with its variance, from the other dates whose level ``is_sure``.

    Several kernels count by their likelihood. ``beside`` is (dates, series): how far the levels of
    other series are from what their own other dates suggest.
    """
    sure, others = np.flatnonzero(is_sure), np.flatnonzero(~is_sure)
    if (n := len(sure)) < 3:
        centre = levels[sure].sum() / max(n, 1)
        return np.full(len(times), centre), np.full(len(times), _UNKNOWN_LEVEL)
    centre, unit = levels[sure].mean(), max(levels[sure].std(), _LEAST_SPREAD)
    values = (levels[sure] - centre) / unit
    means, variances = np.empty((2, len(_OF_LEVELS), len(times)))
    logs = np.empty(len(_OF_LEVELS))
    for k, kind in enumerate(_OF_LEVELS):
        system = _system(times, sure, others, kind)
        inverse, pivots = solve_with_pivots(np.column_stack([system[:, :n], np.eye(n)]))
        pull, across = np.einsum("tu,u->t", inverse, values), system[:, n:]
        squares = max(float((pull * values).sum()), 1e-12)
        logs[k] = -((n - 1) * np.log(squares) + np.log(pivots).sum()) / 2
        means[k, sure] = values - pull / inverse.diagonal()
        means[k, others] = np.einsum("tu,t->u", across, pull)
        variances[k, sure] = 1 / inverse.diagonal()
        explained = (across * np.einsum("tu,uv->tv", inverse, across)).sum(axis=0)
        variances[k, others] = np.maximum(system[0, 0] - explained, kind[1])
        variances[k] *= squares / max(n - 3, 1)  # as Student's t has it
    shares = np.exp(logs - logs.max())
    guess = np.einsum("k,kt->t", shares / shares.sum(), means)
    variance = np.einsum("k,kt->t", shares / shares.sum(), variances + (means - guess) ** 2)
    guess, variance = centre + unit * guess, unit**2 * variance
    if not beside.size:
        return guess, variance
    missed = (levels - guess)[sure]
    gram = np.einsum("tj,tk->jk", beside[sure], np.column_stack([beside[sure], missed]))
    gram[np.diag_indices(len(gram))] *= 1 + _LEVEL_RIDGE / n
    told = np.einsum("tj,j->t", beside, solve_normal(gram)[:, 0])
    left = ((missed - told[sure]) ** 2).sum() / max((missed**2).sum(), 1e-300)
    left = min(left + beside.shape[1] / n, 1.0)
    return guess + told, variance * np.where(beside.any(axis=1), left, 1.0)
