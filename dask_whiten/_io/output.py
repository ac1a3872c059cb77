"""Write predictions, so that the target is either complete or untouched."""

import json
import posixpath
import tempfile
import uuid
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from types import EllipsisType
from typing import TYPE_CHECKING, Any

import dask
import dask.array as da
from fsspec import AbstractFileSystem

from .._base.errors import require
from . import writers
from .paths import PathLike, check_apart, check_overwrite, full_url, is_local, locate
from .staging import Staged, stage

if TYPE_CHECKING:
    from .grid import Grid

_WRITERS: dict[str, Callable[[Path, Staged, Any], None]] = {
    ".parquet": writers.write_parquet,
    ".csv": writers.write_csv,
    ".zarr": writers.write_zarr,
    ".nc": writers.write_netcdf,
    ".tif": writers.write_geotiff,
    ".tiff": writers.write_geotiff,
}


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
    fs, target = locate(path, storage_options)
    url, suffix = full_url(fs, target), _suffix(target)
    if suffix not in _WRITERS:
        raise ValueError(f"Cannot tell the format of {url}. End it in {', '.join(_WRITERS)}.")
    if suffix in (".nc", ".tif", ".tiff") and not isinstance(grid, EllipsisType):
        _check_grid(grid, suffix)
    check_apart(url, [inputs] if isinstance(inputs, str) else inputs)
    fs.invalidate_cache()
    if not fs.exists(target):
        return
    if fs.isdir(target) and not (suffix == ".zarr" and _holds_predictions(fs, target)):
        raise ValueError(
            f"{url} is a folder that does not hold predictions from dask-whiten, "
            "so it is never replaced. Choose another path, or remove it yourself."
        )
    check_overwrite(url, overwrite)


def write_predictions(
    path: PathLike,
    columns: Mapping[str, da.Array],
    *,
    grid: "Grid | None" = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> None:
    """Compute 1-D arrays with a value for each input row, and write them as the suffix says."""
    check_output(path, grid=grid, overwrite=overwrite, storage_options=storage_options)
    shapes = {array.shape for array in columns.values()}
    if len(shapes) != 1 or len(shapes.pop()) != 1:
        raise ValueError("Predictions must be one or more 1-D arrays of the same known length.")
    fs, target = locate(path, storage_options)
    parent, name = posixpath.split(target)
    try:
        if is_local(fs):
            fs.makedirs(parent, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(
            prefix=f".{name}.", dir=parent if is_local(fs) else None
        )
    except OSError as error:
        raise ValueError(f"Cannot write in {parent}: {error.strerror}.") from None
    with scratch as folder:
        staged = stage(columns, Path(folder), progress)
        result = Path(folder, "result" + _suffix(target))
        with dask.config.set(scheduler="synchronous"):  # the staged files are on this machine
            _WRITERS[_suffix(target)](result, staged, grid)
        check_output(path, grid=grid, overwrite=overwrite, storage_options=storage_options)
        if is_local(fs):
            _replace(result, Path(target))
        else:
            _upload(result, fs, target)


def _check_grid(grid: "Grid | None", suffix: str) -> None:
    if grid is None:
        raise ValueError(
            f"A {suffix} file needs a grid, and the input is a table of points. "
            "Write .parquet, .csv or .zarr instead."
        )
    if suffix == ".nc":
        require("netCDF4", "netcdf", "Writing NetCDF")
    else:
        from .raster_output import raster_layout

        raster_layout(grid)


def _suffix(path: str) -> str:
    return posixpath.splitext(path)[1].lower()


def _holds_predictions(fs: AbstractFileSystem, folder: str) -> bool:
    try:
        return writers.MARKER in json.loads(fs.cat_file(f"{folder}/zarr.json"))["attributes"]
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _replace(result: Path, target: Path) -> None:
    if not (result.is_dir() and target.exists()):
        result.replace(target)
        return
    old = target.rename(result.with_name("old"))  # removed with the scratch folder
    try:
        result.rename(target)
    except BaseException:
        old.rename(target)
        raise


def _upload(result: Path, fs: AbstractFileSystem, target: str) -> None:
    temporary = f"{target}.{uuid.uuid4().hex[:8]}.partial"
    folder = result.is_dir()
    try:
        fs.put(str(result), temporary, recursive=folder)
        if folder and fs.exists(target):
            fs.rm(target, recursive=True)
        fs.mv(temporary, target, recursive=folder)
    finally:
        if fs.exists(temporary):
            fs.rm(temporary, recursive=True)
