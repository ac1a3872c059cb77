"""Holding rows out by place: pixels of one polygon, or readings of one station, are near copies.

Places are lined up in spatial order, and every five in a row go to the five folds. A learner's
places are fixed for the whole fit. Those of block cross-validation are boxes of several sizes.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

import numpy as np

from ..._compute.order import scramble, sort_keys, textbook_levels
from ..._compute.search import nearest
from ..._compute.tree import spatial_order
from ..._engine.graph.job import Job
from ..._engine.graph.tiling import Layout
from ..._engine.sampling import Subset, gather
from ..._engine.tile.embedding import Embedding
from ..._engine.tile.scales import locations
from ..._io.roles.schema import Schema
from ..._learners.chunks import N_FOLDS
from ..constants import (
    ANCHOR_ROWS,
    BLOCK_GROWTH,
    ENOUGH_BLOCKS,
    ENOUGH_HELD_OUT,
    ENOUGH_PLACES,
    FEWEST_BLOCKS,
    PLACE_RADIUS,
    PLACES_A_FOLD,
    REGION_ROWS,
)

_SALT = 0x6A09E667F3BCC909


def in_turn(place: np.ndarray) -> np.ndarray:
    """Return the folds of places that are numbered in spatial order."""
    return ((place + scramble(place // N_FOLDS) % N_FOLDS) % N_FOLDS).astype(np.int8)


class Folds(NamedTuple):
    """Give a row the fold of its nearest anchor, which follows from its coordinates alone."""

    embedding: Embedding
    n_axes: int  # those of space, unless the rows are at too few locations
    anchors: np.ndarray  # a sample of the rows, in spatial order
    fold: np.ndarray
    n_places: int

    @classmethod
    def of(cls, job: Job, layout: Layout, schema: Schema) -> Self:
        n = sum(layout.sizes)
        (coords,) = gather(
            job.scope("folds"), layout, Subset.about(ANCHOR_ROWS, n, _SALT), "coords"
        )
        return cls.around(coords, n, layout.embedding, schema)

    @classmethod
    def around(cls, coords: np.ndarray, n: int, embedding: Embedding, schema: Schema) -> Self:
        """Draw the places of ``n`` rows, from the ``coords`` of a sample of them."""
        n_axes = schema.n_space
        if len(np.unique(coords[:, :n_axes], axis=0)) < 2 * N_FOLDS:
            n_axes = schema.n_dimensions
        points = first_axes(embedding(coords), n_axes)
        points = points[spatial_order(points)]
        place = _places(points, min(max(8, n // REGION_ROWS), 256))
        return cls(embedding, n_axes, points, in_turn(place), int(place.max()) + 1)

    def to_try(self, n_rows: int, enough: int = ENOUGH_HELD_OUT) -> int:
        """Return how many folds hold ``enough`` rows, at enough places."""
        return math.ceil(N_FOLDS * min(max(enough / n_rows, ENOUGH_PLACES / self.n_places), 1))

    def __call__(self, coords: np.ndarray) -> np.ndarray:
        points, n = first_axes(self.embedding(coords), self.n_axes), len(self.anchors)
        return self.fold[
            nearest(self.anchors, np.arange(n), points, np.full(len(points), n), 1)[0][:, 0]
        ]


def first_axes(points: np.ndarray, n_axes: int) -> np.ndarray:
    """Return a copy of those axes that the search takes, which needs two or more."""
    kept = np.zeros((len(points), max(n_axes, 2)))
    kept[:, :n_axes] = points[:, :n_axes]
    return kept


def _places(points: np.ndarray, n_regions: int) -> np.ndarray:
    """Number the places of points in spatial order.

    In max-min order, a point joins the place of its nearest earlier point, unless that is far for
    its region. So borders run through the gaps between clusters, wherever there are any.
    """
    index, size = np.arange(len(points)), 2 ** round(math.log2(max(len(points) / n_regions, 1)))
    regions = np.split(points, np.arange(size, len(points) - size // 2, size))
    squares = [np.median(((each - np.median(each, axis=0)) ** 2).sum(axis=1)) for each in regions]
    far = PLACE_RADIUS**2 * np.repeat(squares, list(map(len, regions)))
    level = textbook_levels(points, index)
    rank = np.argsort(sort_keys(level, index))
    head = np.where(level > far, index, nearest(points, rank, points, rank, 1)[0][:, 0])
    while (head[head] != head).any():
        head = head[head]
    return np.unique(head, return_inverse=True)[1]


class Cut(NamedTuple):
    """Say which of a tile's rows are hidden together, and which of those are predicted."""

    size: int  # of a block, in rows
    hidden: np.ndarray  # a flag for each row of the tile
    rows: np.ndarray
    block: np.ndarray  # the one that each of ``rows`` is in


def block_sizes(n: int) -> list[int]:
    """Return the sizes of the blocks that are hidden in a tile of ``n`` rows."""
    sizes = [BLOCK_GROWTH**k for k in range(8) if not k or BLOCK_GROWTH**k * FEWEST_BLOCKS <= n]
    if sizes[-1] * 2 * FEWEST_BLOCKS <= n:
        sizes.append(2 ** int(np.log2(n / FEWEST_BLOCKS)))
    return sizes


def blocks(budget: int, allowed: np.ndarray) -> Iterator[Cut]:
    """Hide blocks of each size, and predict about ``budget`` of the ``allowed`` rows at each.

    In spatial order, a run of rows is a box.
    """
    n = len(allowed)
    for number, size in enumerate(block_sizes(n)):
        block = np.arange(n) // size
        fold, lot = in_turn(block), scramble(np.arange(n) + number * n)
        needed = max(budget / max(allowed.sum(), 1), ENOUGH_BLOCKS * size / n)
        n_folds = min(N_FOLDS, int(np.ceil(needed * N_FOLDS)))
        for k in range(n_folds):
            rows = _drawn((fold == k) & allowed, lot, -(-budget // n_folds))
            if len(rows) and (fold != k).any():
                yield Cut(size, fold == k, rows, block[rows])


def places(budget: int, fold: np.ndarray, wanted: Iterable[int], n_places: int) -> Iterator[Cut]:
    """Hide whole folds of places. These alone hide a station at all its times."""
    n, n_places = len(fold), min(n_places, PLACES_A_FOLD * N_FOLDS)
    for k in wanted:
        rows = _drawn(fold == k, scramble(np.arange(n) - n), budget)
        if len(rows) and (fold != k).any():
            block = np.arange(len(rows)) * n_places // (N_FOLDS * len(rows))
            yield Cut(-(-n // n_places), fold == k, rows, block)


def whole_stations(budget: int, coords: np.ndarray, allowed: np.ndarray) -> Iterator[Cut]:
    """Hide each of a few stations in turn, and predict some of its ``allowed`` rows."""
    n, station = len(coords), locations(np.ascontiguousarray(coords))
    stations = np.unique(station)
    for k in stations if len(stations) > 1 else ():
        rows = _drawn((station == k) & allowed, scramble(np.arange(n) - n), budget // len(stations))
        if len(rows):
            yield Cut(n // len(stations), station == k, rows, np.zeros(len(rows), np.intp))


def _drawn(allowed: np.ndarray, lot: np.ndarray, most: int) -> np.ndarray:
    rows = np.flatnonzero(allowed)
    return np.sort(rows[np.argpartition(lot[rows], most)[:most]]) if len(rows) > most else rows
