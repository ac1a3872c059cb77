"""The scikit-learn face of whitening."""

import dataclasses
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any, Self

import dask
import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from .._base.checks import check_level, check_predict_neighbors
from .._base.errors import check_options
from .._base.records import public
from .._engine.column import read_column
from .._engine.settings import plain_names
from .._engine.workplace import READING, RUNNING
from .._io.paths import PathLike
from .._io.table import is_paths
from .._model.fitting import Method
from .._model.model import Model
from .._model.trends import Linear
from .._store.contents import Contents
from ..kernels import Exponential, Kernel, changed
from .estimators.base import Estimator
from .estimators.columns import Columns, Roles, resolve_columns
from .recipe import Recipe

_NEW_OPTIONS = ("na_values", "read_options", *RUNNING)


@public
class SpatialRegressor(RegressorMixin, Estimator):
    """Any regressor, adjusted for spatial correlation, with intervals.

    Parameters
    ----------
    estimator : scikit-learn or dask-ml regressor, optional
        The default is distributed least squares, which makes this universal kriging under either
        method. On Dask input and files, the default and dask-ml's estimators stay out of core; any
        other gets its rows in memory, up to 512 MiB.
    coords : names, or column numbers for arrays
    features : names, or column numbers for arrays, optional
        By default all other columns of a frame or array, and none of a path or a grid. Text and
        categorical ones are one-hot encoded.
    method : "whiten" or "backfit"
        "whiten" fits the estimator to whitened features and target (Heaton, Millane and Rhodes,
        2025, Algorithm 1), twice on large data. "backfit" fits it to the raw features and the
        target less its kriged residual, 11 times, and does better when the trend is not linear.
    kernel : Exponential, Matern, Spherical or Separable, optional
        Parameters left as None are estimated. The default is an estimated exponential, anisotropic
        when the likelihood supports that. Setting ``kernel__range`` or the like on the default
        starts from ``Exponential()``.
    n_neighbors : int
        m, in training.
    n_predict_neighbors : int, optional
        The default is twice ``n_neighbors``, up to 500.
    metric : "euclidean" or "sphere", optional
        On the sphere, ``coords`` are longitude and latitude in degrees, and ranges are in km. The
        default is "euclidean" for a frame or array, and otherwise that of `whiten`.
    time : name or column number, optional
        Numbers or dates.
    noise : name or column number, optional
        Each row's measurement variance, in the target's units squared. New rows need the column
        too: set it to 0 for the spread of a value without measurement error.
    tile_size : int
        Rows in a tile, roughly.
    scratch : path or URL, optional
        Where to stage tiles, as for `whiten`.

    Attributes
    ----------
    kernel_ : Exponential, Matern, Spherical or Separable
        With every parameter filled in.
    estimator_ : regressor
        The fitted copy of ``estimator``. For the default, a ``LinearRegression`` that holds the
        generalised least-squares ``coef_`` and ``intercept_`` of the encoded features.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        If X has names.

    Notes
    -----
    A fitted model keeps its training rows, since prediction conditions on them. After a fit on Dask
    input or files they stay out of core. `save` keeps them so; a pickle holds them all.
    """

    _fitted: Model

    def __init__(
        self,
        estimator: Any = None,
        coords: Columns = ("lon", "lat"),
        *,
        features: Columns | None = None,
        method: str = "whiten",
        kernel: Kernel | None = None,
        n_neighbors: int = 30,
        n_predict_neighbors: int | None = None,
        metric: str | None = None,
        time: str | int | None = None,
        noise: str | int | None = None,
        tile_size: int = 250_000,
        scratch: PathLike | None = None,
    ) -> None:
        self.estimator = estimator
        self.coords = coords
        self.features = features
        self.method = method
        self.kernel = kernel
        self.n_neighbors = n_neighbors
        self.n_predict_neighbors = n_predict_neighbors
        self.metric = metric
        self.time = time
        self.noise = noise
        self.tile_size = tile_size
        self.scratch = scratch

    def set_params(self, **params: Any) -> Self:
        """Set parameters, also those of the kernel when it is None."""
        if any(key.startswith("kernel__") for key in params):
            kernel = params.get("kernel", self.kernel)
            if kernel is None or isinstance(kernel, Kernel):  # a search may share it among fits
                params["kernel"] = Exponential() if kernel is None else changed(kernel)
        return super().set_params(**params)

    def fit(self, X: Any, y: Any, **options: Any) -> Self:
        """Estimate the kernel, fit the estimator, and calibrate the intervals.

        Parameters
        ----------
        X : DataFrame, array of shape (n, columns), Dataset, path, glob or URL
            Any input of `whiten`. Rows with NaN are dropped, with a warning.
        y : array-like of shape (n,), or the name of a column of X
            A path or a grid needs the name.
        options
            ``categorical``, ``na_values``, ``read_options``, ``storage_options`` and
            ``progress``, as for `whiten`.
        """
        check_options(options, self.fit, (*READING, "progress"))
        method = Method(self.estimator, self.method)
        method.check()
        X, roles = self._training_roles(X, y)
        keywords = {**self.get_params(deep=False), **roles, **options}
        recipe = Recipe.of({**keywords, "row_order": method.row_order})
        check_predict_neighbors(self.n_predict_neighbors, recipe.settings.n_neighbors)
        table, schema = recipe.open(X)
        model, _ = recipe.fit(table, schema, method)
        if table.in_memory:
            model = dataclasses.replace(model, training=model.training.gathered())
        return self._adopt(model)

    def predict(self, X: Any, return_std: bool = False, **options: Any) -> Any:
        """Predict the target, in X's row order. A row with NaN gets NaN.

        Parameters
        ----------
        X : DataFrame, array of shape (n, columns), Dataset, path, glob or URL
            A grid gives one value for each cell, in the order of its cells.
        return_std : bool
            Also return the standard deviation of a new observation about its prediction.
        options
            As for `Whitened.transform`: how to read X, and where to work.

        Returns
        -------
        array of shape (n,), or two
            NumPy for input in memory. For Dask input and files, the neighbours are found now and
            the result is a lazy Dask array.
        """
        found = self._predict(X, ("prediction", "std")[: 1 + bool(return_std)], options)
        return found if return_std else found[0]

    def predict_interval(self, X: Any, level: float = 0.95, **options: Any) -> tuple[Any, Any]:
        """Return the lower and upper ends of a normal interval for a new observation."""
        check_level(level)
        prediction, std = self._predict(X, ("prediction", "std"), options)
        half = NormalDist().inv_cdf((1 + level) / 2) * std
        return prediction - half, prediction + half

    def predict_components(self, X: Any, **options: Any) -> tuple[Any, Any]:
        """Return the trend and the spatial part, which add up to `predict`.

        The trend is the prediction from the features alone, as if no training row were near. A
        non-linear estimator sees few such rows under "whiten", so use "backfit" to interpret it.
        """
        prediction, trend = self._predict(X, ("prediction", "trend"), options)
        return trend, prediction - trend

    def score(self, X: Any, y: Any, sample_weight: Any = None, **options: Any) -> float:
        """Return R^2. As in `fit`, ``y`` may name a column of X.

        Of a path or a grid, the rows that have both a target and a prediction count.
        """
        if self._is_table(X) and not options:
            return self._score(r2_score, X, y, sample_weight)
        if not isinstance(y, str) or sample_weight is not None:
            raise ValueError("For a path or a grid, y must name a column, with no sample_weight.")
        X = self._pinned(X)
        prediction, observed = dask.compute(*self._predict(X, ("prediction",), options, y))
        known = ~np.isnan(prediction + observed)
        return float(r2_score(observed[known], prediction[known]))

    def save(
        self,
        path: PathLike,
        overwrite: bool = False,
        *,
        storage_options: Mapping[str, Any] | None = None,
        progress: bool | None = None,
    ) -> None:
        """Write the fitted model as a Zarr store, tile by tile, for `load` and the commands.

        The arguments and the guarantees are those of `Whitened.to_zarr`. The store holds the
        training rows. An ``estimator`` is kept as a pickle, so only the default loads without one.
        """
        from .._store.target import Target
        from .._store.writing import write_store

        check_is_fitted(self)
        model = self._fitted
        _, place = model.place.given(locals())
        params = {**self.get_params(deep=False), "scratch": None}
        names = getattr(self, "feature_names_in_", None)
        described = params, tuple(self._roles), self._input_names(), names is not None
        contents = Contents.of(dataclasses.replace(model, place=place), described)
        with Target(path, place.storage_options, overwrite, model.paths) as target:
            write_store(target, contents)

    @classmethod
    def __from_contents__(cls, contents: Contents) -> Self:
        """For `load`."""
        (model, described), training = contents.model(), contents.training
        if described is None:
            schema: Any = training.schema
            m = training.settings.n_neighbors
            self = cls(
                coords=schema.given_coords,
                features=list(schema.features),
                kernel=changed(training.kernel),
                n_neighbors=m,
                n_predict_neighbors=m,
                metric="sphere" if schema.sphere else "euclidean",
                time=schema.time,
                noise=schema.noise,
                tile_size=training.settings.tile_size,
            )
            self._name_columns(None)
        else:
            params, roles, labels, has_names = described
            self = cls(**params)
            self._start_fit(labels, is_array=not has_names)
            self._roles = Roles(*roles)
        return self._adopt(model)

    def _adopt(self, model: Model) -> Self:
        self._fitted, self.kernel_, trend = model, model.training.copy_kernel(), model.trend
        self.estimator_ = _linear(trend.coef) if isinstance(trend, Linear) else trend.learner
        return self

    def _training_roles(self, X: Any, y: Any) -> tuple[Any, dict[str, Any]]:
        """The rows with their target, and the keywords of `whiten` that name their columns."""
        if not self._is_table(X):
            if not isinstance(y, str):
                raise ValueError("For a path or a grid, y must be the name of the target.")
            self._name_columns(y)
            return X, {"target": y}
        given = self._fit_input(self._with_levels(X), y, self.coords)
        labels, roles = self._input_names(), dict[str, Any](coords=given.coords)
        for role, column in (("time", self.time), ("noise", self.noise)):
            if column is not None:
                (roles[role],) = resolve_columns([column], labels, role, given.target)
        features = [name for name in given.features if name not in roles.values()]
        if self.features is not None:
            features = list(resolve_columns(self.features, labels, "features", given.target))
            self._roles = self._roles._replace(by_name=hasattr(self, "feature_names_in_"))
        metric = self.metric or "euclidean"
        return given.frame, {
            **roles,
            "target": given.target,
            "features": features,
            "metric": metric,
        }

    def _is_table(self, X: Any) -> bool:
        """Whether X has columns as scikit-learn knows them, and is not read by `whiten`'s rules."""
        if type(X).__name__ == "DataArray":
            return not set(plain_names("coords", self.coords)) <= {*X.coords, *X.dims}
        return not (is_paths(X) or hasattr(X, "data_vars") or type(X).__name__ == "GeoSeries")

    def _with_levels(self, X: Any) -> Any:
        """Coordinates and times may be in a frame's index, as xarray leaves them."""
        if not hasattr(X, "reset_index") or not hasattr(X, "columns"):
            return X
        wanted = {*plain_names("coords", self.coords), self.time} - {None, *X.columns}
        if not isinstance(X, pd.DataFrame):
            return X.reset_index() if X.index.name in wanted else X
        levels = [name for name in X.index.names if name in wanted]
        return X.reset_index(levels) if levels else X

    def _name_columns(self, target: str | None) -> None:
        """Record the columns of an input that is read by name."""
        coords, features = (
            plain_names("coords", self.coords),
            plain_names("features", self.features),
        )
        others = [name for name in (*features, self.time, self.noise) if name is not None]
        labels = list(dict.fromkeys((*coords, *others)))
        self._start_fit(labels, is_array=not all(isinstance(name, str) for name in labels))
        self._roles = Roles(coords, tuple(others), target, by_name=True)

    def _predict(
        self, X: Any, names: Sequence[str], options: Mapping[str, Any], target: str | None = None
    ) -> tuple[Any, ...]:
        check_options(options, self.predict, _NEW_OPTIONS)
        check_is_fitted(self)
        model, lengths = self._fitted, None
        # A store's columns may be labelled by numbers, which are then not counted from 0.
        labelled = all(isinstance(name, str) for name in model.training.schema.given_coords)
        if self._is_table(X) and labelled and target is None:
            given = self._new_input(self._with_levels(X))
            X, lengths = given.frame, given.lengths
        training = model.training
        reading, place = model.place.given({"scratch": self.scratch, **options})
        m = check_predict_neighbors(self.n_predict_neighbors, training.settings.n_neighbors)
        table, schema = training.open_new(X, reading, target)
        rows = training.locate(place, table, schema, m)
        arrays = model.predict(rows, names)
        if target is not None:
            return arrays["prediction"], read_column(table, rows.scanned, target)
        if table.in_memory:
            return arrays.gather(rows.job, names)
        return tuple(arrays[name].rechunk({0: lengths or rows.sizes}) for name in names)


def load(
    path: PathLike, *, allow_pickle: bool = False, storage_options: Mapping[str, Any] | None = None
) -> SpatialRegressor:
    """Open a model that `SpatialRegressor.save` wrote. Its rows stay in the store.

    A store that `whiten` wrote opens as a regressor with the default estimator, and with
    ``n_predict_neighbors`` at the store's m, as in ``dask-whiten predict``.

    Parameters
    ----------
    path : path or URL
    allow_pickle : bool
        Needed if the model has an ``estimator``. Unpickling can run any code, so allow it only for
        a store that you trust. Otherwise loading runs no code from the store.
    storage_options : dict, optional
        For fsspec.
    """
    from .._store.reading import open_store

    return SpatialRegressor.__from_contents__(open_store(path, storage_options, allow_pickle))


def _linear(coef: np.ndarray) -> LinearRegression:
    model = LinearRegression()
    model.intercept_, model.coef_, model.n_features_in_ = coef[0], coef[1:].T, len(coef) - 1
    return model
