"""One method on one fold, and the scores of all folds, for each family of targets."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from .._api.classifier import SpatialClassifier
from .._api.regressor import SpatialRegressor
from .._engine.tile.schema import unused
from .._model.mean.asking import predicted
from ..diagnostics import scores
from ..features import SpatialLag
from ..models import Treeging
from ._sample import Dataset

_LEAST_SHARE = 1e-3  # of the mean rate, or of a chance: one certain miss would score infinity


def score_names(rows: Dataset) -> list[str]:
    if rows.n_classes:
        return ["brier", "log_loss", "accuracy"]
    return ["deviance", "rmse"] if rows.family == "count" else ["rmse"]


def held_out(
    model: Any, X: pd.DataFrame, rows: Dataset, train: np.ndarray, test: np.ndarray
) -> np.ndarray:
    """Predictions for the ``test`` rows: (rows, 1), or (rows, classes) of probabilities."""
    fitted, y = clone(model), rows.y[train]
    options = _fit_options(model, rows)
    if rows.n_classes:
        fitted.fit(X.iloc[train], y.astype(int), **options)
        found = np.zeros((len(test), rows.n_classes))
        if hasattr(fitted, "predict_proba"):
            found[:, fitted.classes_] = fitted.predict_proba(X.iloc[test])
        else:
            found[np.arange(len(test)), fitted.predict(X.iloc[test])] = 1.0
        return (found + _LEAST_SHARE / rows.n_classes) / (1 + _LEAST_SHARE)
    exposure = np.ones(len(X)) if rows.exposure is None else rows.exposure
    if isinstance(model, SpatialRegressor) and model.family != "normal":
        if rows.exposure is not None:
            fitted.set_params(exposure=(name := unused("exposure", X.columns)))
            X = X.assign(**{name: exposure})
        fitted.fit(X.iloc[train], y, **options)
        return predicted(fitted, X.iloc[test])
    fitted.fit(X.iloc[train], rates := y / exposure[train], **options)
    least = {"count": _LEAST_SHARE * rates.mean(), "normal": -np.inf}.get(rows.family, 0.0)
    most = 1.0 if rows.family == "binomial" else np.inf
    return predicted(fitted, X.iloc[test]).clip(least, most) * exposure[test, None]


def _fit_options(model: Any, rows: Dataset) -> dict[str, Any]:
    """Tell the methods that look for fill values what the caller has said of those."""
    prefix = ""
    if isinstance(model, Pipeline):
        name, model = model.steps[0]
        prefix = f"{name}__"
    looks = isinstance(model, SpatialRegressor | SpatialClassifier | SpatialLag | Treeging)
    return {f"{prefix}na_values": []} if looks and rows.is_real else {}


def judged(rows: Dataset, found: np.ndarray) -> tuple[list[float], np.ndarray]:
    """The scores of `held_out` for all rows, and their errors: for classes, the commonest's."""
    if rows.n_classes:
        common = np.bincount(rows.y.astype(int)).argmax()
        scored = scores(rows.y, found, classes=range(rows.n_classes))
        error = (rows.y == common) - found[:, common]
    else:
        scored, error = scores(rows.y, found, family=rows.family), rows.y - found[:, 0]
    return [scored[name] for name in score_names(rows)], error
