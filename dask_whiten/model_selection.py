"""Cross-validation that keeps nearby rows out of each other's folds."""

import heapq
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import dask
import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils import check_random_state

from dask_whiten._compute.sphere import EARTH_RADIUS, to_cartesian
from dask_whiten._errors import count, unknown_column

__all__ = ["BlockKFold", "LocationKFold"]

_BLOCKS_PER_FOLD = 20
_NUMBER = (int, float, np.integer, np.floating)

_Columns = Sequence[Hashable] | str | int
_Seed = int | np.random.RandomState | None


class _SpatialKFold(BaseCrossValidator):
    """Folds made of whole groups, which a subclass derives from the coordinates."""

    def __init__(
        self,
        n_splits: int = 5,
        *,
        coords: _Columns = ("lon", "lat"),
        metric: str = "euclidean",
        random_state: _Seed = 0,
    ) -> None:
        if not isinstance(n_splits, int | np.integer) or n_splits < 2:
            raise ValueError(f"n_splits must be an integer of at least 2, not {n_splits!r}.")
        if metric not in ("euclidean", "sphere"):
            raise ValueError(f"metric must be 'euclidean' or 'sphere', not {metric!r}.")
        self.n_splits = n_splits
        self.coords = coords
        self.metric = metric
        self.random_state = random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds. The arguments are ignored."""
        return self.n_splits

    def _points(self, X: Any) -> np.ndarray:
        points = _read_coordinates(X, self.coords)
        return _standard_degrees(points) if self.metric == "sphere" else points

    def _folds(self, keys: np.ndarray, noun: str, remedy: str) -> np.ndarray:
        """Give each row a fold. Groups, in random order, each join the smallest fold so far."""
        group = pd.DataFrame(keys).groupby(list(range(keys.shape[1]))).ngroup().to_numpy()
        sizes = np.bincount(group).tolist()
        if len(sizes) < self.n_splits:
            raise ValueError(
                f"The rows lie in {count(len(sizes), noun)}, too few for "
                f"{self.n_splits} folds. {remedy}"
            )
        folds = np.empty(len(sizes), dtype=np.intp)
        loads = [(0, fold) for fold in range(self.n_splits)]
        for index in check_random_state(self.random_state).permutation(len(sizes)).tolist():
            load, fold = loads[0]
            folds[index] = fold
            heapq.heapreplace(loads, (load + sizes[index], fold))
        return folds[group]


class LocationKFold(_SpatialKFold):
    """K-fold cross-validation in which all rows at one location share a fold.

    With repeated measurements, as from monitoring stations, it scores prediction at a new
    station. Plain K-fold would score prediction at a known one.

    Parameters
    ----------
    n_splits : int
        Number of folds. Their sizes differ by at most the rows of one location.
    coords : sequence of str or int
        Coordinate columns of `X`, by name or by position. Leave a time column out.
    metric : {"euclidean", "sphere"}
        With ``"sphere"`` the coordinates are longitude and latitude in degrees, compared to
        nine decimals. Longitudes 360 apart are one location, and so is each pole.
    random_state : int, numpy.random.RandomState or None
        Seeds the assignment of locations to folds. None gives new folds at each call.
    """

    def split(
        self, X: Any, y: Any = None, groups: Any = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the positions of the training rows and the test rows of each fold.

        `X` is a table or 2-D array. If it is a Dask collection, its coordinates are brought
        into memory. `y` and `groups` are ignored.
        """
        folds = self._folds(self._points(X), "location", "Lower n_splits.")
        for fold in range(self.n_splits):
            yield np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)


class BlockKFold(_SpatialKFold):
    """K-fold cross-validation that holds out whole blocks of space.

    It scores prediction into gaps about the size of a block, such as those under clouds. Every
    row is tested exactly once.

    Parameters
    ----------
    n_splits : int
        Number of folds. Their sizes differ by at most the rows of one block.
    coords : sequence of str or int
        Coordinate columns of `X`, by name or by position.
    block_size : float, optional
        Side of a block, in the units of the coordinates, or in km on the sphere. By default
        the longest side of the bounding box is cut in ``ceil(sqrt(20 * n_splits))``, which is
        10 for five folds.
    buffer : float
        Rows closer than this to a test row are left out of that fold's training rows. In the
        units of `block_size`; on the sphere it is a great-circle distance.
    metric : {"euclidean", "sphere"}
        Planar blocks are squares, or cubes, starting at the lowest coordinates. With
        ``"sphere"`` the coordinates are longitude and latitude in degrees, and blocks are bands
        of latitude, each cut into cells of about the same area.
    random_state : int, numpy.random.RandomState or None
        Seeds the assignment of blocks to folds. None gives new folds at each call.
    """

    def __init__(
        self,
        n_splits: int = 5,
        *,
        coords: _Columns = ("lon", "lat"),
        block_size: float | None = None,
        buffer: float = 0.0,
        metric: str = "euclidean",
        random_state: _Seed = 0,
    ) -> None:
        super().__init__(n_splits, coords=coords, metric=metric, random_state=random_state)
        if block_size is not None and not (isinstance(block_size, _NUMBER) and block_size > 0):
            raise ValueError(f"block_size must be a distance above 0, or None, not {block_size!r}.")
        if not (isinstance(buffer, _NUMBER) and buffer >= 0):
            raise ValueError(f"buffer must be a distance of 0 or more, not {buffer!r}.")
        self.block_size = block_size
        self.buffer = buffer

    def split(
        self, X: Any, y: Any = None, groups: Any = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the positions of the training rows and the test rows of each fold.

        The arguments are those of `LocationKFold.split`.
        """
        points = self._points(X)
        sphere = self.metric == "sphere"
        space = _to_cartesian(points) if sphere else points
        # Where all rows coincide, any size gives the one block that is then reported.
        extent = np.ptp(space, axis=0).max() or 1.0
        size = self.block_size or extent / np.ceil(np.sqrt(_BLOCKS_PER_FOLD * self.n_splits))
        blocks = _sphere_blocks(points, size) if sphere else _planar_blocks(points, size)
        folds = self._folds(blocks, "block", f"Lower n_splits, or block_size (now {size:g}).")
        reach = _chord(self.buffer) if sphere else self.buffer

        for fold in range(self.n_splits):
            train, test = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
            if reach > 0:
                distance, _ = KDTree(space[test]).query(space[train], distance_upper_bound=reach)
                train = train[distance >= reach]
            if len(train) == 0:
                raise ValueError(
                    f"A buffer of {self.buffer:g} leaves fold {fold} with no training rows. "
                    f"Lower buffer, or raise n_splits or block_size (now {size:g})."
                )
            yield train, test


def _read_coordinates(X: Any, coords: _Columns) -> np.ndarray:
    """Return the coordinate columns of a table or array as finite float64, shape (n, d)."""
    wanted = [coords] if isinstance(coords, str | int | np.integer) else list(coords)
    if not wanted:
        raise ValueError("coords is empty. Give the names or numbers of the coordinate columns.")
    if hasattr(X, "columns"):
        names = list(X.columns)
        selected = X.iloc[:, [_position(column, names, len(names)) for column in wanted]]
    else:
        array = X if dask.is_dask_collection(X) else np.asarray(X)
        if array.ndim != 2:
            raise ValueError(f"X must be a table or a 2-D array, but has shape {array.shape}.")
        selected = array[:, [_position(column, None, array.shape[1]) for column in wanted]]
    if dask.is_dask_collection(selected):
        selected = selected.compute()

    table = pd.DataFrame(selected)
    if len(table) == 0:
        raise ValueError("X has no rows, so there is nothing to split.")
    points = np.empty(table.shape)
    for j, column in enumerate(wanted):
        if table.dtypes.iloc[j].kind in "mM":
            raise ValueError(f"Column {column!r} holds times. Leave it out of coords.")
        points[:, j] = pd.to_numeric(table.iloc[:, j], errors="coerce").astype(np.float64)
        bad = np.flatnonzero(~np.isfinite(points[:, j]))
        if len(bad):
            raise ValueError(
                f"Coordinate column {column!r} is missing, infinite or not a number in "
                f"{count(len(bad), 'row')}, such as {bad[:3].tolist()}. A row needs a location "
                "to be given a fold: drop or repair those rows first."
            )
    return points


def _position(column: Hashable, names: list[Hashable] | None, width: int) -> int:
    if isinstance(column, int | np.integer):
        if not -width <= column < width:
            raise ValueError(
                f"coords names column {column}, but X has {count(width, 'column')}, "
                "numbered from 0."
            )
        return int(column) % width
    if names is None:
        raise ValueError(
            f"X is an array, so it has no column {column!r}. "
            "Give column numbers, such as coords=(0, 1)."
        )
    if column not in names:
        raise unknown_column(column, names)
    return names.index(column)


def _standard_degrees(points: np.ndarray) -> np.ndarray:
    """Give each place on the sphere one spelling, with longitude in [0, 360)."""
    if points.shape[1] != 2:
        raise ValueError(
            f"metric='sphere' needs two coords, longitude and latitude, not {points.shape[1]}."
        )
    lat = points[:, 1].round(9)
    if beyond := int(np.count_nonzero(np.abs(lat) > 90)):
        raise ValueError(
            f"The latitude is beyond 90 degrees in {count(beyond, 'row')}. "
            "Are the columns swapped? coords must be longitude, then latitude."
        )
    lon = (points[:, 0] % 360).round(9) % 360
    return np.column_stack([np.where(np.abs(lat) == 90, 0, lon), lat])


def _to_cartesian(degrees: np.ndarray) -> np.ndarray:
    space = np.empty((len(degrees), 3))
    to_cartesian(degrees[:, 0].copy(), degrees[:, 1].copy(), space)
    return space


def _chord(arc: float) -> float:
    """Return the straight-line distance that matches a great-circle distance, both in km."""
    half_angle = arc / (2 * EARTH_RADIUS)
    return 2 * EARTH_RADIUS * np.sin(half_angle) if half_angle <= np.pi / 2 else np.inf


def _planar_blocks(points: np.ndarray, size: float) -> np.ndarray:
    steps = (points - points.min(axis=0)) / size
    # Rows on the far edge of the box join the last block, and do not start a sliver of their own.
    last = np.maximum(np.ceil(steps.max(axis=0) * (1 - 1e-12)) - 1, 0)
    return np.minimum(np.floor(steps), last)


def _sphere_blocks(degrees: np.ndarray, size: float) -> np.ndarray:
    lon, lat = degrees.T
    n_bands = max(round(np.pi * EARTH_RADIUS / size), 1)
    band = np.minimum(np.floor((lat + 90) / 180 * n_bands), n_bands - 1)
    n_cells = np.round(2 * n_bands * np.sin((band + 0.5) * np.pi / n_bands))
    return np.column_stack([band, np.floor(lon / 360 * n_cells)])
