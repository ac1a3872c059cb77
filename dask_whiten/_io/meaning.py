"""What a variable's attributes say that its numbers are: amounts in a unit, classes or angles."""

import math
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .options import spell

AS_NUMBERS = f"To take its values as plain numbers, pass {spell('as_numbers', True)}."

# Each unit's spellings, and how it gives the first unit of its kind: by a factor, then a shift.
_UNITS: dict[str, dict[str, tuple[float, float]]] = {
    "temperature": {
        "k kelvin degk degreek degreekelvin": (1, 0),
        "c degc degreec celsius degreecelsius degcelsius": (1, 273.15),
        "f degf degreef fahrenheit degreefahrenheit": (5 / 9, 273.15 - 32 * 5 / 9),
    },
    "length": {
        "m meter metre": (1, 0),
        "km kilometer kilometre": (1e3, 0),
        "cm centimeter centimetre": (1e-2, 0),
        "mm millimeter millimetre": (1e-3, 0),
        "ft foot feet": (0.3048, 0),
        "in inch inche": (0.0254, 0),
    },
    "pressure": {
        "pa pascal": (1, 0),
        "hpa mb mbar millibar hectopascal": (100, 0),
        "kpa": (1e3, 0),
        "dbar decibar": (1e4, 0),
    },
    "speed": {
        "ms-1 metersecond-1 metresecond-1": (1, 0),
        "cms-1": (1e-2, 0),
        "kmh-1": (1 / 3.6, 0),
        "knot kt": (1852 / 3600, 0),
    },
    "share": {"1 none dimensionless unitless fraction": (1, 0), "% percent": (0.01, 0)},
    "angle": {"degree deg degreetrue degt": (1, 0), "rad radian": (180 / math.pi, 0)},
}
_KNOWN = {
    spelling: (kind, *way)
    for kind, units in _UNITS.items()
    for spellings, way in units.items()
    for spelling in spellings.split()
}
# A difference of 1 K is one of 1 degree Celsius.
_DIFFERENCE = re.compile("anomal|differen|bias|error|uncertain|deviation|change|depression")
_DIRECTION = re.compile(r"(?<![a-z])(direction|azimuth|aspect|heading|bearing)(?![a-z])")


class Conversion(NamedTuple):
    """Turn values into another unit."""

    factor: float
    shift: float

    def __call__(self, values: np.ndarray, kept: Sequence[Any] = ()) -> np.ndarray:
        """Convert all but the ``kept`` values, which are codes and no amounts."""
        codes = np.array([code for code in kept if not isinstance(code, str)], values.dtype)
        converted = values.astype(np.float64) * self.factor + self.shift
        return np.where(np.isin(values, codes), values, converted)


def _spelled_alike(unit: str) -> str:
    """Reduce a unit to what stays the same in "m/s", "m s**-1" and "m.s^-1"."""
    unit = unit.lower().replace("°", "deg").replace("**", "").replace("^", "")
    unit = re.sub(r"(?:/| per ) *([a-z]+)(\d?)", lambda found: f" {found[1]}-{found[2] or 1}", unit)
    words = re.split(r"[\s_*]+|\.(?!\d)", unit)
    return "".join(re.sub(r"(?<=[a-z]{3})(?<!s)(?<!iu)s$", "", word) for word in words)


def _known(unit: Any) -> tuple[str | None, float, float]:
    return _KNOWN.get(_spelled_alike(str(unit)), (None, 1, 0))


def _described(attrs: Mapping[Any, Any]) -> str:
    return f"{attrs.get('standard_name', '')} {attrs.get('long_name', '')}".lower()


def conversion(name: Hashable, attrs: Mapping[Any, Any], wanted: str | None) -> Conversion | None:
    """Return how a variable's values become those in the unit ``wanted``, unless they are."""
    stated = str(attrs.get("units", "")).strip()
    if not (stated and wanted) or _spelled_alike(stated) == _spelled_alike(wanted):
        return None
    kind, factor, shift = _known(stated)
    wanted_kind, wanted_factor, wanted_shift = _known(wanted)
    if kind is None or kind != wanted_kind:
        raise ValueError(
            f"The units of {name!r} are {stated!r} here, and {wanted!r} in the first file or in "
            f"training, and no way to convert them is known. Convert it yourself. {AS_NUMBERS}"
        )
    is_difference = _DIFFERENCE.search(f"{name} {_described(attrs)}".lower())
    shift = 0 if is_difference else (shift - wanted_shift) / wanted_factor
    return (
        None if (factor, shift) == (wanted_factor, 0) else Conversion(factor / wanted_factor, shift)
    )


def is_length(unit: Any) -> bool:
    return _known(unit)[0] == "length"


def period_of(attrs: Mapping[Any, Any]) -> float | None:
    """Return a full turn in a variable's unit, if it says that it is a direction."""
    kind, degrees, _ = _known(attrs.get("units"))
    return 360 / degrees if kind == "angle" and _DIRECTION.search(_described(attrs)) else None


def holds_classes(variable: Any) -> bool:
    """Say whether CF flags name all of a variable's values.

    Amounts may have a few as well, such as a code for land beside percentages of ice.
    """
    attrs = variable.attrs
    if "flag_masks" in attrs or not attrs.keys() & {"flag_values", "flag_meanings"}:
        return False
    unit = str(attrs.get("units", "")).strip()
    is_amount = _known(unit)[0] is not None and _known(unit)[:2] != ("share", 1)
    if is_amount or variable.encoding.get("scale_factor", 1) != 1:
        return False
    flags = np.ravel(attrs.get("flag_values", ()))
    limits = attrs.get(
        "valid_range", (attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf))
    )
    if flags.dtype.kind not in "fiu" or not len(flags) or np.shape(limits) != (2,):
        return True
    return bool(((limits[0] <= flags) & (flags <= limits[1])).any())
