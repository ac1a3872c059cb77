"""Open files with the adapter for their kind."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import dask
import pandas as pd

from ..._base.errors import count, warn
from ..disk import WriteError
from ..formats.kinds import COLUMNAR, RASTERS, Found, find
from ..options import ReadOptions
from ..paths import File, PathLike
from ..source import HEAD_ROWS, Request, Source, blamed, for_each
from . import points


def is_paths(data: Any) -> bool:
    paths = data if isinstance(data, list | tuple) else [data]
    return bool(paths) and all(isinstance(path, str | os.PathLike) for path in paths)


def open_paths(paths: Sequence[PathLike], request: Request) -> Source:
    """Open files, folders, globs or URLs that together hold one table or grid."""
    found = find(paths, request.options)
    if request.options.skip_broken:
        found = found._replace(files=_without_broken(found, request))
    source = open_files(found.kind, found.files, request)
    return replace(source, token=found.stamps, paths=found.places, n_files=len(found.files))


def open_files(kind: str, files: list[File], request: Request) -> Source:
    """Take a single coordinate column of a table as a geometry, if its first values are shapes."""
    name = request.single_coord
    if name is not None and kind in ("csv", "excel", *COLUMNAR):
        rows = first_rows(kind, files[0], request.required, request.options)
        if rows is not None and (encoding := points.encoding_of(rows[name])):
            request = replace(request.with_geometry(name), verbatim=(*request.verbatim, name))
            source = _open_kind(kind, files, request)
            crs = source.crs or points.implied_crs(encoding, request.options.crs)
            return replace(source, geometry=name, crs=crs)
    return _open_kind(kind, files, request)


def first_rows(
    kind: str, file: File, names: tuple[Hashable, ...], options: ReadOptions
) -> pd.DataFrame | None:
    """Return the start of some columns as they are stored, or None if they cannot be read."""
    request = Request((), (), names, None, (), (), options, verbatim=names, head_only=True)
    try:
        first = _open_kind(kind, [file], request).partitions[0]
        return first.compute(scheduler="synchronous")[:HEAD_ROWS]
    except ValueError:
        return None


def _open_kind(kind: str, files: list[File], request: Request) -> Source:
    if kind == "csv":
        from ..formats.delimited.reader import open_csv

        return open_csv(files, request)
    if kind in COLUMNAR:
        from ..formats.parquet import open_columnar

        return open_columnar(kind, files, request)
    if kind == "las":
        from ..formats.point_clouds import open_las

        return open_las(files, request)
    if kind == "vector":
        from ..formats.vectors import open_vectors

        return open_vectors(files, request)
    if kind == "excel":
        from ..formats.spreadsheets import open_spreadsheets

        return open_spreadsheets(files, request)
    from .gridded.granules import open_granules

    return open_granules(kind, files, request)


def _without_broken(found: Found, request: Request) -> list[File]:
    """Read each file through, since damage may lie anywhere in it."""
    if found.kind in RASTERS:
        request = _without_dates(request)
    problems = for_each(found.files, _problem, found.kind, request)
    broken = {file.url: text for file, text in zip(found.files, problems, strict=True) if text}
    if all(problems):
        raise ValueError(f"No file can be used. {problems[0]}")
    if broken:
        warn(
            f"Skipped {len(broken):,} of {count(len(problems), 'file')} as broken: "
            f"{', '.join(list(broken)[:20])}{', ...' * (len(broken) > 20)}. "
            f"{next(iter(broken.values()))}"
        )
    return [file for file in found.files if file.url not in broken]


def _without_dates(request: Request) -> Request:
    """Ask for the bands that a raster has. Its date and its variable show only among the others."""
    from ..formats.raster_dates import asks_for_dates, time_name

    time = time_name(request)
    if not asks_for_dates(time):
        return request
    names = (*request.required, *request.optional)
    optional = tuple(name for name in names if name not in (*request.coords, time))
    return replace(
        request, numbers=("band_1",), others=(), time=None, only_tested=(), optional=optional
    )


def _problem(file: File, kind: str, request: Request) -> str | None:
    try:
        for part in open_files(kind, [file], request).partitions:
            dask.compute(part, scheduler="synchronous")
    except WriteError:  # a full disk is no fault of the file
        raise
    except (ValueError, OSError, RuntimeError) as error:
        return blamed(file, error)
    return None
