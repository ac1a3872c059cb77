"""What the names and the extents of coordinates say about them."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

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
    """The other words of a name, if one of them is the axis'."""
    if _NO_PLACE & {*(words := words_of(name))}:
        return None
    for k, word in enumerate(words):
        if found := re.fullmatch(_SPELLINGS[axis], word):
            return [*words[:k], *filter(None, found.groups()), *words[k + 1 :]]
    return None
