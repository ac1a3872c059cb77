"""The splitter whose folds imitate a map, and the places of that map."""

import math
import os
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from .._api.estimators.sphere import Places, find_lon_lat
from .._base.records import public
from .._io.formats.frames import as_pandas
from ._area import spread_over_area
from ._distances import N_QUERIES, Cloud, some_of
from ._folds import Coords, Seed, SpatialKFold, read_coordinates, splits_of
from ._matching import match_folds

_MOST_CELLS = 1_000_000  # of a grid, which are looked at for a value


@public
class KNNDM(SpatialKFold):
    """K-fold cross-validation whose test rows are as far from the training rows as a map's cells.

    It scores the map that all rows would give, also where they lie on tracks or in clusters. The
    method is nearest neighbour distance matching (Linnenbrink, Milà, Ludwig and Meyer, 2024).

    Rows that are no nearer to each other than the targets are to them get the folds of
    scikit-learn's shuffled ``KFold``. Other rows are grouped by place, at up to 100 sizes, and the
    groups are dealt to the folds along the first principal axis. The folds with the least
    ``wasserstein_`` win, among those that do not leave many test rows right beside a training row.
    They differ in size, so pool the errors of all folds before scoring them.

    Parameters
    ----------
    n_splits : int
        Number of folds. None holds over half the rows, or three quarters if there are two, unless
        a few locations hold most of them.
    coords : sequence of str or int
        Coordinate columns of `X`, by name or by position. Leave a time column out.
    targets : table, array, xarray.DataArray or xarray.Dataset, optional
        The places at which predictions are wanted, in the coordinates of `X`. A table or a grid
        names them as `X` does. An array has one column for each of ``coords``, or the columns of
        an array `X`. Cells of a DataArray that are NaN or False are left out. By default the
        targets are spread over the area that the rows cover; see docs/choosing.md.
    metric : "euclidean" or "sphere", optional
        As for `LocationKFold`. Distances on the sphere are in km, along the great circle.
    random_state : int, numpy.random.RandomState or None
        Seeds the random folds. The folds of groups follow from the coordinates alone.

    Attributes
    ----------
    target_distances_ : numpy.ndarray
        From each target to its nearest row, for a sample of 10,000 if there are more. `split` sets
        this and the other attributes.
    fold_distances_ : numpy.ndarray
        From each row to the nearest row of another fold, likewise, and in the order of the rows.
    wasserstein_ : float
        The area between the distribution functions of the two, which is the paper's W. It is a
        distance, and should be small beside theirs.
    n_groups_ : int
        How many groups were dealt to the folds. For random folds it is the number of rows.
    """

    def __init__(
        self,
        n_splits: int = 5,
        *,
        coords: Coords = ("lon", "lat"),
        targets: Any = None,
        metric: str | None = None,
        random_state: Seed = 0,
    ) -> None:
        super().__init__(n_splits, coords=coords, metric=metric, random_state=random_state)
        if isinstance(targets, str | os.PathLike):
            raise ValueError(
                "targets must be the places themselves, and not a path or a column's name. Open "
                "the file with pandas or xarray, and pass the table or the grid."
            )
        self.targets = targets

    def split(
        self, X: Any, y: Any = None, groups: Any = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Match the folds, and return the positions of the training rows and test rows of each.

        The arguments are those of `LocationKFold.split`.
        """
        points, names = read_coordinates(X, self.coords)
        chart = Places.of(find_lon_lat(names, self.metric), points).chart()
        sphere = chart is not None
        if chart is not None:
            points = chart.to_km(points)
        if self.targets is None:
            places = spread_over_area(points, sphere)
        else:
            places = _read_targets(self.targets, names)
            if chart is not None:
                places = chart.to_km(places)
        cloud = Cloud.of(points, sphere)
        self.target_distances_ = cloud.from_places(places)
        match = match_folds(cloud, self.target_distances_, self.n_splits, self.random_state)
        self.fold_distances_ = match.distances[np.argsort(cloud.row[cloud.sampled])]
        self.wasserstein_ = match.wasserstein
        self.n_groups_ = match.n_groups
        return splits_of(cloud.in_input_order(match.fold), self.n_splits)


def _read_targets(targets: Any, names: list[Hashable]) -> np.ndarray:
    """Return a sample of the targets' coordinates, which have these ``names`` in X."""
    if isinstance(targets, xr.DataArray | xr.Dataset):
        targets = _cells(targets, names)
    targets = as_pandas(targets)
    has_names = hasattr(targets, "columns") and isinstance(names[0], str)
    is_bare = not has_names and np.shape(targets)[1:] == (len(names),)
    places, _ = read_coordinates(targets, range(len(names)) if is_bare else names, "targets")
    return places[some_of(len(places), N_QUERIES)]


def _cells(grid: xr.DataArray | xr.Dataset, names: list[Hashable]) -> np.ndarray:
    """Return the coordinates of a sample of a grid's cells, without those that are masked."""
    if not isinstance(names[0], str):
        raise ValueError(
            "X has no names of columns by which to find the coordinates in a grid of targets. "
            "Pass X as a frame, or the cells' centres as an array."
        )
    known = grid.variables if isinstance(grid, xr.Dataset) else grid.coords
    if lacking := [name for name in names if name not in known]:
        raise ValueError(
            f"The grid of targets has no coordinate {lacking[0]!r}, but {list(grid.coords)}. Name "
            "its coordinates as the columns of X are named."
        )
    sizes = {dim: size for name in names for dim, size in grid[name].sizes.items()}
    chosen = some_of(math.prod(sizes.values()), _MOST_CELLS)
    indices = np.unravel_index(chosen, tuple(sizes.values()))
    at = {dim: xr.Variable("cell", index) for dim, index in zip(sizes, indices, strict=True)}
    places = np.column_stack([grid[name].isel(at, missing_dims="ignore") for name in names])
    is_wanted = np.isfinite(places).all(axis=1)
    if isinstance(grid, xr.DataArray):
        has_value = grid if grid.dtype == bool else grid.notnull()
        has_value = has_value.any([dim for dim in grid.dims if dim not in sizes])
        is_wanted &= has_value.variable.compute().isel(at).to_numpy()
    if not is_wanted.any():
        raise ValueError(
            "Every cell of targets is NaN or False, so there is nothing to predict. For all its "
            "cells, pass it as a Dataset."
        )
    return places[is_wanted]
