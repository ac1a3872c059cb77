"""GeoTIFF output: north up, with the grid's reference system and its variables' units."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from .._base.errors import ignoring, require
from . import cf, geometry
from .grid import Grid
from .rasters import CONTROL_POINTS, RPCS
from .staging import Staged


class Layout(NamedTuple):
    dims: tuple[str, str]  # of the raster's rows and columns
    transform: tuple[float, ...]  # GDAL's, in the axes' unit
    flipped: tuple[str, ...] = ()


def raster_layout(grid: Grid) -> Layout:
    """Lay the grid out north up, unless it came from a raster that has its own transform."""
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
        return Layout((dims[0], dims[1]), recorded)
    first, second = (cf.role(dim, frame[dim]) for dim in dims)
    if first in ("x", "lon") or second in ("y", "lat"):
        dims.reverse()
    y, dy = _edge_and_step(frame[dims[0]].values, recorded and recorded[5])
    x, dx = _edge_and_step(frame[dims[1]].values, recorded and recorded[1])
    # The record is exact, but goes stale when a Dataset is sliced.
    if recorded and np.allclose(recorded, (x, dx, 0, y, 0, dy), rtol=0, atol=1e-6 * abs(dx)):
        return Layout((dims[0], dims[1]), recorded)
    top = y + max(dy, 0) * frame.sizes[dims[0]]
    left = x + min(dx, 0) * frame.sizes[dims[1]]
    flipped = tuple(dim for dim, wrong in zip(dims, (dy > 0, dx < 0), strict=True) if wrong)
    return Layout((dims[0], dims[1]), (left, abs(dx), 0.0, top, 0.0, -abs(dy)), flipped)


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


def _georeference(rasterio: Any, grid: Grid, layout: Layout) -> dict[str, Any]:
    """Return the arguments of `rasterio.open` that say where the raster lies."""
    frame, transform = grid.frame, np.array(layout.transform)
    mapping = frame[grid.mapping].attrs if grid.mapping else {}
    axes = {dim: dim for dim in layout.dims if dim in frame.coords}
    metres = cf.axis_metres(frame[layout.dims[1]], mapping) if layout.dims[1] in axes else None
    crs = cf.mapping_crs(mapping, metres)
    if crs and metres and geometry.parse_crs(crs).is_projected:
        transform = transform * (metres / geometry.metres_per_unit(crs))
    elif crs is None and cf.in_degrees(frame, axes):
        crs = "EPSG:4326"
    found = {"crs": crs, "transform": rasterio.Affine.from_gdal(*transform)}
    if CONTROL_POINTS in mapping:
        located = json.loads(mapping[CONTROL_POINTS])
        points = [rasterio.control.GroundControlPoint(**point) for point in located["points"]]
        found = {"crs": located["crs"] or rasterio.CRS(), "gcps": points}
    if RPCS in mapping:
        found["rpcs"] = rasterio.rpc.RPC.from_gdal(json.loads(mapping[RPCS]))
    return found


def write_geotiff(path: Path, staged: Staged, grid: Grid) -> None:
    """Write each column as a float64 band that bears its name."""
    rasterio = require("rasterio", "raster", "Writing GeoTIFF")
    dims, _, flipped = layout = raster_layout(grid)
    dataset: xr.Dataset = grid.to_dataset(staged.arrays())
    dataset = dataset.squeeze([dim for dim in grid.dims if dim not in dims]).transpose(*dims)
    dataset = dataset.isel(dict.fromkeys(flipped, slice(None, None, -1)))
    with ignoring("", rasterio.errors.NotGeoreferencedWarning):
        raster = rasterio.open(
            path,
            "w",
            driver="GTiff",
            height=dataset.sizes[dims[0]],
            width=dataset.sizes[dims[1]],
            count=len(staged.dtypes),
            dtype="float64",
            nodata=np.nan,
            interleave="band",
            bigtiff="if_safer",
            **_georeference(rasterio, grid, layout),
        )
    with raster:
        raster.update_tags(**{k: v for k, v in dataset.attrs.items() if k not in ("bidx", "ns")})
        for band, name in enumerate(staged.dtypes, 1):
            raster.set_band_description(band, name)
            raster.set_band_unit(band, str(dataset[name].attrs.get("units", "")))
            target: Any = _Target(raster, band)
            da.store(dataset[name].data.astype(np.float64), target, lock=False)


class _Target:
    def __init__(self, raster: Any, band: int) -> None:
        self.raster, self.band = raster, band

    def __setitem__(self, key: tuple[slice, slice], cells: np.ndarray) -> None:
        self.raster.write(cells, self.band, window=tuple((part.start, part.stop) for part in key))
