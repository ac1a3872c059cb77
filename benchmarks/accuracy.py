"""Accuracy beside published figures and GPBoost.

    python -m benchmarks.accuracy [SECTION ...] [--data FOLDER] [--data-sets N]

Each section prints a Markdown table and its cost. ``table1`` and ``coverage`` simulate their data;
the rest read the files that docs/accuracy.md lists. The peers are in the ``benchmark`` extra.
"""

import argparse
import functools
import itertools
import multiprocessing
import re
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

import dask_whiten as dw
from benchmarks.learners import boosting, table_learners
from benchmarks.splits import Split, read, splits
from dask_whiten.diagnostics import scores

SCENARIOS = ("independent", "linear", "nonlinear")
FEATURES = [f"x{k}" for k in range(1, 11)]
# Heaton, Millane and Rhodes (2025), Table 1: plain and whitened, in each scenario.
TABLE_1 = {
    "LM": (9.97, 9.97, 8.66, 5.51, 10.31, 7.47),
    "RF": (10.24, 10.24, 8.98, 6.01, 9.06, 5.79),
    "SLP": (10.01, 10.05, 8.67, 5.68, 9.23, 6.11),
    "Boost": (10.27, 10.27, 8.96, 6.05, 9.04, 5.79),
    "BART": (10.02, 10.03, 8.73, 5.57, 9.01, 5.77),
    "KNN": (11.94, 10.73, 10.69, 7.07, 10.82, 6.55),
}


def show(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    def cell(value: Any) -> str:
        if isinstance(value, str):
            return value
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"

    header = list(header)
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print(f"| {' | '.join(map(cell, row))} |", flush=True)


def rmse(y: Any, prediction: Any) -> float:
    return scores(y, prediction)["rmse"]


def split(data: pd.DataFrame) -> list[pd.DataFrame]:
    return [data[data["split"] == part].drop(columns="split") for part in ("train", "test")]


def recovery(options: argparse.Namespace) -> None:
    train, _ = split(pd.read_parquet(options.data / "modis_simulated.parquet"))
    kernel = dw.whiten(train, target="temp", metric="euclidean").kernel  # as it was simulated
    rows = [
        (
            "Spatial variance / range",
            16.41 / (4 / 3),
            kernel.variance * (1 - kernel.nugget) / kernel.range,
        ),
        ("Noise variance", 0.05, kernel.variance * kernel.nugget),
    ]
    show(("", "True", "Estimated", "Error"), [(*r, f"{r[2] / r[1] - 1:+.1%}") for r in rows])
    print(f"\n{kernel}")


def _krige(kernel: Any, case: Split, train: pd.DataFrame, test: pd.DataFrame) -> tuple:
    model = dw.SpatialRegressor(coords=case.coords, kernel=kernel, **case.options)
    return model.fit(train, case.target).predict(test, return_std=True)


def _gpboost(case: Split, train: pd.DataFrame, test: pd.DataFrame) -> tuple:
    """An isotropic exponential and a linear mean, with 30 neighbours to fit and 60 to predict."""
    import gpboost

    rows, n = pd.concat([train, test]), len(train)
    points = rows[list(case.coords)].to_numpy(float)
    if "metric" in case.options:
        east, north = np.radians(points).T
        points = (
            np.column_stack([np.cos(east), np.sin(east), np.tan(north)]) * np.cos(north)[:, None]
        )
    if timed := case.options.get("time"):
        points = np.column_stack([rows[timed], points])
    others = [*case.coords, case.target, timed, case.options.get("noise")]
    X = pd.get_dummies(rows.assign(one=1.0).drop(columns=others, errors="ignore"), drop_first=True)
    X = X.loc[:, X[:n].any()].to_numpy(float)
    model = gpboost.GPModel(
        gp_coords=points[:n],
        cov_function="matern_space_time" if timed else "matern",
        cov_fct_shape=0.5,
        gp_approx="vecchia",
        num_neighbors=30,
        num_parallel_threads=2,
    )
    model.fit(y=train[case.target].to_numpy(float), X=X[:n])
    model.set_prediction_data(num_neighbors_pred=60)
    found = model.predict(gp_coords_pred=points[n:], X_pred=X[n:], predict_var=True)
    return found["mu"], np.sqrt(found["var"])


def regional_miss(places: np.ndarray, covered: np.ndarray) -> float:
    """The mean of |coverage - 0.95| over 6 x 6 regions of equal count."""
    strips = np.array_split(np.argsort(places[:, 0], kind="stable"), 6)
    regions = (np.array_split(s[np.argsort(places[s, 1], kind="stable")], 6) for s in strips)
    return float(np.mean([abs(covered[r].mean() - 0.95) for strip in regions for r in strip]))


def _judge(method: Callable[..., tuple], case: Split) -> list[float]:
    """RMSE, CRPS, coverage and regional miss over all held-out rows, and the CPU seconds."""
    start, data = time.process_time(), case.data
    folds = [method(case, data[~held], data[held]) for held in case.held]
    prediction, std = (np.concatenate(column) for column in zip(*folds, strict=True))
    test = pd.concat([data[held] for held in case.held])
    y = test[case.target].to_numpy(float)
    found = scores(y, prediction, std)
    miss = regional_miss(test[list(case.coords)].to_numpy(), np.abs(y - prediction) <= 1.96 * std)
    return [found["rmse"], found["crps"], found["coverage"], miss, time.process_time() - start]


def _peer(case: Split, seconds: float) -> list[float] | None:
    """GPBoost's figures, if it finishes in time. It gets its own process, which can be stopped."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_judge, (_gpboost, case)).get(seconds)
        except multiprocessing.TimeoutError:
            return None


def shared(options: argparse.Namespace) -> None:
    def rows() -> Iterator[tuple]:
        for name, make in splits(options.data).items():
            if not re.search(options.only, name):
                continue
            case = make()
            yield name, "default", *_judge(functools.partial(_krige, None), case)
            yield "", "`Exponential()`", *_judge(functools.partial(_krige, dw.Exponential()), case)
            if options.peer_seconds and (found := _peer(case, options.peer_seconds)):
                yield "", "GPBoost", *found

    warm = dw.datasets.make_scenario("linear", 500, random_state=0)
    dw.SpatialRegressor().fit(warm, "y").predict(warm)  # compilation is not timed
    show(("", "", "RMSE", "CRPS", "Coverage", "Regional miss", "CPU seconds"), rows())


def stationary(options: argparse.Namespace) -> None:
    """What the default loses where one known exponential is the truth."""
    cases = [
        (name, train[["lon", "lat", *FEATURES, "y"]], test, dw.Exponential(0.236, nugget))
        for name, train, test in _simulations(options)
        if (nugget := {"independent": 1.0, "linear": 0.25}.get(name))
    ]
    scene = read(options.data, "modis_simulated.parquet").rename(columns={"temp": "y"})
    cases.append(("MODIS simulated", *split(scene), dw.Exponential(4 / 3, 0.05 / 16.46)))
    rows = []
    for name, train, test, truth in cases:
        models = (dw.SpatialRegressor(kernel=k).fit(train, "y") for k in (None, truth))
        found = [scores(test["y"], *m.predict(test[list(train)], return_std=True)) for m in models]
        default, true = (each["crps"] for each in found)
        rows.append((name, default, true, f"{default / true - 1:+.1%}"))
    show(("CRPS", "Default", "True kernel", "Difference"), rows)


def _simulations(options: argparse.Namespace) -> Iterator[tuple[str, pd.DataFrame, pd.DataFrame]]:
    for scenario in SCENARIOS:
        for seed in range(1, options.data_sets + 1):
            data = dw.datasets.make_scenario(
                scenario, options.rows, random_state=seed, annotate=True
            )
            yield scenario, *split(data)


def _spatial(learner: Any, method: str, train: pd.DataFrame, test: pd.DataFrame) -> dict:
    columns = ["lon", "lat", *FEATURES]
    model = dw.SpatialRegressor(learner, method=method).fit(train[columns], train["y"])
    return scores(test["y"], *model.predict(test[columns], return_std=True))


def table1(options: argparse.Namespace) -> None:
    found = defaultdict(list)
    for scenario, train, test in _simulations(options):
        for name, learner in table_learners().items():
            plain = clone(learner).fit(train[FEATURES], train["y"]).predict(test[FEATURES])
            whitened = _spatial(learner, "whiten", train, test)["rmse"]
            found[name, scenario].append((rmse(test["y"], plain), whitened))
    rows, worst = [], []
    for name, published in TABLE_1.items():
        medians = np.concatenate([np.median(found[name, s], axis=0) for s in SCENARIOS])
        rows.append(
            (name, *(f"{a:.2f} ({b:.2f})" for a, b in zip(medians, published, strict=True)))
        )
        worst.append((name, *(max(b / a for a, b in found[name, s]) for s in SCENARIOS)))
    print(f"Median RMSE over {options.data_sets} data sets of {options.rows:,} rows (published)\n")
    show(("", *(f"{s}, {how}" for s in SCENARIOS for how in ("plain", "whitened"))), rows)
    print("\nWhitened RMSE over plain RMSE, on the worst data set\n")
    show(("", *SCENARIOS), worst)


def coverage(options: argparse.Namespace) -> None:
    """Also compares with knowing f: the true mean, plus kriging with the true kernel."""
    found = defaultdict(list)
    for scenario, train, test in _simulations(options):
        truth = dw.Exponential(0.236, 1.0 if scenario == "independent" else 0.25)
        oracle = dw.SpatialRegressor(kernel=truth).fit(
            train[["lon", "lat"]], train["y"] - train["f"]
        )
        best = rmse(test["y"], test["f"] + oracle.predict(test[["lon", "lat"]]))
        for name, learner in (("linear", LinearRegression()), ("boosting", boosting())):
            for method in ("whiten", "backfit"):
                result = _spatial(learner, method, train, test)
                found[scenario, name, method].append(
                    (result["coverage"], result["rmse"] / best - 1)
                )
    rows = []
    for key, results in found.items():
        (least, low), (most, high) = np.min(results, axis=0), np.max(results, axis=0)
        rows.append((*key, f"{least:.3f} to {most:.3f}", f"{low:+.1%} to {high:+.1%}"))
    print(f"Lowest and highest of {options.data_sets} data sets of {options.rows:,} rows\n")
    show(("Scenario", "Learner", "Method", "Coverage of 95%", "RMSE over knowing f"), rows)


SECTIONS = {f.__name__: f for f in (shared, stationary, recovery, table1, coverage)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; the default is all")
    parser.add_argument(
        "--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared/data"
    )
    parser.add_argument("--data-sets", type=int, default=1, help="for each simulated scenario")
    parser.add_argument("--rows", type=int, default=50_000, help="in each simulated data set")
    parser.add_argument("--only", default="", help="a pattern for the data sets of `shared`")
    parser.add_argument(
        "--peer-seconds", type=float, default=600, help="GPBoost's limit; 0 skips it"
    )
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()!r}")
    # Expected of the independent scenario, and of a few small folds.
    warnings.filterwarnings("ignore", "The estimated kernel is nearly all nugget")
    warnings.filterwarnings("ignore", ".*unseen in training")
    for name in options.sections or SECTIONS:
        print(f"\n## {name}\n", flush=True)
        wall, cpu = time.perf_counter(), time.process_time()
        SECTIONS[name](options)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        print(f"\nCost: {cpu:.0f} CPU seconds, {wall:.0f} by the clock")


if __name__ == "__main__":
    main()
