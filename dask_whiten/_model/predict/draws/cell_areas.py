"""The cells of a grid in degrees shrink towards the poles, which an average has to know."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
from dask.delayed import delayed

from ...._io import geometry
from ...._io.axis_names import named_degrees
from ...._io.roles.schema import Schema
from ...._io.rows.table import Table

_ROWS_A_LINE = 2  # places on a parallel, and on a meridian, that scattered rows do not share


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
    from ...._io.output.map_grid import is_lon_lat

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
    from ...._io import cf
    from ...._io.output import map_grid

    frame = table.grid.frame
    axes = {cf.role(dim, frame[dim]): frame[dim] for dim in table.grid.dims if dim in frame.coords}
    mapping = frame[table.grid.mapping].attrs if table.grid.mapping else {}
    for x, y in [("lon", "lat"), ("x", "y")][: 1 + map_grid.is_lon_lat(cf.mapping_crs(mapping))]:
        if x in axes and y in axes:
            lon, lat = (axes[name].to_numpy().astype(float) for name in (x, y))
            return np.sort(np.unwrap(lon, period=360)), np.sort(lat)
    return None
