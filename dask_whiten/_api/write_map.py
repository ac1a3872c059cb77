"""Writing a map as GeoTIFF, NetCDF or Zarr."""

import contextlib
import dataclasses
import sys
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from .._base.checks import check_dtype
from .._base.errors import in_bytes
from .._engine.tile.chunks import cast
from .._io import cf
from .._io.formats.geotiff import CONTROL_POINTS, RPCS
from .._io.grid import Grid, slab_chunks
from .._io.output.columns import check_grid, check_space, is_geotiff, map_target, write_columns
from .._io.output.dated_folder import DatedFolder
from .._io.output.map_notes import PROBABILITY_OF, STD_OF, MapNotes, notes_of
from .._io.output.preview import map_dims, picture, preview_target
from .._io.output.stored_type import Packing
from .._io.paths import PathLike
from .expected_error import expected_errors, with_errors
from .holding import HeldMap

_SMALLER = "Make room, or make a smaller map: check the resolution's units, and the bounds."


def write_map(
    grid: xr.Dataset | xr.DataArray,
    path: PathLike,
    overwrite: bool = False,
    *,
    dtype: DTypeLike | None = None,
    preview: PathLike | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> list[str]:
    """Compute a map block by block, and write it as GeoTIFF, NetCDF or Zarr.

    The output appears only once it is complete and has been read back. A map that a local disk
    cannot hold is refused before it is computed. A result of `predict_grid` gets the error to
    expect over the written cells as an attribute: ``expected_rmse``, which is the root mean square
    of its ``std``, or ``expected_error_rate`` for classes. See docs/maps.md.

    Parameters
    ----------
    grid : Dataset or DataArray
        A result of `predict_grid` or `fill_gaps`, or some of its variables or cells. It may have
        been computed. A variable with a type and a fill value in its ``encoding`` is packed so.
    path : path or URL
        Its suffix is .tif, .nc or .zarr. It may not overlap what the map is made from. With
        ``{time}`` in the name, as in "filled/ndvi_{time}.tif", a map with dates becomes a folder
        with a GeoTIFF for each. "filled/" is short for "filled/{time}.tif".
    overwrite : bool
        Replace a file, or a Zarr map or a folder of GeoTIFFs that this library wrote. No other
        folder is ever replaced, nor a folder of GeoTIFFs to which anything has been added.
    dtype : "float64" or "float32", optional
        Write every variable in this type, and unpacked.
    preview : path or URL, optional
        Also draw the map in this .png file.
    storage_options : dict, optional
        For fsspec.
    progress : bool, optional
        As for `whiten`. With True, the map's size is shown first.

    Returns
    -------
    list of str
        The variables that were written, which are a GeoTIFF's bands in their order.
    """
    dataset = _as_dataset(grid)
    notes = notes_of(dataset)
    held = path if isinstance(path, HeldMap) else None
    if held is None:
        target = map_target(path, overwrite, storage_options, notes.inputs)
    else:
        target = held.target
        target.check_apart(notes.inputs)
    target.check()
    drawing = None
    if preview is not None:
        drawing = preview_target(preview, overwrite, storage_options, notes.inputs)

    for_geotiff = is_geotiff(path) or isinstance(target, DatedFolder)
    layout, columns = _taken_apart(dataset, notes, for_geotiff)
    if dtype is None:
        layout, columns = _packed(dataset, layout, columns, for_geotiff)
    else:
        columns = {name: _cast(name, cells, check_dtype(dtype)) for name, cells in columns.items()}
    if isinstance(target, DatedFolder):
        target.check_grid(layout)
    else:
        check_grid(layout, path)
    if drawing is not None:
        map_dims(layout)

    pictures: list[bytes] = []
    errors = {} if held is None else held.expected_errors

    def look(computed: Mapping[str, da.Array]) -> Grid:
        if drawing is not None:
            pictures.append(picture(layout, computed))
        errors.update(expected_errors(layout, computed))
        return with_errors(layout, errors)

    with target if held is None else contextlib.nullcontext():
        what = f"A map of {describe_cells(layout.shape)}"
        n_bytes = sum(cells.nbytes for cells in columns.values())
        work = None if held is None else (held.work.filesystem, held.work.path)
        check_space(target, what, n_bytes, partial(float, notes.share), _SMALLER, work)
        if progress:
            print(f"{what} holds {in_bytes(n_bytes)} before compression.", file=sys.stderr)
        staging = None if held is None else held.open_blocks()
        write_columns(target, path, columns, layout, progress, staging=staging, look=look)
    if drawing is not None:
        with drawing:
            drawing.write_bytes(pictures[0])
    return list(columns)


def describe_cells(shape: tuple[int, ...]) -> str:
    """Return words such as '1,200 by 800 cells'."""
    return " by ".join(f"{length:,}" for length in shape) + " cells"


def _as_dataset(grid: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Return the map as a Dataset in which the variable that describes the CRS is a coordinate."""
    if isinstance(grid, xr.DataArray):
        if grid.name is None:
            raise ValueError("The DataArray has no name for its band. Give it one with rename().")
        grid = grid.to_dataset()
    if not isinstance(grid, xr.Dataset):
        raise ValueError(
            "grid must be an xarray Dataset, as predict_grid and fill_gaps return. "
            f"Got a {type(grid).__name__}."
        )
    mapping = cf.grid_mapping(grid, [])
    return grid if mapping is None else grid.set_coords(mapping)


def _taken_apart(
    dataset: xr.Dataset, notes: MapNotes, for_geotiff: bool
) -> tuple[Grid, dict[str, da.Array]]:
    """Check a map's variables, and return its grid and their cells."""
    if not dataset.data_vars:
        raise ValueError("The map has no variable to write.")
    first = next(iter(dataset.data_vars.values()))
    if not (first.ndim and first.size):
        raise ValueError(f"The map has no cells to write: its sizes are {dict(first.sizes)}.")
    columns = {}
    for name, variable in dataset.data_vars.items():
        if set(variable.dims) != set(first.dims):
            raise ValueError(
                f"{first.name!r} has the dimensions {first.dims}, and {name!r} has "
                f"{variable.dims}. Write them as two maps."
            )
        if variable.dtype.kind not in "fiub":
            raise ValueError(f"A map holds numbers, and {name!r} is {variable.dtype}. Drop it.")
        columns[str(name)] = _in_even_blocks(variable.transpose(*first.dims).data)

    mapping = cf.grid_mapping(dataset, [])
    frame = dataset.drop_vars(list(dataset.data_vars))
    dims = tuple(map(str, first.dims))
    if mapping is not None and notes.has_moved(dataset, first.sizes):
        frame = _placed_by_axes(frame, dims, mapping, for_geotiff)
    attrs: dict[Hashable, Mapping[str, Any]] = {
        str(name): variable.attrs for name, variable in dataset.data_vars.items()
    }
    return Grid(dims, first.shape, frame, mapping, attrs), columns


def _in_even_blocks(cells: np.ndarray | da.Array) -> da.Array:
    """Return blocks of one size but for the last, which Zarr needs and a selection may not have."""
    if isinstance(cells, da.Array):
        return cells.rechunk(cells.chunksize)
    return da.from_array(cells, slab_chunks(cells.shape), name=False)


def _placed_by_axes(
    frame: xr.Dataset, dims: tuple[str, ...], mapping: str, for_geotiff: bool
) -> xr.Dataset:
    """Keep cells that have moved from being placed by what the whole map recorded."""
    attrs = frame[mapping].attrs
    stale = attrs.keys() & {"GeoTransform", CONTROL_POINTS, RPCS}
    if for_geotiff:
        has_axes = all(dim in frame.coords for dim in dims[-2:])
        if stale and not has_axes:
            raise ValueError(
                "These cells are selected or reordered from a raster that has no axes for x and y, "
                "so a GeoTIFF could not place them. Write the map as it was, or write .nc or .zarr."
            )
        stale -= {"GeoTransform"}  # which the writer checks against the axes
    kept = {key: value for key, value in attrs.items() if key not in stale}
    return frame.assign_coords({mapping: xr.Variable((), np.int32(0), kept)})


def _cast(name: str, cells: da.Array, dtype: str) -> da.Array:
    if cells.dtype == dtype:
        return cells
    meta = np.empty((0,) * cells.ndim, dtype)
    return cells.map_blocks(partial(cast, name, dtype=dtype), meta=meta)


def _packed(
    dataset: xr.Dataset, layout: Grid, columns: dict[str, da.Array], has_one_type: bool
) -> tuple[Grid, dict[str, da.Array]]:
    """Give each variable the packing of its encoding, and refuse values that it would change.

    A GeoTIFF ``has_one_type``, so there a packed target's companions must take that type too.
    """
    encodings = {str(name): variable.encoding for name, variable in dataset.data_vars.items()}
    packings: dict[Hashable, Packing] = {}
    columns = dict(columns)
    for name, encoding in encodings.items():
        if "dtype" in encoding and (packing := Packing.of(encoding)).fill is not None:
            packings[name] = packing
            check = partial(packing.checked, name=name)
            columns[name] = columns[name].map_blocks(check, dtype=columns[name].dtype)
    for name, encoding in encodings.items() if has_one_type else ():
        if encoding.get(PROBABILITY_OF) in packings:  # a band of class numbers cannot hold one
            del columns[name]
        elif encoding.get(STD_OF) in packings:
            packings[name] = packings[encoding[STD_OF]].for_spread()
            columns[name] = _rounded_up(columns[name], packings[name])
    return dataclasses.replace(layout, packings=packings), columns


def _rounded_up(std: da.Array, packing: Packing) -> da.Array:
    """Round standard deviations up to what a packing holds, since 0 marks the observed cells."""
    if packing.dtype.kind != "f":
        std = da.ceil(std / packing.scale) * packing.scale
    return std.map_blocks(packing.storable, dtype=float)
