"""A mask as a test of points: a raster's cells that are not 0, or the inside of polygons."""

import copy
import dataclasses
import os
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..._base.errors import require
from .. import geometry
from ..degrees import are_degrees
from ..options import ReadOptions, split_variable
from ..output.map_grid import is_lon_lat, projected
from ..paths import is_local, list_files
from .covariate_sources import open_covariate
from .covariates import Raster, add_covariates

#: Says which of the points x, y in a system lie inside. With no system, they are in the mask's.
Mask = Callable[[np.ndarray, np.ndarray, str | None], np.ndarray]

_VECTORS = (".gpkg", ".shp", ".geojson", ".json", ".fgb")
_RASTERS = (".tif", ".tiff", ".nc", ".nc4", ".zarr", ".h5", ".hdf", ".grib", ".grib2", ".grb")

_SLACK = 1e-6  # degrees, for coordinates that a projection or a file has rounded
_POLAR_LATITUDE = 50
_LONG_EDGE = 120  # degrees of longitude, which no edge of a ring round a pole need exceed
_TRACED_EDGE = 30  # an outline with no longer edge follows a curve
_LEAST_BELT_HEIGHT = 20  # a lower box that nearly circles the Earth is seldom meant


def is_mask_file(given: Any) -> bool:
    if not isinstance(given, str | os.PathLike):
        return False
    return split_variable(os.fspath(given))[0].rstrip("/").lower().endswith(_VECTORS + _RASTERS)


def open_mask(given: Any, options: ReadOptions) -> Mask:
    given = os.fspath(given) if isinstance(given, os.PathLike) else given
    if isinstance(given, str) and split_variable(given)[0].lower().endswith(_VECTORS):
        path, layer = split_variable(given)
        is_oriented = not path.lower().endswith(".shp")  # a shapefile turns every ring clockwise
        return _polygons(*_read_shapes(path, layer, options), is_oriented)
    if hasattr(given, "geom_type"):  # a shape, or GeoPandas' frame or series
        crs = getattr(given, "crs", None)
        return _polygons(getattr(given, "geometry", [given]), crs and crs.to_wkt())
    try:
        raster = open_covariate("mask", given, options)
    except ValueError as error:
        raise ValueError(
            f"{str(error).replace('The covariate ', '', 1)} mask= takes a raster or polygons."
        ) from None
    return partial(_on_cells, raster)


def _on_cells(raster: Raster, x: np.ndarray, y: np.ndarray, crs: str | None) -> np.ndarray:
    classes: Any = {"mask": dataclasses.replace(raster, is_class=True)}  # the nearest cell counts
    found = add_covariates(pd.DataFrame({"x": x, "y": y}), classes, ("x", "y"), crs, ReadOptions())
    return (found["mask"].notna() & (found["mask"] != "0")).to_numpy()


def _read_shapes(path: str, layer: Any, options: ReadOptions) -> tuple[Any, str | None]:
    pyogrio = require("pyogrio", "vector", "Reading polygons")
    shapely = require("shapely", "vector", "Reading polygons")
    file = list_files([path], options.storage_options)[0][0]
    source = file.path if is_local(file.fs) else file.read()
    try:
        meta, _, shapes, _ = pyogrio.raw.read(source, layer=layer, columns=[])
    except RuntimeError as error:  # the base of all pyogrio's errors
        raise ValueError(f"The mask {file.url} cannot be read: {error}") from None
    shapes = [] if shapes is None else shapely.from_wkb(shapes)
    return shapes, meta["crs"] and geometry.parse_crs(meta["crs"]).to_wkt()


def _polygons(shapes: Any, crs: str | None, is_oriented: bool = True) -> Mask:
    shapely = require("shapely", "geo", "Masking by polygons")
    shapes = np.asarray(shapes, dtype=object)
    if not (shapely.get_dimensions(shapes) == 2).any():
        raise ValueError(f"mask= needs polygons, and none of its {len(shapes):,} shapes is one.")
    if is_lon_lat(crs):
        return partial(_in_degrees, _on_earth(shapes, is_oriented), crs)
    planar = partial(_in_shape, shapely.union_all(shapely.make_valid(shapes)), crs)
    if crs is not None:
        return planar
    # Only the points will say whether these coordinates are degrees.
    return partial(_in_bare_shapes, planar, _LazyEarth(shapes, is_oriented))


class _LazyEarth:
    """Shapes with no reference system, which are put on the Earth when first needed."""

    def __init__(self, shapes: np.ndarray, is_oriented: bool) -> None:
        self.shapes = shapes
        self.is_oriented = is_oriented

    @cached_property
    def shape(self) -> Any:
        return _on_earth(self.shapes, self.is_oriented)


def _in_bare_shapes(planar: Mask, earth: _LazyEarth, x: Any, y: Any, crs: str | None) -> np.ndarray:
    return _in_degrees(earth.shape, None, x, y, crs) if is_lon_lat(crs) else planar(x, y, crs)


def _in_degrees(shape: Any, own: str | None, x: Any, y: Any, crs: str | None) -> np.ndarray:
    x, y = projected(x, y, crs, own)
    turned = np.add.outer([0, -360, 360], x)
    return np.logical_or.reduce(_in_shape(shape, None, turned, y, None))


def _in_shape(shape: Any, own: str | None, x: Any, y: Any, crs: str | None) -> np.ndarray:
    import shapely

    # A prepared shape must not be shared between threads.
    shapely.prepare(shape := copy.copy(shape))
    return shapely.intersects_xy(shape, *projected(x, y, crs, own))


def _on_earth(shapes: np.ndarray, is_oriented: bool) -> Any:
    """Join shapes in longitude and latitude, having cut those that cross the date line."""
    import shapely

    while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
        shapes = shapely.get_parts(shapes)
    parts = shapely.make_valid(shapes)
    west, south, east, north = shapely.bounds(shapes).T
    for k in np.flatnonzero((east - west > 180) & (shapely.get_dimensions(shapes) == 2)):
        if are_degrees((west[k], east[k]), (round(south[k], 4), round(north[k], 4))):
            parts[k] = _cut_polygon(shapes[k], is_oriented)
    return shapely.union_all(parts)


def _cut_polygon(polygon: Any, is_oriented: bool) -> Any:
    """Return a polygon's area. Where a ring has two readings, the holes must lie in the shell."""
    import shapely

    shell, *holes = (_Ring(shapely.get_coordinates(ring)) for ring in shapely.get_rings(polygon))
    if not any(ring.turns.any() for ring in (shell, *holes)):
        return shapely.make_valid(polygon)
    marks = shapely.points(np.reshape([hole.points[0] for hole in holes], (-1, 2)))
    marks = shapely.transform(marks, lambda at: at - [360, 0] * np.rint(at / 360))
    area = shell.area(lambda reading: shapely.intersects(reading, marks).all(), is_oriented)
    cut_out = [hole.area(area.covers, is_oriented=False) for hole in holes]
    return area.difference(shapely.union_all(cut_out)) if holes else area


class _Ring:
    """A closed ring in degrees, whose edges of over 180 degrees of longitude have two readings.

    They run the long way, *as written*, or the short way, *across* the date line.
    """

    def __init__(self, points: np.ndarray) -> None:
        is_new = np.append(True, np.diff(points, axis=0).any(axis=1))
        self.points = points[is_new]
        self.east, self.north = np.diff(self.points, axis=0).T
        self.turns = np.where(abs(self.east) > 180 + _SLACK, np.rint(self.east / 360), 0)
        self.unwrapped = self.points - np.outer(np.append(0, self.turns.cumsum()), [360, 0])

    def area(self, fits: Callable[[Any], Any], is_oriented: bool) -> Any:
        """Return what the ring encloses, between -180 and 180. A reading must be one that fits."""
        written = _folded(self.points)
        if not self.turns.any():
            return written
        across = self._cap() if self.turns.sum() else _folded(self.unwrapped)
        if not (written.is_empty or across.is_empty) and fits(written) != fits(across):
            is_across = fits(across)
        else:
            is_across = self._is_across(is_oriented)
        if is_across is None or (is_across and across.is_empty):
            edge = int(np.flatnonzero(self.turns)[0])
            start, end = self.points[edge : edge + 2, 0]
            raise ValueError(
                f"A polygon of mask= has an edge from longitude {start:g} to {end:g}, which may "
                "cross the date line or run the long way round. To cross it, let the longitudes "
                "run on past 180, as from 174 to 188, or cut the polygon in two there. For the "
                "long way, add vertices, as shapely.segmentize(polygon, 90) does."
            )
        return across if is_across else written

    def _is_across(self, is_oriented: bool) -> bool | None:
        """Choose a reading by the ring's own edges, or return None if they leave it open."""
        import shapely

        is_long = self.turns != 0
        steps = abs(self.east - 360 * self.turns)
        longest_other = steps[~is_long].max(initial=0)
        is_in_step = steps[is_long].max() <= 2 * longest_other
        is_simple = shapely.Polygon(self.points).is_valid
        # The base of a box or a band lies between two sides that run along meridians.
        sides = np.where(abs(self.east) < _SLACK, self.north, 0)
        is_base = is_long & (np.roll(sides, 1) * np.roll(sides, -1) < 0)
        if (is_base & (steps < _SLACK)).any():  # from -180 to 180
            return False
        if self.turns.sum():
            if not is_simple:
                return True
            if is_base.any():
                return False
            if abs(self.points[:, 1]).min() < _POLAR_LATITUDE:
                return bool(is_in_step and longest_other <= _TRACED_EDGE)
            return True if is_in_step and longest_other <= _LONG_EDGE + _SLACK else None
        if is_simple != shapely.Polygon(self.unwrapped).is_valid:
            return not is_simple
        if is_in_step and len(steps) >= 6 and longest_other <= _TRACED_EDGE:
            return True
        return self._is_box_across(is_oriented) if is_simple else None

    def _is_box_across(self, is_oriented: bool) -> bool | None:
        """Choose for a few corners, by their order and by which reading has a likely shape.

        Rings run anticlockwise in GeoJSON and from ``shapely.box(west, south, east, north)``.
        """
        import shapely

        lon = self.points[:, 0]
        width, height = np.ptp(self.unwrapped, axis=0)
        may_cross = width <= 90 and height <= 4 * width
        may_be_wide = height >= _LEAST_BELT_HEIGHT or not may_cross
        if not may_cross and (not is_oriented or abs(lon).max() > 180 + _SLACK):
            return False
        if not is_oriented:
            return None if may_be_wide else True
        if shapely.is_ccw(shapely.LinearRing(self.points)):
            return False if may_be_wide else None
        is_centred = abs(lon.min() + lon.max()) < _SLACK
        return True if may_cross and not (may_be_wide and is_centred) else None

    def _cap(self) -> Any:
        """Return the smaller side of a ring round a pole, or nothing if neither is smaller."""
        import shapely

        lon, lat = self.unwrapped.T
        turn = lon[-1] - lon[0]
        height = np.diff(lon) @ np.sin(np.radians(lat[1:] + lat[:-1]) / 2) / turn
        if abs(height) < 0.05:
            return shapely.Polygon()
        # The ring is repeated, so that its two ends leave no seam.
        line = np.concatenate([self.unwrapped[:-1] + np.array([k * turn, 0]) for k in range(-3, 4)])
        pole = np.copysign(90, height)
        return _clipped(np.vstack([line, [line[-1, 0], pole], [line[0, 0], pole]]))


def _folded(points: np.ndarray) -> Any:
    """Return a ring's area, with what lies beyond -180 or 180 turned back between them."""
    import shapely

    first, last = np.rint(np.array([points[:, 0].min(), points[:, 0].max()]) / 360).astype(int)
    shifts = [np.array([360 * turn, 0]) for turn in range(first, last + 1)]
    return shapely.union_all([_clipped(points - shift) for shift in shifts])


def _clipped(points: np.ndarray) -> Any:
    """Return the part of a ring's area between -180 and 180, without stray lines."""
    import shapely

    if len(points) < 4:
        return shapely.Polygon()
    area = shapely.make_valid(shapely.Polygon(points)).buffer(0)
    return area.intersection(shapely.box(-180, -91, 180, 91)).buffer(0)
