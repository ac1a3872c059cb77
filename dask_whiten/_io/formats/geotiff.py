"""GeoTIFF and GDAL's other rasters, read in windows: one file, or tiles that lie on one grid."""

import json
import re
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from ..geometry import is_geographic, same_crs
from ..grid import slab_chunks
from ..paths import File
from ..rows.validity import HAS_MASK
from ..source import fold
from .gdal import check_sources, open_raster
from .tree import Tree, Window, lazy_variable

NUMBERED_BAND = re.compile(r"band_\d+")  # the name that every band has, counted from 1
#: Attributes of the grid mapping, in JSON, for a raster that is located without a transform.
CONTROL_POINTS, RPCS = "ground_control_points", "rational_polynomial_coefficients"
#: In a band's encoding: that it has a colour table.
HAS_PALETTE = "has_palette"
#: The key of the tags in which a band names its classes, as CF attributes would.
LEGEND_TAGS = "legend_tags"
#: A tag of a written band, and a key of its encoding: that its description is its name, even one
#: such as band_2 that would otherwise stand for a position.
IS_NAMED = "is_named"
#: Beyond so many tiles, the rows are read faster file after file.
MOST_TILES = 100
_ALIASES = {"lon": "x", "longitude": "x", "lat": "y", "latitude": "y"}


class Tile(NamedTuple):
    """What a file says of itself, and the row and column at which it starts in a mosaic."""

    file: File
    shape: tuple[int, int]
    transform: tuple[float, ...]
    crs: str | None
    bands: list[tuple[str | None, str | None, dict[str, Any]]]  # description, units, encoding
    attrs: dict[str, Any]
    located: dict[str, str]
    imagery: dict[str, str]  # GDAL's tags of that domain
    start: tuple[int, int] = (0, 0)


def read_tile(file: File) -> Tile:
    check_sources(file)
    with open_raster(file) as raster:
        (points, points_crs), located = raster.gcps, {}
        if points:
            record = {"crs": points_crs and points_crs.to_wkt()}
            located[CONTROL_POINTS] = json.dumps(record | {"points": [p.asdict() for p in points]})
        if raster.rpcs:
            located[RPCS] = json.dumps(raster.rpcs.to_gdal())
        encodings = [_encoding(raster, band) for band in range(raster.count)]
        bands = list(zip(raster.descriptions, raster.units, encodings, strict=True))
        crs = raster.crs.to_wkt() if raster.crs else None
        tags, imagery = raster.tags(), raster.tags(ns="IMAGERY")
        return Tile(file, raster.shape, raster.transform[:6], crs, bands, tags, located, imagery)


def _encoding(raster: Any, band: int) -> dict[str, Any]:
    scale, offset, nodata = raster.scales[band], raster.offsets[band], raster.nodatavals[band]
    return {
        "dtype": np.dtype(raster.dtypes[band]),
        **({} if nodata is None else {"_FillValue": nodata}),
        **({} if (scale, offset) == (1, 0) else {"scale_factor": scale, "add_offset": offset}),
        HAS_MASK: [flag.name for flag in raster.mask_flag_enums[band]] != ["all_valid"],
        **({IS_NAMED: True} if IS_NAMED in raster.tags(band + 1) else {}),
        HAS_PALETTE: raster.colorinterp[band].name == "palette",
        LEGEND_TAGS: _legend_tags(raster, band),
    }


def _legend_tags(raster: Any, band: int) -> dict[str, str]:
    """Return a band's tags of flags, or else the file's. Writers put brackets round a list."""
    tags = {**raster.tags(), **raster.tags(band + 1)}
    found = {key: tags[key] for key in ("flag_meanings", "flag_labels") if key in tags}
    return found and {**found, "flag_values": tags.get("flag_values", "").strip("[](){} ")}


def mosaic(tiles: Sequence[Tile]) -> list[Tile] | None:
    """Give each tile its start, if they all have the same cells and bands."""
    first = tiles[0]
    a, _, c, _, e, f = first.transform
    if not all(
        np.allclose([t.transform[k] for k in (0, 1, 3, 4)], (a, 0, 0, e), rtol=1e-9, atol=0)
        and [band[0] for band in t.bands] == [band[0] for band in first.bands]
        and same_crs(t.crs, first.crs)
        for t in tiles
    ):
        return None
    starts = np.array([((t.transform[5] - f) / e, (t.transform[2] - c) / a) for t in tiles])
    if abs(starts - np.rint(starts)).max() > 1e-3:
        return None
    starts = np.rint(starts - starts.min(axis=0)).astype(int)
    return [t._replace(start=tuple(at)) for t, at in zip(tiles, starts.tolist(), strict=True)]


def is_seamless(tiles: Sequence[Tile]) -> bool:
    """Say whether the tiles of a mosaic cover its rectangle, and each cell once."""
    low = np.array([tile.start for tile in tiles])
    high = low + [tile.shape for tile in tiles]
    meeting = ((low[:, None] < high) & (low < high[:, None])).all(axis=2)
    return meeting.sum() == len(tiles) and (high - low).prod(axis=1).sum() == high.max(0).prod()


def geotiff_tree(tiles: Sequence[Tile], coords: Sequence[Hashable]) -> Tree:
    """Offer the cell centres as x and y, and each band as band_1, ... and by its description."""
    first = tiles[0]
    shape = tuple(max(tile.start[k] + tile.shape[k] for tile in tiles) for k in (0, 1))
    a, b, c, d, e, f = first.transform
    c, f = c - a * first.start[1], f - e * first.start[0]
    reference = {"GeoTransform": " ".join(map(repr, (c, a, b, f, d, e))), **first.located}
    if first.crs:
        reference |= {"crs_wkt": first.crs, "spatial_ref": first.crs}
    axes: dict[Hashable, Any] = {"spatial_ref": ((), 0, reference)}
    column, row = np.arange(shape[1]) + 0.5, np.arange(shape[0]) + 0.5
    if b == d == 0:
        dims = ("y", "x")
        axes |= {"x": a * column + c, "y": e * row + f}
    else:
        dims, chunks = ("line", "sample"), slab_chunks(shape)
        across, down = da.from_array(column, chunks[1:]), da.from_array(row, chunks[:1])[:, None]
        axes |= {"x": (dims, a * across + b * down + c), "y": (dims, d * across + e * down + f)}
    bands = []
    for k, (_, units, _) in enumerate(first.bands):
        dtype, encoding = common_storage([tile.bands[k][2] for tile in tiles])
        band = lazy_variable(dims, shape, dtype, partial(read_cells, tiles, k, dtype))
        band.attrs = {"units": units} if units else {}
        band.encoding = encoding
        bands.append(band)
    named = {name: bands[k] for name, k in band_numbers(first).items()}
    dataset = xr.Dataset(named, axes, first.attrs)
    if first.crs and is_geographic(first.crs):
        for name in map(fold, coords):
            if name in _ALIASES and name not in dataset:
                dataset.coords[name] = dataset[_ALIASES[name]].variable.to_base_variable()
    return Tree.of({"": dataset})


def band_numbers(tile: Tile) -> dict[str, int]:
    """Return the band, from 0, that each name stands for."""
    numbers = {}
    descriptions = [band[0] for band in tile.bands]
    for k, description in enumerate(descriptions):
        numbers[f"band_{k + 1}"] = k
        is_free = description not in ("x", "y", "spatial_ref")
        if description and is_free and descriptions.count(description) == 1:
            numbers.setdefault(description, k)
    for k, (description, _, encoding) in enumerate(tile.bands):
        if description and IS_NAMED in encoding:
            numbers[description] = k
    return numbers


def common_storage(stored: Sequence[dict[str, Any]]) -> tuple[type, dict[str, Any]]:
    """Return the type in which to read some bands as one variable, and its encoding."""
    # Single precision is kept, so that na_values match in it.
    is_single = all(each["dtype"] == np.float32 and "scale_factor" not in each for each in stored)
    first = stored[0]
    # Tiles may each list only the classes that they hold.
    is_alike = all(repr({**s, LEGEND_TAGS: first[LEGEND_TAGS]}) == repr(first) for s in stored)
    return np.float32 if is_single else np.float64, first if is_alike else {HAS_MASK: True}


def read_cells(tiles: Sequence[Tile], band: int, dtype: Any, window: Window) -> np.ndarray:
    """Return cells with scale and offset applied. Where tiles overlap, the first value counts."""
    low, high = np.transpose(window)
    found = np.full(high - low, np.nan, dtype)
    for tile in tiles:
        start, stop = np.maximum(low, tile.start), np.minimum(high, np.add(tile.start, tile.shape))
        if (start < stop).all():
            with open_raster(tile.file) as raster:
                within = tuple(zip(start - tile.start, stop - tile.start, strict=True))
                cells = raster.read(band + 1, window=within, masked=True)
            values, encoding = cells.data.astype(dtype), tile.bands[band][2]
            if "scale_factor" in encoding:
                values = values * encoding["scale_factor"] + encoding["add_offset"]
            part = found[tuple(map(slice, start - low, stop - low))]
            np.copyto(part, values, where=np.isnan(part) & ~np.ma.getmask(cells))
    return found
