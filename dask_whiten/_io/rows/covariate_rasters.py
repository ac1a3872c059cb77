"""A covariate in GeoTIFFs or GDAL's other rasters: a mosaic, one dated layer, or a cube."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ..formats.geotiff import Tile, geotiff_tree
from ..formats.raster_cubes import open_cube
from ..formats.raster_dates import TIME, common_date, is_stack, seem_dated
from ..options import ReadOptions

_NEARBY = 0.5  # of a raster's height and width, within which another's centre makes it a layer


def open_rasters(
    tiles: Sequence[Tile], options: ReadOptions, has_time: bool, is_whole: bool
) -> xr.Dataset:
    """Open the tiles of a mosaic, with their dates if they have any.

    ``has_time`` is said of the rows, and ``is_whole`` says that no band has been chosen.
    """
    if (cube := as_cube(tiles, options, has_time, is_whole)) is not None:
        return cube
    if has_time and _are_repeated(tiles):
        raise ValueError(
            "Several of its files cover the same cells, and they have no dates, so the first "
            "would serve all times. Choose one, or give a cube that has the times."
        )
    dataset = geotiff_tree(tiles, ())[""]
    date = common_date(tiles, options)
    return dataset if date is None or TIME in dataset else dataset.assign_coords({TIME: date})


def as_cube(
    tiles: Sequence[Tile], options: ReadOptions, has_time: bool, is_whole: bool
) -> xr.Dataset | None:
    """Return the cube of dated files that lie over each other, or of dated bands."""
    are_layers = _are_repeated(tiles) or (has_time and _overlap_widely(tiles))
    is_series = has_time and is_whole and all(is_stack(tile, options) for tile in tiles)
    if not (is_series or (are_layers and seem_dated(tiles, options))):
        return None
    try:
        return open_cube([tile.file for tile in tiles], options)
    except ValueError as error:
        if "read_options" not in str(error):
            raise
        raise ValueError(
            f"{error} But read options apply to the rows alone, so give the covariate's files "
            "names such as rain_2020-01-17.tif, or pass it as a DataArray."
        ) from None


def _are_repeated(tiles: Sequence[Tile]) -> bool:
    return len({(tile.start, tile.shape) for tile in tiles}) < len(tiles)


def _overlap_widely(tiles: Sequence[Tile]) -> bool:
    """Tell scenes of one area, whose bounds differ a little, from tiles that share a margin."""
    shapes = np.array([tile.shape for tile in tiles])
    centres = ([tile.start for tile in tiles] + shapes / 2) / shapes.min(axis=0)
    distances, _ = KDTree(centres).query(centres, k=2, p=np.inf)
    return bool((distances[:, 1] < _NEARBY).any())
