"""From the partitions of a grid to the blocks of each region.

A region has one destination for each block of dates, and a last one for its places' coordinates.
"""

import math
from typing import NamedTuple

import numpy as np

from ..tile import routing
from ..tile.bundle import Bundle, MemoryBundle
from .plan import Plan, within


class Axes(NamedTuple):
    """Say which axes of a grid hold the bands, the dates and the places."""

    shape: tuple[int, ...]
    bands: tuple[int, ...]
    dates: tuple[int, ...]  # one at most
    places: tuple[int, ...]

    def lengths(self, axes: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in axes)

    @property
    def n_bands(self) -> int:
        return math.prod(self.lengths(self.bands))

    @property
    def n_dates(self) -> int:
        return math.prod(self.lengths(self.dates))

    def cells(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Return the band, the date and the place's indices of some rows of the grid."""
        index = np.unravel_index(rows, self.shape)
        band, date = (
            np.ravel_multi_index([index[k] for k in axes], self.lengths(axes)) if axes else 0 * rows
            for axes in (self.bands, self.dates)
        )
        return band, date, [index[k] for k in self.places]


class Cells(NamedTuple):
    """Hold values on their way to the regions. A NaN stands for a gap that is wanted."""

    series: np.ndarray  # or, for a coordinate, its column
    date: np.ndarray  # or -1 for a coordinate
    place: list[np.ndarray]
    value: np.ndarray


def send(cells: Cells, plans: list[Plan]) -> MemoryBundle:
    """Send each cell to every region that has it, on every level."""
    found: list[tuple[np.ndarray, ...]] = []
    first = 0
    for plan in plans:
        rows = np.flatnonzero(np.logical_and.reduce([k % plan.stride == 0 for k in cells.place]))
        region, at, size = np.zeros_like(rows), np.zeros_like(rows), np.ones_like(rows)
        for axis, (length, side) in enumerate(zip(plan.shape, plan.sides, strict=True)):
            index = cells.place[axis][rows] // plan.stride
            low = np.maximum(index - plan.margin, 0) // side
            high = np.minimum(index + plan.margin, length - 1) // side
            # A core is at least twice as wide as a margin, so a cell is in two regions at most.
            each = np.concatenate([np.arange(len(rows)), np.flatnonzero(high > low)])
            own = np.concatenate([low, high[high > low]])
            start = np.maximum(own * side - plan.margin, 0)
            width = np.minimum((own + 1) * side + plan.margin, length) - start
            rows, region = rows[each], region[each] * plan.counts[axis] + own
            at, size = at[each] * width + index[each] - start, size[each] * width
        date = cells.date[rows]
        block, step = np.divmod(date, plan.block)
        layer = np.where(date < 0, cells.series[rows], cells.series[rows] * plan.block + step)
        destination = first + region * (plan.n_blocks + 1) + block % (plan.n_blocks + 1)
        found.append((destination, (layer * size + at).astype(np.uint32), cells.value[rows]))
        first += n_destinations([plan])
    destination, at, value = map(np.concatenate, zip(*found, strict=True))
    return routing.send({"at": at, "value": value}, destination, first)


def n_destinations(plans: list[Plan]) -> int:
    return sum(plan.n_regions * (plan.n_blocks + 1) for plan in plans)


def gather_block(senders: list[Bundle], group: int, plan: Plan, region: int) -> MemoryBundle:
    """Lay out a block as (dates, series, *place), so that single dates can be read."""
    rows, box = routing.receive(senders, group), plan.box(region)
    shape = plan.n_series, plan.block, *(box[1] - box[0])
    values, is_wanted = np.full(shape, np.nan), np.zeros(shape, bool)
    values.ravel()[rows["at"]] = rows["value"]
    is_wanted.ravel()[rows["at"]] = np.isnan(rows["value"])
    is_known = ~np.isnan(values)
    core = within(plan.core(region), box)
    is_told = (is_wanted & is_known.any(axis=0))[core].reshape(plan.n_series, -1).any(axis=1)
    meta = {
        "is_seen": is_known.reshape(*shape[:2], -1).any(axis=2).tolist(),
        "is_told": is_told.tolist(),  # whether another series is observed in one of its gaps
    }
    arrays = {"values": values.swapaxes(0, 1), "is_wanted": is_wanted.swapaxes(0, 1)}
    return MemoryBundle({**arrays, "is_seen": np.asarray(is_known.any(axis=1))}, meta)


def seen_in(block: Bundle) -> np.ndarray:
    return block.read("is_seen")


def gather_places(
    senders: list[Bundle], group: int, plan: Plan, region: int, d: int, seen: list[np.ndarray]
) -> MemoryBundle:
    """Lay out a region's (*place, d) points, and the (series, *place) that any date has seen."""
    rows, box = routing.receive(senders, group), plan.box(region)
    points = np.full((d, *(box[1] - box[0])), np.nan)
    points.ravel()[rows["at"]] = rows["value"]
    is_seen = np.logical_or.reduce(seen)
    n_seen = int(is_seen.any(axis=0)[within(plan.core(region), box)].sum())
    meta = {"n": n_seen, "has_cells": is_seen.reshape(len(is_seen), -1).any(axis=1).tolist()}
    return MemoryBundle({"points": np.moveaxis(points, 0, -1), "is_seen": is_seen}, meta)


def on_dates(block: Bundle, steps: tuple[int, ...]) -> np.ndarray:
    """Cut some dates out of a block where it lies, for a window of another block."""
    return block.take("values", np.array(steps))
