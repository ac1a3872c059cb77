"""Boxes of new points that share one search and one factorisation, a batch at a time.

The training rows alone fix the boxes, so a prediction depends only on its place. Near the edge of
its home tile, a box also counts the rows of other tiles, which the batch first asks them for.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from ..._compute.boxes import Lattice, cover, squared_gaps
from ..._compute.sphere import EARTH_RADIUS
from ..._io.roles.schema import Schema
from .bundle import Bundle, MemoryBundle, offsets_of
from .embedding import Embedding
from .tiles import region_of, tile_of

_MARGIN = 0.45  # of a box's side; under a third, boxes show in a map of the variance
BOXES_A_POINT = 4  # about, which follows from that
# A box is halved if the ball around its corners holds more rows than a set has nearest ones. It is
# also halved if a wider ball holds very many, as beside a wide gap, where a set sees them coarsely.
_BALLS, _MOST_ROWS = np.array([1.0, 2.8]), np.array([0.4, 4.0])  # the latter over m
_THINNESS = 0.3  # in time, or the neighbours of a box would not be those of a station's own day
_ROOT_SIDE = 5.0  # over the extent of the rows
_OFF_CENTRE = 0.4837  # so that rows on a line do not lie along a cut


class Boxing(NamedTuple):
    """Say how to cover new points."""

    lattice: Lattice
    embedding: Embedding  # of the lattice and of the search
    measure: Embedding  # of the kernel, by which gaps are measured

    @classmethod
    def of(
        cls, atlas: Bundle, schema: Schema, embedding: Embedding, measure: Embedding, m: int
    ) -> Self:
        """Plan boxes for ``m`` neighbours. They overlap in space, and only abut in time."""
        boxes = atlas.read("boxes")
        low, high = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
        radius, n_axes = EARTH_RADIUS * schema.is_round, 2 + (schema.time is not None)
        extent = _ROOT_SIDE * ((high - low).max() or 1.0)
        # As with sheets of paper, the halves of a flat box have its shape.
        space = [radius * math.pi / 2] * 2 if radius else [extent, extent * 0.5**0.5]
        sides, shape = np.array([[*space, extent], [1.0, 1.0, _THINNESS]])[:, :n_axes].copy()
        corner = (low + high)[-n_axes:] / 2 - _OFF_CENTRE * sides
        margins = np.array([_MARGIN, _MARGIN, 0.0])[:n_axes]
        most = (m * _MOST_ROWS).astype(np.int64)
        return cls(Lattice(corner, sides, margins, shape, _BALLS, most, radius), embedding, measure)


def asks_around(
    home: int, tile: Bundle, batch: Bundle, atlas: Bundle, boxing: Boxing
) -> MemoryBundle:
    """Find which other tiles may divide the batch's boxes further, and the balls that reach them.

    More rows can only divide more, so the boxes that the home tile gives are large enough.
    """
    if len(boxes := atlas.read("boxes")) == 1:
        return MemoryBundle({}, {"tiles": []})
    known, points = (boxing.embedding(rows.read("coords")) for rows in (tile, batch))
    region = region_of(atlas, home)
    centres, reach, *_ = cover(boxing.lattice, known, points, region)
    low, high = centres - reach[:, None], centres + reach[:, None]
    is_near = (boxes[:, 0] <= high.max(axis=0, initial=-np.inf)).all(axis=1)
    is_near &= (boxes[:, 1] >= low.min(axis=0, initial=np.inf)).all(axis=1)
    # The tiles that share a pile with the home tile have nothing to add to it.
    is_near &= ~((boxes[:, 0] >= region[0]) & (boxes[:, 1] < region[1])).all(axis=1)
    asked = {}
    for owner in np.flatnonzero(is_near).tolist():
        touches = ((boxes[owner, 0] <= high) & (boxes[owner, 1] >= low)).all(axis=1)
        if touches.any():
            asked[owner] = np.column_stack([centres[touches], reach[touches]])
    balls = np.concatenate([np.empty((0, points.shape[1] + 1)), *asked.values()])
    offsets = offsets_of(map(len, asked.values())).tolist()
    return MemoryBundle({"balls": balls}, {"tiles": list(asked), "offsets": offsets})


def points_around(tile: Bundle, asks: Bundle, j: int, embedding: Embedding) -> np.ndarray:
    """Return a tile's points in the balls of request ``j``, and some more."""
    balls = asks.read("balls", *asks.meta["offsets"][j : j + 2])
    centres, reach = balls[:, :-1], balls[:, -1:]
    near = tile.near(embedding, centres, reach[:, 0] ** 2)
    points = embedding(tile.read("coords") if near is None else tile.take("coords", near))
    ends = zip(points.T, (centres - reach).min(axis=0), (centres + reach).max(axis=0), strict=True)
    is_within = np.logical_and.reduce([(low <= axis) & (axis <= high) for axis, low, high in ends])
    return points.compress(is_within, axis=0)


def cover_batch(
    tile: Bundle, batch: Bundle, others: list[np.ndarray], atlas: Bundle, boxing: Boxing
) -> MemoryBundle:
    """Return a batch's boxes as a batch of their centres, with the arrays of `Boxes`.

    A centre's ``tile`` counts through ``meta['tiles']``.
    """
    known = np.concatenate([boxing.embedding(tile.read("coords")), *others])
    found = cover(boxing.lattice, known, boxing.embedding(batch.read("coords")))
    under = tile_of(atlas, found.centres, np.zeros(len(found.centres), np.int64))
    tiles, which = np.unique(under, return_inverse=True)
    arrays = {
        "tile": which,
        "coords": boxing.embedding.coords_of(found.centres),
        "starts": found.starts,
        "members": found.members,
        "weights": found.weights / np.bincount(found.members, found.weights)[found.members],
    }
    return MemoryBundle(arrays, {"n": len(found.centres), "tiles": tiles.tolist()})


class Boxes(NamedTuple):
    """Hold the sets of neighbours that a batch's queries share. A query is a member of a few."""

    centres: np.ndarray  # (boxes, D): their coords
    neighbors: np.ndarray  # (boxes, m)
    starts: np.ndarray  # (boxes + 1,): of each box's members
    members: np.ndarray  # which query each is
    weights: np.ndarray  # of each member, which sum to 1 for a query
    gaps: np.ndarray  # (queries,): as from `log_gaps`

    @classmethod
    def of(
        cls, covered: Bundle, neighbors: np.ndarray, known: np.ndarray, points: np.ndarray
    ) -> Self:
        """Join `cover_batch` with its sets. The gaps are between ``points`` and ``known`` ones."""
        starts, members, weights = map(covered.read, ("starts", "members", "weights"))
        squares = weights * squared_gaps(known, neighbors, starts, members, points)
        gaps = np.log(np.maximum(np.bincount(members, squares), 1e-300)) / 2
        return cls(covered.read("coords"), neighbors, starts, members, weights, gaps)

    def have_place(self, known: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Say which queries lie on one of their neighbours."""
        squares = squared_gaps(known, self.neighbors, self.starts, self.members, points)
        return np.bincount(self.members, squares == 0) > 0

    def of_queries(self, rows: slice | np.ndarray) -> "Boxes":
        """Keep some queries, and the boxes that they are in."""
        numbers = np.full(len(self.gaps), -1, np.int32)
        numbers[rows] = np.arange(len(gaps := self.gaps[rows]), dtype=np.int32)
        is_kept = (members := numbers.take(self.members)) >= 0
        sizes = np.add.reduceat(is_kept, self.starts[:-1], dtype=np.int64)
        centres, neighbors = (array.compress(sizes > 0, axis=0) for array in self[:2])
        starts = np.append(0, np.cumsum(sizes[sizes > 0]))
        return Boxes(centres, neighbors, starts, members[is_kept], self.weights[is_kept], gaps)

    def main_sets(self) -> np.ndarray:
        """Return the (queries, m) neighbours of the box in which each query weighs most."""
        order = np.lexsort((self.weights, self.members))
        heaviest = order[np.cumsum(np.bincount(self.members)) - 1]
        return self.neighbors[np.searchsorted(self.starts, heaviest, side="right") - 1]
