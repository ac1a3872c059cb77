"""A split of a table with features as a task, the ways to predict it, and running those."""

import argparse
import functools
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import dask_whiten as dw
from benchmarks.accuracy import rmse
from benchmarks.learners import lightgbm
from benchmarks.splits import large_splits, table_splits

MOST_SCORED = 20_000


class Task(NamedTuple):
    X: pd.DataFrame
    y: np.ndarray
    new: pd.DataFrame
    truth: np.ndarray
    where: dict[str, Any]  # coords, metric and time

    def points(self, rows: pd.DataFrame) -> np.ndarray:
        points = rows[list(self.where["coords"])].to_numpy(float)
        if self.where["metric"] == "sphere":
            east, north = np.radians(points).T
            points = np.column_stack([np.cos(east), np.sin(east), np.tan(north)])
            points *= np.cos(north)[:, None]
        return points

    def inner(self) -> "Task":
        """A fifth of the training rows as the test rows, for a peer to be tuned on."""
        held = np.random.default_rng(0).random(len(self.y)) < 0.2
        return Task(self.X[~held], self.y[~held], self.X[held], self.y[held], self.where)


def task_of(folder: Path, name: str, shuffle: int = 0) -> Task:
    """A ``shuffle`` of 0 leaves the training rows in their order."""
    case = (table_splits(folder) | large_splits(folder))[name]()
    (held,) = case.held
    train, test = case.data[~held], case.data[held]
    if shuffle:
        train = train.sample(frac=1, random_state=shuffle)
    if len(test) > MOST_SCORED:
        test = test.sample(MOST_SCORED, random_state=0)
    X, new = (rows.drop(columns=case.target) for rows in (train, test))
    y, truth = (rows[case.target].to_numpy() for rows in (train, test))
    return Task(X, y, new, truth, {"coords": case.coords, **case.options})


def encoded(rows: pd.DataFrame) -> np.ndarray:
    return pd.get_dummies(rows).to_numpy(float)


def plain(learner: Callable, task: Task) -> np.ndarray:
    return learner().fit(encoded(task.X), task.y).predict(encoded(task.new))


def spatial(learner: Callable, method: str, task: Task) -> tuple[np.ndarray, float]:
    model = dw.SpatialRegressor(learner(), method=method, **task.where).fit(task.X, task.y)
    lower, upper = model.predict_interval(task.new)
    return model.predict(task.new), np.mean((lower <= task.truth) & (task.truth <= upper))


def _whitened(rows: pd.DataFrame, context: bool, task: Task) -> dw.Whitened:
    features = [name for name in task.X if name not in (*task.where["coords"], task.where["time"])]
    return dw.whiten(rows, target="target", features=features, context=context, **task.where)


def stored(learner: Callable, context: bool, task: Task) -> np.ndarray:
    w = _whitened(task.X.assign(target=task.y), context, task)
    with tempfile.TemporaryDirectory() as folder:
        w = w.to_zarr(f"{folder}/w.zarr")
        fitted, new = learner().fit(w.X.compute(), w.y.compute()), w.transform(task.new)
        return new.recorrelate(fitted.predict(new.X.compute())).compute()


def brought(learner: Callable, validates: bool, task: Task) -> np.ndarray:
    """A fifth of the training rows are kept from the store, and may validate its model.

    They are whole locations, if the test rows are at new ones.
    """
    rows, coords = task.X.assign(target=task.y), list(task.where["coords"])
    group = np.arange(len(rows))
    if len(task.new.merge(rows[coords].drop_duplicates())) < len(task.new) / 2:
        group = rows.groupby(coords).ngroup().to_numpy()
    held = np.random.default_rng(0).permutation(group.max() + 1)[group] % 5 == 0
    w = _whitened(rows[~held], True, task)
    fitted = learner().fit(*dask.compute(w.X, w.y))
    return w.to_model(fitted, rows[held] if validates else None).predict(task.new)


def stopped_early(task: Task) -> np.ndarray:
    """The leaves and the rounds are chosen on inner rows, and then it is fitted to all."""
    inner, tried = task.inner(), []
    for leaves in (7, 31, 127):
        model = lightgbm(n_estimators=3000, num_leaves=leaves, early_stopping_round=50)
        model.fit(inner.X, inner.y, eval_set=[(inner.new, inner.truth)])
        tried.append((rmse(inner.truth, model.predict(inner.new)), leaves, model.best_iteration_))
    _, leaves, rounds = min(tried)
    return lightgbm(n_estimators=rounds, num_leaves=leaves).fit(task.X, task.y).predict(task.new)


def _run(method: Callable, folder: Path, shuffle: int, name: str) -> tuple[float, float, float]:
    """The score, the coverage if there are intervals, and the seconds."""
    warnings.simplefilter("ignore")
    task = task_of(folder, name, shuffle)
    with dask.config.set(scheduler="synchronous"), threadpool_limits(1):
        start, found = time.perf_counter(), method(task)
    found, coverage = found if isinstance(found, tuple) else (found, np.nan)
    score = np.nan if found is None else rmse(task.truth, found) if np.ndim(found) else found
    return score, coverage, time.perf_counter() - start


def run(
    options: argparse.Namespace,
    method: Callable,
    *given: Any,
    tables: Callable = table_splits,
    shuffle: int = 0,
) -> pd.DataFrame:
    names, bound = list(tables(options.data)), functools.partial(method, *given)
    found = options.pool.map(functools.partial(_run, bound, options.data, shuffle), names)
    return pd.DataFrame(found, names, ["score", "coverage", "seconds"])
