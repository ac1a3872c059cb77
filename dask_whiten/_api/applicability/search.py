"""The exact distance to the nearest of some points that have many columns.

A tree prunes next to nothing in twenty dimensions. So the points lie in a few large leaves, which
a matrix product in single precision screens. A leaf that could hold the nearest point, given the
rounding of that product, is then measured exactly. So no bit depends on BLAS, or on the batches.
"""

import numpy as np
from scipy.spatial.distance import cdist

from ..._compute.tree import spatial_order

_LEAF_POINTS = 256
_N_AXES = 6  # the principal ones, along which the leaves are cut and boxed
_BLOCK_QUERIES = 512  # whose products with a leaf stay in the cache
_SINGLE_ROUNDING = float(np.finfo(np.float32).eps)
#: A query's columns must stay within this, and the points' far within it, for single precision.
LARGEST = 1e25


class NearestPoint:
    """Hold (points, columns), and measure how far queries are from the nearest of them."""

    def __init__(self, points: np.ndarray) -> None:
        self._first = points[0]
        self._varies = (points != self._first).any(axis=0)
        self._varies[0] = True  # so that one point has a column too
        points = np.unique(points[:, self._varies], axis=0)
        self._centre = points.mean(axis=0)
        centred = points - self._centre
        self._radius = float(np.linalg.norm(centred, axis=1).max())
        self._axes = np.linalg.eigh(centred.T @ centred)[1][:, -_N_AXES:]
        along = centred @ self._axes
        cuts = np.arange(_LEAF_POINTS, len(points), _LEAF_POINTS)
        members = np.split(spatial_order(along), cuts)
        self._leaves = [points[rows] for rows in members]
        self._screens = [_screen(centred[rows]) for rows in members]
        self._lows = np.array([along[rows].min(axis=0) for rows in members])
        self._highs = np.array([along[rows].max(axis=0) for rows in members])

    def __call__(self, queries: np.ndarray) -> np.ndarray:
        """Return each query's Euclidean distance. It takes memory for every query and leaf."""
        squares = self._squares(queries[:, self._varies])
        for column in np.flatnonzero(~self._varies):
            squares += (queries[:, column] - self._first[column]) ** 2
        return np.sqrt(squares)

    def _squares(self, queries: np.ndarray) -> np.ndarray:
        centred = queries - self._centre
        lengths = np.einsum("ij,ij->i", centred, centred)
        singles = np.ones((len(queries), queries.shape[1] + 1), np.float32)
        singles[:, :-1] = centred
        # No screened square is off by more than this.
        slack = (singles.shape[1] + 4) * _SINGLE_ROUNDING * (np.sqrt(lengths) + self._radius) ** 2

        to_boxes = self._squares_to_boxes(centred)
        is_home = to_boxes.argmin(axis=0) == np.arange(len(self._leaves))[:, None]
        screened = np.full(to_boxes.shape, np.inf)
        least = np.full(len(queries), np.inf)
        for is_open in (is_home, ~is_home):
            for k, screen in enumerate(self._screens):
                rows = np.flatnonzero(is_open[k] & (to_boxes[k] <= least + 2 * slack))
                screened[k, rows] = found = _least_products(screen, singles[rows]) + lengths[rows]
                least[rows] = np.minimum(least[rows], found)

        squares = np.full(len(queries), np.inf)
        for leaf, could_be_nearest in zip(self._leaves, screened <= least + 2 * slack, strict=True):
            rows = np.flatnonzero(could_be_nearest)
            exact = cdist(queries[rows], leaf, "sqeuclidean").min(axis=1)
            squares[rows] = np.minimum(squares[rows], exact)
        return squares

    def _squares_to_boxes(self, centred: np.ndarray) -> np.ndarray:
        """Return (leaves, queries) squared distances, which no point of a leaf can undercut."""
        along = self._axes.T @ centred.T
        squares = np.empty((len(self._leaves), len(centred)))
        for k, (low, high) in enumerate(zip(self._lows, self._highs, strict=True)):
            outside = along - along.clip(low[:, None], high[:, None])
            squares[k] = np.einsum("ij,ij->j", outside, outside)
        return squares


def _screen(points: np.ndarray) -> np.ndarray:
    """Return the matrix that takes a query q, followed by 1, to |p - q|^2 - |q|^2 for each p."""
    return np.column_stack([-2 * points, (points**2).sum(axis=1)]).astype(np.float32)


def _least_products(screen: np.ndarray, queries: np.ndarray) -> np.ndarray:
    least = np.empty(len(queries), np.float32)
    for start in range(0, len(queries), _BLOCK_QUERIES):
        block = slice(start, start + _BLOCK_QUERIES)
        (screen @ queries[block].T).min(axis=0, out=least[block])
    return least
