"""Finding the column of dates or levels that tells apart a table's rows at one place."""

import re
from collections.abc import Hashable

import dask
import pandas as pd

from ..degrees import words_of
from ..source import Repeat
from .table import Table

_MOST_COLUMNS, _MOST_PARTITIONS = 100, 2
_TIME_WORDS = {"date", "datetime", "time", "timestamp", "hour", "day", "doy", "month", "year"}
_LEVEL_WORDS = {"level", "depth", "band", "layer", "channel"}
_DATE = re.compile(r"\s*\d{1,4}([-/.])(\d{1,2}|[A-Za-z]{3})\1\d{1,4}(\b|T)")


def is_mostly(flags: pd.Series) -> bool:
    """Say whether over half of the flags are set."""
    return bool(flags.sum() > len(flags) / 2)


def layers_by_column(table: Table) -> dict[Hashable, Repeat]:
    """Find the dates or levels that differ among the first rows at one place. Dates come first."""
    names = [name for name in table.list_columns() if name not in table.coords][:_MOST_COLUMNS]
    source = table.reopen(tuple(names))
    rows = pd.concat(dask.compute(*source.partitions[:_MOST_PARTITIONS]), ignore_index=True)
    if source.geometry is None:
        place = [rows[name] for name in table.coords]
    else:
        place = [rows[source.geometry].astype(object).map(str)]  # WKB is no UTF-8
    times, levels = dict[Hashable, Repeat](), dict[Hashable, Repeat]()
    for name in names:
        column, words = rows[name], set(words_of(name))
        is_time = bool(words & _TIME_WORDS) or _holds_dates(column)
        if not (is_time or words & _LEVEL_WORDS):
            continue
        if is_mostly(column.groupby(place, observed=True).transform("nunique") > 1):
            repeat = Repeat(f"The column {name!r}", column.nunique(), name if is_time else None)
            (times if is_time else levels)[name] = repeat
    finest_first = sorted(times.items(), key=lambda item: -item[1].size)
    return dict(finest_first) | levels


def _holds_dates(column: pd.Series) -> bool:
    first = column.dropna().head(10)
    return len(first) > 0 and all(_DATE.match(str(value)) for value in first)
