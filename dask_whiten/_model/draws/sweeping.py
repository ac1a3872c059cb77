"""From the weights of a stage to its draws, which have a variance of 1."""

from typing import NamedTuple

import numpy as np

from ..._compute.chain import sweep
from ..._compute.random import normals
from ..._compute.simd import LANES
from ..._engine.tile.bundle import Bundle, MemoryBundle
from ..._engine.tile.neighborhood import Neighborhood
from .error_parts import by_rank, seeds_of

SHARED, OWN, TREND, OBSERVED = range(4)  # the streams of random numbers
_BATCH_VALUES = 2**22
_NONE = np.empty(0, np.int64)


class Batch(NamedTuple):
    """Some of the draws. They come in blocks of `LANES`, whose numbers depend on no other block."""

    seed: int
    start: int
    stop: int

    @property
    def blocks(self) -> range:
        return range(self.start // LANES, -(-self.stop // LANES))

    def normals(self, block: int, stream: int, seeds: np.ndarray) -> np.ndarray:
        """(seeds, LANES)."""
        sequence = np.random.SeedSequence(self.seed, spawn_key=(block, stream))
        return normals(seeds, sequence.generate_state(1, np.uint64)[0])


def batches(seed: int, n_draws: int, n_rows: int) -> list[Batch]:
    """As many draws at a time as are cheap to hold for ``n_rows``."""
    width = LANES * max(1, _BATCH_VALUES // LANES // max(n_rows, 1))
    return [Batch(seed, k, min(k + width, n_draws)) for k in range(0, n_draws, width)]


def sites(tile: Bundle, order: Bundle) -> MemoryBundle:
    keys = (-order.read("level")).astype(np.int64)
    return MemoryBundle({"coords": tile.read("coords"), "key": keys}, tile.meta)


def wanted_rows(linked: list[Bundle], places: tuple[int, ...], own: Bundle) -> MemoryBundle:
    """The keys of a tile's rows that are in the halos of other tiles."""
    slots = [
        halo.read("slots", *halo.meta["offsets"][j : j + 2])
        for halo, j in zip(linked, places, strict=True)
    ]
    return MemoryBundle({"key": np.unique(own.read("key")[np.concatenate([_NONE, *slots])])})


def stage_of(
    among: Neighborhood,
    tile: Bundle,
    order: Bundle,
    pieces: list[Bundle],
    wanted: Bundle,
    stage: tuple[int, int, int],
    stride: int,
) -> MemoryBundle:
    """``earlier`` counts through the tile's ranks to the stage's end, then through ``halo``."""
    number, start, stop = stage
    slots, keys = order.read("order", start, stop), among.known("key")
    earlier = among.neighbors[slots].clip(0)  # padding has the weight 0
    is_foreign = earlier >= among.n_queries
    halo, places = np.unique(keys[earlier[is_foreign]], return_inverse=True)
    earlier = (keys % stride).clip(0, stop - 1).astype(np.int32)[earlier]
    earlier[is_foreign] = stop + places
    exported = wanted.read("key")
    arrays = {
        "earlier": earlier,
        "halo": halo,
        "seeds": seeds_of(tile)[slots],
        "exported": exported[exported // stride == number],
        **{name: by_rank(pieces, name, slots) for name in ("weights", "innovation")},
    }
    meta = {"number": number, "first": start, "stride": stride}
    return MemoryBundle(arrays, {**meta, "needs": np.unique(halo // stride).tolist()})


def draw_stage(
    stage: Bundle, before: list[Bundle], exports: list[Bundle], batch: Batch
) -> MemoryBundle:
    """``before`` are the draws of the tile's earlier stages. Draws are (rows, blocks, LANES)."""
    earlier, weights = stage.read("earlier"), stage.read("weights")
    innovation, first = stage.read("innovation")[:, None], stage.meta["first"]
    drawn = np.empty((len(earlier), len(batch.blocks), LANES))
    halo = drawn[:0]
    if exports:  # their stages ascend, and so do their keys
        keys, halo = (np.concatenate([e.read(name) for e in exports]) for name in ("key", "drawn"))
        halo = halo[np.searchsorted(keys, stage.read("halo"))]
    own = [bundle.read("drawn") for bundle in before]
    for k, block in enumerate(batch.blocks):
        fresh = innovation * batch.normals(block, SHARED, stage.read("seeds"))
        values = np.concatenate([*(array[:, k] for array in own), fresh, halo[:, k]])
        sweep(values, first, earlier, weights)
        drawn[:, k] = values[first : first + len(earlier)]
    keys = stage.read("exported")
    rows = keys % stage.meta["stride"] - first
    return MemoryBundle({"drawn": drawn, "key": keys, "exported": drawn[rows]})


def export(drawn: Bundle) -> MemoryBundle:
    return MemoryBundle({"key": drawn.read("key"), "drawn": drawn.read("exported")})
