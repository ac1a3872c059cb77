"""Longitude and latitude for the methods that read their coordinates without the engine."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.checks import check_metric
from ..._base.errors import count
from ..._base.records import record
from ..._compute.sphere import EARTH_RADIUS
from ..._engine.tile.embedding import earth_centred
from ..._io.degrees import MOST_LONGITUDE, LonLat, named_degrees
from ..._io.roles.chart import east_north_up, to_degrees
from .rowwise import Extent, complete


def find_lon_lat(
    coords: Sequence[Hashable], metric: str | None, distance: float | None = None
) -> LonLat | None:
    """Return the columns that may be longitude and latitude, for `Places` to settle."""
    check_metric(metric)
    names = None if metric == "euclidean" else named_degrees(coords)
    if metric == "sphere":
        if len(coords) != 2:
            raise ValueError(
                f"metric='sphere' needs two coords, longitude and latitude, not {len(coords)}."
            )
        names = names or (coords[0], coords[1])
    return None if names is None else LonLat(names, tuple(coords), metric, distance)


@record("sphere map")
class SphereMap(NamedTuple):
    """Hold a map from degrees to km, with no tear at the date line or a pole.

    With a ``centre``, it is Lambert's azimuthal equal-area map about that longitude and latitude.
    Without one, it gives three Earth-centred coordinates.
    """

    axes: tuple[int, int]  # which of the caller's two columns are longitude and latitude
    meridian: float = 0.0  # the middle of the caller's longitudes
    centre: tuple[float, float] | None = None

    def standard_degrees(self, points: np.ndarray) -> np.ndarray:
        """Give each place one spelling: longitude in [0, 360), then latitude."""
        lon = points[:, self.axes[0]]
        lat = points[:, self.axes[1]].round(9)
        _refuse_beyond("latitude", lat, 90)
        _refuse_beyond("longitude", lon, MOST_LONGITUDE)
        lon = (lon % 360).round(9) % 360
        return np.column_stack([lon * (np.abs(lat) != 90), lat])

    def to_km(self, points: np.ndarray) -> np.ndarray:
        """Map the caller's columns (n, 2) to shape (n, 2) or (n, 3)."""
        space = earth_centred(self.standard_degrees(points))
        if self.centre is None:
            return space
        east, north, up = ((space * axis).sum(axis=1) for axis in east_north_up(*self.centre))
        scale = np.sqrt(2 / np.maximum(1 + up / EARTH_RADIUS, 1e-12))
        return np.column_stack([scale * east, scale * north])

    def from_km(self, mapped: np.ndarray) -> np.ndarray:
        """Undo `to_km`, with the caller's order of columns and range of longitudes."""
        if self.centre is not None:
            flat = mapped / EARTH_RADIUS
            squared = np.minimum((flat**2).sum(axis=1, keepdims=True), 4)
            local = np.hstack([flat * np.sqrt(1 - squared / 4), 1 - squared / 2])
            mapped = local @ east_north_up(*self.centre)
        degrees = to_degrees(mapped)
        degrees[:, 0] -= 360 * np.rint((degrees[:, 0] - self.meridian) / 360)
        return degrees[:, list(self.axes)]


@dataclass(frozen=True)
class Places:
    """Hold what one pass over the coordinates finds, from which `LonLat` settles the metric."""

    lon_lat: LonLat | None
    extent: Extent
    n_off_earth: int
    centred: Extent  # of the Earth-centred coordinates, if the rows may be on the sphere

    @classmethod
    def of(cls, lon_lat: LonLat | None, points: np.ndarray) -> "Places":
        degrees = np.empty((0, 2))
        if lon_lat is not None and lon_lat.expects_sphere:
            degrees = points[complete(points)][:, list(_axes_of(lon_lat))]
        n_off_earth = int((np.abs(degrees) > (MOST_LONGITUDE, 90)).any(axis=1).sum())
        return cls(lon_lat, Extent.of(points), n_off_earth, Extent.of(earth_centred(degrees)))

    def merge(self, other: "Places") -> "Places":
        extent = self.extent.merge(other.extent)
        centred = self.centred.merge(other.centred)
        return Places(self.lon_lat, extent, self.n_off_earth + other.n_off_earth, centred)

    @property
    def centre(self) -> tuple[float, float]:
        """Return the longitude and latitude above the middle of the rows' box."""
        lon, lat = to_degrees((self.centred.lower + self.centred.upper)[None] / 2)[0].tolist()
        return lon, lat

    def chart(self) -> SphereMap | None:
        """Return the Earth-centred chart if the rows are on the sphere, and None for a plane."""
        if self.lon_lat is None:
            return None
        axes = _axes_of(self.lon_lat)
        lon, lat = ((float(self.extent.lower[k]), float(self.extent.upper[k])) for k in axes)
        if not self.lon_lat.is_sphere(lon, lat, self.n_off_earth / self.extent.rows):
            return None
        return SphereMap(axes, (lon[0] + lon[1]) / 2)


def _axes_of(lon_lat: LonLat) -> tuple[int, int]:
    lon, lat = map(lon_lat.coords.index, lon_lat.names)
    return lon, lat


def _refuse_beyond(axis: str, values: np.ndarray, most: float) -> None:
    beyond = values[np.abs(values) > most]
    if len(beyond):
        raise ValueError(
            f"The {axis} is beyond {most:g} degrees in at least {count(len(beyond), 'row')}, such "
            f"as {beyond[0]:g}. Are the columns swapped? Unless their names tell, coords are "
            "longitude, then latitude. If they are not degrees, pass metric='euclidean'."
        )
