"""From one kernel to a field of them, on ever finer knots.

The score and the information are sums over terms, so summing them around a knot gives a step from
what the coarser knots say there. Each half of the terms judges the step that the other half takes,
and that sets how far steps are shrunk. On a stationary field they are shrunk to nothing.
"""

import math

import numpy as np

from ..._compute.tree import spatial_order
from ..._compute.weighted import add_outer, sum_at
from ..._engine.tile.field import Field, Shares, bands_of, shares_of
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
) -> tuple[Field, float]:
    """Refine the field of ``parts``, as far as the terms bear it out. ``coef`` is their trend.

    Also returns its *optimism*: summed over the terms, how much larger their squared whitened
    errors would be if each had been left out.

    The sites of a latent field are no measurements: they have no tails to fit, and their v is what
    it is. So ``of_sites`` changes only the kernels.
    """
    field = parts.field
    places = field.places(parts.embedding(terms.coords[terms.sets[:, 0]]))
    order = spatial_order(places)
    fit = _Refinement(Likelihood(terms.take(order), unit), places[order], parts, coef, of_sites)
    size = KNOT_TERMS
    while 4 * size * max(FEWEST_KNOTS, 2 * len(field.knots)) <= len(places):
        size *= 4
    misses = 0
    while size >= KNOT_TERMS and len(places) >= FEWEST_KNOTS * size:
        gained = fit.refine(size, misses < 2)
        misses = 0 if gained else misses + 1
        size //= 4
    return fit.field, fit.optimism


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
        self._of_sites, self.optimism = of_sites, 0.0
        self._half = (likelihood.terms.draw * 2**20).astype(np.int32) % 2
        gap, field = likelihood.terms.gaps(parts.embedding), parts.field
        if len(field.gaps) == 1:
            nodes = _gap_nodes(gap)
            field = field._replace(gaps=nodes, factors=np.zeros((len(field.knots), len(nodes))))
        self.field, self._bands = field, bands_of(gap, field.gaps)
        self._shares = shares_of(field.knots, places)
        self._at = self._evaluate(True)
        self._level_bands()

    def _evaluate(self, differentiates: bool) -> Evaluation[Parts]:
        """Without the factors, which change more often than the kernels."""
        field = self.field._replace(factors=0 * self.field.factors)
        return self._likelihood(self._parts.replace(field=field), self._coef, differentiates)

    def _factors(self) -> np.ndarray:
        return np.exp((self._shares(self.field.factors) * self._bands).sum(axis=1))

    def _squares(self) -> np.ndarray:
        return self._at.squares[:, 0] / self._factors()

    def _level_bands(self) -> None:
        """Bring the mean square to 1 at every size of gap, as far as each has the terms to say."""
        for _ in range(0 if self._of_sites else 3):
            squares = self._squares()
            squares = np.minimum(squares, KNOT_SQUARE * max(1.0, np.median(squares)))
            mean = max(squares.mean(), 1e-6)
            ratios = (np.einsum("ib,i->b", self._bands, squares / mean) + 30) / (
                self._bands.sum(axis=0) + 30
            )
            self.field = self.field._replace(factors=self.field.factors + np.log(mean * ratios))

    def refine(self, size: int, with_kernels: bool) -> bool:
        """Try knots of ``size`` terms each. Returns whether they changed the kernels."""
        before = self.field, self._shares
        starts = np.arange(0, len(self._places) - size // 2, size)
        sizes = np.diff(starts, append=len(self._places))[:, None]
        knots = np.add.reduceat(self._places, starts) / sizes
        coarser = shares_of(self.field.knots, knots)
        kernels, factors = coarser(self.field.kernels), coarser(self.field.factors)
        self.field = self.field._replace(knots=knots, kernels=kernels, factors=factors)
        self._shares = shares_of(knots, self._places)
        rescaled = self._rescale(np.ones((len(self._half), 1)))
        stepped, with_kernels = False, with_kernels and self._has_kernels(size)
        for number in range(KNOT_STEPS):
            if not (with_kernels and (gain := self._step())):
                break
            stepped = True
            again = gain > LARGE_GAIN * len(self._places) and number + 1 < KNOT_STEPS
            self._at = self._evaluate(again or self._has_kernels(size // 4))
            if not again:
                break
            self._rescale(np.ones((len(self._half), 1)))
        if not (self._rescale(self._bands) | rescaled | stepped):
            self.field, self._shares = before
        else:
            self._level_bands()
        return stepped

    def _has_kernels(self, size: int) -> bool:
        return size >= max(KNOT_TERMS, len(self._places) / MOST_KERNEL_KNOTS)

    def _by_half(self) -> np.ndarray:
        """The terms' knots, numbered on through a second copy for the second half."""
        return self._shares.knots + (self._half * np.int32(len(self.field.knots)))[:, None]

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """(2, knots, columns): each half's weighted sums around the knots."""
        n = len(self.field.knots)
        return sum_at(2 * n, self._by_half(), self._shares.weights, values).reshape(2, n, -1)

    def _rescale(self, bands: np.ndarray) -> bool:
        """Multiply the variance at each knot, for all gaps alike or for each band of them."""
        if self._of_sites:
            return False
        squares = np.minimum(self._squares(), KNOT_SQUARE)
        counts, totals = self._sums(bands), self._sums(bands * squares[:, None])

        def steps(count: np.ndarray, total: np.ndarray, prior: float) -> np.ndarray:
            # The log of a mean of n squares is 1 / n too low.
            logs = np.log((total + 1) / (count + 1)) + 1 / (count + 1)
            return logs * count / (count + prior)

        def gain(prior: float) -> float:
            others = steps(counts, totals, prior)[::-1].reshape(-1, bands.shape[1])
            change = (Shares(self._by_half(), self._shares.weights)(others) * bands).sum(axis=1)
            return float((squares * -np.expm1(-change) - change).sum()) / 2

        best, prior = max((gain(prior), prior) for prior in VARIANCE_PRIORS)
        if best < KNOT_GAIN:
            return False
        change = steps(counts.sum(axis=0), totals.sum(axis=0), prior)
        knots, weights = self._shares
        pull = (Shares(knots, weights**2)(1 / (counts.sum(axis=0) + prior)) * bands**2).sum(axis=1)
        self.optimism += float((squares * (squares - 1) * pull).sum())
        self.field = self.field._replace(factors=self.field.factors + change)
        return True

    def _together(self, gradients: np.ndarray, rows: np.ndarray) -> np.ndarray:
        terms = self._likelihood.terms
        even = terms.draw < HEAD / terms.rank  # these have a right to move all knots together
        curvature = np.einsum("nri,nrj->ij", rows[even], rows[even]) + 10 * np.eye(rows.shape[2])
        return np.linalg.solve(curvature, gradients[even].sum(axis=0))

    def _scores(self) -> tuple[np.ndarray, np.ndarray]:
        """Each term's gradient, and two rows whose Gram matrix is its information."""
        at, squares, freedom, scale = self._at, self._squares(), math.inf, 1.0
        if not self._of_sites:
            freedom, scale = fit_tails(squares[:: 1 + len(squares) // 20_000])
        (ds, dmu), stretch = self._likelihood.derivatives(at), np.sqrt(self._factors() * scale)
        z, ds, dmu = (at.error / at.deviation)[:, 0] / stretch, ds.T, (dmu[..., 0] / stretch).T
        pull, information = influence(z, freedom)
        gradients = (pull * z - 1)[:, None] / 2 * ds - pull[:, None] * dmu
        rows = np.stack([ds, dmu], axis=1) * np.sqrt(information)[:, None]
        return np.ascontiguousarray(gradients), np.ascontiguousarray(rows)

    def _step(self) -> float:
        """Take a step at every knot. Returns its held-out gain, or 0 if none is taken."""
        axes, n, p = self._parts.axes, len(self.field.knots), len(self._parts.axes)
        gradients, rows = self._scores()
        gradient, information = self._sums(gradients), np.zeros((2, n, p, p))
        add_outer(information.reshape(2 * n, -1), self._by_half(), self._shares.weights, rows)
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
            gradient += np.einsum("npq,q->np", information, self._together(gradients, rows))
        step = steps(gradient, information, 0.7 * prior)
        fitted = np.linalg.solve(information + precision(0.7 * prior), information)
        overlap = (self._shares.weights**2).sum(axis=1).mean()
        self.optimism += float(2 * overlap * np.einsum("npp->n", fitted).sum())
        self.field = self.field._replace(kernels=axes.move(self.field.kernels, step))
        return best


def _gap_nodes(gap: np.ndarray) -> np.ndarray:
    """The median gap, and those that a quarter as many terms exceed, again and again."""
    gap = gap[np.abs(gap) < 300]
    shares = [share for share in 0.5 / 4.0 ** np.arange(6) if share * len(gap) >= BAND_TERMS / 2]
    if not shares:
        return np.zeros(1)
    nodes = np.quantile(gap, [0.05, *(1 - np.array(shares))])
    return nodes[np.diff(nodes, prepend=-np.inf) > 0.1]
