"""Compare the methods with each other, and with GWR and a geographical random forest.

    python -m benchmarks.comparison DATA_FOLDER [SECTION ...]

The folder holds meuse.csv, pm25.csv and california_housing.parquet. The peers need the
``benchmark`` extra. docs/choosing.md has the results, and what was reduced to keep them quick.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
from mgwr import gwr, sel_bw
from PyGRF import PyGRF
from scipy.spatial.distance import cdist
from sklearn.base import BaseEstimator
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold
from sklearn.preprocessing import StandardScaler

import dask_whiten as dw

METHODS = [
    *("plain", "kriging", "context", "whiten", "backfit", "lags"),
    *("eigenvectors", "basis", "deepkriging", "treeging"),
]


def forest(n_trees, seed=0):
    return RandomForestRegressor(
        n_trees, max_features=1 / 3, min_samples_split=6, random_state=seed
    )


class GWR(BaseEstimator):
    """mgwr, with an adaptive bisquare bandwidth chosen by AICc on the training rows.

    Indicator columns are left out, since they make the local regressions singular.
    """

    def __init__(self, spherical=False):
        self.spherical = spherical

    def fit(self, X, y):
        self.columns_ = [name for name in X.columns[2:] if X[name].nunique() > 2]
        self.scaler_ = StandardScaler().fit(X[self.columns_])
        points, design = self._split(X)
        options = {"spherical": self.spherical, "n_jobs": 1}
        bandwidth = sel_bw.Sel_BW(points, y[:, None], design, **options).search()
        self.model_ = gwr.GWR(points, y[:, None], design, bandwidth, **options)
        return self

    def predict(self, X):
        return self.model_.predict(*self._split(X)).predictions.ravel()

    def _split(self, X):
        return X.to_numpy()[:, :2], self.scaler_.transform(X[self.columns_])


class GRF(BaseEstimator):
    """PyGRF's local forests, one for each training row, averaged with a global forest.

    PyGRF gives both the same number of trees, so the global one is fitted here at full size.
    """

    def __init__(self, n_trees=50, n_local_trees=10):
        self.n_trees, self.n_local_trees = n_trees, n_local_trees

    def fit(self, X, y):
        features = X.iloc[:, 2:]
        self.local_ = PyGRF.PyGRFBuilder(30, self.n_local_trees, max_features=1 / 3, random_state=0)
        self.local_.fit(features, pd.Series(y, X.index), X.iloc[:, :2])
        self.global_ = forest(self.n_trees).fit(features, y)
        return self

    def predict(self, X):
        local = self.local_.predict(X.iloc[:, 2:], X.iloc[:, :2], local_weight=1)[2]
        return (np.ravel(local) + self.global_.predict(X.iloc[:, 2:])) / 2


def show(arguments, data, coords, target, **options):
    """Print the table of `compare`, with every other column as a feature."""
    peers = [
        ("GWR", GWR(options.get("metric") == "sphere")),
        ("PyGRF", GRF(arguments.trees, arguments.local_trees)),
    ]
    features = [name for name in data if name not in (*coords, target)]
    options.update(features=features, estimator=forest(arguments.trees), folds=arguments.folds)
    print(
        f"{len(data):,} rows\n\n| Method | RMSE | Moran's I | CPU seconds | Note |\n"
        + "|---" * 5
        + "|"
    )
    for method in METHODS + peers:  # the seed gives each call the same folds
        if method == "deepkriging" and arguments.epochs:
            network = dw.models.DeepKriging(
                coords, metric=options.get("metric"), n_epochs=arguments.epochs, random_state=0
            )
            method = (method, network)
        (row,) = dw.compare(data, coords, target=target, methods=[method], **options).itertuples()
        scores = f"{row.rmse:,.6g} | {row.moran:.3f} | {row.cpu_seconds:.1f}"
        print(f"| {row.Index} | {scores} | {row.note} |", flush=True)


def meuse(arguments):
    data = pd.read_csv(arguments.folder / "meuse.csv").dropna()
    show(arguments, data, ("x", "y"), "zinc", categorical=["ffreq", "soil", "lime"])


def pm25(arguments):
    data = pd.read_csv(arguments.folder / "pm25.csv")
    show(arguments, data, ("lon", "lat"), "pm25", metric="sphere")


def california_sample(arguments):
    data = pd.read_parquet(arguments.folder / "california_housing.parquet")
    for total in ("total_rooms", "total_bedrooms"):
        data[total] /= data["households"]
    data = data.sample(arguments.sample, random_state=0)
    show(arguments, data, ("longitude", "latitude"), "median_house_value", metric="euclidean")


def space_time_field(seed):
    """40 stations to train on and 40 to test on, for 30 days.

    The mean has a linear, a threshold and a sigmoid effect. The field is separable and exponential,
    so Treeging's spherical kernel is not the true one.
    """
    random = np.random.default_rng(seed)
    stations, days = random.random((80, 2)), np.arange(30.0)
    space = np.linalg.cholesky(np.exp(-cdist(stations, stations) / 0.3))
    lag = np.linalg.cholesky(np.exp(-np.abs(days[:, None] - days) / 3))
    field = (space @ random.normal(size=(80, 30)) @ lag.T).ravel()
    a, b, c, noise = random.normal(size=(4, len(field)))
    lon, lat = np.repeat(stations, 30, axis=0).T
    X = pd.DataFrame({"lon": lon, "lat": lat, "day": np.tile(days, 80), "a": a, "b": b, "c": c})
    y = a / 2 + (b > 0) + np.tanh(2 * c) + field + 0.3 * noise
    return X, y, np.arange(1200), np.arange(1200, 2400)


def treeging(arguments):
    """Treeging at its defaults against a forest of 100 trees, which also sees the coordinates."""
    X = pd.read_csv(arguments.folder / "pm25.csv")
    y = X.pop("pm25").to_numpy()
    folds = [(X, y, *split) for split in KFold(10, shuffle=True, random_state=0).split(X)]
    print(
        "| Data | Model | RMSE | Cases better than the forest | CPU seconds |\n" + "|---" * 5 + "|"
    )
    for title, cases, options in (
        ("PM2.5", folds, {"metric": "sphere"}),
        (
            "Space-time",
            [space_time_field(seed) for seed in range(5)],
            {"time": "day", "metric": "euclidean"},
        ),
    ):
        errors = {}
        for name, model in (
            ("forest", forest(100)),
            ("Treeging", dw.models.Treeging(random_state=0, **options)),
            ("kriging ensemble", dw.models.Treeging(LinearRegression(), random_state=0, **options)),
        ):
            start, squares = time.process_time(), []
            for X, y, train, test in cases:
                predicted = model.fit(X.iloc[train], y[train]).predict(X.iloc[test])
                squares.append(np.mean((predicted - y[test]) ** 2))
            errors[name] = np.array(squares)
            wins = f"{(errors[name] < errors['forest']).sum()} of {len(cases)}"
            print(
                f"| {title} | {name} | {np.sqrt(np.mean(squares)):.3f} "
                f"| {'' if name == 'forest' else wins} | {time.process_time() - start:.1f} |"
            )


def main():
    sections = {f.__name__: f for f in (meuse, pm25, california_sample, treeging)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    parser.add_argument("--folds", choices=("random", "block"), default="random")
    parser.add_argument("--trees", type=int, default=50, help="of each forest in the comparison")
    parser.add_argument("--local-trees", type=int, default=10, help="of PyGRF's local forests")
    parser.add_argument("--epochs", type=int, help="of DeepKriging, in place of up to 200")
    parser.add_argument("--sample", type=int, default=600, help="rows of california_sample")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no section {unknown.pop()!r}; choose from {', '.join(sections)}")
    # Load the compiled kernels and PyTorch before anything is timed.
    X, y, *_ = space_time_field(0)
    methods = ["kriging", "treeging", ("network", dw.models.DeepKriging(n_epochs=1))]
    dw.compare(X.assign(y=y)[::10], target="y", time="day", methods=methods, n_splits=2)
    for name in arguments.sections or sections:
        print(f"\n## {name}\n")
        sections[name](arguments)


if __name__ == "__main__":
    main()
