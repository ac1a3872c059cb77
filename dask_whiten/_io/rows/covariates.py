"""Rasters as features: finding each row's cell, and reading the values window by window."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._base.records import record
from .. import geometry
from ..options import ReadOptions
from . import tally
from .clean import mask_sentinels, to_labels
from .covariate_constants import Constant
from .covariate_layers import NO_LAYER, Layers
from .piles import ends_of

_WINDOW = 1024
_MOST_CELLS = 2**22  # of the layers that are read at once
_MIDDLE_CELLS = 1000
# A share of a cell: nearer than this to a centre or an edge is on it.
_SNAP = 1e-7
_NEWTON_STEPS = 6  # enough, because the search starts within a cell of the answer


@record("raster", "cells", "x", "y", "crs", "is_class", "inverse", "period", "layers")
@dataclasses.dataclass(frozen=True, eq=False)
class Raster:
    """Hold a covariate's cells, which may be lazy. ``cells[i, j]`` lies at ``(x[j], y[i])``.

    In a curvilinear raster, ``x`` and ``y`` have a value for each cell.
    A rotated raster has ``inverse``, the affine map from its CRS to those axes. One that is not
    in a file has no ``address``, and a model keeps its cells. One that follows time has ``layers``,
    and its cells are ``cells[layer, i, j]``.
    """

    cells: Any
    x: np.ndarray
    y: np.ndarray
    crs: str | None
    is_class: bool = False
    inverse: tuple[float, ...] | None = None
    paths: tuple[str, ...] = ()
    token: Callable[[], object] | None = None
    address: str | None = None
    period: float | None = None  # a full turn, if the cells are directions
    described: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # its unit and names
    layers: Layers | None = None

    def gathered(self) -> Self:
        """Return a copy whose cells are in memory."""
        whole = (slice(None),) * (2 if self.layers is None else 3)
        return dataclasses.replace(self, cells=np.asarray(self.cells[whole]))

    def fingerprint(self) -> object:
        """Return a value that changes whenever the raster does."""
        if self.token is not None:
            return self.token(), self.address
        digest = hashlib.sha256(self.x.tobytes() + self.y.tobytes())
        leading: list[tuple[slice, ...]] = [()]
        if (layers := self.layers) is not None:
            digest.update(np.stack([layers.stamps, layers.starts, layers.ends]).tobytes())
            leading = [(slice(k, k + 1),) for k in layers.positions.tolist()]
        for layer in leading:
            for start in range(0, len(self.y), 64):
                digest.update(np.asarray(self.cells[*layer, start : start + 64, :]).tobytes())
        return digest.hexdigest(), self.crs

    @functools.cached_property
    def _curvilinear(self) -> "Curvilinear":
        in_degrees = self.crs is not None and geometry.is_geographic(self.crs)
        return Curvilinear(self.x, self.y, in_degrees)

    def places(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        """Return fractional rows and columns, NaN outside, and whether the columns form a ring."""
        if self.x.ndim == 2:
            row, column = self._curvilinear.places(x, y)
            return row, column, False
        axis = self.x
        is_ring = False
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
            if is_ring:
                x = np.clip(x, west, east)
        return _along(self.y, y), _along(axis, x), is_ring


Covariate = Raster | Constant


def add_constants(frame: pd.DataFrame, constants: Mapping[Hashable, Constant]) -> pd.DataFrame:
    """Add a column for each constant."""
    frame = frame.copy(deep=False)
    for name, constant in constants.items():
        frame[name] = constant.column(len(frame))
    return frame


def add_covariates(
    frame: pd.DataFrame,
    rasters: Mapping[Hashable, Raster],
    xy: tuple[Hashable, Hashable],
    crs: str | None,
    options: ReadOptions,
    time: Hashable | None = None,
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
        is_outside = np.isnan(row + column)
        inside, layer = ~is_outside, None
        if raster.layers is not None:
            layer = raster.layers.of_rows(frame[time])
            has_layer = layer != NO_LAYER
            tally.note(frame, name, raster.layers.reason, ~has_layer & frame[time].notna())
            inside, is_outside = inside & has_layer, is_outside & has_layer
            layer = layer[inside]
        values = np.full(len(frame), np.nan)
        values[inside], cells = _sampled(
            raster, layer, row[inside], column[inside], is_ring, options.sentinels(name)
        )
        if len(cells := cells[np.isfinite(cells)]):
            tally.note_ends(frame, name, ends_of(cells, float(cells.min()), float(cells.max())))
        frame[name] = to_labels(pd.Series(values)).array if raster.is_class else values
        tally.note(frame, name, tally.OUTSIDE, is_outside)
        tally.note(frame, name, tally.MASKED, inside & np.isnan(values))
    return frame


def _sampled(
    raster: Raster,
    layer: np.ndarray | None,
    row: np.ndarray,
    column: np.ndarray,
    is_ring: bool,
    sentinels: tuple,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points' values, and for each the most extreme cell that its value draws on.

    Numbers are interpolated bilinearly, and a class is that of the nearest cell. A point in an
    empty cell is missing. Beside an empty cell, or the edge, the other cells share its weight.
    """
    height, width = raster.y.shape[0], raster.x.shape[-1]

    def read(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        i, j = np.clip(i, 0, height - 1), j % width if is_ring else np.clip(j, 0, width - 1)
        k = None if layer is None else np.broadcast_to(layer, i.shape).ravel()
        found = _gather(raster.cells, k, i.astype(np.intp).ravel(), j.astype(np.intp).ravel())
        if sentinels:
            found = mask_sentinels(pd.Series(found), sentinels).to_numpy()
        return found.astype(np.float64).reshape(i.shape)

    if raster.is_class:
        return read(np.floor(row + 0.5), np.floor(column + 0.5)), np.empty(0)
    i, j = np.floor(row), np.floor(column)
    down, across = row - i, column - j
    corners = read(np.stack([i, i, i + 1, i + 1]), np.stack([j, j + 1, j, j + 1]))
    weights = np.stack([a * b for a in (1 - down, down) for b in (1 - across, across)])
    nearest = corners[2 * (down >= 0.5) + (across >= 0.5), np.arange(len(row))]
    weights[np.isnan(corners)] = 0
    with np.errstate(invalid="ignore", divide="ignore"):
        # As departures from the point's own cell, so that a flat area is exactly flat.
        departures = corners - nearest
        if period := raster.period:  # the short way round
            departures -= period * np.rint(departures / period)
        mean = nearest + np.where(weights > 0, weights * departures, 0).sum(0) / weights.sum(0)
        if period:
            is_signed = (corners < 0).any(axis=0) & ~(corners > period / 2).any(axis=0)
            lowest = np.where(is_signed, -period / 2, 0)
            mean = np.where(mean == nearest, nearest, (mean - lowest) % period + lowest)
    is_there = np.isfinite(nearest)
    middle = np.median(nearest[is_there][:_MIDDLE_CELLS]) if is_there.any() else 0.0
    farthest = np.where(weights > 0, abs(corners - middle), -1).argmax(axis=0)
    return np.where(is_there, mean, nearest), corners[farthest, np.arange(len(row))][is_there]


def _gather(cells: Any, layer: np.ndarray | None, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """Read single cells, holding one window at a time."""
    indices = (i, j) if layer is None else (layer, i, j)
    if isinstance(cells, np.ndarray):
        return cells[indices]
    found = None
    for chosen in _windows(layer, i, j):
        wanted = [index[chosen] for index in indices]
        window = cells[tuple(slice(int(each.min()), int(each.max()) + 1) for each in wanted)]
        values = window[tuple(each - each.min() for each in wanted)]
        if found is None:
            found = np.empty(len(i), values.dtype)
        # The files of a cube may differ in their precision.
        found = found.astype(np.result_type(found, values), copy=False)
        found[chosen] = values
    return np.empty(0) if found is None else found


def _windows(layer: np.ndarray | None, i: np.ndarray, j: np.ndarray) -> Iterator[np.ndarray]:
    """Group cells that are read together. A group's layers follow one another with no gap."""
    for chosen in _groups((i // _WINDOW << 32) + j // _WINDOW):
        if layer is None:
            yield chosen
            continue
        area = (np.ptp(i[chosen]) + 1) * (np.ptp(j[chosen]) + 1)
        needed, which = np.unique(layer[chosen], return_inverse=True)
        is_first = (np.diff(needed, prepend=-2) > 1) | (needed % max(_MOST_CELLS // area, 1) == 0)
        for run in _groups(np.cumsum(is_first)[which]):
            yield chosen[run]


def _groups(keys: np.ndarray) -> Any:
    return pd.Series(keys).groupby(keys).indices.values()


def _edges(axis: np.ndarray) -> tuple[float, float]:
    """Return the outer edges of an axis's first and last cells."""
    return axis[0] - (axis[1] - axis[0]) / 2, axis[-1] + (axis[-1] - axis[-2]) / 2


def _along(axis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Count in cells from the first centre. The axis may fall, and need not be even."""
    n = len(axis)
    direction = np.sign(axis[-1] - axis[0])
    knots = np.concatenate([[2 * axis[0] - axis[1]], axis, [2 * axis[-1] - axis[-2]]])
    place = np.interp(direction * values, direction * knots, np.arange(-1, n + 1))
    halves = np.rint(2 * place) / 2
    place = np.where(abs(place - halves) < _SNAP, halves, place)
    return np.where((place >= -0.5) & (place <= n - 0.5), place, np.nan)


class Curvilinear:
    """Locate points in a grid whose cell (i, j) lies at ``(x[i, j], y[i, j])``.

    Degrees are turned into unit vectors, so that neither the date line nor a pole is special.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, in_degrees: bool) -> None:
        from scipy.spatial import KDTree

        self.in_degrees = in_degrees
        self.centres = self._vectors(x, y)
        self.known = np.argwhere(np.isfinite(self.centres).all(axis=-1))
        self.tree = KDTree(self.centres[tuple(self.known.T)], balanced_tree=False)

    def _vectors(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if not self.in_degrees:
            return np.stack([x, y], axis=-1)
        lon, lat = np.radians(x), np.radians(np.where(abs(y) <= 90, y, np.nan))
        return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)

    def places(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Invert bilinear interpolation: return fractional rows and columns, NaN outside."""
        found = np.full((2, len(x)), np.nan)
        points = self._vectors(x, y)
        valid = np.isfinite(points).all(axis=-1)
        if not (valid.any() and len(self.known)):
            return found
        points = points[valid]
        distance, nearest = self.tree.query(points)
        start = self.known[nearest].T
        place = start.astype(np.float64)
        size = np.array(self.centres.shape[:2])[:, None]
        with np.errstate(invalid="ignore", divide="ignore"):
            for _ in range(_NEWTON_STEPS):
                step, width = self._step(points, place, size)
                place = np.clip(place + np.nan_to_num(step), start - 2, start + 2)
        inside = ((place >= -0.5) & (place <= size - 0.5) & (abs(step) < 1e-2)).all(axis=0)
        found[:, valid] = np.where(inside & (distance <= width), place, np.nan)
        return found

    def _step(
        self, points: np.ndarray, place: np.ndarray, size: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a least-squares step in rows and columns, and the length of a cell's diagonal."""
        i, j = corner = np.clip(np.floor(place).astype(np.intp), 0, size - 2)
        down, across = (place - corner)[..., None]
        first = self.centres[i, j]
        right = self.centres[i, j + 1]
        below = self.centres[i + 1, j]
        twist = self.centres[i + 1, j + 1] - right - below + first
        u, v = below - first + across * twist, right - first + down * twist
        miss = points - (first + across * (right - first) + down * u)
        pairs = ((u, u), (u, v), (v, v), (u, miss), (v, miss))
        uu, uv, vv, um, vm = ((a * b).sum(axis=-1) for a, b in pairs)
        step = np.array([vv * um - uv * vm, uu * vm - uv * um]) / (uu * vv - uv**2)
        return step, np.sqrt(uu + vv)
