"""Many gridded files as one table. The workers open them, and the client sees only summaries."""

import itertools
from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from ...._base.checks import PARTITION_ROWS
from ...._base.errors import count, warn
from ... import geometry
from ...formats.geotiff import Tile, read_tile
from ...formats.gridded import open_tree, tree_of
from ...formats.kinds import RASTERS
from ...formats.raster_cubes import cube_of
from ...formats.raster_dates import TIME, dated, seem_dated, time_name
from ...formats.tree import Tree
from ...meaning import conversion, is_length
from ...options import SKIPPING
from ...paths import File
from ...source import Repeat, Request, Source, blamed, for_each, task
from .. import tally
from .datasets import open_dataset
from .dimensions import time_along
from .joining import Outline, joined, outline_of
from .variables import Chosen, choose

_MOST_FILES_IN_A_TASK = 64
_MANY_FILES = 50


class Piece(NamedTuple):
    """One group of one file. Its ``source`` has neither partitions nor a grid."""

    file: File
    group: str
    source: Source
    sizes: list[int]  # of its partitions
    dtypes: tuple[str, ...]
    time: Hashable | None  # a coordinate that gives the whole of it one time
    fixed: frozenset[Hashable]  # the columns that are coordinates or single values


class Survey(NamedTuple):
    pieces: list[Piece]
    outline: Outline | None = None
    problem: str | None = None


def open_granules(kind: str, files: list[File], request: Request) -> Source:
    """Join the files if they form one grid, and otherwise read them one after another."""
    time = time_name(request) if kind in RASTERS else None
    tiles = None if time is None else dated(_tiles(files), time, request.options)
    if tiles is not None:
        files = [tile.file for tile in tiles]
        cube = cube_of(tiles, time, request.coords, request.options) if files[1:] else None
        if cube is not None:
            return open_dataset(choose(Tree.of({"": cube}), "", request), request, from_file=True)
    if len(files) == 1:
        with open_tree(kind, files[0], request) as tree:
            if len(groups := tree.matching(request.options.group)) == 1:
                return open_dataset(choose(tree, groups[0], request), request, from_file=True)
    if len(files) > _MANY_FILES:  # a mistyped name should not wait for all of them
        (first,) = for_each(files[:1], _survey, kind, request)
        if first.problem and not (first.outline and first.outline.corner):
            raise ValueError(_problems([first], files))
    surveys = for_each(files, _survey, kind, request)
    pieces = [piece for survey in surveys for piece in survey.pieces]
    units, converted = _common_units(pieces, request)
    request = replace(request, units=tuple(units.items()))
    outlines = [survey.outline for survey in surveys if survey.outline]
    # Neither those columns nor the tiles of a mosaic are converted as they join.
    is_fixed = converted and (kind in RASTERS or any(converted & each.fixed for each in pieces))
    may_join = len(outlines) == len(files) and not is_fixed and tiles is None
    if may_join and (whole := joined(kind, files, outlines, request)):
        _warn_of_lacking(files, outlines)
        return open_dataset(whole, request, from_file=True)
    if any(survey.problem for survey in surveys):
        raise ValueError(_problems(surveys, files))
    source = _stacked(kind, pieces, request)
    n_layers = max(Counter(each.places for each in outlines if each.places).values(), default=0)
    if request.time is None and n_layers > 1:
        layers = Repeat("What tells the files apart", n_layers, pieces[0].time)
        if kind in RASTERS and seem_dated(_tiles(files), request.options):
            layers = Repeat("The date in the files' names or tags", n_layers, TIME)
        source = replace(source, repeats=(*source.repeats, layers))
    return source


def open_in_memory(data: Any, request: Request) -> Source:
    """Open a DataArray, a Dataset or one group of a DataTree."""
    tree = tree_of(data)
    first, *others = tree.matching(request.options.group if tree.paths[1:] else None)
    if others:
        raise ValueError("A pattern of groups needs a path. Pass the file, or name one group.")
    return open_dataset(choose(tree, first, request), request)


def _tiles(files: list[File]) -> list[Tile]:
    try:
        return for_each(files, read_tile)
    except ValueError as error:
        raise ValueError(f"{error}{SKIPPING if files[1:] else ''}") from None


def _survey(file: File, kind: str, request: Request) -> Survey:
    outline, pieces = None, []
    try:
        with open_tree(kind, file, request) as tree:
            groups = tree.matching(request.options.group)
            for group in groups:
                try:
                    chosen = choose(tree, group, request)
                except ValueError:  # other files may hold the other variables of one grid
                    if len(groups) == 1:
                        outline = outline_of(choose(tree, group, request, partly=True), request)
                    raise
                outline = outline_of(chosen, request) if len(groups) == 1 else None
                source = open_dataset(chosen, request, from_file=True)
                assert source.grid is not None
                sizes = source.grid.partition_sizes
                dtypes = tuple(str(chosen.dataset[own].dtype) for own in chosen.own.values())
                bare = replace(source, partitions=[], grid=None, token=tuple)
                time = _own_time(chosen.dataset)
                pieces.append(Piece(file, group, bare, sizes, dtypes, time, _fixed(chosen)))
    except ValueError as error:
        return Survey([], outline, blamed(file, error))
    return Survey(pieces, outline)


def _fixed(chosen: Chosen) -> frozenset[Hashable]:
    cells = {name for name, each in chosen.dataset.data_vars.items() if each.ndim}
    return frozenset(name for name, own in chosen.own.items() if own not in cells)


def _own_time(dataset: Any) -> Hashable | None:
    single = [(), *((dim,) for dim, size in dataset.sizes.items() if size == 1)]
    return next(filter(None, (time_along(dataset, dims) for dims in single)), None)


def _problems(surveys: list[Survey], files: list[File]) -> str:
    bad = [(file, each.problem) for file, each in zip(files, surveys, strict=False) if each.problem]
    message = str(bad[0][1])
    if len(bad) > 1:
        others = ", ".join(file.name for file, _ in bad[1:4])
        message += f" {count(len(bad) - 1, 'more file')} cannot be used either, such as {others}."
    return message + SKIPPING * (len(bad) < len(files))


def _warn_of_lacking(files: list[File], outlines: list[Outline]) -> None:
    """The files of a grid may each hold other variables, but one with fewer has lost some."""
    kinds = {each.names for each in outlines}
    lacking = [
        (file, min(map(str, names - each.names)))
        for file, each in zip(files, outlines, strict=True)
        for names in kinds
        if each.names < names
    ]
    if lacking:
        (first, name), n_files = lacking[0], len({file.url for file, _ in lacking})
        warn(
            f"Variables are missing from {count(n_files, 'file')} of the grid, and so in their "
            f"cells: {first.url} has no {name!r}."
        )


def _common_units(
    pieces: list[Piece], request: Request
) -> tuple[dict[Hashable, str], set[Hashable]]:
    """Return each column's unit in the first file, and the columns that others have in another."""
    first: dict[Hashable, str] = {}
    converted = set()
    for piece in () if request.options.as_numbers else pieces:
        source = piece.source
        for name, stated in source.units.items():
            if name in request.coords[:2] and (source.crs or not is_length(stated)):
                continue  # a reference system has a unit of its own
            if not stated.strip():
                continue
            try:
                if conversion(name, source.described[name], first.setdefault(name, stated)):
                    converted.add(name)
            except ValueError as error:
                raise ValueError(blamed(piece.file, error)) from None
    return first, converted


def _stacked(kind: str, pieces: list[Piece], request: Request) -> Source:
    first = pieces[0].source
    for piece in pieces:
        if odd := {*piece.source.columns} ^ {*first.columns}:
            raise ValueError(
                f"Only one of {pieces[0].file.url} and {piece.file.url} has {odd.pop()!r}."
            )
    located = next((piece.source for piece in pieces if piece.source.crs), first)
    crs = _common_crs(pieces, request)
    batches: list[list[tuple[Piece, int]]] = []
    n_rows = 0
    for piece in [piece for piece in pieces if piece.source.n_rows] or pieces[:1]:
        for index, size in enumerate(piece.sizes):
            # Mixed precisions would change how na_values and where match.
            fits = (
                batches
                and n_rows + size <= PARTITION_ROWS
                and batches[-1][0][0].dtypes == piece.dtypes
            )
            if not fits or len(batches[-1]) == _MOST_FILES_IN_A_TASK:
                batches.append([])
                n_rows = 0
            batches[-1].append((piece, index))
            n_rows += size
    repeats = {repeat.what: repeat for piece in pieces for repeat in piece.source.repeats}
    return replace(
        located,
        partitions=[task(_read, kind, batch, request, crs) for batch in batches],
        n_rows=sum(piece.source.n_rows or 0 for piece in pieces),
        crs=crs,
        repeats=tuple(repeats.values()),
        described={n: own for piece in pieces[::-1] for n, own in piece.source.described.items()},
    )


def _common_crs(pieces: list[Piece], request: Request) -> str | None:
    """Files in other systems are projected to the caller's, or else to that of the first."""
    systems = {piece.source.crs: piece.file.url for piece in reversed(pieces)}
    if not any(systems):
        return None
    stated = {_own_crs(piece, request): piece.file.url for piece in pieces}
    if None in stated:
        raise ValueError(
            f"{stated[None]} names no coordinate reference system, but other files do. "
            "Declare its own with crs= (--crs; for grid, --input-crs)."
        )
    if len(request.coords) > 2:  # heights are not converted
        return geometry.common_crs({url: crs for crs, url in stated.items()})
    crs = request.options.crs if None in systems and request.options.crs else next(iter(stated))
    for other in stated:
        geometry.check_projection(str(other), str(crs))
    return crs


def _own_crs(piece: Piece, request: Request) -> str | None:
    return piece.source.crs or request.options.crs or (piece.source.degrees and geometry.WGS84)


def _read(
    kind: str, batch: list[tuple[Piece, int]], request: Request, crs: str | None
) -> pd.DataFrame:
    frames = []
    for file, slabs in itertools.groupby(batch, lambda slab: slab[0].file):
        try:
            with open_tree(kind, file, request) as tree:
                frames += [_slab(tree, piece, index, request, crs) for piece, index in slabs]
        except ValueError as error:
            raise ValueError(blamed(file, error) + SKIPPING) from None
    return tally.concatenated(frames)


def _slab(tree: Tree, piece: Piece, index: int, request: Request, crs: str | None) -> pd.DataFrame:
    source = open_dataset(choose(tree, piece.group, request), request, from_file=True)
    if source.n_rows != piece.source.n_rows:
        raise ValueError(f"{piece.file.url} changed while it was being read.")
    frame = source.partitions[index].compute(scheduler="synchronous")
    own = _own_crs(piece, request)
    if not (crs and own) or geometry.same_crs(own, crs):
        return frame
    xy = source.xy or source.degrees or (request.coords[0], request.coords[1])
    return geometry.reproject(frame, xy, own, crs, is_grid=True)
