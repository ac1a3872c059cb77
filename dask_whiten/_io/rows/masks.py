"""A mask as a test of points: a raster's cells that are not 0, or the inside of polygons."""

import copy
import dataclasses
import os
import re
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..._base.errors import require
from .. import geometry
from ..options import ReadOptions, split_variable
from ..output.map_grid import is_lon_lat, projected
from ..paths import is_local, list_files
from ..remote import split_link
from .covariate_sources import open_covariate
from .covariates import Raster, add_covariates
from .date_line import on_earth

#: Says which of the points x, y in a system lie inside. With no system, they are in the mask's.
Mask = Callable[[np.ndarray, np.ndarray, str | None], np.ndarray]

_VECTORS = (".gpkg", ".shp", ".geojson", ".json", ".fgb")


def is_mask_file(given: Any) -> bool:
    """Tell a path from a condition: it has a scheme, a suffix and no comparison, or exists."""
    if not isinstance(given, str):
        return isinstance(given, os.PathLike)
    path = split_variable(given)[0]
    has_suffix = re.search(r"\.[A-Za-z]\w*/?$", path) and not re.search("[<>]|[=!]=", path)
    exists = not path.isidentifier() and os.path.exists(path)
    return bool(re.match(r"[\w:+]+://", path) or has_suffix or exists)


def open_mask(given: Any, options: ReadOptions) -> Mask:
    given = os.fspath(given) if isinstance(given, os.PathLike) else given
    name = split_link(split_variable(given)[0])[0].lower() if isinstance(given, str) else ""
    if name.endswith(_VECTORS):
        path, layer = split_variable(given)
        is_oriented = not name.endswith(".shp")  # a shapefile turns every ring clockwise
        return _polygons(*_read_shapes(path, layer, options), is_oriented)
    if hasattr(given, "geom_type"):  # a shape, or GeoPandas' frame or series
        crs = getattr(given, "crs", None)
        return _polygons(getattr(given, "geometry", [given]), crs and crs.to_wkt())
    try:
        raster = open_covariate("mask", given, options)
    except ValueError as error:
        raise ValueError(
            f"{str(error).replace('The covariate ', '', 1)} mask= (--mask) takes a raster or "
            "polygons."
        ) from None
    return partial(_on_cells, raster)


def _on_cells(raster: Raster, x: np.ndarray, y: np.ndarray, crs: str | None) -> np.ndarray:
    classes: Any = {"mask": dataclasses.replace(raster, is_class=True)}  # the nearest cell counts
    found = add_covariates(pd.DataFrame({"x": x, "y": y}), classes, ("x", "y"), crs, ReadOptions())
    return (found["mask"].notna() & (found["mask"] != "0")).to_numpy()


def _read_shapes(path: str, layer: Any, options: ReadOptions) -> tuple[Any, str | None]:
    pyogrio = require("pyogrio", "vector", "Reading polygons")
    shapely = require("shapely", "vector", "Reading polygons")
    file = list_files([path], options.storage_options)[0][0]
    source = file.path if is_local(file.fs) else file.read()
    try:
        meta, _, shapes, _ = pyogrio.raw.read(source, layer=layer, columns=[])
    except RuntimeError as error:  # the base of all pyogrio's errors
        raise ValueError(f"The mask {file.url} cannot be read: {error}") from None
    shapes = [] if shapes is None else shapely.from_wkb(shapes)
    return shapes, meta["crs"] and geometry.parse_crs(meta["crs"]).to_wkt()


def _polygons(shapes: Any, crs: str | None, is_oriented: bool = True) -> Mask:
    shapely = require("shapely", "geo", "Masking by polygons")
    shapes = np.asarray(shapes, dtype=object)
    if not (shapely.get_dimensions(shapes) == 2).any():
        raise ValueError(
            f"mask= (--mask) needs polygons, and none of its {len(shapes):,} shapes is one."
        )
    if is_lon_lat(crs):
        return partial(_in_degrees, on_earth(shapes, is_oriented), crs)
    planar = partial(_in_shape, shapely.union_all(shapely.make_valid(shapes)), crs)
    if crs is not None:
        return planar
    # Only the points will say whether these coordinates are degrees.
    return partial(_in_bare_shapes, planar, _LazyEarth(shapes, is_oriented))


class _LazyEarth:
    """Shapes with no reference system, which are put on the Earth when first needed."""

    def __init__(self, shapes: np.ndarray, is_oriented: bool) -> None:
        self.shapes = shapes
        self.is_oriented = is_oriented

    @cached_property
    def shape(self) -> Any:
        return on_earth(self.shapes, self.is_oriented)


def _in_bare_shapes(planar: Mask, earth: _LazyEarth, x: Any, y: Any, crs: str | None) -> np.ndarray:
    return _in_degrees(earth.shape, None, x, y, crs) if is_lon_lat(crs) else planar(x, y, crs)


def _in_degrees(shape: Any, own: str | None, x: Any, y: Any, crs: str | None) -> np.ndarray:
    x, y = projected(x, y, crs, own)
    turned = np.add.outer([0, -360, 360], x)
    return np.logical_or.reduce(_in_shape(shape, None, turned, y, None))


def _in_shape(shape: Any, own: str | None, x: Any, y: Any, crs: str | None) -> np.ndarray:
    import shapely

    # A prepared shape must not be shared between threads.
    shapely.prepare(shape := copy.copy(shape))
    return shapely.intersects_xy(shape, *projected(x, y, crs, own))
