"""Kernel parameters that change with place: their values at knots, and between them."""

from typing import Any, NamedTuple

import numpy as np

from ..._base.records import record
from ..._compute.matrix import PART_HEAD
from ..._compute.search import nearest
from ..._compute.solve import OwnKernels, Rows, Solved, allocate, condition
from ..._compute.weighted import fading_weights, weighted_rows

_N_KNOTS = 6  # that a place takes its parameters from
_BLOCK_ROWS = 2**14


class Shares(NamedTuple):
    """Each point's knots and their weights, both (points, k)."""

    knots: np.ndarray
    weights: np.ndarray

    def __call__(self, table: np.ndarray) -> np.ndarray:
        return weighted_rows(table, *self)

    def times(self, other: "Shares", n_others: int) -> "Shares":
        """Shares of the cells of a flattened table, whose columns are the ``other`` knots."""
        (n, k), first = self.knots.shape, self.knots * np.int32(n_others)
        cells, weights = (np.empty((n, len(other.knots.T), k), each.dtype) for each in self)
        for j, (column, weight) in enumerate(zip(other.knots.T, other.weights.T, strict=True)):
            np.add(first, column[:, None], out=cells[:, j])
            np.multiply(self.weights, weight[:, None], out=weights[:, j])
        return Shares(cells.reshape(n, -1), weights.reshape(n, -1))


@record("field")
class Field(NamedTuple):
    """Variances are shares of the kernel's own, and distances are between embedded points."""

    n_space: int
    sphere: bool
    knots: np.ndarray  # (knots, at least 2): in space alone, and in spatial order
    kernels: np.ndarray  # (knots, width): as `_compute.matrix` describes them
    gaps: np.ndarray  # (bands,): ascending logs of a row's distance to its nearest neighbour
    factors: np.ndarray  # (knots, bands): the log of what multiplies v at those gaps

    def places(self, points: np.ndarray) -> np.ndarray:
        places = np.zeros((len(points), self.knots.shape[1]))
        places[:, : self.n_space] = points[:, : self.n_space]
        return places

    def shares(self, points: np.ndarray) -> Shares:
        return shares_of(self.knots, self.places(points))

    def own_kernels(self, shares: Shares) -> OwnKernels:
        """Return each place's kernel, without the factors."""
        return OwnKernels(
            shares(self.kernels) if len(self.knots) > 1 else self.kernels, self.sphere
        )

    def factor(self, shares: Shares, gap: np.ndarray) -> np.ndarray:
        """Return what multiplies v."""
        logs, (around, weights) = shares(self.factors), between(gap, self.gaps)
        return np.exp(np.einsum("ik,ik->i", np.take_along_axis(logs, around, axis=1), weights))

    def condition(
        self,
        known: Rows,
        queries: Rows,
        neighbors: np.ndarray,
        place: np.ndarray,
        nugget_shares: np.ndarray | None = None,
        coef: np.ndarray | None = None,
    ) -> Solved:
        """Solve as `solve.condition` does, with each query under the kernel of its own place.

        With ``coef``, a linear trend of the known values, it gives `Solved.local_v`.
        """
        out, residuals = allocate(len(neighbors), known.values.shape[1], coef is not None), None
        if coef is not None:
            values = known.values[: len(known.points)]
            residuals = np.einsum("ij,j->i", values, np.append(-coef[1:], 1.0)) - coef[0]
        for start in range(0, len(neighbors), _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            own, sets = Rows(*(array[rows] for array in queries)), neighbors[rows]
            shares = self.shares(own.points)
            model = self.own_kernels(shares)
            if self.factors.any():
                gap = log_gaps(known.points, own.points, sets)
                model = model._replace(factors=self.factor(shares, gap))
            options: Any = {"shares": nugget_shares, "residuals": residuals, "out": out}
            out = condition(model, known, own, sets, place[rows], **options)
        return out


def shares_of(knots: np.ndarray, places: np.ndarray) -> Shares:
    """A knot's weight is 0 by the time that it leaves the nearest few, so a field has no seams."""
    n, k = len(places), min(_N_KNOTS, len(knots))
    if k == 1:
        return Shares(np.zeros((n, 1), np.int32), np.ones((n, 1)))
    index, reach = nearest(knots, np.arange(len(knots)), places, np.full(n, len(knots)), k)
    return Shares(index, fading_weights(knots, places, index, reach))


def log_gaps(known: np.ndarray, queries: np.ndarray, neighbors: np.ndarray) -> np.ndarray:
    """Return the log of each query's distance to its first neighbour.

    It is infinite if there is none.
    """
    offsets = known.take(neighbors[:, 0], axis=0) - queries
    squared = np.einsum("ij,ij->i", offsets, offsets)
    return np.where(neighbors[:, 0] < 0, np.inf, np.log(np.maximum(squared, 1e-300)) / 2)


def bands_of(gap: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return (rows, nodes) weights that are linear between ``nodes``, and flat beyond them."""
    place = np.interp(gap, nodes, np.arange(len(nodes)))
    return np.maximum(1 - np.abs(place[:, None] - np.arange(len(nodes))), 0.0)


def between(gap: np.ndarray, nodes: np.ndarray) -> Shares:
    """Return the weights of `bands_of`, as the two nodes around each gap."""
    share, below = np.modf(np.interp(gap, nodes, np.arange(len(nodes))))
    around = np.column_stack([below, below + (share > 0)]).astype(np.int32)
    return Shares(around, np.column_stack([1 - share, share]))


def parts_of(kernels: np.ndarray, d: int) -> np.ndarray:
    """Return a view of (n, width) kernels as (n, parts, numbers), without the nugget."""
    width = PART_HEAD + d * d
    return kernels[:, 1:].reshape(len(kernels), kernels.shape[1] // width, width)
