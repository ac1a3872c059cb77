"""The last step of every reader, which gives each column the form that its role needs.

It masks missing values and converts numbers, times and labels, one partition at a time. The
functions at the end match the different spellings of one class.
"""

import contextlib
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from numbers import Real

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from ..options import ReadOptions
from ..source import Request
from . import tally, text
from .dates import to_time

# Letter case can be all that tells two short codes apart, as with the rocks "Pz" and "PZ".
_SHORTEST_WORD = 3


def clean(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Return the partition with its columns as their roles need them. The input is unchanged."""
    changed: dict[Hashable, pd.Series] = {}
    listed = {}
    for name in frame.columns:
        column = original = frame[name]
        sentinels = request.options.sentinels(name)
        is_class = isinstance(column.dtype, pd.CategoricalDtype) and name != request.time
        if sentinels:
            column = mask_sentinels(column, sentinels)
            listed[name] = column is not original and column.isna() & original.notna()
        if name in request.only_tested:
            pass
        elif name in request.labels or (is_class and not request.is_number(name)):
            column = to_labels(column)
        elif request.is_number(name) and not types.is_numeric_dtype(column.dtype):
            column = _as_numbers(column, request.options)
        elif name == request.time:
            column = to_time(column, name, request.options)
        if column is not original:
            changed[name] = column
    if changed:
        frame = frame.copy(deep=False)
        for name, column in changed.items():
            frame[name] = column.array
            tally.note(frame, name, tally.LISTED, listed.get(name, False))
    return frame


def _as_numbers(column: pd.Series, options: ReadOptions) -> pd.Series:
    """Read the numbers that a format with types holds as text. The scan reports other text.

    One partition must not guess at the marks, since the next could guess otherwise.
    """
    if column.dtype.kind != "O" and not types.is_string_dtype(column.dtype):
        return column
    codes, found = pd.factorize(column)
    values = np.array([*found, np.nan], dtype=object)
    is_text = np.array([isinstance(value, str) for value in values])
    typed = text.tidy(pa.array(values[is_text], pa.string()), ())
    numbers = text.try_floats(typed) if options.decimal_mark != "," else None
    if numbers is None and (options.decimal or options.thousands):
        with contextlib.suppress(text.Unreadable):
            numbers = text.to_numbers(typed, options.decimal_mark, options, True)
    values[is_text] = typed.to_numpy(zero_copy_only=False) if numbers is None else numbers
    return pd.Series(values[codes], index=column.index).infer_objects()


def mask_sentinels(column: pd.Series, sentinels: Sequence[float | str]) -> pd.Series:
    """Replace the sentinels with missing values, in the column's own precision."""
    if types.is_datetime64_any_dtype(column.dtype):
        return column
    values = [number for number in map(_number, sentinels) if number is not None]
    if types.is_numeric_dtype(column.dtype):
        stored = getattr(column.dtype, "numpy_dtype", column.dtype)
        if stored.kind == "f":
            with np.errstate(over="ignore"):
                values = np.array(values).astype(stored).tolist()
        data = column.to_numpy(dtype=np.float64, na_value=np.nan)
        hit = np.isin(data, values)
        if not hit.any():
            return column
        data = np.where(hit, np.nan, data).astype(stored if stored.kind == "f" else np.float64)
        return pd.Series(data, index=column.index)
    codes, levels = pd.factorize(column)
    missing = [level in sentinels or _number(level) in values for level in levels]
    hit = np.array([*missing, False])[codes]
    return column.mask(hit) if hit.any() else column


def _number(value: object) -> float | None:
    """Return a number, or a text that spells one, as a float. Anything else gives None."""
    if isinstance(value, str | Real):
        try:
            return float(value)
        except ValueError:
            pass
    return None


def label(value: object) -> str:
    """Spell a class the same way whether it was stored as 1, 1.0 or '1'."""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def to_labels(column: pd.Series) -> pd.Series:
    """Return a categorical column whose categories are the sorted labels in use."""
    codes, values = pd.factorize(column)
    spelled = np.array([label(value) for value in np.asarray(values)], dtype=object)
    sorted_codes, levels = pd.factorize(spelled, sort=True)
    codes = np.append(sorted_codes, -1)[codes]
    return pd.Series(pd.Categorical.from_codes(codes, levels), index=column.index)


def merged(name: Hashable, labels: Iterable[str]) -> list[str]:
    """Keep one spelling of each class: the shortest, and of those the one in small letters."""
    by_key: dict[str, str] = {}
    for spelling in sorted(sorted(labels, reverse=True), key=len):
        by_key.setdefault(_key(spelling), spelling)
    codes: dict[str, str] = {}
    for key, spelling in by_key.items():
        if (other := codes.setdefault(key.casefold(), spelling)) != spelling:
            raise ValueError(
                f"Column {name!r} has the codes {spelling!r} and {other!r}, which differ only in "
                "case. If they are one class, spell them alike. If not, list the column in "
                "categorical (--categorical), or give it pandas' category type."
            )
    return list(by_key.values())


def places_of(labels: Iterable[str], classes: Sequence[str]) -> np.ndarray:
    """Return each label's place among the classes, or -1 if no one of them is spelled like it."""
    exact = {spelling: place for place, spelling in enumerate(classes)}
    alike: dict[str, int] = {}
    for place, spelling in enumerate(classes):
        alike[_key(spelling)] = -1 if _key(spelling) in alike else place
    return np.array(
        [exact.get(spelling, alike.get(_key(spelling), -1)) for spelling in labels], np.intp
    )


def _key(spelling: str) -> str:
    """Return what all spellings of a label share, whatever their spacing, final dot and case."""
    tidy = " ".join(unicodedata.normalize("NFKC", spelling).split()).rstrip(".") or spelling
    return tidy.casefold() if sum(map(str.isalpha, tidy)) >= _SHORTEST_WORD else tidy
