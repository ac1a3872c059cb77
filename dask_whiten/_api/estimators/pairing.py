"""Putting a column of values beside a frame's rows, by position."""

import re
from typing import Any

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
from sklearn.utils.validation import column_or_1d

from ..._base.errors import count
from ..._io.formats.frames import as_pandas, unmask
from ..._io.rows.shuffled import shuffles_in


def unmasked(array: Any) -> Any:
    """Turn masked entries into missing values, and leave any other kind of array alone."""
    return unmask(array) if np.ma.isMaskedArray(array) else array


def frame_like(frame: Any, parts: list[Any], meta: pd.DataFrame) -> Any:
    """Join delayed partitions that have the rows of a Dask frame's, and so its divisions."""
    known = frame.known_divisions and frame.npartitions == len(parts)
    divisions = frame.divisions if known else None
    return dd.from_delayed(parts, meta=meta, divisions=divisions, verify_meta=False)


def as_series(y: Any) -> Any:
    """Return one column as a pandas or Dask Series."""
    y = as_pandas(y)
    if not dask.is_dask_collection(y):
        if not isinstance(y, pd.Series):
            y = pd.Series(column_or_1d(np.asarray(unmasked(y)), warn=True))
        return y.infer_objects()
    y = y if isinstance(y, dd.DataFrame | dd.Series) else da.asarray(y)
    width = len(y.columns) if isinstance(y, dd.DataFrame) else y.shape[-1]
    if y.ndim > 2 or (y.ndim == 2 and width != 1):
        raise ValueError(f"y should be one column, but it has {width}. Fit one target at a time.")
    if isinstance(y, da.Array):
        return dd.from_dask_array(y[:, 0] if y.ndim == 2 else y)
    return y[y.columns[0]] if y.ndim == 2 else y


def attach(
    frame: Any,
    y: Any,
    label: str,
    lengths: tuple[int, ...] | None = None,
    labelled: bool = True,
    role: str = "y",
) -> Any:
    """Add ``y`` to a pandas or Dask frame. ``labelled`` says that the index is the user's own."""
    try:
        return _attach(frame, y, label, lengths, labelled)
    except ValueError as error:
        if role == "y":
            raise
        raise ValueError(re.sub(r"\by\b", role, str(error))) from None


def _attach(frame: Any, y: Any, label: str, lengths: tuple[int, ...] | None, labelled: bool) -> Any:
    y = as_series(y)
    own, other = shuffles_in(frame), shuffles_in(y)
    if own and other and frame.npartitions == y.npartitions:
        # Optimised apart, X and y would each get a shuffle of their own.
        meta = _meta(frame, y, label)
        options = {"meta": meta, "align_dataframes": False, "enforce_metadata": False}
        joined = frame.map_partitions(_beside, y, label, **options)
        if len(shuffles_in(joined)) == len(own) == len(other):
            return joined
    if own != other:
        check_steady([lazy for lazy, found in ((frame, own), (y, other)) if found])
    if isinstance(frame, pd.DataFrame):
        return _beside(frame, as_series(dask.compute(y)[0]), label)
    return _by_position(frame, y, label, lengths, labelled)


def check_order(given: dict[str, Any]) -> None:
    """Refuse pandas input for which pairing by position and by label would disagree."""
    indexes = [
        (name, values.index)
        for name, values in given.items()
        if isinstance(values, pd.Series | pd.DataFrame)
    ]
    for name, index in indexes[1:]:
        first, labels = indexes[0]
        if len(index) == len(labels) and not index.equals(labels) and index.isin(labels).all():
            raise ValueError(
                f"{first} and {name} have the same index in different orders. Reindex one like "
                f"the other, or pass {name}.to_numpy() to pair the rows by position."
            )


def check_steady(shuffled: list[Any]) -> None:
    """Refuse to pair rows by position across separate computations of a shuffle."""
    if shuffled:
        raise ValueError(
            "X and y are computed apart, and a shuffle, a sort or a merge lies behind them. Its "
            "rows may come out in another order each time, so they cannot be paired. Take both "
            "straight from one Dask frame, or call persist() on that frame first."
        )


def _by_position(
    frame: Any, y: Any, label: str, lengths: tuple[int, ...] | None, labelled: bool
) -> Any:
    parts, pieces = frame.to_delayed(), y.to_delayed() if dask.is_dask_collection(y) else []
    measure = dask.delayed(len)
    sizes, piece_sizes = dask.compute(
        lengths or [measure(part) for part in parts], [measure(piece) for piece in pieces]
    )
    _check_length(sum(sizes), sum(piece_sizes) if pieces else len(y))
    # Dask sorts a frame by its index on the way in, which a pandas y would not follow.
    check_index = labelled and not (pieces or y.index.is_monotonic_increasing)
    edges, piece_edges = np.cumsum([0, *sizes]), np.cumsum([0, *piece_sizes])
    joined = []
    for part, start, stop in zip(parts, edges[:-1], edges[1:], strict=True):
        if pieces:
            first = min(int(np.searchsorted(piece_edges, start, "right")), len(pieces)) - 1
            last = max(int(np.searchsorted(piece_edges, stop, "left")), first + 1)
            share = [
                pieces[i].iloc[max(start - piece_edges[i], 0) : stop - piece_edges[i]]
                for i in range(first, last)
            ]
        else:
            share = [y.iloc[start:stop]]
        values = dask.delayed(pd.concat)(share)
        joined.append(dask.delayed(_beside)(part, values, label, check_index))
    return frame_like(frame, joined, _meta(frame, y, label))


def _meta(frame: Any, y: Any, label: str) -> pd.DataFrame:
    return dd.utils.make_meta(frame).assign(**{label: dd.utils.make_meta(y).array})


def _check_length(rows: int, values: int) -> None:
    if rows != values:
        raise ValueError(
            f"X has {count(rows, 'row')} but y has {count(values, 'value')}. "
            "Give one value for each row."
        )


def _beside(
    frame: pd.DataFrame, values: pd.Series, label: str, check_index: bool = False
) -> pd.DataFrame:
    _check_length(len(frame), len(values))
    if check_index and not values.index.equals(frame.index):
        raise ValueError(
            "y's index is in another order than X's; dask.dataframe.from_pandas sorts by the "
            "index. Keep the target in the frame and pass its name as y."
        )
    return frame.assign(**{label: values.array})
