"""From the weights of a stage to its draws, which have a variance of 1."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._compute.chain import sweep
from ...._compute.random import normals
from ...._compute.simd import LANES
from ...._compute.weighted import sum_at
from ...._engine.tile import routing
from ...._engine.tile.bundle import Bundle, MemoryBundle
from ...._engine.tile.neighborhood import Neighborhood
from ...response.base import Numeric
from .error_parts import by_rank, seeds_of

SHARED, OWN, TREND, OBSERVED, SURGES = range(5)  # the streams of random numbers
_BATCH_VALUES = 2**22
_NONE = np.empty(0, np.int64)


class Batch(NamedTuple):
    """Name some draws. They come in blocks of `LANES`, whose numbers depend on no other block."""

    seed: int
    start: int
    stop: int

    @property
    def blocks(self) -> range:
        return range(self.start // LANES, -(-self.stop // LANES))

    def normals(self, block: int, stream: int, seeds: np.ndarray) -> np.ndarray:
        """Return (seeds, LANES) standard normal numbers."""
        sequence = np.random.SeedSequence(self.seed, spawn_key=(block, stream))
        return normals(seeds, sequence.generate_state(1, np.uint64)[0])


def batches(seed: int, n_draws: int, n_rows: int) -> list[Batch]:
    """Take as many draws at a time as are cheap to hold for ``n_rows``."""
    width = LANES * max(1, _BATCH_VALUES // LANES // max(n_rows, 1))
    return [Batch(seed, k, min(k + width, n_draws)) for k in range(0, n_draws, width)]


def sites(tile: Bundle, order: Bundle) -> MemoryBundle:
    keys = (-order.read("level")).astype(np.int64)
    return MemoryBundle({"coords": tile.read("coords"), "key": keys}, tile.meta)


def wanted_rows(linked: list[Bundle], places: tuple[int, ...], sites: Bundle) -> MemoryBundle:
    """Return the keys of a tile's rows that are in the halos of other tiles."""
    slots = [
        halo.read("slots", *halo.meta["offsets"][j : j + 2])
        for halo, j in zip(linked, places, strict=True)
    ]
    return MemoryBundle({"key": np.unique(sites.read("key")[np.concatenate([_NONE, *slots])])})


def stage_of(
    among: Neighborhood,
    tile: Bundle,
    order: Bundle,
    pieces: list[Bundle],
    wanted: Bundle,
    stage: tuple[int, int, int],
    stride: int,
) -> MemoryBundle:
    """Build a stage. ``earlier`` counts the tile's ranks up to the stage's end, then ``halo``."""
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
    """Draw a stage's (rows, blocks, LANES) values, given those of the stages ``before`` it."""
    earlier, weights = stage.read("earlier"), stage.read("weights")
    innovation, first = stage.read("innovation")[:, None], stage.meta["first"]
    drawn = np.empty((len(earlier), len(batch.blocks), LANES))
    halo = drawn[:0]
    if exports:  # their stages ascend, and so do their keys
        keys, halo = (np.concatenate([e.read(name) for e in exports]) for name in ("key", "drawn"))
        halo = halo[np.searchsorted(keys, stage.read("halo"))]
    drawn_before = [bundle.read("drawn") for bundle in before]
    for k, block in enumerate(batch.blocks):
        fresh = innovation * batch.normals(block, SHARED, stage.read("seeds"))
        values = np.concatenate([*(array[:, k] for array in drawn_before), fresh, halo[:, k]])
        sweep(values, first, earlier, weights)
        drawn[:, k] = values[first : first + len(earlier)]
    keys = stage.read("exported")
    rows = keys % stage.meta["stride"] - first
    return MemoryBundle({"drawn": drawn, "key": keys, "exported": drawn[rows]})


def export(drawn: Bundle) -> MemoryBundle:
    return MemoryBundle({"key": drawn.read("key"), "drawn": drawn.read("exported")})


class Sums(NamedTuple):
    """Over the rows of some groups. A deviation is a row's mean in one draw less its prediction.

    All but the count are of rows times their weights.
    """

    groups: np.ndarray
    moments: np.ndarray  # (groups, 4): the count, the weight, the prediction and its variance
    deviations: np.ndarray  # (groups, draws)
    squares: np.ndarray  # (groups,): of the rows' deviations, over the draws too


def _fields(
    margins: Bundle, stages: list[Bundle], batch: Batch, with_own: bool
) -> Iterator[tuple[int, np.ndarray]]:
    """Return each block of draws of the Gaussian field, (rows, LANES)."""
    prediction, shared, unshared = (
        margins.read(n)[:, None] for n in ("prediction", "shared", "own")
    )
    trend, drawn = margins.read("trend"), [stage.read("drawn") for stage in stages]
    for k, block in enumerate(batch.blocks):
        field = prediction + shared * np.concatenate([array[:, k] for array in drawn])
        coefficients = batch.normals(block, TREND, margins.read("trend_keys").astype(np.uint64))
        field += np.einsum("ij,jk->ik", trend, coefficients)
        if with_own:
            field += unshared * batch.normals(block, OWN, margins.read("seeds"))
        yield block, field


def _uniform(batch: Batch, block: int, seeds: np.ndarray, n_used: int, stream: int) -> np.ndarray:
    from scipy.special import ndtr

    return ndtr(batch.normals(block, stream, seeds)[:, :n_used]).clip(2.0**-53, 1 - 2.0**-53)


def observations(
    margins: Bundle, stages: list[Bundle], batch: Batch, response: Numeric, route: tuple[int, int]
) -> MemoryBundle:
    """Send a tile's draws towards their chunks. ``route`` is their rows and their number."""
    blocks, exposure = [], response.exposure(margins.read("values"))
    for block, field in _fields(margins, stages, batch, True):
        n_used = batch.stop - block * LANES
        chance = partial(_uniform, batch, block, margins.read("seeds"), n_used)
        drawn = response.observe(field[:, :n_used], exposure, partial(chance, OBSERVED))
        blocks.append(drawn + response.surge_draws(exposure, partial(chance, SURGES)))
    row = margins.read("row")
    arrays = {"block": np.hstack(blocks), "row": row, "position": row}
    return routing.send(arrays, row // route[0], route[1])


def sums(margins: Bundle, stages: list[Bundle], batch: Batch, response: Numeric) -> Sums:
    """Sum a tile's draws by group, whose number is the first of the margins' values."""
    values, mean, variance = (margins.read(name) for name in ("values", "prediction", "std"))
    groups, place = np.unique(values[:, 0].astype(np.int64), return_inverse=True)
    index, ones, variance = place.astype(np.int32)[:, None], np.ones((len(place), 1)), variance**2

    def by_group(*columns: np.ndarray) -> np.ndarray:
        return sum_at(len(groups), index, ones, np.column_stack(columns))

    exposure, weight = response.exposure(values[:, 1:]), margins.read("weight")
    mean, variance = response.moments(mean, variance, exposure[:, 0])
    deviations, squares = [], np.zeros(len(index))
    for _, field in _fields(margins, stages, batch, response.is_latent):
        away = (response.mean(field, exposure) - mean[:, None]) * weight[:, None]
        deviations.append(by_group(away))
        squares += np.einsum("ij,ij->i", away, away)
    more, wider = response.surge_moments(exposure[:, 0])
    moments = by_group(ones, weight, weight * (mean + more), weight**2 * (variance + wider))
    return Sums(groups, moments, np.hstack(deviations), by_group(squares)[:, 0])
