"""Kriging in turn: gaps are filled from coarse to fine, each from observed and earlier cells.

A cell's *scale* is the log of its distance to its nearest neighbour in the chain. Its *surprise* is
its value less what those neighbours predict.
"""

import functools
from typing import NamedTuple, Self

import numpy as np

from ..._base.scheduler import in_slices
from ..._compute.chain import chain
from ..._compute.layers import follow, surprises
from ..._compute.merge import merge_scales
from ..._compute.order import sort_keys, uniform
from ..._compute.search import nearest
from ..._compute.solve import NO_CORRELATION
from ..constants import WIDER_NEIGHBORS

_BATCH = 2**14
_NO_GUIDES = np.empty((0, 8))


class Chain(NamedTuple):
    """Hold cells in order, with their neighbours. A kernel gives the weights and the deviations."""

    cells: np.ndarray
    sets: np.ndarray  # (cells, m), padded with -1
    scale: np.ndarray
    weights: np.ndarray = np.empty((0, 0), np.float32)
    deviation: np.ndarray = np.empty(0)  # of a surprise, as a share of the kernel's

    def take(self, which: np.ndarray | slice) -> Self:
        return type(self)(*(each[which] if len(each) else each for each in self))

    @property
    def neighbors(self) -> np.ndarray:
        """Return the sets with 0 in the place of -1, where the weight is 0 too."""
        return np.maximum(self.sets, 0) if (self.sets[:, -1] < 0).any() else self.sets

    def surprises(self, table: np.ndarray) -> np.ndarray:
        """Return the (cells, columns) surprises of a table, each over its deviation."""
        table = np.ascontiguousarray(table, np.float32)
        found = surprises(table, self.cells, self.neighbors, self.weights)
        return found / self.deviation[:, None]

    def follow(
        self,
        values: np.ndarray,
        guides: np.ndarray = _NO_GUIDES,
        shares: np.ndarray | None = None,
        steps: np.ndarray | None = None,
    ) -> None:
        """Fill the cells of ``values``, as `_compute.layers.follow` describes."""
        shares = np.empty((len(self.cells), 0)) if shares is None else shares
        steps = np.zeros(len(self.cells)) if steps is None else steps
        follow(values, self.cells, self.neighbors, self.weights, guides, shares, steps)


class Points:
    """Hold points in spatial order. Their descending ``levels`` take them from coarse to fine."""

    def __init__(self, points: np.ndarray, levels: np.ndarray, m: int, spacing: float) -> None:
        self.points, self.levels, self.m, self.spacing = points, levels, m, spacing
        self.order = sort_keys(levels, np.arange(len(points)))
        self.rank = _ranks(self.order)

    def __len__(self) -> int:
        return len(self.points)

    @functools.cached_property
    def all_wider(self) -> np.ndarray:
        """Return `wider` for every point, which the layers of a window share."""
        return self.wider(np.arange(len(self)), self.m)

    def wider(self, cells: np.ndarray, m: int) -> np.ndarray:
        """Return the neighbours of cells among the points that are about as coarse as they are."""
        limit = np.minimum(WIDER_NEIGHBORS * self.rank[cells], len(self))
        return self._nearest(self.rank, cells, limit, m)

    def terms(self, is_known: np.ndarray, head: int, salt: int) -> Chain:
        """Sample known cells, so that each scale counts alike: the r-th with chance head / r."""
        known = self.order[is_known[self.order]]
        rank = np.arange(len(known))
        draw = uniform(rank + salt * len(self))
        rank = rank[draw * rank < head]
        every = _ranks(np.concatenate([known, self.order[~is_known[self.order]]]))
        terms = self._chain(known[rank], self._nearest(every, known[rank], rank, self.m))
        # A place that is listed twice would drive the nugget to 0.
        return terms.take(terms.scale > np.log(self.spacing) - 3)

    def gaps(self, is_known: np.ndarray, is_wanted: np.ndarray) -> Chain:
        """Chain the wanted cells after the known ones, each with its ``m`` nearest neighbours."""
        return self._chain(*self._nearest_earlier(is_known, is_wanted, self.m)[:2])

    def surrounded(
        self, is_known: np.ndarray, is_wanted: np.ndarray, m: int | None = None
    ) -> Chain:
        """Do the same, but take half of a set from the `wider` neighbours.

        The nearest ones of a cell in a wide gap all lie on one edge, and those surround it.
        """
        cells, sets, rank = self._nearest_earlier(is_known, is_wanted, m or self.m)
        if is_known.any() and len(cells):
            wider = self.all_wider[cells] if m is None else self.wider(cells, m)
            is_earlier = (wider >= 0) & (rank[wider] < rank[cells, None])
            wider = np.where(is_earlier, wider, sets[:, :1])
            renamed, width = np.arange(len(self), dtype=np.int32), sets.shape[1]
            merge_scales(sets, wider[None], renamed, width // 2, width)
        return self._chain(cells, sets)

    def _nearest_earlier(
        self, is_known: np.ndarray, is_wanted: np.ndarray, m: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the wanted gaps in order, their sets, and each point's rank in their chain."""
        is_known, is_wanted = is_known[self.order], is_wanted[self.order]
        kinds = is_known, is_wanted & ~is_known, ~(is_wanted | is_known)
        known, cells, others = (self.order[kind] for kind in kinds)
        rank = _ranks(np.concatenate([known, cells, others]))
        return cells, self._nearest(rank, cells, rank[cells], m), rank

    def gap_sizes(self, is_known: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the log of each cell's distance to the nearest known one, or infinity."""
        if not is_known.any():
            return np.full(len(cells), np.inf)
        rank = _ranks(np.argsort(~is_known, kind="stable"))
        limit = np.full(len(cells), np.count_nonzero(is_known))
        return self._chain(cells, self._nearest(rank, cells, limit, 1)).scale

    def _nearest(
        self, rank: np.ndarray, cells: np.ndarray, limit: np.ndarray, m: int
    ) -> np.ndarray:
        by_place = np.argsort(cells)
        queries, limit = self.points[cells[by_place]], limit[by_place]
        sets = np.empty((len(cells), m), np.int32)

        def search(rows: slice) -> None:
            sets[by_place[rows]] = nearest(self.points, rank, queries[rows], limit[rows], m)[0]

        if len(cells) > _BATCH:
            in_slices(search, len(cells))
        elif len(cells):
            search(slice(None))
        return sets

    def _chain(self, cells: np.ndarray, sets: np.ndarray) -> Chain:
        offsets = self.points[cells] - self.points[sets[:, 0]]
        squares = np.maximum(np.einsum("ij,ij->i", offsets, offsets), (self.spacing / 100) ** 2)
        return Chain(cells, sets, np.where(sets[:, 0] < 0, np.inf, np.log(squares) / 2))


def weighed(links: Chain, points: np.ndarray, kernel: np.ndarray, sphere: bool) -> Chain:
    """Solve each cell's weights under a ``kernel`` of parts, (1, width)."""
    n, m = links.sets.shape
    weights, deviation = np.empty((n, m), np.float32), np.empty(n)
    diagonal = np.zeros((len(points), 2))
    diagonal[:, 1] = 1.0

    def solve(rows: slice) -> None:
        for start in range(rows.start, min(rows.stop, n), _BATCH):
            own = slice(start, min(start + _BATCH, rows.stop))
            sets = np.column_stack([links.sets[own], links.cells[own].astype(np.int32)])
            kernels, ridges = np.repeat(kernel, len(sets), axis=0), np.zeros(len(sets))
            found = chain(NO_CORRELATION, kernels, sphere, points, diagonal, sets, m, ridges)
            weights[own], deviation[own] = found.weights, found.innovation

    in_slices(solve, n)
    return links._replace(weights=weights, deviation=deviation)


def _ranks(order: np.ndarray) -> np.ndarray:
    rank = np.empty(len(order), np.int64)
    rank[order] = np.arange(len(order))
    return rank
