"""The scikit-learn face of whitening."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score

from .._base.checks import check_level
from .._base.records import public
from .._io.paths import PathLike
from .._model.predict.model import Model
from .._model.predict.trends import Linear
from ..kernels import Kernel
from .classifier import SpatialClassifier
from .drawing import Drawing
from .estimators.columns import Columns
from .estimators.labels import family_of
from .estimators.map_making import MapMaking
from .estimators.saving import Saving, from_contents
from .stores import open_store


@public
class SpatialRegressor(RegressorMixin, Drawing, Saving, MapMaking):
    """Any regressor, adjusted for spatial correlation, with intervals.

    Parameters
    ----------
    estimator : scikit-learn regressor, optional
        The default is distributed least squares, which makes this universal kriging under any
        method. The default, and the estimators of dask-ml, ``xgboost.dask`` and ``lightgbm.dask``,
        get their rows on the workers; any other gets them in memory.
    coords : names, or column numbers for arrays
    features : names, or column numbers for arrays, optional
        By default all other columns of a frame or array, and none of a path or a grid. Text and
        categorical ones are one-hot encoded.
    method : "context", "whiten" or "backfit", optional
        The default is "context", or "backfit" where only that keeps the estimator's constraints.
        Under "context" the estimator gets a frame of the features, the place and what each row's
        neighbours suggest, and is blended with kriging and with its plain self. That takes 4 fits
        on large data, and up to 12. Rows with a missing feature are kept. Monotone constraints
        hold, and a learner of a quantile predicts that quantile. "whiten" fits it to whitened
        features and target (Heaton, Millane and Rhodes, 2025, Algorithm 1). "backfit" fits it to
        the raw features and the target less its kriged residual, which makes it a trend that can
        be interpreted. With a ``family``, those two fit it to the raw features. See
        docs/learners.md.
    family : "normal", "count", "binomial" or "positive"
        "count" takes whole numbers from 0, and estimates their overdispersion and extra zeros.
        "binomial" takes successes out of trials. "positive" takes amounts such as rain, with or
        without zeros or a limit of detection. Predictions are means on the target's scale, and
        neither they nor their intervals go below 0. See docs/classes-and-counts.md.
    exposure : name or column number, optional
        What a count or an amount is proportional to, such as an area or a duration; or the number
        of trials, which is otherwise 1. New rows need it too.
    kernel : Adaptive, Exponential, Matern, Spherical or Separable, optional
        The default is `Adaptive`. Parameters of the others that are left as None are estimated.
        Setting ``kernel__range`` or the like on the default starts from ``Exponential()``.
    n_neighbors : int
        m, in training.
    n_predict_neighbors : int or "scales", optional
        The default is twice ``n_neighbors``, up to 500. `Adaptive` takes them at several scales.
        Other kernels take the nearest, unless this is "scales".
    max_learner_rows : int, optional
        The estimator is fitted to a random sample of at most so many rows, and all rows stay
        neighbours. By default, Dask input and files are sampled down to 512 MiB, with a warning,
        for an estimator that needs its rows in memory.
    metric : "euclidean" or "sphere", optional
        On the sphere, ``coords`` are longitude and latitude in degrees, and ranges are in km. The
        default is that of `whiten`.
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
    kernel_ : Adaptive, Exponential, Matern, Spherical or Separable
        With every parameter filled in.
    estimator_ : regressor
        The fitted copy of ``estimator``. For the default, a ``LinearRegression`` that holds the
        generalised least-squares ``coef_`` and ``intercept_`` of the encoded features, and the
        standard errors ``coef_std_``. They are log rate ratios for counts, and log odds ratios
        for successes. Those of amounts, and a ``family``'s kernel, are of the latent field.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        If X has names.

    Notes
    -----
    A fitted model keeps its training rows, since prediction conditions on them. After a fit on Dask
    input or files they stay out of core. `save` keeps them so; a pickle holds them all.
    """

    def __init__(
        self,
        estimator: Any = None,
        coords: Columns = ("lon", "lat"),
        *,
        features: Columns | None = None,
        method: str | None = None,
        family: str = "normal",
        exposure: str | int | None = None,
        kernel: Kernel | None = None,
        n_neighbors: int = 30,
        n_predict_neighbors: int | str | None = None,
        max_learner_rows: int | None = None,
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
        self.family = family
        self.exposure = exposure
        self.kernel = kernel
        self.n_neighbors = n_neighbors
        self.n_predict_neighbors = n_predict_neighbors
        self.max_learner_rows = max_learner_rows
        self.metric = metric
        self.time = time
        self.noise = noise
        self.tile_size = tile_size
        self.scratch = scratch

    def fit(self, X: Any, y: Any, **options: Any) -> Self:
        """Estimate the kernel, fit the estimator, and calibrate the intervals.

        Parameters
        ----------
        X : DataFrame, array of shape (n, columns), Dataset, path, glob or URL
            Any input of `whiten`. Rows with NaN are dropped, with a warning. Under "context", a
            row that lacks only features is kept.
        y : array-like of shape (n,), or the name of a column of X
            A path or a grid needs the name. Without an estimator it may have a list of names, whose
            targets share one kernel and get a column each in every prediction.
        sample_weight : array-like of shape (n,), or the name of a column of X, optional
            Weighs the rows for the estimator and the trend. Every row is still a neighbour; use
            ``noise`` to say that a measurement is imprecise.
        eval_set : list of pairs (X, y), optional
            Raw rows for the estimator to stop early on, under "context". One that is set to stop
            early and has none is given held-out places.
        options
            ``where``, ``crs``, ``covariates``, ``categorical``, ``na_values``, ``read_options``,
            ``storage_options``, ``ordering`` and ``progress``, as for `whiten`. With
            ``features=None``, a column of a frame stays a feature when ``where`` tests it.
        """
        if self.family == "class":
            raise ValueError("For classes, use SpatialClassifier.")
        if self.family != "normal":
            family_of(self.family, self.estimator)
        return self._fit(X, y, options, self.family)

    def predict(
        self, X: Any, return_std: bool = False, *, include_noise: bool = True, **options: Any
    ) -> Any:
        """Predict the target, in X's row order. A row that `fit` would drop gets NaN.

        Parameters
        ----------
        X : DataFrame, array of shape (n, columns), Dataset, path, glob or URL
            A grid gives one value for each cell, in the order of its cells.
        return_std : bool
            Also return the standard deviation of a new observation about its prediction.
        include_noise : bool
            With False, that deviation is of the surface itself: the mean of many observations at
            the place. It lacks the nugget, ``noise``, and the chance in a count.
        options
            As for `Whitened.transform`: how to read X, and where to work.

        Returns
        -------
        array of shape (n,), or two
            NumPy for input in memory. For Dask input and files, the neighbours are found now and
            the result is a lazy Dask array.
        """
        names = ("prediction", "std") if return_std else ("prediction",)
        found = self._predict(X, names, options, include_noise=include_noise)
        return found if return_std else found[0]

    def predict_interval(
        self, X: Any, level: float = 0.95, *, include_noise: bool = True, **options: Any
    ) -> tuple[Any, Any]:
        """Return the lower and upper ends of an interval for a new observation.

        Under `Adaptive` or "context" block cross-validation sets its width. Otherwise it is normal.
        With a ``family``, the ends are quantiles. Those of a count are whole numbers that belong to
        the interval, which therefore covers at least ``level``. With ``include_noise=False`` it is
        for the surface itself, as in `predict`.
        """
        check_level(level)
        return self._predict(X, ("lower", "upper"), options, level, include_noise)

    def predict_components(self, X: Any, **options: Any) -> tuple[Any, Any]:
        """Return the trend and the spatial part, which add up to `predict`.

        The trend is the prediction from the features alone, as if no training row were near. A
        non-linear estimator sees few such rows under "whiten", so use "backfit" to interpret it.
        Under "context" the trend is additive, and the estimator's share is in the second part.
        """
        prediction, trend = self._predict(X, ("prediction", "trend"), options)
        return trend, prediction - trend

    def score(self, X: Any, y: Any, sample_weight: Any = None, **options: Any) -> float:
        """Return R^2. As in `fit`, ``y`` may name a column of X.

        The rows that have both a target and a prediction count. The options are those of `predict`.
        """
        if self._is_table(X):
            return self._score(r2_score, X, y, sample_weight, **options)
        return float(r2_score(*self._beside_target(X, y, sample_weight, options)))

    def _adopt(self, model: Model) -> Self:
        trend = model.trend
        if isinstance(trend, Linear):
            self.estimator_ = _linear(*model.effects(trend))
        else:
            self.estimator_ = model.learner
        return super()._adopt(model)


def load(
    path: PathLike,
    *,
    allow_pickle: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    scratch: PathLike | None = None,
    progress: bool | None = None,
) -> SpatialRegressor | SpatialClassifier:
    """Open a regressor or a classifier that ``save`` wrote. Its rows stay in the store.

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
    scratch, progress
        As for `whiten`. They serve a store whose trend is still to be fitted, and later work.
    """
    contents = open_store(path, storage_options, allow_pickle)
    place = contents.place.changed(scratch=scratch, progress=progress)
    contents = dataclasses.replace(contents, place=place)
    kind: Any = SpatialClassifier if contents.training.schema.classes else SpatialRegressor
    return from_contents(kind, contents)


def _linear(coef: np.ndarray, std: np.ndarray) -> LinearRegression:
    model = LinearRegression()
    model.intercept_, model.coef_, model.n_features_in_ = coef[0], coef[1:].T, len(coef) - 1
    model.coef_std_ = std[1:].T
    return model
