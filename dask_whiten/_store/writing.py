"""Streaming a result into a store. Exactly one task writes each chunk."""

import functools
import json
import uuid
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import zarr
from zarr.buffer import cpu
from zarr.storage import MemoryStore

from .._base.errors import consolidating
from .._engine.graph.calls import counted_as_writer, drain
from .._engine.graph.job import Job
from .._engine.tile.bundle import Bundle, MemoryBundle
from .._engine.tile.chunks import cast
from .._engine.tile.folder import Folder
from .._engine.tile.ordering import ATLAS_ARRAYS
from .._io.disk import writing_to
from .._io.output.groups import check_chunks, check_present
from .._io.storage import files_under, read_file, remove_files
from ..kernels import local_of
from .backend import DraftStore
from .contents import ATLAS, GRID, PACKS, RECORD, ROOT, TILE, Contents, is_own, labels, make_record
from .description import describe
from .draft import UNFINISHED, Draft
from .pack import encode, encode_tile, types_of
from .reading import read_store
from .rows import EVERY_CHUNK, RowArray
from .target import StoreTarget


class Onlooker(Protocol):
    """Take notes of the tiles and the chunks as they are written, which saves a pass over them."""

    def of_tile(self, tile: Bundle) -> dict[str, np.ndarray]: ...

    def of_chunk(self, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]: ...


#: An onlooker, and the function from the job and its notes on tiles and chunks to `Model.parts`.
Fitting = tuple[Onlooker, Callable[[Job, list[Bundle], list[Bundle]], tuple[object, ...]]]


def write_store(
    target: StoreTarget, contents: Contents, fitting: Fitting | None = None
) -> Contents:
    """Write a store and put it in place. Return the same contents, backed by the store."""
    origin, dtype = contents.origin, contents.training.settings.dtype
    name = f"{origin.id}-{dtype}" if origin.resumable else uuid.uuid4().hex
    try:
        draft = target.store_draft(name, origin.resumable)
        try:
            text, keys = _write_all_but_root(draft, contents, fitting)
        except BaseException:
            drain(draft.path)
            raise
        target.check_held()
        with writing_to(target.url):
            _check_files(draft, keys)
            # One that does not open replaces nothing.
            root = json.loads(text)
            read_store(target.filesystem, draft.path, root, contents.place, has_root=False)
        draft.write({ROOT: text})
        if draft.in_place or origin.resumable:
            target.tidy(draft.end)
        if not draft.in_place:
            target.commit(draft.path)
    except BaseException:
        if not origin.resumable:
            target.discard_drafts()
        raise
    target.discard_drafts()
    return read_store(target.filesystem, target.path, root, contents.place)


def _write_all_but_root(
    draft: Draft, contents: Contents, fitting: Fitting | None
) -> tuple[bytes, list[str]]:
    """Return the root file, and the names of the others."""
    training, origin = contents.training, contents.origin
    # Zarr makes several requests for each array, so they are set up in memory.
    files: dict[str, Any] = {}
    root = zarr.open_group(MemoryStore(files), mode="w", zarr_format=3)
    rows = _declare(root, contents)
    in_grid = _write_grid(draft, contents, files)
    done = Folder(draft.filesystem, draft.done, marks=draft.marks) if origin.resumable else None
    job = Job(done, contents.place.progress, resume=origin.resumable)
    tiles, written = _write_chunks(job, draft, contents, rows, fitting[0] if fitting else None)
    model = contents.fitted() if contents.fitted and contents.arrays is None else None
    if fitting is not None:
        model = *fitting[1](job, tiles, written), None  # no estimator has saved it

    atlas = {name: training.layout.atlas.read(name) for name in ATLAS_ARRAYS}
    atlas["sizes"] = np.array(training.layout.sizes)
    for name, steps in {"tiles": tiles, **dict.fromkeys(rows, written)}.items():
        atlas[f"seals/{name}"] = np.array([step.meta[name] for step in steps], np.uint32)
    keep = functools.partial(_keep, atlas)
    fitted = {
        "model": model,
        "rasters": training.rasters,
        "local_kernel": local_of(training.kernel),
        "context": training.context,
    }
    described = {name: describe(value, keep) for name, value in fitted.items()}
    pack, seal = encode(atlas)
    packs = {"tile": tiles[0].meta["types"], "atlas": types_of(atlas), "seal": seal}
    with consolidating():
        root = zarr.consolidate_metadata(root.store)
    root.attrs[RECORD] = make_record(contents, packs, described)

    small = {key: data.to_bytes() for key, data in files.items() if key not in {ROOT, *in_grid}}
    draft.write({**small, ATLAS: pack})
    chunks = [array.key(k) for array in rows.values() for k in range(len(written))]
    keys = [*small, ATLAS, *in_grid, *chunks, *(f"{TILE}{t}" for t in range(len(tiles)))]
    return files[ROOT].to_bytes(), keys


def _check_files(draft: Draft, keys: list[str]) -> None:
    """Raise unless every file is there. Sweep up what killed workers and dead runs left."""
    found = set(files_under(draft.filesystem, draft.path))
    check_present(draft.filesystem, draft.path, [key for key in keys if key not in found])
    strays = found - {*keys, ROOT, UNFINISHED}
    if draft.in_place:  # where a user may have put something
        strays = set(filter(is_own, strays))
    remove_files(draft.filesystem, draft.path, strays)


def _keep(atlas: dict[str, np.ndarray], array: np.ndarray) -> str:
    atlas[name := f"model/{len(atlas)}"] = array
    return name


def _declare(root: zarr.Group, contents: Contents) -> dict[str, RowArray]:
    training, arrays, rows = contents.training, contents.arrays, {}
    root.create_group(PACKS)
    if arrays is None:
        return {}
    for name, names in labels(training).items():
        options: dict[str, Any] = {"dimension_names": [name], "dtype": str, "config": EVERY_CHUNK}
        root.create_array(name, shape=len(names), chunks=(len(names),), **options)[:] = names
    for name, template in arrays.templates.items():
        template = template if name == "row" else template.astype(training.settings.dtype)
        rows[name] = RowArray.declare(root, name, template, training.n_rows, training.chunks[0])
    return rows


def _write_grid(draft: Draft, contents: Contents, files: dict[str, Any]) -> list[str]:
    """Return the names of its files, and add those that describe it to ``files``."""
    if contents.origin.grid is None:
        return []
    filesystem, path = draft.filesystem, f"{draft.path}/{GRID}"
    with writing_to(draft.claim.what):
        remove_files(
            filesystem, path, [k for k in files_under(filesystem, path) if is_own(k, None)]
        )
        contents.origin.grid.save(DraftStore(draft, GRID))
        check_chunks(filesystem, path)
        keys = [f"{GRID}/{name}" for name in files_under(filesystem, path)]
        for key in (key for key in keys if key.endswith(f"/{ROOT}")):
            files[key] = cpu.Buffer.from_bytes(read_file(filesystem, f"{draft.path}/{key}"))
    return keys


def _write_chunks(
    job: Job, draft: Draft, contents: Contents, rows: dict[str, RowArray], onlooker: Onlooker | None
) -> tuple[list[Bundle], list[Bundle]]:
    """Return what the steps give for each tile, and for each chunk of rows."""
    layout, arrays = contents.training.layout, contents.arrays
    steps = [
        job.step("keep", t, _write_tile, draft, t, tile, order, onlooker)
        for t, (tile, order) in enumerate(zip(layout.tiles, layout.orders, strict=True))
    ]
    if arrays is not None:
        shared = job.task("arrays", 0, list, tuple(rows.values()))
        for k in range(len(arrays.sizes)):
            chunk = k, [arrays.calls[name][k] for name in rows], onlooker
            steps.append(job.step("write", k, _write_rows, draft, shared, *chunk))
    results = job.gather("Solve, write" if arrays else "Write", steps)
    return results[: len(layout.tiles)], results[len(layout.tiles) :]


def _write_rows(
    draft: Draft,
    targets: list[RowArray],
    k: int,
    blocks: list[np.ndarray],
    onlooker: Onlooker | None,
) -> MemoryBundle:
    stored, files, seals = {}, {}, {}
    with counted_as_writer(draft.path):
        for array, block in zip(targets, blocks, strict=True):
            stored[array.name] = cast(array.name, block, array.template.dtype)
            files[array.key(k)], seals[array.name] = array.encode(k, stored[array.name])
        draft.write(files)
    return MemoryBundle(onlooker.of_chunk(stored) if onlooker else {}, seals)


def _write_tile(
    draft: Draft, index: int, tile: Bundle, order: Bundle, onlooker: Onlooker | None
) -> MemoryBundle:
    with counted_as_writer(draft.path):
        pack, seal, types = encode_tile(tile, order)
        draft.write({f"{TILE}{index}": pack})
    notes = onlooker.of_tile(tile) if onlooker else {}
    return MemoryBundle(notes, {"tiles": seal} if index else {"tiles": seal, "types": types})
