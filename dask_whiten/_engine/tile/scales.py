"""Neighbours at several scales, one tile at a time.

On a track, at a repeated station or beside a wide gap, the nearest rows all lie on one side.
A prefix of the max-min order is an evenly thinned copy of the rows, so the nearest rows of ever
shorter prefixes surround a point. A prefix is the rows whose level is above a *floor*.
"""

from typing import NamedTuple

import numpy as np

from ..._compute.merge import merge_scales
from ..._compute.search import nearest
from ..._compute.solve import with_padding
from .bundle import Bundle, MemoryBundle
from .embedding import Embedding
from .neighborhood import Neighborhood
from .schema import Schema

_THINNING = 6.0 ** np.arange(1, 4)
_SPACING = np.array([0.05, 0.2, 0.5])  # of a prefix at least, over the distance to the nearest row
_DISTINCT = 1e-300  # a row that repeats a location has the level 0
FEWEST_NEIGHBORS = 10


class Scales(NamedTuple):
    """Two fifths of ``m`` neighbours are the nearest, and a fifth come from each prefix."""

    m: int
    embedding: Embedding
    # With a nugget, in the target's units squared, the rows at one location become their mean.
    nugget: float | None = None
    thins: bool = True  # False for the nearest rows alone

    @property
    def n_candidates(self) -> int:
        """From each prefix, some of which a finer scale has taken already."""
        return self.m // 3

    @property
    def lowest(self) -> float:
        return -np.inf if self.nugget is None else _DISTINCT

    def floors(self, levels: np.ndarray, squared_gaps: np.ndarray) -> np.ndarray:
        """(scales, queries), from the home tile's ``levels``, in descending order."""
        levels = levels[: max(1, np.count_nonzero(levels > 0))]
        lengths = np.append(len(levels) / _THINNING, 0).clip(self.n_candidates, None).astype(int)
        *floors, highest = levels[np.minimum(lengths, len(levels)) - 1].clip(_DISTINCT, 1e300)
        spaced = np.maximum(np.array(floors)[:, None], _SPACING[:, None] ** 2 * squared_gaps)
        return np.minimum(spaced, highest) * (1 - 1e-9)  # clear of the ties on a grid

    def merge(self, near: np.ndarray, coarse: np.ndarray, identity: np.ndarray) -> np.ndarray:
        lists, n_each = coarse.reshape(len(_THINNING), len(near), -1), self.m // 5
        return merge_scales(near, lists, identity, self.m - len(_THINNING) * n_each, n_each)

    def search(
        self, points: np.ndarray, level: np.ndarray, rank: np.ndarray, queries: np.ndarray
    ) -> np.ndarray:
        """The sets among one tile's own ``points``, which are in spatial order."""
        levels = np.empty(len(level))
        levels[rank] = level

        def above(floor: np.ndarray, places: np.ndarray, m: int) -> np.ndarray:
            return nearest(points, rank, places, np.searchsorted(-levels, -floor).clip(1), m)[0]

        near = above(np.full(len(queries), self.lowest), queries, self.m)
        if not self.thins:
            return near
        floors = self.floors(levels, ((points[near[:, 0]] - queries) ** 2).sum(axis=1))
        coarse = above(floors.ravel(), np.tile(queries, (len(floors), 1)), self.n_candidates)
        return self.merge(near, coarse, np.arange(len(points)))


def near_probes(batch: Bundle, scales: Scales) -> MemoryBundle:
    arrays = {"coords": batch.read("coords"), "floor": np.full(batch.meta["n"], scales.lowest)}
    return MemoryBundle(arrays, batch.meta)


def coarse_probes(near: Neighborhood, order: Bundle, scales: Scales) -> MemoryBundle:
    """The batch's points once for each prefix, with its floor."""
    coords = near.queries.read("coords")
    closest = scales.embedding(near.known("coords")[near.neighbors[:, 0]])
    squared_gaps = ((closest - scales.embedding(coords)) ** 2).sum(axis=1)
    floors = scales.floors(order.read("level")[order.read("order")], squared_gaps)
    arrays = {"coords": np.tile(coords, (len(floors), 1)), "floor": floors.ravel()}
    return MemoryBundle(arrays, {"n": floors.size})


def pooled(coords: np.ndarray, values: np.ndarray, schema: Schema, nugget: float) -> np.ndarray:
    """For each row, the mean of those at its location.

    The columns are the encoded values, the mean's noise variance, and its share of the nugget.
    """
    order = np.lexsort(coords.T)
    is_first = np.append(True, (np.diff(coords[order], axis=0) != 0).any(axis=1))
    starts, site = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    noise = np.zeros(len(order)) if schema.noise is None else values[order, -1]
    weight = nugget / (nugget + noise)
    weight /= np.add.reduceat(weight, starts)[site]
    columns = schema.encode(values[order]) * weight[:, None], weight**2 * noise, weight**2
    out = np.empty((len(order), columns[0].shape[1] + 2))
    out[order] = np.add.reduceat(np.column_stack(columns), starts)[site]
    return out


def pooled_tile(tile: Bundle, schema: Schema, nugget: float) -> MemoryBundle:
    arrays = {name: tile.read(name) for name in ("coords", "row")}
    arrays["pooled"] = pooled(arrays["coords"], tile.read("values"), schema, nugget)
    return MemoryBundle(arrays, tile.meta)


class Gathered(Neighborhood):
    """New points with their sets and the rows that those point to, all in memory."""

    def __init__(self, index: int, queries: Bundle, known: Bundle, neighbors: np.ndarray) -> None:
        self.index, self.queries, self._known, self._neighbors = index, queries, known, neighbors
        self.n_queries, self.n_known = queries.meta["n"], len(known.read("coords"))
        self.is_pooled = "pooled" in known.names

    neighbors = property(lambda self: self._neighbors)
    is_new = property(lambda self: True)

    def known(self, name: str) -> np.ndarray:
        array = self._known.read(name)
        return with_padding(array) if name == "values" else array


def join_scales(
    near: Neighborhood, coarse: Neighborhood, batch: Bundle, scales: Scales
) -> Gathered:
    """Keep the rows that either search found, and merge the sets."""
    names = "coords", "row", "values" if scales.nugget is None else "pooled"
    sets, parts, start = [], [], 0
    for hood in (near, coarse):
        found, used = hood.neighbors, np.zeros(hood.n_known + 1, bool)
        used[found] = True
        rows = np.flatnonzero(used[:-1])
        sets.append(np.append(start + np.cumsum(used[:-1]) - 1, -1).astype(np.int32)[found])
        parts.append([hood.known(name)[rows] for name in names])
        start += len(rows)
    known = dict(zip(names, map(np.concatenate, zip(*parts, strict=True)), strict=True))
    merged = scales.merge(sets[0], sets[1], np.unique(known["row"], return_inverse=True)[1])
    return Gathered(near.index, batch, MemoryBundle(known), merged)
