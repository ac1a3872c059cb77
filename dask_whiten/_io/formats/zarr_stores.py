"""Zarr stores that xarray wrote, group by group."""

import posixpath
from typing import Any

import xarray as xr
import zarr

from ..._base.errors import ignoring
from ..archives import members
from ..paths import File, is_local
from ..zarr_access import zarr_store
from .tree import Tree, lazy_group


def zarr_tree(store: File) -> Tree:
    source, top = (
        _zipped(store) if store.is_packed else (zarr_store(store.fs, store.path, True), "")
    )
    consolidated = None if store.fs.exists(f"{store.path}/.zmetadata") else False

    def open_group(path: str) -> xr.Dataset:
        options: Any = {
            "group": f"{top}/{path}".strip("/") or None,
            "consolidated": consolidated,
        }
        try:
            return lazy_group(source, engine="zarr", **options)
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
    """A store in a zip archive, and the folder in which its top group is."""
    if not is_local(file.fs):
        raise ValueError(f"{file.url} is a zipped Zarr store, which is read only from a disk.")
    groups = [name for name in members(file) if name.endswith(("zarr.json", ".zgroup"))]
    top = min(map(posixpath.dirname, groups), key=len, default="")
    return zarr.storage.ZipStore(file.path, mode="r"), top


def _unreadable(store: File, error: Exception) -> ValueError:
    return ValueError(f"{store.url} cannot be read as a Zarr group of xarray's: {error}")
