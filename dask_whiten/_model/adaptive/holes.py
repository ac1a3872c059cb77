"""Practice gaps: holes of several sizes cut from a tile, and predicted from the rest of it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._compute.order import scramble
from ..._compute.tree import spatial_order
from ..._engine.tile.bundle import Bundle, MemoryBundle
from ..._engine.tile.scales import Gathered, Scales, locations, noise_of, pooled
from ..._engine.tile.schema import Schema
from ..holdout import N_FOLDS, fold_of
from .blend import Candidates, Trial

_GROWTH = 8  # from one size of hole to the next
_FEWEST_HOLES = 10  # of the largest size, in a tile
_ENOUGH_HOLES = 60


class Errors(NamedTuple):
    trial: Trial  # with each prediction less the truth
    size: np.ndarray  # of the point's hole, in rows
    crowd: np.ndarray  # how many of the points share that hole


class Judged(NamedTuple):
    """Candidates, and which rows they may be tried on: those that their learners have not seen."""

    candidates: Candidates
    allowed: Callable[[Bundle], np.ndarray] | None = None


def _cuts(points: np.ndarray, n_space: int, budget: int, allowed: np.ndarray) -> Iterator[tuple]:
    """Yield a size, the hidden rows, the rows to predict, and the holes of those.

    In spatial order, a run of rows is a box. Every other size of hole lasts through all time.
    """
    n = len(points)
    sizes = [_GROWTH**k for k in range(8) if not k or _GROWTH**k * _FEWEST_HOLES <= n]
    if sizes[-1] * 2 * _FEWEST_HOLES <= n:
        sizes.append(2 ** int(np.log2(n / _FEWEST_HOLES)))
    slot = by_place = np.arange(n)
    if points.shape[1] > max(n_space, 2):
        by_place = np.argsort(spatial_order(np.ascontiguousarray(points[:, :n_space])))
    for number, size in enumerate(sizes):
        hole = (by_place if (len(sizes) - number) % 2 and number else slot) // size
        fold, lot = fold_of(int(hole.max()) + 1)[hole], scramble(slot + number * n)
        needed = max(budget / max(allowed.sum(), 1), _ENOUGH_HOLES * size / n)
        n_folds = min(N_FOLDS, int(np.ceil(needed * N_FOLDS)))
        for k in range(n_folds):
            rows = np.flatnonzero((fold == k) & allowed)
            if len(rows) > (room := -(-budget // n_folds)):
                rows = np.sort(rows[np.argpartition(lot[rows], room)[:room]])
            if len(rows):
                yield size, fold == k, rows, hole[rows]


def practise_tile(
    tile: Bundle,
    order: Bundle,
    original: Bundle,
    held: Schema,
    scales: Scales,
    judged: list[Judged],
    budget: int,
) -> list[Errors]:
    """``held`` describes the values of ``tile``, and ``original`` has the rows as read."""
    coords, values, level = tile.read("coords"), tile.read("values"), order.read("level")
    points, in_order, raw = scales.embedding(coords), order.read("order"), original.read("values")
    masks = [np.ones(len(raw), bool) if j.allowed is None else j.allowed(original) for j in judged]
    found, rank = [], np.argsort(in_order)
    if scales.nugget is not None:
        site, encoded, noise = locations(coords), held.encode(values), noise_of(tile, held, scales)
    for size, hidden, rows, holes in _cuts(points, held.n_space, budget, np.any(masks, axis=0)):
        kept = np.flatnonzero(~hidden)
        if scales.nugget is None:
            name, columns, levels = "values", values[kept], level[kept]
            ranks = (np.cumsum(~hidden[in_order]) - 1)[rank[kept]]
        else:
            name, columns = "pooled", pooled(site[kept], encoded[kept], noise[kept], scales.nugget)
            levels, ranks = _heirs(site, level, kept)
        sets = scales.search(points[kept], levels, ranks, points[rows])
        used = np.unique(sets[sets >= 0])
        sets = np.where(sets < 0, sets, np.searchsorted(used, sets)).astype(np.int32)
        known = MemoryBundle({"coords": coords[kept[used]], name: columns[used]})
        crowd = np.bincount(holes)[holes]
        for (candidates, _), mask in zip(judged, masks, strict=True):
            if len(some := np.flatnonzero(mask[rows])):
                trial = _try(candidates, coords[rows[some]], raw[rows[some]], known, sets[some])
                found.append(Errors(trial, np.full(len(some), size), crowd[some]))
    return found


def _heirs(site: np.ndarray, level: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The levels and ranks of the rows that are ``kept``. One of them takes over each location."""
    heir, levels = np.full(len(site), len(kept)), np.zeros(len(kept) + 1)
    np.minimum.at(heir, site[kept], np.arange(len(kept)))
    np.maximum.at(levels, heir[site], level)
    ranks = np.empty(len(kept), np.int64)
    ranks[np.argsort(-levels[:-1], kind="stable")] = np.arange(len(kept))
    return levels[:-1], ranks


def _try(
    candidates: Candidates, coords: np.ndarray, raw: np.ndarray, known: Bundle, sets: np.ndarray
) -> Trial:
    schema = candidates.query.schema
    targets = len(schema.features) + np.arange(len(schema.targets))
    arrays = {
        "coords": coords,
        "values": np.delete(raw, targets, axis=1),
        "arrival": np.arange(len(raw), dtype="i4"),
    }
    hood = Gathered(0, MemoryBundle(arrays, {"n": len(raw)}), known, sets)
    trial = candidates(hood, candidates.distinct)
    return trial._replace(predictions=trial.predictions - raw[:, None, targets])
