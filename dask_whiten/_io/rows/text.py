"""Read columns of text as numbers or labels."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..options import ReadOptions

# A label such as "none" or "-" may well be a class, so fewer spellings count there.
_NO_LABEL = ("", "na", "n/a", "n.a.", "nan", "nat", "null", "#n/a", "#na", "<na>", "\\n")
_NO_NUMBER = (
    *_NO_LABEL,
    *("-nan", "none", "nil", "missing", "nodata", "no data", "-", "--", "---", ".", "..", "?"),
    *("\N{EN DASH}", "\N{EM DASH}", "#nv", "#n/d", "#n/a n/a", "1.#qnan", "-1.#ind", "1.#ind"),
)
_SPACES = " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
_APOSTROPHES = "'\N{RIGHT SINGLE QUOTATION MARK}"
_OTHER = {".": ",", ",": "."}
#: A number such as 1.234 or 1,234, whose mark may be decimal or separate thousands.
_EITHER = r"^[+-]?[1-9]\d{{0,2}}[{}]\d{{3}}$"
#: A number whose point can only be decimal.
_FRACTION = re.compile(r"[+-]?(0\.\d+|\d+\.(\d\d?|\d{4,}))")
_NUMBER = re.compile(r"\s*[-+]?(\d+[.,]?\d*|[.,]\d+)(?<!,)([eEdD][-+]?\d+)?\s*")


class Unreadable(Exception):
    """The ``rows`` of a column are not numbers or, if ``ambiguous``, could be two numbers."""

    def __init__(self, mask: pa.Array, *, ambiguous: bool = False) -> None:
        self.rows = np.flatnonzero(mask.fill_null(False).to_numpy(zero_copy_only=False))
        self.ambiguous = ambiguous


def tidy(text: pa.Array, sentinels: Sequence[float | str], *, labels: bool = False) -> pa.Array:
    """Trim spaces and left-over quotes, and turn the spellings of 'missing' into nulls."""
    text = pc.utf8_trim_whitespace(pc.ascii_rtrim(text, "\0"))
    if _any(pc.ends_with(text, '"')):
        text = pc.replace_substring_regex(text, r'^=?"\s*(.*?)\s*"$', r"\1")
    spellings = [value.lower() for value in sentinels if isinstance(value, str)]
    spellings += _NO_LABEL if labels else _NO_NUMBER
    text = pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(spellings)), None, text)
    if not labels and not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.replace_substring(text, "\N{MINUS SIGN}", "-")
    return text


def is_blank(field: str) -> bool:
    """Say whether a field is one of the spellings of a missing number."""
    return field.strip().lower() in _NO_NUMBER


def is_number(field: str) -> bool:
    """Say whether a field looks like a number, with a decimal point or a decimal comma."""
    return bool(_NUMBER.fullmatch(field))


def holds_numbers(text: pa.Array) -> bool | None:
    """Say whether half of the values, or most distinct ones, look like numbers; None if empty."""
    tally = pc.value_counts(text.drop_null())
    if not len(tally):
        return None
    values, counts = tally.field("values"), tally.field("counts").to_numpy()
    if all_boolean(values):
        return True
    if pc.all(pc.ascii_is_alpha(pc.utf8_slice_codeunits(values, 0, 1))).as_py():
        return False  # which spares compiling the pattern, for each of many small files
    # Amounts such as $5, <0.1 or 12 m are numbers gone wrong, and must not become classes.
    amount = rf"^[$€£<>~('=]?\s?(?:{_pattern('.')}|{_pattern(',')})(?:\s?[-%€°)*]|\s\S{{1,5}})?$"
    numeric = _matches(pc.utf8_normalize(values, "NFKC"), amount).to_numpy(zero_copy_only=False)
    # A word that follows only one number, as in "11 Water" and "21 Urban", is a label and no unit.
    words = [each.split()[-1] for each in values.filter(numeric).to_pylist() if each[-1].isalpha()]
    if len({*words}) == len(words) == numeric.sum() > 1:
        return False
    return bool(2 * numeric.sum() > len(values) or 2 * counts[numeric].sum() >= counts.sum())


def are_fractions(text: pa.Array) -> bool:
    """Say at little cost that all values are plain numbers, with a point that must be decimal."""
    first = filter(None, text[:20].to_pylist())
    return any(map(_FRACTION.fullmatch, first)) and try_floats(text) is not None


def decimal_mark(text: pa.Array) -> str | None:
    """Return the decimal mark under which more of the values are numbers, if there is one."""
    if not _any(pc.match_substring(text, ".")) and not _any(pc.match_substring(text, ",")):
        return None
    point, comma = (pc.sum(_matches(text, f"^{_pattern(mark)}$")).as_py() for mark in ".,")
    return None if point == comma else "." if point > comma else ","


def to_numbers(
    text: pa.Array, decimal: str | None, options: ReadOptions, point: bool
) -> np.ndarray:
    """Parse tidy text to correctly rounded float64, or raise ``Unreadable``.

    ``point`` says that 1.234 is a fraction unless the values show otherwise.
    """
    thousands = options.thousands
    if all_boolean(text[:100]) and all_boolean(text):
        return _floats(pc.equal(pc.ascii_lower(text), "true"))
    decimal = decimal or decimal_mark(text)
    if decimal is None:
        unclear = _matches(text, _EITHER.format("," if point else ".,"))
        if _any(unclear):
            raise Unreadable(unclear, ambiguous=True)
        decimal = "."
    if decimal == "." or not _any(pc.match_substring(text, ".")):
        plain = text if decimal == "." else pc.replace_substring(text, ",", ".")
        if (numbers := try_floats(plain)) is not None:
            return numbers
    invalid = pc.invert(_matches(text, rf"^(?:{_pattern(decimal, thousands)}|[+-]?(?i:inf))$"))
    if _any(invalid):
        raise Unreadable(invalid)
    if not (options.decimal or thousands):
        _check_grouping(text, decimal)
    text = pc.replace_substring_regex(text, f"[{_separators(decimal, thousands)}]", "")
    text = pc.replace_substring(pc.ascii_lower(text), "d", "e")  # Fortran writes 1.5D+03
    return _floats(pc.replace_substring(text, ",", "."))


def try_floats(text: pa.Array) -> np.ndarray | None:
    """Parse plain numbers with a decimal point, or return None if any value is something else."""
    try:
        _floats(text[:100])  # a cast that fails still goes through every value
        return _floats(text)
    except pa.ArrowInvalid:
        return None


def to_label(text: str) -> str:
    """Spell a class the same whether 1 was saved as a float, or an accent apart from its letter."""
    return re.sub(r"^(-?\d+)[.,]0$", r"\1", unicodedata.normalize("NFC", text))


def _check_grouping(text: pa.Array, decimal: str) -> None:
    """Refuse a lone 1,234 among values such as 1.5 or 2345, where it may be a slip for 1.234."""
    other = _OTHER[decimal]
    unclear = _matches(text, _EITHER.format(other))
    if not _any(unclear) or _any(_matches(text, rf"[{other}]\d{{3}}[.,]")):
        return
    if _any(_matches(text, rf"[{decimal}]|\d{{4}}")):
        raise Unreadable(unclear, ambiguous=True)


def _separators(decimal: str, thousands: str | None = None) -> str:
    if thousands is None:
        return _OTHER[decimal] + _SPACES + _APOSTROPHES
    return {" ": _SPACES, "'": _APOSTROPHES}.get(thousands, thousands)


def _pattern(decimal: str, thousands: str | None = None) -> str:
    gap = f"[{_separators(decimal, thousands)}]"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{gap}\d{{3}})+|[1-9]\d?(?:{gap}\d\d)+{gap}\d{{3}}"
    return rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+|[dD][+-]\d+)?"


def all_boolean(text: pa.Array) -> bool:
    known = pc.is_in(pc.ascii_lower(text.drop_null()), pa.array(["true", "false"]))
    return bool(pc.all(known, min_count=0).as_py())


def _floats(values: pa.Array) -> np.ndarray:
    return values.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _matches(text: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(text, pattern)


def _any(mask: pa.Array) -> bool:
    return bool(pc.any(mask).as_py())
