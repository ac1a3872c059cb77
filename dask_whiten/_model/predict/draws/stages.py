"""An order of the new rows in which tiles can take turns.

A draw at a row needs those at its earlier neighbours, and in max-min order such chains cross the
edges of tiles hundreds of times. So that order is cut into a few bands of level, and within a band
whole tiles follow each other. One tile's rows in one band are a *stage*, which needs only earlier
stages. A row's *key* is its place in this order: stage * stride + its rank in its tile.
"""

from typing import NamedTuple

import numpy as np

from ...._compute.order import scramble
from ...._engine.graph import tiling
from ...._engine.graph.job import Job
from ...._engine.graph.scan import Scan
from ...._engine.graph.tiling import Layout
from ...._engine.tile import ordering
from ...._engine.tile.bundle import Bundle, MemoryBundle, offsets_of
from ...._engine.tile.embedding import Embedding
from ...._engine.tile.tiles import PLAN_ARRAYS, tile_of

_BAND = 8.0  # the ratio of its highest level to its lowest
_MOST_BANDS = 40


class StagedRows(NamedTuple):
    """Hold new rows in stages. The levels of ``layout`` are minus the rows' keys."""

    layout: tiling.Layout
    stride: int

    def stages(self, t: int) -> list[list[int]]:
        """Return each of a tile's stages, with its first rank and its end."""
        return self.layout.orders[t].meta["stages"]


def arrange(job: Job, scanned: Scan, embedding: Embedding, tile_size: int) -> StagedRows:
    """Tile and order rows that were scanned with their missing ones kept in place."""
    firsts = offsets_of(part.meta["n_kept"] for part in scanned.parts).tolist()
    pairs = zip(scanned.placements, firsts, strict=False)
    scanned = scanned._replace(
        placements=[placement._replace(first_position=k) for placement, k in pairs]
    )
    layout = tiling.arrange(job, scanned, embedding, "maxmin", tile_size)
    n, stride, heads = len(layout.tiles), max(layout.sizes), layout.atlas.read("head_level")
    top = float(heads[heads < np.inf].max(initial=1e-300)) if n > 1 else 0.0
    turns = np.argsort(scramble(np.arange(n))).tolist()  # mixed, so that few wait for each other
    steps = [
        job.step("keys", t, _keyed, tile, order, embedding, top, (turns[t], n), stride)
        for t, (tile, order) in enumerate(zip(layout.tiles, layout.orders, strict=True))
    ]
    steps += [job.step("keys.head", t, ordering.publish, steps[t]) for t in range(n)]
    orders = job.run("Order", steps)
    atlas = job.small("stages", ordering.make_atlas, layout.atlas, orders[n:])
    job.release("order", "keys.head")
    return StagedRows(layout._replace(atlas=atlas, orders=orders[:n]), stride)


def _keyed(
    tile: Bundle,
    order: Bundle,
    embedding: Embedding,
    top: float,
    turn: tuple[int, int],
    stride: int,
) -> MemoryBundle:
    """Return the tile's order by key. With a ``top`` level of 0, it is all one band."""
    slots = order.read("order")
    level = order.read("level")[slots]
    level = level.clip(max(level[len(level) * 3 // 4], 1e-300), None)  # the finest share a band
    with np.errstate(divide="ignore", over="ignore"):
        band = np.ceil(np.log(top / level) / np.log(_BAND)).clip(0, _MOST_BANDS)
    stage = band.astype(np.int64) * turn[1] + turn[0]
    keys = np.empty(len(slots))
    keys[slots] = stage * stride + np.arange(len(slots))
    keyed = ordering.order_from_levels(tile, embedding, MemoryBundle({"level": -keys}), 0)
    numbers, sizes = np.unique(stage, return_counts=True)
    edges = offsets_of(sizes)
    keyed.meta["stages"] = np.column_stack([numbers, edges[:-1], edges[1:]]).tolist()
    return keyed


def cut(
    job: Job, staged: StagedRows, trained: Layout, n_extra: int
) -> tuple[list[int], list[tuple[int, Bundle]]]:
    """Cut the new tiles along the training tiles, where their rows find their neighbours.

    Returns each piece's new tile, and the pieces as batches, without ``n_extra`` columns.
    """
    plan, tiles = trained.atlas.load(PLAN_ARRAYS), staged.layout.tiles
    steps = [job.step("homes", t, _homes, x, plan, trained.embedding) for t, x in enumerate(tiles)]
    homes = job.run("", steps)
    pairs = [(t, home) for t, found in enumerate(homes) for home in found.meta["homes"]]
    steps = [
        job.step("piece", k, _piece, tiles[t], homes[t], home, t * staged.stride, n_extra)
        for k, (t, home) in enumerate(pairs)
    ]
    batches = list(zip((home for _, home in pairs), job.run("", steps), strict=True))
    job.release("homes")
    return [t for t, _ in pairs], batches


def _homes(tile: Bundle, plan: Bundle, embedding: Embedding) -> MemoryBundle:
    home = tile_of(plan, embedding(tile.read("coords")), tile.read("row"))
    return MemoryBundle({"home": home}, {"homes": np.unique(home).tolist()})


def _piece(tile: Bundle, homes: Bundle, home: int, first: int, n_extra: int) -> MemoryBundle:
    """Cut out a piece, whose positions send each prediction to the row's slot in its own tile."""
    slots = np.flatnonzero(homes.read("home") == home)
    arrays = {
        "coords": tile.take("coords", slots),
        "values": tile.read("values")[slots, n_extra:],
        "row": tile.take("row", slots),
        "position": first + slots,
        "slot": slots,
        "arrival": np.arange(len(slots), dtype=np.int32),
    }
    return MemoryBundle(arrays, {"n": len(slots)})
