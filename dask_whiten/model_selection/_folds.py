"""The splitters, which deal whole groups of rows to the folds."""

import heapq
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils import check_random_state

from .._api.estimators.sphere import Places, find_lon_lat
from .._base.checks import check_metric, check_n_splits
from .._base.errors import count
from .._base.records import public
from .._engine.tile.embedding import earth_centred
from ._places import Coords, chord, planar_blocks, read_coordinates, sphere_blocks

_BLOCKS_PER_FOLD = 20
_NUMBER = (int, float, np.integer, np.floating)

_Seed = int | np.random.RandomState | None


class _SpatialKFold(BaseCrossValidator):
    """Folds made of whole groups, which a subclass derives from the coordinates."""

    def __init__(
        self,
        n_splits: int = 5,
        *,
        coords: Coords = ("lon", "lat"),
        metric: str | None = None,
        random_state: _Seed = 0,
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


@public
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
        folds = self._folds(points, "location", "Lower n_splits.")
        for fold in range(self.n_splits):
            yield np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)


@public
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
        points, sphere = self._points(X, max(self.block_size or 0, self.buffer) or None)
        space = earth_centred(points) if sphere else points
        # Where all rows coincide, any size gives the one block that is then reported.
        extent = np.ptp(space, axis=0).max() or 1.0
        size = self.block_size or extent / np.ceil(np.sqrt(_BLOCKS_PER_FOLD * self.n_splits))
        blocks = sphere_blocks(points, size) if sphere else planar_blocks(points, size)
        folds = self._folds(blocks, "block", f"Lower n_splits, or block_size (now {size:g}).")
        reach = chord(self.buffer) if sphere else self.buffer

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
