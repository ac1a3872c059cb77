"""From one kernel to a field of them, on ever finer knots.

The score and the information are sums over terms, so summing them around a knot gives a step from
what the coarser knots say there. Each half of the terms judges the step that the other half takes,
and that sets how far steps are shrunk. On a stationary field they are shrunk to nothing.
"""

import numpy as np

from ..._compute.tree import spatial_order
from ..._compute.weighted import add_outer, sum_at
from ..._engine.tile.field import Field, Shares, bands_of, log_gaps, shares_of
from ..estimation.terms import Terms
from .axes import Axes
from .overall import HEAD
from .sample import Sample, Scored, fit_tails

_FEWEST_TERMS = 64  # to a knot
_MOST_SHAPE_KNOTS = 600
_FEWEST_KNOTS = 4
_SPREADS = (0.04, 0.08, 0.16, 0.32, 0.64)  # of a step's prior
_PRIOR_TERMS = (3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)  # that the coarser variance counts as
_LEAST_GAIN = 4.0  # in held-out log-likelihood
_LONGEST_STEP, _MOST_STEPS = 1.0, 3
_LARGE_GAIN = 0.01  # for each term: the step was long, and so another from its end may gain
_LARGEST_SQUARE = 30.0  # of a whitened error, in a variance
_BAND_TERMS = 100  # at least, in the band of the widest gaps


def fit_field(
    terms: Terms, axes: Axes, field: Field, coef: np.ndarray, of_sites: bool = False
) -> tuple[Field, float]:
    """Refine ``field``, as far as the terms bear it out.

    Also returns its *flattery*: summed over the terms, how much larger their squared whitened
    errors would be if each had been left out.

    The sites of a family are no measurements: they have no tails to fit, and their v is what it is.
    So ``of_sites`` changes only the kernels.
    """
    places = field.places(terms.coords[terms.sets[:, 0]])
    order = spatial_order(places)
    kind = _OfSites if of_sites else _Refinement
    fit = kind(Sample(terms.take(order), field.sphere), places[order], axes, field, coef)
    size = _FEWEST_TERMS
    while 4 * size * max(_FEWEST_KNOTS, 2 * len(field.knots)) <= len(places):
        size *= 4
    misses = 0
    while size >= _FEWEST_TERMS and len(places) >= _FEWEST_KNOTS * size:
        gained = fit.refine(size, misses < 2)
        misses = 0 if gained else misses + 1
        size //= 4
    return fit.field, fit.flattery


class _Refinement:
    def __init__(
        self, sample: Sample, places: np.ndarray, axes: Axes, field: Field, coef: np.ndarray
    ) -> None:
        self._sample, self._places, self._axes, self._coef = sample, places, axes, coef
        self.flattery = 0.0
        self._half = (sample.terms.draw * 2**20).astype(np.int32) % 2
        gap = log_gaps(sample.known.points, sample.queries.points, sample.neighbors)
        if len(field.gaps) == 1:
            nodes = _gap_nodes(gap)
            field = field._replace(gaps=nodes, factors=np.zeros((len(field.knots), len(nodes))))
        self.field, self._bands = field, bands_of(gap, field.gaps)
        self._shares = shares_of(field.knots, places)
        self._scored = self._score(axes)
        self._level_bands()

    def _score(self, axes: Axes | None) -> Scored:
        kernels = self._shares(self.field.kernels)
        return self._sample.score(kernels, self._coef, axes)[0]

    def _squares(self) -> np.ndarray:
        factors = (self._shares(self.field.factors) * self._bands).sum(axis=1)
        return self._scored.squares * np.exp(-factors)

    def _level_bands(self) -> None:
        """Bring the mean square to 1 at every size of gap, as far as each has the terms to say."""
        for _ in range(3):
            squares = self._squares()
            squares = np.minimum(squares, _LARGEST_SQUARE * max(1.0, np.median(squares)))
            mean = max(squares.mean(), 1e-6)
            ratios = (np.einsum("ib,i->b", self._bands, squares / mean) + 30) / (
                self._bands.sum(axis=0) + 30
            )
            self.field = self.field._replace(factors=self.field.factors + np.log(mean * ratios))

    def refine(self, size: int, with_shape: bool) -> bool:
        """Try knots of ``size`` terms each. Returns whether they changed the kernel's shape."""
        before = self.field, self._shares
        starts = np.arange(0, len(self._places) - size // 2, size)
        knots = (
            np.add.reduceat(self._places, starts)
            / np.diff(starts, append=len(self._places))[:, None]
        )
        coarser = shares_of(self.field.knots, knots)
        kernels, factors = coarser(self.field.kernels), coarser(self.field.factors)
        self.field = self.field._replace(knots=knots, kernels=kernels, factors=factors)
        self._shares = shares_of(knots, self._places)
        rescaled = self._rescale(np.ones((len(self._half), 1)))
        reshaped, with_shape = False, with_shape and self._shapes(size)
        for number in range(_MOST_STEPS):
            if not (with_shape and (gain := self._reshape())):
                break
            reshaped = True
            again = gain > _LARGE_GAIN * len(self._places) and number + 1 < _MOST_STEPS
            self._scored = self._score(self._axes if again or self._shapes(size // 4) else None)
            if not again:
                break
            self._rescale(np.ones((len(self._half), 1)))
        if not (self._rescale(self._bands) | rescaled | reshaped):
            self.field, self._shares = before
        else:
            self._level_bands()
        return reshaped

    def _shapes(self, size: int) -> bool:
        return size >= max(_FEWEST_TERMS, len(self._places) / _MOST_SHAPE_KNOTS)

    def _by_half(self) -> np.ndarray:
        """The terms' knots, numbered on through a second copy for the second half."""
        return self._shares.knots + (self._half * np.int32(len(self.field.knots)))[:, None]

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """(2, knots, columns): each half's weighted sums around the knots."""
        n = len(self.field.knots)
        return sum_at(2 * n, self._by_half(), self._shares.weights, values).reshape(2, n, -1)

    def _rescale(self, bands: np.ndarray) -> bool:
        """Multiply the variance at each knot, for all gaps alike or for each band of them."""
        squares = np.minimum(self._squares(), _LARGEST_SQUARE)
        counts, totals = self._sums(bands), self._sums(bands * squares[:, None])

        def steps(count: np.ndarray, total: np.ndarray, prior: float) -> np.ndarray:
            # The log of a mean of n squares is 1 / n too low.
            logs = np.log((total + 1) / (count + 1)) + 1 / (count + 1)
            return logs * count / (count + prior)

        def gain(prior: float) -> float:
            others = steps(counts, totals, prior)[::-1].reshape(-1, bands.shape[1])
            change = (Shares(self._by_half(), self._shares.weights)(others) * bands).sum(axis=1)
            return float((squares * -np.expm1(-change) - change).sum()) / 2

        best, prior = max((gain(prior), prior) for prior in _PRIOR_TERMS)
        if best < _LEAST_GAIN:
            return False
        change = steps(counts.sum(axis=0), totals.sum(axis=0), prior)
        knots, weights = self._shares
        pull = (Shares(knots, weights**2)(1 / (counts.sum(axis=0) + prior)) * bands**2).sum(axis=1)
        self.flattery += float((squares * (squares - 1) * pull).sum())
        self.field = self.field._replace(factors=self.field.factors + change)
        return True

    def _tails(self, squares: np.ndarray) -> tuple[float, float]:
        return fit_tails(squares[:: 1 + len(squares) // 20_000])

    def _together(self, gradients: np.ndarray, rows: np.ndarray) -> np.ndarray:
        terms = self._sample.terms
        even = terms.draw < HEAD / terms.rank  # these have a right to move all knots together
        curvature = np.einsum("nri,nrj->ij", rows[even], rows[even]) + 10 * np.eye(len(self._axes))
        return np.linalg.solve(curvature, gradients[even].sum(axis=0))

    def _reshape(self) -> float:
        """Take a step at every knot. Returns its held-out gain, or 0 if none is taken."""
        axes, n, p = self._axes, len(self.field.knots), len(self._axes)
        squares = self._squares()
        freedom, scale = self._tails(squares)
        stretch = np.exp((self._shares(self.field.factors) * self._bands).sum(axis=1)) * scale
        error, v, slopes = self._scored
        slopes = slopes * np.column_stack([np.ones(len(v)), stretch**-0.5])[:, :, None]
        gradients, rows = Scored(error, v * stretch, slopes).scores(freedom)
        gradient, information = self._sums(gradients), np.zeros((2, n, p, p))
        add_outer(information.reshape(2 * n, -1), self._by_half(), self._shares.weights, rows)
        # What all knots agree on would only undo the overall fit's balance between gaps.
        total = information.sum(axis=(0, 1)) + np.eye(p)
        common = np.linalg.solve(total, gradient.sum(axis=(0, 1)))
        gradient = gradient - np.einsum("hnpq,q->hnp", information, common)

        def precision(spread: float) -> np.ndarray:
            widths = np.select([axes.is_variance, axes.names == "anisotropy"], [2, 0.7], 1)
            return np.diag((spread * widths) ** -2.0)

        def steps(gradient: np.ndarray, information: np.ndarray, spread: float) -> np.ndarray:
            step = np.linalg.solve(information + precision(spread), gradient[..., None])[..., 0]
            return step / np.maximum(np.abs(step).max(axis=-1, keepdims=True) / _LONGEST_STEP, 1)

        def gain(spread: float) -> float:
            step = steps(gradient, information, spread)[::-1]
            curved = np.einsum("hnp,hnpq,hnq", step, information, step)
            return float((gradient * step).sum() - curved / 2)

        best, spread = max((gain(spread), spread) for spread in _SPREADS)
        if best < _LEAST_GAIN:
            return 0.0
        gradient, information = gradient.sum(axis=0), information.sum(axis=0)
        gradient += np.einsum("npq,q->np", information, self._together(gradients, rows))
        step = steps(gradient, information, 0.7 * spread)
        fitted = np.linalg.solve(information + precision(0.7 * spread), information)
        overlap = (self._shares.weights**2).sum(axis=1).mean()
        self.flattery += float(2 * overlap * np.einsum("npp->n", fitted).sum())
        self.field = self.field._replace(kernels=axes.move(self.field.kernels, step))
        return best


class _OfSites(_Refinement):
    def _level_bands(self) -> None:
        pass

    def _rescale(self, bands: np.ndarray) -> bool:
        return False

    def _tails(self, squares: np.ndarray) -> tuple[float, float]:
        return 1e9, 1.0

    def _together(self, gradients: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.zeros(len(self._axes))


def _gap_nodes(gap: np.ndarray) -> np.ndarray:
    """The median gap, and those that a quarter as many terms exceed, again and again."""
    gap = gap[np.abs(gap) < 300]
    shares = [share for share in 0.5 / 4.0 ** np.arange(6) if share * len(gap) >= _BAND_TERMS / 2]
    if not shares:
        return np.zeros(1)
    nodes = np.quantile(gap, [0.05, *(1 - np.array(shares))])
    return nodes[np.diff(nodes, prepend=-np.inf) > 0.1]
