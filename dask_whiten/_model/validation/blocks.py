"""Block cross-validation: blocks of several sizes are hidden in a few tiles, and predicted."""

import itertools
from typing import NamedTuple

import numpy as np

from ..._engine.graph.job import Job
from ..._engine.tile.bundle import Bundle, MemoryBundle
from ..._engine.tile.scales import Gathered, Scales, locations, noise_of, pooled
from ..._engine.tile.schema import Schema
from ..constants import BLOCK_POINTS, VALIDATION_TILES
from ..response.base import Response
from .blend import Candidates, Trial
from .cross_fit import Untuned
from .folds import Folds, blocks


class Hidden(NamedTuple):
    """Points that were predicted from the rows outside their fold of blocks."""

    trial: Trial
    y: np.ndarray  # (points, targets)
    exposure: np.ndarray  # (points, 1)
    size: np.ndarray  # of the point's block, in rows
    crowd: np.ndarray  # how many of the points share that block


class _Plan(NamedTuple):
    held: Schema  # describes the values of the tiles
    scales: Scales
    response: Response
    folds: Folds | None
    candidates: dict[int, Candidates]  # for each fold, those whose learners have not seen it


def cross_validate(
    job: Job, untuned: Untuned, candidates: dict[int, Candidates], m: int
) -> Hidden | None:
    """Predict each hidden point from ``m`` neighbours. None if there are too few rows to hide."""
    training, layout, raw = untuned.training, untuned.training.layout, untuned.raw_tiles
    scales = training.scales(m) or Scales(int(m), layout.embedding, thins=False)
    plan = job.share(
        "plan", 0, [_Plan(training.held, scales, untuned.response, untuned.folds, candidates)]
    )
    wanted = max(VALIDATION_TILES, min(BLOCK_POINTS * len(raw) // training.n_rows, 64))
    chosen = list(range(len(raw)))
    if (
        untuned.folds is not None and len(raw) > wanted
    ):  # a tile may hold none of the folds on trial
        chosen = _spread_out(chosen, 8 * wanted)
        calls = [job.task("tried", t, _has_rows, raw[t], plan) for t in chosen]
        chosen = list(itertools.compress(chosen, job.gather("", calls)))
    chosen = _spread_out(chosen, wanted)
    tiles = [(t, _hide, layout.tiles[t], layout.orders[t], raw[t]) for t in chosen]
    calls = [job.task("blocks", *tile, plan, BLOCK_POINTS // len(chosen)) for tile in tiles]
    if not (parts := [part for found in job.gather("Cross-validate", calls) for part in found]):
        return None
    trials, *others = zip(*parts, strict=True)
    return Hidden(
        Trial(*map(np.concatenate, zip(*trials, strict=True))), *map(np.concatenate, others)
    )


def _spread_out(tiles: list[int], n: int) -> list[int]:
    n = min(n, len(tiles))
    return [tiles[int((k + 0.5) * len(tiles) / n)] for k in range(n)]


def _folds_of(tile: Bundle, plan: _Plan) -> np.ndarray:
    return np.zeros(tile.meta["n"]) if plan.folds is None else plan.folds(tile.read("coords"))


def _has_rows(tile: Bundle, plans: list[_Plan]) -> bool:
    return bool(np.isin(_folds_of(tile, plans[0]), list(plans[0].candidates)).any())


def _hide(
    tile: Bundle, order: Bundle, original: Bundle, plans: list[_Plan], budget: int
) -> list[Hidden]:
    """``original`` has the rows of ``tile`` as they were read."""
    held, scales, response, _, candidates = plans[0]
    coords, values, level = tile.read("coords"), tile.read("values"), order.read("level")
    points, in_order, raw = scales.embedding(coords), order.read("order"), original.read("values")
    found, rank, fold = [], np.argsort(in_order), _folds_of(original, plans[0])
    if scales.nugget is not None:
        site, encoded, noise = locations(coords), held.encode(values), noise_of(tile, held, scales)
    for size, hidden, rows, block in blocks(budget, np.isin(fold, list(candidates))):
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
        crowd = np.bincount(block)[block]
        for k, own in candidates.items():
            if len(some := np.flatnonzero(fold[rows] == k)):
                schema, n = own.query.schema, len(some)
                targets = len(schema.features) + np.arange(len(schema.targets))
                y, rest = raw[rows[some]][:, targets], np.delete(raw[rows[some]], targets, axis=1)
                arrival = np.arange(n, dtype=np.int32)
                new = {"coords": coords[rows[some]], "values": rest, "arrival": arrival}
                hood = Gathered(0, MemoryBundle(new, {"n": n}), known, sets[some])
                about = y, response.exposure(rest), np.full(n, size), crowd[some]
                found.append(Hidden(own(hood, own.distinct), *about))
    return found


def _heirs(site: np.ndarray, level: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The levels and ranks of the rows that are ``kept``. One of them takes over each location."""
    heir, levels = np.full(len(site), len(kept)), np.zeros(len(kept) + 1)
    np.minimum.at(heir, site[kept], np.arange(len(kept)))
    np.maximum.at(levels, heir[site], level)
    ranks = np.empty(len(kept), np.int64)
    ranks[np.argsort(-levels[:-1], kind="stable")] = np.arange(len(kept))
    return levels[:-1], ranks
