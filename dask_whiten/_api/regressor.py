"""The scikit-learn face of whitening."""

import functools
from statistics import NormalDist
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import LinearRegression

from .._base.checks import check_choice, check_level, check_predict_neighbors, check_regressor
from .._engine.graph.solving import map_neighborhoods
from .._engine.settings import Settings, open_input
from .._engine.tiled import Workplace
from .._io.paths import PathLike
from .._io.table import ReadOptions
from .._model.backfitting import train_backfitting
from .._model.covariance import check_kernel
from .._model.estimation import arrange_and_estimate
from .._model.learner import check_fits_in_memory
from .._model.training_set import TrainingSet
from .._model.trends import OUTPUTS, Backfitting, Whitening, predict_block
from .._model.whitening import train_kriging, train_whitening
from ..kernels import Exponential, Kernel
from .estimators.input import (
    Columns,
    EstimatorInput,
    fit_input,
    input_names,
    predict_input,
    resolve_columns,
    target_values,
)


class SpatialRegressor(RegressorMixin, BaseEstimator):
    """Any regressor, adjusted for spatial correlation, with intervals.

    Parameters
    ----------
    estimator : scikit-learn or dask-ml regressor, optional
        The default is distributed least squares, which makes this universal kriging under either
        method. On Dask input, the default and dask-ml's estimators stay out of core; any other gets
        its rows in memory, up to 512 MiB.
    coords : names, or column numbers for arrays
        X's other columns, except ``time`` and ``noise``, are the features. Text and categorical
        ones are one-hot encoded.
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
    metric : "euclidean" or "sphere"
        On the sphere, ``coords`` are longitude and latitude in degrees, and ranges are in km.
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
    input they stay in scratch storage, and pickling reads them all into the pickle.
    """

    def __init__(
        self,
        estimator: Any = None,
        coords: Columns = ("lon", "lat"),
        *,
        method: str = "whiten",
        kernel: Kernel | None = None,
        n_neighbors: int = 30,
        n_predict_neighbors: int | None = None,
        metric: str = "euclidean",
        time: str | int | None = None,
        noise: str | int | None = None,
        tile_size: int = 250_000,
        scratch: PathLike | None = None,
    ) -> None:
        self.estimator = estimator
        self.coords = coords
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
                params["kernel"] = Exponential() if kernel is None else kernel._with()
        return super().set_params(**params)

    def fit(self, X: Any, y: Any) -> Self:
        """Estimate the kernel, fit the estimator, and calibrate the intervals.

        Parameters
        ----------
        X : DataFrame or array of shape (n, columns)
            pandas, NumPy or Dask. Rows with NaN are dropped, with a warning.
        y : array-like of shape (n,), or the name of a column of X
        """
        settings = self._settings()
        given = fit_input(self, X, y, coords=self.coords)
        roles = self._roles(given)
        table, schema = open_input(given.frame, ReadOptions(), metric=self.metric, **roles)
        asked = None if self.kernel is None else check_kernel(self.kernel, schema)
        backfits = self.method == "backfit" and self.estimator is not None
        if backfits and not schema.features:
            raise ValueError(
                "method='backfit' fits the estimator to the features, and X has none besides its "
                f"coordinates (n_features={self.n_features_in_}). Add some, or leave out the "
                "estimator for ordinary kriging."
            )

        job, scanned = Workplace(self.scratch).scan(table, schema, settings, "drop")
        settings.check_size(scanned.n_kept, scanned.schema.n_encoded + 1)
        if given.is_dask:
            check_fits_in_memory(self.estimator, scanned.n_kept, scanned.schema.n_encoded + 2)
        kernel, layout, links = arrange_and_estimate(job, scanned, asked, settings)
        job.release("scan")
        training = TrainingSet(scanned.schema, settings, layout, kernel)
        training.check_repeats(job.scope("check"), links)

        predictor: Whitening | Backfitting
        if backfits:
            predictor, training = train_backfitting(
                job, training, links, self.estimator, asked, scanned.box
            )
        elif self.estimator is None:
            predictor = train_kriging(job, training, links)
        else:
            predictor = train_whitening(job, training, links, self.estimator)
        self._predictor, self.kernel_ = predictor, training.kernel._with()
        self.estimator_ = (
            predictor.model if self.estimator is not None else _linear(predictor.model.coef)
        )
        # The scratch folder lasts as long as something refers to it.
        self._training, self._folder = (
            (training, job.folder) if given.is_dask else (training.gathered(), None)
        )
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict the target, in X's row order. A row with NaN gets NaN.

        Parameters
        ----------
        X : DataFrame or array of shape (n, columns)
        return_std : bool
            Also return the standard deviation of a new observation about its prediction.

        Returns
        -------
        array of shape (n,), or two
            NumPy for input in memory. For Dask input, the neighbours are found now and the result
            is a lazy Dask array.
        """
        return (
            self._predict(X, "prediction", "std")
            if return_std
            else self._predict(X, "prediction")[0]
        )

    def predict_interval(self, X: Any, level: float = 0.95) -> tuple[Any, Any]:
        """Return the lower and upper ends of a normal interval for a new observation."""
        check_level(level)
        prediction, std = self._predict(X, "prediction", "std")
        half = NormalDist().inv_cdf((1 + level) / 2) * std
        return prediction - half, prediction + half

    def predict_components(self, X: Any) -> tuple[Any, Any]:
        """Return the trend and the spatial part, which add up to `predict`.

        The trend is the prediction from the features alone, as if no training row were near. A
        non-linear estimator sees few such rows under "whiten", so use "backfit" to interpret it.
        """
        prediction, trend = self._predict(X, "prediction", "trend")
        return trend, prediction - trend

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R^2. As in `fit`, ``y`` may name a column of X."""
        return super().score(X, target_values(X, y), sample_weight)

    def _settings(self) -> Settings:
        check_choice("method", self.method, ("whiten", "backfit"))
        check_choice("metric", self.metric, ("euclidean", "sphere"))
        check_regressor(self.estimator)
        keeps_order = self.estimator is not None and self.method == "whiten"
        row_order = "input" if keeps_order else "tile"
        settings = Settings(self.n_neighbors, tile_size=self.tile_size, row_order=row_order)
        check_predict_neighbors(self.n_predict_neighbors, settings.n_neighbors)
        return settings

    def _roles(self, given: EstimatorInput) -> dict[str, Any]:
        roles: dict[str, Any] = {}
        for role, column in (("time", self.time), ("noise", self.noise)):
            if column is not None:
                (roles[role],) = resolve_columns([column], input_names(self), role, given.target)
        features = [name for name in given.features if name not in roles.values()]
        return {**roles, "coords": given.coords, "target": given.target, "features": features}

    def _predict(self, X: Any, *names: str) -> tuple[Any, ...]:
        given, training = predict_input(self, X), self._training
        table, schema = training.open_new(given.frame, ReadOptions())
        m = check_predict_neighbors(self.n_predict_neighbors, training.settings.n_neighbors)
        job, _, links, sizes = training.locate(Workplace(self.scratch), table, schema, m)
        function = functools.partial(
            predict_block, self._predictor, schema, "trend" in names, self._folder
        )
        outputs = {name: OUTPUTS[name] for name in names}
        arrays = map_neighborhoods(
            job, links, training.layout.tiles, function, len(OUTPUTS), outputs, sizes
        )
        if given.is_dask:
            chunks = (given.lengths or sizes,)
            return tuple(arrays[name].rechunk(chunks) for name in names)
        found = job.gather("Predict", [call for name in names for call in arrays.calls[name]])
        return tuple(np.concatenate(found).reshape(len(names), -1))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_training")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "_training" in state:
            state.update(_training=self._training.gathered(), _folder=None)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_training" if k == "_cloud" else k: v for k, v in state.items()})


def _linear(coef: np.ndarray) -> LinearRegression:
    model = LinearRegression()
    model.intercept_, model.coef_, model.n_features_in_ = float(coef[0]), coef[1:], len(coef) - 1
    return model
