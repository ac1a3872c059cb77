"""Opening a store as lazy arrays and tiles."""

import functools
import json
import uuid
from typing import TYPE_CHECKING, Any

import numpy as np
from fsspec import AbstractFileSystem

from .._base.records import from_plain
from .._engine.graph.calls import Call
from .._engine.graph.solving import Chunked, equal_chunks
from .._engine.graph.tiling import Layout
from .._engine.tile.bundle import Bundle, MemoryBundle
from .._engine.tile.embedding import Embedding
from .._engine.tile.ordering import ATLAS_ARRAYS
from .._engine.workplace import Settings, Workplace
from .._io.options import split_variable
from .._io.roles.schema import Schema
from .._io.storage import read_file
from .._model.kernel.covariance import kernel_from_json
from .._model.predict.training_set import TrainingSet
from .backend import StrictStore
from .contents import ATLAS, FORMAT_VERSION, GRID, ROOT, Contents, Handle, Origin, record_of
from .description import restore
from .pack import Pack, StoredTile
from .rows import RowArray

if TYPE_CHECKING:
    from .._io.grid import Grid


class Reader:
    """Read the parts of a store of today's version. Those of older ones derive from this."""

    def __init__(self, store: Handle, root: dict[str, Any]) -> None:
        self.store = store
        self.record = self._record(root)
        groups = [GRID] if self.record["has_grid"] else []
        self.members = _members(store, root, [*self.record["arrays"], *groups])
        self.rows = {name: RowArray(name, self.members[name]) for name in self.record["arrays"]}
        self.atlas = self._atlas()

    def _record(self, root: dict[str, Any]) -> dict[str, Any]:
        return record_of(root)

    def _atlas(self) -> dict[str, np.ndarray]:
        packs = self.record["packs"]
        self._pack = Pack(self.store, ATLAS, packs["atlas"], packs["seal"])
        return self._pack.load(name for name in packs["atlas"] if "model/" not in name)

    def tiles(self) -> list[Bundle]:
        types = self.record["packs"]["tile"]
        pairs = zip(self.atlas["sizes"].tolist(), self.atlas["seals/tiles"].tolist(), strict=True)
        return [StoredTile(self.store, t, types, *pair) for t, pair in enumerate(pairs)]

    def reads(self, name: str, n_rows: int, chunk_rows: int) -> list[tuple[Any, ...]]:
        """Return a function and its arguments for each chunk of an array at the root."""
        seals = enumerate(self.atlas[f"seals/{name}"].tolist())
        return [(RowArray.read, self.rows[name], self.store, *seal) for seal in seals]

    def plain(self, key: str, allow_pickle: bool | None = False) -> Any:
        """Return some fitted state of the record, as plain data."""
        return restore(self.record[key], lambda name: self._pack.read(name), allow_pickle)

    def fitted(self, key: str, allow_pickle: bool | None = False) -> Any:
        return from_plain(self.plain(key, allow_pickle))

    def sparse_in_grid(self) -> frozenset[str]:
        """Name the arrays of the grid that may lack chunks without being damaged."""
        return frozenset()


def read_store(
    filesystem: AbstractFileSystem,
    path: str,
    root: dict[str, Any],
    place: Workplace,
    allow_pickle: bool | None = False,
    has_root: bool = True,
    reader: type[Reader] = Reader,
) -> Contents:
    """Open a store. ``root`` is its parsed root file, which a store on trial does not have yet."""
    handle = Handle(filesystem, path, record_of(root).get("id") if has_root else None)
    if (version := record_of(root)["format_version"]) not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"The store {handle.url} has format version {version}, and this release "
            f"reads up to {FORMAT_VERSION}. Upgrade dask-whiten to open it."
        )
    store = reader(handle, root)
    record, token = store.record, uuid.uuid4().hex
    training = _training_set(store)
    grid = _grid(store) if record["has_grid"] else None
    sampled = [split_variable(path)[0] for _, path in training.schema.covariates if path]
    origin = Origin(token, False, (handle.url, *sampled), record["input_rows"], grid, handle.url)
    arrays = _arrays(store, training.n_rows, token) if store.rows else None
    fitted = None
    if record["model"] is not None:
        fitted = functools.partial(store.fitted, "model", allow_pickle)
    return Contents(training, origin, place, arrays, fitted)


def _training_set(store: Reader) -> TrainingSet:
    record, tiles = store.record, store.tiles()
    atlas = MemoryBundle(
        {name: store.atlas[name] for name in ATLAS_ARRAYS}, {"n_tiles": len(tiles)}
    )
    return TrainingSet(
        Schema.from_json(record["columns"]),
        Settings(**record["settings"]),
        Layout(Embedding(**record["embedding"]), atlas, tiles, tiles),
        kernel_from_json(record["kernel"], store.fitted("local_kernel")),
        holds_variance=record["holds_variance"],
        holds_residuals=record["holds_residuals"],
        is_estimated=record.get("is_estimated", False),
        context=store.fitted("context"),
        rasters=store.fitted("rasters") or (),
    )


def _members(handle: Handle, root: dict[str, Any], needed: list[str]) -> dict[str, Any]:
    """Return all metadata. The root has a copy, unless Zarr has since rewritten it without."""
    members = (root.get("consolidated_metadata") or {}).get("metadata", {})
    for name in set(needed) - members.keys():
        with handle.diagnosing(name):
            members[name] = json.loads(read_file(handle.filesystem, f"{handle.path}/{name}/{ROOT}"))
    return members


def _grid(store: Reader) -> "Grid":
    from .._io.grid import Grid

    handle = store.store
    where = handle.filesystem, f"{handle.path}/{GRID}"
    with handle.diagnosing("its grid"):
        return Grid.load(StrictStore(*where, store.sparse_in_grid(), handle.check_current))


def _arrays(store: Reader, n_rows: int, token: str) -> Chunked:
    rows = store.rows
    shape = n_rows, rows["row"].chunk_rows
    calls = {
        name: [
            Call((f"read.{name}-{token}", k), *read)
            for k, read in enumerate(store.reads(name, *shape))
        ]
        for name in rows
    }
    templates = {name: array.template for name, array in rows.items()}
    return Chunked(calls, templates, equal_chunks(*shape))
