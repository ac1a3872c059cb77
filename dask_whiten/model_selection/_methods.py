"""The methods that a comparison knows by name, each with its settings."""

from typing import Any

import pandas as pd
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.pipeline import make_pipeline

from .._api.classifier import SpatialClassifier
from .._api.regressor import SpatialRegressor
from ..features import Basis, Eigenvectors, LassoSelector, SpatialLag
from ..models import DeepKriging, Treeging
from ._sample import Dataset, flattened

NAMES = (
    *("plain", "kriging", "context", "whiten", "backfit", "lags"),
    *("eigenvectors", "basis", "deepkriging", "treeging"),
)
_MOST_ROW_EPOCHS = 1_000_000


def names_for(rows: Dataset) -> tuple[str, ...]:
    """Lags and the lasso take the target for a number, as that of two classes can be."""
    if not rows.n_classes:
        return NAMES
    of_numbers = ("lags", "eigenvectors") if rows.n_classes == 2 else ()
    return ("plain", "kriging", "context", "backfit", *of_numbers, "basis")


def default_learner(rows: Dataset, seed: int) -> Any:
    """The usual regression forest: a third of the columns a split, and no split of 5 rows."""
    if rows.n_classes:
        return RandomForestClassifier(min_samples_split=6, random_state=seed)
    return RandomForestRegressor(max_features=1 / 3, min_samples_split=6, random_state=seed)


def build(name: str, rows: Dataset, learner: Any, seed: int) -> tuple[Any, pd.DataFrame]:
    """Return an unfitted model, and the table that it takes."""
    coords = rows.coords
    where: dict[str, Any] = {"coords": coords, "metric": rows.metric, "time": rows.time}
    if name not in names_for(rows):
        raise ValueError(f"It does not apply to {rows.n_classes} classes.")
    if rows.family != "normal" and name in ("kriging", "context", "backfit"):
        if name == "backfit" and len(rows.others) == (rows.time is not None):
            raise ValueError("It fits the estimator to the features, and there are none.")
        own = None if name == "kriging" else learner
        where["method"] = "context" if name == "context" else "whiten"
        if rows.n_classes:
            return SpatialClassifier(own, **where), rows.X
        return SpatialRegressor(own, family=rows.family, **where), rows.X
    if name == "kriging":
        return SpatialRegressor(**where), rows.X
    if name in ("context", "whiten", "backfit"):
        return SpatialRegressor(learner, method=name, **where), rows.X
    if name == "treeging":
        return Treeging(random_state=seed, **where), rows.X
    if name == "lags":
        return make_pipeline(SpatialLag(coords, metric=rows.metric), learner), rows.X
    if name == "plain":
        return learner, flattened(rows)

    X, metric = rows.X, rows.metric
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
