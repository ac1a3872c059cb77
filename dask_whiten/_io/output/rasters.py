"""GeoTIFF output: north up, tiled and compressed, with overviews, the CRS and units."""

import json
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from ..._base.errors import ignoring, require
from .. import cf, geometry
from ..formats.geotiff import CONTROL_POINTS, IS_NAMED, NUMBERED_BAND, RPCS
from ..grid import Grid
from .staging import Staged
from .stored_type import Packing

_TILE = 256
_WINDOW = (2 * _TILE, 16 * _TILE)  # whole tiles, so that each is compressed once
_CACHE_BYTES = 2**26  # GDAL's default is a twentieth of the machine's memory


class RasterLayout(NamedTuple):
    dims: tuple[str, str]  # of the raster's rows and columns
    transform: tuple[float, ...]  # GDAL's, in the axes' unit
    flipped: tuple[str, ...] = ()


def raster_layout(grid: Grid) -> RasterLayout:
    """Lay the grid out north up, unless it came from a raster that has its own transform."""
    require("rasterio", "raster", "Writing GeoTIFF")
    frame = grid.frame
    long = [dim for dim, size in zip(grid.dims, grid.shape, strict=True) if size > 1]
    dims = long if len(long) == 2 else list(grid.dims[-2:])
    if len(dims) != 2 or not set(long) <= set(dims):
        raise ValueError(
            f"A GeoTIFF has two dimensions, but the grid has {', '.join(grid.dims)}. "
            "Write .nc or .zarr instead. A map with dates can also be a folder with a GeoTIFF for "
            "each, as in 'maps/{time}.tif'."
        )
    stored = frame[grid.mapping].attrs.get("GeoTransform") if grid.mapping else None
    recorded = tuple(map(float, stored.split())) if stored else None
    if not all(dim in frame.coords for dim in dims):
        if recorded is None:
            raise _irregular()
        return RasterLayout((dims[0], dims[1]), recorded)
    first, second = (cf.role(dim, frame[dim]) for dim in dims)
    if first in ("x", "lon") or second in ("y", "lat"):
        dims.reverse()
    y, dy = _edge_and_step(frame[dims[0]].values, recorded and recorded[5])
    x, dx = _edge_and_step(frame[dims[1]].values, recorded and recorded[1])
    # The record is exact, but goes stale when a Dataset is sliced.
    if recorded and np.allclose(recorded, (x, dx, 0, y, 0, dy), rtol=0, atol=1e-6 * abs(dx)):
        return RasterLayout((dims[0], dims[1]), recorded)
    top = y + max(dy, 0) * frame.sizes[dims[0]]
    left = x + min(dx, 0) * frame.sizes[dims[1]]
    flipped = tuple(dim for dim, wrong in zip(dims, (dy > 0, dx < 0), strict=True) if wrong)
    return RasterLayout((dims[0], dims[1]), (left, abs(dx), 0.0, top, 0.0, -abs(dy)), flipped)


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


def _georeference(rasterio: Any, grid: Grid, layout: RasterLayout) -> dict[str, Any]:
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


def band_packings(grid: Grid, dtypes: Mapping[str, np.dtype]) -> list[Packing]:
    """A GeoTIFF has one type and one nodata value for all its bands."""
    plain = Packing(np.dtype("f4" if set(dtypes.values()) == {np.dtype("f4")} else "f8"), np.nan)
    packings = [grid.packings.get(name, plain) for name in dtypes]
    kinds = dict.fromkeys(f"{each.dtype} with nodata {each.fill}" for each in packings)
    if len(kinds) > 1:
        raise ValueError(
            f"A GeoTIFF has one type for all its bands, and these are {' and '.join(kinds)}. "
            "Write .nc or .zarr instead."
        )
    return packings


def write_geotiff(path: Path, staged: Staged, grid: Grid) -> None:
    """Write each column as a band that bears its name."""
    rasterio = require("rasterio", "raster", "Writing GeoTIFF")
    dims, _, flipped = layout = raster_layout(grid)
    dataset: xr.Dataset = grid.to_dataset(staged.arrays())
    dataset = dataset.squeeze([dim for dim in grid.dims if dim not in dims]).transpose(*dims)
    dataset = dataset.isel(dict.fromkeys(flipped, slice(None, None, -1)))
    packings, shape = band_packings(grid, staged.dtypes), [dataset.sizes[dim] for dim in dims]
    with (
        rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_PAM_ENABLED=True),
        ignoring("", rasterio.errors.NotGeoreferencedWarning),
        rasterio.open(
            path,
            "w",
            driver="GTiff",
            height=shape[0],
            width=shape[1],
            count=len(packings),
            dtype=packings[0].dtype,
            nodata=packings[0].fill,
            interleave="band",
            photometric="minisblack",  # or three bands of bytes are taken for red, green and blue
            bigtiff="if_safer",
            tiled=True,
            blockxsize=_TILE,
            blockysize=_TILE,
            compress="deflate",
            zlevel=1,
            predictor=3 if packings[0].dtype.kind == "f" else 2,
            **_georeference(rasterio, grid, layout),
        ) as raster,
    ):
        raster.update_tags(**_tags(dataset, grid.mapping))
        if any((each.scale, each.offset) != (1, 0) for each in packings):
            raster.scales = [float(each.scale) for each in packings]
            raster.offsets = [float(each.offset) for each in packings]
        for band, (name, packing) in enumerate(zip(staged.dtypes, packings, strict=True), 1):
            raster.set_band_description(band, name)
            raster.set_band_unit(band, str(dataset[name].attrs.get("units", "")))
            raster.update_tags(band, **_band_tags(dataset[name].attrs))
            if NUMBERED_BAND.fullmatch(name) and name != f"band_{band}":
                raster.update_tags(band, **{IS_NAMED: "yes"})
            target: Any = _Target(raster, band, packing)
            da.store(dataset[name].data.rechunk(_WINDOW), target, lock=False)
        if factors := _overview_factors(shape):
            # The mean of two classes is no class, and one method serves all the bands.
            has_classes = any("flag_values" in each.attrs for each in dataset.data_vars.values())
            raster.build_overviews(
                factors, rasterio.enums.Resampling["nearest" if has_classes else "average"]
            )


def _tags(dataset: xr.Dataset, mapping: str | None) -> dict[str, Any]:
    """Return the attributes, and the coordinates of one value, such as a map's time."""
    single = {k: c.values for k, c in dataset.coords.items() if not c.ndim and k != mapping}
    found = {**dataset.attrs, **single}
    return {str(key): value for key, value in found.items() if key not in ("bidx", "ns")}


def _band_tags(attrs: Mapping[Hashable, Any]) -> dict[str, str]:
    """Return a variable's long name, and the legend of any classes."""
    kept = [key for key in attrs if key == "long_name" or str(key).startswith("flag_")]
    return {str(key): " ".join(map(str, np.ravel(attrs[key]))) for key in kept}


def count_cells(path: Path, is_named: bool) -> int:
    """Read every tile of a new file, overviews too, and count the cells of a band."""
    rasterio = require("rasterio", "raster", "Writing GeoTIFF")
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES), ignoring("Dataset has no geotransform"):
        with rasterio.open(path) as raster:
            if is_named and not raster.descriptions[-1]:
                return 0
            n_levels, n_cells = len(raster.overviews(1)), raster.height * raster.width
            if n_levels != len(_overview_factors(raster.shape)):
                return 0
        for level in ({}, *({"overview_level": k} for k in range(n_levels))):
            with rasterio.open(path, **level) as raster:
                for _, window in raster.block_windows():
                    raster.read(window=window)
    return n_cells


def _overview_factors(shape: Sequence[int]) -> list[int]:
    """Halve the raster until it fits in one tile."""
    return [2 ** (k + 1) for k in range(32) if max(shape) > _TILE * 2**k]


class _Target:
    def __init__(self, raster: Any, band: int, packing: Packing) -> None:
        self.raster, self.band, self.packing = raster, band, packing

    def __setitem__(self, key: tuple[slice, slice], cells: np.ndarray) -> None:
        window = tuple((part.start, part.stop) for part in key)
        self.raster.write(self.packing.packed(cells), self.band, window=window)
