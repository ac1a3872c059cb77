"""Which rows of a partition pass ``where``.

A test of a missing value is neither true nor false, as in SQL, and only true passes. Here true is
1, false is 0 and unknown is a half, so that "and" is the least, "or" the most and "not" the rest.
"""

import operator
from collections.abc import Hashable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..options import ReadOptions
from .clean import label
from .dates import in_iso, to_time
from .tally import EXCLUDED
from .where import Node

_SIGNS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}


def exclude(
    frame: pd.DataFrame,
    options: ReadOptions,
    kept: tuple[Hashable, ...],
    blanked: tuple[Hashable, ...],
) -> pd.DataFrame:
    """Mark the rows that fail, make their ``blanked`` columns missing, and keep only ``kept``."""
    assert options.condition is not None
    failed = ~passes(options.condition, frame, options)
    frame = frame[list(kept)].copy(deep=False)
    for name in blanked:
        frame[name] = frame[name].mask(failed).array
    frame[EXCLUDED] = failed
    return frame


def could_pass(condition: Node, name: Hashable, value: float, options: ReadOptions) -> bool:
    """Say whether the condition tests a column, and a row with this value there could pass."""
    trial = pd.DataFrame({each: [value if each == name else np.nan] for each in condition.columns})
    return name in condition.columns and bool(_truth(condition, trial, options)[0] > 0)


def passes(condition: Node, frame: pd.DataFrame, options: ReadOptions) -> np.ndarray:
    return _truth(condition, frame, options) == 1


def _truth(node: Node, frame: pd.DataFrame, options: ReadOptions) -> np.ndarray:
    if node.kind in ("and", "or"):
        join = np.minimum if node.kind == "and" else np.maximum
        return reduce(join, (_truth(part, frame, options) for part in node.parts))
    if node.kind == "not":
        return 1 - _truth(node.parts[0], frame, options)
    if node.is_value:
        node = Node("!=", (node, Node("constant", (0,))))
    sign, (left, *rest) = "==" if node.kind == "in" else node.kind, node.parts
    if left.kind == "constant":
        sign, left, rest = _MIRRORED.get(sign, sign), rest[0], [left]
    column = _column(left, frame)
    if not column.notna().any():  # which says nothing about its type
        return np.full(len(frame), 0.5)
    if rest[0].kind != "constant":
        other = _column(rest[0], frame)
        a, b = (each if each.dtype.kind == "M" else _numeric(each) for each in (column, other))
        if (a.dtype.kind == "M") != (b.dtype.kind == "M"):
            raise ValueError(f"where compares {a.name!r} and {b.name!r}, but only one holds dates.")
        found = _SIGNS[sign](a, b).to_numpy(dtype=bool, na_value=False)
        return np.where(a.isna() | b.isna(), 0.5, found)
    constants = [part.parts[0] for part in rest]
    if types.is_numeric_dtype(column.dtype) or column.dtype.kind == "M":
        found = _against(column, sign, constants, options)
    else:  # text is tested once for each of its values
        codes, levels = pd.factorize(column)
        text = pd.Series([label(level).strip() for level in levels], dtype=object, name=column.name)
        found = np.append(_against(text, sign, constants, options), False)[codes]
    return np.where(column.isna(), 0.5, found)


def _column(node: Node, frame: pd.DataFrame) -> pd.Series:
    if node.kind == "column":
        return frame[node.parts[0]]
    column, mask = _numeric(_column(node.parts[0], frame)), node.parts[1].parts[0]
    missing, values = column.isna().to_numpy(), _plain(column)
    if values.dtype.kind == "f":
        values = np.where(missing, 0, values)
        odd = (values != np.rint(values)) | (
            abs(values) > 2.0 ** (np.finfo(values.dtype).nmant + 1)
        )
        if odd.any():
            raise ValueError(
                f"where tests bits of {column.name!r}, but it holds {values[odd][0]}, which is not "
                "an exact whole number. Store the flags as integers, or compare them with < or >."
            )
        values = values.astype(np.int64)
    bits = pd.arrays.IntegerArray(values.astype(np.uint64) & np.uint64(mask), missing)
    return pd.Series(bits, frame.index, name=column.name)


def _plain(column: pd.Series) -> np.ndarray:
    """Numbers in their own precision, with anything in place of the missing."""
    stored = getattr(column.dtype, "numpy_dtype", column.dtype)
    return column.to_numpy(dtype=stored, na_value=np.nan if stored.kind == "f" else 0)


def _numeric(column: pd.Series) -> pd.Series:
    if types.is_numeric_dtype(column.dtype):
        return column
    text = column.astype(object).map(label, na_action="ignore")
    numbers = pd.to_numeric(text, errors="coerce")
    if len(odd := text[numbers.isna() & text.notna()]):
        raise ValueError(
            f"where needs numbers in {column.name!r}, but it holds text such as {odd.iloc[0]!r}. "
            "Compare it with quoted text, by ==, != or 'in', or list that text in na_values "
            "(--na-values)."
        )
    return numbers


def _against(column: pd.Series, sign: str, constants: list, options: ReadOptions) -> np.ndarray:
    return reduce(np.logical_or, (_compared(column, sign, each, options) for each in constants))


def _compared(column: pd.Series, sign: str, constant: Any, options: ReadOptions) -> np.ndarray:
    number, is_text = pd.to_numeric(constant, errors="coerce"), column.dtype == object
    if is_text and sign in ("==", "!="):
        if isinstance(constant, str):
            return _SIGNS[sign](column.to_numpy(), constant)
        spelled = pd.to_numeric(column.str.lower().replace({"true": "1", "false": "0"}), "coerce")
        return _SIGNS[sign](spelled.to_numpy(), constant)
    if column.dtype.kind == "M" or (is_text and np.isnan(number)):
        dates = to_time(column, column.name, options).to_numpy()
        return _SIGNS[sign](dates, _date(constant, column.name))
    if np.isnan(number):
        raise ValueError(f"where compares {column.name!r}, which holds numbers, with {constant!r}.")
    values = _plain(_numeric(column))
    if values.dtype.kind != "f":
        return _SIGNS[sign](values + 0, number.item() if hasattr(number, "item") else number)
    with np.errstate(over="ignore", invalid="ignore"):
        # Unpacking may miss by one in the last place: 57 * 0.01 is more than 0.57.
        bound = values.dtype.type(number)
        slack = np.spacing(abs(bound))
        if slack < 1e-3:
            values = np.where(abs(values - bound) <= slack, bound, values)
    return _SIGNS[sign](values, bound)


def _date(constant: Any, name: Hashable) -> np.datetime64:
    stamp = pd.NaT
    if isinstance(constant, str):
        stamp = pd.to_datetime(
            in_iso(pd.Series([constant]))[0], format="ISO8601", utc=True, errors="coerce"
        )
    if pd.isna(stamp):
        raise ValueError(
            f"where compares {name!r} with {constant!r}, which is not a date. Write one in quotes, "
            "as in '2024-12-25' or '2024-12-25T06:00'."
        )
    return stamp.tz_convert(None).to_datetime64()
