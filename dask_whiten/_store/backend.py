"""Zarr stores over an fsspec file system, in which every chunk is written."""

import asyncio
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import zarr
from fsspec import AbstractFileSystem
from zarr.storage import WrapperStore

from .._base.errors import count
from .._io.disk import WriteError
from .._io.paths import full_url
from .._io.storage import files_under, read_file, remove_file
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


def check_present(filesystem: AbstractFileSystem, path: str, missing: list[str]) -> None:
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
