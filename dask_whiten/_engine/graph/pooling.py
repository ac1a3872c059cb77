"""Refusing dates, levels, bands or files at the same places, unless they are asked to be pooled."""

import re
from collections.abc import Hashable

import dask
import numpy as np
import pandas as pd

from ..._io.axis_names import words_of
from ..._io.options import spell
from ..._io.rows.table import Table
from ..._io.source import Repeat
from ..tile.schema import Schema

_SKETCH_ROWS = 64
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_MOST_COLUMNS, _MOST_PARTITIONS = 100, 2
_TIME_WORDS = {"date", "datetime", "time", "timestamp", "hour", "day", "doy", "month", "year"}
_LEVEL_WORDS = {"level", "depth", "band", "layer", "channel"}
_DATE = re.compile(r"\s*\d{1,4}([-/.])(\d{1,2}|[A-Za-z]{3})\1\d{1,4}(\b|T)")


def check_dimensions(table: Table, schema: Schema, missing: str) -> None:
    """Refuse the layers that an input states, which needs none of its values."""
    for repeat in table.repeats:
        if missing == "gaps" or not repeat.is_pinned:  # the other layers' gaps would be filled
            raise _refusal(repeat, schema)


def sketch_of(coords: np.ndarray) -> list[int]:
    """Return the lowest hashes of the rows' places, which stand for a sample of those places."""
    hashes = np.zeros(len(coords), np.uint64)
    for column in coords.T:
        hashes ^= column.view(np.uint64)
        hashes ^= hashes >> np.uint64(32)
        hashes *= _MIXER
    if len(hashes) > _SKETCH_ROWS:
        hashes = np.partition(hashes, _SKETCH_ROWS)[:_SKETCH_ROWS]
    return sorted(hashes.tolist())


def check_table(table: Table, schema: Schema, sketches: list[list[int]]) -> None:
    """Refuse a table whose places repeat, if a column or its files tell the repeats apart."""
    sample = pd.Series(sorted(place for own in sketches for place in own)[:_SKETCH_ROWS])
    if not _is_mostly(sample.duplicated(keep=False)):
        return
    layers = layers_by_column(table)
    used = {*schema.features, *schema.targets}
    if layers and not any(name in used for name in layers):
        raise _refusal(next(iter(layers.values())), schema)
    is_once_a_file = all(len(set(own)) == len(own) for own in sketches)
    if not layers and is_once_a_file and table.n_files > 1:
        n_layers = int(sample.value_counts().max())
        raise _refusal(Repeat("What tells the files apart", n_layers, None), schema)


def _is_mostly(flags: pd.Series) -> bool:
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
        if _is_mostly(column.groupby(place, observed=True).transform("nunique") > 1):
            repeat = Repeat(f"The column {name!r}", column.nunique(), name if is_time else None)
            (times if is_time else levels)[name] = repeat
    finest_first = sorted(times.items(), key=lambda item: -item[1].size)
    return dict(finest_first) | levels


def _holds_dates(column: pd.Series) -> bool:
    first = column.dropna().head(10)
    return len(first) > 0 and all(_DATE.match(str(value)) for value in first)


def _refusal(repeat: Repeat, schema: Schema) -> ValueError:
    how = ""
    if repeat.dim and schema.targets:
        how = f", as in '{schema.targets[0]}[0]'"
    if repeat.time is not None and schema.time is None:
        remedy = f"Select one time{how} or, for a model in space and time, pass "
        remedy += f"time={repeat.time!r}."
    else:
        remedy = f"Select one{how}, or give what differs between them as a coordinate or as time=."
    return ValueError(
        f"{repeat.what} is neither a coordinate nor the time, so its {repeat.size:,} layers would "
        f"be pooled as repeated measurements of the same places. {remedy} If they are replicates, "
        f"pass {spell('pool', True)}."
    )
