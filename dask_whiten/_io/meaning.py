"""What a variable's attributes say that its numbers are: amounts in a unit, classes or angles."""

import math
import re
import unicodedata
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
    "variance of a temperature": {"k2 kelvin2 degk2 degc2 degreec2 celsius2": (1, 0)},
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
        "ms-1 meters-1 metres-1": (1, 0),
        "cms-1": (1e-2, 0),
        "kmh-1": (1 / 3.6, 0),
        "knot kt": (1852 / 3600, 0),
    },
    "share": {"1 fraction": (1, 0), "% percent": (0.01, 0)},
    "salinity": {"psu pss pss-78 1e-3 0.001": (1, 0)},
    "latitude": {"degreenorth degreen degn": (1, 0)},
    "longitude": {"degreeeast degreee dege": (1, 0)},
    "angle": {"degree deg degreetrue degt": (1, 0), "rad radian": (180 / math.pi, 0)},
}
_KNOWN = {
    spelling: (kind, *way)
    for kind, units in _UNITS.items()
    for spellings, way in units.items()
    for spelling in spellings.split()
}
# These do not say whether a share runs to 1 or to 100.
_NO_UNIT = {"none", "dimensionless", "unitless", "-", "na-1"}
_SHORT_WORDS = {"day": "d", "hour": "h", "hr": "h", "second": "s", "sec": "s", "year": "yr"}
# A difference of 1 K is one of 1 degree Celsius.
_DIFFERENCE = re.compile(
    "(?<![a-z])(anomal|differen|uncertain|deviation|depression|departure|increment|residual"
    "|(bias|error|(?<!climate.)change|delta|std|stdev|sd|sigma|spread|noise|rmse?|precision"
    "|range|amplitude)s?(?![a-z])(?!.?(correct|adjust|remov|free)))"
)
# In kelvin, differences stay below the first of these, and temperatures lie between the others.
_MOST_DIFFERENCE, _COLDEST, _HOTTEST = 50, 150, 400
_DIRECTION = re.compile(r"(?<![a-z])(direction|azimuth|aspect|heading|bearing)(?![a-z])")


class Conversion(NamedTuple):
    """Turn values into another unit."""

    factor: float
    shift: float
    kelvins: Hashable | None = None  # the variable's name, if its values are in kelvin
    is_difference: bool = False

    def __call__(self, values: np.ndarray, kept: Sequence[Any] = ()) -> np.ndarray:
        """Convert all but the ``kept`` values, which are codes and no amounts."""
        codes = np.array([code for code in kept if not isinstance(code, str)], values.dtype)
        is_code = np.isin(values, codes)
        if self.kelvins is not None:
            self._check_kelvins(values[~is_code])
        return np.where(is_code, values, values.astype(np.float64) * self.factor + self.shift)

    def _check_kelvins(self, values: np.ndarray) -> None:
        """Refuse values that contradict what the variable's names say that it is."""
        has_temperatures = ((values > _COLDEST) & (values < _HOTTEST)).any()
        has_differences = (
            not has_temperatures and ((values > 0) & (values < _MOST_DIFFERENCE)).any()
        )
        if has_temperatures if self.is_difference else has_differences:
            raise ValueError(
                f"{self.kelvins!r} is in kelvin here, and must be converted. Its names and its "
                "values disagree on whether it is a temperature or a difference of two. Set its "
                "attribute units_metadata to 'temperature: on_scale' or 'temperature: difference'. "
                + AS_NUMBERS
            )


def _spelled_alike(unit: str) -> str:
    """Reduce a unit to what stays the same in "m/s", "m sec**-1" and "m.s^-1"."""
    unit = unicodedata.normalize("NFKC", unit).replace("\N{GREEK SMALL LETTER MU}", "u")
    unit = re.sub(r"\bM(?=(g|J|W|Pa)\b)", "mega", unit)  # which only its case tells from milli
    unit = (
        unit.lower()
        .replace("°", "deg")
        .replace("**", "")
        .replace("^", "")
        .replace("\N{MINUS SIGN}", "-")
    )
    unit = re.sub(r"(?<=[a-z]{3})(?<!s)(?<!iu)s(?![a-z])", "", unit)  # plurals
    unit = re.sub("[a-z]+", lambda word: _SHORT_WORDS.get(word[0], word[0]), unit)
    unit = re.sub(r"(?:/| per ) *([a-z]+)(\d?)", lambda found: f" {found[1]}-{found[2] or 1}", unit)
    return re.sub(r"[\s_*]+|\.(?!\d)", "", unit)


def _known(unit: Any) -> tuple[str | None, float, float]:
    return _KNOWN.get(_spelled_alike(str(unit)), (None, 1, 0))


def _described(attrs: Mapping[Any, Any]) -> str:
    return f"{attrs.get('standard_name', '')} {attrs.get('long_name', '')}".lower()


def conversion(name: Hashable, attrs: Mapping[Any, Any], wanted: str | None) -> Conversion | None:
    """Return how a variable's values become those in the unit ``wanted``, unless they are."""
    stated = str(attrs.get("units", "")).strip()
    if not (stated and wanted):
        return None
    spellings = {_spelled_alike(stated), _spelled_alike(wanted)}
    if len(spellings) == 1 or spellings <= {*_NO_UNIT, "1"}:
        return None
    kind, factor, shift = _known(stated)
    wanted_kind, wanted_factor, wanted_shift = _known(wanted)
    if kind is None or kind != wanted_kind:
        raise ValueError(
            f"The units of {name!r} are {stated!r} here, and {wanted!r} in the first file or in "
            f"training, and no way to convert them is known. Convert it yourself. {AS_NUMBERS}"
        )
    if (factor, shift) == (wanted_factor, wanted_shift):
        return None
    # CF's own attribute settles whether a temperature is a difference, and else its names tell.
    told = str(attrs.get("units_metadata", ""))
    is_named_so = bool(_DIFFERENCE.search(f"{name} {_described(attrs)}".lower()))
    is_settled = "difference" in told or "on_scale" in told
    is_difference = "difference" in told if is_settled else is_named_so
    kelvins = name if (kind, shift) == ("temperature", 0) and not is_settled else None
    shift = 0 if is_difference else (shift - wanted_shift) / wanted_factor
    return Conversion(factor / wanted_factor, shift, kelvins, is_difference)


def is_length(unit: Any) -> bool:
    return _known(unit)[0] == "length"


def period_of(attrs: Mapping[Any, Any]) -> float | None:
    """Return a full turn in a variable's unit, if it says that it is a direction."""
    kind, degrees, _ = _known(attrs.get("units"))
    return 360 / degrees if kind == "angle" and _DIRECTION.search(_described(attrs)) else None


def as_number(stated: Any) -> Any:
    """Return an attribute as it is, or the numbers that its text spells, or None."""
    if np.asarray(stated).dtype.kind in "fiub":
        return stated
    text = stated.decode(errors="replace") if isinstance(stated, bytes) else str(stated)
    words = re.split(r"[\s,]+", re.sub(r"(?<=[\d.])[fF]\b", "", text.strip("\0 ")))
    try:
        found = [int(word) if word.lstrip("-").isdigit() else float(word) for word in words]
    except ValueError:
        return None
    return np.array(found) if found[1:] else found[0]


def legend_of(attrs: Mapping[Any, Any]) -> dict[Any, str]:
    """Return the word that a variable's CF flags give to each of its values."""
    flags = np.ravel(as_number(attrs.get("flag_values", ""))).tolist()
    return dict(zip(flags, str(attrs.get("flag_meanings", "")).split(), strict=False))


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
