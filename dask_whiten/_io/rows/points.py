"""A column of points, as shapes, WKB, WKT or GeoJSON, turned into two coordinate columns."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._base.errors import count, require
from ..geometry import POINT_COLUMNS, WGS84, not_points
from . import text

_GEOJSON = re.compile(r'\s*\{.*"coordinates"', re.DOTALL)
_WKT = re.compile(r"\s*(SRID=\d+;)?(MULTI)?(POINT|LINESTRING|POLYGON)[ ZM]*\(", re.IGNORECASE)
_WKB = re.compile(b"\0\0\0|\x01[\x01-\x07\xe9]")  # the byte order, and the start of the type
_FIRST_VALUES = 100


def encoding_of(column: pd.Series) -> str | None:
    """Return "WKT", "GeoJSON" or "WKB" if the first values of a column are shapes written so."""
    if pd.api.types.is_numeric_dtype(column.dtype):
        return None
    for value in column.dropna().head(_FIRST_VALUES):
        if isinstance(value, bytes) and _WKB.match(value):
            return "WKB"
        if isinstance(value, str) and _WKT.match(value):
            return "WKT"
        if isinstance(value, str) and _GEOJSON.match(value):
            return "GeoJSON"
    return None


def implied_crs(encoding: str | None, declared: str | None) -> str | None:
    """Return WGS 84 for GeoJSON, unless the caller has declared another system."""
    return WGS84 if encoding == "GeoJSON" and declared is None else None


def split_points(
    frame: pd.DataFrame, name: Hashable, sentinels: Sequence[float | str] | None = None
) -> pd.DataFrame:
    """Replace a column of points by their x and y. Missing and empty points give NaN.

    So does other text, unless there are ``sentinels`` that list all which may be missing.
    """
    shapely = require("shapely", "geo", "Reading geometries")
    present = frame[name].notna().to_numpy()
    shapes = np.asarray(frame[name].array, dtype=object)[present]
    xy = np.full((2, len(frame)), np.nan)
    if len(shapes) and isinstance(shapes[0], dict):  # GeoArrow's own two encodings
        xy[:, present] = [[point[axis] for point in shapes] for axis in "xy"]
    elif len(shapes) and isinstance(shapes[0], np.ndarray):
        xy[:, present] = np.stack(list(shapes))[:, :2].T
    elif len(shapes):
        if isinstance(shapes[0], bytes):
            shapes = shapely.from_wkb(shapes)
        elif not isinstance(shapes[0], shapely.Geometry):
            shapes = _parsed(shapes, name, sentinels)
        filled = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
        other = shapes[filled & (shapely.get_type_id(shapes) != shapely.GeometryType.POINT)]
        if len(other):
            raise not_points(f"{count(len(other), 'shape')} such as a {other[0].geom_type}")
        xy[:, np.flatnonzero(present)[filled]] = shapely.get_coordinates(shapes[filled]).T
    points = dict(zip(POINT_COLUMNS, xy, strict=True))
    rest = {column: frame[column].array for column in frame.columns if column != name}
    return pd.DataFrame({**points, **rest}, index=frame.index, copy=False)


def _parsed(values: np.ndarray, name: Hashable, sentinels: Sequence[float | str] | None) -> Any:
    """Read WKT or GeoJSON. The spellings of a missing number give None."""
    import shapely

    tidied = text.tidy(pa.array(map(str, values), pa.string()), sentinels or ())
    written = tidied.to_numpy(zero_copy_only=False)
    encoding = encoding_of(pd.Series(written)) or "WKT"
    parse = shapely.from_geojson if encoding == "GeoJSON" else shapely.from_wkt
    shapes = parse(written, on_invalid="ignore")
    unread = written[shapely.is_missing(shapes) & pd.notna(written)]
    if len(unread) and sentinels is not None:
        raise ValueError(
            f"Column {name!r} has {count(len(unread), 'value')} that cannot be read as a "
            f"{encoding} geometry, such as {unread[0][:60]!r}. Correct them, or list those that "
            "mean 'missing' in na_values (--na-values)."
        )
    return shapes
