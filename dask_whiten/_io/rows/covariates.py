"""Rasters as features: their values at the rows, read window by window."""

import dataclasses
import functools
import hashlib
from collections.abc import Hashable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._base.records import record
from .. import geometry
from ..options import ReadOptions
from . import tally
from .clean import mask_sentinels, to_labels
from .curvilinear import Curvilinear
from .piles import ends_of

_WINDOW = 1024
_MIDDLE_CELLS = 1000
# A share of a cell: nearer than this to a centre or an edge is on it.
_SNAP = 1e-7


@record("raster", "cells", "x", "y", "crs", "is_class", "inverse", "period")
@dataclasses.dataclass(frozen=True, eq=False)
class Raster:
    """``cells[i, j]`` lies at ``(x[j], y[i])``, and may be lazy.

    In a curvilinear raster, ``x`` and ``y`` have a value for each cell.
    A rotated raster has ``inverse``, the affine map from its CRS to those axes. One that is not
    in a file has no ``address``, and a model keeps its cells.
    """

    cells: Any
    x: np.ndarray
    y: np.ndarray
    crs: str | None
    is_class: bool = False
    inverse: tuple[float, ...] | None = None
    paths: tuple[str, ...] = ()
    token: Any = None
    address: str | None = None
    period: float | None = None  # a full turn, if the cells are directions
    described: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # its unit and names

    def gathered(self) -> Self:
        return dataclasses.replace(self, cells=np.asarray(self.cells[:, :]))

    def fingerprint(self) -> object:
        if self.token is not None:
            return self.token()
        digest = hashlib.sha256(self.x.tobytes() + self.y.tobytes())
        for start in range(0, len(self.y), 64):
            digest.update(np.asarray(self.cells[start : start + 64, :]).tobytes())
        return digest.hexdigest(), self.crs

    @functools.cached_property
    def _curvilinear(self) -> Curvilinear:
        return Curvilinear(
            self.x, self.y, self.crs is not None and geometry.is_geographic(self.crs)
        )

    def places(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        """Return fractional rows and columns, NaN outside, and whether the columns form a ring."""
        if self.x.ndim == 2:
            row, column = self._curvilinear.places(x, y)
            return row, column, False
        axis, is_ring = self.x, False
        if self.inverse is not None:
            a, b, c, d, e, f = self.inverse
            x, y = a * x + b * y + c, d * x + e * y + f
        elif self.crs is not None and geometry.is_geographic(self.crs):
            axis = np.unwrap(axis, period=360)
            west, east = sorted(_edges(axis))
            step = (east - west) / len(axis)
            is_ring = abs(east - west - 360) < step / 100
            middle = (west + east) / 2
            x = x - 360 * np.rint((x - middle) / 360)
            x = np.clip(x, west, east) if is_ring else x
        return _along(self.y, y), _along(axis, x), is_ring


def _edges(axis: np.ndarray) -> tuple[float, float]:
    return axis[0] - (axis[1] - axis[0]) / 2, axis[-1] + (axis[-1] - axis[-2]) / 2


def _along(axis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Count in cells from the first centre. The axis may fall, and need not be even."""
    n, way = len(axis), np.sign(axis[-1] - axis[0])
    knots = np.concatenate([[2 * axis[0] - axis[1]], axis, [2 * axis[-1] - axis[-2]]])
    place = np.interp(way * values, way * knots, np.arange(-1, n + 1))
    halves = np.rint(2 * place) / 2
    place = np.where(abs(place - halves) < _SNAP, halves, place)
    return np.where((place >= -0.5) & (place <= n - 0.5), place, np.nan)


def add_covariates(
    frame: pd.DataFrame,
    rasters: Mapping[Hashable, Raster],
    xy: tuple[Hashable, Hashable],
    crs: str | None,
    options: ReadOptions,
) -> pd.DataFrame:
    """Add a column for each raster. Rows with no ``crs`` are taken to be in the raster's."""
    frame = frame.copy(deep=False)
    given = [pd.to_numeric(frame[n], errors="coerce").to_numpy(float, na_value=np.nan) for n in xy]
    for name, raster in rasters.items():
        x, y = given
        if crs and raster.crs and not geometry.same_crs(crs, raster.crs):
            x, y = geometry.transformer(crs, raster.crs).transform(x, y)
        with np.errstate(invalid="ignore"):
            row, column, is_ring = raster.places(x, y)
        inside = ~np.isnan(row + column)
        values = np.full(len(frame), np.nan)
        sentinels = options.sentinels(name)
        values[inside], cells = _sampled(raster, row[inside], column[inside], is_ring, sentinels)
        if len(cells := cells[np.isfinite(cells)]):
            tally.note_ends(frame, name, ends_of(cells, float(cells.min()), float(cells.max())))
        frame[name] = to_labels(pd.Series(values)).array if raster.is_class else values
        tally.note(frame, name, tally.OUTSIDE, ~inside)
        tally.note(frame, name, tally.MASKED, inside & np.isnan(values))
    return frame


def _sampled(
    raster: Raster, row: np.ndarray, column: np.ndarray, is_ring: bool, sentinels: tuple
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points' values, and for each the most extreme cell that its value draws on.

    A point in an empty cell is missing. Beside one, or the edge, the others share its weight.
    """
    height, width = raster.y.shape[0], raster.x.shape[-1]

    def read(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        i, j = np.clip(i, 0, height - 1), j % width if is_ring else np.clip(j, 0, width - 1)
        found = _gather(raster.cells, i.astype(np.intp).ravel(), j.astype(np.intp).ravel())
        found = mask_sentinels(pd.Series(found), sentinels).to_numpy() if sentinels else found
        return found.astype(np.float64).reshape(i.shape)

    if raster.is_class:
        return read(np.floor(row + 0.5), np.floor(column + 0.5)), np.empty(0)
    i, j = np.floor(row), np.floor(column)
    down, across = row - i, column - j
    corners = read(np.stack([i, i, i + 1, i + 1]), np.stack([j, j + 1, j, j + 1]))
    weights = np.stack([a * b for a in (1 - down, down) for b in (1 - across, across)])
    own = corners[2 * (down >= 0.5) + (across >= 0.5), np.arange(len(row))]
    weights[np.isnan(corners)] = 0
    with np.errstate(invalid="ignore", divide="ignore"):
        # As departures from the point's own cell, so that a flat area is exactly flat.
        departures = corners - own
        if period := raster.period:  # the short way round
            departures -= period * np.rint(departures / period)
        mean = own + np.where(weights > 0, weights * departures, 0).sum(0) / weights.sum(0)
        if period:
            is_signed = (corners < 0).any(axis=0) & ~(corners > period / 2).any(axis=0)
            lowest = np.where(is_signed, -period / 2, 0)
            mean = np.where(mean == own, own, (mean - lowest) % period + lowest)
    is_there = np.isfinite(own)
    middle = np.median(own[is_there][:_MIDDLE_CELLS]) if is_there.any() else 0.0
    farthest = np.where(weights > 0, abs(corners - middle), -1).argmax(axis=0)
    return np.where(is_there, mean, own), corners[farthest, np.arange(len(row))][is_there]


def _gather(cells: Any, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """Read single cells, holding one window at a time."""
    if isinstance(cells, np.ndarray):
        return cells[i, j]
    found = None
    for chosen in pd.Series(i).groupby((i // _WINDOW << 32) + j // _WINDOW).indices.values():
        rows, columns = i[chosen], j[chosen]
        top, left = int(rows.min()), int(columns.min())
        window = cells[top : int(rows.max()) + 1, left : int(columns.max()) + 1]
        found = np.empty(len(i), window.dtype) if found is None else found
        found[chosen] = window[rows - top, columns - left]
    return np.empty(0) if found is None else found
