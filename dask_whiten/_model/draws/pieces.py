"""Cutting the new rows' tiles along the training tiles, where they find their neighbours."""

import numpy as np

from ..._engine.graph.job import Job
from ..._engine.graph.tiling import Layout
from ..._engine.tile.bundle import Bundle, MemoryBundle
from ..._engine.tile.embedding import Embedding
from ..._engine.tile.plan import PLAN_ARRAYS, tile_of
from .stages import Staged


def cut(
    job: Job, staged: Staged, trained: Layout, n_extra: int
) -> tuple[list[int], list[tuple[int, Bundle]]]:
    """Returns each piece's new tile, and the pieces as batches, without ``n_extra`` columns."""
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
    """Its positions send each prediction to the row's slot, in a chunk that is the row's tile."""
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
