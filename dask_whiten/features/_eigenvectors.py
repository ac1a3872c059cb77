"""Moran eigenvector maps, exact on small data and by the Nystrom method on large."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real
from operator import add
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import linkage
from scipy.linalg import eigh
from scipy.spatial.distance import cdist, pdist
from sklearn.base import TransformerMixin
from sklearn.cluster import KMeans
from sklearn.utils import check_scalar
from sklearn.utils.validation import check_is_fitted

from .._api.estimators.base import Estimator
from .._api.estimators.columns import Columns
from .._api.estimators.rowwise import (
    batches,
    complete,
    map_to_table,
    numbers,
    report_missing,
    summarise,
)
from .._api.estimators.sphere import Places, SphereMap, find_lon_lat
from .._base.errors import count, warn
from .._base.records import public, record
from .._compute.sphere import EARTH_RADIUS
from ._moments import Moments

_SAMPLE_PER_KNOT = 20
_ENTRIES_AT_ONCE = 4_000_000
# An eigenvalue this far below the largest is rounding, and dividing by it would amplify noise.
_NEGLIGIBLE = 1e-11


@public
class Eigenvectors(TransformerMixin, Estimator):
    """Replace the coordinates with the leading eigenvectors of a spatial weight matrix.

    The matrix is ``M W M``, where ``W[i, j] = exp(-d[i, j] / range)`` and ``M = I - 11'/n``.
    On the training rows the columns have mean 0 and are orthonormal. New points get the Nystrom
    extension, which at a training location is that row's own value.

    With at most ``n_knots`` distinct locations, they are the knots and the result is exact.
    With more, the knots are k-means centres of a sample, and W is replaced by its Nystrom
    approximation ``W[:, knots] W[knots, knots]^-1 W[knots, :]``.

    Parameters
    ----------
    coords : sequence of str or int
        The coordinate columns, by name or number. X's other columns pass through, first.
    n_components : int
        The most eigenvectors to keep. Few distinct locations give fewer.
    range : float, optional
        In the coordinates' units, or in km on the sphere. By default, the longest edge of the
        knots' minimum spanning tree.
    n_knots : int
        The most knots. A fit takes time in proportion to ``n * n_knots**2``.
    metric : "euclidean" or "sphere", optional
        By default, columns that are named as longitude and latitude are on the sphere, as for
        `whiten`. Distances are then chords in km. With a ``range`` and no metric, they are
        degrees in a plane where that is sound, and otherwise the metric must be named.

    Attributes
    ----------
    range_ : float
    knots_ : ndarray of shape (n_knots, n_coords)
        In the units and the order of ``coords``.
    eigenvalues_ : ndarray of shape (n_components,)
        In descending order, as the columns are.

    References
    ----------
    Liu, Kounadi and Zurita-Milla (2022), ISPRS Int. J. Geo-Inf. 11, 242, section 3.2.2.
    """

    def __init__(
        self,
        coords: Columns = ("lon", "lat"),
        *,
        n_components: int = 200,
        range: float | None = None,
        n_knots: int = 1000,
        metric: str | None = None,
    ) -> None:
        self.coords = coords
        self.n_components = n_components
        self.range = range
        self.n_knots = n_knots
        self.metric = metric

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the eigenvectors. A ``y`` that names a column excludes it."""
        check_scalar(self.n_components, "n_components", Integral, min_val=1)
        check_scalar(self.n_knots, "n_knots", Integral, min_val=2)
        if self.range is not None and not (
            isinstance(self.range, Real) and 0 < self.range < np.inf
        ):
            raise ValueError(f"range must be a positive number or None, not {self.range!r}.")
        data = self._fit_input(X, y, self.coords, needs_y=False)
        coords = data.coords
        measure = partial(Places.of, find_lon_lat(coords, self.metric, self.range))
        places = summarise(data, lambda frame: measure(numbers(frame, coords)), Places.merge)
        report_missing(places.extent.rows, places.extent.missing, coords)
        chart = places.chart()
        size = _SAMPLE_PER_KNOT * self.n_knots
        sample = summarise(
            data, partial(_sample_frame, coords, chart, size), partial(_merge_samples, size)
        )
        if len(sample) < 2:
            raise ValueError(
                f"Eigenvectors need two distinct locations, but X has "
                f"{count(places.extent.rows, 'sample')} at a single location. Check coords."
            )
        knots = _choose_knots(sample, self.n_knots, chart)
        # Single linkage merges along the minimum spanning tree, its longest edge last.
        edges = linkage(pdist(knots), "single")[:, 2]
        reach = float(self.range or edges[-1])
        if len(knots) < len(sample) and reach < np.median(edges) / 2:
            warn(
                f"range={reach:g} is far below the knots' spacing, {np.median(edges):.3g}, so the "
                "eigenvectors describe only the points next to a knot. Raise range or n_knots."
            )

        # The approximate W is F F', so the eigenvectors follow from the small matrix F' M F.
        values, vectors = _leading(np.exp(-cdist(knots, knots) / reach), len(knots))
        factor = _KernelMap(coords, knots, reach, vectors / np.sqrt(values), 0.0, chart)
        moments = summarise(data, factor.moments, add, _ENTRIES_AT_ONCE // len(knots))
        values, vectors = _leading(moments.scatter, min(self.n_components, len(knots) - 1))
        rotation = vectors / np.sqrt(values)
        weights = factor.weights @ rotation
        # A sign is arbitrary, so fix it by a generic mixture, which symmetric designs cannot tie.
        signs = np.where(np.random.default_rng(0).random(len(knots)) @ weights < 0, -1.0, 1.0)
        self._fitted = replace(
            factor, weights=weights * signs, offset=moments.mean @ rotation * signs
        )
        self.knots_ = knots if chart is None else chart.from_km(knots)
        self.range_ = reach
        self.eigenvalues_ = values
        return self

    def transform(self, X: Any) -> Any:
        """Return shape (n, n_other_columns + n_components) in X's kind of container.

        Dask input gives a lazy result. A row with a missing coordinate gets NaN.
        """
        data = self._new_input(X)
        added = self.get_feature_names_out()[len(data.features) :]
        return map_to_table(data, data.features, list(added), self._fitted.evaluate)

    def get_feature_names_out(self, input_features: Iterable[str] | None = None) -> np.ndarray:
        """Return the other columns' names, then ``ev1``, ``ev2``, ..."""
        check_is_fitted(self)
        added = [f"ev{number + 1}" for number in range(len(self.eigenvalues_))]
        return self._output_names(added, input_features)


@record("eigenvector map")
@dataclass(frozen=True)
class _KernelMap:
    """Map a point s to ``exp(-|s - knots| / range) @ weights - offset``."""

    coords: tuple[str, ...]
    knots: np.ndarray
    range: float
    weights: np.ndarray
    offset: np.ndarray | float
    chart: SphereMap | None = None  # on the sphere, where the knots are Earth-centred

    def evaluate(self, frame: pd.DataFrame) -> np.ndarray:
        """Map a frame's rows, a batch at a time."""
        points = _points(frame, self.coords, self.chart)
        result = np.empty((len(points), self.weights.shape[1]))
        for rows in batches(len(points), _ENTRIES_AT_ONCE // len(self.knots)):
            kernel = np.exp(cdist(points[rows], self.knots) / -self.range)
            result[rows] = kernel @ self.weights - self.offset
        return result

    def moments(self, frame: pd.DataFrame) -> Moments:
        values = self.evaluate(frame)
        return Moments.of(values[complete(values)])


def _points(frame: pd.DataFrame, coords: tuple[str, ...], chart: SphereMap | None) -> np.ndarray:
    """Return a frame's coordinates, as Earth-centred km if they are on the sphere."""
    points = numbers(frame, coords)
    return points if chart is None else chart.to_km(points)


def _sample_frame(
    coords: tuple[str, ...], chart: SphereMap | None, size: int, frame: pd.DataFrame
) -> np.ndarray:
    points = _points(frame, coords, chart)
    return _sample(points[complete(points)], size)


def _merge_samples(size: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return _sample(np.concatenate([first, second]), size)


def _sample(points: np.ndarray, size: int) -> np.ndarray:
    """Keep the distinct locations of lowest hash, which no partitioning can change."""
    points = np.unique(points + 0.0, axis=0)  # Adding zero turns -0.0 into 0.0.
    hashes = pd.util.hash_pandas_object(pd.DataFrame(points), index=False).to_numpy()
    return points[np.sort(np.argsort(hashes, kind="stable")[:size])]


def _choose_knots(sample: np.ndarray, n_knots: int, chart: SphereMap | None) -> np.ndarray:
    """Take a small sample as it is, and the k-means centres of a larger one."""
    if len(sample) <= n_knots:
        return sample
    centres = KMeans(n_knots, n_init=1, max_iter=30, random_state=0).fit(sample).cluster_centers_
    if chart is None:
        return centres
    return EARTH_RADIUS * centres / np.linalg.norm(centres, axis=1, keepdims=True)


def _leading(matrix: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a symmetric matrix's largest eigenpairs, without those that are only rounding."""
    values, vectors = eigh(matrix, driver="evd")
    order = np.flatnonzero(values > _NEGLIGIBLE * values[-1])[::-1][:most]
    return values[order], vectors[:, order]
