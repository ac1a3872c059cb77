"""Sampling terms of the likelihood, each a row with its true neighbours.

With a budget of B terms, the row of rank r among n is drawn with probability
``min(1, max(B / n, B / (16 r)))``, and weighs the inverse of that (Horvitz and Thompson, 1952). The
weighted sum is then unbiased for the whole likelihood. The coarse head of the order, which tells
the range, is kept whole, and each doubling of n adds only B / 23 terms.
"""

from typing import NamedTuple

import numpy as np

from ..._compute.order import scramble
from ..._engine.tile.bundle import Bundle, MemoryBundle, offsets_of
from ..._engine.tile.embedding import Embedding
from ..._engine.tile.field import log_gaps
from ..._engine.tile.neighborhood import Neighborhood
from ..._engine.tile.schema import Schema
from ..._engine.tile.spikes import N_NEAREST, residuals_of
from ..constants import HEAD_SHARE, OUTLIER_DISTANCE, OUTLIER_SHARE

_SALT = 0x5851F42D4C957F2D  # the unsalted hash breaks ties in the order


def _probability(rank: np.ndarray, budget: int, n_rows: int) -> np.ndarray:
    return np.minimum(1.0, np.maximum(budget / n_rows, HEAD_SHARE * budget / rank))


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
        noise = self.noise[rows] if len(self.noise) else self.noise
        own = number[sets], self.rank[which], self.draw[which], self.weight[which]
        return Terms(self.coords[rows], self.values[rows], noise, self.row[rows], *own)

    def without(self, rows: np.ndarray, keep_terms: bool = False) -> "Terms":
        """Take the rows of a mask out of the neighbour sets, and their own terms out too."""
        sets = np.where(np.append(rows, False)[self.sets], -1, self.sets)
        sets[:, 0] = self.sets[:, 0]
        closed_up = np.take_along_axis(sets, np.argsort(sets < 0, axis=1, kind="stable"), axis=1)
        return self._replace(sets=closed_up).take(keep_terms | ~rows[sets[:, 0]])

    def head(self, rank: int) -> "Terms":
        """Terms that count equally and give each size of gap the same say: all up to ``rank``."""
        terms = self.take(self.draw < rank / self.rank)
        return terms._replace(weight=np.ones(len(terms.sets)))

    def gaps(self, embedding: Embedding) -> np.ndarray:
        points = embedding(self.coords)
        return log_gaps(points, points[self.sets[:, 0]], self.sets[:, 1:])

    def standardized(self) -> tuple["Terms", np.ndarray]:
        """With centred columns from -1 to 1, and what each was divided by."""
        centred = self.values - self.values[0]  # leaves a constant column exactly 0
        centred -= centred.mean(axis=0)
        scale = np.abs(centred).max(axis=0)
        scale[scale == 0] = 1.0
        return self._replace(values=centred / scale), scale

    def nearer(self, m: int) -> "Terms":
        return self._replace(sets=self.sets[:, : 1 + m]).take(slice(None))

    def thinned(self, budget: int, n_rows: int) -> "Terms":
        """The sample that a smaller budget gives."""
        chance = _probability(self.rank, budget, n_rows)
        return self._replace(weight=1 / chance).take(self.draw < chance)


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


def without_outliers(terms: Terms, n_targets: int) -> tuple[Terms, np.ndarray]:
    """Take gross outliers out, as terms and as neighbours. Also returns their input rows."""
    if len(terms.sets) < 20:
        return terms, terms.row[:0]
    gross = np.zeros(len(terms.row) + 1, bool)
    spans = np.ptp(terms.values[:, -n_targets:], axis=0)
    for residual in (residuals_of(terms.values, n_targets) / np.where(spans > 0, spans, 1.0)).T:
        gross[:-1] |= _stands_out(residual, terms.sets)
    return (terms.without(gross[:-1]) if gross.any() else terms), np.unique(terms.row[gross[:-1]])


def _stands_out(residual: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """Whether each row is far from the middle of every set that it belongs to."""
    sets = sets[sets[:, min(2, sets.shape[1] - 1)] >= 0]
    near = np.sort(np.append(residual, np.inf)[sets[:, : 1 + N_NEAREST]], axis=1)
    middle = near[np.arange(len(near)), (np.isfinite(near).sum(axis=1) - 1) // 2]
    typical = np.sort(np.abs(residual[sets[:, 0]] - middle))
    typical = typical[: len(typical) - max(3, len(typical) // 100)]
    if not len(typical) or typical[-1] < 1e-9:  # next to constant: nothing to judge by
        return np.zeros(len(residual), bool)
    limit = max(OUTLIER_DISTANCE * typical[-1], np.sqrt(OUTLIER_SHARE * (typical**2).sum()))
    is_near = np.abs(residual[sets] - middle[:, None]) <= limit
    gross = np.zeros(len(residual) + 1, bool)
    gross[sets] = True
    gross[sets[is_near]] = False
    return gross[:-1]
