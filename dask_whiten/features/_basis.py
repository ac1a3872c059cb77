"""The multi-resolution basis of DeepKriging, as a transformer."""

from collections.abc import Callable, Iterable
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import TransformerMixin
from sklearn.utils import check_scalar
from sklearn.utils.validation import check_is_fitted

from .._api.estimators.base import Estimator
from .._api.estimators.columns import Columns
from .._api.estimators.rowwise import (
    complete,
    map_to_array,
    map_to_table,
    numbers,
    report_missing,
    summarise,
)
from .._api.estimators.sphere import Places, find_lon_lat
from .._base.records import public
from ._knots import KnotGrids, check_function


@public
class Basis(TransformerMixin, Estimator):
    """Replace the coordinates with radial basis functions at several resolutions.

    Each coordinate is scaled to [0, 1] by its training range. Level h = 1, 2, ... has a grid of
    ``9 * 2**(h - 1) + 1`` knots a side (10, 19, 37, ...). A knot u gives the column phi(d), with
    ``d = |s - u| / theta`` and theta 2.5 times the level's knot spacing. Columns that are zero
    on every training row are dropped.

    On the sphere, rows within a hemisphere are first put on an equal-area map about their centre.
    For wider rows, each level's knots are spread evenly over the Earth, and distances are chords.

    Parameters
    ----------
    coords : sequence of str or int
        The coordinate columns, by name or number. X's other columns pass through, first.
    n_levels : int
        The number of resolutions.
    function : {"wendland", "gaussian", "bisquare"}
        ``(1 - d)**6 * (35 d**2 + 18 d + 3) / 3`` for d < 1, ``exp(-d**2)`` for d < 3, or
        ``(1 - d**2)**2`` for d < 1. Each is zero beyond.
    sparse_output : bool
        Return a CSR matrix, or a Dask array of them; the other columns must then be numbers.
        If false, the result is dense and in X's own kind of container.
    metric : "euclidean" or "sphere", optional
        By default, columns that are named as longitude and latitude are on the sphere, as for
        `whiten`.

    Attributes
    ----------
    knots_ : ndarray of shape (n_knots, n_coords)
        The knots that were kept, in the coordinates' units, from coarse to fine.

    References
    ----------
    Chen, Li, Reich and Sun (2024), DeepKriging: spatially dependent deep neural networks for
    spatial prediction, supplement, sections S2 to S4.1.
    """

    def __init__(
        self,
        coords: Columns = ("lon", "lat"),
        *,
        n_levels: int = 3,
        function: str = "wendland",
        sparse_output: bool = True,
        metric: str | None = None,
    ) -> None:
        self.coords = coords
        self.n_levels = n_levels
        self.function = function
        self.sparse_output = sparse_output
        self.metric = metric

    def fit(self, X: Any, y: Any = None) -> Self:
        """Place the knots. A ``y`` that names a column excludes it."""
        check_scalar(self.n_levels, "n_levels", Integral, min_val=1)
        check_function(self.function)
        data = self._fit_input(X, y, self.coords, needs_y=False)
        coords = data.coords
        measure = partial(Places.of, find_lon_lat(coords, self.metric))
        places = summarise(data, lambda frame: measure(numbers(frame, coords)), Places.merge)
        report_missing(places.extent.rows, places.extent.missing, coords)

        def walk(measure: Callable[[np.ndarray], Any], merge: Callable[[Any, Any], Any]) -> Any:
            return summarise(data, partial(_on_complete, measure, coords), merge)

        self._fitted = KnotGrids.fit(places, walk, self.n_levels, self.function)
        self.knots_ = self._fitted.locations()
        return self

    def transform(self, X: Any) -> Any:
        """Return shape (n, n_other_columns + n_knots), lazily for Dask input.

        A row with a missing coordinate gets NaN for every function.
        """
        data = self._new_input(X)
        evaluate = partial(_evaluate, self._fitted, data.coords)
        if not self.sparse_output:
            added = self.get_feature_names_out()[len(data.features) :]
            return map_to_table(
                data, data.features, list(added), lambda frame: evaluate(frame).toarray()
            )
        features = data.features

        def join_columns(frame: pd.DataFrame) -> sparse.csr_matrix:
            others = sparse.csr_matrix(numbers(frame, features))
            return sparse.hstack([others, evaluate(frame)], format="csr")

        return map_to_array(data, join_columns)

    def get_feature_names_out(self, input_features: Iterable[str] | None = None) -> np.ndarray:
        """Return the other columns' names, then ``basis<level>_<number>``."""
        check_is_fitted(self)
        sizes = enumerate(self._fitted.sizes, start=1)
        added = [f"basis{level}_{knot + 1}" for level, size in sizes for knot in range(size)]
        return self._output_names(added, input_features)


def _on_complete(
    measure: Callable[[np.ndarray], Any], coords: tuple[str, ...], frame: pd.DataFrame
) -> Any:
    """Measure the coordinates of those rows that have all of them."""
    points = numbers(frame, coords)
    return measure(points[complete(points)])


def _evaluate(grids: KnotGrids, coords: tuple[str, ...], frame: pd.DataFrame) -> sparse.csr_matrix:
    """Return the basis functions at a frame's rows. A row with no location gets NaN."""
    points = numbers(frame, coords)
    known = complete(points)
    values = grids.evaluate(points[known])
    if known.all():
        return values
    unknown = sparse.csr_matrix(np.full((1, values.shape[1]), np.nan))
    source = np.where(known, np.cumsum(known) - 1, values.shape[0])
    return sparse.vstack([values, unknown], format="csr")[source]
