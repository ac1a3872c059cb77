"""A tile's draws on the target's scale: as observations, or summed over groups."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._compute.simd import LANES
from ..._compute.weighted import sum_at
from ..._engine.tile import routing
from ..._engine.tile.bundle import Bundle, MemoryBundle
from .sweeping import OBSERVED, OWN, TREND, Batch


class Sums(NamedTuple):
    """Over the rows of some groups. A deviation is a row's mean in one draw less its prediction."""

    groups: np.ndarray
    moments: np.ndarray  # (groups, 3): of 1, the prediction and its variance
    deviations: np.ndarray  # (groups, draws)
    squares: np.ndarray  # (groups,): of the rows' deviations, over the draws too


def _fields(
    margins: Bundle, stages: list[Bundle], batch: Batch, t: int, with_own: bool
) -> Iterator[tuple[int, np.ndarray]]:
    """Each block of draws of the Gaussian field, (rows, LANES)."""
    prediction, shared, own = (margins.read(n)[:, None] for n in ("prediction", "shared", "own"))
    trend, drawn = margins.read("trend"), [stage.read("drawn") for stage in stages]
    for k, block in enumerate(batch.blocks):
        field = prediction + shared * np.concatenate([array[:, k] for array in drawn])
        coefficients = batch.random(block, TREND).standard_normal((trend.shape[1], LANES))
        field += np.einsum("ij,jk->ik", trend, coefficients)
        if with_own:
            field += own * batch.random(block, OWN, t).standard_normal(field.shape)
        yield block, field


def observations(
    margins: Bundle, stages: list[Bundle], batch: Batch, t: int, family: Any, route: tuple[int, int]
) -> MemoryBundle:
    """Send a tile's draws towards their chunks. ``route`` is their rows and their number."""
    blocks = []
    for block, field in _fields(margins, stages, batch, t, True):
        used = slice(batch.stop - block * LANES)
        if family is None:
            blocks.append(field[:, used])
            continue
        chance = batch.random(block, OBSERVED, t).random(field.shape).clip(2.0**-53, None)
        exposure = family.exposure(margins.read("values"))[:, None]
        blocks.append(family.observe(field[:, used], exposure, chance[:, used]))
    row = margins.read("row")
    arrays = {"block": np.hstack(blocks), "row": row, "position": row}
    return routing.send(arrays, row // route[0], route[1])


def sums(margins: Bundle, stages: list[Bundle], batch: Batch, t: int, family: Any) -> Sums:
    """The first of the margins' values is the number of the row's group."""
    values, mean, variance = (margins.read(name) for name in ("values", "prediction", "std"))
    groups, place = np.unique(values[:, 0].astype(np.int64), return_inverse=True)
    index, ones, variance = place.astype(np.int32)[:, None], np.ones((len(place), 1)), variance**2

    def by_group(*columns: np.ndarray) -> np.ndarray:
        return sum_at(len(groups), index, ones, np.column_stack(columns))

    if family is not None:
        exposure = family.exposure(values[:, 1:])
        mean, variance = family.moments(mean, variance, exposure)
    deviations, squares = [], np.zeros(len(index))
    for _, field in _fields(margins, stages, batch, t, family is not None):
        away = (field if family is None else family.mean(field, exposure[:, None])) - mean[:, None]
        deviations.append(by_group(away))
        squares += np.einsum("ij,ij->i", away, away)
    moments = by_group(ones, mean, variance)
    return Sums(groups, moments, np.hstack(deviations), by_group(squares)[:, 0])
