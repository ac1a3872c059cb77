"""Kernel parameters that change with place: their values at knots, and between them."""

from typing import NamedTuple

import numpy as np

from ..._base.records import record
from ..._compute.local import Sites, Solution, solve_local
from ..._compute.matrix import PART_HEAD
from ..._compute.search import nearest
from ..._compute.simd import LANES
from ..._compute.solve import Rows
from ..._compute.weighted import fading_weights, weighted_rows

_N_KNOTS = 6  # that a place takes its parameters from
_BLOCK_VALUES = 2**17


class Shares(NamedTuple):
    """Each point's knots and their weights, both (points, k)."""

    knots: np.ndarray
    weights: np.ndarray

    def __call__(self, table: np.ndarray) -> np.ndarray:
        return weighted_rows(table, *self)


@record("field")
class Field(NamedTuple):
    """Variances are shares of the kernel's own, and distances are between embedded points."""

    n_space: int
    sphere: bool
    knots: np.ndarray  # (knots, at least 2): in space alone, and in spatial order
    kernels: np.ndarray  # (knots, width): as `solve_local` takes them
    gaps: np.ndarray  # (bands,): ascending logs of a row's distance to its nearest neighbour
    factors: np.ndarray  # (knots, bands): the log of what multiplies v at those gaps

    def places(self, points: np.ndarray) -> np.ndarray:
        places = np.zeros((len(points), self.knots.shape[1]))
        places[:, : self.n_space] = points[:, : self.n_space]
        return places

    def shares(self, points: np.ndarray) -> Shares:
        return shares_of(self.knots, self.places(points))

    def kernels_at(self, points: np.ndarray) -> np.ndarray:
        """One row for each point, or one for all."""
        return self.shares(points)(self.kernels) if len(self.knots) > 1 else self.kernels

    def factor(self, shares: Shares, gap: np.ndarray) -> np.ndarray:
        """What multiplies v."""
        return np.exp((shares(self.factors) * bands_of(gap, self.gaps)).sum(axis=1))

    def condition(
        self,
        known: Rows,
        nugget_shares: np.ndarray | None,
        queries: Rows,
        neighbors: np.ndarray,
        place: np.ndarray,
        coef: np.ndarray | None = None,
    ) -> tuple[np.ndarray, int, np.ndarray | None]:
        """What `solve.condition` returns, with each query under the kernel of its own place.

        With ``coef``, a linear trend of the known values, also v as their residuals have it.
        """
        n, n_whitened = len(known.points), queries.values.shape[1]
        sites = sites_of(known.points, known.noise, nugget_shares)
        block = np.empty((len(neighbors), known.values.shape[1] + 2))
        residuals, local_v, n_jittered = None, None, 0
        if coef is not None:
            residuals = np.einsum("ij,j->i", known.values[:n], np.append(-coef[1:], 1.0)) - coef[0]
            local_v = np.empty(len(neighbors))
        step = max(LANES, _BLOCK_VALUES // max(neighbors.shape[1], block.shape[1]))
        for start in range(0, len(neighbors), step):
            own = slice(start, start + step)
            points, values, noise = (array[own] for array in queries)
            sets, rows, shares = neighbors[own], place[own], self.shares(points)
            kernels = shares(self.kernels) if len(self.knots) > 1 else self.kernels
            found = solve_local(
                kernels, sites, sites_of(points, noise), sets, self.sphere, residuals
            )
            v, n_jittered = found.v, n_jittered + found.n_jittered
            if self.factors.any():
                v = v * self.factor(shares, log_gaps(known.points, points, sets))
            sums, scale = weighted_rows(known.values, sets, found.weights), v[:, None] ** -0.5
            sums[:, :n_whitened] = (values - sums[:, :n_whitened]) * scale
            ones = (1 - found.weights.sum(axis=1, keepdims=True)) * scale
            block[rows] = np.column_stack([ones, sums, v])
            if local_v is not None:
                local_v[rows] = _local_variance(found, sets)
        return block, n_jittered, local_v


def sites_of(points: np.ndarray, noise: np.ndarray, shares: np.ndarray | None = None) -> Sites:
    return Sites(
        points, np.column_stack([noise, np.ones(len(noise)) if shares is None else shares])
    )


def _local_variance(found: Solution, neighbors: np.ndarray) -> np.ndarray:
    """v times the mean square of the neighbours' own surprises: the near ones, of a like size."""
    errors, variances = found.innovations[:, 0], found.innovations[:, 1]
    ratio = variances / found.v[:, None]
    weights = np.minimum(ratio, 1 / ratio) / (1 + np.arange(ratio.shape[1]) / 6) ** 2
    weights[:, 0] = 0.0  # the first has nothing to be a surprise against
    weights *= neighbors >= 0
    return (weights * errors**2 / ratio).sum(axis=1) / (weights.sum(axis=1) + 1e-300)


def shares_of(knots: np.ndarray, places: np.ndarray) -> Shares:
    """A knot's weight is 0 by the time that it leaves the nearest few, so a field has no seams."""
    n, k = len(places), min(_N_KNOTS, len(knots))
    if k == 1:
        return Shares(np.zeros((n, 1), np.int32), np.ones((n, 1)))
    index, reach = nearest(knots, np.arange(len(knots)), places, np.full(n, len(knots)), k)
    return Shares(index, fading_weights(knots, places, index, reach))


def log_gaps(known: np.ndarray, queries: np.ndarray, neighbors: np.ndarray) -> np.ndarray:
    """The log of each query's distance to its first neighbour. It is infinite if there is none."""
    squared = ((known[neighbors[:, 0]] - queries) ** 2).sum(axis=1)
    return np.where(neighbors[:, 0] < 0, np.inf, np.log(np.maximum(squared, 1e-300)) / 2)


def bands_of(gap: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """(rows, nodes) weights that interpolate linearly between ``nodes``, and are flat beyond."""
    place = np.interp(gap, nodes, np.arange(len(nodes)))
    return np.maximum(1 - np.abs(place[:, None] - np.arange(len(nodes))), 0.0)


def parts_of(kernels: np.ndarray, d: int) -> np.ndarray:
    """A view of (n, width) kernels as (n, parts, numbers), without the nugget."""
    width = PART_HEAD + d * d
    return kernels[:, 1:].reshape(len(kernels), kernels.shape[1] // width, width)
