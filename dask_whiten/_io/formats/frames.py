"""pandas and Dask DataFrames, and the frames of Arrow and Polars as those of pandas."""

import hashlib
import uuid
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed, delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias

from ..geometry import arrow_geometry, frame_geometry
from ..rows import points, tally
from ..rows.dates import to_time
from ..source import Request, Source, task

SLICE_ROWS = 250_000
# In the attrs of a frame that came from Arrow: its fields, which may mark a geometry.
_ARROW_SCHEMA = "dask_whiten_arrow_schema"
_VIEWS = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}


def as_pandas(data: Any) -> Any:
    """Convert a table or a column of Arrow or Polars. Return anything else as it is."""
    if type(data).__module__.startswith("polars."):
        if not hasattr(data, "to_arrow"):
            raise ValueError(
                f"Cannot read a Polars {type(data).__name__}. Call its collect() or, for more "
                "rows than fit in memory, its sink_parquet(path), and pass that path."
            )
        data = data.to_arrow()
    if isinstance(data, pa.Array | pa.ChunkedArray):
        return as_pandas(pa.table([data], names=[""])).iloc[:, 0].rename(None)
    if not isinstance(data, pa.Table | pa.RecordBatch):
        return data
    columns = []
    for column in map(plain_column, data.columns):
        # pandas would hold these as Python objects, which are taken for classes.
        has_gaps = pa.types.is_boolean(column.type) and column.null_count
        columns.append(
            as_floats(column) if has_gaps or pa.types.is_decimal(column.type) else column
        )
    # Of what pandas has recorded in a table, only the index still holds for the cast columns.
    record = data.schema.pandas_metadata or {}
    index = [name for name in record.get("index_columns", ()) if name in data.schema.names]
    frame = pa.table(columns, names=data.schema.names).to_pandas(
        date_as_object=False, split_blocks=True
    )
    frame = frame.set_index(index) if index else frame
    if b"geo" in (data.schema.metadata or ()) or "geoarrow." in str(data.schema):
        frame.attrs[_ARROW_SCHEMA] = data.schema.serialize().to_pybytes().hex()
    return frame


def plain_column(column: Any) -> Any:
    """Cast an Arrow column of views, or of a geometry's own type, to what pandas can hold."""
    kind = column.type
    if getattr(kind, "extension_name", "").startswith("geoarrow."):
        return plain_column(column.cast(kind.storage_type))
    if pa.types.is_dictionary(kind) and kind.value_type in _VIEWS:
        return column.cast(pa.dictionary(pa.int32(), _VIEWS[kind.value_type], kind.ordered))
    return column.cast(_VIEWS[kind]) if kind in list(_VIEWS) else column


def as_floats(column: Any) -> Any:
    """Cast an Arrow column of numbers. Floats keep their precision."""
    if pa.types.is_floating(column.type):
        return column
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string())  # the direct cast is not correctly rounded
    return column.cast(pa.float64(), safe=False)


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
    source = Source(partitions, names, len(frame), partial(_content, frame), crs)
    return replace(source, geometry=request.geometry, categorical=_categorical(frame))


def open_dask(frame: Any, request: Request) -> Source:
    """Keep a Dask DataFrame's partitions, and read only the columns in use."""
    request, crs = _locate(frame, request)
    names = tuple(request.resolve(_available(frame)))
    frame = frame[[name for name in names if name in frame.columns]]
    pick = delayed(partial(select, names=names), pure=False)
    partitions = [pick(part) for part in partitions_of(frame)]
    source = Source(partitions, names, None, partial(lazy_content, partitions), crs)
    return replace(source, geometry=request.geometry, categorical=_categorical(frame))


def _categorical(frame: Any) -> tuple[Hashable, ...]:
    kinds = frame.dtypes.items()
    return tuple(name for name, kind in kinds if isinstance(kind, pd.CategoricalDtype))


def open_array(array: Any, request: Request) -> Source:
    """Number the columns of a NumPy or Dask array from 0. A masked cell is missing."""
    if array.ndim not in (1, 2):
        raise ValueError(f"An array needs a row for each point, and this has shape {array.shape}.")
    if isinstance(array, np.ndarray) and not np.ma.is_masked(array):
        return open_pandas(pd.DataFrame(np.asarray(array), copy=False), request)
    fields = array.dtype.names
    array = array[:, None] if array.ndim == 1 and not fields else array
    names = tuple(request.resolve(fields or range(array.shape[1])))
    if isinstance(array, np.ndarray):
        starts = range(0, len(array), SLICE_ROWS)
        blocks = [task(_identity, array[start : start + SLICE_ROWS]) for start in starts]
    else:  # any chunk may be masked, whatever the array says of its type
        blocks = (array if fields else array.rechunk({1: -1})).to_delayed().ravel().tolist()
    partitions = [delayed(partial(_unmasked, names=names), pure=False)(b) for b in blocks]
    n_rows = None if np.isnan(array.shape[0]) else array.shape[0]
    return Source(partitions, names, n_rows, partial(lazy_content, partitions))


def _unmasked(block: Any, names: tuple[Any, ...]) -> pd.DataFrame:
    cells = {name: block[name] if block.dtype.names else block[:, name] for name in names}
    frame = pd.DataFrame({name: unmask(column) for name, column in cells.items()}, copy=False)
    for name, column in cells.items():
        tally.note(frame, name, tally.MASKED, np.ma.getmask(column))
    return frame


def unmask(values: Any) -> np.ndarray:
    """Return a plain array, with a missing value in each masked cell."""
    if not np.ma.is_masked(values):
        return np.asarray(values)
    kind = values.dtype.kind
    if kind in "Mm":
        return values.filled(values.dtype.type("NaT"))
    return values.astype(
        values.dtype if kind in "fc" else float if kind in "iub" else object
    ).filled(np.nan)


def partitions_of(frame: Any) -> list[Delayed]:
    """Return a Dask frame's partitions, fit to go into a Dask array.

    ``from_delayed(verify_meta=False)`` leaves aliases that name the wrong key as their own, and the
    array optimiser then loses their tasks.
    """
    parts = frame.to_delayed()
    graph = dict(parts[0].dask)
    wrong = {k: Alias(k, v.target) for k, v in graph.items() if isinstance(v, Alias) and v.key != k}
    if not wrong:
        return parts
    mended = HighLevelGraph.from_collections(name := f"frame-{uuid.uuid4().hex}", graph | wrong)
    return [Delayed(part.key, mended, layer=name) for part in parts]


def _locate(frame: Any, request: Request) -> tuple[Request, str | None]:
    """Take a single coordinate column as a geometry, if its type or its first values say so."""
    name = request.single_coord
    if name is None:
        return request, None
    found = frame_geometry(frame, name)
    if found is None and isinstance(frame, pd.DataFrame) and _ARROW_SCHEMA in frame.attrs:
        stored = pa.py_buffer(bytes.fromhex(frame.attrs[_ARROW_SCHEMA]))
        found = arrow_geometry(pa.ipc.read_schema(stored), name)
    if found is not None:
        return request.with_geometry(found[0]), found[1]
    if list(frame.columns).count(name) != 1 or pd.api.types.is_numeric_dtype(frame[name].dtype):
        return request, None
    column = frame[name] if isinstance(frame, pd.DataFrame) else frame[name].partitions[0].compute()
    if encoding := points.encoding_of(column):
        return request.with_geometry(name), points.implied_crs(encoding, request.options.crs)
    return request, None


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


def _identity(part: Any) -> Any:
    return part


def _content(frame: pd.DataFrame) -> str:
    digest = hashlib.sha256(repr(frame.dtypes.astype(str).to_dict()).encode())
    digest.update(pd.util.hash_pandas_object(frame).to_numpy().tobytes())
    return digest.hexdigest()


def lazy_content(partitions: list[Any]) -> object:
    """Hash the values: a graph's name need not change when the files behind it do."""
    return delayed(list)([delayed(_content)(part) for part in partitions]).compute()
