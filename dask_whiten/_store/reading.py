"""Opening a store as lazy arrays and tiles."""

import functools
import json
import uuid
from collections.abc import Mapping
from typing import Any

import numpy as np
from fsspec import AbstractFileSystem

from .._engine.graph.calls import Call
from .._engine.graph.solving import Chunked, equal_chunks
from .._engine.graph.tiling import Layout
from .._engine.settings import Settings
from .._engine.tile.bundle import Bundle, MemoryBundle
from .._engine.tile.embedding import Embedding
from .._engine.tile.ordering import ATLAS_ARRAYS
from .._engine.tile.schema import Schema
from .._engine.workplace import Workplace
from .._io.options import split_variable
from .._io.paths import PathLike
from .._io.storage import read_file
from .._model.kernel.covariance import kernel_from_json
from .._model.training_set import TrainingSet
from .backend import StrictStore
from .contents import ATLAS, FORMAT_VERSION, GRID, ROOT, VARIABLES, Contents, Origin, record_of
from .description import restore
from .handle import Handle
from .pack import Pack
from .rows import RowArray
from .stored_tiles import StoredTile
from .target import readable
from .version_1 import Version1
from .version_2 import upgraded_parts


class Packs:
    """Where a store keeps its atlas, tiles, fitted arrays and chunks."""

    def __init__(self, store: Handle, record: dict[str, Any], rows: dict[str, RowArray]) -> None:
        self.store, self.rows, packs = store, rows, record["packs"]
        self.pack, self.types = Pack(store, ATLAS, packs["atlas"], packs["seal"]), packs["tile"]
        self.atlas = self.pack.load(name for name in packs["atlas"] if "model/" not in name)

    def tiles(self) -> list[Bundle]:
        pairs = zip(self.atlas["sizes"].tolist(), self.atlas["seals/tiles"].tolist(), strict=True)
        return [StoredTile(self.store, t, self.types, *pair) for t, pair in enumerate(pairs)]

    def read(self, name: str) -> np.ndarray:
        return self.pack.read(name)

    def reads(self, name: str, n_rows: int, chunk_rows: int) -> list[tuple[Any, ...]]:
        """A function and its arguments for each chunk of an array at the root."""
        seals = enumerate(self.atlas[f"seals/{name}"].tolist())
        return [(RowArray.read, self.rows[name], self.store, *seal) for seal in seals]


def open_store(
    path: PathLike, storage_options: Mapping[str, Any] | None, allow_pickle: bool | None = False
) -> Contents:
    place = Workplace(storage_options=storage_options)
    return read_store(*readable(path, storage_options), place, allow_pickle)


def read_store(
    filesystem: AbstractFileSystem,
    path: str,
    root: dict[str, Any],
    place: Workplace,
    allow_pickle: bool | None = False,
    has_root: bool = True,
) -> Contents:
    """``root`` is the parsed root file, which a store on trial does not have yet."""
    record, token = record_of(root), uuid.uuid4().hex
    handle = Handle(filesystem, path, record.get("id") if has_root else None)
    if (version := record["format_version"]) not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"The store {handle.url} has format version {version}, and this release "
            f"reads up to {FORMAT_VERSION}. Upgrade dask-whiten to open it."
        )
    schema, settings = Schema.from_json(record["columns"]), Settings(**record["settings"])
    if version == 1:
        names = [name for name in VARIABLES if name != "y" or schema.targets]
        record = {**record, "arrays": names, "holds_variance": False}
    members = _members(handle, root, [*record["arrays"], *[GRID] * record["has_grid"]])
    rows = {name: RowArray(name, members[name]) for name in record["arrays"]}
    store = Version1(handle, record) if version == 1 else Packs(handle, record, rows)
    tiles = store.tiles()
    atlas = MemoryBundle({n: store.atlas[n] for n in ATLAS_ARRAYS}, {"n_tiles": len(tiles)})
    layout = Layout(Embedding(**record["embedding"]), atlas, tiles, tiles)
    kernel = kernel_from_json(
        record["kernel"], restore(record.get("local_kernel"), store.read, False)
    )
    rasters = restore(record.get("rasters", ()), store.read, False)
    held = record["holds_variance"], record.get("holds_residuals", False)
    context = restore(record.get("context"), store.read, False)
    training = TrainingSet(schema, settings, layout, kernel, *held, context, rasters=rasters)

    grid = _grid(handle, members) if record["has_grid"] else None
    sampled = [split_variable(path)[0] for _, path in schema.covariates if path]
    paths = handle.url, *sampled
    origin = Origin(token, False, paths, record["input_rows"], grid, handle.url, version)
    arrays = _arrays(store, rows, training.n_rows, token) if rows else None
    fitted = None
    if record.get("model") is not None:
        fitted = functools.partial(_fitted, version, record["model"], store.read, allow_pickle)
    return Contents(training, origin, place, arrays, fitted)


def _fitted(version: int, *arguments: Any) -> tuple[Any, ...]:
    *parts, estimator = restore(*arguments)
    return *(upgraded_parts(*parts) if version == 2 else parts), estimator


def _members(handle: Handle, root: dict[str, Any], needed: list[str]) -> dict[str, Any]:
    """The root has a copy of all metadata, unless Zarr has since rewritten it without."""
    members = (root.get("consolidated_metadata") or {}).get("metadata", {})
    for name in set(needed) - members.keys():
        with handle.diagnosing(name):
            members[name] = json.loads(read_file(handle.filesystem, f"{handle.path}/{name}/{ROOT}"))
    return members


def _grid(handle: Handle, members: dict[str, Any]) -> Any:
    """Early stores lack the chunks of only the fill value, which an axis never has."""
    from .._io.grid import EVERY_CHUNK, Grid

    sparse = set()
    for key, array in () if members[GRID]["attributes"].get(EVERY_CHUNK) else members.items():
        group, _, name = key.partition("/")
        is_axis = array.get("dimension_names") == [name] and array["shape"] != [1]
        if group == GRID and not is_axis:
            sparse.add(name)
    where = handle.filesystem, f"{handle.path}/{GRID}"
    with handle.diagnosing("its grid"):
        return Grid.load(StrictStore(*where, frozenset(sparse), handle.check_current))


def _arrays(store: Packs | Version1, rows: dict[str, RowArray], n_rows: int, token: str) -> Chunked:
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
