"""The parts of a store of format version 1, in which everything is a Zarr array.

Its chunks have no seals, so the root is read again after each read, lest two stores be mixed.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import zarr

from .._engine.graph.solving import equal_chunks
from .._engine.tile.bundle import Bundle, offsets_of, plain
from .._engine.tile.ordering import ATLAS_ARRAYS
from .backend import StrictStore
from .contents import ORDER_ARRAYS
from .handle import Handle

_TILE_ARRAYS = ("coords", "values", "row", "position", "arrival", *ORDER_ARRAYS)


@contextlib.contextmanager
def _guarded(store: Handle, what: str) -> Iterator[None]:
    with store.diagnosing(what):
        yield
    store.check_current()


@functools.lru_cache(maxsize=8)
def _root(store: Handle) -> Any:
    """The root has every array's metadata, so a process fetches it once."""
    return zarr.open_group(StrictStore(store.filesystem, store.path), mode="r", zarr_format=3)


def _read(store: Handle, name: str, start: int, stop: int) -> np.ndarray:
    with _guarded(store, name):
        return plain(_root(store)[name][start:stop])


class _Tile(Bundle):
    names = _TILE_ARRAYS

    def __init__(self, store: Handle, start: int, n_rows: int, block_rows: int) -> None:
        self.store, self.start, self.block_rows = store, start, block_rows
        self.meta = {"n": n_rows}

    def __dask_tokenize__(self) -> tuple[str, str | None, int]:
        return self.store.path, self.store.id, self.start

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        rows = range(self.start, self.start + self.meta["n"])[start:stop]
        return _read(self.store, f"tiles/{name}", rows.start, rows.stop)

    def take(self, name: str, rows: np.ndarray) -> np.ndarray:
        return self._take_by_runs(name, rows, self.block_rows)


class Version1:
    """Stands in for `reading.Packs`."""

    def __init__(self, store: Handle, record: dict[str, Any]) -> None:
        self.store, self.block_rows = store, record["block_rows"]
        with _guarded(store, "its description"):
            self.atlas = {n: _root(store)[f"atlas/{n}"][:] for n in (*ATLAS_ARRAYS, "sizes")}

    def tiles(self) -> list[Bundle]:
        """Each tile starts at a multiple of ``block_rows``."""
        sizes, block = self.atlas["sizes"].tolist(), self.block_rows
        starts = offsets_of(-(-size // block) * block for size in sizes).tolist()
        return [_Tile(self.store, *tile, block) for tile in zip(starts, sizes, strict=False)]

    def read(self, name: str) -> np.ndarray:
        raise ValueError(f"The store {self.store.url} is damaged: version 1 has no {name}.")

    def reads(self, name: str, n_rows: int, chunk_rows: int) -> list[tuple[Any, ...]]:
        edges = offsets_of(equal_chunks(n_rows, chunk_rows)).tolist()
        return [(_read, self.store, name, *edges[k : k + 2]) for k in range(len(edges) - 1)]
