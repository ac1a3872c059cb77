"""Other methods, peers and learners on the small tables. `regret` has the default with LightGBM.

    python -m benchmarks.context [SECTION ...] [--data FOLDER] [--peer-seconds N]

A score is over that of the *plain* learner: the same one, given the features, coordinates and time.
Tasks run in two processes, on one thread each.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.metrics import log_loss

import dask_whiten as dw
from benchmarks.accuracy import rmse, show
from benchmarks.learners import lightgbm, network, small_data_forest
from benchmarks.tasks import Task, brought, encoded, plain, run, spatial, stored


def _nearest_values(task: Task, k: int) -> np.ndarray:
    """With times, the nearest are those of the nearest time."""
    points, new = task.points(task.X), task.points(task.new)
    if timed := task.where["time"]:
        far = np.ptp(points, axis=0).max()
        points, new = (
            np.column_stack([own, far * rows[timed]])
            for own, rows in ((points, task.X), (new, task.new))
        )
    tree, tables = KDTree(points), []
    for rows, own, skipped in ((task.X, points, 1), (task.new, new, 0)):
        distance, near = tree.query(own, k + skipped)
        if skipped:  # among coincident rows, a row need not be its own nearest
            others = np.argsort(near == np.arange(len(own))[:, None], axis=1, kind="stable")[:, :k]
            distance, near = (np.take_along_axis(a, others, axis=1) for a in (distance, near))
        tables.append(np.hstack([encoded(rows), task.y[near], distance]))
    return lightgbm().fit(tables[0], task.y).predict(tables[1])


def rfsi(task: Task) -> np.ndarray:
    """Nearest values and distances as features (Sekulic et al., 2020), here for LightGBM."""
    inner = task.inner()
    k = min((5, 10, 25), key=lambda k: rmse(inner.truth, _nearest_values(inner, k)))
    return _nearest_values(task, k)


def _gpboost(task: Task) -> np.ndarray:
    """An exponential in space with 20 neighbours. The rounds are chosen on inner rows.

    Its steps are in the inverse of the target's units, unless a line search sets their length.
    """
    import gpboost

    def train(own: Task, rounds: int, stops: bool) -> Any:
        settings = {"learning_rate": 0.1, "num_threads": 1, "verbose": -1, "max_bin": 127}
        settings |= {"line_search_step_length": True, "metric": "mse"}
        field = gpboost.GPModel(
            gp_coords=own.points(own.X),
            cov_function="exponential",
            gp_approx="vecchia",
            num_neighbors=20,
            num_parallel_threads=1,
        )
        rows, more = gpboost.Dataset(encoded(own.X), own.y), {}
        if stops:
            field.set_prediction_data(gp_coords_pred=own.points(own.new))
            held = gpboost.Dataset(encoded(own.new), own.truth, reference=rows)
            more = {"valid_sets": held, "early_stopping_rounds": 10, "verbose_eval": False}
        return gpboost.train(settings, rows, rounds, gp_model=field, **more)

    model = train(task, train(task.inner(), 1000, True).best_iteration, False)
    return model.predict(encoded(task.new), gp_coords_pred=task.points(task.new))["response_mean"]


def boosted_process(seconds: float, task: Task) -> np.ndarray | None:
    """In a process of its own, which can be stopped."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_gpboost, (task,)).get(seconds)
        except multiprocessing.TimeoutError:
            return None


def classified(method: str | None, learns: bool, task: Task) -> float:
    """The log loss, with the target cut at the terciles of the training rows."""
    cuts = np.quantile(task.y, [1 / 3, 2 / 3])
    y, truth = np.searchsorted(cuts, task.y), np.searchsorted(cuts, task.truth)
    model, X, new = lightgbm(classifies=True), encoded(task.X), encoded(task.new)
    if method is not None:
        model = dw.SpatialClassifier(model if learns else None, method=method, **task.where)
        X, new = task.X, task.new
    return log_loss(truth, model.fit(X, y).predict_proba(new), labels=np.unique(y))


def _compare(baseline: pd.DataFrame, found: dict[str, pd.DataFrame]) -> None:
    def row(name: str, own: pd.DataFrame) -> list[str]:
        logs, is_random = np.log(own["score"] / baseline["score"]), own.index.str.endswith("random")
        means = logs[is_random].mean(), logs[~is_random].mean(), logs.mean(), logs.max()
        covered = own["coverage"][is_random].mean(), own["coverage"][~is_random].mean()
        name += f" ({logs.count()} tasks)" if logs.isna().any() else ""
        coverage = "" if np.isnan(covered[0]) else "{:.1%}, {:.1%}".format(*covered)
        return [
            name,
            *(f"{x:.3f}" for x in np.exp(means)),
            coverage,
            f"{own['seconds'].mean():.1f}",
        ]

    header = "", "Random", "Block", "Both", "Worst task", "Coverage", "Seconds a task"
    show(header, (row(*pair) for pair in found.items()))


def _by_task(baseline: pd.DataFrame, found: dict[str, pd.DataFrame]) -> None:
    ratios = pd.DataFrame({name: own["score"] / baseline["score"] for name, own in found.items()})
    print()
    show(["", *found], ([task, *(f"{x:.2f}" for x in own)] for task, own in ratios.iterrows()))


def others(options: argparse.Namespace) -> None:
    found = {
        '`method="backfit"`': run(options, spatial, lightgbm, "backfit"),
        '`method="whiten"`': run(options, spatial, lightgbm, "whiten"),
        "Kriging": run(options, spatial, type(None), "whiten"),
        "A store without context": run(options, stored, lightgbm, False),
    }
    _compare(run(options, plain, lightgbm), found)


def peers(options: argparse.Namespace) -> None:
    found = {
        "RFSI": run(options, rfsi),
        "GPBoost": run(options, boosted_process, options.peer_seconds),
    }
    _compare(baseline := run(options, plain, lightgbm), found)
    _by_task(baseline, found)


def learners(options: argparse.Namespace) -> None:
    for name, learner in (("Forest", small_data_forest), ("Network", network)):
        found = {
            f'{name}, `method="context"`': run(options, spatial, learner, "context"),
            f"{name}, store": run(options, stored, learner, True),
        }
        _compare(run(options, plain, learner), found)


def guard(options: argparse.Namespace) -> None:
    for name, learner in (("LightGBM", lightgbm), ("Network", network)):
        found = {
            f"{name}, alone": run(options, brought, learner, False),
            f"{name}, with `validation`": run(options, brought, learner, True),
        }
        _compare(run(options, plain, learner), found)


def classes(options: argparse.Namespace) -> None:
    kinds = {
        "Plain LightGBM": (None, True),
        "`SpatialClassifier()`": ("whiten", False),
        'With LightGBM, `method="whiten"`': ("whiten", True),
        "With LightGBM": ("context", True),
    }

    def row(name: str) -> list[Any]:
        loss = run(options, classified, *kinds[name])["score"]
        return [name, *(loss.filter(like=how).mean() for how in ("random", "block")), loss.mean()]

    show(("Mean log loss", "Random", "Block", "Both"), map(row, kinds))


def simulated(_: argparse.Namespace) -> None:
    def task(scenario: str, n: int) -> Task:
        X = dw.datasets.make_scenario(scenario, n, random_state=0)
        y, k, where = X.pop("y").to_numpy(), n * 4 // 5, {"coords": ("lon", "lat"), "time": None}
        return Task(X[:k], y[:k], X[k:], y[k:], where)

    bent, straight = task("nonlinear", 50_000), task("linear", 5_000)
    rows = [
        (f"Non-linear scenario, {name}", rmse(bent.truth, spatial(lightgbm, name, bent)[0]))
        for name in ("context", "backfit")
    ]
    for table in (straight.X, straight.new):
        table[table.columns[2:]] = 288 + 3 * table[table.columns[2:]]
    rows += [
        (f"Features in kelvin, {kind.__name__}", rmse(straight.truth, stored(kind, True, straight)))
        for kind in (Ridge, LinearRegression)
    ]
    show(("", "RMSE"), rows)


def main() -> None:
    sections = {f.__name__: f for f in (others, peers, learners, guard, classes, simulated)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections), help=", ".join(sections))
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--peer-seconds", type=float, default=180, help="for GPBoost, on each task")
    options = parser.parse_args()
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as options.pool:
        for name in options.sections:
            print(f"\n## {name}\n", flush=True)
            sections[name](options)


if __name__ == "__main__":
    main()
