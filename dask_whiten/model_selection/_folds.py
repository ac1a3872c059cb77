"""Cross-validation folds that hold out whole locations, or whole blocks of space."""

import heapq
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import dask
import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils import check_random_state

from .._api.estimators.pairing import unmasked
from .._api.estimators.sphere import Places, find_lon_lat
from .._base.checks import check_metric, check_n_splits
from .._base.errors import count, unknown_column
from .._base.records import public
from .._compute.sphere import EARTH_RADIUS
from .._engine.tile.embedding import earth_centred
from .._io.formats.frames import as_pandas
from .._io.rows.shuffled import refuse_if_shuffled

_BLOCKS_PER_FOLD = 20
_NUMBER = (int, float, np.integer, np.floating)

Seed = int | np.random.RandomState | None
Coords = Sequence[Hashable] | str | int


class SpatialKFold(BaseCrossValidator):
    """Make folds of whole groups of rows, which a subclass derives from the coordinates."""

    def __init__(
        self,
        n_splits: int = 5,
        *,
        coords: Coords = ("lon", "lat"),
        metric: str | None = None,
        random_state: Seed = 0,
    ) -> None:
        check_n_splits(n_splits)
        check_metric(metric)
        self.n_splits = n_splits
        self.coords = coords
        self.metric = metric
        self.random_state = random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds. The arguments are ignored."""
        return self.n_splits

    def _points(self, X: Any, distance: float | None = None) -> tuple[np.ndarray, bool]:
        """Return the rows' coordinates, and whether they are longitude and latitude on a sphere."""
        points, names = read_coordinates(X, self.coords)
        chart = Places.of(find_lon_lat(names, self.metric, distance), points).chart()
        if chart is None:
            return points, False
        return chart.standard_degrees(points), True

    def _folds(self, keys: np.ndarray, noun: str, remedy: str) -> np.ndarray:
        """Give each row a fold. Rows with equal ``keys`` form a group, and stay together.

        The groups are taken in random order, and each joins the smallest fold so far.
        """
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


@public
class LocationKFold(SpatialKFold):
    """K-fold cross-validation in which all rows at one location share a fold.

    With repeated measurements, as from monitoring stations, it scores prediction at a new
    station. Plain K-fold would score prediction at a known one.

    Parameters
    ----------
    n_splits : int
        Number of folds. Their sizes differ by at most the rows of one location.
    coords : sequence of str or int
        Coordinate columns of `X`, by name or by position. Leave a time column out.
    metric : "euclidean" or "sphere", optional
        By default, columns that are named as longitude and latitude are on the sphere, as for
        `whiten`. There, degrees are compared to nine decimals. Longitudes 360 apart are one
        location, and so is each pole.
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
        points, _ = self._points(X)
        folds = self._folds(points, "location", "Lower n_splits (--n-splits).")
        yield from splits_of(folds, self.n_splits)


@public
class BlockKFold(SpatialKFold):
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
    metric : "euclidean" or "sphere", optional
        By default, columns that are named as longitude and latitude are on the sphere, as for
        `whiten`. With a ``block_size`` or a ``buffer`` and no metric, they are degrees in a plane
        where that is sound, and otherwise the metric must be named. Planar blocks are squares, or
        cubes, starting at the lowest coordinates. On the sphere, blocks are bands of latitude,
        each cut into cells of about the same area.
    random_state : int, numpy.random.RandomState or None
        Seeds the assignment of blocks to folds. None gives new folds at each call.
    """

    def __init__(
        self,
        n_splits: int = 5,
        *,
        coords: Coords = ("lon", "lat"),
        block_size: float | None = None,
        buffer: float = 0.0,
        metric: str | None = None,
        random_state: Seed = 0,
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
        points, sphere = self._points(X, max(self.block_size or 0, self.buffer) or None)
        space = earth_centred(points) if sphere else points
        # Where all rows coincide, any size gives the one block that is then reported.
        extent = np.ptp(space, axis=0).max() or 1.0
        size = self.block_size or extent / np.ceil(np.sqrt(_BLOCKS_PER_FOLD * self.n_splits))
        blocks = _sphere_blocks(points, size) if sphere else _planar_blocks(points, size)
        folds = self._folds(
            blocks,
            "block",
            f"Lower n_splits (--n-splits), or block_size (now {size:g}; --block-size).",
        )
        reach = _chord(self.buffer) if sphere else self.buffer

        for fold, (train, test) in enumerate(splits_of(folds, self.n_splits)):
            if reach > 0:
                distance, _ = KDTree(space[test]).query(space[train], distance_upper_bound=reach)
                train = train[distance >= reach]
            if len(train) == 0:
                raise ValueError(
                    f"A buffer of {self.buffer:g} leaves fold {fold} with no training rows. "
                    f"Lower buffer, or raise n_splits or block_size (now {size:g})."
                )
            yield train, test


def splits_of(folds: np.ndarray, n_splits: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the positions of the training rows and the test rows, given each row's fold."""
    for fold in range(n_splits):
        yield np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)


def read_coordinates(X: Any, coords: Coords, role: str = "X") -> tuple[np.ndarray, list[Hashable]]:
    """Return the coordinate columns as finite float64 of shape (n, d), and their labels.

    Errors speak of the table as ``role``.
    """
    wanted = [coords] if isinstance(coords, str | int | np.integer) else list(coords)
    if not wanted:
        raise ValueError("coords is empty. Give the names or numbers of the coordinate columns.")
    X = as_pandas(X)
    if hasattr(X, "columns"):
        names = list(X.columns)
        _refuse_geometry(X, wanted, role)
        positions = [_position(column, names, len(names), role) for column in wanted]
        selected = X.iloc[:, positions]
        labels = [names[position] for position in positions]
    else:
        array = X if dask.is_dask_collection(X) else np.asarray(unmasked(X))
        if array.ndim != 2:
            raise ValueError(f"{role} must be a table or a 2-D array, but has shape {array.shape}.")
        positions = [_position(column, None, array.shape[1], role) for column in wanted]
        selected = array[:, positions]
        labels = list(positions)
    if dask.is_dask_collection(selected):
        refuse_if_shuffled(selected)
        selected = selected.compute()

    table = pd.DataFrame(selected)
    if len(table) == 0:
        raise ValueError(f"{role} has no rows, so there is nothing to split.")
    points = np.empty(table.shape)
    for j, column in enumerate(wanted):
        if table.dtypes.iloc[j].kind in "mM":
            raise ValueError(f"Column {column!r} holds times. Leave it out of coords.")
        points[:, j] = pd.to_numeric(table.iloc[:, j], errors="coerce").astype(np.float64)
        bad = np.flatnonzero(~np.isfinite(points[:, j]))
        if len(bad):
            raise ValueError(
                f"Coordinate column {column!r} is missing, infinite or not a number in "
                f"{count(len(bad), 'row')}, such as {bad[:3].tolist()}. Each row of {role} needs "
                "a location: drop or repair those rows first."
            )
    return points, labels


def _refuse_geometry(X: Any, wanted: Sequence[Hashable], role: str) -> None:
    """Refuse a table whose places are in a geometry column, and not in the ``wanted`` ones."""
    shapes = [name for name, dtype in X.dtypes.items() if str(dtype) == "geometry"]
    if not shapes:
        return
    named = [column for column in wanted if isinstance(column, str)]
    if any(name in shapes or name not in X.columns for name in named):
        raise ValueError(
            f"Folds are made from columns of numbers, and not from the geometry {shapes[0]!r} of "
            f"{role}. coords names {wanted}, and its columns are {list(X.columns)}. For points, "
            "get_coordinates() gives the columns x and y. For an area, take points all over it."
        )


def _position(column: Hashable, names: list[Hashable] | None, width: int, role: str) -> int:
    """Return the position of a column that is given by its name or its number."""
    if isinstance(column, int | np.integer):
        if not -width <= column < width:
            raise ValueError(
                f"coords names column {column}, but {role} has {count(width, 'column')}, "
                "numbered from 0."
            )
        return int(column) % width
    if names is None:
        raise ValueError(
            f"{role} is an array, so it has no column {column!r}. "
            "Give column numbers, such as coords=(0, 1)."
        )
    if column not in names:
        raise unknown_column(column, names, role)
    return names.index(column)


def _chord(arc: float) -> float:
    """Return the straight-line distance that matches a great-circle distance, both in km."""
    half_angle = arc / (2 * EARTH_RADIUS)
    return 2 * EARTH_RADIUS * np.sin(half_angle) if half_angle <= np.pi / 2 else np.inf


def _planar_blocks(points: np.ndarray, size: float) -> np.ndarray:
    """Number each point's block along every axis. Blocks are cubes of side ``size``."""
    steps = (points - points.min(axis=0)) / size
    # Rows on the far edge of the box join the last block, and do not start a sliver of their own.
    last = np.maximum(np.ceil(steps.max(axis=0) * (1 - 1e-12)) - 1, 0)
    return np.minimum(np.floor(steps), last)


def _sphere_blocks(degrees: np.ndarray, size: float) -> np.ndarray:
    """Number each point's band of latitude, and its cell in that band, about ``size`` km wide."""
    lon, lat = degrees.T
    n_bands = max(round(np.pi * EARTH_RADIUS / size), 1)
    band = np.minimum(np.floor((lat + 90) / 180 * n_bands), n_bands - 1)
    n_cells = np.round(2 * n_bands * np.sin((band + 0.5) * np.pi / n_bands))
    return np.column_stack([band, np.floor(lon / 360 * n_cells)])
