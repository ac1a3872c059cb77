"""Files that together form one grid."""

import hashlib
from collections.abc import Hashable
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import delayed
from dask.highlevelgraph import HighLevelGraph

from ... import cf
from ...decoding import unpacked
from ...disk import WriteError
from ...formats.geotiff import MOST_TILES, geotiff_tree, is_seamless, mosaic, read_tile
from ...formats.gridded import open_tree
from ...geometry import same_crs
from ...options import SKIPPING
from ...paths import File
from ...source import Request, batched, for_each
from .datasets import in_wanted_unit
from .dimensions import sample_of
from .variables import Chosen, choose

# Beyond this, the rows are read faster file after file, and nobody writes back to such a grid.
_MOST_STEPS = 2_000_000


class Outline(NamedTuple):
    """What shows whether a file may join others."""

    names: frozenset[Hashable]  # of the requested variables that are not coordinates
    corner: tuple[str, ...]  # the first value of each axis
    n_steps: int  # along all axes
    has_axes: bool  # whether each of the coords is one
    places: str | None  # a digest that files with the same coords share
    crs: str | None


def outline_of(chosen: Chosen, request: Request) -> Outline:
    dataset, own = chosen
    indexes = [dataset.indexes[name] for name in sorted(dataset.indexes, key=str)]
    coords = [dataset[own[name]] for name in request.coords if name in own]
    spanned = {each.dims for each in coords if each.ndim == 1 and each.dims[0] in dataset.indexes}
    has_axes = len(spanned) == len(coords) > 0
    hashes: list[Any] = [
        pd.util.hash_array(each.to_numpy()).tobytes() if has_axes else sample_of(each.variable)
        for each in coords
    ]
    mapping = cf.grid_mapping(dataset, list(own.values()))
    return Outline(
        frozenset(name for name in own.values() if name in dataset.data_vars),
        tuple(str(index[:1].tolist()) for index in indexes),
        sum(map(len, indexes)),
        has_axes,
        hashlib.sha256(b"".join(hashes)).hexdigest() if hashes and all(hashes) else None,
        None if mapping is None else cf.mapping_crs(dataset[mapping].attrs),
    )


def joined(
    kind: str, files: list[File], outlines: list[Outline], request: Request
) -> Chosen | None:
    """Join the files along the coordinates in which they differ, if that keeps every cell."""
    # xarray places a file by the first value of each axis, and keeps one file for each place.
    if len({(each.names, each.corner) for each in outlines}) < len(files):
        return None
    systems = list({each.crs for each in outlines} - {None})
    if not all(same_crs(systems[0], other) for other in systems):
        return None
    if kind in ("geotiff", "raster"):
        return _mosaic(files, request) if len(files) <= MOST_TILES else None
    if not all(each.has_axes for each in outlines):  # swaths and tracks, which seldom join
        if sum(each.n_steps for each in outlines) > _MOST_STEPS:
            return None
        if len(files) > MOST_TILES and _combined_on_workers(kind, files[:2], request) is None:
            return None
    whole = _combined_on_workers(kind, files, request)
    return whole if whole and {*request.required} <= {*whole.own} else None


def _mosaic(files: list[File], request: Request) -> Chosen | None:
    tiles = mosaic(for_each(files, read_tile))
    if tiles is None or not is_seamless(tiles):
        return None
    tree = geotiff_tree(tiles, request.coords)
    if request.time is not None and request.time not in tree[""]:  # each file has its own
        return None
    return choose(tree, "", request)


def _combined_on_workers(kind: str, files: list[File], request: Request) -> Chosen | None:
    return delayed(_combined, pure=False)(batched(files, _part, kind, request)).compute()


def _combined(batches: list[list[Chosen]]) -> Chosen | None:
    parts = [part for batch in batches for part in batch]
    try:
        whole: Any = xr.combine_by_coords(
            [part.dataset for part in parts],
            data_vars="minimal",
            coords="minimal",
            compat="no_conflicts",
            join="outer",
            combine_attrs="drop_conflicts",
        )
    except (ValueError, TypeError):
        return None
    for variable in whole.variables.values():
        if variable.chunks:  # with a layer for each file, every later step would be slow
            data = variable.data
            graph = HighLevelGraph.from_collections(data.name, dict(data.dask))
            variable.data = da.Array(graph, data.name, data.chunks, dtype=data.dtype)
    return Chosen(whole, {name: own for part in parts for name, own in part.own.items()})


def _part(file: File, kind: str, request: Request) -> Chosen:
    """Leave out the data that is not asked for, which need not join."""
    with open_tree(kind, file, request) as tree:
        group = tree.matching(request.options.group)[0]
        dataset, own = choose(tree, group, request, partly=True)
    kept = [name for name in own.values() if name in dataset.data_vars]
    if not kept:  # a template, whose data shows only the order of its dimensions
        numeric = [name for name, data in dataset.data_vars.items() if data.dtype.kind in "fiu"]
        kept = sorted(numeric, key=lambda name: -dataset[name].ndim)[:1]
    mapping = cf.grid_mapping(dataset, list(own.values()))
    dataset = dataset.drop_vars([n for n in dataset.data_vars if n not in (*kept, mapping)]).copy()
    asked_as = {own_name: name for name, own_name in own.items() if own_name in kept}
    for own_name, name in asked_as.items():  # while its cells are not yet behind Dask's
        dataset[own_name] = unpacked(dataset.variables[own_name], name, request.options.packing)
    for name, variable in dataset.variables.items():
        if variable.ndim and name not in dataset.indexes:
            chunks = -1 if variable.dtype.kind == "O" else "auto"
            reader = _Named(variable.copy(deep=False), file)
            meta = np.empty((0,) * variable.ndim, variable.dtype)
            variable.data = da.from_array(reader, chunks, name=False, meta=meta, fancy=False)
    for own_name, name in asked_as.items():
        if dataset.variables[own_name].ndim:
            dataset[own_name] = in_wanted_unit(dataset.variables[own_name], name, request, True)
    return Chosen(dataset, own)


class _Named:
    """A file's variable, which names that file if it turns out to be damaged."""

    def __init__(self, variable: xr.Variable, file: File) -> None:
        self.variable, self.file = variable, file
        self.shape, self.dtype, self.ndim = variable.shape, variable.dtype, variable.ndim

    def __getitem__(self, key: Any) -> np.ndarray:
        try:
            return self.variable[key].to_numpy()
        except WriteError:  # of an unpacked copy
            raise
        except (OSError, RuntimeError) as error:
            raise ValueError(f"{self.file.url} cannot be read: {error}.{SKIPPING}") from None
