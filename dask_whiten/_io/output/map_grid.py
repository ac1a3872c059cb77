"""The cells of a map: from a resolution and bounds, or from another raster."""

import math
import numbers
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..._base.checks import MAX_CELLS
from ..._base.errors import require
from .. import cf, geometry
from ..degrees import named_degrees
from ..rows.covariate_sources import open_grid

MAPPING = "spatial_ref"
Bounds = tuple[float, float, float, float]  # left, bottom, right, top
_SNAP = 1e-6  # of a cell


class Cells(NamedTuple):
    """North up. ``frame`` has the centres along ``dims``, which are y and x, and `MAPPING`."""

    frame: xr.Dataset
    dims: tuple[str, str]
    crs: str | None

    @property
    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        y, x = (self.frame[dim].to_numpy().astype(np.float64) for dim in self.dims)
        return y, x


def is_lon_lat(crs: str | None) -> bool:
    if crs in (None, geometry.WGS84):
        return crs is not None
    system = geometry.parse_crs(crs)
    return system.is_geographic and not system.is_derived and geometry.in_degrees(str(crs))


def _numbers(given: Any, lengths: tuple[int, ...]) -> list[float] | None:
    items = list(given) if np.iterable(given) else [given]
    valid = all(isinstance(item, numbers.Real) and math.isfinite(item) for item in items)
    return list(map(float, items)) if valid and len(items) in lengths else None


def check_resolution(resolution: Any) -> tuple[float, float]:
    steps = _numbers(resolution, (1, 2))
    if steps is None or min(steps) <= 0:
        raise ValueError(
            "resolution= must be a cell's size in the map's units, or its width "
            f"and height. Got {resolution!r}. To take another raster's cells, pass like= (--like) "
            "instead."
        )
    return steps[0], steps[-1]


def check_bounds(bounds: Any) -> Bounds:
    if (found := _numbers(bounds, (4,))) is None or found[1] >= found[3] or found[0] == found[2]:
        raise ValueError(f"bounds= (--bounds) must be left, bottom, right and top. Got {bounds!r}.")
    return found[0], found[1], found[2], found[3]


def enclosing(extent: Bounds, steps: tuple[float, float], crs: str | None) -> Bounds:
    """Widen the data's extent to multiples of the resolution, so that maps line up."""
    low = np.floor(np.divide(extent[:2], steps) + _SNAP)
    high = np.maximum(np.ceil(np.divide(extent[2:], steps) - _SNAP), low + 1)
    (left, bottom), (right, top) = (low * steps).tolist(), (high * steps).tolist()
    if is_lon_lat(crs):
        if right - left > 360:
            left, right = extent[0], extent[0] + 360
        top, bottom = min(top, 90.0), max(bottom, -90.0)
        bottom = min(bottom, top - steps[1])  # for data at the north pole alone
    return left, bottom, right, top


def regular_cells(bounds: Bounds, steps: tuple[float, float], crs: str | None) -> Cells:
    """Start at the top left. The last row and column may reach beyond the bounds."""
    (left, bottom, right, top), (dx, dy), in_degrees = bounds, steps, is_lon_lat(crs)
    if in_degrees and left > right:  # across the date line
        right += 360
    if left >= right or (in_degrees and (max(-bottom, top) > 90 + dy or right - left > 360 + dx)):
        unit = "degrees" if in_degrees else "the map's units"
        raise ValueError(
            f"bounds= (--bounds) must be left, bottom, right and top, in {unit}. Got {bounds}. "
            "For a map in another system, pass crs= (--crs) too."
        )
    sizes = np.maximum(np.ceil([(top - bottom) / dy - _SNAP, (right - left) / dx - _SNAP]), 1)
    if sizes.prod() > MAX_CELLS or sizes.max() > MAX_CELLS**0.5 * 100:
        raise ValueError(
            f"The map would have {sizes[0]:,.0f} by {sizes[1]:,.0f} cells, and the limit is "
            f"{MAX_CELLS:,} in all. It is {right - left:g} wide in its own units, which are those "
            "of resolution= (--resolution). Pass a larger one, or smaller bounds= (--bounds)."
        )
    y, x = top - dy * (np.arange(sizes[0]) + 0.5), left + dx * (np.arange(sizes[1]) + 0.5)
    dims, (y_attrs, x_attrs) = ("lat", "lon") if in_degrees else ("y", "x"), _axis_attrs(crs)
    mapping = {**cf.described(crs), "GeoTransform": f"{left!r} {dx!r} 0.0 {top!r} 0.0 {-dy!r}"}
    axes = {dims[0]: (dims[0], y, y_attrs), dims[1]: (dims[1], x, x_attrs)}
    return Cells(xr.Dataset(coords={**axes, MAPPING: ((), 0, mapping)}), dims, crs)


def _axis_attrs(crs: str | None) -> list[dict[str, str]]:
    attrs = [{"axis": "Y"}, {"axis": "X"}]
    if is_lon_lat(crs):
        attrs[0] |= {"standard_name": "latitude", "units": "degrees_north"}
        attrs[1] |= {"standard_name": "longitude", "units": "degrees_east"}
    elif crs is not None and geometry.is_geographic(crs) and geometry.parse_crs(crs).is_derived:
        for own, axis in zip(attrs, ("latitude", "longitude"), strict=True):
            own |= {"standard_name": f"grid_{axis}", "units": "degrees"}
    elif crs is not None and geometry.parse_crs(crs).is_projected:
        metres = geometry.metres_per_unit(crs)
        units = {1.0: "m", 1000.0: "km", 0.3048: "ft"}.get(metres, f"{metres!r} m")
        for own, axis in zip(attrs, "yx", strict=True):
            own |= {"standard_name": f"projection_{axis}_coordinate", "units": units}
    return attrs


def cells_like(
    like: Any,
    declared: str | None,
    fallback: str | None,
    options: Mapping[str, Any] | None,
    keeps_radians: bool,
) -> Cells:
    """Take a raster's own axes, so that the map lines up with it in xarray.

    One that names no system is in ``declared``, or else in ``fallback``.
    """
    if isinstance(like, str | os.PathLike):
        like = open_grid(os.fspath(like), None, options)[0]
    if isinstance(like, xr.DataArray):
        like = like.to_dataset(name="<cells>")
    if not isinstance(like, xr.Dataset):
        raise ValueError(f"like= must be a raster's path, a DataArray or a Dataset, not {like!r}.")
    axes: Any = cf.horizontal_axes(like)
    if axes is None or {like[axis].ndim for axis in axes} != {1} or _share_a_dim(like, axes):
        raise ValueError(
            "like= (--like) needs a raster with an axis for x and one for y, and this has the "
            f"dimensions {dict(like.sizes)}. For a swath or a rotated raster, use predict."
        )
    like = like if keeps_radians else cf.with_degrees(like, axes)
    coords, mapping = {axis: axis for axis in axes}, cf.grid_mapping(like, [])
    crs = cf.reference(like, coords, mapping)[0]
    if crs is None and (cf.in_degrees(like, coords) or named_degrees(axes)):
        crs = geometry.WGS84 if fallback is not None else None
    if crs and declared and not geometry.same_crs(crs, declared):
        raise ValueError(
            f"The raster of like= (--like) is in {geometry.parse_crs(crs).name}, and the map "
            "takes its cells as they are. Leave out crs= (--crs)."
        )
    crs, variables = crs or declared or fallback, {}
    for axis, attrs, way in zip(axes[::-1], _axis_attrs(crs), (-1, 1), strict=True):
        values = like[axis].to_numpy()
        is_reversed = len(values) > 1 and way * np.median(np.diff(values.astype(float))) < 0
        variables[str(axis)] = (str(axis), values[::-1] if is_reversed else values, attrs)
    described = cf.described(crs)
    if mapping is not None and "GeoTransform" in like[mapping].attrs:
        transform = like[mapping].attrs["GeoTransform"]
        _, dx, _, _, _, dy = map(float, transform.split())
        described |= {"GeoTransform": transform} if dx > 0 > dy else {}
    frame = xr.Dataset(coords={**variables, MAPPING: ((), 0, described)})
    return Cells(frame, (str(axes[1]), str(axes[0])), crs)


def _share_a_dim(dataset: xr.Dataset, axes: tuple[Any, Any]) -> bool:
    return dataset[axes[0]].dims == dataset[axes[1]].dims


def projected(x: np.ndarray, y: np.ndarray, source: Any, target: Any) -> tuple[Any, Any]:
    """Points in another system, with NaN for those that have no place there."""
    if source is None or target is None or geometry.same_crs(source, target):
        return x, y
    require("pyproj", "geo", "Projecting a map")
    x, y = geometry.transformer(source, target).transform(x, y)
    lost = ~(np.isfinite(x) & np.isfinite(y))
    return np.where(lost, np.nan, x), np.where(lost, np.nan, y)


def unprojected(
    x: np.ndarray, y: np.ndarray, source: Any, target: Any, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Cell centres in the data's system, with NaN for those that are off the Earth.

    Some projections give a corner of the map a place that belongs to another cell, so a cell
    counts only if it projects back to within ``step`` of itself.
    """
    if is_lon_lat(source):
        return projected(x, np.where(abs(y) <= 90, y, np.nan), source, target)
    new = projected(x, y, source, target)
    if new[0] is x:
        return new
    back = projected(*new, target, source)
    is_kept = np.hypot(back[0] - x, back[1] - y) <= step
    return np.where(is_kept, new[0], np.nan), np.where(is_kept, new[1], np.nan)
