"""The jobs that `release` runs under each checkout. They use only what both have.

A timed job prepares its input, and returns the function to time.
"""

import contextlib
import functools
import itertools
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV, KFold

import dask_whiten as dw
from dask_whiten.diagnostics import scores

from .cluster import small_workers, write_parquet
from .learners import lightgbm
from .points import KERNEL, make_frame, whiten
from .splits import Split, large_splits, splits, table_splits

THREADS, N_OTHERS, MOST_SCORED = 2, 1_000_000, 20_000
FEATURES = ["elevation", "dry_month_rain", "snow_dec", "snow_jan", "snow_feb"]
Timed = Callable[[], object]
_held = contextlib.ExitStack()  # what a job needs until it has been timed


@functools.cache
def europe(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Return all the rows, those on the tracks, and the others."""
    rows = pd.read_parquet(folder / "large/europe_night_lst.parquet")
    on_tracks = rows.pop("tracks_split") == "train"
    rows = rows[["x", "y", "lst", *FEATURES]]
    return rows, rows[on_tracks], rows[~on_tracks].drop(columns="lst")


def _fitted(rows: pd.DataFrame, features: list[str], learner: object = None) -> object:
    model = dw.SpatialRegressor(learner, coords=("x", "y"), features=features)
    if learner is not None:
        model.set_params(method="context")
    return model.fit(rows, "lst")


def _computed(whitened: dw.Whitened) -> tuple:
    return dask.compute(whitened.X, whitened.y)


def context(folder: Path, draw: int) -> Timed:
    rows, options = europe(folder)[0], {"features": FEATURES, "context": True, "progress": False}
    return lambda: _computed(dw.whiten(rows, ("x", "y"), target="lst", **options))


def grid(folder: Path, draw: int) -> Timed:
    model = _fitted(europe(folder)[1], [])
    return lambda: model.predict_grid(resolution=4000, max_distance=60_000).compute()


def rows(folder: Path, draw: int, learner: object = None) -> Timed:
    _, tracks, others = europe(folder)
    model = _fitted(tracks, FEATURES, learner)
    return lambda: model.predict(others[:N_OTHERS], return_std=True)


def boosted(folder: Path, draw: int) -> Timed:
    return rows(folder, draw, lightgbm().set_params(n_jobs=THREADS))


def scattered(folder: Path, draw: int) -> Timed:
    """As many new rows as there are on the tracks, from anywhere between those."""
    _, tracks, others = europe(folder)
    model, new = _fitted(tracks, FEATURES), others.sample(len(tracks), random_state=draw)
    return lambda: model.predict(new, return_std=True)


def both_scattered(folder: Path, draw: int) -> Timed:
    """A tenth of the rows at random, and another tenth to predict."""
    some = europe(folder)[0].sample(frac=0.2, random_state=draw)
    model, new = _fitted(some[::2], FEATURES), some[1::2].drop(columns="lst")
    return lambda: model.predict(new, return_std=True)


def patchy(folder: Path, draw: int) -> Timed:
    frame = make_frame(1_000_000, 10, "patchy", seed=draw)
    return lambda: _computed(whiten(frame, 10, kernel=None))


def given(folder: Path, draw: int) -> Timed:
    frame = make_frame(1_000_000, 10, "patchy", seed=draw)
    return lambda: _computed(whiten(frame, 10, kernel=KERNEL))


def tracks(folder: Path, draw: int) -> Timed:
    """10,000,000 points of a satellite's tracks, from Parquet to Zarr on two workers."""
    client = _held.enter_context(small_workers())
    scratch = Path(_held.enter_context(tempfile.TemporaryDirectory()))

    def run(source: Path, **options: object) -> None:
        w = whiten(source, 1, kernel=None, metric="sphere", **options)
        w.to_zarr(scratch / f"{time.time_ns()}.zarr")

    run(write_parquet(client, scratch / "few", 20_000, 1, "orbits"), tile_size=2_000)
    return functools.partial(run, write_parquet(client, scratch / "all", 10**7, 1, "orbits", draw))


def search(folder: Path, draw: int, n_jobs: int = THREADS) -> Timed:
    """Six settings of LightGBM on three folds, which are new in every run, and the last fit."""
    case = tasks(folder)["king_county, random"]()
    train, seeds = case.data[~case.held[0]], itertools.count(100 * draw)
    learner = lightgbm().set_params(n_jobs=n_jobs)
    model = dw.SpatialRegressor(learner, case.coords, method="context", **case.options)
    settings = {"estimator__num_leaves": [7, 15, 31], "estimator__min_child_samples": [20, 60]}

    def run() -> object:
        folds = KFold(3, shuffle=True, random_state=next(seeds))
        found = GridSearchCV(model, settings, cv=folds)
        return found.fit(train.drop(columns=case.target), train[case.target])

    return run


def serial_search(folder: Path, draw: int) -> Timed:
    return search(folder, draw, n_jobs=1)


def scenes(folder: Path, draw: int) -> Timed:
    """All the real gaps of the Sentinel-2 series."""
    path, roles = folder / "cubes/slovenia_ndvi.nc", {"target": "ndvi", "time": "time"}
    return lambda: dw.fill_gaps(path, ("x", "y"), progress=False, **roles).compute()


_WHITENING, _SEARCHES = (context, patchy, given, tracks), (search, serial_search)
_PREDICTING = grid, rows, boosted, scattered, both_scattered, scenes
TIMED = {job.__name__: job for job in (*_WHITENING, *_PREDICTING, *_SEARCHES)}
_prepared: dict[str, Timed] = {}


def timed_names() -> list[str]:
    return list(TIMED)


def prepare(name: str, folder: Path, draw: int) -> None:
    warnings.simplefilter("ignore")
    dask.config.set(num_workers=THREADS)
    _prepared["job"] = TIMED[name](folder, draw)


def seconds() -> float:
    start = time.perf_counter()
    _prepared["job"]()
    return time.perf_counter() - start


def finish() -> None:
    _prepared.clear()
    _held.close()


def tasks(folder: Path) -> dict[str, Callable[[], Split]]:
    return splits(folder) | table_splits(folder) | large_splits(folder)


def task_names(folder: Path) -> list[tuple[str, bool]]:
    """Name each task, and say whether it is run with a learner. Those of tables are run twice."""
    tables = table_splits(folder) | large_splits(folder)
    return [(name, False) for name in tasks(folder)] + [(name, True) for name in tables]


def accuracy(folder: Path, name: str, has_learner: bool, shuffle: int) -> list[float]:
    """Return the RMSE, the CRPS, and what 95% intervals cover in all and in the worst fifth."""
    warnings.simplefilter("ignore")
    dask.config.set(num_workers=1)
    case, found = tasks(folder)[name](), []
    for held in case.held:
        train, test = case.data[~held], case.data[held]
        if shuffle:
            train = train.sample(frac=1, random_state=shuffle)
        test = test.sample(min(len(test), MOST_SCORED), random_state=0)
        model = dw.SpatialRegressor(coords=case.coords, **case.options)
        if has_learner:
            model.set_params(estimator=lightgbm(), method="context")
        model.fit(train.drop(columns=case.target), train[case.target])
        new = test.drop(columns=case.target)
        mean, std = model.predict(new, return_std=True)
        found.append([test[case.target].to_numpy(float), mean, std, *model.predict_interval(new)])
    truth, mean, std, lower, upper = np.concatenate(found, axis=1)
    table, is_covered = scores(truth, mean, std), (lower <= truth) & (truth <= upper)
    fifths = [is_covered[rows].mean() for rows in np.array_split(np.argsort(mean), 5)]
    return [float(table["rmse"]), float(table["crps"]), is_covered.mean(), min(fifths)]
