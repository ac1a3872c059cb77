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
from ..options import ReadOptions, split_variable
from ..output.map_grid import is_lon_lat, projected
from .covariate_sources import open_covariate
from .covariates import Raster, add_covariates
from .date_line import on_earth
from .shapes import holds_shapes, read_shapes

#: Says which of the points x, y in a system lie inside. With no system, they are in the mask's.
Mask = Callable[[np.ndarray, np.ndarray, str | None], np.ndarray]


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
    if holds_shapes(given, options):
        shapes = read_shapes(given, options, needs_layer=False)
        return _polygons(shapes.geometries, shapes.crs, shapes.is_oriented)
    try:
        raster = open_covariate("mask", given, options, is_mask=True)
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


def _polygons(shapes: np.ndarray, crs: str | None, is_oriented: bool) -> Mask:
    shapely = require("shapely", "geo", "Masking by polygons")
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
