"""The windows of a cube, which follow from its shape alone.

The places are cut into *regions*, each a core with a margin, and the dates into *blocks*. A window
is one region of one block, with a few dates from other blocks.
"""

import itertools
import math
from typing import Any, NamedTuple, Self

import numpy as np

WINDOW_CELLS = 1_500_000  # a fill holds about 400 bytes for each
MOST_SERIES = 512
STRIDE = 8  # from the places of one level to those of the next, coarser one
_FEWEST_PLACES, _MOST_PLACES = 64**2, 360**2
_MOST_DATES, _FEWEST_DATES = 80, 12  # of a window; the latter with very many series


class Plan(NamedTuple):
    """Describe one level, which has every ``stride``-th place along each axis."""

    n_series: int
    n_dates: int
    shape: tuple[int, ...]  # of this level's places
    sides: tuple[int, ...]  # of a core
    block: int  # dates
    stride: int

    @classmethod
    def of(cls, n_series: int, n_dates: int, places: tuple[int, ...], stride: int = 1) -> Self:
        shape = tuple(-(-length // stride) for length in places)
        most = int(np.clip(WINDOW_CELLS // (n_series * _FEWEST_PLACES), _FEWEST_DATES, _MOST_DATES))
        block = n_dates if n_dates <= most else _even(n_dates, 3 * most // 4)
        n_layers = n_series * (n_dates if block == n_dates else block + 2 * (block // 6))
        room = float(np.clip(WINDOW_CELLS / n_layers, _FEWEST_PLACES, _MOST_PLACES))
        plan, sides = cls(n_series, n_dates, shape, shape, block, stride), list(shape)
        for k, axis in enumerate(np.argsort(shape, kind="stable").tolist()):
            side = int(room ** (1 / (len(shape) - k)))
            if shape[axis] > side:
                least = 2 * plan.margin
                sides[axis] = max(_even(shape[axis], max(side - least, least)), least)
            room /= min(shape[axis], side)
        return plan._replace(sides=tuple(sides))

    @property
    def margin(self) -> int:
        return 12 if len(self.shape) < 3 else 4

    @property
    def counts(self) -> tuple[int, ...]:
        """Count the regions along each axis."""
        return tuple(-(-n // side) for n, side in zip(self.shape, self.sides, strict=True))

    @property
    def n_regions(self) -> int:
        return math.prod(self.counts)

    @property
    def n_blocks(self) -> int:
        return -(-self.n_dates // self.block)

    def coarser(self) -> Self | None:
        """Return the level that lets the regions of this one see beyond their margins."""
        if self.n_regions == 1:
            return None
        places = tuple(length * self.stride for length in self.shape)
        return self.of(self.n_series, self.n_dates, places, self.stride * STRIDE)

    def core(self, region: int) -> np.ndarray:
        """Return (2, axes): where a region's core starts and stops."""
        start = np.multiply(np.unravel_index(region, self.counts), self.sides)
        return np.array([start, np.minimum(start + self.sides, self.shape)])

    def box(self, region: int) -> np.ndarray:
        """Return the same with the margin."""
        return np.clip(self.core(region) + np.array([[-1], [1]]) * self.margin, 0, self.shape)

    def regions_under(self, box: np.ndarray) -> list[int]:
        """Return the regions whose cores overlap a box."""
        first, last = box[0] // self.sides, (np.minimum(box[1], self.shape) - 1) // self.sides
        indices = itertools.product(*map(range, first, last + 1))
        return [int(np.ravel_multi_index(index, self.counts)) for index in indices]

    def dates(self, block: int) -> np.ndarray:
        return np.arange(block * self.block, min((block + 1) * self.block, self.n_dates))

    def dates_around(self, block: int, times: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
        """Return the nearest dates of other blocks that have an observed cell, on either side.

        ``is_seen`` is (series, dates). A series that those would leave with none adds its nearest.
        """
        own = self.dates(block)
        if np.isnan(times[own]).all():
            return own[:0]
        apart, is_seen = times - np.nanmedian(times[own]), is_seen & np.isfinite(times)
        others = np.argsort(np.abs(apart), kind="stable")
        others = others[is_seen.any(axis=0)[others] & ~np.isin(others, own)]
        sides = others[apart[others] <= 0], others[apart[others] > 0]
        found = np.concatenate([side[: self.block // 6] for side in sides])
        for of_series in is_seen:
            if not of_series[np.append(own, found)].any():
                found = np.append(found, others[of_series[others]][: self.block // 3])
        return np.sort(found)


def _even(length: int, most: int) -> int:
    """Return the size of the fewest equal parts of at most ``most``."""
    return -(-length // -(-length // most))


def within(inner: np.ndarray, outer: np.ndarray) -> tuple[Any, ...]:
    """Return the index of one box in an array whose last axes cover another."""
    return (..., *map(slice, inner[0] - outer[0], inner[1] - outer[0]))


def overlap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.array([np.maximum(first[0], second[0]), np.minimum(first[1], second[1])])
