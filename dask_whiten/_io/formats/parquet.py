"""Parquet files and folders, read by row groups. Feather's columns are handled here too."""

import json
from collections.abc import Callable, Generator, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ..._base.checks import PARTITION_ROWS
from ..archives import seekable
from ..geometry import EXTENSION_NAME, EXTENSION_RECORD, arrow_geometry, common_crs
from ..paths import File
from ..source import HEAD_ROWS, Request, Source, columns_of, resolve_in, task
from .frames import as_floats, plain_column

_BATCH_ROWS = 65_536
Batches = Generator[pa.RecordBatch, None, None]


class Footer(NamedTuple):
    """A file's columns, the lengths of its groups of rows, and how to read some of both."""

    schema: pa.Schema
    sizes: list[int]
    batches: Callable[[File, list[int], list[str]], Batches]


def open_columnar(kind: str, files: list[File], request: Request) -> Source:
    """Plan partitions from the files' footers. Folders called ``key=value`` add columns."""
    with ThreadPoolExecutor(8) as pool:
        footers = list(pool.map(partial(footer_of, kind), files))
    schemas = [footer.schema for footer in footers]
    keys = _hive_keys(files)
    found = [arrow_geometry(schema, request.geometry or request.single_coord) for schema in schemas]
    crs = None
    if found[0] is not None:
        request = request.with_geometry(found[0][0])
        crs = common_crs(
            {file.url: geo[1] if geo else None for file, geo in zip(files, found, strict=True)}
        )
    mappings = [
        resolve_in(file, request, schema.names + [key for key in values if key not in schema.names])
        for file, schema, values in zip(files, schemas, keys, strict=True)
    ]
    names = columns_of(files, mappings, request)
    kinds = {
        name: _kind(name, request, files, list(map(partial(_type, name), mappings, schemas, keys)))
        for name in names
    }
    partitions = []
    for file, footer, mapping, values in zip(files, footers, mappings, keys, strict=True):
        used = pa.schema(field for field in footer.schema if field.name in mapping.values())
        partitions += [
            task(_read, file, footer.batches, piece, mapping, values, kinds, used)
            for piece in _pieces(footer.sizes, request.head_only)
        ]
    n_rows = sum(sum(footer.sizes) for footer in footers)
    first = partial(_type, mapping=mappings[0], schema=schemas[0], values=keys[0])
    classes = tuple(name for name in names if pa.types.is_dictionary(first(name)))
    return Source(
        partitions, names, n_rows, crs=crs, geometry=request.geometry, categorical=classes
    )


def footer_of(kind: str, file: File) -> Footer:
    """Describe a Parquet or Feather file."""
    try:
        with seekable(file) as stream:
            return _parquet_footer(stream) if kind == "parquet" else _feather_footer(stream)
    except pa.ArrowInvalid as error:
        title = "Parquet" if kind == "parquet" else "Arrow or Feather 2"
        raise ValueError(f"{file.url} is not a complete {title} file: {error}") from None


def _parquet_footer(stream: Any) -> Footer:
    """Mark the columns of Parquet's own geometry types as GeoArrow would."""
    footer = pq.read_metadata(stream)
    schema = footer.schema.to_arrow_schema()
    for column in map(footer.schema.column, range(footer.num_columns)):
        is_shape = str(column.logical_type).startswith(("Geometry", "Geography"))
        if is_shape and (position := schema.get_field_index(column.path)) >= 0:
            crs = json.loads(column.logical_type.to_json()).get("crs") or "OGC:CRS84"
            if crs.startswith("projjson:"):  # and then the key under which the footer has it
                key = crs.removeprefix("projjson:").encode()
                crs = (footer.metadata or {}).get(key, key).decode()
            record = {} if crs == "srid:0" else {"crs": crs.replace("srid:", "EPSG:")}
            marks = {EXTENSION_NAME: "geoarrow.wkb", EXTENSION_RECORD: json.dumps(record)}
            schema = schema.set(position, pa.field(column.path, pa.binary(), metadata=marks))
    sizes = [footer.row_group(group).num_rows for group in range(footer.num_row_groups)]
    return Footer(schema, sizes, _parquet_batches)


def _parquet_batches(file: File, groups: list[int], names: list[str]) -> Batches:
    with seekable(file) as stream:
        reader = pq.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False)
        yield from reader.iter_batches(_BATCH_ROWS, groups, names, use_threads=False)


def _feather_footer(stream: Any) -> Footer:
    """Read one column, since the footer does not give the lengths of the batches."""
    schema = pa.ipc.open_file(stream).schema
    narrow = [field.name for field in schema if pa.types.is_primitive(field.type)]
    reader = _feather_reader(stream, (narrow or schema.names)[:1])
    sizes = [len(reader.get_batch(group)) for group in range(reader.num_record_batches)]
    return Footer(schema, sizes, _feather_batches)


def _feather_batches(file: File, groups: list[int], names: list[str]) -> Batches:
    with seekable(file) as stream:
        yield from map(_feather_reader(stream, names).get_batch, groups)


def _feather_reader(stream: Any, names: list[str]) -> pa.ipc.RecordBatchFileReader:
    fields = list(map(pa.ipc.open_file(stream).schema.get_field_index, names))
    options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
    return pa.ipc.open_file(stream, options=options)


def _hive_keys(files: list[File]) -> list[dict[str, Any]]:
    """Return each file's folder values: numbers where all of a key's values are numbers."""
    keys: list[dict[str, Any]] = []
    for file in files:
        pairs = (map(unquote, folder.split("=", 1)) for folder in file.folders if "=" in folder)
        keys.append({key: None if v == "__HIVE_DEFAULT_PARTITION__" else v for key, v in pairs})
    for key in {key for values in keys for key in values}:
        holders = [values for values in keys if values.get(key) is not None]
        try:
            numbers = [float(values[key]) for values in holders]
        except ValueError:
            continue
        for values, number in zip(holders, numbers, strict=True):
            values[key] = number
    return keys


def _type(name: Hashable, mapping: dict, schema: pa.Schema, values: dict) -> pa.DataType:
    if name not in mapping:
        return pa.null()
    own = mapping[name]
    return schema.field(own).type if own in schema.names else pa.scalar(values[own]).type


def _kind(name: Hashable, request: Request, files: list[File], types: list[pa.DataType]) -> str:
    """Settle how a column is delivered, although files may store it differently."""
    seen = {_family(kind): file for kind, file in zip(types, files, strict=True)}
    seen.pop("null", None)
    if name in request.verbatim:
        return "verbatim"
    if name in request.only_tested and "nested values" not in seen:
        return "stored"
    if name in request.labels or name == request.geometry:
        return "stored"
    if request.is_number(name) and seen.keys() <= {"numbers", "text"}:
        return "numbers"
    if request.is_number(name) or "nested values" in seen:
        family = min(seen.keys() - {"numbers", "text"})
        raise ValueError(f"Column {name!r} holds {family}, not numbers. Choose another column.")
    if len(seen) > 1 and (name != request.time or "numbers" in seen):
        places = " and ".join(f"{family} in {file.url}" for family, file in seen.items())
        raise ValueError(
            f"Column {name!r} holds {places}. Rewrite the files with one type or, "
            "if it is a feature with classes, list it in categorical (--categorical)."
        )
    if name == request.time:
        return "numbers" if seen.keys() <= {"numbers"} else "stored"
    return {"text": "classes", "dates": "stored"}.get(next(iter(seen), ""), "numbers")


def _family(kind: pa.DataType) -> str:
    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    if pa.types.is_null(kind):
        return "null"
    if pa.types.is_temporal(kind):
        return "dates"
    if pa.types.is_nested(kind):
        return "nested values"
    numeric = pa.types.is_primitive(kind) or pa.types.is_decimal(kind)
    return "numbers" if numeric else "text"


def _pieces(sizes: list[int], head_only: bool) -> Iterator[tuple[list[int], int, int]]:
    """Yield (row groups, first row, end row): small groups are joined and huge ones split."""
    if head_only:
        yield list(range(len(sizes))), 0, min(sum(sizes), HEAD_ROWS)
        return
    groups: list[int] = []
    rows = 0
    for group, size in enumerate(sizes):
        if groups and rows + size > PARTITION_ROWS:
            yield groups, 0, rows
            groups, rows = [], 0
        if size > PARTITION_ROWS:
            # A slice decodes the rows before it, so a huge group is cut into few.
            step = -(-size // min(-(-size // PARTITION_ROWS), 64))
            for start in range(0, size, step):
                yield [group], start, min(start + step, size)
        else:
            groups, rows = [*groups, group], rows + size
    if groups or not sizes:
        yield groups, 0, rows


def _read(
    file: File,
    read_batches: Callable[..., Batches],
    piece: tuple[list[int], int, int],
    mapping: dict,
    values: dict,
    kinds: dict,
    schema: pa.Schema,
) -> pd.DataFrame:
    groups, start, stop = piece
    stored = schema.names
    batches, position = [], 0
    if stored and stop:
        with closing(read_batches(file, groups, stored)) as stream:
            for batch in stream:
                if position + len(batch) > start:
                    batches.append(batch[max(start - position, 0) : stop - position])
                position += len(batch)
                if position >= stop:
                    break
    table = pa.Table.from_batches(batches) if batches else schema.empty_table()
    columns = {}
    for name, kind in kinds.items():
        own = mapping.get(name)
        column = table[own] if own in stored else pa.repeat(values.get(own), stop - start)
        column = plain_column(column)
        # Text is left to be cleaned, as that of any format is.
        if kind == "numbers" and _family(column.type) != "text":
            column = as_floats(column)
        series = column.to_pandas(types_mapper=pd.ArrowDtype if kind == "verbatim" else None)
        columns[name] = series.astype("category") if kind == "classes" else series
    return pd.DataFrame(columns, copy=False)
