"""Dated rasters on one grid, as one lazy Dataset with a time dimension."""

import posixpath
import re
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..._base.errors import listed
from ..archives import unpacked_name
from ..geometry import same_crs
from ..options import ReadOptions, spell
from ..paths import File
from ..source import for_each
from .geotiff import (
    MOST_TILES,
    Tile,
    band_numbers,
    common_storage,
    geotiff_tree,
    is_seamless,
    mosaic,
    read_cells,
    read_tile,
)
from .raster_dates import TIME, dated
from .tree import Window, lazy_variable

_SAME_PLACE = 1e-3  # of a cell


class _Layer(NamedTuple):
    """Hold what a file has for one time: all its bands or, in a stack of dates, one."""

    tile: Tile
    name: str  # of the file, or of that band
    bands: dict[str, int]


#: The tiles that hold a variable at one time, and its band in them.
_Cells = tuple[list[Tile], int]


def open_cube(files: list[File], options: ReadOptions) -> xr.Dataset:
    """Open dated rasters as a lazy Dataset on (time, y, x), in the order of their dates.

    Raise a ValueError if the files have no clear dates, or do not lie on one grid.
    """
    tiles = dated(for_each(files, read_tile), TIME, options)
    if tiles is None:
        raise ValueError(f"The files have a band called {TIME!r}, so they have no dates as wholes.")
    cube = cube_of(tiles, TIME, (), options)
    if cube is None:
        raise ValueError(
            f"The dated files, such as {files[0].url}, are not one layer for each date on one "
            "grid, in one unit. Resample them to one, or choose some with a glob."
        )
    return cube


def cube_of(
    tiles: Sequence[Tile], time: Hashable, coords: Sequence[Hashable], options: ReadOptions
) -> xr.Dataset | None:
    """Stack tiles whose files have their times. Return None if they can only be read as rows."""
    by_time = _layers_by_time(tiles)
    steps = _as_mosaics(by_time)
    if steps is None and not options.pool:
        steps = _as_bands(by_time)
        if steps is None:
            _check_once_each(by_time)
    if steps is None:
        return None
    names = [name for name in steps[0] if all(name in step for step in steps)]
    series = {name: [step[name] for step in steps] for name in names}
    first = next(iter(steps[0].values()))[0]
    flat = geotiff_tree(first, coords)[""]
    dims, shape = (time, *flat["band_1"].dims), (len(steps), *flat["band_1"].shape)
    variables = {}
    for name, layers in series.items():
        bands = [tile.bands[band] for own, band in layers for tile in own]
        units = {unit for _, unit, _ in bands if unit}
        if len(units) > 1:
            return None
        dtype, encoding = common_storage([stored for _, _, stored in bands])
        # Each task carries these, so they keep only what reading needs.
        bare = [([_for_reading(tile) for tile in own], band) for own, band in layers]
        variable = lazy_variable(list(map(str, dims)), shape, dtype, partial(_read, bare, dtype))
        variable.attrs = {"units": units.pop()} if units else {}
        variable.encoding = encoding
        variables[name] = variable
    attrs = {
        key: value
        for key, value in flat.attrs.items()
        if key != time and all(tile.attrs.get(key) == value for tile in tiles)
    }
    axes = {name: each.variable for name, each in flat.coords.items()}
    variables = {name: each for name, each in variables.items() if name not in (*axes, time)}
    return xr.Dataset(variables, {time: np.array(list(by_time)), **axes}, attrs)


def _layers_by_time(tiles: Sequence[Tile]) -> dict[Any, list[_Layer]]:
    found: dict[Any, list[_Layer]] = {}
    for tile in tiles:
        file = tile.file
        for band, time in enumerate(file.times):
            if len(file.times) > 1:
                layer = _Layer(tile, str(tile.bands[band][0]), {"band_1": band})
            else:
                stem = posixpath.splitext(unpacked_name(file.name))[0]
                layer = _Layer(tile, "/".join((*file.folders, stem)), band_numbers(tile))
            found.setdefault(time, []).append(layer)
    return dict(sorted(found.items()))


def _as_mosaics(by_time: dict[Any, list[_Layer]]) -> list[dict[str, _Cells]] | None:
    """Return each time's variables, if its one file or its tiles fill the same grid as all do."""
    steps, wholes = [], []
    for layers in by_time.values():
        tiles: list[Tile] | None = [layer.tile for layer in layers]
        if tiles and len(layers) > 1:
            is_alike = all(layer.bands == layers[0].bands for layer in layers)
            tiles = mosaic(tiles) if is_alike and len(tiles) <= MOST_TILES else None
        if tiles is None or not is_seamless(tiles):
            return None
        shape = np.max([np.add(tile.start, tile.shape) for tile in tiles], axis=0)
        wholes.append(min(tiles, key=lambda tile: tile.start)._replace(shape=tuple(shape)))
        steps.append({name: (tiles, band) for name, band in layers[0].bands.items()})
    return steps if all(_same_grid(wholes[0], whole) for whole in wholes) else None


def _as_bands(by_time: dict[Any, list[_Layer]]) -> list[dict[str, _Cells]] | None:
    """Return each time's variables, if it has a file for each, and their names tell which."""
    layers = [layer for own in by_time.values() for layer in own]
    for layer in layers:
        if len(set(layer.bands.values())) > 1 or not _same_grid(layers[0].tile, layer.tile):
            return None
    steps = []
    for own in by_time.values():
        labels = _distinct_parts([layer.name for layer in own])
        if len(set(labels)) < len(own) or not all(label[:1].isalpha() for label in labels):
            return None
        cells = [([layer.tile], layer.bands["band_1"]) for layer in own]
        steps.append(dict(zip(labels, cells, strict=True)))
    return steps if all(step.keys() == steps[0].keys() for step in steps) else None


def _distinct_parts(names: list[str]) -> list[str]:
    """Return the words of each name but for those with which all start, and all end."""
    words = [re.findall(r"[^\W_]+", name) for name in names]
    for end in (0, -1):
        while all(words) and len({own[end] for own in words}) == 1:
            for own in words:
                own.pop(end)
    return ["_".join(own) for own in words]


def _same_grid(first: Tile, second: Tile) -> bool:
    if first.shape != second.shape or first.located != second.located:
        return False
    a, b, _, d, e, _ = first.transform
    rows, columns = first.shape
    drift = np.abs(np.subtract(first.transform, second.transform)).reshape(2, 3)
    cell = min(np.hypot(a, d), np.hypot(b, e))
    if (drift @ (columns, rows, 1)).max() > _SAME_PLACE * cell:
        return False
    return same_crs(first.crs, second.crs)


def _check_once_each(by_time: dict[Any, list[_Layer]]) -> None:
    """Refuse two layers that have one time and one grid."""
    for time, layers in by_time.items():
        seen: dict[tuple, _Layer] = {}
        for layer in layers:
            tile = layer.tile
            other = seen.setdefault(
                (tile.shape, tile.transform, tile.crs, str(tile.located)), layer
            )
            if other is layer:
                continue
            both = f"{other.tile.file.url} and {tile.file.url}"
            if other.tile is tile:
                both = f"The bands {listed([other.name, layer.name])} of {tile.file.url}"
            when = re.sub(r"(T00:00:00)?\.0+$", "", str(time))
            raise ValueError(
                f"{both} have the same date, {when}, and the same grid. Choose one series with a "
                "glob. If they are bands, every date needs all of them, on one grid. If their "
                f"names hold a time of day, spell it as in {spell('date_format', '%Y%m%d_%H')}. "
                f"If they are replicates, pass {spell('pool', True)}."
            )


def _for_reading(tile: Tile) -> Tile:
    return tile._replace(crs=None, attrs={}, located={}, imagery={})


def _read(layers: list[_Cells], dtype: Any, window: Window) -> np.ndarray:
    (start, stop), *within = window
    return np.stack([read_cells(tiles, band, dtype, within) for tiles, band in layers[start:stop]])
