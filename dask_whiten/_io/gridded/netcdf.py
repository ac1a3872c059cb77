"""NetCDF and HDF5 files, group by group."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from ..._base.errors import require
from ..datasets import LAZY
from ..paths import File, is_local
from .groups import Tree


@contextlib.contextmanager
def open_netcdf(file: File) -> Iterator[Tree]:
    """A variable can still be read afterwards: a local file then opens again."""
    try:
        with (_local if is_local(file.fs) else _remote)(file) as tree:
            yield tree
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{file.url} cannot be read as NetCDF: {error}.") from None


@contextlib.contextmanager
def _local(file: File) -> Iterator[Tree]:
    netcdf = require("netCDF4", "netcdf", "Reading NetCDF")
    # The groups share one handle, since opening a large HDF5 file reads all of its description.
    manager = CachingFileManager(netcdf.Dataset, file.path, mode="r")

    def open_group(path: str) -> xr.Dataset:
        # The C library is not safe in threads, and xarray takes its lock only to read values.
        with NETCDF4_PYTHON_LOCK:
            store = NetCDF4DataStore(manager, group=path or None, mode="r", lock=False)
            dataset = xr.open_dataset(store, **LAZY)
        store.lock = NETCDF4_PYTHON_LOCK
        return dataset

    try:
        with NETCDF4_PYTHON_LOCK:
            root = manager.acquire()
            paths = list(_paths(root))
            _check_length(root, file)
        yield Tree(paths, open_group)
    finally:
        with NETCDF4_PYTHON_LOCK:
            manager.close()


def _paths(group: Any, path: str = "") -> Iterator[str]:
    yield path
    for name, inner in group.groups.items():
        yield from _paths(inner, f"{path}/{name}".lstrip("/"))


def _check_length(root: Any, file: File) -> None:
    """The library gives zeros for the missing end of a classic file."""
    if root.data_model.startswith("NETCDF3"):
        needed = sum(
            math.prod(each.shape) * each.dtype.itemsize for each in root.variables.values()
        )
        if file.size < needed:
            raise OSError(f"it has {file.size:,} bytes, and its values take {needed:,}")


@contextlib.contextmanager
def _remote(file: File) -> Iterator[Tree]:
    stream = file.open()
    if stream.read(3) == b"CDF":
        stream.seek(0)
        yield Tree.of({"": xr.open_dataset(stream, engine="scipy", **LAZY)})
        return
    with require("h5netcdf", "netcdf", "Reading NetCDF from a URL").File(
        stream, "r", phony_dims="access"
    ) as root:
        paths = list(_paths(root))

    def open_group(path: str) -> xr.Dataset:
        stream.seek(0)
        options: Any = {"engine": "h5netcdf", "group": path or None, "phony_dims": "access"}
        return xr.open_dataset(stream, **options, **LAZY)

    yield Tree(paths, open_group)
