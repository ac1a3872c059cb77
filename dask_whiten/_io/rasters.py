"""GeoTIFF, read in windows."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from .._base.errors import require
from .grid import slab_chunks
from .paths import File, is_local
from .source import Request, fold

#: Attributes of the grid mapping, in JSON, for a raster that is located without a transform.
CONTROL_POINTS, RPCS = "ground_control_points", "rational_polynomial_coefficients"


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
        crs, attrs, units = raster.crs, raster.tags(), raster.units
        (points, points_crs), rpcs = raster.gcps, raster.rpcs
    chunks = slab_chunks(shape)
    reference = {"GeoTransform": " ".join(map(repr, transform.to_gdal()))}
    if crs:
        reference |= {"crs_wkt": crs.to_wkt(), "spatial_ref": crs.to_wkt()}
    if points:
        located = {
            "crs": points_crs and points_crs.to_wkt(),
            "points": [p.asdict() for p in points],
        }
        reference[CONTROL_POINTS] = json.dumps(located)
    if rpcs:
        reference[RPCS] = json.dumps(rpcs.to_gdal())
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
        cells = da.from_array(reader, chunks, name=False, meta=np.empty(0))
        described = {"units": units[band - 1]} if units[band - 1] else {}
        bands[f"band_{band}"] = (dims, cells, described)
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
    """One band as an array of floats, with nodata masked, and scale and offset applied."""

    ndim, dtype = 2, np.dtype(np.float64)

    def __init__(self, file: File, band: int, shape: tuple[int, int]) -> None:
        self.file, self.band, self.shape = file, band, shape

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        window = tuple(part.indices(n)[:2] for part, n in zip(key, self.shape, strict=True))
        with _opened(self.file) as raster:
            cells = raster.read(self.band, window=window, masked=True)
            scale, offset = raster.scales[self.band - 1], raster.offsets[self.band - 1]
        if (scale, offset) == (1, 0) and cells.dtype == np.float32:
            return cells  # so that na_values match in the stored precision
        return np.ma.array(cells.data.astype(np.float64) * scale + offset, mask=cells.mask)
