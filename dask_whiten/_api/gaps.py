"""Which of a grid's gaps to fill: those inside a mask, and near enough to an observed cell."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed, delayed

from .._engine.column import floats_of
from .._engine.footprint import Footprint, survey
from .._engine.tiled import Tiled, carried
from .._io import geometry
from .._io.decoding import decoded
from .._io.degrees import named_degrees
from .._io.formats.frames import unmask
from .._io.roles.new_rows import x_first
from .._io.roles.schema import Schema
from .._io.rows import where
from .._io.rows.masks import Mask, is_mask_file, open_mask
from .._io.rows.selection import passes
from .._io.rows.table import ReadOptions, Table
from .._io.rows.tally import EXCLUDED


def inside_mask(mask: Any, table: Table, schema: Schema, options: ReadOptions) -> Callable:
    """Check the mask now. The result takes the partitions' sizes, and gives lazy flags for each."""
    assert table.grid is not None
    if isinstance(mask, str) and not is_mask_file(mask):
        condition = where.parse(mask)
        parts = table.reopen(condition.columns).partitions
        if len(parts) != len(table.partitions):
            raise ValueError(
                f"mask={mask!r} (--mask) must have one value for each cell of the target."
            )
        test = delayed(partial(passes, condition, options=options), pure=False)
        return lambda _: [test(part) for part in parts]
    if (cells := _by_position(mask, table)) is not None:
        flags = da.broadcast_to(cells, table.grid.shape).rechunk(table.grid.chunks).ravel()
        return lambda sizes: flags.rechunk((sizes,)).map_blocks(_is_set, dtype=bool).to_delayed()
    if len(schema.coords) < 2:
        raise ValueError("A mask that is a raster or polygons needs two coords, x and y.")
    test = delayed(partial(_by_place, open_mask(mask, options), schema), pure=False)
    return lambda _: [test(part) for part in table.partitions]


def _by_position(mask: Any, table: Table) -> da.Array | None:
    """Return a mask on the grid's own cells, which need not have axes for x and y."""
    grid: Any = table.grid
    sizes = dict(zip(grid.dims, grid.shape, strict=True))
    if isinstance(mask, np.ndarray | da.Array):
        if mask.shape != grid.shape[-mask.ndim :]:
            raise ValueError(f"The mask has the shape {mask.shape}, and the grid {sizes}.")
        return da.asanyarray(mask)
    if not isinstance(mask, xr.DataArray):
        return None
    if any(sizes.get(dim) != size for dim, size in mask.sizes.items()):
        return None
    shared = [dim for dim in mask.dims if dim in mask.coords and dim in grid.frame.coords]
    if not all(np.array_equal(mask[dim], grid.frame[dim]) for dim in shared):
        return None
    return decoded(mask.variable, "mask").chunk().set_dims(sizes).data


def _is_set(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(unmask(values)) != 0


def _by_place(mask: Mask, schema: Schema, frame: pd.DataFrame) -> np.ndarray:
    x, y = (floats_of(frame, schema.coords[k]) for k in x_first(schema)[:2])
    in_degrees = schema.sphere or named_degrees(schema.coords)
    return mask(x, y, schema.crs or (geometry.WGS84 if in_degrees else None))


def only_gaps(
    table: Table, training: Tiled, inside: list[Delayed] | None, max_distance: float | None
) -> Table:
    """Blank a coordinate of the other rows, which keep their place but are not predicted."""
    near: tuple = ()
    if max_distance is not None:
        (footprint := survey(training)).check_units(max_distance, training.n_rows)
        near = (delayed(partial(_near, footprint, max_distance), traverse=False), carried(training))
    choose = delayed(partial(_only_gaps, training.schema), pure=False)
    flags = [True] * len(table.partitions) if inside is None else inside
    pairs = zip(table.partitions, flags, strict=True)
    return dataclasses.replace(table, partitions=[choose(*pair, *near) for pair in pairs])


def _near(footprint: Footprint, most: float, training: Tiled, columns: list) -> np.ndarray:
    return footprint.near(training.layout.tiles, columns, most)


def _only_gaps(
    schema: Schema, frame: pd.DataFrame, inside: Any, near: Any = None, training: Any = None
) -> pd.DataFrame:
    frame = frame.drop(columns=EXCLUDED, errors="ignore")  # those rows are gaps
    columns = [floats_of(frame, name) for name in schema.coords]
    is_wanted = frame[schema.targets[0]].isna().to_numpy() & inside
    if near is not None:
        is_wanted &= np.isfinite(sum(columns))
        is_wanted[is_wanted] = near(training, [column[is_wanted] for column in columns])
    frame[schema.coords[0]] = np.where(is_wanted, columns[0], np.nan)
    return frame
