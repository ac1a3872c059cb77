"""Distances to the nearest row, which say how hard a prediction is.

Points are coordinates in a plane, or km from the Earth's centre. Distances between the latter are
given along the great circle.
"""

from typing import NamedTuple, Self

import numpy as np

from .._compute.order import scramble
from .._compute.search import nearest
from .._compute.sphere import EARTH_RADIUS
from .._compute.tree import spatial_order
from .._model.fit.folds import first_axes

N_QUERIES = 10_000  # places that stand for a distribution of distances


class Cloud(NamedTuple):
    """Hold the rows' points in spatial order, and the sample of them that is measured from."""

    points: np.ndarray  # (n, d), with d >= 2
    row: np.ndarray  # each point's position in the input
    sampled: np.ndarray  # ascending indices into ``points``
    sphere: bool

    @classmethod
    def of(cls, points: np.ndarray, sphere: bool) -> Self:
        points = first_axes(points, points.shape[1])
        row = spatial_order(points)
        return cls(points.take(row, axis=0), row, some_of(len(points), N_QUERIES), sphere)

    def in_input_order(self, values: np.ndarray) -> np.ndarray:
        """Return the points' values in the order of the rows."""
        reordered = np.empty_like(values)
        reordered[self.row] = values
        return reordered

    def from_places(self, places: np.ndarray) -> np.ndarray:
        """Return the distance from each of ``places`` to its nearest row."""
        places = first_axes(places, places.shape[1])
        order = spatial_order(places)
        distances = np.empty(len(places))
        distances[order] = self._measure(self.points, places[order], 1)
        return distances

    def between_rows(self) -> np.ndarray:
        """Return the distance from each sampled row to the nearest other row."""
        return self._measure(self.points, self.points[self.sampled], 2)

    def across_folds(self, fold: np.ndarray) -> np.ndarray:
        """Return the distance from each sampled row to the nearest row of another fold.

        ``fold`` is in the order of ``points``.
        """
        queries = self.points[self.sampled]
        tested_in = fold[self.sampled]
        distances = np.empty(len(queries))
        for number in np.unique(tested_in):
            training = self.points.compress(fold != number, axis=0)
            is_tested = tested_in == number
            distances[is_tested] = self._measure(training, queries[is_tested], 1)
        return distances

    def _measure(self, points: np.ndarray, queries: np.ndarray, m: int) -> np.ndarray:
        """Return the distance from each query to the ``m``-th nearest of ``points``."""
        n = len(points)
        # A bound has each query walk the tree alone, which is quicker for a sparse sample.
        unbounded = np.full(len(queries), np.inf)
        _, squares = nearest(points, np.arange(n), queries, np.full(len(queries), n), m, unbounded)
        distances = np.sqrt(squares)
        if self.sphere:
            return 2 * EARTH_RADIUS * np.arcsin(np.minimum(distances / (2 * EARTH_RADIUS), 1))
        return distances


def some_of(n: int, most: int) -> np.ndarray:
    """Return ``most`` of the numbers below ``n`` in order, one from each of as many equal runs."""
    if n <= most:
        return np.arange(n)
    edges = np.arange(most + 1) * n // most
    return edges[:-1] + scramble(np.arange(most)) % np.diff(edges)


def principal_axes(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the points' spread along each principal axis, widest first, and the axes as rows."""
    sample = points[some_of(len(points), N_QUERIES)]
    _, spreads, axes = np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)
    # The sign of an axis would otherwise depend on the build of LAPACK.
    largest = axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)]
    return spreads, axes * np.sign(largest)[:, None]


def cell_keys(
    points: np.ndarray, corner: np.ndarray, sides: np.ndarray | float, salt: int = 0
) -> np.ndarray:
    """Hash each point's cell, in a grid that starts at ``corner``."""
    keys = scramble(np.array([salt]))
    sides = np.broadcast_to(sides, corner.shape)
    for column, start, side in zip(points.T, corner, sides, strict=True):
        keys = scramble(keys + np.floor((column - start) / side).astype(np.int64))
    return keys
