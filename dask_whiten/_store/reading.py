"""Opening a store as lazy arrays and tiles."""

import contextlib
import dataclasses
import functools
import uuid
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import zarr
from fsspec import AbstractFileSystem

from .._engine.graph.calls import Call
from .._engine.graph.solving import Chunked, equal_chunks
from .._engine.graph.tiling import Layout
from .._engine.settings import Settings
from .._engine.tile.bundle import Bundle, MemoryBundle, offsets_of, plain
from .._engine.tile.embedding import Embedding
from .._engine.tile.ordering import ATLAS_ARRAYS
from .._engine.tile.schema import Schema
from .._engine.workplace import Workplace
from .._io.options import split_variable
from .._io.paths import PathLike, full_url
from .._model.covariance import kernel_from_json
from .._model.training_set import TrainingSet
from .backend import StrictStore, load_grid, zarr_store
from .contents import (
    FORMAT_VERSION,
    ORDER_ARRAYS,
    TILE_ARRAYS,
    VARIABLES,
    Contents,
    Origin,
    read_record,
    tile_starts,
)
from .description import restore
from .target import readable


@dataclasses.dataclass(frozen=True)
class _Store:
    """A handle that is small enough to travel in every task."""

    filesystem: AbstractFileSystem
    path: str
    id: str

    def backend(self) -> StrictStore:
        return StrictStore(zarr_store(self.filesystem, self.path, read_only=True))

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        with self.guarded(name):
            return plain(_array(self, name)[start:stop])

    @contextlib.contextmanager
    def guarded(self, what: str) -> Iterator[None]:
        url = full_url(self.filesystem, self.path)
        try:
            yield
        except (FileNotFoundError, ValueError, RuntimeError) as error:
            raise ValueError(
                f"The store {url} is damaged: {what} cannot be read ({error}). Write it again."
            ) from None
        finally:
            # Checked after the read, so that chunks of two stores can never be mixed.
            if (read_record(self.filesystem, self.path) or {}).get("id") != self.id:
                raise ValueError(
                    f"The store {url} was replaced or removed after it was opened, or a worker "
                    "cannot see it. Open it again."
                )


@functools.lru_cache(maxsize=8)
def _root(store: _Store) -> zarr.Group:
    """The root has every array's metadata, so a process fetches it once."""
    return zarr.open_group(store.backend(), mode="r", zarr_format=3)


def _array(store: _Store, name: str) -> Any:
    return _root(store)[name]


class _StoredTile(Bundle):
    """A tile and its order."""

    def __init__(
        self, store: _Store, names: tuple[str, ...], start: int, n_rows: int, block_rows: int
    ) -> None:
        self.store, self.names, self.start, self.block_rows = store, names, start, block_rows
        self.meta = {"n": n_rows}

    def __dask_tokenize__(self) -> tuple[str, str, int]:
        return self.store.path, self.store.id, self.start

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        rows = range(self.start, self.start + self.meta["n"])[start:stop]
        return self.store.read(f"tiles/{name}", rows.start, rows.stop)

    def take(self, name: str, rows: np.ndarray) -> np.ndarray:
        return self._take_by_runs(name, rows, self.block_rows)


def open_store(
    path: PathLike, storage_options: Mapping[str, Any] | None, allow_pickle: bool = False
) -> Contents:
    place = Workplace(storage_options=storage_options)
    return read_store(*readable(path, storage_options), place, allow_pickle)


def read_store(
    filesystem: AbstractFileSystem, path: str, place: Workplace, allow_pickle: bool = False
) -> Contents:
    url, record = full_url(filesystem, path), read_record(filesystem, path) or {}
    if record.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"The store {url} has format version {record.get('format_version')}, and this release "
            f"reads up to {FORMAT_VERSION}. Upgrade dask-whiten to open it."
        )
    store, token = _Store(filesystem, path, record["id"]), uuid.uuid4().hex
    schema, settings = Schema.from_json(record["columns"]), Settings(**record["settings"])
    if record["format_version"] == 1:
        names = [name for name in VARIABLES if name != "y" or schema.targets]
        record |= {"arrays": names, "tile_arrays": TILE_ARRAYS, "holds_variance": False}
    names, by_tile = record["arrays"], (*record["tile_arrays"], *ORDER_ARRAYS)
    with store.guarded("its description"):
        small = {name: _array(store, f"atlas/{name}")[:] for name in (*ATLAS_ARRAYS, "sizes")}
        templates = {name: _array(store, name)[:0] for name in names}
    sizes, block_rows = small.pop("sizes").tolist(), record["block_rows"]
    tiles: list[Bundle] = [
        _StoredTile(store, by_tile, start, size, block_rows)
        for start, size in zip(tile_starts(sizes, block_rows), sizes, strict=False)
    ]
    atlas = MemoryBundle(small, {"n_tiles": len(sizes)})
    layout = Layout(Embedding(**record["embedding"]), atlas, tiles, tiles)
    kernel = kernel_from_json(record["kernel"])
    rasters = restore(record.get("rasters", ()), store.read, False)
    held = record["holds_variance"]
    training = TrainingSet(schema, settings, layout, kernel, held, rasters=rasters)

    grid = None
    if record["has_grid"]:
        with store.guarded("its grid"):
            grid = load_grid(filesystem, path, _root(store)["grid"])
    sampled = [split_variable(path)[0] for _, path in schema.covariates if path]
    origin = Origin(token, False, (url, *sampled), record["input_rows"], grid, url)
    arrays = _arrays(store, templates, training.n_rows, token) if names else None
    fitted = None
    if record.get("model") is not None:
        fitted = functools.partial(restore, record["model"], store.read, allow_pickle)
    return Contents(training, origin, place, arrays, fitted)


def _arrays(store: _Store, templates: dict[str, np.ndarray], n_rows: int, token: str) -> Chunked:
    chunks = equal_chunks(n_rows, _array(store, "row").chunks[0])
    edges = offsets_of(chunks).tolist()
    calls = {
        name: [
            Call((f"read.{name}-{token}", k), _Store.read, store, name, *edges[k : k + 2])
            for k in range(len(chunks))
        ]
        for name in templates
    }
    return Chunked(calls, templates, chunks)
