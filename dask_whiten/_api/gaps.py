"""Which of a grid's gaps to fill: those inside a mask, and near enough to an observed cell."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed, delayed

from .._base.errors import count, warn
from .._engine.column import floats_of
from .._engine.footprint import Footprint, refuse_if_implied, survey
from .._engine.graph.scan import Scan
from .._engine.tiled import Tiled, carried
from .._io import geometry
from .._io.decoding import decoded
from .._io.degrees import named_degrees
from .._io.formats.frames import unmask
from .._io.roles.describing import distance_unit
from .._io.roles.new_rows import x_first
from .._io.roles.schema import Schema
from .._io.rows import where
from .._io.rows.masks import Mask, is_mask_file, open_mask
from .._io.rows.selection import passes
from .._io.rows.table import ReadOptions, Table
from .._io.rows.tally import EXCLUDED


class Filling(NamedTuple):
    """Hold the keywords of `fill_gaps` that a fit does not have."""

    mask: Any
    max_distance: float | None
    keep_type: bool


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


def wanted_gaps(
    table: Table, scanned: Scan, training: Tiled | None, filling: Filling, options: ReadOptions
) -> list[Delayed]:
    """Flag the gaps to fill in each partition. ``max_distance`` needs the ``training`` rows."""
    schema, flags = scanned.schema, [True] * len(table.partitions)
    if filling.mask is not None:
        flags = inside_mask(filling.mask, table, schema, options)(tuple(scanned.sizes))
    near: tuple = ()
    if filling.max_distance is not None:
        assert training is not None
        (footprint := survey(training)).check_units(filling.max_distance, training.n_rows)
        is_near = partial(_near, footprint, filling.max_distance)
        near = (delayed(is_near, traverse=False), carried(training))
    choose = delayed(partial(_wanted, schema), pure=False)
    return [choose(*pair, *near) for pair in zip(table.partitions, flags, strict=True)]


def only_gaps(table: Table, schema: Schema, wanted: list[Delayed]) -> Table:
    """Blank a coordinate of the other rows, which keep their place but are not predicted."""
    blank = delayed(partial(_only_gaps, schema), pure=False)
    pairs = zip(table.partitions, wanted, strict=True)
    return dataclasses.replace(table, partitions=[blank(*pair) for pair in pairs])


def _near(footprint: Footprint, most: float, training: Tiled, columns: list) -> np.ndarray:
    return footprint.near(training.layout.tiles, columns, most)


def _wanted(
    schema: Schema, frame: pd.DataFrame, inside: Any, near: Any = None, training: Any = None
) -> np.ndarray:
    is_wanted = frame[schema.targets[0]].isna().to_numpy() & inside
    if near is not None:
        columns = [floats_of(frame, name) for name in schema.coords]
        is_wanted &= np.isfinite(sum(columns))
        is_wanted[is_wanted] = near(training, [column[is_wanted] for column in columns])
    return is_wanted


def _only_gaps(schema: Schema, frame: pd.DataFrame, is_wanted: np.ndarray) -> pd.DataFrame:
    frame = frame.drop(columns=EXCLUDED, errors="ignore")  # those rows are gaps
    frame[schema.coords[0]] = np.where(is_wanted, floats_of(frame, schema.coords[0]), np.nan)
    return frame


def account(scanned: Scan, n_wanted: int, n_filled: int, filling: Filling) -> None:
    """Count the cells that another variable's missing values keep out."""
    (target,), unit = scanned.schema.targets, distance_unit(scanned.schema)
    n_gaps = scanned.n_missing[target]
    n_unused = scanned.n_rows - scanned.n_kept - n_gaps - scanned.schema.n_outliers
    names = " or ".join(repr(k) for k, n in scanned.n_missing.items() if n and k != target)
    if n_gaps and not n_wanted and filling.mask is None:
        refuse_if_implied(scanned.schema, filling.max_distance)
    if n_gaps and not n_wanted and (filling.mask is not None or filling.max_distance is not None):
        warn(
            f"None of the {count(n_gaps, 'gap')} of {target!r} is within mask= (--mask) and "
            f"max_distance= (--max-distance), which is in {unit}."
        )
    if n_filled < n_wanted:
        warn(
            f"{n_wanted - n_filled:,} of {count(n_wanted, 'gap')} stay unfilled, because {names} "
            "is missing there too. Fill that first, or leave it out of the features."
        )
    if n_unused:
        warn(f"The fit leaves out {count(n_unused, 'observed cell')}, where {names} is missing.")
