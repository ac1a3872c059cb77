"""What an input holds, without being asked for any column."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from ..._base.errors import count, listed
from .. import geometry
from ..degrees import named_axes
from ..formats.frames import as_pandas
from ..formats.kinds import COLUMNAR, GRIDDED, RASTERS, Found, find
from ..options import ReadOptions
from ..paths import File
from ..source import Request, fold
from . import points, text
from .clean import label
from .dates import to_time
from .files import first_rows, is_paths, open_files

_MOST_DATES = 2000

if TYPE_CHECKING:
    from ..formats.tree import Tree

_BOUNDS = ("bounds", "climatology")
_FLAG_MARKS = {"flag_values", "flag_masks", "flag_meanings"}
_MOST_COLUMNS = 500
_MOST_DATED_FILES = 2000  # whose headers are read to describe them
_SMALL_FILE = 1 << 22
_PARQUET_COLUMNS = 100  # at a time, since as many rows are read however wide they are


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


class Column(NamedTuple):
    name: str
    dtype: str = ""  # where the file states one
    sizes: Mapping[Hashable, int] = MappingProxyType({})
    units: str = ""
    is_place: bool = False  # whether the file marks it as an axis, or as the bounds of one
    is_flag: bool = False
    summary: Summary | None = None


class Listed(NamedTuple):
    """A group, a layer, a sheet, or all of a plain table."""

    columns: list[Column]
    coords: tuple[str, ...] = ()  # those that the input marks as its place: x and y, or geometry
    crs: str | None = None
    n_rows: int | None = None
    layers: Collection[Hashable] = ()  # the dimensions of the coords that hold no new places
    n_summarised: int = 0  # the first rows, from which the columns' summaries come
    time: str | None = None  # the name that stacks dated rasters


def parts_of(found: Found, options: ReadOptions) -> dict[str, Listed]:
    """Describe the first file. The part at its top is called ""."""
    file, request = found.files[0], Request((), (), (), None, (), (), options)
    if found.kind in (*GRIDDED, "zarr"):
        from ..formats.gridded import open_tree

        with open_tree(found.kind, file, request) as tree:
            return _groups(tree)
    if found.kind == "vector":
        from ..formats.vectors import layer_info, layers_of

        return {name: _layer(layer_info(file, name)) for name in layers_of(file)}
    if found.kind == "excel":
        return _sheets(file, request)
    if found.kind in COLUMNAR:
        return {"": _columnar(found.kind, file)}
    return {"": _cloud(file, request) if found.kind == "las" else _text(file, request)}


def cube_part(found: Found, options: ReadOptions) -> Listed | None:
    """Describe rasters as the cube that they are with a time, if they have several dates."""
    if found.kind not in RASTERS or len(found.files) > _MOST_DATED_FILES:
        return None
    from ..formats.gridded import tree_of
    from ..formats.raster_cubes import open_cube
    from ..formats.raster_dates import TIME

    try:
        cube = open_cube(found.files, options)
    except ValueError:
        return None
    if cube.sizes[TIME] < 2:
        return None
    part = _groups(tree_of(cube))[""]
    dates = summary_of(cube[TIME].to_series(), options)
    columns = [c._replace(summary=dates) if c.name == TIME else c for c in part.columns]
    return part._replace(columns=columns, time=TIME)


def summarised(found: Found, path: str, part: Listed, options: ReadOptions) -> Listed:
    """Add what the first rows of a table hold. A column that cannot be read is left as it is."""
    names = [fold(column.name) for column in part.columns]
    wanted = [c.name for c in part.columns if names.count(fold(c.name)) == 1]
    wanted = [name for name in wanted if (name,) != part.coords][:_MOST_COLUMNS]
    options = replace(options, group=path or None)
    kind, file = found.kind, found.files[0]
    step = _PARQUET_COLUMNS if kind in COLUMNAR else _MOST_COLUMNS
    summaries, n_rows = dict[str, Summary](), 0
    for group in (tuple(wanted[k : k + step]) for k in range(0, len(wanted), step)):
        tried = [first_rows(kind, file, group, options)]
        if tried[0] is None and file.size < _SMALL_FILE:
            tried = [first_rows(kind, file, (name,), options) for name in group]
        for rows in (rows for rows in tried if rows is not None):
            summaries |= {name: summary_of(rows[name], options) for name in rows}
            n_rows = len(rows)
    columns = [column._replace(summary=summaries.get(column.name)) for column in part.columns]
    if part.n_rows is None and file.size < _SMALL_FILE:  # text, which must be read to be counted
        bare = Request((), (), (), None, (), (), options)
        part = part._replace(n_rows=open_files(kind, [file], bare).n_rows)
    return part._replace(columns=columns, n_summarised=n_rows)


def column_names(data: Any, options: ReadOptions) -> list[Hashable]:
    """Name the columns of a table that can be asked for, apart from any geometry."""
    if is_paths(data):
        parts = parts_of(find(data if isinstance(data, list | tuple) else [data], options), options)
        part = parts.get(options.group or "") or next(iter(parts.values()))
        has_choice = len(parts) > 1 and options.group not in parts
        columns = [] if has_choice else [column.name for column in part.columns]
        names = [fold(name) for name in columns]
        return [name for name in columns if names.count(fold(name)) == 1 and name != "geometry"]
    if not hasattr(data, "columns"):
        return []
    levels = getattr(data.index, "names", None) or [data.index.name]
    plain = [name for name, dtype in data.dtypes.items() if str(dtype) != "geometry"]
    once = [name for name in plain if plain.count(name) == 1]
    return once + [name for name in levels if name is not None and name not in plain]


def parts_of_input(data: Any, options: ReadOptions) -> dict[str, Listed]:
    """Describe paths, an xarray object or a frame. Anything else has no parts."""
    data = as_pandas(data)
    if is_paths(data):
        return parts_of(find(data if isinstance(data, list | tuple) else [data], options), options)
    if type(data).__module__.startswith("xarray"):
        from ..formats.gridded import tree_of

        return _groups(tree_of(data))
    if not hasattr(data, "columns"):
        return {}
    columns = [Column(str(name), str(dtype)) for name, dtype in data.dtypes.items()]
    return {"": _table(columns, any(column.dtype == "geometry" for column in columns))}


def own_coords(data: Any, options: ReadOptions, wanted: Sequence[Hashable]) -> tuple | None:
    """Return None if an input has the ``wanted`` coordinates, and else any that it marks."""
    if not (parts := parts_of_input(data, options)):
        return ("geometry",) if type(data).__name__ == "GeoSeries" else None
    names = {
        fold(name)
        for part in parts.values()
        for name in (*part.coords, *(c.name for c in part.columns))
    }
    if all(fold(str(name).rpartition("/")[2]) in names or fold(name) in names for name in wanted):
        return None
    # A bare name is looked for in the caller's group, and beside the features.
    return next((part.coords for part in parts.values() if part.coords), ())


def _table(columns: list[Column], has_points: bool = False, **facts: Any) -> Listed:
    named = named_axes([column.name for column in columns]) or ()
    return Listed(columns, ("geometry",) if has_points else named, **facts)


def _groups(tree: "Tree") -> dict[str, Listed]:
    from .. import cf
    from .gridded.dimensions import layer_dims

    parts = {}
    for path in tree.paths:
        dataset = tree[path]
        bounds = {
            str(each.attrs.get(key)) for each in dataset.variables.values() for key in _BOUNDS
        }
        columns = [
            Column(
                str(name),
                str(each.dtype),
                dict(each.sizes),
                str(each.attrs.get("units", "")),
                name in (*dataset.coords, *bounds)
                or "axis" in each.attrs
                or bool(cf.role(name, each)),
                bool(_FLAG_MARKS & each.attrs.keys()),
            )
            for name, each in dataset.variables.items()
        ]
        axes = cf.horizontal_axes(dataset) or ()
        coords, mapping = {axis: axis for axis in axes}, cf.grid_mapping(dataset, axes)
        crs = cf.reference(dataset, coords, mapping)[0]
        on_earth = cf.in_degrees(dataset, coords) or cf.in_radians(dataset, axes)
        crs = crs or (geometry.WGS84 if on_earth else None)
        parts[path] = Listed(columns, axes, crs, layers=layer_dims(dataset, list(axes)))
    return parts


def _layer(info: dict[str, Any]) -> Listed:
    columns = [
        Column(name, str(kind)) for name, kind in zip(info["fields"], info["dtypes"], strict=True)
    ]
    shapes = [Column("geometry", info["geometry_type"])] if info["geometry_type"] else []
    return _table(shapes + columns, bool(shapes), crs=info["crs"], n_rows=info["features"])


def _sheets(file: File, request: Request) -> dict[str, Listed]:
    from ..formats.spreadsheets import read_sheet, sheets_of

    parts = {}
    for name in sheets_of(file):
        rows = read_sheet(file, request, name)
        columns = [Column(own) for own in rows.columns if own]
        parts[name] = _table(columns, n_rows=len(rows))
    return parts


def _cloud(file: File, request: Request) -> Listed:
    from ..formats.point_clouds import crs_of, dimensions_of, header_of

    header = header_of(file)
    columns = [Column(name) for name in dimensions_of(header)]
    return Listed(columns, ("x", "y"), crs_of(header, file, request), header.point_count)


def _columnar(kind: str, file: File) -> Listed:
    from ..formats.parquet import footer_of

    schema, sizes, _ = footer_of(kind, file)
    columns = [Column(field.name, str(field.type)) for field in schema]
    columns += [Column(folder.partition("=")[0]) for folder in file.folders if "=" in folder]
    points = geometry.arrow_geometry(schema, "geometry")
    return _table(columns, bool(points), crs=points and points[1], n_rows=sum(sizes))


def _text(file: File, request: Request) -> Listed:
    from ..formats.delimited.layout import find_layout

    layout = find_layout(file, request)
    names = (*layout.aliases, *layout.names[len(layout.aliases) :])
    return _table([Column(name) for name in names if name])
