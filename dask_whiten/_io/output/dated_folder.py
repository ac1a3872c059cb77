"""A map with a time, as a folder that has a GeoTIFF for each date.

A hidden root file lists what was written. It tells such a folder from a user's own, and its files
from any that were added later.
"""

import dataclasses
import json
import os
import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np

from ..paths import PathLike, is_local, real_path
from ..storage import names_in
from .staging import Staged
from .target import Kind, Target

if TYPE_CHECKING:
    from ..grid import Grid

SIDECAR = ".aux.xml"  # where GDAL keeps what a GeoTIFF's own keys cannot hold
_FIELD = "{time}"
_ROOT, _FILES = ".dask-whiten.json", "dask_whiten_geotiffs"
_OTHER_FORMATS = "Write .nc or .zarr instead."


def _is_own(name: str) -> bool:
    return name == _ROOT or bool(re.fullmatch(r"(?i)[^/]*\.tiff?(\.aux\.xml)?", name))


_KIND = Kind("a folder of GeoTIFFs", _FILES, is_own=_is_own, root=_ROOT)


def split_folder(path: str) -> tuple[str, str] | None:
    """Split ``maps/ndvi_{time}.tif``, or ``maps/``, into the folder and the pattern of names."""
    folder, pattern = os.path.split(path)
    if not pattern:
        return (folder, f"{_FIELD}.tif") if folder else None
    is_pattern = _FIELD in pattern and pattern.lower().endswith((".tif", ".tiff"))
    return (folder or ".", pattern) if is_pattern else None


class DatedFolder(Target):
    """Hold, as a context, the right to write a folder whose GeoTIFFs are named by ``pattern``."""

    def __init__(
        self,
        folder: str,
        pattern: str,
        storage_options: Mapping[str, Any] | None,
        overwrite: bool,
        inputs: Iterable[PathLike],
    ) -> None:
        super().__init__(folder, storage_options, overwrite, (), _KIND)
        self.pattern = pattern
        if is_local(self.filesystem):
            is_current = self.path == real_path(self.filesystem, os.getcwd())
            if is_current or os.path.ismount(self.path):
                raise ValueError(
                    f"The GeoTIFFs need a folder of their own, which is replaced as a whole, and "
                    f"{self.url} cannot be. Name one inside it, such as 'maps/{pattern}'."
                )
        self.check_apart(inputs)

    def check_grid(self, grid: "Grid") -> None:
        """Refuse a map that has no dates, or whose layers no GeoTIFF can hold."""
        from .rasters import raster_layout

        time = _time_of(grid)
        _names_of(grid.frame[time].to_numpy().ravel())
        raster_layout(_layer(grid, time, 0))

    def split_by_date(self, columns: Mapping[str, da.Array], grid: "Grid") -> dict[str, da.Array]:
        """Cut chunks that span several dates, so that each file is written from its own."""
        steps = {grid.dims.index(str(dim)): 1 for dim in grid.frame[_time_of(grid)].dims}
        return {name: cells.rechunk(steps, method="tasks") for name, cells in columns.items()}

    def write(self, result: Path, staged: Staged, grid: "Grid") -> int:
        """Write columns that are `split_by_date` in a new folder, and count what reads back."""
        from .rasters import count_cells, write_geotiff

        time = _time_of(grid)
        axes = [grid.dims.index(str(dim)) for dim in grid.frame[time].dims]
        is_named = bool([*staged.dtypes][-1].strip())
        result.mkdir()
        n_cells = 0
        for position, text in enumerate(_names_of(grid.frame[time].to_numpy().ravel())):
            path = result / self.pattern.replace(_FIELD, text)
            cells = staged.layer(axes[0], position) if axes else staged
            write_geotiff(path, cells, _layer(grid, time, position))
            n_cells += count_cells(path, is_named)
        root = {"attributes": {_FILES: sorted(os.listdir(result))}}
        (result / _ROOT).write_text(json.dumps(root))
        return n_cells

    def _top_level(self) -> Collection[str]:
        """GDAL keeps a viewer's statistics in a sidecar, which must go with its raster."""
        root = self._root()
        written = root["attributes"][_FILES] if root else []
        return {_ROOT, *written, *(f"{name}{SIDECAR}" for name in written)}

    def _is_vacant(self) -> bool:
        if is_local(self.filesystem):
            return not names_in(self.filesystem, self.path)
        return super()._is_vacant()


def _time_of(grid: "Grid") -> Hashable:
    """Name the coordinate that has a time for each step of a dimension, or one for the map."""
    from ..rows.gridded.dimensions import time_along

    for dims in (*((dim,) for dim in grid.dims if dim in grid.frame.dims), ()):
        if (time := time_along(grid.frame, dims)) is not None:
            return time
    raise ValueError(
        f"A folder gets a GeoTIFF for each date, but the map has only {', '.join(grid.dims)}, and "
        "no dates or coordinate called 'time'. Write one .tif, .nc or .zarr instead."
    )


def _names_of(times: np.ndarray) -> list[str]:
    """Spell times for file names: as days if they are, and without the colons that Windows bars."""
    if times.dtype.kind not in "Mfiu":
        raise ValueError(
            f"The map's times, such as {times[0]}, are neither numbers nor dates of the standard "
            f"calendar, so GeoTIFFs could not be dated by them. {_OTHER_FORMATS}"
        )
    if times.dtype.kind != "M":
        spellings = [list(map(str, times.tolist()))]
    elif (times == times.astype("datetime64[D]")).all():
        spellings = [np.datetime_as_string(times, "D").tolist()]
    else:
        spellings = [np.datetime_as_string(times, unit).tolist() for unit in ("s", "us")]
    for names in spellings:
        if len(set(names)) == len(names) and not np.isnan(times).any():
            return [name.replace(":", "") for name in names]
    raise ValueError(
        f"Each GeoTIFF needs its own time, but the map's repeat or are missing. {_OTHER_FORMATS}"
    )


def _layer(grid: "Grid", time: Hashable, position: int) -> "Grid":
    """Return the grid of one date, with that date as an attribute, which becomes a tag."""
    from ..formats.raster_dates import TIME

    along = grid.frame[time].dims
    frame = grid.frame.isel(dict.fromkeys(along, position))
    value = frame[time].to_numpy()
    # A number has its decimal point, since 2020 alone would be read as a year.
    text = np.datetime_as_string(value, "us") if value.dtype.kind == "M" else float(value)
    frame = frame.drop_vars([time, TIME], errors="ignore")
    frame = frame.assign_attrs({TIME: str(text).removesuffix(".000000")})
    sizes = {dim: n for dim, n in zip(grid.dims, grid.shape, strict=True) if dim not in along}
    return dataclasses.replace(grid, dims=tuple(sizes), shape=tuple(sizes.values()), frame=frame)
