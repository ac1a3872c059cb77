"""Point geometries as two coordinate columns, and their reference systems."""

import json
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.errors import count, require, warn
from .rows import tally

#: The columns that stand for a geometry. Given as ``coords``, they mean ``"geometry"``.
POINT_COLUMNS = ("<geometry x>", "<geometry y>")
#: The keys under which an Arrow field names its extension type, and describes it.
EXTENSION_NAME, EXTENSION_RECORD = b"ARROW:extension:name", b"ARROW:extension:metadata"

#: Spelled out, so that plain longitude and latitude need no pyproj.
WGS84 = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]'
)


def checked_crs(given: Any) -> str:
    """Return the WKT of the caller's ``crs``."""
    pyproj = require("pyproj", "geo", "Reading a coordinate reference system")
    try:
        crs = parse_crs(given)
    except pyproj.exceptions.CRSError:
        crs = None
    if crs is None or not (crs.is_geographic or crs.is_projected or crs.is_engineering):
        raise ValueError(
            f"{given!r} is not a reference system for x and y. Give a code, as in "
            "crs='EPSG:4326', or WKT or a PROJ string."
        )
    return crs.to_wkt()


def stated_crs(read: Callable[[], Any], url: str, declared: str | None) -> str | None:
    """Return the WKT of what ``read`` finds in a file. One that cannot be parsed counts as none."""
    pyproj = require("pyproj", "geo", "Reading a coordinate reference system")
    try:
        return (found := read()) and parse_crs(found).to_wkt()
    except pyproj.exceptions.CRSError:
        if declared is None:
            warn(
                f"The coordinate reference system of {url} cannot be read, so it counts as having "
                "none. Declare it with crs= (--crs; for grid, --input-crs)."
            )
        return None


def crs_title(crs: str) -> str:
    system = parse_crs(crs)
    if code := system.to_authority(min_confidence=70):
        return f"{system.name} ({':'.join(code)})"
    method = system.coordinate_operation.method_name if system.coordinate_operation else system.name
    return f"{method}, in {system.axis_info[0].unit_name}"


def is_geographic(crs: str) -> bool:
    return crs == WGS84 or parse_crs(crs).is_geographic


def parse_crs(crs: Any) -> Any:
    return require("pyproj", "geo", "Reading a coordinate reference system").CRS.from_user_input(
        crs
    )


def same_crs(a: str | None, b: str | None) -> bool:
    """Compare two systems. Coordinates here are always x then y, so axis order is no matter."""
    if a == b or a is None or b is None:
        return a == b
    return parse_crs(a).to_2d().equals(parse_crs(b).to_2d(), ignore_axis_order=True)


def common_crs(systems: dict[str, str | None]) -> str | None:
    """Return the system that all the files, given by URL, share."""
    (first, crs), *rest = systems.items()
    for url, other in rest:
        if not same_crs(crs, other):
            raise ValueError(
                f"{first} and {url} have different coordinate reference systems. "
                "Project the files to one system."
            )
    return crs


def in_degrees(crs: str) -> bool:
    return bool(np.isclose(parse_crs(crs).axis_info[0].unit_conversion_factor, np.pi / 180))


def metres_per_unit(crs: str) -> float:
    return float(parse_crs(crs).axis_info[0].unit_conversion_factor)


def with_unit(crs: str, metres: float) -> str:
    """Return a projected system whose axes count in units of so many metres."""
    if np.isclose(metres_per_unit(crs), metres):
        return crs
    record = parse_crs(crs).to_2d().to_json_dict()
    system = record.get("source_crs", record)  # inside a system that is bound to a datum shift
    system.pop("id", None)
    name = "kilometre" if metres == 1000 else f"{metres:g} m"
    for axis in system["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": name, "conversion_factor": metres}
    return parse_crs(record).to_wkt()


def frame_geometry(frame: Any, name: Hashable) -> tuple[Hashable, str | None] | None:
    """Return the geometry column of a frame that ``name`` means, and its CRS, if there is one."""
    columns = [column for column, dtype in frame.dtypes.items() if str(dtype) == "geometry"]
    if name == "geometry" and name not in frame.columns and columns:
        name = frame.geometry.name if hasattr(frame, "geometry") else columns[0]
    if name not in columns:
        return None
    series = frame[name]
    crs = series.crs if hasattr(series, "crs") else getattr(series.values, "crs", None)
    return name, None if crs is None else crs.to_wkt()


class ArrowShapes(NamedTuple):
    """Describe a column of geometries in GeoParquet or GeoArrow."""

    name: Hashable
    encoding: str
    crs: str | None


def arrow_shapes(schema: Any, name: Hashable) -> ArrowShapes | None:
    """Return the column of geometries that ``name`` means, if there is one."""
    record = json.loads((schema.metadata or {}).get(b"geo", "{}"))
    # GeoParquet's default system is longitude and latitude. Null means that it is unknown.
    columns = {own: {"crs": "OGC:CRS84", **each} for own, each in record.get("columns", {}).items()}
    for field in schema:
        marks = field.metadata or {}
        kind = getattr(field.type, "extension_name", marks.get(EXTENSION_NAME, b"").decode())
        if kind.startswith("geoarrow."):
            serialize = getattr(field.type, "__arrow_ext_serialize__", None)
            stated = json.loads((serialize() if serialize else marks.get(EXTENSION_RECORD)) or "{}")
            columns.setdefault(field.name, {**stated, "encoding": kind.removeprefix("geoarrow.")})
    if name == "geometry" and name not in schema.names:
        name = record.get("primary_column") or next(iter(columns), None)
    if name not in columns or name not in schema.names:
        return None
    stated = columns[name].get("crs")
    crs = stated_crs(lambda: stated, f"column {name!r}", None) if stated else None
    return ArrowShapes(name, columns[name]["encoding"], crs)


def arrow_geometry(schema: Any, name: Hashable) -> tuple[Hashable, str | None] | None:
    """Return the column of points that ``name`` means, and its CRS, if there is one."""
    found = arrow_shapes(schema, name)
    if found is None:
        return None
    if found.encoding.lower() not in ("wkb", "wkt", "point"):
        raise not_points(f"{found.encoding} geometries")
    return found.name, found.crs


def not_points(found: str) -> ValueError:
    return ValueError(
        f"The geometry must be points, but it has {found}. Choose one point for each row, "
        "such as each shape's centroid, or give each point of a multi-point its own row."
    )


def reproject(
    frame: pd.DataFrame, xy: tuple[Any, Any], source: str, target: str, is_grid: bool = False
) -> pd.DataFrame:
    """Return the frame with its x and y columns in the target system.

    A grid's corners may lie off the Earth, and then become missing.
    """
    x, y = (frame[name].to_numpy(dtype=np.float64, na_value=np.nan) for name in xy)
    known = np.isfinite(x) & np.isfinite(y)
    new_x, new_y = transformer(source, target).transform(x, y)
    lost = known & ~(np.isfinite(new_x) & np.isfinite(new_y))
    new_x, new_y = np.where(lost, np.nan, new_x), np.where(lost, np.nan, new_y)
    lost &= ~tally.excluded(frame)
    if lost.any() and not is_grid:
        raise ValueError(
            f"{count(int(lost.sum()), 'point')}, such as ({x[lost][0]}, {y[lost][0]}), cannot be "
            f"projected from {parse_crs(source).name} to {parse_crs(target).name}. "
            "Check the input's coordinate reference system."
        )
    frame = frame.copy(deep=False)
    # Half a point has no place in the target system. Infinity stays, for the scan to report.
    for name, old, new in zip(xy, (x, y), (new_x, new_y), strict=True):
        frame[name] = np.where(known, new, np.where(np.isinf(old), old, np.nan))
    for name in xy:
        tally.note(frame, name, f"with no place in {parse_crs(target).name}", lost)
    return frame


def check_projection(source: str, target: str) -> None:
    """Refuse two systems between which no transformation is known."""
    pyproj = require("pyproj", "geo", "Projecting points")
    try:
        transformer(source, target)
    except pyproj.exceptions.ProjError:
        raise ValueError(
            f"Points in {parse_crs(source).name} cannot be projected to "
            f"{parse_crs(target).name}. Give them in the training data's reference system."
        ) from None


@lru_cache(maxsize=8)
def transformer(source: str, target: str) -> Any:
    pyproj = require("pyproj", "geo", "Projecting points")
    return pyproj.Transformer.from_crs(source, target, always_xy=True)
