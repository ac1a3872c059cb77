"""Opening a store as lazy arrays and tiles."""

import uuid
from typing import Any

import numpy as np
import zarr
from fsspec import AbstractFileSystem

from .._cloud import Cloud
from .._covariance import kernel_from_json
from .._io.paths import full_url
from .._pipeline.calls import Call
from .._pipeline.solving import Chunked, equal_chunks
from .._pipeline.tiling import Layout
from .._settings import Settings
from .._tile.bundle import Bundle, MemoryBundle, offsets_of, plain
from .._tile.geometry import Embedding
from .._tile.ordering import ATLAS_ARRAYS
from .._tile.schema import Schema
from .backend import StrictStore, zarr_store
from .contents import (
    FORMAT_VERSION,
    ORDER_ARRAYS,
    TILE_ARRAYS,
    VARIABLES,
    Origin,
    read_record,
    tile_starts,
)


class _Store:
    """A handle that is small enough to travel in every task."""

    def __init__(self, filesystem: AbstractFileSystem, path: str, store_id: str) -> None:
        self.filesystem, self.path, self.id = filesystem, path, store_id
        self._arrays: dict[str, Any] = {}

    def __reduce__(self) -> tuple:
        return _Store, (self.filesystem, self.path, self.id)

    def __dask_tokenize__(self) -> tuple[str, str]:
        return self.path, self.id

    def backend(self) -> StrictStore:
        return StrictStore(zarr_store(self.filesystem, self.path, read_only=True))

    def array(self, name: str) -> zarr.Array:
        if name not in self._arrays:
            self._arrays[name] = zarr.open_array(self.backend(), path=name, mode="r", zarr_format=3)
        return self._arrays[name]

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        url = full_url(self.filesystem, self.path)
        try:
            return plain(self.array(name)[start:stop])
        except (FileNotFoundError, ValueError, RuntimeError) as error:
            raise ValueError(
                f"The store {url} is damaged: {name} cannot be read ({error}). Write it again."
            ) from None
        finally:
            # Checked after the read, so that chunks of two stores can never be mixed.
            if (read_record(self.filesystem, self.path) or {}).get("id") != self.id:
                raise ValueError(
                    f"The store {url} was replaced or removed after it was opened, or a worker "
                    "cannot see it. Open it again."
                )


class _StoredTile(Bundle):
    """A tile and its order."""

    names = (*TILE_ARRAYS, *ORDER_ARRAYS)

    def __init__(self, store: _Store, start: int, n_rows: int, block_rows: int) -> None:
        self.store, self.start, self.block_rows = store, start, block_rows
        self.meta = {"n": n_rows}

    def __dask_tokenize__(self) -> tuple[str, str, int]:
        return self.store.path, self.store.id, self.start

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        rows = range(self.start, self.start + self.meta["n"])[start:stop]
        return self.store.read(f"tiles/{name}", rows.start, rows.stop)

    def take(self, name: str, rows: np.ndarray) -> np.ndarray:
        return self._take_by_runs(name, rows, self.block_rows)


def read_store(filesystem: AbstractFileSystem, path: str) -> tuple[Cloud, Chunked, Origin]:
    url, record = full_url(filesystem, path), read_record(filesystem, path) or {}
    if record.get("format_version") != FORMAT_VERSION:
        raise ValueError(
            f"The store {url} has format version {record.get('format_version')}, and this release "
            f"reads version {FORMAT_VERSION}. Upgrade dask-whiten to open it."
        )
    store, token = _Store(filesystem, path, record["id"]), uuid.uuid4().hex
    schema, settings = Schema.from_json(record["columns"]), Settings(**record["settings"])
    sizes, block_rows = store.read("atlas/sizes").tolist(), record["block_rows"]
    tiles: list[Bundle] = [
        _StoredTile(store, start, size, block_rows)
        for start, size in zip(tile_starts(sizes, block_rows), sizes, strict=False)
    ]
    atlas = MemoryBundle(
        {name: store.read(f"atlas/{name}") for name in ATLAS_ARRAYS}, {"n_tiles": len(sizes)}
    )
    layout = Layout(Embedding(**record["embedding"]), atlas, tiles, tiles)
    cloud = Cloud(schema, settings, layout, kernel_from_json(record["kernel"]))

    names = [name for name in VARIABLES if name != "y" or schema.targets]
    templates = {name: store.read(name, 0, 0) for name in names}
    chunks = equal_chunks(cloud.n_rows, store.array("row").chunks[0])
    edges = offsets_of(chunks).tolist()
    calls = {
        name: [
            Call((f"read.{name}-{token}", k), _Store.read, store, name, *edges[k : k + 2])
            for k in range(len(chunks))
        ]
        for name in names
    }
    grid = None
    if record["has_grid"]:
        from .._io.grid import Grid

        grid = Grid.load(store.backend(), "grid")
    origin = Origin(token, False, (url,), record["input_rows"], grid, url)
    return cloud, Chunked(calls, templates, chunks), origin
