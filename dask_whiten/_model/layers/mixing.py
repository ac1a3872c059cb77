"""The mix of other layers whose surprises predict those of one layer.

A *summary* is a fixed combination of layers that means the same on every date: the series'
smoothers in time, and another series on the same date. All dates of a series share coefficients of
those, which change with the scale. Each date then departs from them, as far as its own cells show,
with a ridge for its own summaries, one for those of other series, and one for its single dates.
"""

from typing import NamedTuple

import numpy as np

from ..._compute.columns import add_products, solve_normal
from ..constants import (
    BORROWED_TERMS,
    FIRST_DEPARTURES,
    MIX_SCALES,
    SCALE_COUPLING,
    TERMS_A_FREEDOM,
)
from .in_time import N_SMOOTHERS, USUAL

_OWN, _BESIDE, _DATES = range(3)  # the kinds of departure
_MOST_TIGHTENINGS, _FEWEST_TERMS = 6, 3
_LEAST_VARIANCE = 1e-12  # which is where single precision ends


def n_summaries(n_beside: int) -> int:
    """Count a series' smoothers, and those of each other series with its layer of the same date."""
    return N_SMOOTHERS + (N_SMOOTHERS + 1) * n_beside


class Sample(NamedTuple):
    """Hold the surprises at one layer's terms, each over its deviation."""

    target: np.ndarray
    level: np.ndarray  # those of a constant
    layers: np.ndarray  # (terms, layers)
    shares: np.ndarray  # (terms, scales)
    usual_level: tuple[float, float]  # and its variance, before the layer's own cells are seen


class Mix(NamedTuple):
    """Hold one layer's fit. A variance is that of a surprise over its deviation, at each scale."""

    coef: np.ndarray  # (layers, scales)
    level: float
    level_variance: float
    variance: np.ndarray
    variance_alone: np.ndarray  # the same, without the other layers


class Mixer:
    """Fit the layers of one series, and pool what they show from one sweep to the next."""

    def __init__(self, n_summaries: int) -> None:
        self.shared = np.zeros((n_summaries, MIX_SCALES))
        self.shared[USUAL] = 0.5
        self.departures = np.square(FIRST_DEPARTURES)
        self.variances: np.ndarray | None = None  # (2, scales), as those of a `Mix`
        self._forget()

    def _forget(self) -> None:
        width = self.shared.size
        self._gram = np.zeros((width, width + 1))
        self._moves = np.zeros((2, len(self.departures)))  # sums of squares, and their freedom
        self._squares = np.zeros((3, MIX_SCALES))  # with the layers, without them, and the count

    def usual(self, summaries: np.ndarray) -> np.ndarray:
        """Return the (layers, scales) coefficients of a layer that has no observed cell."""
        return np.einsum("lj,js->ls", summaries, self.shared)

    def fit(self, sample: Sample, summaries: np.ndarray, dates: np.ndarray) -> Mix:
        """Fit one layer. ``summaries`` is (layers, summaries), and ``dates`` are single layers."""
        target, level, layers, shares, (usual_level, level_variance) = sample
        target = target - usual_level * level
        is_summed = summaries.any(1)
        summed = np.einsum("il,lj->ij", layers[:, is_summed], summaries[is_summed])
        by_scale = (summed[:, :, None] * shares[:, None, :]).reshape(len(target), self.shared.size)
        left = target - np.einsum("ij,j->i", by_scale, self.shared.ravel())

        n_beside = summaries.shape[1] - N_SMOOTHERS
        kinds = np.repeat([_OWN, _BESIDE, _DATES], [N_SMOOTHERS, n_beside, len(dates)])
        # Many dates must not add up to more freedom than ten have.
        crowding = np.where(kinds == _DATES, max(len(dates) / 10, 1.0), 1.0)
        prior = np.append(level_variance, self.departures[kinds] / crowding)
        columns = np.column_stack([level, summed, layers[:, dates], left])
        first = self._by_scale(left**2, shares, 0)
        precision = 1 / np.einsum("is,s->i", shares, first)
        gram = np.zeros((len(prior), len(prior) + 1))
        add_products(gram, columns, precision)
        # The errors are smaller than what was left at first, which a second solve allows for.
        sharpness = 1.0
        for _ in range(2):
            moves, freedom = _ridge(sharpness * gram, prior)
            for _ in range(_MOST_TIGHTENINGS):  # few cells would be fitted by many dates
                if freedom[1:].sum() <= len(target) / TERMS_A_FREEDOM:
                    break
                prior[1:] /= np.where(kinds == _DATES, 8.0, 2.0)
                moves, freedom = _ridge(sharpness * gram, prior)
            error = left - np.einsum("ij,j->i", columns[:, :-1], moves)
            squares = error**2 * len(error) / max(len(error) - freedom.sum(), 1.0)
            variance = self._by_scale(squares, shares, 0)
            sharpness = float(np.exp(np.log(first / variance).mean()))

        alone = (target - level * moves[0]) ** 2
        self._squares += np.einsum("ik,is->ks", np.c_[squares, alone, np.ones(len(alone))], shares)
        self._moves[0] += np.bincount(kinds, moves[1:] ** 2 * crowding, len(self.departures))
        self._moves[1] += np.bincount(kinds, freedom[1:], len(self.departures))
        pooled = np.column_stack([by_scale, left - level * moves[0]])
        add_products(self._gram, pooled, precision)

        own = np.einsum("lj,j->l", summaries, moves[1 : 1 + summaries.shape[1]])
        own[dates] += moves[1 + summaries.shape[1] :]
        coef = self.usual(summaries) + own[:, None]
        of_level = usual_level + float(moves[0]), level_variance * float(1 - freedom[0])
        return Mix(coef, *of_level, variance, self._by_scale(alone, shares, 1))

    def _by_scale(self, squares: np.ndarray, shares: np.ndarray, which: int) -> np.ndarray:
        """Average squares at each scale. Few terms lean on the last sweep's, or on all so far."""
        if self.variances is not None:
            usual = self.variances[which]
        else:
            n = self._squares[-1].sum() + len(squares)
            usual = (self._squares[which].sum() + squares.sum()) / n if n > _FEWEST_TERMS else 1.0
        totals = np.einsum("i,is->s", squares, shares) + BORROWED_TERMS * usual
        return np.maximum(totals / (shares.sum(axis=0) + BORROWED_TERMS), _LEAST_VARIANCE)

    def pool(self, is_complete: bool) -> None:
        """End a sweep. In one that is not complete, the first layers had few others to mix."""
        gram = self._gram
        gram[np.diag_indices(len(gram))] += 1 + 1e-5 * gram.diagonal().mean()
        # A scale that has no terms, as between sparse cells, follows the others.
        steps = np.diff(np.eye(MIX_SCALES), axis=0)
        coupling = np.kron(
            np.eye(len(self.shared)), SCALE_COUPLING * np.einsum("ks,kt->st", steps, steps)
        )
        gram[:, :-1] += coupling
        gram[:, -1] -= np.einsum("jk,k->j", coupling, self.shared.ravel())
        self.shared = self.shared + solve_normal(gram).reshape(self.shared.shape)
        if is_complete:
            self.departures = (self._moves[0] + 2 * self.departures) / (self._moves[1] + 2)
            counts = self._squares[-1]
            overall = self._squares[:-1].sum(axis=1, keepdims=True) / max(counts.sum(), 1.0)
            if counts.any():
                self.variances = (self._squares[:-1] + overall) / (counts + 1)
        self._forget()

    def forget_variances(self) -> None:
        """Drop what was measured in the deviations of another kernel."""
        self.variances = None


def _ridge(gram: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients under their ``prior`` variances, and how far the rows decide each."""
    system = np.column_stack([gram, np.eye(len(gram))])
    system[np.diag_indices(len(gram))] += 1 / prior
    solved = solve_normal(system)
    return solved[:, 0], np.clip(1 - solved[:, 1:].diagonal() / prior, 0.0, 1.0)
