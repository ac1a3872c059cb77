"""Every kind of gridded input as a tree of groups."""

import contextlib
from collections.abc import Iterator
from typing import Any

import xarray as xr

from ..paths import File
from ..source import Request
from .kinds import RASTERS
from .tree import Tree


@contextlib.contextmanager
def open_tree(kind: str, file: File, request: Request) -> Iterator[Tree]:
    """Open one file. Its variables stay lazy, and can be read afterwards too."""
    if kind == "netcdf":
        from .netcdf import open_netcdf

        with open_netcdf(file) as tree:
            yield tree
    elif kind in RASTERS:
        from .geotiff import geotiff_tree, read_tile

        yield geotiff_tree([read_tile(file)], request.coords)
    elif kind == "zarr":
        from .zarr_stores import zarr_tree

        yield zarr_tree(file)
    elif kind == "grib":
        from .grib import grib_tree

        yield grib_tree(file)
    else:
        from .hdf4 import hdf4_tree

        yield hdf4_tree(file)


def tree_of(data: Any) -> Tree:
    """Take a DataArray, a Dataset or a DataTree."""
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="value" if data.name is None else data.name)
    if isinstance(data, xr.Dataset):
        return Tree.of({"": data}, loose=False)
    groups = {node.relative_to(data).strip("."): node.to_dataset() for node in data.subtree}
    return Tree.of(groups, loose=False)
