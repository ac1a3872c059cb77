"""Recognising a Zarr group by its files, and checking a new one. Importing this needs no Zarr."""

import json
import re
from typing import Any

import numpy as np
from fsspec import AbstractFileSystem

from ..._base.errors import count
from ..disk import WriteError
from ..paths import full_url
from ..storage import files_under, read_file, remove_file

ROOT = "zarr.json"
_GROUP_FILE = re.compile(r"(.*/)?zarr\.json|.*/c(/\d+)*")


def is_group_file(key: str) -> bool:
    """Say whether a file is named as the metadata or a chunk of a Zarr group is."""
    return bool(_GROUP_FILE.fullmatch(key))


def read_root(
    filesystem: AbstractFileSystem, path: str, marker: str, name: str = ROOT
) -> dict[str, Any] | None:
    """Return the root file of the folder at ``path``, if it has the attribute ``marker``."""
    try:
        root = json.loads(read_file(filesystem, f"{path}/{name}"))
        attributes = root["attributes"]
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None
    except (ValueError, KeyError, TypeError):  # somebody else's file
        return None
    return root if isinstance(attributes, dict) and marker in attributes else None


def check_present(filesystem: AbstractFileSystem, path: str, missing: list[str]) -> None:
    """Raise if any chunk is ``missing`` from the group at ``path``."""
    if missing:
        raise WriteError(
            f"{count(len(missing), 'chunk')}, such as {missing[0]}, did not reach "
            f"{full_url(filesystem, path)}, so nothing was replaced. Check that every worker "
            "writes to the same storage, and start afresh."
        )


def check_chunks(filesystem: AbstractFileSystem, path: str) -> None:
    """Raise unless a new Zarr group opens and has every chunk of every array.

    It also sweeps up the half-written files of killed workers.
    """
    import zarr

    from ..zarr_access import zarr_store

    root = zarr.open_group(zarr_store(filesystem, path, read_only=True), mode="r", zarr_format=3)
    found = set(files_under(filesystem, path))
    for name in found:
        if name.endswith(".partial"):
            remove_file(filesystem, f"{path}/{name}")
    for name, array in root.members(max_depth=None):
        if not isinstance(array, zarr.Array):
            continue
        steps = zip(array.shape, array.shards or array.chunks, strict=True)
        places = np.ndindex(*(-(-length // max(step, 1)) for length, step in steps))
        keys = (f"{name}/{array.metadata.encode_chunk_key(place)}" for place in places)
        check_present(filesystem, path, [key for key in keys if key not in found])
