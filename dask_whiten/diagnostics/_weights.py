"""One tile's share of the k-nearest-neighbour weights, and of the sums behind Moran's I."""

from typing import NamedTuple

import numpy as np

from .._compute.order import scramble
from .._engine.tile.bundle import Bundle, MemoryBundle
from .._engine.tile.neighborhood import Neighborhood


class Scale(NamedTuple):
    """Hold the mean and the standard deviation of each column of ``values``."""

    mean: np.ndarray
    deviation: np.ndarray

    def scores(self, hood: Neighborhood) -> np.ndarray:
        """Standardise the known rows, so that each column has mean 0 and variance 1 overall."""
        return (hood.known("values")[: hood.n_known] - self.mean) / self.deviation


def moments(tile: Bundle) -> np.ndarray:
    """Return each column's mean, variance, minimum and maximum, with shape (4, columns)."""
    columns = np.ascontiguousarray(tile.read("values").T)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.array([f(columns, axis=1) for f in (np.mean, np.var, np.min, np.max)])


def neighbors_of(hood: Neighborhood, k: int) -> np.ndarray:
    """Return each row's ``k`` nearest other rows, (rows, k), as indices into ``hood.known``.

    In a pile of coincident rows, the search gives every row the same ``k`` winners of the tie, and
    a chance run in those would mark the whole pile as a cluster. So a pile is joined in a ring
    instead, and each row takes the ``k`` that follow it.
    """
    neighbors = hood.neighbors[:, :k]
    coords = hood.known("coords")
    piled = np.flatnonzero((coords[neighbors[:, -1]] == coords[: len(neighbors)]).all(axis=1))
    if len(piled) <= k:
        return neighbors
    hashes = scramble(hood.queries.read("position")[piled])
    piled = piled[np.lexsort((hashes, *coords[piled].T))]
    starts = np.flatnonzero(np.append(True, np.diff(coords[piled], axis=0).any(axis=1)))
    sizes = np.diff(starts, append=len(piled))
    start = np.repeat(starts, sizes)
    size = np.repeat(sizes, sizes)
    ring = np.flatnonzero(size > k)
    neighbors = neighbors.copy()
    for step in range(k):
        neighbors[piled[ring], step] = piled[
            start[ring] + (ring - start[ring] + step + 1) % size[ring]
        ]
    return neighbors


def mean_over(values: np.ndarray, neighbors: np.ndarray) -> np.ndarray:
    """Return the spatial lag: the mean of ``values`` over each row of ``neighbors``."""
    return sum(values.take(column, axis=0) for column in neighbors.T) / neighbors.shape[1]


def leaving_links(hood: Neighborhood, k: int) -> MemoryBundle:
    """Return the links that end in another tile, by the positions of their two rows."""
    neighbors = neighbors_of(hood, k)
    position = hood.known("position")
    rows, places = np.nonzero(neighbors >= len(neighbors))
    return MemoryBundle({"source": position[rows], "target": position[neighbors[rows, places]]})


def moran_sums(hood: Neighborhood, k: int, scale: Scale, nearby: list[Bundle]) -> np.ndarray:
    """Sum over the tile's rows. ``nearby`` has the `leaving_links` of the tiles that reach it.

    Returns (4, columns): z times its lag; z**4; the links that are returned; and (k + the links
    that arrive)**2. The last two give the S1 and S2 of Cliff and Ord.
    """
    neighbors = neighbors_of(hood, k)
    position = hood.known("position")
    scores = scale.scores(hood)
    n = len(neighbors)
    arriving = np.bincount(neighbors.ravel(), minlength=hood.n_known)[:n]
    source, place = np.nonzero((neighbors < n) & (neighbors > np.arange(n)[:, None]))
    returned = 2 * _count_links(neighbors, neighbors[source, place], source)
    by_position = np.argsort(position[:n]) if nearby else np.empty(0, np.intp)
    for links in nearby:
        at = np.searchsorted(position[:n], links.read("target"), sorter=by_position)
        rows = by_position[np.minimum(at, n - 1)]
        ends_here = position[rows] == links.read("target")
        arriving += np.bincount(rows[ends_here], minlength=n)
        returned += int(
            (position[neighbors[rows[ends_here]]] == links.read("source")[ends_here, None]).sum()
        )
    tile_scores = scores[:n]
    ones = np.ones(scores.shape[1])
    products = (tile_scores * mean_over(scores, neighbors)).sum(axis=0)
    fourth = ((tile_scores**2) ** 2).sum(axis=0)
    return np.array([products, fourth, returned * ones, ((k + arriving) ** 2).sum() * ones])


def _count_links(neighbors: np.ndarray, source: np.ndarray, target: np.ndarray) -> int:
    """Count how many of these links exist, without holding an array (links, k) at once."""
    step = 2**20 // neighbors.shape[1]
    return sum(
        int(
            np.count_nonzero(
                neighbors[source[start : start + step]] == target[start : start + step, None]
            )
        )
        for start in range(0, len(source), step)
    )


def graph_part(hood: Neighborhood, k: int, scale: Scale) -> tuple[np.ndarray, ...]:
    """Return the rows' positions, their first column's scores, and their neighbours' positions."""
    position = hood.known("position")
    n = hood.n_queries
    return position[:n], scale.scores(hood)[:n, 0], position[neighbors_of(hood, k)]
