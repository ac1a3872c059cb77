"""A sample of a large table whose rows are as near to each other as all rows are.

A random sample spreads the rows out, so no folds of it could be as close as a map of all rows is.
This sample takes whole cells of a grid, and thins them only as far as it must to have enough cells.
Every row has the same chance, but for a few in slivers of cells.
"""

from typing import NamedTuple

import numpy as np

from .._engine.graph.job import Job
from .._engine.graph.tiling import Layout
from .._engine.sampling import Sample, Subset
from .._engine.tile.bundle import Bundle, MemoryBundle
from ._distances import cell_keys

_PATCH_ROWS = 400
_FEWEST_PATCHES = 16
_CELLS_A_PATCH = 100  # that are counted, since many may hold few rows
_SLIVER_SHARE = 0.03  # of all rows, at most
# Evenly scattered rows leave nine tenths of a map within this share of their spacing.
_REACH_IN_SPACINGS = 0.86
_HARMLESS_SPACING = 0.7  # of thinned rows, over that of scattered rows with the same map
_FINEST = 1e-9  # side of a cell, as a share of the extent


class PatchGrid(NamedTuple):
    """Hold the cells, in space and perhaps in time, that are taken or left as a whole."""

    corner: np.ndarray
    sides: np.ndarray
    salt: int

    def keys(self, coords: np.ndarray) -> np.ndarray:
        """Return a random number for each row, which the rows of one cell share."""
        return cell_keys(coords, self.corner, self.sides, self.salt)

    def rows_a_cell(self, sample: np.ndarray, n_rows: int) -> float:
        """Estimate from a random ``sample`` how many of all rows share a row's cell."""
        _, counts = np.unique(self.keys(sample), return_counts=True)
        return 1 + (counts * (counts - 1)).sum() * n_rows / len(sample) ** 2


def draw_patches(
    job: Job,
    layout: Layout,
    sample: np.ndarray,
    n_space: int,
    map_distances: np.ndarray,
    max_rows: int,
    salt: int,
) -> list[np.ndarray]:
    """Return the coords and the values of about ``max_rows`` rows, in input order.

    ``sample`` holds the coords of a random sample, with any time after the ``n_space`` of space.
    """
    n_rows = sum(layout.sizes)
    fewest = max(max_rows // _PATCH_ROWS, _FEWEST_PATCHES)
    most = fewest * _CELLS_A_PATCH
    grid = _grid(sample, n_rows, n_space, map_distances, max_rows / fewest, salt)
    calls = [
        job.task("cells", t, _first_cells, tile, grid, most) for t, tile in enumerate(layout.tiles)
    ]
    keys, counts = map(np.concatenate, zip(*job.gather("", calls), strict=True))
    keys, cell = np.unique(keys, return_inverse=True)
    sizes = np.bincount(cell, counts)[:most].astype(np.int64)
    is_whole = ~_are_slivers(sizes)
    keys = keys[:most][is_whole]
    sizes = sizes[is_whole]
    n_patches = max(int((np.cumsum(sizes) <= max_rows).sum()), fewest)
    subset = Subset.about(max_rows, int(sizes[:n_patches].sum()), salt)
    thinning = Sample(subset, ("coords", "values"))
    calls = [
        job.task("patches", t, _rows_within, tile, grid, keys[:n_patches], thinning)
        for t, tile in enumerate(layout.tiles)
    ]
    return thinning.joined(job.gather("", calls))


def _grid(
    sample: np.ndarray,
    n_rows: int,
    n_space: int,
    map_distances: np.ndarray,
    wanted_rows: float,
    salt: int,
) -> PatchGrid:
    """Return cells that hold about ``wanted_rows`` each, or more if the map's gaps are wide."""
    extents = np.ptp(sample, axis=0)
    extents[:n_space] = extents[:n_space].max()
    extents[extents == 0] = 1.0
    grid = PatchGrid(sample.min(axis=0), 1.01 * extents, salt)
    space = np.arange(len(extents)) < n_space

    def shrunk(grid: PatchGrid, axes: np.ndarray, least: float) -> PatchGrid:
        while grid.rows_a_cell(sample, n_rows) > wanted_rows:
            sides = np.where(axes, grid.sides / 2**0.25, grid.sides)
            if sides[axes].min() < least:
                break
            grid = grid._replace(sides=sides)
        return grid

    # A station is predicted from the others at the same time, so stations are cut by period first.
    by_location = grid._replace(sides=np.where(space, _FINEST * extents, grid.sides))
    if not space.all() and by_location.rows_a_cell(sample, n_rows) >= 2:
        steps = np.diff(np.unique(sample[:, -1]))
        grid = shrunk(grid, ~space, max(steps.min(initial=np.inf), _FINEST * extents[-1]))
    # Thinning does little harm until it opens gaps like the map's own, and it buys a wider area.
    spacing = np.quantile(map_distances, 0.9) / _REACH_IN_SPACINGS
    least = _HARMLESS_SPACING * spacing * np.sqrt(wanted_rows)
    return shrunk(grid, space, max(least, _FINEST * extents[0]))


def _are_slivers(sizes: np.ndarray) -> np.ndarray:
    """Mark the smallest cells, as at a coast. Their few rows would be far from all others."""
    ascending = np.sort(sizes)
    least = ascending[np.searchsorted(np.cumsum(ascending), _SLIVER_SHARE * sizes.sum())]
    return sizes < min(least, ascending[-1] / 2)


def _first_cells(tile: Bundle, grid: PatchGrid, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest keys among a tile's rows, and how many rows have each."""
    keys, counts = np.unique(grid.keys(tile.read("coords")), return_counts=True)
    return keys[:most], counts[:most]


def _rows_within(tile: Bundle, grid: PatchGrid, keys: np.ndarray, thinning: Sample) -> MemoryBundle:
    """Return a tile's share of the rows in the cells with these ``keys``."""
    is_within = np.isin(grid.keys(tile.read("coords")), keys)
    arrays = {name: tile.read(name)[is_within] for name in ("position", *thinning.names)}
    return thinning.share_of(MemoryBundle(arrays))
