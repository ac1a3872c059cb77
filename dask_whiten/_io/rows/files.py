"""Open files with the adapter for their kind."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask

from ..._base.errors import count, warn
from ..disk import WriteError
from ..formats.kinds import Found, find
from ..paths import File, PathLike
from ..source import Request, Source, blamed, for_each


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
    if kind == "csv":
        from ..formats.delimited.reader import open_csv

        return open_csv(files, request)
    if kind == "parquet":
        from ..formats.parquet import open_parquet

        return open_parquet(files, request)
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


def _problem(file: File, kind: str, request: Request) -> str | None:
    try:
        for part in open_files(kind, [file], request).partitions:
            dask.compute(part, scheduler="synchronous")
    except WriteError:  # a full disk is no fault of the file
        raise
    except (ValueError, OSError, RuntimeError) as error:
        return blamed(file, error)
    return None
