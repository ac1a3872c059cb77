"""xarray Datasets, and NetCDF and Zarr paths, as one row for each cell."""

import hashlib
import itertools
from collections.abc import Hashable
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr
from fsspec import AbstractFileSystem

from .._base.errors import require
from . import cf
from .frames import lazy_content
from .grid import Grid
from .options import ReadOptions, spell
from .paths import File, full_url, is_local, stamp_of
from .source import Request, Source

# Without Dask chunks or a cache, each partition reads just its own cells.
_LAZY: dict[str, Any] = {"chunks": None, "cache": False, "decode_timedelta": False}

_DESCRIPTIONS = ("units", "long_name", "standard_name")


def open_dataset(dataset: xr.Dataset, request: Request, *, from_file: bool = False) -> Source:
    """Broadcast the requested variables against each other, and read them in slabs."""
    available = list(dict.fromkeys([*dataset.variables, *dataset.dims]))
    if not available:
        raise ValueError(
            f"The input has no variables at its top. Name a group with {spell('group', 'NAME')}."
        )
    own = request.resolve(available, loose=from_file)
    variables = {name: cf.decoded(dataset[own[name]].variable) for name in own}
    dims = _dims(dataset, [own[name] for name in own])
    mapping = cf.grid_mapping(dataset, list(own.values()))
    coords = {name: own[name] for name in request.coords}
    frame = _frame(dataset, dims, [*coords.values(), *filter(None, [mapping])])
    attrs = {
        name: {key: value for key, value in variable.attrs.items() if key in _DESCRIPTIONS}
        for name, variable in variables.items()
    }
    shape = tuple(dataset.sizes[dim] for dim in dims)
    grid = Grid(tuple(map(str, dims)), shape, frame, mapping, attrs)
    crs = None if mapping is None else cf.mapping_crs(dataset[mapping].attrs)
    xy = None if crs is None else cf.crs_axes(dataset, coords, crs)
    partitions = _partitions(variables, dims, grid)
    token = partial(_token, grid, partitions)
    origin = dataset.encoding.get("source")
    paths = (origin,) if isinstance(origin, str) else ()
    crs = crs if xy else None
    return Source(partitions, tuple(own), grid.size, token, crs, xy, grid, paths=paths)


def _dims(dataset: xr.Dataset, names: list[Hashable]) -> tuple[Hashable, ...]:
    """Order the dimensions in use as the data variables have them."""
    used = dict.fromkeys(dim for name in names for dim in dataset[name].dims)
    if not used:
        raise ValueError(f"The variables {names} are single values. Choose ones with dimensions.")
    holders = [name for name in (*names, *dataset.data_vars) if {*dataset[name].dims} >= {*used}]
    if holders:
        return tuple(dim for dim in dataset[holders[0]].dims if dim in used)
    if any(name in dataset.data_vars and name not in dataset.dims for name in names) and not any(
        set(dataset[a].dims) & set(dataset[b].dims) for a, b in itertools.combinations(names, 2)
    ):
        shown = ", ".join(f"{name} {dataset[name].dims}" for name in names)
        raise ValueError(f"These variables share no dimension: {shown}. Put them on one grid.")
    return tuple(dim for dim in dataset.sizes if dim in used)


def _frame(dataset: xr.Dataset, dims: tuple[Hashable, ...], extra: list[Hashable]) -> xr.Dataset:
    """Keep the attributes, and the coordinates that lie on the grid."""
    dataset = dataset.set_coords([name for name in extra if name in dataset.data_vars])
    stacked = [dim for dim, index in dataset.indexes.items() if isinstance(index, pd.MultiIndex)]
    dataset = dataset.reset_index([dim for dim in stacked if dim in dataset.dims])
    coords = {name: c.variable for name, c in dataset.coords.items() if {*c.dims} <= {*dims}}
    return xr.Dataset(coords=coords, attrs=dataset.attrs)


def _partitions(variables: dict[Hashable, xr.Variable], dims: tuple, grid: Grid) -> list[Any]:
    chunks = dict(zip(dims, grid.chunks, strict=True))
    edges = {dim: np.cumsum((0, *sizes)).tolist() for dim, sizes in chunks.items()}
    blocks = {
        name: variable.data.rechunk([chunks[dim] for dim in variable.dims]).to_delayed(
            optimize_graph=False
        )
        for name, variable in variables.items()
        if variable.chunks
    }
    limits = {name: cf.valid_limits(variable) for name, variable in variables.items()}
    own_dims = {name: variable.dims for name, variable in variables.items()}
    partitions = []
    for index in np.ndindex(*map(len, grid.chunks)):
        at = dict(zip(dims, index, strict=True))
        window = {dim: slice(*edges[dim][i : i + 2]) for dim, i in at.items()}
        slabs = {
            name: variable[tuple(window[dim] for dim in variable.dims)]
            for name, variable in variables.items()
            if name not in blocks
        }
        sizes = {dim: chunks[dim][i] for dim, i in at.items()}
        read = partial(_read, sizes, own_dims, limits, slabs, list(blocks))
        lazy = [blocks[name][tuple(at[dim] for dim in own_dims[name])] for name in blocks]
        partitions.append(dask.delayed(read, pure=False)(*lazy))
    return partitions


def _read(
    sizes: dict, dims: dict, limits: dict, slabs: dict, computed: list, *blocks: np.ndarray
) -> pd.DataFrame:
    slabs = {**slabs, **dict(zip(computed, blocks, strict=True))}
    columns = {}
    for name, own in dims.items():
        values = cf.cell_values(np.asarray(slabs[name]), limits[name])
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
        if values.dtype.kind == "S":
            values = np.char.decode(values, errors="backslashreplace")
        columns[name] = xr.Variable(own, values).set_dims(sizes).values.ravel()
    return pd.DataFrame(columns, copy=False)


def _token(grid: Grid, partitions: list[Any]) -> object:
    return grid.dims, grid.shape, lazy_content(partitions)


def open_netcdf(files: list[File], options: ReadOptions) -> xr.Dataset:
    """Open one file, or join several along the coordinates in which they differ."""
    datasets = [_open_file(file, options.group) for file in files]
    if len(datasets) == 1:
        return datasets[0]
    try:
        combined = xr.combine_by_coords(
            [_masked(dataset) for dataset in datasets],
            data_vars="minimal",
            coords="minimal",
            compat="no_conflicts",
            join="outer",
            combine_attrs="drop_conflicts",
        )
    except ValueError as error:
        raise ValueError(
            f"The {len(files)} NetCDF files do not join into one grid ({error}). "
            "Combine them with xarray, and pass the Dataset."
        ) from None
    assert isinstance(combined, xr.Dataset)
    return combined


def _masked(dataset: xr.Dataset) -> xr.Dataset:
    """Apply a file's valid ranges before it joins others, which may be packed differently."""
    dataset = dataset.chunk({dim: "auto" for dim in dataset.dims})
    for name, array in list(dataset.data_vars.items()):
        limits = cf.valid_limits(array.variable)
        if limits is not None and array.ndim:
            kind = np.promote_types(array.dtype, np.float32)
            data = array.data.astype(kind).map_blocks(cf.cell_values, limits, dtype=kind)
            dataset[name] = xr.Variable(array.dims, data, array.attrs)
    return dataset


def _open_file(file: File, group: str | None) -> xr.Dataset:
    place: Any = file.path
    if is_local(file.fs):
        require("netCDF4", "netcdf", "Reading NetCDF")
        engine = "netcdf4"
    else:
        place = file.open()
        engine = "scipy" if place.read(3) == b"CDF" else "h5netcdf"
        place.seek(0)
        require(engine, "netcdf", "Reading NetCDF from a URL")
    extra: dict[str, Any] = {} if group is None else {"group": group}
    try:
        dataset = xr.open_dataset(place, engine=engine, **_LAZY, **extra)
    except OSError as error:
        raise ValueError(f"{file.url} cannot be read as NetCDF: {error}.") from None
    if is_local(file.fs):
        dataset.close()  # it opens again when read, and until then holds no lock
    return dataset


def open_zarr(fs: AbstractFileSystem, path: str, options: ReadOptions) -> xr.Dataset:
    url = full_url(fs, path)
    storage = None if is_local(fs) else options.storage_options
    try:
        return xr.open_dataset(
            url,
            engine="zarr",
            group=options.group,
            consolidated=None if fs.exists(f"{path}/.zmetadata") else False,
            storage_options=storage,
            **_LAZY,
        )
    except (OSError, KeyError, ValueError) as error:
        raise ValueError(f"{url} cannot be read as a Zarr group of xarray's: {error}") from None


def zarr_stamp(fs: AbstractFileSystem, path: str) -> str:
    """Digest the names, sizes and times of a store's objects."""
    fs.invalidate_cache()
    digest = hashlib.sha256(path.encode())
    for name, info in sorted(fs.find(path, detail=True).items()):
        digest.update(repr((name, stamp_of(info))).encode())
    return digest.hexdigest()
