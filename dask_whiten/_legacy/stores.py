"""The readers of stores of earlier versions, each as its difference from today's."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import zarr

from .._engine.graph.solving import equal_chunks
from .._engine.tile.bundle import Bundle, offsets_of, plain
from .._engine.tile.ordering import ATLAS_ARRAYS
from .._store.backend import StrictStore
from .._store.contents import FORMAT_VERSION, GRID, ORDER_ARRAYS, VARIABLES, Handle, record_of
from .._store.reading import Reader
from .pickles import released_params
from .records import upgraded_parts

_TILE_ARRAYS = ("coords", "values", "row", "position", "arrival", *ORDER_ARRAYS)


def reader_of(root: dict[str, Any]) -> type[Reader]:
    """Choose the reader for the store that has this root file."""
    version = record_of(root)["format_version"]
    if version == FORMAT_VERSION:
        return Reader
    return _Version1 if version == 1 else _Released


class _Released(Reader):
    """Read versions 2 and 3, which have today's files with older records in them."""

    def _record(self, root: dict[str, Any]) -> dict[str, Any]:
        lacking = dict.fromkeys(("model", "rasters", "local_kernel", "context"))
        return {**lacking, "holds_residuals": False, **record_of(root)}

    def plain(self, key: str, allow_pickle: bool | None = False) -> Any:
        stored = super().plain(key, allow_pickle)
        if key != "model":
            return stored
        *parts, description = stored
        if description is not None:
            params, *rest = description
            description = released_params(params, self.record["columns"]["sphere"]), *rest
        return *upgraded_parts(self.record["format_version"], parts), description

    def sparse_in_grid(self) -> frozenset[str]:
        """Early stores lack the chunks of only the fill value, which an axis never has."""
        from .._io.grid import EVERY_CHUNK

        if self.members[GRID]["attributes"].get(EVERY_CHUNK):
            return frozenset()
        sparse = set()
        for key, array in self.members.items():
            group, _, name = key.partition("/")
            is_axis = array.get("dimension_names") == [name] and array["shape"] != [1]
            if group == GRID and not is_axis:
                sparse.add(name)
        return frozenset(sparse)


@contextlib.contextmanager
def _guarded(store: Handle, what: str) -> Iterator[None]:
    """Read the root again afterwards. Version 1 has no seals, so two stores could be mixed."""
    with store.diagnosing(what):
        yield
    store.check_current()


@functools.lru_cache(maxsize=8)
def _root(store: Handle) -> Any:
    """Open the root, which has every array's metadata, once in each process."""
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


class _Version1(_Released):
    """Read version 1, in which everything is a Zarr array, and which has no fitted state."""

    def _record(self, root: dict[str, Any]) -> dict[str, Any]:
        record = super()._record(root)
        names = [name for name in VARIABLES if name != "y" or record["columns"]["targets"]]
        return {**record, "arrays": names, "holds_variance": False}

    def _atlas(self) -> dict[str, np.ndarray]:
        with _guarded(self.store, "its description"):
            root = _root(self.store)
            return {name: root[f"atlas/{name}"][:] for name in (*ATLAS_ARRAYS, "sizes")}

    def tiles(self) -> list[Bundle]:
        """Return the tiles, each of which starts at a multiple of ``block_rows``."""
        sizes, block = self.atlas["sizes"].tolist(), self.record["block_rows"]
        starts = offsets_of(-(-size // block) * block for size in sizes).tolist()
        return [_Tile(self.store, *tile, block) for tile in zip(starts, sizes, strict=False)]

    def reads(self, name: str, n_rows: int, chunk_rows: int) -> list[tuple[Any, ...]]:
        edges = offsets_of(equal_chunks(n_rows, chunk_rows)).tolist()
        return [(_read, self.store, name, *edges[k : k + 2]) for k in range(len(edges) - 1)]
