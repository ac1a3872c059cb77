"""Kernel parameters that change with place: their values at knots, and between them."""

from typing import NamedTuple

import numpy as np

from ..._base.records import record
from ..._compute.matrix import PART_HEAD
from ..._compute.search import nearest
from ..._compute.weighted import fading_weights, weighted_rows

_N_KNOTS = 6  # that a place takes its parameters from


class Shares(NamedTuple):
    """Each point's knots and their weights, both (points, k)."""

    knots: np.ndarray
    weights: np.ndarray

    def __call__(self, table: np.ndarray) -> np.ndarray:
        return weighted_rows(table, *self)

    def of_rows(self, rows: slice) -> "Shares":
        return Shares(self.knots[rows], self.weights[rows])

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

    def factor(self, shares: Shares, gap: np.ndarray) -> np.ndarray:
        """Return what multiplies v."""
        logs, (around, weights) = shares(self.factors), between(gap, self.gaps)
        return np.exp(np.einsum("ik,ik->i", np.take_along_axis(logs, around, axis=1), weights))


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


def band_at(gap: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return where among the ``nodes`` each gap lies, as a fractional index."""
    return np.interp(gap, nodes, np.arange(len(nodes)))


def bands_of(gap: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return (rows, nodes) weights that are linear between ``nodes``, and flat beyond them."""
    return np.maximum(1 - np.abs(band_at(gap, nodes)[:, None] - np.arange(len(nodes))), 0.0)


def between(gap: np.ndarray, nodes: np.ndarray) -> Shares:
    """Return the weights of `bands_of`, as the two nodes around each gap."""
    share, below = np.modf(band_at(gap, nodes))
    around = np.column_stack([below, below + (share > 0)]).astype(np.int32)
    return Shares(around, np.column_stack([1 - share, share]))


def parts_of(kernels: np.ndarray, d: int) -> np.ndarray:
    """Return a view of (n, width) kernels as (n, parts, numbers), without the nugget."""
    width = PART_HEAD + d * d
    return kernels[:, 1:].reshape(len(kernels), kernels.shape[1] // width, width)
