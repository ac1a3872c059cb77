"""Sampling terms of the likelihood, each a row with its true neighbours.

With a budget of B terms, the row of rank r among n is drawn with probability
``min(1, max(B / n, B / (16 r)))``, and weighs the inverse of that (Horvitz and Thompson, 1952). The
weighted sum is then unbiased for the whole likelihood. The coarse head of the order, which tells
the range, is kept whole, and each doubling of n adds only B / 23 terms.
"""

from typing import NamedTuple

import numpy as np

from ..._base.scheduler import in_slices
from ..._compute.order import scramble
from ..._compute.solve import Rows, condition, with_padding
from ..._engine.tile.bundle import Bundle, MemoryBundle, offsets_of
from ..._engine.tile.conditioning import Covariance
from ..._engine.tile.neighborhood import Neighborhood
from ..._engine.tile.schema import Schema

_HEAD_SHARE = 1 / 16
_SALT = 0x5851F42D4C957F2D  # the unsalted hash breaks ties in the order


def _probability(rank: np.ndarray, budget: int, n_rows: int) -> np.ndarray:
    return np.minimum(1.0, np.maximum(budget / n_rows, _HEAD_SHARE * budget / rank))


class Terms(NamedTuple):
    """Some terms, and the rows that they use."""

    coords: np.ndarray  # (rows, D)
    values: np.ndarray  # (rows, columns)
    noise: np.ndarray  # (rows,), or (0,) for none
    row: np.ndarray  # (rows,): in the input
    sets: np.ndarray  # (terms, 1 + m): the term's row, then its neighbours, padded with -1
    rank: np.ndarray  # (terms,): roughly, in the whole order
    draw: np.ndarray  # (terms,): uniform on [0, 1)
    weight: np.ndarray  # (terms,)

    def take(self, which: np.ndarray | slice) -> "Terms":
        """Keep some terms, and only the rows that they need."""
        sets = self.sets[which]
        used = np.zeros(len(self.coords) + 1, bool)
        used[sets] = True
        rows = np.flatnonzero(used[:-1])
        number = np.full(len(used), -1, np.int32)
        number[rows] = np.arange(len(rows))
        return Terms(
            self.coords[rows],
            self.values[rows],
            self.noise[rows] if len(self.noise) else self.noise,
            self.row[rows],
            number[sets],
            *(array[which] for array in (self.rank, self.draw, self.weight)),
        )

    def without(self, rows: np.ndarray, keep_terms: bool = False) -> "Terms":
        """Take the rows of a mask out of the neighbour sets, and their own terms out too."""
        sets = np.where(np.append(rows, False)[self.sets], -1, self.sets)
        sets[:, 0] = self.sets[:, 0]
        closed_up = np.take_along_axis(sets, np.argsort(sets < 0, axis=1, kind="stable"), axis=1)
        return self._replace(sets=closed_up).take(keep_terms | ~rows[sets[:, 0]])

    def nearer(self, m: int) -> "Terms":
        return self._replace(sets=self.sets[:, : 1 + m]).take(slice(None))

    def thinned(self, budget: int, n_rows: int) -> "Terms":
        """The sample that a smaller budget gives."""
        chance = _probability(self.rank, budget, n_rows)
        return self._replace(weight=1 / chance).take(self.draw < chance)


class Whitener:
    """Whitens the same terms under one kernel after another."""

    def __init__(self, terms: Terms) -> None:
        self._terms, self._own = terms, terms.sets[:, 0].copy()
        self._neighbors = np.ascontiguousarray(terms.sets[:, 1:])
        self._values = with_padding(terms.values)
        self._own_values, self._place = (
            terms.values[self._own],
            np.arange(len(self._own), dtype="i4"),
        )

    def __call__(self, covariance: Covariance) -> tuple[np.ndarray, np.ndarray]:
        """Return the whitened intercept and values, (terms, 1 + columns), and v, (terms,)."""
        points, noise = covariance.embedding(self._terms.coords), self._terms.noise
        noise = noise / covariance.variance if len(noise) else noise
        known = Rows(points, self._values, noise)
        own = Rows(points[self._own], self._own_values, noise[self._own] if len(noise) else noise)
        model = covariance.correlation()

        def solve(rows: slice) -> np.ndarray:
            queries, neighbors = Rows(*(array[rows] for array in own)), self._neighbors[rows]
            return condition(model, known, queries, neighbors, self._place, False)[0]

        block = np.concatenate(in_slices(solve, len(self._own)))
        return np.ascontiguousarray(block[:, :-1]), block[:, -1].copy()


def draw_terms(
    hood: Neighborhood, order: Bundle, schema: Schema, budget: int, n_rows: int
) -> Terms:
    """Draw one tile's terms. Their ``values`` are as in the tile: not yet encoded."""
    n = hood.n_queries
    rank = np.empty(n)
    rank[order.read("order")] = (np.arange(n) + 0.5) * (n_rows / n)
    draw = scramble(hood.queries.read("position") ^ _SALT) / 2.0**64 + 0.5
    chance = _probability(rank, budget, n_rows)
    own = np.flatnonzero(draw < chance)
    coords, values = hood.known("coords"), hood.known("values")[: hood.n_known]
    sets = np.column_stack([own, hood.neighbors[own]])

    # A row that was entered twice says nothing new, and would drive the nugget to 0.
    copy = np.zeros(len(own), bool)
    for neighbor in sets.T[1:]:
        on_top = np.flatnonzero((neighbor >= 0) & (coords[own] == coords[neighbor]).all(axis=1))
        if not len(on_top):
            break
        copy[on_top] |= (values[own[on_top]] == values[neighbor[on_top]]).all(axis=1)
    noise = np.empty(0) if schema.noise is None else values[:, -1]
    rows = coords, values, noise, hood.known("row")
    return Terms(*rows, sets, rank[own], draw[own], 1 / chance[own]).take(~copy)


def to_bundle(terms: Terms, meta: dict) -> MemoryBundle:
    return MemoryBundle(terms._asdict(), meta)


def from_bundles(bundles: list[Bundle]) -> Terms:
    return joined([Terms(*map(bundle.read, Terms._fields)) for bundle in bundles])


def joined(parts: list[Terms]) -> Terms:
    starts = offsets_of(len(part.coords) for part in parts).astype(np.int32)
    shifted = [
        part._replace(sets=np.where(part.sets < 0, part.sets, part.sets + start))
        for part, start in zip(parts, starts, strict=False)
    ]
    return Terms(*(np.concatenate(arrays) for arrays in zip(*shifted, strict=True)))
