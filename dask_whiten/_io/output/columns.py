"""Write columns of predictions in any format, and read them back before they replace anything."""

import contextlib
import os
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path, PurePath
from types import EllipsisType
from typing import TYPE_CHECKING, Any

import dask
import dask.array as da
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from ..._base.errors import require, warn
from ..credentials import hidden
from ..disk import WriteError, check_room, writing_to
from ..paths import PathLike, is_local
from ..storage import entry_type, files_under, remove_file
from . import writers
from .dated_folder import SIDECAR, DatedFolder, split_folder
from .groups import check_chunks
from .staging import Staged, stage
from .target import FILE, Kind, Target

if TYPE_CHECKING:
    from ..grid import Grid

Staging = tuple[AbstractFileSystem, str]  # a folder for the computed chunks

_COMPRESSED_SHARE = 0.5  # of its values' bytes, which a compressed output takes at the least
_EMPTY_SHARE = 0.004  # the same for chunks with no value, which LZ4 shrinks 255 times at the most
_PREDICTIONS = Kind("a folder of predictions", writers.MARKER)
_WRITERS: dict[str, Callable[[Path, Staged, Any], None]] = {
    ".parquet": writers.write_parquet,
    ".csv": writers.write_csv,
    ".zarr": writers.write_zarr,
    ".nc": writers.write_netcdf,
    ".tif": writers.write_geotiff,
    ".tiff": writers.write_geotiff,
}


def output_target(
    path: PathLike,
    overwrite: bool,
    storage_options: Mapping[str, Any] | None,
    inputs: Iterable[PathLike] = (),
) -> Target:
    """Return the target for predictions at ``path``, whose suffix must name a format."""
    suffix = _suffix(path)
    if suffix not in _WRITERS:
        raise ValueError(
            f"Cannot tell the format of {hidden(path)}. End it in {', '.join(_WRITERS)}."
        )
    kind = _PREDICTIONS if suffix == ".zarr" else FILE
    paths = [inputs] if isinstance(inputs, str) else inputs
    return Target(path, storage_options, overwrite, paths, kind)


def map_target(
    path: PathLike,
    overwrite: bool,
    storage_options: Mapping[str, Any] | None,
    inputs: Iterable[PathLike],
) -> Target:
    """Return the target for a map at ``path``, whose suffix must name a format for grids."""
    if (dated := dated_folder(path)) is not None:
        return DatedFolder(*dated, storage_options, overwrite, inputs)
    if not (is_geotiff(path) or _suffix(path) in (".nc", ".zarr")):
        raise ValueError(
            f"Cannot tell the format of {hidden(path)}. End it in .tif, .nc or .zarr, or in "
            "/{time}.tif for a folder with a GeoTIFF for each date."
        )
    return output_target(path, overwrite, storage_options, inputs)


def dated_folder(path: PathLike) -> tuple[str, str] | None:
    """Return the folder and the pattern of its files, if a map is to be a GeoTIFF for each date."""
    if os.fspath(path).endswith(("/", os.sep)) and _suffix(path) in _WRITERS:
        return None
    return split_folder(os.fspath(path))


def is_geotiff(path: PathLike) -> bool:
    """Say whether an output's suffix asks for a GeoTIFF."""
    return _suffix(path) in (".tif", ".tiff")


def is_table(path: PathLike) -> bool:
    """Say whether an output's suffix asks for rows and columns, which may hold text."""
    return _suffix(path) in (".csv", ".parquet")


def check_output(
    path: PathLike,
    *,
    grid: "Grid | EllipsisType | None" = ...,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    inputs: Iterable[PathLike] = (),
) -> None:
    """Raise a ValueError if predictions could not, or should not, be written to ``path``.

    Leave out ``grid`` while the input is not yet open; None says that it has no grid.
    """
    target = output_target(path, overwrite, storage_options, inputs)
    if not isinstance(grid, EllipsisType):
        check_grid(grid, path)
    target.check()


def check_space(
    target: Target,
    what: str,
    n_bytes: float,
    share: Callable[[], float],
    remedy: str,
    staging: Staging | None = None,
) -> None:
    """Refuse columns of ``n_bytes`` that the local disks cannot hold, staged and then written.

    Missing values take next to no room. ``share`` tells what share of the values are not missing,
    and is asked only if that matters.
    """
    building = target.partial if is_local(target.filesystem) else tempfile.gettempdir()
    filesystem, folder = staging or (LocalFileSystem(), building)

    def check(size: float) -> None:
        needs = [(building, _COMPRESSED_SHARE * size)]
        if is_local(filesystem):
            staged = sum(files_under(filesystem, folder).values()) if staging else 0
            needs.append((folder, max(size - staged, 0)))
        check_room(what, needs, remedy)

    with contextlib.suppress(ValueError):
        return check(n_bytes)
    check(n_bytes * max(share(), _EMPTY_SHARE))


def write_predictions(
    path: PathLike,
    columns: Mapping[str, da.Array],
    *,
    grid: "Grid | None" = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    kept: Sequence[Any] = (),
) -> None:
    """Take the lock on ``path``, and `write_columns` there."""
    target = output_target(path, overwrite, storage_options)
    check_grid(grid, path)
    with target:
        write_columns(target, path, columns, grid, progress, kept)


def write_columns(
    target: Target,
    path: PathLike,
    columns: Mapping[str, da.Array],
    grid: "Grid | None",
    progress: bool | None,
    kept: Sequence[Any] = (),
    staging: Staging | None = None,
    look: Callable[[dict[str, da.Array]], "Grid"] | None = None,
) -> None:
    """Compute arrays with a value for each input row or cell, and write them as the suffix says.

    ``target`` is held for ``path``, and ``kept`` is as for `stage`. The chunks wait in ``staging``,
    or else beside the draft. ``look`` gets the computed arrays before they are written, and
    returns the grid to write them on, which may then say something of their values.
    """
    suffix = _suffix(path)
    shapes = {array.shape for array in columns.values()}
    if len(shapes) != 1 or (len(shape := shapes.pop()) != 1 and shape != (grid and grid.shape)):
        raise ValueError("Predictions must be one or more 1-D arrays of the same known length.")
    if isinstance(target, DatedFolder):
        assert grid is not None
        columns = target.split_by_date(columns, grid)
    with target.building() as result:
        filesystem, folder = staging or (LocalFileSystem(), result.parent.as_posix())
        staged = stage(columns, filesystem, folder, progress, kept)
        if look is not None:
            with dask.config.set(scheduler="synchronous"):
                grid = look(staged.arrays())
        # The result is on this machine, where a cluster's workers could not write it.
        with (
            writing_to(target.place_of(result), by_library=True),
            dask.config.set(scheduler="synchronous"),
        ):
            if isinstance(target, DatedFolder):
                assert grid is not None
                found = target.write(result, staged, grid)
            else:
                _WRITERS[suffix](result, staged, grid)
                found = _read_back(result, suffix, [*columns][-1])
        if found != (expected := staged.size):
            raise WriteError(
                f"The new {target.url} reads back with {found:,} of its {expected:,} values, so "
                f"nothing was replaced. Check the free space at {target.place_of(result)}."
            )
        sidecar = Path(f"{result}{SIDECAR}")
        remainder = sidecar.read_bytes() if sidecar.exists() else None
    if is_geotiff(path) and not isinstance(target, DatedFolder):
        _replace_sidecar(os.fspath(path) + SIDECAR, remainder, target.storage_options)


def _replace_sidecar(path: str, data: bytes | None, options: Mapping[str, Any] | None) -> None:
    """GDAL trusts a sidecar before the raster itself, so that of an earlier one must not stay."""
    sidecar = Target(path, options, True, (), FILE)
    if data is not None:
        with sidecar:
            sidecar.write_bytes(data)
        warn(
            f"A GeoTIFF cannot hold this map's CRS, so it is in {sidecar.url}, where GDAL and QGIS "
            "find it. Keep the two files together, or write .nc, or choose another crs= (--crs)."
        )
    elif entry_type(sidecar.filesystem, sidecar.path) == "file":
        remove_file(sidecar.filesystem, sidecar.path)


def check_grid(grid: "Grid | None", path: PathLike) -> None:
    """Refuse a format that cannot hold the input's grid, or that needs one."""
    suffix = _suffix(path)
    if suffix not in (".nc", ".tif", ".tiff"):
        return
    if grid is None:
        raise ValueError(
            f"A {suffix} file needs a grid, and the input is a table of points. "
            "Write .parquet, .csv or .zarr instead."
        )
    if suffix == ".nc":
        require("netCDF4", "netcdf", "Writing NetCDF")
    else:
        from .rasters import raster_layout

        raster_layout(grid)


def _suffix(path: PathLike) -> str:
    return PurePath(path).suffix.lower()


def _read_back(result: Path, suffix: str, column: str) -> int:
    """Open a new output, and count a column's values. GDAL only logs a write that fails late."""
    if suffix == ".parquet":
        return pq.read_metadata(result).num_rows
    if suffix == ".csv":
        with pyarrow.csv.open_csv(
            result,
            pyarrow.csv.ReadOptions(autogenerate_column_names=True),
            pyarrow.csv.ParseOptions(newlines_in_values=True, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(include_columns=["f0"], column_types={"f0": pa.binary()}),
        ) as batches:
            return sum(map(len, batches)) - 1
    if suffix in (".tif", ".tiff"):
        from .rasters import count_cells

        return count_cells(result, bool(column.strip()))
    import xarray as xr

    if suffix == ".zarr":
        check_chunks(LocalFileSystem(), result.as_posix())
    engine = "zarr" if suffix == ".zarr" else "netcdf4"
    with xr.open_dataset(result, engine=engine, decode_cf=False) as dataset:
        return dataset[writers.flat_name(column)].size
