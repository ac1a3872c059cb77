"""From one kernel to a field of them, on ever finer knots.

The score and the information are sums over terms, so summing them around a knot gives a step from
what the coarser knots say there. Each half of the terms judges the step that the other half takes,
and that sets how far steps are shrunk. On a stationary field they are shrunk to nothing.
"""

import math
from typing import Any

import numpy as np

from ..._base.scheduler import in_slices, summed
from ..._compute.tree import spatial_order
from ..._compute.weighted import outer_at, sum_at
from ..._engine.tile.field import Field, Shares, between, shares_of
from ..constants import (
    BAND_TERMS,
    FEWEST_KNOTS,
    HEAD,
    KNOT_GAIN,
    KNOT_SQUARE,
    KNOT_STEP,
    KNOT_STEPS,
    KNOT_TERMS,
    LARGE_GAIN,
    MOST_KERNEL_KNOTS,
    STEP_PRIORS,
    VARIANCE_PRIORS,
)
from .likelihood import Evaluation, Likelihood, fit_tails, influence
from .parts import Parts
from .terms import Terms


def fit_field(
    terms: Terms, unit: np.ndarray, parts: Parts, coef: np.ndarray, of_sites: bool = False
) -> tuple[Field, float, float]:
    """Refine the field of ``parts``, as far as the terms bear it out. ``coef`` is their trend.

    Also returns its *optimism*: summed over the terms, how much larger their squared whitened
    errors would be if each had been left out. That of the kernels comes first, and then that of the
    factors on the variance.

    The sites of a latent field are no measurements: they have no tails to fit, and their v is what
    it is. So ``of_sites`` changes only the kernels.
    """
    field = parts.field
    places = field.places(parts.embedding(terms.coords[terms.sets[:, 0]]))
    order = spatial_order(places)
    fit = _Refinement(Likelihood(terms.in_order(order), unit), places[order], parts, coef, of_sites)
    size = KNOT_TERMS
    while 4 * size * max(FEWEST_KNOTS, 2 * len(field.knots)) <= len(places):
        size *= 4
    misses = 0
    while size >= KNOT_TERMS and len(places) >= FEWEST_KNOTS * size:
        gained = fit.refine(size, misses < 2)
        misses = 0 if gained else misses + 1
        size //= 4
    return fit.field, fit.optimism, fit.factor_optimism


class _Refinement:
    def __init__(
        self,
        likelihood: Likelihood,
        places: np.ndarray,
        parts: Parts,
        coef: np.ndarray,
        of_sites: bool,
    ) -> None:
        self._likelihood, self._places, self._parts, self._coef = likelihood, places, parts, coef
        self._of_sites = of_sites
        self.optimism = self.factor_optimism = 0.0
        self._half = (likelihood.terms.draw * 2**20).astype(np.int32) % 2
        gap, field = likelihood.terms.gaps(parts.embedding), parts.field
        if len(field.gaps) == 1:
            nodes = _gap_nodes(gap)
            field = field._replace(gaps=nodes, factors=np.zeros((len(field.knots), len(nodes))))
        self.field, self._bands = field, between(gap, field.gaps)
        self._band_counts = sum_at(len(field.gaps), *self._bands, np.ones((len(gap), 1)))
        self._place()
        self._at = self._evaluate(True)
        self._level_bands()

    def _evaluate(self, differentiates: bool) -> Evaluation[Parts]:
        """Evaluate the field without its factors, which change more often than the kernels."""
        parts = self._parts.replace(field=self.field)
        about = self._coef if differentiates else None
        return self._likelihood(parts, self._coef, about, self._shares)

    def _place(self) -> None:
        """Share the terms among the knots, and among those in each band of gaps.

        The knots are numbered on through a second copy, for the second half of the terms.
        """
        field = self.field
        n, n_bands = len(self._half), len(field.gaps)
        logs, self._logs = np.tile(field.factors.reshape(-1, 1), (2, 1)), np.empty(n)

        def share(rows: slice) -> tuple[np.ndarray, ...]:
            knots, weights = shares_of(field.knots, self._places[rows])
            own = Shares(knots + (self._half[rows] * np.int32(len(field.knots)))[:, None], weights)
            banded = own.times(self._bands.of_rows(rows), n_bands)
            self._logs[rows] = banded(logs)[:, 0]
            return knots, *own, *banded

        knots, *found = map(np.concatenate, zip(*in_slices(share, n), strict=True))
        self._knots, self._banded = Shares(*found[:2]), Shares(*found[2:])
        self._shares = Shares(knots, self._knots.weights)

    def _squares(self, rows: slice = slice(None)) -> np.ndarray:
        at = self._at
        return at.error[rows, 0] ** 2 / (at.v[rows] * at.variance * np.exp(self._logs[rows]))

    def _level_bands(self) -> None:
        """Bring the mean square to 1 at every size of gap, as far as each has the terms to say."""
        n = len(self.field.gaps)
        for _ in range(0 if self._of_sites else 3):
            squares = self._squares()
            if squares.max() > KNOT_SQUARE:
                squares = np.minimum(squares, KNOT_SQUARE * max(1.0, np.median(squares)))
            mean = max(squares.mean(), 1e-6)
            totals = sum_at(n, *self._bands, squares[:, None])
            change = np.log(mean * (totals / mean + 30) / (self._band_counts + 30))
            self.field = self.field._replace(factors=self.field.factors + change.T)
            self._logs = self._logs + self._bands(change)[:, 0]

    def refine(self, size: int, with_kernels: bool) -> bool:
        """Try knots of ``size`` terms each. Returns whether they changed the kernels."""
        before = self.field, self._logs
        starts = np.arange(0, len(self._places) - size // 2, size)
        sizes = np.diff(starts, append=len(self._places))[:, None]
        knots = np.add.reduceat(self._places, starts) / sizes
        coarser = shares_of(self.field.knots, knots)
        kernels, factors = coarser(self.field.kernels), coarser(self.field.factors)
        self.field = self.field._replace(knots=knots, kernels=kernels, factors=factors)
        self._place()
        rescaled = self._rescale(False)
        stepped, with_kernels = False, with_kernels and self._has_kernels(size)
        for number in range(KNOT_STEPS):
            if not (with_kernels and (gain := self._step())):
                break
            stepped = True
            again = gain > LARGE_GAIN * len(self._places) and number + 1 < KNOT_STEPS
            self._at = self._evaluate(again or self._has_kernels(size // 4))
            if not again:
                break
            self._rescale(False)
        if not (self._rescale(True) | rescaled | stepped):
            self.field, self._logs = before
        else:
            self._level_bands()
        return stepped

    def _has_kernels(self, size: int) -> bool:
        return size >= max(KNOT_TERMS, len(self._places) / MOST_KERNEL_KNOTS)

    def _rescale(self, by_gap: bool) -> bool:
        """Multiply the variance at each knot, for all gaps alike or for each band of them."""
        if self._of_sites:
            return False
        cells = self._banded if by_gap else self._knots
        n = self.field.factors.size if by_gap else len(self.field.knots)
        n_terms = len(self._logs)
        squares, logs = np.empty(n_terms), np.empty(n_terms)

        def sums(rows: slice) -> np.ndarray:
            squares[rows] = some = np.minimum(self._squares(rows), KNOT_SQUARE)
            return sum_at(2 * n, *cells.of_rows(rows), np.column_stack([np.ones(len(some)), some]))

        counts, totals = summed(sums, n_terms).T.reshape(2, 2, n, 1)

        def steps(count: np.ndarray, total: np.ndarray, prior: Any) -> np.ndarray:
            # The log of a mean of n squares is 1 / n too low.
            logs = np.log((total + 1) / (count + 1)) + 1 / (count + 1)
            return logs * count / (count + prior)

        others = steps(counts, totals, np.array(VARIANCE_PRIORS))[::-1].reshape(2 * n, -1)

        def gains(rows: slice) -> np.ndarray:
            changes = cells.of_rows(rows)(others)
            lost = np.einsum("i,ik->k", squares[rows], np.expm1(-changes))
            return -(lost + np.einsum("ik->k", changes)) / 2

        best, prior = max(zip(summed(gains, n_terms), VARIANCE_PRIORS, strict=True))
        if best < KNOT_GAIN:
            return False
        change = steps(counts.sum(axis=0), totals.sum(axis=0), prior)
        both, pulls = np.tile([change, 1 / (counts.sum(axis=0) + prior)], (1, 2, 1))

        def apply(rows: slice) -> float:
            some = cells.of_rows(rows)
            logs[rows] = self._logs[rows] + some(both)[:, 0]
            pull = Shares(some.knots, some.weights**2)(pulls)[:, 0]
            return float((squares[rows] * (squares[rows] - 1) * pull).sum())

        self.factor_optimism += summed(apply, n_terms)
        self._logs = logs
        change = change.reshape(len(self.field.knots), -1)
        self.field = self.field._replace(factors=self.field.factors + change)
        return True

    def _scores(self, rows: slice | np.ndarray, freedom: float, scale: float) -> np.ndarray:
        """Return two rows for each of some terms.

        Their Gram matrix is its information, bordered by its gradient.
        """
        at, shrink = self._at, np.exp(-self._logs[rows] / 2) / scale**0.5
        ds, dmu = (each[:, rows] for each in self._likelihood.derivatives(at))
        z = at.error[rows, 0] / np.sqrt(at.v[rows] * at.variance) * shrink
        pull, information = influence(z, freedom)
        of_variance, of_mean = np.sqrt(information)
        scores = np.empty((len(z), 2, len(ds) + 1))
        np.multiply(ds.T, of_variance, out=scores[:, 0, :-1])
        np.multiply(dmu[..., 0].T, (shrink * of_mean)[:, None], out=scores[:, 1, :-1])
        scores[:, 0, -1], scores[:, 1, -1] = (pull * z - 1) / 2 / of_variance, -pull / of_mean
        return scores

    def _together(self, *tails: float) -> np.ndarray:
        terms = self._likelihood.terms
        even = np.flatnonzero(terms.draw < HEAD / terms.rank)  # may move all knots together
        scores = self._scores(even, *tails)
        (gram,) = outer_at(1, *shares_of(self.field.knots[:1], scores), scores)
        return np.linalg.solve(gram[:-1, :-1] + 10 * np.eye(len(gram) - 1), gram[:-1, -1])

    def _step(self) -> float:
        """Take a step at every knot. Returns its held-out gain, or 0 if none is taken."""
        axes, n, p = self._parts.axes, len(self.field.knots), len(self._parts.axes)
        n_terms, tails = len(self._logs), (math.inf, 1.0)
        if not self._of_sites:
            tails = fit_tails(self._squares(slice(None, None, 1 + n_terms // 20_000)))
        self._at = self._at._replace(derivatives=self._likelihood.derivatives(self._at))

        def sums(rows: slice) -> np.ndarray:
            return outer_at(2 * n, *self._knots.of_rows(rows), self._scores(rows, *tails))

        grams = summed(sums, n_terms).reshape(2, n, p + 1, p + 1)
        gradient, information = grams[..., :p, p], grams[..., :p, :p]
        # What all knots agree on would only undo the overall fit's balance between gaps.
        total = information.sum(axis=(0, 1)) + np.eye(p)
        common = np.linalg.solve(total, gradient.sum(axis=(0, 1)))
        gradient = gradient - np.einsum("hnpq,q->hnp", information, common)

        def precision(prior: float) -> np.ndarray:
            widths = np.select([axes.is_variance, axes.names == "anisotropy"], [2, 0.7], 1)
            return np.diag((prior * widths) ** -2.0)

        def steps(gradient: np.ndarray, information: np.ndarray, prior: float) -> np.ndarray:
            step = np.linalg.solve(information + precision(prior), gradient[..., None])[..., 0]
            return step / np.maximum(np.abs(step).max(axis=-1, keepdims=True) / KNOT_STEP, 1)

        def gain(prior: float) -> float:
            step = steps(gradient, information, prior)[::-1]
            curved = np.einsum("hnp,hnpq,hnq", step, information, step)
            return float((gradient * step).sum() - curved / 2)

        best, prior = max((gain(prior), prior) for prior in STEP_PRIORS)
        if best < KNOT_GAIN:
            return 0.0
        gradient, information = gradient.sum(axis=0), information.sum(axis=0)
        if not self._of_sites:
            gradient += np.einsum("npq,q->np", information, self._together(*tails))
        step = steps(gradient, information, 0.7 * prior)
        fitted = np.linalg.solve(information + precision(0.7 * prior), information)
        overlap = np.einsum("ik,ik", self._knots.weights, self._knots.weights) / n_terms
        self.optimism += float(2 * overlap * np.einsum("npp->n", fitted).sum())
        self.field = self.field._replace(kernels=axes.move(self.field.kernels, step))
        return best


def _gap_nodes(gap: np.ndarray) -> np.ndarray:
    """Return the median gap, and those that a quarter as many terms exceed, again and again."""
    gap = gap[np.abs(gap) < 300]
    shares = [share for share in 0.5 / 4.0 ** np.arange(6) if share * len(gap) >= BAND_TERMS / 2]
    if not shares:
        return np.zeros(1)
    nodes = np.quantile(gap, [0.05, *(1 - np.array(shares))])
    return nodes[np.diff(nodes, prepend=-np.inf) > 0.1]
