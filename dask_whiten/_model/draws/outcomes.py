"""A tile's draws on the target's scale: as observations, or summed over groups."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._compute.simd import LANES
from ..._compute.weighted import sum_at
from ..._engine.tile import routing
from ..._engine.tile.bundle import Bundle, MemoryBundle
from ..response.base import Numeric
from .sweeping import OBSERVED, OWN, TREND, Batch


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
    """Each block of draws of the Gaussian field, (rows, LANES)."""
    prediction, shared, own = (margins.read(n)[:, None] for n in ("prediction", "shared", "own"))
    trend, drawn = margins.read("trend"), [stage.read("drawn") for stage in stages]
    for k, block in enumerate(batch.blocks):
        field = prediction + shared * np.concatenate([array[:, k] for array in drawn])
        coefficients = batch.normals(block, TREND, np.arange(trend.shape[1], dtype=np.uint64))
        field += np.einsum("ij,jk->ik", trend, coefficients)
        if with_own:
            field += own * batch.normals(block, OWN, margins.read("seeds"))
        yield block, field


def _uniform(batch: Batch, block: int, seeds: np.ndarray, n_used: int) -> np.ndarray:
    from scipy.special import ndtr

    return ndtr(batch.normals(block, OBSERVED, seeds)[:, :n_used]).clip(2.0**-53, 1 - 2.0**-53)


def observations(
    margins: Bundle, stages: list[Bundle], batch: Batch, response: Numeric, route: tuple[int, int]
) -> MemoryBundle:
    """Send a tile's draws towards their chunks. ``route`` is their rows and their number."""
    blocks, exposure = [], response.exposure(margins.read("values"))
    for block, field in _fields(margins, stages, batch, True):
        n_used = batch.stop - block * LANES
        chance = partial(_uniform, batch, block, margins.read("seeds"), n_used)
        blocks.append(response.observe(field[:, :n_used], exposure, chance))
    row = margins.read("row")
    arrays = {"block": np.hstack(blocks), "row": row, "position": row}
    return routing.send(arrays, row // route[0], route[1])


def sums(margins: Bundle, stages: list[Bundle], batch: Batch, response: Numeric) -> Sums:
    """The first of the margins' values is the number of the row's group."""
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
    moments = by_group(ones, weight, weight * mean, weight**2 * variance)
    return Sums(groups, moments, np.hstack(deviations), by_group(squares)[:, 0])
