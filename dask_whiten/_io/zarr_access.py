"""A Zarr store over any file system that `paths.locate` gives."""

import asyncio
from typing import Any

from fsspec import AbstractFileSystem
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from .paths import is_local
from .retry import retried


def zarr_store(filesystem: AbstractFileSystem, path: str, read_only: bool) -> Store:
    """Never delete through it, as mode="w" does: Zarr would take a remote path as a pattern."""
    if is_local(filesystem):
        return LocalStore(path, read_only=read_only)
    # Zarr would copy the file system by way of JSON, which options such as a session cannot take.
    return FsspecStore(_Retrying(filesystem, asynchronous=True), read_only, path)


class _Retrying(AsyncFileSystemWrapper):
    """Read each chunk as every other file is read: with retries, and with no secret in an error."""

    def __init__(self, filesystem: AbstractFileSystem, **options: Any) -> None:
        super().__init__(filesystem, **options)
        self._cat_file = self._read

    async def _read(self, path: str, start: int | None = None, end: int | None = None) -> bytes:
        return await asyncio.to_thread(retried, self.sync_fs.cat_file, path, start=start, end=end)
