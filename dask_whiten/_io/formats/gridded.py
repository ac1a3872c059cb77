"""Opening any gridded input as a `Tree`.

Zarr stores and xarray's objects are opened here. Each other format has an adapter of its own.
"""

import contextlib
import posixpath
from collections.abc import Iterator
from typing import Any

import xarray as xr
import zarr

from ..._base.errors import ignoring
from ..archives import members
from ..paths import File, is_local
from ..source import Request
from ..zarr_access import zarr_store
from .kinds import RASTERS
from .tree import Tree, lazy_group


@contextlib.contextmanager
def open_tree(kind: str, file: File, request: Request) -> Iterator[Tree]:
    """Open one file. Its variables stay lazy, and can be read afterwards too."""
    if kind == "netcdf":
        from .netcdf import open_netcdf

        with open_netcdf(file) as tree:
            yield tree
    elif kind in RASTERS:
        yield _raster_tree(file, request)
    elif kind == "zarr":
        yield zarr_tree(file)
    elif kind == "grib":
        from .grib import grib_tree

        yield grib_tree(file)
    else:
        from .hdf4 import hdf4_tree

        yield hdf4_tree(file)


def _raster_tree(file: File, request: Request) -> Tree:
    """Open a raster, with the file's ``times`` if it has been given those."""
    from .geotiff import geotiff_tree, read_tile
    from .raster_cubes import cube_of
    from .raster_dates import time_name

    tile, time = read_tile(file), time_name(request)
    if len(file.times) > 1:
        cube = cube_of([tile], time, request.coords, request.options)
        if cube is None:
            raise ValueError(f"The bands of {file.url} need a date each, and the same unit.")
        return Tree.of({"": cube})
    dataset = geotiff_tree([tile], request.coords)[""]
    if file.times:
        dataset = dataset.assign_coords({time: file.times[0]})
    return Tree.of({"": dataset})


def tree_of(data: "xr.DataArray | xr.Dataset | xr.DataTree") -> Tree:
    """Return the tree of a DataArray, a Dataset or a DataTree."""
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="value" if data.name is None else data.name)
    if isinstance(data, xr.Dataset):
        return Tree.of({"": data}, loose=False)
    groups = {node.relative_to(data).strip("."): node.to_dataset() for node in data.subtree}
    return Tree.of(groups, loose=False)


def zarr_tree(store: File) -> Tree:
    """Return the tree of a Zarr store, which may be in a zip archive."""
    if store.is_packed:
        source, top = _zipped(store)
    else:
        source = zarr_store(store.fs, store.path, True)
        top = ""
    consolidated = None if store.fs.exists(f"{store.path}/.zmetadata") else False

    def open_group(path: str) -> xr.Dataset:
        group = f"{top}/{path}".strip("/") or None
        try:
            return lazy_group(source, engine="zarr", group=group, consolidated=consolidated)
        except (OSError, KeyError, ValueError) as error:
            raise _unreadable(store, error) from None

    try:
        root = zarr.open_group(source, path=top, mode="r", use_consolidated=consolidated)
        with ignoring("Object at .* is not recognized"):
            nodes = sorted(root.members(max_depth=None))
    except (OSError, KeyError, ValueError) as error:
        raise _unreadable(store, error) from None
    return Tree(["", *(path for path, node in nodes if isinstance(node, zarr.Group))], open_group)


def _zipped(file: File) -> tuple[Any, str]:
    """Open a store in a zip archive, and return it with the folder of its top group."""
    if not is_local(file.fs):
        raise ValueError(f"{file.url} is a zipped Zarr store, which is read only from a disk.")
    groups = [name for name in members(file) if name.endswith(("zarr.json", ".zgroup"))]
    top = min(map(posixpath.dirname, groups), key=len, default="")
    return zarr.storage.ZipStore(file.path, mode="r"), top


def _unreadable(store: File, error: Exception) -> ValueError:
    return ValueError(f"{store.url} cannot be read as a Zarr group of xarray's: {error}")
