"""The rows that the kernel is estimated from: patches of the data, and ever thinner copies of it.

A site among close neighbours says little by itself, so a few of them cannot stand for a region, as
a few measurements would. Each thinned copy therefore is a data set of its own, with its own sites,
and the copies' likelihoods are multiplied.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._compute.order import scramble, textbook_levels
from ..._compute.search import nearest
from ..._compute.tree import spatial_order
from ..._engine.graph.job import Job
from ..._engine.tile.bundle import Bundle, offsets_of
from ..._engine.tile.embedding import Embedding
from ..._io.roles.schema import Schema
from ..constants import DENSE_ROWS, PATCH_ROWS, PILOT_COLUMNS, PILOT_NEIGHBORS, THIN_ROWS, THINNING
from ..response.sites import Sets

_FEWEST_ROWS = 40
_MOST_COPIES = 64
_SALT = 0x1F83D9ABFB41BD6B
_GOLDEN = (math.sqrt(5) - 1) / 2


class _Layer(NamedTuple):
    thinning: int
    n_copies: int
    share: float  # of the patches


class Pilot(NamedTuple):
    coords: np.ndarray
    values: np.ndarray
    copy: np.ndarray  # which data set a row is in, ascending; 0 is not thinned

    def linked(self, embedding: Embedding) -> tuple[Sets, Sets]:
        """Return each row's nearest earlier rows, and its nearest others, within its own copy."""
        n, points, (n_earlier, n_others) = len(self.copy), embedding(self.coords), PILOT_NEIGHBORS
        earlier, others = (np.full((n, m), -1, np.int32) for m in (n_earlier, n_others))
        for rows in np.split(np.arange(n), np.flatnonzero(np.diff(self.copy)) + 1):
            rows = rows[spatial_order(points[rows])]
            of_copy, index, number = points[rows], np.arange(len(rows)), np.append(rows, -1)
            order = np.lexsort((scramble(rows), -textbook_levels(of_copy, rows)))
            rank = np.argsort(order)
            earlier[rows] = number[nearest(of_copy, rank, of_copy, rank, n_earlier)[0]]
            found = nearest(of_copy, rank, of_copy, np.full(len(rows), len(rows)), n_others + 1)[0]
            is_self = found == index[:, None]
            is_self[:, -1] |= ~is_self.any(axis=1)
            others[rows] = number[found[~is_self].reshape(len(rows), -1)]
        return Sets(self.coords, earlier), Sets(self.coords, others)


def draw_pilot(job: Job, tiles: list[Bundle], schema: Schema) -> Pilot:
    """Draw the pilot, which has fewer rows if they have many columns or fields."""
    scale = min(1.0, PILOT_COLUMNS / (1 + schema.n_encoded))
    scale /= max(1, len(schema.classes or ()) - 1) ** 0.5
    starts = offsets_of(tile.meta["n"] for tile in tiles).tolist()
    n, layers = starts[-1], list[_Layer]()
    while (size := n / (thinning := THINNING ** len(layers))) >= _FEWEST_ROWS or not layers:
        wanted = min(n / 2 ** len(layers), scale * (THIN_ROWS if layers else DENSE_ROWS))
        n_copies = int(np.clip(round(wanted / size), 1, _MOST_COPIES))
        layers.append(_Layer(thinning, n_copies, wanted / size if wanted < 0.8 * size else 1.0))
    calls = [job.task("pilot", t, _draw, x, starts[t], tuple(layers)) for t, x in enumerate(tiles)]
    coords, values, copy = map(np.concatenate, zip(*job.gather("", calls), strict=True))
    order = np.argsort(copy, kind="stable")
    return Pilot(coords[order], values[order], copy[order])


def _draw(tile: Bundle, start: int, layers: tuple[_Layer, ...]) -> list[np.ndarray]:
    """Draw a tile's share of each layer. In spatial order, a run of rows is a box."""
    slot, chosen, copies = start + np.arange(tile.meta["n"]), [], []
    for number, (thinning, n_copies, share) in enumerate(layers):
        copy = scramble((tile.read("position") + (number << 48)) ^ _SALT) % thinning
        in_patch = slot // (PATCH_ROWS * thinning) * _GOLDEN % 1 < share
        chosen.append(np.flatnonzero((copy < n_copies) & in_patch))
        copies.append(number * _MOST_COPIES + copy[chosen[-1]])
    rows = np.concatenate(chosen)
    return [tile.read("coords")[rows], tile.read("values")[rows], np.concatenate(copies)]
