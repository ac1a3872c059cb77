"""Zarr stores over an fsspec file system, in which every chunk is written."""

import asyncio
import re
from collections.abc import Callable
from typing import Any

from fsspec import AbstractFileSystem
from zarr.storage import WrapperStore

from .._io.storage import read_file
from .._io.zarr_access import zarr_store
from .draft import Draft

_CHUNK = re.compile(r"(.*)/c(/\d+)*")


class StrictStore(WrapperStore):
    """A missing chunk is damage, except in ``sparse`` arrays. Zarr would read the fill value.

    ``check`` is called after each chunk is read.
    """

    def __init__(
        self,
        filesystem: AbstractFileSystem,
        path: str,
        sparse: frozenset[str] = frozenset(),
        check: Callable[[], None] | None = None,
    ) -> None:
        super().__init__(zarr_store(filesystem, path, read_only=True))
        self.filesystem, self.folder, self.sparse, self.check = filesystem, path, sparse, check

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if byte_range is not None:
            return await super().get(key, prototype, byte_range)
        data = await asyncio.to_thread(self._read, key)
        return None if data is None else prototype.buffer.from_bytes(data)

    def _read(self, key: str) -> bytes | None:
        chunk = _CHUNK.fullmatch(key)
        try:
            return read_file(self.filesystem, f"{self.folder}/{key}")
        except (FileNotFoundError, NotADirectoryError):
            if chunk and chunk[1] not in self.sparse:
                raise FileNotFoundError(f"its chunk {key} is missing") from None
            return None
        finally:
            if chunk and self.check:
                self.check()


class DraftStore(WrapperStore):
    """One group of a draft, as a store of its own: Zarr would otherwise write the root early."""

    def __init__(self, draft: Draft, group: str) -> None:
        super().__init__(zarr_store(draft.filesystem, f"{draft.path}/{group}", read_only=False))
        self.draft, self.group = draft, group

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(self.draft.write, {f"{self.group}/{key}": value.to_bytes()})
