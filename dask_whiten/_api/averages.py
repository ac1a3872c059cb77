"""The groups and weights of new rows, from columns or rasters, and their averages as a frame.

The cells of a grid in degrees shrink towards the poles, so they count by their area.
"""

import dataclasses
import os
import re
from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
from dask.delayed import delayed

from .._base.errors import count, unknown_column, warn
from .._engine.tile.partition import used_columns
from .._io import geometry
from .._io.degrees import named_degrees
from .._io.options import split_variable
from .._io.roles.schema import Schema, unused
from .._io.rows import tally
from .._io.rows.clean import label, to_labels
from .._io.rows.table import Table
from .._model.predict.draws.joint import NewRows, join
from .._model.predict.draws.results import totals

_ROWS_A_LINE = 2  # places on a parallel, and on a meridian, that scattered rows do not share

AREA, COLUMNS = "area", ["n_rows", "mean", "std"]
_SUFFIXES = "tiff?|nc4?|zarr|h5|hdf[45]?|he5|gri?b2?|jp2|vrt|img|asc|bil"
_RASTER = re.compile(rf"://|\.({_SUFFIXES})/?$", re.IGNORECASE)


class CellAreas(NamedTuple):
    xy: tuple[Hashable, Hashable]
    crs: str | None  # of those columns, if the rows have been projected
    axes: tuple[np.ndarray, np.ndarray] | None  # sorted; a table's are taken to be evenly spaced

    def _degrees(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        x, y = (pd.to_numeric(frame[name], errors="coerce") for name in self.xy)
        x, y = x.to_numpy(float, na_value=np.nan), y.to_numpy(float, na_value=np.nan)
        return (
            geometry.transformer(self.crs, geometry.WGS84).transform(x, y) if self.crs else (x, y)
        )

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        """Return weights in proportion to the area of each row's cell."""
        return self._at(*self._degrees(frame))

    def _at(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # the scan reports infinity
            if self.axes is None:
                return np.maximum(np.cos(np.radians(lat)), 0.0)
            east, north = self.axes
            heights = np.diff(np.sin(np.radians(_edges(north).clip(-90, 90))))
            widths = np.interp(lon, east, np.diff(_edges(east)), period=360)
        return widths * np.interp(lat, north, heights)

    def is_grid(self, frame: pd.DataFrame) -> bool:
        """Say whether the rows are places in degrees that lie on a grid."""
        places = pd.DataFrame(np.column_stack(self._degrees(frame))).dropna()
        if not len(places) or places[1].abs().max() > 90:
            return False
        if self.axes:
            return True
        places = places.drop_duplicates()
        return bool(places.nunique().max() * _ROWS_A_LINE <= len(places))


def _edges(axis: np.ndarray) -> np.ndarray:
    if len(axis) < 2:
        return axis + np.array([-0.5, 0.5])
    wider = np.pad(axis, 1, "reflect", reflect_type="odd")
    return (wider[:-1] + wider[1:]) / 2


def cell_areas(table: Table, schema: Schema) -> CellAreas | None:
    """Return the areas of the rows' cells, or None unless the rows are a grid in degrees."""
    from .._io.output.map_grid import is_lon_lat

    axes, crs = _axes(table), table.crs or schema.crs
    xy: Any = schema.coords[:2] if schema.sphere else table.degrees or table.xy
    if crs and not (schema.sphere or is_lon_lat(crs)):
        if not (axes and xy):
            return None
    else:
        xy, crs = xy or named_degrees(schema.coords), None
    if not xy:
        return None
    areas = CellAreas(xy, crs, axes)
    are_grids = dask.compute(*map(delayed(areas.is_grid, pure=False), table.partitions))
    return areas if any(are_grids) else None


def _axes(table: Table) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the longitudes and latitudes of a grid that has them as its dimensions."""
    if table.grid is None:
        return None
    from .._io import cf
    from .._io.output import map_grid

    frame = table.grid.frame
    axes = {cf.role(dim, frame[dim]): frame[dim] for dim in table.grid.dims if dim in frame.coords}
    mapping = frame[table.grid.mapping].attrs if table.grid.mapping else {}
    for x, y in [("lon", "lat"), ("x", "y")][: 1 + map_grid.is_lon_lat(cf.mapping_crs(mapping))]:
        if x in axes and y in axes:
            lon, lat = (axes[name].to_numpy().astype(float) for name in (x, y))
            return np.sort(np.unwrap(lon, period=360)), np.sort(lat)
    return None


def is_raster(by: Any) -> bool:
    if isinstance(by, str):
        path = split_variable(by)[0]
        return bool(_RASTER.search(path)) or (not path.isidentifier() and os.path.isfile(path))
    return isinstance(by, os.PathLike) or (type(by).__name__ == "DataArray" and by.ndim > 1)


def average_by(request: NewRows, by: Any, weights: Any = None) -> pd.DataFrame:
    """Return each group's ``n_rows``, ``mean`` and ``std``, under the name that `label` gives it.

    ``by`` and ``weights`` are each None, a column or a raster.
    """
    request, name = _sampling(request, by, "zone")
    request, weight = _sampling(request, weights, "weights")
    table, schema = _open(request, name, weight)
    labels, number = pd.Index(["all"]), unused("group", table.columns)
    if name is not None:
        if name not in table.columns:  # the model's own name, for what X lacks or calls otherwise
            raise unknown_column(name, table.columns)
        found = dask.compute(*map(delayed(partial(_labels, name)), table.partitions))
        labels = pd.Index(sorted(set().union(*found)), dtype=object)
    if not len(labels):
        raise ValueError(
            "No row is in a group. Check that the column has values, or that the raster of zones "
            "covers the rows and both state their reference system."
        )
    schema = _weighted(table, schema, weight)
    numbered = delayed(partial(_numbered, name, labels, number), pure=False)
    table.partitions = [numbered(part) for part in table.partitions]
    joint = join(request, table, schema, number)
    if lacking := weight in table.columns and joint.scanned.n_missing.get(schema.weight):
        warn(f"The averages leave out {count(lacking, 'row')} with no weight.")
    n_rows, weight_sum, total, total_std = totals(joint, len(labels)).T
    with np.errstate(invalid="ignore"):  # a group in which no row has a prediction and a weight
        columns = np.column_stack([n_rows, total / weight_sum, total_std / weight_sum])
    frame = pd.DataFrame(columns, labels.rename(name), COLUMNS)
    if n_idle := int((frame["mean"].isna() & (frame["n_rows"] > 0)).sum()):
        warn(f"Every weight is 0 in {count(n_idle, 'group')}, whose average is therefore NaN.")
    return frame.astype({"n_rows": np.int64})


def _sampling(request: NewRows, given: Any, name: str) -> tuple[NewRows, Hashable | None]:
    """Make a raster one more covariate, and return the name of its column too."""
    if not is_raster(given):
        return request, given
    options = request.options
    name = unused(name, (*used_columns(request.model.training.schema), *dict(options.covariates)))
    raster = name, os.fspath(given) if isinstance(given, os.PathLike) else given
    options = dataclasses.replace(options, covariates=(*options.covariates, raster))
    return request._replace(options=options), name


def _weighted(table: Table, schema: Schema, name: Hashable | None) -> Schema:
    """Have the scan read the weights. By default, a grid in degrees is weighted by area."""
    if name in table.columns:
        return dataclasses.replace(schema, weight=name)
    areas = cell_areas(table, schema)
    if areas is None and name is None:
        return schema
    if areas is None:
        raise ValueError(
            f"The input has no column {AREA!r}, and is no grid in degrees, whose cells' areas "
            "would be known. Give the weights as a column or a raster, or leave them out."
        )
    column = unused(AREA, table.columns)
    weighed = delayed(partial(_with_areas, areas, column), pure=False)
    table.partitions = [weighed(part) for part in table.partitions]
    return dataclasses.replace(schema, weight=column)


def _with_areas(areas: CellAreas, column: str, frame: pd.DataFrame) -> pd.DataFrame:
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


def _labels(name: Hashable, frame: pd.DataFrame) -> list[str]:
    return list(to_labels(frame[name][~tally.excluded(frame)]).cat.categories)


def _numbered(
    name: Hashable | None, labels: pd.Index, number: str, frame: pd.DataFrame
) -> pd.DataFrame:
    """Add the number of each row's group. A row in none gets NaN, and the scan leaves it out."""
    frame = frame.copy(deep=False)
    if name is None:
        frame[number] = 0.0
        return frame
    groups = to_labels(frame[name]).cat
    numbers = np.append(labels.get_indexer(groups.categories), -1)[groups.codes]
    frame[number] = np.where(numbers < 0, np.nan, numbers)
    return frame
