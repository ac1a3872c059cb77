"""The scikit-learn face of classes that are correlated in space."""

from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import accuracy_score

from .._base.records import public
from .._io.paths import PathLike
from .._io.rows.clean import label, places_of
from .._model.predict.draws.joint import ONLY_NUMBERS
from .._model.predict.model import Model
from .._model.predict.trends import Linear, LinearFields
from .._model.response.classes import Classes
from ..kernels import Kernel
from .estimators.columns import Columns
from .estimators.labels import check_classifier
from .estimators.map_making import MapMaking
from .estimators.saving import Saving


@public
class SpatialClassifier(ClassifierMixin, Saving, MapMaking):
    """Any classifier, adjusted for spatial correlation, with calibrated probabilities.

    The log odds of the classes are a trend in the features plus correlated fields. See
    docs/classes-and-counts.md.

    Parameters
    ----------
    estimator : scikit-learn classifier, optional
        The default is a logistic model, fitted together with the fields and out of core. Any other
        is fitted to the classes' numbers, as ``classes_`` orders them. Its predictions for rows
        that it has not seen decide how far it is trusted.
    method : "context", "whiten" or "backfit", optional
        The default, and "context", are as for `SpatialRegressor`. The other two are one here: the
        estimator is fitted 6 times to the features alone, and its log odds are the fields' trend.
    coords, features, n_neighbors, n_predict_neighbors, max_learner_rows
        As for `SpatialRegressor`.
    metric, time, tile_size, scratch
        Likewise.
    kernel : Adaptive, Exponential, Matern, Spherical or Separable, optional
        Of the fields, which share it. Parameters that are left as None are estimated, but for the
        nugget, which classes cannot tell from chance. The default has a rough and a smooth part.

    Attributes
    ----------
    classes_ : ndarray
        The labels, sorted. Those of a file are whole numbers if all are spelled so, or else text.
    kernel_ : Adaptive, Exponential, Matern, Spherical or Separable
        With every parameter filled in. Its variance is in squared log odds.
    estimator_ : classifier
        The fitted copy of ``estimator``. For the default, a ``LogisticRegression`` that holds the
        ``coef_`` and ``intercept_`` of the encoded features, and the standard errors ``coef_std_``.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        If X has names.
    """

    def __init__(
        self,
        estimator: Any = None,
        coords: Columns = ("lon", "lat"),
        *,
        features: Columns | None = None,
        method: str | None = None,
        kernel: Kernel | None = None,
        n_neighbors: int = 30,
        n_predict_neighbors: int | str | None = None,
        max_learner_rows: int | None = None,
        metric: str | None = None,
        time: str | int | None = None,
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
        self.max_learner_rows = max_learner_rows
        self.metric = metric
        self.time = time
        self.tile_size = tile_size
        self.scratch = scratch

    def fit(self, X: Any, y: Any, **options: Any) -> Self:
        """Estimate the kernel, fit the estimator, and calibrate the probabilities.

        The arguments are those of `SpatialRegressor.fit`. ``y`` has from 2 to 100 classes.
        """
        check_classifier(self.estimator)
        return self._fit(X, y, options, family="class")

    def predict_proba(self, X: Any, **options: Any) -> Any:
        """Return each class's probability, of shape (n, classes). A row with NaN gets NaN.

        The arguments are those of `SpatialRegressor.predict`, and the result is lazy as there.
        """
        return self._predict(X, ("probabilities",), options)[0]

    def predict(self, X: Any, **options: Any) -> Any:
        """Return the most probable class, in X's row order.

        A row with NaN gets NaN if the labels are numbers, and otherwise None.
        """
        rows, table, lengths = self._locate(X, options)
        arrays, classes = self._fitted.predict(rows, ("prediction",)), self._fitted.response
        assert isinstance(classes, Classes)
        (numbers,) = arrays.deliver(rows.job, ("prediction",), table.in_memory, lengths)
        has_gaps = rows.scanned.n_kept < rows.scanned.n_rows
        if table.in_memory:
            return classes.as_labels(numbers, has_gaps)
        meta = classes.as_labels(np.empty(0), has_gaps)
        return numbers.map_blocks(classes.as_labels, has_gaps, meta=meta)

    def score(self, X: Any, y: Any, sample_weight: Any = None, **options: Any) -> float:
        """Return the share of rows whose class is predicted. ``y`` may name a column of X.

        The rows that have both a class and a prediction count.
        """
        if self._is_table(X):
            return self._score(self._accuracy, X, y, sample_weight, **options)
        return float(np.mean(np.equal(*self._beside_target(X, y, sample_weight, options))))

    def _accuracy(self, y: Any, predicted: Any, sample_weight: Any) -> float:
        """Count a class as right however it is spelled, as `fit` would have read it."""
        classes = np.asarray(self.classes_)
        if classes.dtype == object:
            places = places_of(map(label, np.ravel(y)), list(map(label, classes)))
            y = np.where(places < 0, np.ravel(y), classes[places])
        return accuracy_score(y, predicted, sample_weight=sample_weight)

    def __getattr__(self, name: str) -> Any:
        reason = f". {ONLY_NUMBERS}" if name in ("sample", "predict_average") else ""
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}{reason}")

    def _adopt(self, model: Model) -> Self:
        trend, self.classes_ = model.trend, model.response.classes
        if isinstance(trend, Linear | LinearFields):
            each = trend.trends if isinstance(trend, LinearFields) else [trend]
            self.estimator_ = own = LogisticRegression()
            coef, std = np.swapaxes([model.effects(field) for field in each], 0, 1)
            own.intercept_, own.coef_, own.classes_ = coef[:, 0], coef[:, 1:], self.classes_
            own.n_features_in_, own.coef_std_ = coef.shape[1] - 1, std[:, 1:]
        else:
            self.estimator_ = model.learner
        return super()._adopt(model)
