"""The true area of each row's cell, in km² on the ellipsoid of the grid's reference system."""

import math
from collections.abc import Hashable
from typing import NamedTuple, Self

import dask
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import delayed
from scipy.spatial import KDTree

from .._engine.column import floats_of
from .._io import cf, geometry
from .._io.degrees import are_degrees, named_degrees
from .._io.output.map_grid import is_lon_lat, projected
from .._io.roles.new_rows import x_first
from .._io.roles.schema import Schema
from .._io.rows.table import Table

_WGS84_AXES = 6378.137, 6356.752314245179  # km
_ROWS_A_LINE = 2  # places on a parallel, and on a meridian, that scattered rows do not share
_ROUNDING = {True: 1e-6, False: 1e-2}  # that a projection may add, in degrees and in other units
_MOST_STEPS = 10  # in a gap between a table's lines that still tells of their spacing
_UNEVEN = 0.15  # of a step, by which coordinates that were rounded may miss their lines
_INNER_SHARE = 0.1  # of a cell, over which a projection's scale is measured
_MESH_SIDE = 512  # cells of a curvilinear grid that are measured, each way
_FOLDED_SHARE = 0.02  # of them, as along the seam of an ocean model

Axes = tuple[np.ndarray, np.ndarray]


class Places(NamedTuple):
    """Name the columns of new rows that hold x and y, with what is known of their system."""

    xy: tuple[Hashable, Hashable]
    crs: str | None  # of those columns, which have been projected for the model
    given_crs: str | None  # of the input itself

    @classmethod
    def of(cls, table: Table, schema: Schema, trained: Schema) -> Self | None:
        """Return None for rows with one coordinate. ``trained`` is the schema of the model."""
        if len(schema.coords) < 2:
            return None
        x, y = x_first(schema)[:2]
        crs = table.crs or schema.crs
        spans = {name: (low, high) for name, low, high in trained.spans}
        lon, lat = (spans.get(trained.coords[k], (0.0, 0.0)) for k in (x, y))
        is_named_so = bool(named_degrees(schema.coords)) and are_degrees(lon, lat)
        if crs is None and (schema.sphere or is_named_so):
            crs = geometry.WGS84
        return cls((schema.coords[x], schema.coords[y]), crs, table.given_crs or crs)

    def read(self, frame: pd.DataFrame, crs: str | None = None) -> Axes:
        """Return a partition's x and y, in ``crs`` if that is given."""
        x, y = (floats_of(frame, name) for name in self.xy)
        return projected(x, y, self.crs, crs)


class Spacing(NamedTuple):
    """Hold how far the cells along an axis reach below and above their ascending centres."""

    centres: np.ndarray
    below: np.ndarray
    above: np.ndarray

    @classmethod
    def of_axis(cls, centres: np.ndarray) -> Self | None:
        """Put the edges halfway between the centres. A single cell has no known size."""
        if len(centres) < 2:
            return None
        halves = np.pad(np.diff(centres), 1, "edge") / 2
        return cls(centres, halves[:-1], halves[1:])

    @classmethod
    def even(cls, step: float) -> Self:
        return cls(np.zeros(1), np.full(1, step / 2), np.full(1, step / 2))

    @classmethod
    def of_lines(cls, lines: np.ndarray, rounding: float) -> Self | None:
        """Find the step of a table's distinct values, which may skip lines. None if uneven."""
        gaps = np.diff(lines)
        gaps = gaps[gaps > rounding]
        if not len(gaps):
            return None
        gaps = gaps[gaps < _MOST_STEPS * gaps.min()]
        n_steps = np.rint(gaps / gaps[gaps < 1.5 * gaps.min()].mean())
        step = gaps.sum() / n_steps.sum()
        return cls.even(step) if abs(gaps / step - n_steps).max() < _UNEVEN else None

    def edges(self, at: np.ndarray, period: float | None = None) -> Axes:
        """Return the lower and the upper edge of the cells with these centres."""
        below = np.interp(at, self.centres, self.below, period=period)
        above = np.interp(at, self.centres, self.above, period=period)
        return at - below, at + above


class CellAreas(NamedTuple):
    """Give the areas of a grid's cells. An axis whose spacing is not known has None."""

    places: Places
    crs: str  # of the grid
    across: Spacing | None
    down: Spacing | None

    @property
    def are_known(self) -> bool:
        """Say whether the areas are in km². Otherwise they are only in the right proportions."""
        return self.across is not None and self.down is not None

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the area of each row's cell."""
        x, y = self.places.read(frame, self.crs)
        in_degrees = is_lon_lat(self.crs)
        unknown = Spacing.even(100 * _ROUNDING[in_degrees])
        with np.errstate(invalid="ignore"):  # the scan reports infinity
            left, right = (self.across or unknown).edges(x, 360 if in_degrees else None)
            bottom, top = (self.down or unknown).edges(y)
            if in_degrees:
                return np.radians(right - left) * (_belt(self.crs, top) - _belt(self.crs, bottom))
            return _projected_areas(self.crs, (x, y), (right - left, top - bottom))


class MeshAreas(NamedTuple):
    """Give the rows of a swath or a curvilinear grid the area of the nearest measured cell."""

    places: Places
    centres: KDTree  # Earth-centred
    areas: np.ndarray
    are_known: bool = True

    @classmethod
    def of(cls, table: Table, places: Places) -> Self | None:
        """Return None unless the longitudes and latitudes form a mesh, as tracks do not."""
        if (mesh := _mesh(table)) is None:
            return None
        steps = [math.ceil(size / _MESH_SIDE) for size in mesh[0].shape]
        middles = tuple(slice(step // 2, None, step) for step in steps)
        lon, lat = (each[middles].to_numpy().astype(float) for each in mesh)
        points = _on_earth(lon.ravel(), lat.ravel()).reshape(*lon.shape, 3)
        normals = np.cross(*np.gradient(points, *steps, axis=(0, 1)))
        facing = np.sign((normals * points).sum(axis=2))
        is_measured = np.isfinite(facing)
        if not is_measured.any() or abs(facing[is_measured].mean()) < 1 - 2 * _FOLDED_SHARE:
            return None
        areas = np.linalg.norm(normals[is_measured], axis=1)
        return cls(places, KDTree(points[is_measured]), areas)

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the area of each row's cell."""
        points = _on_earth(*self.places.read(frame, geometry.WGS84))
        is_there = np.isfinite(points).all(axis=1)
        areas = np.full(len(points), np.nan)
        areas[is_there] = self.areas[self.centres.query(points[is_there])[1]]
        return areas


Areas = CellAreas | MeshAreas


def _mesh(table: Table) -> tuple[xr.Variable, xr.Variable] | None:
    """Return the longitude and the latitude of a grid that has them for each of its cells."""
    if table.grid is None:
        return None
    frame = table.grid.frame
    found = {cf.role(name, each): each for name, each in frame.variables.items() if each.ndim > 1}
    if not found.keys() >= {"lon", "lat"} or found["lon"].dims != found["lat"].dims:
        return None
    lon, lat = found["lon"].squeeze(), found["lat"].squeeze()
    if lon.ndim < 2 or any(frame[dim].dtype.kind == "M" for dim in lon.dims[-2:]):
        return None
    first, last = (dict.fromkeys(lon.dims[:-2], end) for end in (0, -1))
    if first and not lon[first].equals(lon[last]):  # the cells move with time
        return None
    return lon[first], lat[first]


def degree_sizes(east: np.ndarray, north: np.ndarray) -> Axes:
    """Return a factor for each longitude and each latitude of a grid, whose product is an area."""
    axes = _ascending(east, north, in_degrees=True)
    across, down = (Spacing.of_axis(axis) or Spacing.even(1.0) for axis in axes)
    (left, right), (bottom, top) = across.edges(east, 360), down.edges(north)
    return np.radians(right - left), _belt(geometry.WGS84, top) - _belt(geometry.WGS84, bottom)


def _ascending(x: np.ndarray, y: np.ndarray, in_degrees: bool) -> Axes:
    """Sort a grid's axes. Longitudes run on across the date line, where 181 follows 179."""
    return np.sort(np.unwrap(x, period=360) if in_degrees else x), np.sort(y)


def _semi_axes(crs: str) -> tuple[float, float]:
    """Return the equatorial and the polar radius, in km."""
    if crs == geometry.WGS84:
        return _WGS84_AXES
    ellipsoid = geometry.parse_crs(crs).ellipsoid
    return ellipsoid.semi_major_metre / 1000, ellipsoid.semi_minor_metre / 1000


def _belt(crs: str, latitude: np.ndarray) -> np.ndarray:
    """Return the area between the equator and a parallel, for one radian of longitude."""
    major, minor = _semi_axes(crs)
    sine = np.sin(np.radians(latitude.clip(-90, 90)))
    eccentricity = np.sqrt(1 - (minor / major) ** 2)
    if not eccentricity:
        return major**2 * sine
    scaled = eccentricity * sine
    return minor**2 / 2 * (sine / (1 - scaled**2) + np.arctanh(scaled) / eccentricity)


def _projected_areas(crs: str, centres: Axes, sizes: Axes) -> np.ndarray:
    """Measure two short sides at each cell's centre on the ellipsoid, and scale their area up."""
    if geometry.parse_crs(crs).ellipsoid is None:  # a local plane, which has no distortion
        return sizes[0] * sizes[1] * (geometry.metres_per_unit(crs) / 1000) ** 2
    x, y = centres
    dx, dy = (_INNER_SHARE * size / 2 for size in sizes)
    across = _in_space(crs, x + dx, y) - _in_space(crs, x - dx, y)
    down = _in_space(crs, x, y + dy) - _in_space(crs, x, y - dy)
    return np.linalg.norm(np.cross(across, down), axis=1) / _INNER_SHARE**2


def _in_space(crs: str, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return (points, 3) Earth-centred coordinates in km, in which no pole or seam is special."""
    system = geometry.parse_crs(crs).geodetic_crs
    if system.is_derived:  # a rotated pole
        system = system.source_crs
    radians = system.axis_info[0].unit_conversion_factor
    lon, lat = (radians * angle for angle in projected(x, y, crs, system.to_wkt()))
    return _on_ellipsoid(crs, lon, lat)


def _on_earth(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Return the same for degrees of WGS 84, and NaN where a fill value stands for those."""
    lat = np.where((abs(lat) <= 90) & (abs(lon) <= 720), lat, np.nan)
    with np.errstate(invalid="ignore"):  # the scan reports infinity
        return _on_ellipsoid(geometry.WGS84, np.radians(lon), np.radians(lat))


def _on_ellipsoid(crs: str, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Return Earth-centred coordinates for radians."""
    major, minor = _semi_axes(crs)
    normal = major**2 / np.hypot(major * np.cos(lat), minor * np.sin(lat))
    ring = normal * np.cos(lat)
    height = normal * (minor / major) ** 2 * np.sin(lat)
    return np.column_stack([ring * np.cos(lon), ring * np.sin(lon), height])


def cell_areas(table: Table, places: Places | None, only_degrees: bool) -> Areas | None:
    """Return the areas of the rows' cells, or None unless they are a grid in a known system."""
    if places is None or places.given_crs is None:
        return None
    crs, axes = _grid_axes(table, places) or (places.given_crs, None)
    if only_degrees and not is_lon_lat(crs):
        return None
    if axes is not None:
        return CellAreas(places, crs, *map(Spacing.of_axis, axes))
    if is_lon_lat(crs) and (of_mesh := MeshAreas.of(table, places)):
        return of_mesh
    find = delayed(_lines, pure=False)
    where = delayed((places, crs), traverse=False)
    found = dask.compute(*(find(part, where) for part in table.partitions))
    if not (lines := [pair for pair in found if pair is not None]):
        return None
    rounding = _ROUNDING[is_lon_lat(crs)]
    distinct = (np.unique(np.concatenate(some)) for some in zip(*lines, strict=True))
    return CellAreas(places, crs, *(Spacing.of_lines(each, rounding) for each in distinct))


def _lines(frame: pd.DataFrame, where: tuple[Places, str]) -> Axes | None:
    """Return the distinct x and y of a partition, if its rows lie on a grid."""
    places, crs = where
    x, y = places.read(frame, crs)
    is_there = np.isfinite(x) & np.isfinite(y)
    x, y = x[is_there], y[is_there]
    if not len(x) or (is_lon_lat(crs) and abs(y).max() > 90):
        return None
    rounded = np.rint(np.column_stack([x, y]) / _ROUNDING[is_lon_lat(crs)])
    distinct = pd.DataFrame(rounded).drop_duplicates()
    if distinct.nunique().max() * _ROWS_A_LINE > len(distinct):
        return None
    return np.unique(x), np.unique(y)


def _grid_axes(table: Table, places: Places) -> tuple[str, Axes] | None:
    """Return the system and the sorted axes of a grid that has x and y as its dimensions."""
    if table.grid is None:
        return None
    frame = table.grid.frame
    dims = {cf.role(dim, frame[dim]): dim for dim in table.grid.dims if dim in frame.coords}
    for roles in (("lon", "lat"), ("x", "y")):
        if not dims.keys() >= {*roles}:
            continue
        names = [dims[role] for role in roles]
        crs = cf.reference(frame, {name: name for name in names}, table.grid.mapping)[0]
        if crs is None and (roles[0] == "lon" or {*names} == {*places.xy}):
            crs = places.given_crs
        if crs is not None:
            x, y = (frame[name].to_numpy().astype(float) for name in names)
            return crs, _ascending(x, y, is_lon_lat(crs))
    return None
