"""The methods that a comparison knows by name, and how one is fitted and scored on a fold."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.pipeline import Pipeline, make_pipeline

from .._api.classifier import SpatialClassifier
from .._api.regressor import SpatialRegressor
from .._io.roles.schema import unused
from .._learners.abilities import unfitted
from .._learners.asking import predicted
from ..diagnostics import scores
from ..features import Basis, Eigenvectors, LassoSelector, SpatialLag
from ..models import DeepKriging, Treeging
from ._sample import Dataset, flattened

# No predicted rate or chance is quite 0, because one certain miss would score infinity.
_LEAST_SHARE = 1e-3

NAMES = (
    "plain",
    "kriging",
    "context",
    "whiten",
    "backfit",
    "lags",
    "eigenvectors",
    "basis",
    "deepkriging",
    "treeging",
)
_MOST_ROW_EPOCHS = 1_000_000  # DeepKriging's budget: rows times epochs


def names_for(rows: Dataset) -> tuple[str, ...]:
    """Name the methods that apply to the target.

    Lags and the lasso take the target as a number, which it can be for two classes but not for
    more.
    """
    if not rows.n_classes:
        return NAMES
    of_numbers = ("lags", "eigenvectors") if rows.n_classes == 2 else ()
    return ("plain", "kriging", "context", "backfit", *of_numbers, "basis")


def default_learner(rows: Dataset, seed: int) -> Any:
    """Return the usual random forest, which splits no node of 5 rows or fewer."""
    if rows.n_classes:
        return RandomForestClassifier(min_samples_split=6, random_state=seed)
    return RandomForestRegressor(max_features=1 / 3, min_samples_split=6, random_state=seed)


def build(name: str, rows: Dataset, learner: Any, seed: int) -> tuple[Any, pd.DataFrame]:
    """Return an unfitted model, and the table that it takes."""
    coords = rows.coords
    options: dict[str, Any] = {"coords": coords, "metric": rows.metric, "time": rows.time}
    if name not in names_for(rows):
        raise ValueError(f"It does not apply to {rows.n_classes} classes.")
    if rows.family != "normal" and name in ("kriging", "context", "backfit"):
        features = [column for column in rows.others if column != rows.time]
        if name == "backfit" and not features:
            raise ValueError("It fits the estimator to the features, and there are none.")
        estimator = None if name == "kriging" else learner
        options["method"] = "context" if name == "context" else "whiten"
        if rows.n_classes:
            return SpatialClassifier(estimator, **options), rows.X
        return SpatialRegressor(estimator, family=rows.family, **options), rows.X
    if name == "kriging":
        return SpatialRegressor(**options), rows.X
    if name in ("context", "whiten", "backfit"):
        return SpatialRegressor(learner, method=name, **options), rows.X
    if name == "treeging":
        return Treeging(random_state=seed, **options), rows.X
    if name == "lags":
        return make_pipeline(SpatialLag(coords, metric=rows.metric), learner), rows.X
    if name == "plain":
        return learner, flattened(rows)

    X = rows.X
    metric = rows.metric
    if name == "eigenvectors":
        # Few enough for the lasso to choose among on a small table.
        vectors = Eigenvectors(coords, n_components=min(len(X) // 4, 200), metric=metric)
        return make_pipeline(vectors, LassoSelector(keep=rows.others), learner), X
    if len(coords) > 3:
        raise ValueError(f"A grid of basis functions in {len(coords)} dimensions is too large.")
    # The knots multiply with each dimension, and not every learner takes a sparse matrix.
    n_levels = 2 if len(coords) < 3 else 1
    if name == "basis":
        basis = Basis(coords, n_levels=n_levels, sparse_output=False, metric=metric)
        return make_pipeline(basis, learner), X
    n_epochs = min(max(_MOST_ROW_EPOCHS // len(X), 5), 200)
    network = DeepKriging(
        coords, n_levels=n_levels + 1, metric=metric, n_epochs=n_epochs, random_state=seed
    )
    return network, X


def predict_fold(
    model: Any, X: pd.DataFrame, rows: Dataset, train: np.ndarray, test: np.ndarray
) -> np.ndarray:
    """Fit to the ``train`` rows, and predict the ``test`` rows.

    The result has shape (rows, 1), or (rows, classes) for probabilities.
    """
    fitted = unfitted(model)
    y = rows.y[train]
    options = _fit_options(model, rows)
    if rows.n_classes:
        fitted.fit(X.iloc[train], y.astype(int), **options)
        chances = np.zeros((len(test), rows.n_classes))
        if hasattr(fitted, "predict_proba"):
            chances[:, fitted.classes_] = fitted.predict_proba(X.iloc[test])
        else:
            chances[np.arange(len(test)), fitted.predict(X.iloc[test])] = 1.0
        return (chances + _LEAST_SHARE / rows.n_classes) / (1 + _LEAST_SHARE)
    exposure = np.ones(len(X)) if rows.exposure is None else rows.exposure
    if isinstance(model, SpatialRegressor) and model.family != "normal":
        if rows.exposure is not None:
            name = unused("exposure", X.columns)
            fitted.set_params(exposure=name)
            X = X.assign(**{name: exposure})
        fitted.fit(X.iloc[train], y, **options)
        return predicted(fitted, X.iloc[test])
    rates = y / exposure[train]
    fitted.fit(X.iloc[train], rates, **options)
    least = {"count": _LEAST_SHARE * rates.mean(), "normal": -np.inf}.get(rows.family, 0.0)
    most = 1.0 if rows.family == "binomial" else np.inf
    return predicted(fitted, X.iloc[test]).clip(least, most) * exposure[test, None]


def _fit_options(model: Any, rows: Dataset) -> dict[str, Any]:
    """Tell a method that looks for fill values that the caller has vouched for every value."""
    prefix = ""
    if isinstance(model, Pipeline):
        name, model = model.steps[0]
        prefix = f"{name}__"
    looks_for_fill_values = isinstance(
        model, SpatialRegressor | SpatialClassifier | SpatialLag | Treeging
    )
    return {f"{prefix}na_values": []} if looks_for_fill_values and rows.is_real else {}


def score_names(rows: Dataset) -> list[str]:
    """Name the scores that are reported for the target's family."""
    if rows.n_classes:
        return ["brier", "log_loss", "accuracy"]
    return ["deviance", "rmse"] if rows.family == "count" else ["rmse"]


def score_predictions(rows: Dataset, predictions: np.ndarray) -> tuple[list[float], np.ndarray]:
    """Return the scores of all rows' held-out predictions, and each row's error.

    For classes, the error is that of the probability of the commonest class.
    """
    if rows.n_classes:
        common = np.bincount(rows.y.astype(int)).argmax()
        scored = scores(rows.y, predictions, classes=range(rows.n_classes))
        error = (rows.y == common) - predictions[:, common]
    else:
        scored = scores(rows.y, predictions, family=rows.family)
        error = rows.y - predictions[:, 0]
    return [scored[name] for name in score_names(rows)], error
