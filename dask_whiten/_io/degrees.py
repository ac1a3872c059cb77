"""What names and extents say of coordinates, and the one rule that puts them on the sphere.

A geographic reference system settles the metric by itself. Units and names only make the sphere
likely, so the rule is finished here, once the coordinates' values are known.
"""

import math
import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

Span = tuple[float, float]

#: Longitudes may run from 20 to 380, but not round the Earth twice.
MOST_LONGITUDE = 720.0
# Fewer rows off the Earth than this are mistakes among degrees, and not another system.
_STRAY_SHARE = 0.02
# A kernel's anisotropy makes up for one length of a degree of longitude, but not for a varying one.
_LEAST_SHRINKING = 0.87

AXIS_NAMES = {
    "lon": {"lon", "long", "lng", "longitude"},
    "lat": {"lat", "latitude"},
    "x": {"x", "east", "easting"},
    "y": {"y", "north", "northing"},
}
_NO_PLACE = {"error", "err", "std", "sd", "sigma", "uncertainty", "bnds", "bounds", "flag", "qc"}
# A column such as lon_km or lat_index is not in degrees, whatever its values are.
_OTHER_UNITS = {"m", "km", "utm", "rad", "radians", "idx", "index", "scaled", "norm", "normalized"}
# With the letter that models put before it, as in XLONG, clon and TLAT, or a word run on.
_SPELLINGS = {
    "lon": r"([cgtuvx]|decimal|site|station)?(?:lon|long|lng|longitude)(dd|deg|cell)?",
    "lat": r"([cgtuvx]|decimal|site|station)?(?:lat|latitude)(dd|deg|cell)?",
    "x": r"(utm|point|coord)?(?:x|east|easting)(coord|utm)?",
    "y": r"(utm|point|coord)?(?:y|north|northing)(coord|utm)?",
}


class LonLat(NamedTuple):
    """Two columns that look like longitude and latitude, and what the caller said about them."""

    names: tuple[Hashable, Hashable]
    coords: tuple[Hashable, ...]  # all coordinate columns, in the caller's order
    metric: str | None = None  # None or "sphere"
    # The longest distance that the caller gave. It is 0 for a direction, such as an anisotropy.
    distance: float | None = None
    is_stated: bool = False  # the input says that they are degrees

    @property
    def expects_sphere(self) -> bool:
        """Whether the rows are on the sphere, unless their values turn out not to be degrees."""
        return self.metric == "sphere" or (self.distance is None and len(self.coords) == 2)

    def is_sphere(self, lon: Span, lat: Span, share_off_earth: float) -> bool:
        """Settle the metric, or raise where the input leaves it open.

        ``share_off_earth`` is the share of the rows whose latitude is beyond 90, or whose longitude
        is beyond `MOST_LONGITUDE`. On the sphere, the caller must refuse any such latitude.
        """
        named = f"{self.names[0]!r} and {self.names[1]!r}"
        if not self.is_stated and fills_radians(lon, lat):
            raise ValueError(
                f"{named} run from {lon[0]:.3g} to {lon[1]:.3g} and from {lat[0]:.3g} to "
                f"{lat[1]:.3g}, as the Earth does in radians. If they are radians, convert them to "
                "degrees. If they are degrees, say so with crs='EPSG:4326' (--crs; for grid, "
                "--input-crs). For a plane, pass metric='euclidean' (--metric euclidean)."
            )
        if not self.expects_sphere:
            if are_degrees(lon, lat):
                self._check_plane(named, lon, lat)
            return False
        if self.metric == "sphere" or self.is_stated or share_off_earth < _STRAY_SHARE:
            return True
        if are_degrees(lat, lon):
            raise ValueError(
                f"{self.names[1]!r} runs from {lat[0]:g} to {lat[1]:g}, which is beyond any "
                f"latitude, and {self.names[0]!r} would fit one. Are the columns swapped? If they "
                "are not degrees, pass metric='euclidean' (--metric euclidean)."
            )
        return False

    def _check_plane(self, named: str, lon: Span, lat: Span) -> None:
        if plane_misleads(lon, lat):
            cause = (
                f"they span {lon[1] - lon[0]:.0f} by {lat[1] - lat[0]:.0f} degrees, over which a "
                "plane distorts distances"
            )
        elif self.distance is not None and self.distance > 180:
            cause = f"no two places are {self.distance:g} degrees apart"
        else:
            return
        if len(self.coords) > 2:
            raise ValueError(
                f"{named} are longitude and latitude. With a further coordinate they would be "
                f"taken as a plane, but {cause}. Project them first, or pass the third as time= "
                "(--time) with metric='sphere' (--metric sphere). To keep degrees in a plane, "
                "pass metric='euclidean' (--metric euclidean)."
            )
        raise ValueError(
            f"{named} are longitude and latitude. With a distance or an anisotropy given they "
            f"would be taken as a plane in degrees, but {cause}. Pass metric='sphere' (--metric "
            "sphere) with distances in km, or metric='euclidean' (--metric euclidean) to keep "
            "them in degrees."
        )


def are_degrees(lon: Span, lat: Span) -> bool:
    """Say whether two extents fit on the Earth as longitude and latitude."""
    fits_longitude = -MOST_LONGITUDE <= lon[0] <= lon[1] <= MOST_LONGITUDE
    return fits_longitude and -90 <= lat[0] <= lat[1] <= 90


def fills_radians(lon: Span, lat: Span) -> bool:
    """Say whether two extents fit within the Earth in radians, and reach across it."""
    turn, slack = 2 * math.pi, 1e-4
    fit = -turn / 2 - slack <= lon[0] and lon[1] <= turn + slack and lon[1] - lon[0] <= turn + slack
    fit = fit and max(-lat[0], lat[1]) <= turn / 4 + slack
    return fit and (lon[1] - lon[0] > 0.95 * turn or lat[1] - lat[0] > 0.9 * turn / 2)


def plane_misleads(lon: Span, lat: Span) -> bool:
    """Say whether two extents in degrees are wide enough for the Earth's curve to matter."""
    nearest, farthest = max(lat[0], -lat[1], 0), max(-lat[0], lat[1])
    shrinks = math.cos(math.radians(farthest)) / math.cos(math.radians(nearest))
    return shrinks < _LEAST_SHRINKING or lon[1] - lon[0] > 180


def named_axes(names: Sequence[Hashable]) -> tuple[Any, Any] | None:
    """Return the two columns whose names make them x and y, or longitude and latitude."""
    for pair in (("lon", "lat"), ("x", "y")):
        x, y = ([name for name in names if _stem(name) in AXIS_NAMES[axis]] for axis in pair)
        if len(x) == len(y) == 1:
            return x[0], y[0]
    return None


def named_degrees(names: Sequence[Hashable]) -> tuple[Any, Any] | None:
    """Return the longitude and latitude among names such as ``lon``, ``XLAT`` or ``lat_deg``."""
    plain = [name for name in names if not _OTHER_UNITS & {*words_of(name)}]
    return next(iter(guessed_axes(plain, ("lon", "lat"))), None)


def _stem(name: Hashable) -> str:
    return str(name).rpartition("/")[2].strip().lower()


def words_of(name: Hashable) -> list[str]:
    """Split a name such as ``decimalLatitude`` or ``Lat (Y) 4326`` into lower-case words."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", str(name).rpartition("/")[2])
    return [word.lower() for word in words]


def guessed_axes(names: Sequence[Hashable], *pairs: tuple[str, str]) -> list[tuple[Any, Any]]:
    """Pairs of names that differ only as x does from y, the plainest first."""
    found = []
    for pair in pairs or (("lon", "lat"), ("x", "y")):
        xs, ys = (
            {n: rest for n in names if (rest := _beside(n, axis)) is not None} for axis in pair
        )
        alike = [(x, y) for x in xs for y in ys if xs[x] == ys[y] and x != y]
        if not alike and pair[0] == "lon" and len(xs) == len(ys) == 1 and xs.keys() != ys.keys():
            alike = list(zip(xs, ys, strict=True))  # such as "X5 latitude" and "X6 longitude"
        found += sorted(alike, key=lambda each: len(xs[each[0]]))
    return found


def _beside(name: Hashable, axis: str) -> list[str] | None:
    """Return the other words of a name, if one of them is the axis'."""
    if _NO_PLACE & {*(words := words_of(name))}:
        return None
    for k, word in enumerate(words):
        if found := re.fullmatch(_SPELLINGS[axis], word):
            return [*words[:k], *filter(None, found.groups()), *words[k + 1 :]]
    return None
