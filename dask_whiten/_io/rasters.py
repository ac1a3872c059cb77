"""GeoTIFF, read and written in windows."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from .._base.errors import require
from . import cf
from .grid import Grid, slab_chunks
from .paths import File, is_local
from .source import Request, fold
from .staging import Staged


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    rasterio = require("rasterio", "raster", "Reading GeoTIFF")

    def opener(path: str, mode: str = "rb") -> Any:
        return replace(file, path=path).open()

    try:
        with rasterio.open(file.path, opener=None if is_local(file.fs) else opener) as raster:
            yield raster
    except rasterio.errors.RasterioIOError as error:
        raise ValueError(f"{file.url} is not a complete GeoTIFF: {error}") from None


def open_geotiff(files: list[File], request: Request) -> xr.Dataset:
    """Offer the cell centres as x and y, and each band as band_1, ... and by its description."""
    if len(files) > 1:
        raise ValueError(
            f"The input is {len(files)} GeoTIFF files. Name one, or merge them with rioxarray "
            "and pass the Dataset."
        )
    with _opened(files[0]) as raster:
        shape, transform, descriptions = raster.shape, raster.transform, raster.descriptions
        crs, attrs = raster.crs, raster.tags()
    chunks = slab_chunks(shape)
    reference = {"GeoTransform": " ".join(map(repr, transform.to_gdal()))}
    if crs:
        reference |= {"crs_wkt": crs.to_wkt(), "spatial_ref": crs.to_wkt()}
    coords: dict[str, Any] = {"spatial_ref": ((), 0, reference)}
    a, b, c, d, e, f = transform[:6]
    column, row = np.arange(shape[1]) + 0.5, np.arange(shape[0]) + 0.5
    if b == d == 0:
        dims = ("y", "x")
        coords |= {"x": a * column + c, "y": e * row + f}
    else:
        dims = ("line", "sample")
        across, down = da.from_array(column, chunks[1:]), da.from_array(row, chunks[:1])[:, None]
        coords |= {"x": (dims, a * across + b * down + c), "y": (dims, d * across + e * down + f)}
    bands = {}
    for band, description in enumerate(descriptions, 1):
        reader = _Band(files[0], band, shape)
        bands[f"band_{band}"] = (dims, da.from_array(reader, chunks, name=False, meta=np.empty(0)))
        if description and descriptions.count(description) == 1 and description not in coords:
            bands.setdefault(description, bands[f"band_{band}"])
    dataset = xr.Dataset(bands, coords, attrs)
    if crs and crs.is_geographic:
        aliases = {"lon": "x", "longitude": "x", "lat": "y", "latitude": "y"}
        for name in map(fold, request.coords):
            if name in aliases and name not in dataset:
                dataset.coords[name] = dataset[aliases[name]].variable.to_base_variable()
    return dataset


class _Band:
    """One band as an array of floats, with nodata as NaN and scale and offset applied."""

    ndim, dtype = 2, np.dtype(np.float64)

    def __init__(self, file: File, band: int, shape: tuple[int, int]) -> None:
        self.file, self.band, self.shape = file, band, shape

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        window = tuple(part.indices(n)[:2] for part, n in zip(key, self.shape, strict=True))
        with _opened(self.file) as raster:
            cells = raster.read(self.band, window=window, masked=True)
            scale, offset = raster.scales[self.band - 1], raster.offsets[self.band - 1]
        if (scale, offset) == (1, 0) and cells.dtype == np.float32:
            return cells.filled(np.nan)  # so that na_values match in the stored precision
        return cells.astype(np.float64).filled(np.nan) * scale + offset


def raster_layout(grid: Grid) -> tuple[tuple[str, str], tuple[float, ...]]:
    """Return the dimensions that are a GeoTIFF's rows and columns, and GDAL's transform."""
    require("rasterio", "raster", "Writing GeoTIFF")
    frame = grid.frame
    long = [dim for dim, size in zip(grid.dims, grid.shape, strict=True) if size > 1]
    dims = long if len(long) == 2 else list(grid.dims[-2:])
    if len(dims) != 2 or not set(long) <= set(dims):
        raise ValueError(
            f"A GeoTIFF has two dimensions, but the grid has {', '.join(grid.dims)}. "
            "Write .nc or .zarr instead."
        )
    stored = frame[grid.mapping].attrs.get("GeoTransform") if grid.mapping else None
    recorded = tuple(map(float, stored.split())) if stored else None
    if not all(dim in frame.coords for dim in dims):
        if recorded is None:
            raise _irregular()
        return (dims[0], dims[1]), recorded
    if cf.role(dims[0], frame[dims[0]]) in ("x", "lon"):
        dims.reverse()
    y, dy = _edge_and_step(frame[dims[0]].values, recorded and recorded[5])
    x, dx = _edge_and_step(frame[dims[1]].values, recorded and recorded[1])
    derived = (x, dx, 0.0, y, 0.0, dy)
    # The record is exact, but goes stale when a Dataset is sliced.
    current = recorded and np.allclose(recorded, derived, rtol=0, atol=1e-6 * abs(dx))
    return (dims[0], dims[1]), recorded if recorded and current else derived


def _edge_and_step(centres: np.ndarray, recorded: Any) -> tuple[float, float]:
    if centres.dtype.kind not in "fiu":
        raise _irregular()
    centres = centres.astype(np.float64)
    step = (centres[-1] - centres[0]) / (len(centres) - 1) if len(centres) > 1 else recorded
    if not step or np.abs(centres - centres[0] - step * np.arange(len(centres))).max() > abs(
        0.01 * step
    ):
        raise _irregular()
    return centres[0] - step / 2, step


def _irregular() -> ValueError:
    return ValueError(
        "A GeoTIFF needs evenly spaced x and y, which this grid lacks. Write .nc or .zarr instead."
    )


def write_geotiff(path: Path, staged: Staged, grid: Grid) -> None:
    """Write each column as a float64 band that bears its name."""
    rasterio = require("rasterio", "raster", "Writing GeoTIFF")
    dims, transform = raster_layout(grid)
    dataset = grid.to_dataset(staged.arrays())
    dataset = dataset.squeeze([dim for dim in grid.dims if dim not in dims]).transpose(*dims)
    with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
        raster = rasterio.open(
            path,
            "w",
            driver="GTiff",
            height=dataset.sizes[dims[0]],
            width=dataset.sizes[dims[1]],
            count=len(staged.dtypes),
            dtype="float64",
            nodata=np.nan,
            crs=cf.mapping_crs(dataset[grid.mapping].attrs) if grid.mapping else None,
            transform=rasterio.Affine.from_gdal(*transform),
            interleave="band",
            bigtiff="if_safer",
        )
    with raster:
        raster.update_tags(**{k: v for k, v in dataset.attrs.items() if k not in ("bidx", "ns")})
        for band, name in enumerate(staged.dtypes, 1):
            raster.set_band_description(band, name)
            target: Any = _Target(raster, band)
            da.store(dataset[name].data.astype(np.float64), target, lock=False)


class _Target:
    def __init__(self, raster: Any, band: int) -> None:
        self.raster, self.band = raster, band

    def __setitem__(self, key: tuple[slice, slice], cells: np.ndarray) -> None:
        self.raster.write(cells, self.band, window=tuple((part.start, part.stop) for part in key))
