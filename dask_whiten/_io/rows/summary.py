"""What the first rows of a table's column hold, in a few words."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from ..._base.errors import count, listed
from ..options import ReadOptions
from . import points, text
from .clean import label
from .dates import to_time

_MOST_DATES = 2000


class Summary(NamedTuple):
    kind: str  # "numbers", "whole numbers", "dates", "text", "shapes", "mixed" or "empty"
    values: str = ""
    counts_rows: bool = False


def summary_of(column: pd.Series, options: ReadOptions) -> Summary:
    if types.is_numeric_dtype(column.dtype):
        return _of_numbers(column.to_numpy(np.float64, na_value=np.nan))
    if column.dtype.kind == "M":
        return Summary("dates", _span(column.dropna(), len(column)))
    if encoding := points.encoding_of(column):
        return Summary("shapes", encoding)
    raw = pa.array(
        column.astype(object).map(label, na_action="ignore"), pa.string(), from_pandas=True
    )
    values = text.tidy(raw, ())
    if text.holds_numbers(values):
        try:
            return _of_numbers(text.to_numbers(values, options.decimal_mark, options, True))
        except text.Unreadable as problem:
            example = values[int(problem.rows[0])].as_py()[:20]
            odd = count(len(problem.rows), "value")
            return Summary("mixed", f"numbers, but for {odd} such as {example!r}")
    labels = text.tidy(raw, (), labels=True).to_pandas().dropna()
    if labels.empty:
        return Summary("empty")
    try:
        to_time(labels[:_MOST_DATES], column.name, options)
        return Summary("dates", _span(to_time(labels, column.name, options), len(column)))
    except ValueError:
        levels = labels.unique()
        shown = f"{count(len(levels), 'value')}: {listed([each[:20] for each in levels], 3)}"
        return Summary("text", shown + _missing(len(column) - len(labels)))


def _of_numbers(values: np.ndarray) -> Summary:
    there = values[~np.isnan(values)]
    if not len(there):
        return Summary("empty")
    is_whole = bool((there == np.rint(there)).all())
    counts_rows = is_whole and len(there) > 2 and np.isfinite(there).all()
    counts_rows = counts_rows and (steps := np.diff(there)).min() > 0 and np.median(steps) == 1
    kind = "whole numbers" if is_whole else "numbers"
    return Summary(kind, _span(there, len(values)), bool(counts_rows))


def _span(there: Any, n_rows: int) -> str:
    ends = (there.min(), there.max())
    low, high = (f"{end:.8g}" if isinstance(end, float) else str(end) for end in ends)
    return f"{low} to {high}".replace(" 00:00:00", "") + _missing(n_rows - len(there))


def _missing(n: int) -> str:
    return f"; {n:,} missing" if n else ""
