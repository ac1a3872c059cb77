"""The averages and totals of new rows as a frame, by groups and weights from any source.

The cells of a grid in degrees shrink towards the poles, so they count by their area.
"""

import dataclasses
import os
import re
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dask.delayed import delayed

from .._base.errors import count, warn
from .._engine.tile.partition import used_columns
from .._io.options import ReadOptions, split_variable
from .._io.roles.schema import Schema, unused
from .._io.rows.clean import label
from .._io.rows.shapes import Shapes, holds_shapes
from .._io.rows.table import Table
from .._model.predict.draws.joint import NewRows, join
from .cell_areas import Areas, Places, cell_areas
from .groups import by_label, by_polygon

AREA = "area"
#: The key in a result's ``attrs`` that names the unit of its weights, if they are cells' areas.
AREA_UNIT = "area_unit"
_SUFFIXES = "tiff?|nc4?|zarr|h5|hdf[45]?|he5|gri?b2?|jp2|vrt|img|asc|bil"
_RASTER = re.compile(rf"://|\.({_SUFFIXES})/?$", re.IGNORECASE)


def is_raster(by: Any) -> bool:
    if isinstance(by, str):
        path = split_variable(by)[0]
        return bool(_RASTER.search(path)) or (not path.isidentifier() and os.path.isfile(path))
    return isinstance(by, os.PathLike) or (type(by).__name__ == "DataArray" and by.ndim > 1)


def is_file(given: Any, options: ReadOptions) -> bool:
    """Tell the path of a raster or of polygons from the name of a column."""
    return is_raster(given) or holds_shapes(given, options)


def average_by(request: NewRows, by: Any, weights: Any = None) -> pd.DataFrame:
    """Return each group's ``n_rows``, ``mean``, ``std``, ``total`` and ``total_std``.

    ``by`` and ``weights`` are each None, a column or a raster, and ``by`` may be `Shapes`.
    """
    has_polygons = isinstance(by, Shapes)
    request, name = _sampling(request, None if has_polygons else by, "zone")
    request, weight = _sampling(request, weights, "weights")
    table, schema = _open(request, name, weight)
    places = Places.of(table, schema, request.model.training.schema)
    groups = by_polygon(table, places, by) if has_polygons else by_label(table, name)

    areas = None if weight in table.columns else _areas(table, places, weight is not None)
    if areas is not None:
        weight = unused(AREA, table.columns)
        weighed = delayed(partial(_with_areas, areas, weight), pure=False)
        table.partitions = [weighed(part) for part in table.partitions]
    number = unused("group", table.columns)
    groups.add_numbers(table, number)
    joint = join(request, table, dataclasses.replace(schema, weight=weight), number)
    if lacking := weight in table.columns and joint.scanned.n_missing.get(weight):
        warn(f"The averages leave out {count(lacking, 'row')} with no weight.")

    frame = _as_frame(groups.totals(joint), groups.labels)
    if areas is not None and areas.are_known:
        frame.attrs[AREA_UNIT] = "km²"
    elif areas is not None:
        frame[["total", "total_std"]] = np.nan
        warn(
            "The totals are NaN, since the cells' size is not known: the rows lie on one line, or "
            "are a table of a grid that is not evenly spaced. Give each row's area as weights= "
            "(--weights)."
        )
    return frame


def _as_frame(sums: np.ndarray, labels: pd.Index) -> pd.DataFrame:
    """Name the result of `Groups.totals`. A group with no row has no total, and not one of 0."""
    n_rows = sums[:, 0].astype(np.int64)
    weight, total, total_std = np.where(n_rows > 0, sums[:, 1:].T, np.nan)
    if n_idle := int((weight == 0).sum()):
        warn(f"Every weight is 0 in {count(n_idle, 'group')}, whose average is therefore NaN.")
    with np.errstate(invalid="ignore"):
        averages = {"mean": total / weight, "std": total_std / weight}
    columns = {"n_rows": n_rows, **averages, "total": total, "total_std": total_std}
    return pd.DataFrame(columns, labels)


def _sampling(request: NewRows, given: Any, name: str) -> tuple[NewRows, Hashable | None]:
    """Make a raster one more covariate, and return the name of its column too."""
    if not is_raster(given):
        return request, given
    options = request.options
    name = unused(name, (*used_columns(request.model.training.schema), *dict(options.covariates)))
    raster = name, os.fspath(given) if isinstance(given, os.PathLike) else given
    options = dataclasses.replace(options, covariates=(*options.covariates, raster))
    return request._replace(options=options), name


def _areas(table: Table, places: Places | None, are_asked_for: bool) -> Areas | None:
    """Return the cells' areas. Unless they are asked for, only a grid in degrees has them."""
    areas = cell_areas(table, places, only_degrees=not are_asked_for)
    if areas is None and are_asked_for:
        raise ValueError(
            f"The input has no column {AREA!r}, and is no grid in a known reference system, whose "
            "cells' areas would be known. Give the weights as a column or a raster, leave them "
            "out, or fit the model with crs= (--crs)."
        )
    return areas


def _with_areas(areas: Areas, column: str, frame: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(**{column: areas(frame)})


def as_read(frame: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """Turn the labels from a file back into the numbers or dates that they spell, and sort."""
    index: Any = frame.index
    if index.name is not None and index.name == schema.time and schema.dated:
        return frame.set_axis(pd.to_datetime(index, format="ISO8601")).sort_index()
    numbers = pd.to_numeric(index, errors="coerce")
    is_numeric = numbers.notna().all() and [*map(label, numbers)] == [*index]
    return frame.set_axis(numbers).sort_index() if is_numeric else frame


def _open(
    request: NewRows, group: Hashable | None, weight: Hashable | None
) -> tuple[Table, Schema]:
    """Open the rows with those columns too. Unless the model uses ``group``, it holds classes."""
    training, wider = request.model.training, dict[Hashable, Any]()
    trained: Any = training.schema
    for name, levels in ((weight, None), (group, ("",))):
        if name not in (None, *trained.coords, *trained.features, trained.time, trained.noise):
            wider.setdefault(name, levels)

    def opened() -> tuple[Table, Schema]:
        features, levels = (*trained.features, *wider), (*trained.levels, *wider.values())
        more = dataclasses.replace(trained, features=features, levels=levels)
        table, schema = dataclasses.replace(training, schema=more).open_new(
            request.data, request.options, coords=request.coords
        )
        return table, dataclasses.replace(schema, features=trained.features, levels=trained.levels)

    try:
        return opened()
    except ValueError as error:
        if weight != AREA or AREA not in wider or not re.search(rf"no \w+ '{AREA}'", str(error)):
            raise
    del wider[AREA]
    return opened()
