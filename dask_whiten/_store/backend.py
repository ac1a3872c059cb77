"""Zarr stores over an fsspec file system."""

from typing import Any

from fsspec import AbstractFileSystem
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from .._io.paths import is_local


def zarr_store(filesystem: AbstractFileSystem, path: str, read_only: bool) -> Store:
    if is_local(filesystem):
        return LocalStore(path, read_only=read_only)
    return FsspecStore.from_mapper(filesystem.get_mapper(path), read_only=read_only)


class StrictStore(WrapperStore):
    """Every chunk is written, so a missing one is damage. Zarr would read it as the fill value."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await super().get(key, prototype, byte_range)
        if value is None and "/c/" in key:
            raise FileNotFoundError(f"its chunk {key} is missing")
        return value
