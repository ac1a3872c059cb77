"""What the other dates say of a date by their times alone."""

import itertools

import numpy as np

from ..._compute.columns import solve_normal

# Each smoother is kriging in time: its range in steps, its nugget, and whether it is smooth. They
# run from the dates on either side to the mean of all.
_SMOOTHERS = ((2.0, 1e-3, True), (3.0, 0.2, False), (10.0, 1.0, False), (1e6, 1.0, False))
N_SMOOTHERS = len(_SMOOTHERS)
USUAL = 1  # the smoother that stands where there is no evidence
# The levels get a finer choice, since an error in one spoils a whole date.
_OF_LEVELS = [
    *itertools.product((0.7, 1.5, 3.0, 6.0), (1e-3, 0.02, 0.2), [True]),
    *itertools.product((2.0, 10.0), (0.01, 0.3, 3.0), [False]),
]
_CONSTANT = 10.0  # a variance so large that the weights sum to nearly 1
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
    times: np.ndarray, levels: np.ndarray, clear: np.ndarray, beside: np.ndarray
) -> np.ndarray:
    """Predict each date's level from those of the other dates, and from other series on that date.

    ``clear`` is each date's share of observed cells. ``beside`` is (dates, series): how far the
    other series' levels are from what their own other dates suggest.
    """
    seen, empty = np.flatnonzero(clear), np.flatnonzero(clear == 0)
    if len(seen) < 2:
        return np.full(len(times), levels[seen].sum())
    centre = levels[seen].mean()
    guesses = np.empty((len(times), len(_OF_LEVELS)))
    for guess, kind in zip(guesses.T, _OF_LEVELS, strict=True):
        system = _system(times, seen, empty, kind)
        inverse = solve_normal(np.column_stack([system[:, : len(seen)], np.eye(len(seen))]))
        pull = np.einsum("tu,u->t", inverse, levels[seen] - centre)
        guess[seen] = levels[seen] - pull / inverse.diagonal()
        guess[empty] = centre + np.einsum("tu,t->u", system[:, len(seen) :], pull)
    # Each kind counts by a tempered likelihood of its errors at the observed dates.
    squares = np.einsum("t,tk->k", clear, (guesses - levels[:, None]) ** 2) + 1e-300
    shares = (squares.min() / squares) ** (clear.sum() / 3)
    guess = np.einsum("tk,k->t", guesses, shares / shares.sum())
    if not beside.size:
        return guess
    columns = np.column_stack([beside, levels - guess])
    gram = np.einsum("t,tj,tk->jk", clear, beside, columns)
    gram[np.diag_indices(len(gram))] *= 1 + _LEVEL_RIDGE / clear.sum()
    return guess + np.einsum("tj,j->t", beside, solve_normal(gram)[:, 0])
