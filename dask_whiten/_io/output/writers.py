"""One writer for each output format. Each streams staged columns to a new local path."""

import csv
import io
import itertools
import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from ..._base.errors import consolidating
from .staging import Staged

if TYPE_CHECKING:
    from ..grid import Grid

#: The attribute that marks a Zarr store as predictions, which ``overwrite`` may replace.
MARKER = "dask_whiten_predictions"

_FORMULA = r"^(?:\s*[=+\-@\x{ff1d}\x{ff0b}\x{ff0d}\x{ff20}]|[\t\r\n])"
_NUMBER = r"^[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?$"


def write_parquet(path: Path, staged: Staged, grid: "Grid | None") -> None:
    tables = staged.tables()
    first = next(tables)
    with pq.ParquetWriter(path, first.schema) as writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table)


def write_csv(path: Path, staged: Staged, grid: "Grid | None") -> None:
    header, tables = io.StringIO(), staged.tables()
    first = next(tables)
    names = _defuse(pa.array(first.column_names)).to_pylist()
    # In some locales a spreadsheet splits at a semicolon or tab that is not inside quotes.
    plain = all(name.isidentifier() for name in names)
    quoting: Any = csv.QUOTE_MINIMAL if plain else csv.QUOTE_ALL
    csv.writer(header, lineterminator="\n", quoting=quoting).writerow(names)
    with path.open("wb") as stream:
        stream.write(header.getvalue().encode())
        for table in itertools.chain([first], tables):
            columns = [
                _defuse(c.cast(pa.string())) if _is_text(c.type) else c for c in table.columns
            ]
            if len(columns) == 1 and pa.types.is_floating(columns[0].type):
                columns = [columns[0].fill_null(float("nan"))]  # readers skip an empty line
            pyarrow.csv.write_csv(
                pa.table(columns, names=table.column_names),
                stream,
                pyarrow.csv.WriteOptions(include_header=False),
            )


def _is_text(kind: pa.DataType) -> bool:
    """Whatever is not a number or a date, such as bytes, is written as text."""
    return not (pa.types.is_primitive(kind) or pa.types.is_decimal(kind))


def _defuse(text: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = pc.and_not(
        pc.match_substring_regex(text, _FORMULA), pc.match_substring_regex(text, _NUMBER)
    )
    return pc.if_else(risky, pc.binary_join_element_wise("'", text, ""), text)


def write_zarr(path: Path, staged: Staged, grid: "Grid | None") -> None:
    import xarray as xr

    if grid is None:
        step = max(*staged.chunks[0], 1)
        arrays = staged.arrays().items()
        dataset = xr.Dataset({name: ("point", array.rechunk(step)) for name, array in arrays})
    else:
        dataset = grid.to_dataset(staged.arrays())
    dataset = _without_groups(dataset)
    dataset.attrs[MARKER] = 1
    with consolidating():
        dataset.to_zarr(path, mode="w-", zarr_format=3, consolidated=True, write_empty_chunks=True)


def write_netcdf(path: Path, staged: Staged, grid: "Grid") -> None:
    dataset = grid.to_dataset(staged.arrays())
    holders: list[Any] = [dataset, *dataset.variables.values()]
    lacks_int64 = re.search(r"CF-1\.[0-8]\b", str(dataset.attrs.get("Conventions")))
    for holder in holders:
        holder.attrs = {key: _netcdf_attribute(value) for key, value in holder.attrs.items()}
    for name, variable in dataset.variables.items():
        if name in staged.dtypes and variable.dtype.kind in "fiu":
            chunks = tuple(sizes[0] for sizes in variable.chunks or ())
            variable.encoding |= {"zlib": True, "complevel": 1, "chunksizes": chunks}
        elif name in dataset.dims:
            variable.encoding["_FillValue"] = None  # CF allows an axis none
        if name not in staged.dtypes and lacks_int64 and _would_be_int64(variable):
            variable.encoding["dtype"] = np.float64
    _without_groups(dataset).to_netcdf(path, engine="netcdf4")


def _would_be_int64(variable: Any) -> bool:
    """Say whether a coordinate would be written in 64-bit integers, and floats can hold it."""
    if variable.dtype.kind in "iu" and variable.dtype.itemsize == 8:
        return variable.size > 0 and abs(variable.astype(float)).max().values < 2**53
    return variable.dtype.kind == "M" and not variable.chunks and "dtype" not in variable.encoding


def flat_name(name: Any) -> str:
    """In NetCDF and Zarr, a slash would start a group."""
    return str(name).strip("/").replace("/", "_")


def _without_groups(dataset: Any) -> Any:
    names = {name: flat_name(name) for name in (*dataset.variables, *dataset.dims)}
    dataset = dataset.rename({name: new for name, new in names.items() if "/" in str(name)})
    for variable in dataset.variables.values():
        if "grid_mapping" in variable.attrs:
            variable.attrs["grid_mapping"] = flat_name(variable.attrs["grid_mapping"])
    return dataset


def _netcdf_attribute(value: Any) -> Any:
    """Spell as JSON what a Zarr source may hold but NetCDF cannot."""
    items = value if isinstance(value, list | tuple) else [value]
    plain = str | bytes | int | float | np.number | np.ndarray
    if all(isinstance(item, plain) and not isinstance(item, bool) for item in items):
        return value
    return json.dumps(value, default=str)


def write_geotiff(path: Path, staged: Staged, grid: "Grid") -> None:
    from . import rasters

    rasters.write_geotiff(path, staged, grid)
