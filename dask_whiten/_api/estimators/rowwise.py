"""Walk an estimator's input in blocks of rows, in memory or on Dask."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeVar

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from ..._base.errors import count, warn
from ..._io.formats.frames import partitions_of
from ..._io.rows.shuffled import refuse_if_shuffled
from .columns import EstimatorInput

Summary = TypeVar("Summary")

_FAN_IN = 8


def numbers(frame: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
    """Return columns as float64, shape (rows, columns), with NaN for whatever is missing."""
    values = np.empty((len(frame), len(columns)))
    for position, name in enumerate(columns):
        column = frame[name]
        if column.dtype.kind in "mMc":
            raise ValueError(
                f"Column {name!r} has type {column.dtype}. Convert it to real numbers first."
            )
        if not types.is_numeric_dtype(column):
            parsed = pd.to_numeric(column.astype(object), errors="coerce")
            _refuse(column, (parsed.isna() & column.notna()).to_numpy(), "text")
            column = parsed
        values[:, position] = column.to_numpy(dtype=np.float64, na_value=np.nan)
        _refuse(column, np.isinf(values[:, position]), "infinity")
    return values


def _refuse(column: pd.Series, bad: np.ndarray, what: str) -> None:
    if bad.any():
        raise ValueError(
            f"Column {column.name!r} holds {what} in at least {count(int(bad.sum()), 'row')}, "
            f"such as {column[bad].head(3).to_dict()}. Replace those values with numbers or NaN."
        )


def complete(values: np.ndarray) -> np.ndarray:
    """Mark the rows that have no NaN."""
    return ~np.isnan(values).any(axis=1)


@dataclass(frozen=True)
class Extent:
    """Hold the number of complete rows, the NaNs in each column, and the complete rows' bounds."""

    rows: int
    missing: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Extent":
        kept = values[complete(values)]
        lower, upper = kept.min(axis=0, initial=np.inf), kept.max(axis=0, initial=-np.inf)
        return cls(len(kept), np.isnan(values).sum(axis=0), lower, upper)

    def merge(self, other: "Extent") -> "Extent":
        lower, upper = np.minimum(self.lower, other.lower), np.maximum(self.upper, other.upper)
        return Extent(self.rows + other.rows, self.missing + other.missing, lower, upper)


def report_missing(kept: int, missing: np.ndarray, columns: Sequence[str]) -> None:
    """Warn once about the rows that a fit dropped, and refuse a fit that kept none."""
    counts = ", ".join(
        f"{count(int(number), 'row')} in {name!r}"
        for name, number in zip(columns, missing, strict=True)
        if number
    )
    if kept == 0:
        reason = f": each has a missing value ({counts}). Fill the gaps first" if counts else ""
        raise ValueError(f"There are no rows to fit{reason}.")
    if counts:
        warn(f"Rows with missing values were left out of the fit: {counts}.")


def batches(rows: int, size: int) -> Iterator[slice]:
    """Cut ``range(rows)`` into slices. No rows give one empty slice."""
    size = max(size, 1)
    return (slice(start, start + size) for start in range(0, max(rows, 1), size))


def summarise(
    data: EstimatorInput,
    measure: Callable[[pd.DataFrame], Summary],
    merge: Callable[[Summary, Summary], Summary],
    block_rows: int = 100_000,
) -> Summary:
    """Measure each block of rows, and merge earlier with later in one pass over the data."""

    def partition(frame: pd.DataFrame) -> Summary:
        return reduce(merge, (measure(frame.iloc[s]) for s in batches(len(frame), block_rows)))

    if not data.is_dask:
        return partition(data.frame)
    level = [dask.delayed(partition)(part) for part in data.frame.to_delayed()]
    while len(level) > 1:
        level = [dask.delayed(reduce)(merge, level[s]) for s in batches(len(level), _FAN_IN)]
    return level[0].compute()


def partitions(data: EstimatorInput) -> Iterator[pd.DataFrame]:
    """Bring the partitions to this process, one at a time and in order."""
    if data.is_dask:
        yield from (part.compute() for part in data.frame.to_delayed())
    else:
        yield data.frame


def map_to_array(data: EstimatorInput, function: Callable[[pd.DataFrame], Any]) -> Any:
    """Apply a row-wise function: at once in memory, and as a lazy Dask array for Dask input.

    The function must accept a frame with no rows, which tells the width and type of the result.
    """
    if not data.is_dask:
        return function(data.frame)
    empty = function(dd.utils.make_meta(data.frame))
    parts = partitions_of(data.frame)
    refuse_if_shuffled(parts[0])
    known = data.lengths is not None and len(data.lengths) == len(parts)
    lengths = data.lengths if known and data.lengths else [np.nan] * len(parts)
    meta = sparse.csr_matrix((0, 0)) if sparse.issparse(empty) else empty
    task = dask.delayed(function)
    return da.concatenate(
        [
            da.from_delayed(task(part), (rows, *empty.shape[1:]), meta=meta)
            for part, rows in zip(parts, lengths, strict=True)
        ]
    )


def map_to_table(
    data: EstimatorInput,
    kept: Sequence[str],
    added: Sequence[str] = (),
    function: Callable[[pd.DataFrame], np.ndarray] | None = None,
) -> Any:
    """Return the ``kept`` columns, then the ones that ``function`` adds, in X's container."""

    def table(frame: pd.DataFrame) -> pd.DataFrame:
        if function is None:
            return frame[list(kept)]
        new = pd.DataFrame(function(frame), columns=list(added), index=frame.index)
        return pd.concat([frame[list(kept)], new], axis=1)

    if data.is_array:
        return map_to_array(data, lambda frame: table(frame).to_numpy(np.float64, copy=True))
    if data.is_dask:
        return data.frame.map_partitions(table, meta=table(dd.utils.make_meta(data.frame)))
    return table(data.frame)
