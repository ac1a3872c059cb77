"""Zarr stores over an fsspec file system, in which every chunk is written."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr
from fsspec import AbstractFileSystem
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from .._base.errors import count
from .._engine.tile.folder import WriteError
from .._io.paths import full_url, is_local
from .._io.storage import files_under, remove_file

if TYPE_CHECKING:
    from .._io.grid import Grid

_CHUNK = re.compile(r"(.*)/c(/\d+)*")


def zarr_store(filesystem: AbstractFileSystem, path: str, read_only: bool) -> Store:
    """Never delete through it, as mode="w" does: Zarr would take a remote path as a pattern."""
    if is_local(filesystem):
        return LocalStore(path, read_only=read_only)
    return FsspecStore.from_mapper(filesystem.get_mapper(path), read_only=read_only)


class StrictStore(WrapperStore):
    """A missing chunk is damage, except in ``sparse`` arrays. Zarr would read the fill value."""

    def __init__(self, store: Store, sparse: frozenset[str] = frozenset()) -> None:
        super().__init__(store)
        self.sparse = sparse

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await super().get(key, prototype, byte_range)
        if value is None and (chunk := _CHUNK.fullmatch(key)) and chunk[1] not in self.sparse:
            raise FileNotFoundError(f"its chunk {key} is missing")
        return value


def load_grid(filesystem: AbstractFileSystem, path: str, group: Any) -> "Grid":
    """Open the grid in ``group`` of the store at ``path``.

    Early stores lack the chunks that hold only the fill value, which an axis of several cells
    never does.
    """
    from .._io.grid import EVERY_CHUNK, Grid

    sparse = frozenset(
        array.path
        for name, array in (() if group.attrs.get(EVERY_CHUNK) else group.arrays())
        if array.size == 1 or array.metadata.dimension_names != (name,)
    )
    return Grid.load(StrictStore(zarr_store(filesystem, path, read_only=True), sparse), group.path)


def check_chunks(filesystem: AbstractFileSystem, path: str) -> None:
    """Raise unless a new Zarr group opens and has every chunk of every array.

    It also sweeps up the half-written files of killed workers.
    """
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
        if missing := [key for key in keys if key not in found]:
            raise WriteError(
                f"{count(len(missing), 'chunk')} of {name}, such as {missing[0]}, did not reach "
                f"{full_url(filesystem, path)}, so nothing was replaced. Check that every worker "
                "writes to the same storage, and start afresh."
            )
