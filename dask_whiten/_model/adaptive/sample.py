"""Terms of the likelihood under an adaptive kernel, with Student's t in place of the normal.

A term that is far out then counts for little, so heavy tails do not steer the fit.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._base.scheduler import in_slices
from ..._compute.local import Sites, solve_local
from ..._compute.normal import add_products, solve_normal
from ..._compute.weighted import weighted_rows
from ..._engine.tile.field import sites_of
from ..estimation.terms import Terms
from .axes import Axes

FREEDOMS = (4.0, 8.0, 16.0, 64.0)


class Scored(NamedTuple):
    """One value for each term."""

    error: np.ndarray
    v: np.ndarray
    slopes: np.ndarray  # (terms, 2, axes): of log v, and of the mean over sqrt(v)

    @property
    def squares(self) -> np.ndarray:
        return self.error**2 / self.v

    def scores(self, freedom: float) -> tuple[np.ndarray, np.ndarray]:
        """Each term's gradient, and two rows whose Gram matrix is its information."""
        z = self.error / np.sqrt(self.v)
        pull = z * (freedom + 1) / (freedom + z**2)
        gradient = (pull * z - 1)[:, None] / 2 * self.slopes[:, 0] + pull[:, None] * self.slopes[
            :, 1
        ]
        weights = np.sqrt(np.array([freedom / 2, freedom + 1]) / (freedom + 3))
        return gradient, self.slopes * weights[:, None]


def log_density(squares: np.ndarray, freedom: float) -> np.ndarray:
    constant = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2) - math.log(freedom) / 2
    return constant - (freedom + 1) / 2 * np.log1p(squares / freedom)


def fit_tails(squares: np.ndarray) -> tuple[float, float]:
    """The degrees of freedom and the squared scale that suit some squared errors."""
    fits = []
    for freedom in FREEDOMS:
        scale = max(float(np.minimum(squares, 25 * squares.mean()).mean()), 1e-12)
        for _ in range(6):
            scale = max(
                float(((freedom + 1) * squares / (freedom + squares / scale)).mean()), 1e-12
            )
        value = log_density(squares / scale, freedom).mean() - math.log(scale) / 2
        fits.append((value, freedom, scale))
    return max(fits)[1:]


class Sample:
    """``terms`` hold embedded points, and features with one target after them."""

    def __init__(self, terms: Terms, sphere: bool) -> None:
        self.terms, self._sphere, self._own = terms, sphere, terms.sets[:, 0]
        noise, self.known = terms.noise, sites_of(terms.coords, terms.noise)
        self.queries = sites_of(terms.coords[self._own], noise[self._own] if len(noise) else noise)
        self.neighbors = np.ascontiguousarray(terms.sets[:, 1:])
        self._columns = np.column_stack([np.ones(len(terms.values)), terms.values])

    def __len__(self) -> int:
        return len(self._own)

    def residuals(self, coef: np.ndarray) -> np.ndarray:
        return np.einsum("ij,j->i", self._columns, np.append(-coef, 1.0))

    def score(
        self, kernels: np.ndarray, coef: np.ndarray, axes: Axes | None, freedom: float | None = None
    ) -> tuple[Scored, np.ndarray]:
        """With ``axes`` there are slopes. With ``freedom``, the trend ``coef`` is fitted again."""
        residuals = None if axes is None else self.residuals(coef)

        def solve(rows: slice) -> tuple[np.ndarray, ...]:
            queries, neighbors = Sites(*(a[rows] for a in self.queries)), self.neighbors[rows]
            own = kernels[rows] if len(kernels) > 1 else kernels
            arguments = self.known, queries, neighbors, self._sphere, residuals, axes is not None
            weights, v, _, slopes, _ = solve_local(own, *arguments)
            if axes is not None:
                slopes = axes.project(slopes) / np.column_stack([v, np.sqrt(v)])[:, :, None]
            sums = weighted_rows(self._columns, neighbors, weights)
            return self._columns[self._own[rows]] - sums, v, slopes

        block, v, slopes = map(np.concatenate, zip(*in_slices(solve, len(self)), strict=True))
        error = np.einsum("ij,j->i", block, np.append(-coef, 1.0))
        if freedom is not None:
            gram = np.zeros((len(coef), len(coef) + 1))
            add_products(gram, block, 1 / (freedom * v + error**2))
            coef = solve_normal(gram)[:, 0]
            error = np.einsum("ij,j->i", block, np.append(-coef, 1.0))
        return Scored(error, v, slopes), coef
