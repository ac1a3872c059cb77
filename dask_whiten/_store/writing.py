"""Streaming a result into a store. Exactly one task writes each chunk."""

import dataclasses
import functools
import operator
import uuid
from typing import Any

import numpy as np
import zarr
from zarr.buffer import cpu
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore, StorePath

from .._base.errors import consolidating
from .._engine.graph.calls import Call
from .._engine.graph.executor import execute
from .._engine.graph.job import Job
from .._engine.graph.solving import Chunked
from .._engine.tile.bundle import Bundle, MemoryBundle, offsets_of
from .._engine.tile.chunks import cast
from .._engine.tile.folder import Folder, writing_to
from .._engine.tile.ordering import ATLAS_ARRAYS
from .._io.storage import entry_type, files_under, make_parents, remove, write_files
from .._model.fitting import linear_model
from .._model.least_squares import factor_of, fit_from_factors
from .._model.training_set import TrainingSet
from .backend import check_chunks, zarr_store
from .contents import (
    ORDER_ARRAYS,
    RECORD,
    ROOT,
    VARIABLES,
    Contents,
    labels,
    make_record,
    tile_starts,
)
from .description import describe
from .reading import read_store
from .target import Target

_BLOCK_ROWS, _MODEL_CHUNK, _MOST_TREND_COLUMNS = 2**16, 2**26, 256
_EVERY_CHUNK: Any = {"write_empty_chunks": True}


def write_store(target: Target, contents: Contents, dtype: str | None = None) -> Contents:
    """Write and put in place. Returns the same contents, backed by the store."""
    training, origin, arrays = contents.training, contents.origin, contents.arrays
    dtype, progress = dtype or training.settings.dtype, contents.place.progress
    name = f"{origin.id}-{dtype}" if origin.resumable else uuid.uuid4().hex
    filesystem, draft = target.filesystem, target.draft(name)
    path, done = f"{draft}/store", Folder(filesystem, f"{draft}/done")
    training = dataclasses.replace(
        training, settings=dataclasses.replace(training.settings, dtype=dtype)
    )
    contents = dataclasses.replace(contents, training=training)
    block_rows = min(max(training.layout.sizes), _BLOCK_ROWS)
    (templates,) = execute(
        "", [Call(f"types-{uuid.uuid4().hex}", _templates, training.layout.tiles[0])], False
    )
    try:
        with writing_to(target.url):
            # Without a root, a swap took the chunks or there are none.
            if origin.resumable and not entry_type(filesystem, f"{path}/{ROOT}"):
                target.discard_drafts()
            make_parents(filesystem, [f"{done.path}/"])
            store = zarr_store(filesystem, path, read_only=False)
            # Zarr makes several requests for each array, so they are set up in memory.
            files: dict[str, Any] = {}
            root = zarr.open_group(MemoryStore(files), mode="w", zarr_format=3)
            declared = _declare(root, training, arrays, templates, block_rows)
            _write_small(root, training)
            write_files(filesystem, path, {key: data.to_bytes() for key, data in files.items()})
            if origin.grid is not None:
                remove(filesystem, f"{path}/grid")
                origin.grid.save(store, "grid")
                files.update(_descriptions(filesystem, path, "grid"))
        rows, tiles = ({n: _bind(store, array) for n, array in part.items()} for part in declared)
        job = Job(done, progress, resume=origin.resumable)
        written = _write_chunks(job, target.url, training, arrays, rows, tiles)
        before = set(files)
        model = describe(_fitted(contents, job, written), functools.partial(_keep, root))
        rasters = describe(training.rasters, functools.partial(_keep, root))
        with consolidating():
            root = zarr.consolidate_metadata(root.store)
        root.attrs[RECORD] = make_record(contents, block_rows, list(templates), model, rasters)
        target.check_held()
        with writing_to(target.url):
            write_files(filesystem, path, {k: files[k].to_bytes() for k in files.keys() - before})
            write_files(filesystem, path, {ROOT: files[ROOT].to_bytes()})
            check_chunks(filesystem, path)
            read_store(filesystem, path, contents.place)  # one that does not open replaces nothing
        target.commit(path)
    except BaseException:
        if not origin.resumable:
            target.discard_drafts()
        raise
    target.discard_drafts()
    return read_store(filesystem, target.path, contents.place)


def _templates(tile: Bundle) -> dict[str, np.ndarray]:
    return {name: tile.read(name, 0, 0) for name in tile.names if name not in ORDER_ARRAYS}


def _stores_trend(training: TrainingSet) -> bool:
    """A wide table's least squares would cost more than writing it."""
    n_targets = len(training.schema.targets)
    return n_targets > 0 and training.schema.n_encoded + n_targets <= _MOST_TREND_COLUMNS


def _fitted(contents: Contents, job: Job, written: list[Bundle]) -> tuple[Any, ...] | None:
    """A whitened table's trend comes from the factors that were taken as its chunks went by."""
    training, arrays = contents.training, contents.arrays
    if arrays is None:
        return contents.fitted and contents.fitted()
    if not _stores_trend(training):
        return None
    read = operator.methodcaller("read", "factor")
    factors = [job.task("factor", k, read, chunk) for k, chunk in enumerate(written)]
    shape = training.n_rows, arrays.templates["X"].shape[1]
    fit = fit_from_factors(factors, shape, arrays.templates["y"].ndim, training.settings.dtype)
    model = linear_model(training, fit)
    return model.trend, model.spread, None


def _keep(root: zarr.Group, array: np.ndarray) -> str:
    name = f"model/{len(root.require_group('model'))}"
    _create(root, name, array, len(array), min(len(array), _MODEL_CHUNK))[:] = array
    return name


def _create(
    root: zarr.Group,
    name: str,
    template: np.ndarray,
    n_rows: int,
    chunk_rows: int,
    dims: Any = None,
) -> zarr.Array:
    """Whitened floats are noise and do not compress, so they only get a checksum."""
    is_float = template.dtype.kind == "f"
    squeeze = [] if is_float else [BloscCodec(cname="lz4", clevel=1, shuffle="shuffle")]
    return root.create_array(
        name,
        shape=(n_rows, *template.shape[1:]),
        chunks=(max(chunk_rows, 1), *(max(width, 1) for width in template.shape[1:])),
        dtype=template.dtype,
        fill_value=np.nan if is_float else -1 if template.dtype.kind == "i" else 0,
        compressors=[*squeeze, Crc32cCodec()],
        dimension_names=dims,
        config=_EVERY_CHUNK,
    )


def _declare(
    root: zarr.Group,
    training: TrainingSet,
    arrays: Chunked | None,
    templates: dict[str, np.ndarray],
    block_rows: int,
) -> tuple[dict[str, zarr.Array], dict[str, zarr.Array]]:
    """Create the large arrays. Returns those by row, and of those by tile."""
    rows = {}
    for name, template in arrays.templates.items() if arrays else ():
        template = template if name == "row" else template.astype(training.settings.dtype)
        dims = VARIABLES[name][: template.ndim]
        rows[name] = _create(root, name, template, training.n_rows, training.chunks[0], dims)
    templates = {**templates, "level": np.empty(0), "order": np.empty(0, np.int32)}
    n_slots = tile_starts(training.layout.sizes, block_rows)[-1]
    tiles = {n: _create(root, f"tiles/{n}", t, n_slots, block_rows) for n, t in templates.items()}
    return rows, tiles


def _write_small(root: zarr.Group, training: TrainingSet) -> None:
    for name, names in labels(training).items():
        options: dict[str, Any] = {"dimension_names": [name], "dtype": str, "config": _EVERY_CHUNK}
        root.create_array(name, shape=len(names), chunks=(len(names),), **options)[:] = names
    small = {name: training.layout.atlas.read(name) for name in ATLAS_ARRAYS}
    for name, array in {**small, "sizes": np.array(training.layout.sizes)}.items():
        _create(root, f"atlas/{name}", array, len(array), len(array))[:] = array


def _descriptions(filesystem: Any, path: str, group: str) -> dict[str, Any]:
    """The metadata files of a group that is already in the store at ``path``."""
    keys = (f"{group}/{name}" for name in files_under(filesystem, f"{path}/{group}"))
    return {
        key: cpu.Buffer.from_bytes(filesystem.cat_file(f"{path}/{key}"))
        for key in keys
        if key.endswith(f"/{ROOT}")
    }


def _bind(store: Any, declared: Any) -> zarr.Array:
    """The array in ``store`` that was declared in memory, with no request."""
    place = StorePath(store, declared.path)
    return zarr.Array(zarr.AsyncArray(declared.metadata, place, _EVERY_CHUNK))


def _write_chunks(
    job: Job,
    url: str,
    training: TrainingSet,
    arrays: Chunked | None,
    rows: dict[str, zarr.Array],
    tiles: dict[str, zarr.Array],
) -> list[Bundle]:
    """Returns what `_write_rows` gives for each chunk."""
    layout = training.layout
    starts = tile_starts(layout.sizes, tiles["row"].chunks[0])
    shared_rows, shared_tiles = (
        job.task("arrays", k, dict, tuple(group.items())) for k, group in enumerate((rows, tiles))
    )
    steps = [
        job.step("keep", t, _write_tile, url, shared_tiles, starts[t], starts[t + 1], tile, order)
        for t, (tile, order) in enumerate(zip(layout.tiles, layout.orders, strict=True))
    ]
    if arrays is not None:
        for k, start in enumerate(offsets_of(arrays.sizes)[:-1].tolist()):
            chunk = start, [arrays.calls[name][k] for name in rows], _stores_trend(training)
            steps.append(job.step("write", k, _write_rows, url, shared_rows, *chunk))
    return job.run("Solve, write" if arrays else "Write", steps)[len(layout.tiles) :]


def _write_rows(
    url: str, targets: dict[str, zarr.Array], start: int, blocks: list[np.ndarray], factors: bool
) -> MemoryBundle:
    stored = {}
    with writing_to(url):
        for (name, target), block in zip(targets.items(), blocks, strict=True):
            target[start : start + len(block)] = stored[name] = cast(name, block, target.dtype)
    return MemoryBundle({"factor": factor_of(stored["X"], stored["y"])} if factors else {})


def _write_tile(
    url: str, targets: dict[str, zarr.Array], start: int, stop: int, tile: Bundle, order: Bundle
) -> MemoryBundle:
    for name, target in targets.items():
        padded = np.zeros((stop - start, *target.shape[1:]), target.dtype)
        (order if name in ORDER_ARRAYS else tile).read_into(name, 0, padded[: tile.meta["n"]])
        with writing_to(url):
            if padded.size:
                target[start:stop] = padded
    return MemoryBundle({})
