"""Telling whether a Dask collection's rows come out in another order each time it is computed.

``shuffle``, ``sort_values``, ``set_index`` and ``merge`` append rows to a partition as they arrive.
Dask has no call that says so, so this goes by the names of the tasks. Every disk or peer-to-peer
shuffle has one barrier; a shuffle by tasks has none, and keeps one order.
"""

import zlib
from collections.abc import Hashable
from typing import Any

import pandas as pd
from dask import is_dask_collection

_SENDERS = ("shuffle-partition", "shuffle-transfer", "hash-join-transfer")


def shuffles_in(lazy: Any) -> frozenset[Hashable]:
    """Return one key for each shuffle behind a Dask array, frame or Delayed.

    Other data has none.
    """
    if not is_dask_collection(lazy):
        return frozenset()
    if hasattr(lazy, "divisions"):  # a frame's tasks are known only once it is optimised
        lazy = lazy.to_delayed()[0]
    names = {key[0] if isinstance(key, tuple) else key for key in lazy.__dask_graph__()}
    if not any(sender in str(name) for name in names for sender in _SENDERS):
        return frozenset()  # an array's rechunk has a barrier too
    return frozenset(name for name in names if "barrier-" in str(name))


def order_digest(frame: pd.DataFrame) -> int:
    """Return a quick hash of evenly spaced rows, which shows a reordering from any cause."""
    sample = frame.iloc[:: max(len(frame) // 512, 1), :8]
    return zlib.crc32(pd.util.hash_pandas_object(sample, categorize=False).to_numpy().tobytes())


def refuse_if_shuffled(lazy: Any) -> None:
    """Guard a result that is tied to its rows by position alone.

    The caller may compute the frame's own columns at any time, so no order that is fixed here
    would be theirs.
    """
    if shuffles_in(lazy):
        raise ValueError(
            "This Dask input comes from a shuffle, a sort or a merge, so its rows may come out in "
            "another order each time, and the result would not line up with its columns or index. "
            "Call persist() on it first, or write it to Parquet, and use that for both."
        )
