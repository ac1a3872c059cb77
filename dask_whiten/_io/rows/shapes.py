"""The shapes of a mask or of zones, from a vector file, GeoParquet, GeoPandas or shapely."""

import importlib.util
import json
import os
from collections.abc import Hashable
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
import pyarrow as pa

from ..._base.errors import count, listed, require
from .. import geometry
from ..formats import vectors
from ..formats.gdal import is_raster
from ..formats.kinds import COLUMNAR, KINDS, find
from ..formats.parquet import footer_of
from ..options import ReadOptions, split_variable
from ..paths import File
from ..remote import split_link
from ..source import fold

_KINDS = ("vector", *COLUMNAR)
_SUFFIXES = (".json", *(suffix for kind in _KINDS for suffix in KINDS[kind].suffixes))
_AMBIGUOUS = (".gpkg", ".zip")  # these may hold a raster


class Shapes(NamedTuple):
    """Hold shapely's geometries, with None for a missing one."""

    geometries: np.ndarray
    crs: str | None
    labels: pd.Index
    is_oriented: bool = True  # the rings run as they were drawn; a shapefile turns them clockwise


def holds_shapes(given: Any, options: ReadOptions) -> bool:
    """Tell shapes, and the path of a file of them, from anything else."""
    if not isinstance(given, str | os.PathLike):
        first = given[0] if isinstance(given, list | tuple) and given else given
        return hasattr(first, "geom_type")
    path = split_variable(os.fspath(given))[0]
    name = split_link(path)[0].lower().rstrip("/")
    if not name.endswith(_AMBIGUOUS):
        return name.endswith(_SUFFIXES)
    found = find([path], ReadOptions(options.storage_options))
    if found.kind != "vector":
        return False
    may_be_raster = name.endswith(".gpkg") and importlib.util.find_spec("rasterio")
    return not (may_be_raster and is_raster(found.files[0]) and not _has_layers(found.files[0]))


def _has_layers(file: File) -> bool:
    try:
        return bool(vectors.layers_of(file))
    except (ImportError, ValueError):
        return False


def read_shapes(given: Any, options: ReadOptions, needs_layer: bool = True) -> Shapes:
    """Read what `holds_shapes` accepts.

    A path may end in ``:column``, which gives the labels, in ``:layer`` or in ``:layer/column``.
    Unless it ``needs_layer``, a file of several layers gives its first.
    """
    if not isinstance(given, str | os.PathLike):
        return _in_memory(given)
    path, part = split_variable(os.fspath(given))
    found = find([path], ReadOptions(options.storage_options))
    if found.kind in COLUMNAR:
        return _joined([_read_columnar(found.kind, file, part) for file in found.files])
    return _joined([_read_vector(file, part, needs_layer) for file in found.files])


def _in_memory(given: Any) -> Shapes:
    if dask.is_dask_collection(given):
        given = given.compute()
    if isinstance(given, pd.DataFrame | pd.Series):
        crs = None if given.crs is None else given.crs.to_wkt()
        return Shapes(np.asarray(given.geometry, dtype=object), crs, given.index)
    shapes = list(given) if isinstance(given, list | tuple) else [given]
    return Shapes(np.array(shapes, dtype=object), None, pd.RangeIndex(len(shapes)))


def _joined(parts: list[Shapes]) -> Shapes:
    """Join the shapes of several files. Those without labels are numbered throughout."""
    first = parts[0]
    if not all(geometry.same_crs(first.crs, part.crs) for part in parts):
        raise ValueError("The files of polygons have different reference systems. Give them one.")
    geometries = np.concatenate([part.geometries for part in parts])
    if first.labels.name is None:
        labels: pd.Index = pd.RangeIndex(len(geometries), name="polygon")
    else:
        labels = first.labels.append([part.labels for part in parts[1:]])
    return first._replace(geometries=geometries, labels=labels)


def _read_vector(file: File, part: str | None, needs_layer: bool) -> Shapes:
    shapely = require("shapely", "vector", "Reading polygons")
    layer, column = _layer_and_column(file, part, needs_layer)
    info = vectors.layer_info(file, vectors.by_name(file, layer))
    if column is not None:
        column = _column_named(column, list(info["fields"]), file)
    binary, values = vectors.read_layer(file, layer, column)
    shapes = np.empty(0, object) if binary is None else shapely.from_wkb(binary, on_invalid="warn")
    labels = pd.RangeIndex(len(shapes)) if column is None else pd.Index(values, name=column)
    return Shapes(shapes, info["crs"], labels, "Shapefile" not in info["driver"])


def _layer_and_column(file: File, part: str | None, needs_layer: bool) -> tuple[str, str | None]:
    """Say what the end of a path names. In a file of one layer, a column comes first."""
    layers = vectors.layers_of(file)
    if not layers:
        raise ValueError(f"{file.url} has no layer of polygons.")
    if len(layers) == 1 and (part is None or part in vectors.layer_info(file, None)["fields"]):
        return layers[0], part
    name, _, column = (part or "").partition("/")
    for layer in layers:
        if part == layer:
            return layer, None
        if fold(name) == fold(layer):
            return layer, column or None
    if len(layers) == 1 or (part is None and not needs_layer):
        return layers[0], part
    raise ValueError(
        f"{file.url} has {count(len(layers), 'layer')}: {listed(layers)}. Name one after the "
        f"path, as in 'PATH:{layers[0]}', or as in 'PATH:{layers[0]}/COLUMN' with its labels."
    )


def _column_named(name: str, columns: list[str], file: File) -> str:
    alike = [column for column in columns if fold(column) == fold(name)]
    if name in columns or len(alike) == 1:
        return name if name in columns else alike[0]
    raise ValueError(
        f"{file.url} has no column or layer {name!r}. Its columns are: {listed(columns) or 'none'}."
    )


def _read_columnar(kind: str, file: File, column: str | None) -> Shapes:
    shapely = require("shapely", "geo", "Reading polygons")
    footer = footer_of(kind, file)
    found = geometry.arrow_shapes(footer.schema, "geometry")
    if found is None or found.encoding.lower() not in ("wkb", "wkt"):
        raise ValueError(
            f"{file.url} has no column of polygons in WKB, which is how GeoPandas' to_parquet "
            "writes them by default."
        )
    others = [name for name in footer.schema.names if name != found.name]
    label = _stored_index(footer.schema) if column is None else _column_named(column, others, file)
    names = [str(name) for name in (found.name, label) if name is not None]
    batches = list(footer.batches(file, list(range(len(footer.sizes))), names))
    table = pa.Table.from_batches(batches) if batches else footer.schema.empty_table()
    parse = shapely.from_wkb if found.encoding.lower() == "wkb" else shapely.from_wkt
    shapes = parse(table[found.name].to_numpy(zero_copy_only=False))
    if label is None:
        return Shapes(shapes, found.crs, pd.RangeIndex(len(shapes)))
    return Shapes(shapes, found.crs, pd.Index(table[label].to_pandas(), name=label))


def _stored_index(schema: pa.Schema) -> Hashable | None:
    """Return the column in which pandas has kept a frame's one named index, if it has."""
    stored = json.loads((schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", [])
    is_named = len(stored) == 1 and stored[0] in schema.names and not stored[0].startswith("__")
    return stored[0] if is_named else None
