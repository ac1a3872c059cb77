"""An order of the new rows in which tiles can take turns.

A draw at a row needs those at its earlier neighbours, and in max-min order such chains cross the
edges of tiles hundreds of times. So that order is cut into a few bands of level, and within a band
whole tiles follow each other. One tile's rows in one band are a *stage*, which needs only earlier
stages. A row's *key* is its place in this order: stage * stride + its rank in its tile.
"""

from typing import NamedTuple

import numpy as np

from ..._compute.order import scramble
from ..._engine.graph import tiling
from ..._engine.graph.job import Job
from ..._engine.graph.scan import Scan
from ..._engine.tile import ordering
from ..._engine.tile.bundle import Bundle, MemoryBundle, offsets_of
from ..._engine.tile.embedding import Embedding

_BAND = 8.0  # the ratio of its highest level to its lowest
_MOST_BANDS = 40


class Staged(NamedTuple):
    """The tiles of ``layout`` are the rows as scanned, and its levels are minus their keys."""

    layout: tiling.Layout
    stride: int

    def stages(self, t: int) -> list[list[int]]:
        """Each of a tile's stages, with its first rank and its end."""
        return self.layout.orders[t].meta["stages"]


def arrange(job: Job, scanned: Scan, embedding: Embedding, tile_size: int) -> Staged:
    """Tile and order rows that were scanned with their missing ones kept in place."""
    firsts = offsets_of(part.meta["n_kept"] for part in scanned.parts).tolist()
    pairs = zip(scanned.placements, firsts, strict=False)
    scanned = scanned._replace(placements=[own._replace(first_position=k) for own, k in pairs])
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
    return Staged(layout._replace(atlas=atlas, orders=orders[:n]), stride)


def _keyed(
    tile: Bundle,
    order: Bundle,
    embedding: Embedding,
    top: float,
    turn: tuple[int, int],
    stride: int,
) -> MemoryBundle:
    """The tile's order by key. With a ``top`` level of 0, it is all one band."""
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
