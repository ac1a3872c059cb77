"""LAS and LAZ point clouds, read in chunks."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ..._base.checks import PARTITION_ROWS
from ..._base.errors import require
from ..archives import seekable
from ..geometry import common_crs, stated_crs
from ..paths import File
from ..source import Request, Source, columns_of, for_each, resolve_in, task


def open_las(files: list[File], request: Request) -> Source:
    """Offer x, y and z with scale and offset applied, and every other dimension by its name."""
    headers = for_each(files, header_of)
    mappings = [
        resolve_in(file, request, dimensions_of(header))
        for file, header in zip(files, headers, strict=True)
    ]
    names = columns_of(files, mappings, request)
    partitions = [
        task(_read, file, start, min(PARTITION_ROWS, header.point_count - start), mapping, names)
        for file, header, mapping in zip(files, headers, mappings, strict=True)
        for start in range(0, max(header.point_count, 1), PARTITION_ROWS)
    ]
    axes = {mappings[0][name]: name for name in request.coords}
    crs = xy = None
    if "x" in axes and "y" in axes:
        xy = (axes["x"], axes["y"])
        crs = common_crs(
            {f.url: crs_of(header, f, request) for f, header in zip(files, headers, strict=True)}
        )
    n_rows = sum(header.point_count for header in headers)
    return Source(partitions, names, n_rows, crs=crs, xy=xy)


def header_of(file: File) -> Any:
    laspy = require("laspy", "las", "Reading LAS and LAZ")
    try:
        with seekable(file) as stream, laspy.open(stream) as reader:
            header = reader.header
    except laspy.LaspyException as error:
        raise _damaged(file, error) from None
    if header.are_points_compressed:
        require("lazrs", "las", "Reading LAZ")
    return header


def dimensions_of(header: Any) -> list[str]:
    """X, Y and Z are the stored integers, which are never what the caller means."""
    names = [each.name for each in header.point_format.dimensions if each.num_elements == 1]
    return [name.lower() if name in ("X", "Y", "Z") else name for name in names]


def crs_of(header: Any, file: File, request: Request) -> str | None:
    require("pyproj", "las", "Reading LAS and LAZ")
    return stated_crs(header.parse_crs, file.url, request.options.crs)


def _read(
    file: File, start: int, size: int, mapping: dict, names: tuple[Hashable, ...]
) -> pd.DataFrame:
    laspy = require("laspy", "las", "Reading LAS and LAZ")
    try:
        # The serial decoder: Dask supplies the threads.
        with (
            seekable(file) as stream,
            laspy.open(stream, laz_backend=laspy.LazBackend.Lazrs) as las,
        ):
            if start:
                las.seek(start)
            points = las.read_points(size)
    except (laspy.LaspyException, RuntimeError, ValueError) as error:
        raise _damaged(file, error) from None
    if len(points) != size:
        raise _damaged(file, "it has fewer points than its header says")
    return pd.DataFrame(
        {name: np.array(points[mapping[name]]) if name in mapping else np.nan for name in names}
    )


def _damaged(file: File, cause: object) -> ValueError:
    return ValueError(f"{file.url} is not a complete LAS or LAZ file ({cause}). Copy it again.")
