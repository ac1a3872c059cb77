"""Sampling terms of the likelihood, each a row with its true neighbours.

With a budget of B terms, the row of rank r among n is drawn with probability
``min(1, max(B / n, B / (16 r)))``, and weighs the inverse of that (Horvitz and Thompson, 1952). The
weighted sum is then unbiased for the whole likelihood. The coarse head of the order, which tells
the range, is kept whole, and each doubling of n adds only B / 23 terms.
"""

from typing import NamedTuple

import numpy as np

from ..._base.checks import MAX_NEIGHBORS
from ..._compute.columns import column_summary, renumber, rescaled
from ..._compute.order import uniform
from ..._compute.solve import padded_values
from ..._engine.tile.bundle import Bundle, MemoryBundle, offsets_of
from ..._engine.tile.embedding import Embedding
from ..._engine.tile.field import log_gaps
from ..._engine.tile.neighborhood import Neighborhood
from ..._engine.tile.spikes import N_NEAREST, Line
from ..._io.roles.schema import Schema
from ..constants import HEAD_SHARE, OUTLIER_DISTANCE, OUTLIER_SHARE

_SALT = 0x5851F42D4C957F2D  # the unsalted hash breaks ties in the order
_FEWEST_TERMS = 20  # by which to judge an outlier


class SampleSize(NamedTuple):
    """A smaller sample is a part of a larger one."""

    budget: int
    m: int = MAX_NEIGHBORS  # the most neighbours of a term
    is_head: bool = False  # whether the terms are only those of `Terms.head`

    def chance(self, rank: np.ndarray, n_rows: int) -> np.ndarray:
        least = 0.0 if self.is_head else self.budget / n_rows
        return np.clip(HEAD_SHARE * self.budget / rank, min(least, 1.0), 1.0)

    def weight(self, chance: np.ndarray) -> np.ndarray:
        return np.ones(len(chance)) if self.is_head else 1 / chance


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

    @classmethod
    def of(cls, bundle: Bundle) -> "Terms":
        return cls(*map(bundle.read, cls._fields))

    def take(self, which: np.ndarray | slice) -> "Terms":
        """Keep some terms, and only the rows that they need."""
        sets = np.array(self.sets[which], np.int32, order="C")
        rows = renumber(sets, len(self.coords))
        coords, values, noise, row = (x.take(rows, axis=0) if len(x) else x for x in self[:4])
        return Terms(coords, values, noise, row, sets, *(each[which] for each in self[5:]))

    def in_order(self, order: np.ndarray) -> "Terms":
        return Terms(*self[:4], *(each.take(order, axis=0) for each in self[4:]))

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
        return log_gaps(points, points.take(self.sets[:, 0], axis=0), self.sets[:, 1:])

    def standardized(self) -> tuple["Terms", np.ndarray]:
        """Return the terms with centred columns from -1 to 1, and what each was divided by."""
        low, high, mean = column_summary(self.values)
        scale = np.maximum(high - mean, mean - low)
        scale[scale == 0] = 1.0
        out = padded_values(*self.values.shape)[: len(self.values)]
        return self._replace(values=rescaled(self.values, mean, scale, out)), scale

    def nearer(self, m: int) -> "Terms":
        return self._replace(sets=self.sets[:, : 1 + m]).take(slice(None))

    def thinned(self, size: "SampleSize", n_rows: int) -> "Terms":
        """Return the sample that a smaller size gives."""
        chance = size.chance(self.rank, n_rows)
        terms = self._replace(sets=self.sets[:, : 1 + size.m], weight=size.weight(chance))
        return terms.take(self.draw < chance)


def draw_terms(
    hood: Neighborhood, order: Bundle, schema: Schema, size: SampleSize, n_rows: int
) -> Terms:
    """Draw one tile's terms. Their ``values`` are as in the tile: not yet encoded."""
    n = hood.n_queries
    rank = np.empty(n)
    rank[order.read("order")] = (np.arange(n) + 0.5) * (n_rows / n)
    draw = uniform(hood.queries.read("position") ^ _SALT)
    chance = size.chance(rank, n_rows)
    own = np.flatnonzero(draw < chance)
    coords, values = hood.known("coords"), hood.known("values")[: hood.n_known]
    sets = np.column_stack([own.astype(np.int32), hood.neighbors.take(own, axis=0)])

    # A row that was entered twice says nothing new, and would drive the nugget to 0.
    copy, places = np.zeros(len(own), bool), coords.take(own, axis=0)
    for neighbor in sets.T[1:]:
        is_same = (places == coords.take(neighbor, axis=0)).all(axis=1)
        if not len(on_top := np.flatnonzero((neighbor >= 0) & is_same)):
            break
        copy[on_top] |= (values[own[on_top]] == values[neighbor[on_top]]).all(axis=1)
    noise = np.empty(0) if schema.noise is None else values[:, -1]
    rows, sets = (coords, values, noise, hood.known("row")), sets[:, : 1 + size.m]
    return Terms(*rows, sets, rank[own], draw[own], size.weight(chance[own])).take(~copy)


def to_bundle(terms: Terms, meta: dict) -> MemoryBundle:
    return MemoryBundle(terms._asdict(), meta)


def from_bundles(bundles: list[Bundle]) -> Terms:
    return joined(list(map(Terms.of, bundles)))


def joined(parts: list[Terms]) -> Terms:
    starts = offsets_of(len(part.coords) for part in parts).astype(np.int32)
    shifted = [
        part._replace(sets=np.where(part.sets < 0, part.sets, part.sets + start))
        for part, start in zip(parts, starts, strict=False)
    ]
    return Terms(*(np.concatenate(arrays) for arrays in zip(*shifted, strict=True)))


def without_outliers(terms: Terms, n_targets: int) -> tuple[Terms, np.ndarray]:
    """Take gross outliers out, as terms and as neighbours. Also returns their input rows.

    Those that the caller has said are real reach this far, and would decide the likelihood.
    """
    if len(terms.sets) < _FEWEST_TERMS:
        return terms, terms.row[:0]
    gross = np.zeros(len(terms.row), bool)
    low, high, _ = column_summary(terms.values)
    residuals = Line.of(terms.values, n_targets).residuals(terms.values)
    for residual, span in zip(residuals.T, (high - low)[-n_targets:], strict=True):
        gross |= beyond_limit(residual, terms.sets, outlier_limit(residual, terms.sets, span))
    return (terms.without(gross) if gross.any() else terms), np.unique(terms.row[gross])


def outlier_limit(residual: np.ndarray, sets: np.ndarray, span: float) -> float:
    """Return how far from its neighbours a value is gross. ``span`` is that of the target."""
    if len(sets) < _FEWEST_TERMS:
        return np.inf
    sets, middle = _middles(residual, sets)
    typical = np.sort(np.abs(residual[sets[:, 0]] - middle))
    typical = typical[: len(typical) - max(3, len(typical) // 100)]
    if not len(typical) or typical[-1] <= 1e-9 * span or not span:  # nothing to judge by
        return np.inf
    squares = ((typical / span) ** 2).sum()
    return float(max(OUTLIER_DISTANCE * typical[-1], span * np.sqrt(OUTLIER_SHARE * squares)))


def beyond_limit(residual: np.ndarray, sets: np.ndarray, limit: float) -> np.ndarray:
    """Mark the rows that are over ``limit`` from the middle of every set that they belong to."""
    gross = np.zeros(len(residual) + 1, bool)
    if len(residual) and np.ptp(residual) > limit:  # most large samples are spared this pass
        sets, middle = _middles(residual, sets)
        gross[sets] = True
        gross[sets[np.abs(residual.take(sets) - middle[:, None]) <= limit]] = False
    return gross[:-1]


def _middles(residual: np.ndarray, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sets that have a middle, and the median of the nearest rows in each."""
    sets = sets.compress(sets[:, min(2, sets.shape[1] - 1)] >= 0, axis=0)
    near = np.sort(np.append(residual, np.inf).take(sets[:, : 1 + N_NEAREST]), axis=1)
    return sets, near[np.arange(len(near)), (np.isfinite(near).sum(axis=1) - 1) // 2]
