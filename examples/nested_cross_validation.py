"""The nested cross-validation of Liu, Kounadi and Zurita-Milla (2022), on simulated data.

Outer folds measure the error. Inside each, inner folds choose how many features a split of the
forest may try. Lags, eigenvectors and the lasso are steps of the pipeline, so they are fitted
again on the training rows of every fold, and no held-out target reaches them.

    python examples/nested_cross_validation.py [--rows 500] [--trees 50]
"""

import argparse
import warnings

import numpy as np
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import Pipeline, make_pipeline

from dask_whiten.datasets import make_scenario
from dask_whiten.features import Eigenvectors, LassoSelector, SpatialLag

RMSE = "neg_root_mean_squared_error"


def spatial_forest(spatial, coords, features, forest, lasso_folds=10):
    """The forest sees the ordinary features, and those spatial ones that the lasso keeps.

    The spatial step gets the features too, by which lags tell the rows at one place apart.
    """
    step = "drop"
    if spatial is not None:
        added = make_column_transformer(("drop", features), remainder="passthrough")
        step = make_pipeline(spatial, added, LassoSelector(cv=lasso_folds))
    columns = make_column_transformer((step, [*coords, *features]), ("passthrough", features))
    return Pipeline([("features", columns), ("forest", forest)])


def nested_rmse(model, X, y, max_features, *, outer=5, inner=3, seed=0):
    """Return the RMSE of each outer fold, with ``max_features`` chosen on inner folds."""
    if len(max_features) == 1:
        model = model.set_params(forest__max_features=max_features[0])
    else:
        grid = {"forest__max_features": list(max_features)}
        folds = KFold(inner, shuffle=True, random_state=seed)
        model = GridSearchCV(model, grid, scoring=RMSE, cv=folds, error_score="raise")
    folds = KFold(outer, shuffle=True, random_state=seed)
    with warnings.catch_warnings():
        # On a small fold the lasso may keep nothing, and the forest then goes without.
        warnings.filterwarnings("ignore", "The lasso kept no column")
        return -cross_val_score(model, X, y, scoring=RMSE, cv=folds, error_score="raise")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--trees", type=int, default=50, help="the paper has 200")
    parser.add_argument("--outer", type=int, default=5, help="outer folds")
    parser.add_argument("--inner", type=int, default=3, help="inner folds")
    parser.add_argument("--lasso", type=int, default=10, help="the lasso's own folds")
    arguments = parser.parse_args(argv)

    data = make_scenario("nonlinear", arguments.rows, random_state=0)
    coords = ("lon", "lat")
    features = ["x1", "x2", "x3"]
    X, y = data[[*coords, *features]], data["y"]
    candidates = {
        "no spatial features": None,
        "lags": SpatialLag(coords, k=(5, 10, 15), metric="euclidean"),
        "eigenvectors": Eigenvectors(coords, n_components=30, metric="euclidean"),
    }
    forest = RandomForestRegressor(arguments.trees, min_samples_split=6, random_state=0)
    results = {}
    for name, spatial in candidates.items():
        model = spatial_forest(spatial, coords, features, forest, arguments.lasso)
        rmse = nested_rmse(model, X, y, (2, 3), outer=arguments.outer, inner=arguments.inner)
        print(f"{name:<20} RMSE {rmse.mean():5.2f}   folds {np.round(rmse, 2)}")
        results[name] = rmse.mean()
    return results


if __name__ == "__main__":
    main()
