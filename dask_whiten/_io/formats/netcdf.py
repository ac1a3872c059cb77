"""NetCDF and HDF5 files, group by group."""

import contextlib
import math
import os
import threading
from collections.abc import Iterator
from typing import Any

import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from ..._base.errors import require
from ..archives import on_disk
from ..disk import WriteError
from ..paths import File, is_local
from .tree import Tree, lazy_group


class _Lock:
    """xarray's lock on the C library, which a thread that holds it may take again.

    The library is not safe in threads, and xarray reads a file's description without the lock.
    """

    held = threading.local()

    def acquire(self, blocking: bool = True) -> bool:
        depth = getattr(self.held, "depth", 0)
        if not (depth or NETCDF4_PYTHON_LOCK.acquire(blocking)):
            return False
        self.held.depth = depth + 1
        return True

    def release(self, *_: object) -> None:
        self.held.depth -= 1
        if not self.held.depth:
            NETCDF4_PYTHON_LOCK.release()

    __enter__, __exit__ = acquire, release


_LOCK: Any = _Lock()


@contextlib.contextmanager
def open_netcdf(file: File) -> Iterator[Tree]:
    """A variable can still be read afterwards: a local file then opens again."""
    try:
        with (_local if is_local(file.fs) or file.is_packed else _remote)(file) as tree:
            yield tree
    except WriteError:  # of an unpacked copy
        raise
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{file.url} cannot be read as NetCDF: {error}.") from None


@contextlib.contextmanager
def _local(file: File) -> Iterator[Tree]:
    # The groups share one handle, since opening a large HDF5 file reads all of its description.
    manager = CachingFileManager(_opened, file, mode="r", lock=_LOCK)

    def open_group(path: str) -> xr.Dataset:
        with _LOCK:
            store = NetCDF4DataStore(manager, group=path or None, mode="r", lock=_LOCK)
            return lazy_group(store)

    try:
        with _LOCK:
            root = manager.acquire()
            paths = list(_paths(root))
        yield Tree(paths, open_group)
    finally:
        manager.close()


def _opened(file: File, mode: str) -> Any:
    with on_disk(file) as path:
        root = require("netCDF4", "netcdf", "Reading NetCDF").Dataset(path, mode)
        _check_length(root, os.path.getsize(path))
    return root


def _paths(group: Any, path: str = "") -> Iterator[str]:
    yield path
    for name, inner in group.groups.items():
        yield from _paths(inner, f"{path}/{name}".lstrip("/"))


def _check_length(root: Any, size: int) -> None:
    """The library gives zeros for the missing end of a classic file."""
    if root.data_model.startswith("NETCDF3"):
        needed = sum(
            math.prod(each.shape) * each.dtype.itemsize for each in root.variables.values()
        )
        if size < needed:
            root.close()
            raise OSError(f"it has {size:,} bytes, and its values take {needed:,}")


@contextlib.contextmanager
def _remote(file: File) -> Iterator[Tree]:
    stream = file.open()
    if stream.read(3) == b"CDF":  # a classic file, which the C library reads from a copy on disk
        stream.close()
        with _local(file) as tree:
            yield tree
        return
    with require("h5netcdf", "netcdf", "Reading NetCDF from a URL").File(
        stream, "r", phony_dims="access"
    ) as root:
        paths = list(_paths(root))

    def open_group(path: str) -> xr.Dataset:
        stream.seek(0)
        options: Any = {"engine": "h5netcdf", "group": path or None, "phony_dims": "access"}
        return lazy_group(stream, **options)

    yield Tree(paths, open_group)
