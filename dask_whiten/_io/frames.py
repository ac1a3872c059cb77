"""pandas and Dask DataFrames."""

import hashlib
from collections.abc import Hashable
from functools import partial
from typing import Any

import pandas as pd
from dask.delayed import delayed

from .dates import to_time
from .geometry import frame_geometry
from .source import Request, Source, task

SLICE_ROWS = 250_000


def open_pandas(frame: pd.DataFrame, request: Request) -> Source:
    """Slice a frame without copying or hashing it."""
    request, crs = _locate(frame, request)
    names = tuple(request.resolve(_available(frame)))
    frame = select(frame, names)
    if request.time is not None and not request.options.sentinels(request.time):
        # The whole column shows whether the day comes first where one slice may not.
        frame[request.time] = to_time(frame[request.time], request.time, request.options).array
    starts = range(0, max(len(frame), 1), SLICE_ROWS)
    partitions = [task(_identity, frame.iloc[start : start + SLICE_ROWS]) for start in starts]
    token = partial(_content, frame)
    return Source(partitions, names, len(frame), token, crs, geometry=request.geometry)


def open_dask(frame: Any, request: Request) -> Source:
    """Keep a Dask DataFrame's partitions, and read only the columns in use."""
    request, crs = _locate(frame, request)
    names = tuple(request.resolve(_available(frame)))
    frame = frame[[name for name in names if name in frame.columns]]
    pick = delayed(partial(select, names=names), pure=False)
    partitions = [pick(part) for part in frame.to_delayed()]
    token = partial(lazy_content, partitions)
    return Source(partitions, names, None, token, crs=crs, geometry=request.geometry)


def _locate(frame: Any, request: Request) -> tuple[Request, str | None]:
    found = None if request.single_coord is None else frame_geometry(frame, request.single_coord)
    return (request, None) if found is None else (request.with_geometry(found[0]), found[1])


def select(frame: pd.DataFrame, names: tuple[Hashable, ...]) -> pd.DataFrame:
    """Return the named columns or index levels as a plain frame that shares their memory."""
    columns = {
        name: (frame[name] if name in frame.columns else frame.index.get_level_values(name)).array
        for name in names
    }
    return pd.DataFrame(columns, index=frame.index, copy=False)


def _available(frame: Any) -> list[Hashable]:
    index = frame.index
    levels = index.names if isinstance(index, pd.Index) else [index.name]
    columns = list(frame.columns)
    return columns + [name for name in levels if name is not None and name not in columns]


def _identity(frame: pd.DataFrame) -> pd.DataFrame:
    return frame


def _content(frame: pd.DataFrame) -> str:
    digest = hashlib.sha256(repr(frame.dtypes.astype(str).to_dict()).encode())
    digest.update(pd.util.hash_pandas_object(frame).to_numpy().tobytes())
    return digest.hexdigest()


def lazy_content(partitions: list[Any]) -> object:
    """Hash the values: a graph's name need not change when the files behind it do."""
    return delayed(list)([delayed(_content)(part) for part in partitions]).compute()
