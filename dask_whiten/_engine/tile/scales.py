"""Neighbours at several scales, one tile at a time.

On a track, at a repeated station or beside a wide gap, the nearest rows all lie on one side.
A prefix of the max-min order is an evenly thinned copy of the rows, so the nearest rows of ever
shorter prefixes surround a point. A prefix is the rows whose level is above a *floor*.
"""

from typing import NamedTuple

import numpy as np

from ..._compute.columns import renumber
from ..._compute.merge import merge_scales
from ..._compute.search import nearest
from ..._compute.solve import with_padding
from ..._compute.weighted import sum_at
from ..._io.roles.schema import Schema
from .boxes import Boxes, Boxing
from .bundle import Bundle, MemoryBundle
from .embedding import Embedding
from .neighborhood import Neighborhood
from .spikes import MOST_FEATURES, spikes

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
    doubts_spikes: bool = False  # which needs a nugget
    boxing: Boxing | None = None  # with it, the sets are those of the centres of boxes

    @property
    def n_candidates(self) -> int:
        """From each prefix, some of which a finer scale has taken already."""
        return self.m // 3

    @property
    def lowest(self) -> float:
        return -np.inf if self.nugget is None else _DISTINCT

    def prefixes(self, levels: np.ndarray) -> np.ndarray:
        """Return the floor of each prefix, and the highest, from a tile's descending ``levels``."""
        levels = levels[: max(1, np.count_nonzero(levels > 0))]
        lengths = np.append(len(levels) / _THINNING, 0).clip(self.n_candidates, None).astype(int)
        return levels[np.minimum(lengths, len(levels)) - 1].clip(_DISTINCT, 1e300)

    def floors(self, prefixes: np.ndarray, squared_gaps: np.ndarray) -> np.ndarray:
        """Return the (scales, queries) floors, from `prefixes` for each query, or for all."""
        spaced = np.maximum(prefixes.T[:-1], _SPACING[:, None] ** 2 * squared_gaps)
        return np.minimum(spaced, prefixes.T[-1]) * (1 - 1e-9)  # clear of the ties on a grid

    def merge(self, near: np.ndarray, coarse: np.ndarray, renamed: np.ndarray) -> np.ndarray:
        lists, n_each = coarse.reshape(len(_THINNING), len(near), -1), self.m // 5
        return merge_scales(near, lists, renamed, self.m - len(_THINNING) * n_each, n_each)

    def search(
        self, points: np.ndarray, level: np.ndarray, rank: np.ndarray, queries: np.ndarray
    ) -> np.ndarray:
        """Find the sets among one tile's own ``points``, which are in spatial order."""
        levels = np.empty(len(level))
        levels[rank] = level

        def above(floor: np.ndarray, places: np.ndarray, m: int) -> np.ndarray:
            return nearest(points, rank, places, np.searchsorted(-levels, -floor).clip(1), m)[0]

        near = above(np.full(len(queries), self.lowest), queries, self.m)
        if not self.thins:
            return near
        squared_gaps = ((points[near[:, 0]] - queries) ** 2).sum(axis=1)
        floors = self.floors(self.prefixes(levels)[None], squared_gaps)
        coarse = above(floors.ravel(), np.tile(queries, (len(floors), 1)), self.n_candidates)
        return self.merge(near, coarse, np.arange(len(points), dtype=np.int32))


def near_probes(batch: Bundle, scales: Scales) -> MemoryBundle:
    arrays = {"coords": batch.read("coords"), "floor": np.full(batch.meta["n"], scales.lowest)}
    return MemoryBundle(arrays, batch.meta)


def tiles_under(sought: Bundle, home: int) -> list[int]:
    """Return the tiles that some points lie in. The centres of boxes may lie beyond the home."""
    return sought.meta.get("tiles", [home])


def prefixes_of(order: Bundle, scales: Scales) -> np.ndarray:
    return scales.prefixes(order.read("level")[order.read("order")])


def coarse_probes(
    near: Neighborhood, sought: Bundle, prefixes: list[np.ndarray], scales: Scales
) -> MemoryBundle:
    """Return the points once for each prefix, with its floor from the `tiles_under` them."""
    coords = near.queries.read("coords")
    closest = scales.embedding(near.known("coords").take(near.neighbors[:, 0], axis=0))
    squared_gaps = ((closest - scales.embedding(coords)) ** 2).sum(axis=1)
    which = sought.read("tile") if "tile" in sought.names else [0]
    floors = scales.floors(np.array(prefixes)[which], squared_gaps)
    arrays = {"coords": np.tile(coords, (len(floors), 1)), "floor": floors.ravel()}
    return MemoryBundle(arrays, {"n": floors.size})


def locations(coords: np.ndarray) -> np.ndarray:
    """Number the distinct locations, and give each row its own."""
    order, site = np.lexsort(coords.T), np.empty(len(coords), np.int32)
    site[order] = np.cumsum(np.append(False, (np.diff(coords[order], axis=0) != 0).any(axis=1)))
    return site


def has_stations(places: np.ndarray) -> bool:
    """Say whether there are two rows or more to a location, on average."""
    return 2 * len(np.unique(locations(np.ascontiguousarray(places)))) <= len(places)


def noise_of(tile: Bundle, schema: Schema, scales: Scales) -> np.ndarray:
    """Return each row's measurement variance.

    A spike is taken for as large an error as it looks.
    """
    values = tile.read("values")
    noise = np.zeros(len(values)) if schema.noise is None else values[:, -1]
    if scales.doubts_spikes and len(schema.targets) == 1 and schema.n_encoded <= MOST_FEATURES:
        return noise + spikes(scales.embedding(tile.read("coords")), schema.encode(values))
    return noise


def pooled(site: np.ndarray, encoded: np.ndarray, noise: np.ndarray, nugget: float) -> np.ndarray:
    """Return the mean at each row's location, with its noise and its share of the nugget."""
    weight = nugget / (nugget + noise)
    weight /= np.bincount(site, weight)[site]
    columns = np.column_stack([encoded, weight * noise, weight])
    return sum_at(int(site.max()) + 1, site[:, None].copy(), weight[:, None].copy(), columns)[site]


def pooled_tile(tile: Bundle, schema: Schema, scales: Scales) -> MemoryBundle:
    arrays = {name: tile.read(name) for name in ("coords", "row")}
    columns = schema.encode(tile.read("values")), noise_of(tile, schema, scales)
    arrays["pooled"] = pooled(locations(arrays["coords"]), *columns, scales.nugget or 1.0)
    return MemoryBundle(arrays, tile.meta)


class Gathered(Neighborhood):
    """New points with their sets and the rows that those point to, all in memory."""

    def __init__(
        self, index: int, queries: Bundle, known: Bundle, sets: np.ndarray | Boxes
    ) -> None:
        self.index, self.queries, self._known, self._sets = index, queries, known, sets
        self.n_queries, self.n_known = queries.meta["n"], len(known.read("coords"))
        self.is_pooled = "pooled" in known.names

    sets = property(lambda self: self._sets)
    is_new = property(lambda self: True)

    @property
    def neighbors(self) -> np.ndarray:
        return self._sets.main_sets() if isinstance(self._sets, Boxes) else self._sets

    def __sizeof__(self) -> int:
        arrays = self._sets if isinstance(self._sets, Boxes) else [self._sets]
        n_bytes = sum(array.nbytes for array in arrays)
        return self._known.__sizeof__() + self.queries.__sizeof__() + n_bytes

    def known(self, name: str) -> np.ndarray:
        array = self._known.read(name)
        return with_padding(array) if name == "values" else array


def join_scales(
    near: Neighborhood, coarse: Neighborhood, batch: Bundle, sought: Bundle, scales: Scales
) -> Gathered:
    """Merge the sets. Both searches know the home tile, and their halos may overlap.

    What was ``sought`` is the batch itself, or its `cover_batch`.
    """
    names = "coords", "row", "values" if scales.nugget is None else "pooled"
    first, second = ({name: x.known(name)[: x.n_known] for name in names} for x in (near, coarse))
    n, ours, theirs = near.n_home, first["row"][near.n_home :], second["row"][near.n_home :]
    renamed = np.full(coarse.n_known, -1, np.int32)
    _, mine, shared = np.intersect1d(ours, theirs, return_indices=True)
    renamed[:n], renamed[n + shared] = np.arange(n), n + mine
    new = np.flatnonzero(renamed < 0)
    renamed[new] = near.n_known + np.arange(len(new))
    merged = scales.merge(np.require(near.neighbors, None, "O"), coarse.neighbors, renamed)
    known = {name: np.concatenate([first[name], second[name][new]]) for name in names}
    if merged.size < 4 * near.n_known:  # few points, which leave many rows unused
        rows = renumber(merged, len(known["row"]))
        known = {name: array.take(rows, axis=0) for name, array in known.items()}
    if scales.boxing is None:
        return Gathered(near.index, batch, MemoryBundle(known), merged)
    points = map(scales.boxing.measure, (known["coords"], batch.read("coords")))
    return Gathered(near.index, batch, MemoryBundle(known), Boxes.of(sought, merged, *points))
