"""One tile's share of the k-nearest-neighbour weights, and of the sums behind Moran's I."""

from typing import NamedTuple

import numpy as np

from .._compute.order import scramble
from .._engine.tile.bundle import Bundle, MemoryBundle
from .._engine.tile.neighborhood import Neighborhood


class Scale(NamedTuple):
    """The mean and standard deviation of each column of ``values``."""

    mean: np.ndarray
    deviation: np.ndarray

    def scores(self, hood: Neighborhood) -> np.ndarray:
        """(known rows, columns), with mean 0 and variance 1 over all tiles."""
        return (hood.known("values")[: hood.n_known] - self.mean) / self.deviation


def moments(tile: Bundle) -> np.ndarray:
    """(4, columns): the mean, variance, minimum and maximum."""
    columns = np.ascontiguousarray(tile.read("values").T)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.array([f(columns, axis=1) for f in (np.mean, np.var, np.min, np.max)])


def neighbors_of(hood: Neighborhood, k: int) -> np.ndarray:
    """Each row's ``k`` nearest other rows, (rows, k), as indices into ``hood.known``.

    In a pile of coincident rows, the search gives every row the same ``k`` winners of the tie, and
    a chance run in those would mark the whole pile as a cluster. So a pile is joined in a ring
    instead, and each row takes the ``k`` that follow it.
    """
    found, coords = hood.neighbors[:, :k], hood.known("coords")
    piled = np.flatnonzero((coords[found[:, -1]] == coords[: len(found)]).all(axis=1))
    if len(piled) <= k:
        return found
    hashes = scramble(hood.queries.read("position")[piled])
    piled = piled[np.lexsort((hashes, *coords[piled].T))]
    starts = np.flatnonzero(np.append(True, np.diff(coords[piled], axis=0).any(axis=1)))
    sizes = np.diff(starts, append=len(piled))
    start, size = np.repeat(starts, sizes), np.repeat(sizes, sizes)
    ring, found = np.flatnonzero(size > k), found.copy()
    for step in range(k):
        found[piled[ring], step] = piled[start[ring] + (ring - start[ring] + step + 1) % size[ring]]
    return found


def mean_over(values: np.ndarray, neighbors: np.ndarray) -> np.ndarray:
    """The spatial lag: the mean of ``values`` over each row of ``neighbors``."""
    return sum(values.take(column, axis=0) for column in neighbors.T) / neighbors.shape[1]


def leaving_links(hood: Neighborhood, k: int) -> MemoryBundle:
    """The links that end in another tile, as positions."""
    found, position = neighbors_of(hood, k), hood.known("position")
    rows, places = np.nonzero(found >= len(found))
    return MemoryBundle({"source": position[rows], "target": position[found[rows, places]]})


def moran_sums(hood: Neighborhood, k: int, scale: Scale, nearby: list[Bundle]) -> np.ndarray:
    """Sum over the tile's rows. ``nearby`` has the `leaving_links` of the tiles that reach it.

    Returns (4, columns): z times its lag; z**4; the links that are returned; and (k + the links
    that arrive)**2. The last two give the S1 and S2 of Cliff and Ord.
    """
    found, position, scores = neighbors_of(hood, k), hood.known("position"), scale.scores(hood)
    n = len(found)
    arriving = np.bincount(found.ravel(), minlength=hood.n_known)[:n]
    source, place = np.nonzero((found < n) & (found > np.arange(n)[:, None]))
    returned = 2 * _count_links(found, found[source, place], source)
    by_position = np.argsort(position[:n]) if nearby else np.empty(0, np.intp)
    for links in nearby:
        at = np.searchsorted(position[:n], links.read("target"), sorter=by_position)
        rows = by_position[np.minimum(at, n - 1)]
        mine = position[rows] == links.read("target")
        arriving += np.bincount(rows[mine], minlength=n)
        returned += int((position[found[rows[mine]]] == links.read("source")[mine, None]).sum())
    own, ones = scores[:n], np.ones(scores.shape[1])
    products, fourth = (own * mean_over(scores, found)).sum(axis=0), ((own**2) ** 2).sum(axis=0)
    return np.array([products, fourth, returned * ones, ((k + arriving) ** 2).sum() * ones])


def _count_links(found: np.ndarray, source: np.ndarray, target: np.ndarray) -> int:
    """How many of these links exist, without holding (links, k) at once."""
    step = 2**20 // found.shape[1]
    return sum(
        int(np.count_nonzero(found[source[at : at + step]] == target[at : at + step, None]))
        for at in range(0, len(source), step)
    )


def graph_part(hood: Neighborhood, k: int, scale: Scale) -> tuple[np.ndarray, ...]:
    """The rows' positions, their first column's scores, and their neighbours' positions."""
    position, n = hood.known("position"), hood.n_queries
    return position[:n], scale.scores(hood)[:n, 0], position[neighbors_of(hood, k)]
