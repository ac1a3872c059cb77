"""The same folds for every method, and one row of scores for each."""

from collections.abc import Hashable, Mapping, Sequence
from time import perf_counter, process_time
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold
from tqdm import tqdm

from .._api.estimators.labels import family_of
from .._base.checks import check_choice, check_count, check_n_splits, check_regressor
from .._base.errors import count, diverting, ignoring
from .._engine.workplace import Workplace
from .._io.options import ReadOptions
from .._io.paths import PathLike
from .._io.roles.training_rows import open_input
from .._io.rows.opening import with_bands
from .._model.fit.families import Family
from ..diagnostics import moran
from . import BlockKFold, LocationKFold
from ._folds import splits_of
from ._matching import match_folds
from ._sample import Dataset, holds_names, read_rows
from ._trials import (
    NAMES,
    build,
    default_learner,
    names_for,
    predict_fold,
    score_names,
    score_predictions,
)

_MORAN_NEIGHBORS = 5

Folds = list[tuple[np.ndarray, np.ndarray]]


def compare(
    data: Any,
    coords: Hashable | Sequence[Hashable] = ("lon", "lat"),
    *,
    target: Hashable,
    features: Sequence[Hashable] | None = None,
    methods: Sequence[str | tuple[str, Any]] | None = None,
    estimator: Any = None,
    family: str | None = None,
    exposure: Hashable | None = None,
    folds: str = "map",
    n_splits: int = 5,
    block_size: float | None = None,
    max_rows: int = 25_000,
    random_state: int = 0,
    metric: str | None = None,
    time: Hashable | None = None,
    where: str | None = None,
    crs: Any = None,
    covariates: Any = None,
    categorical: Sequence[Hashable] = (),
    na_values: Any = None,
    read_options: Mapping[str, Any] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    scratch: PathLike | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Cross-validate spatial prediction methods on the same rows and folds.

    Each method is fitted afresh to each fold's training rows, with its kernel, lags and selected
    columns. Nothing is tuned. Rows with NaN are dropped first, with a warning.

    Parameters
    ----------
    data, coords, target, features
        As for `whiten`, with one target.
    methods : list, optional
        By default all of "plain", "kriging", "context", "whiten", "backfit", "lags",
        "eigenvectors", "basis", "deepkriging" and "treeging"; see docs/choosing.md. A pair
        ``(name, regressor)`` adds your own, which gets a DataFrame of the coordinates, the time and
        the one-hot encoded features.
    estimator : scikit-learn regressor, optional
        The learner of all but "kriging", "deepkriging" and "treeging". The
        default is a random forest of 100 trees. Classes take a classifier.
    family : "normal", "count", "binomial", "positive" or "class", optional
        That of "kriging", "context" and "backfit". Other methods learn the target over its
        exposure, and are cut off at its bounds. The default is "class" for a classifier or a target
        of names, or else "normal". Methods that cannot predict classes are left out.
    exposure : column, optional
        As for `SpatialRegressor`.
    folds : "map", "random", "block" or "location"
        By default, test rows are as far from the training rows as the cells of a map of their area
        are from all rows (`KNNDM`). The others hold out single rows, blocks of space
        (`BlockKFold`) or whole locations (`LocationKFold`).
    n_splits : int
    block_size : float, optional
        As for `BlockKFold`.
    max_rows : int
        The rows are held in memory. A larger input is cut to about this many, with a warning: in
        patches for ``folds="map"``, and otherwise at random.
    random_state : int
        Seeds the folds, the thinning, and every method but your own estimators.
    metric, time, where, crs, covariates, categorical, na_values, read_options
        As for `whiten`.
    storage_options, scratch, progress
        As for `whiten`.

    Returns
    -------
    pandas.DataFrame
        One row for each method. ``rmse`` is over all held-out rows, in the target's units.
        ``moran`` is Moran's I of their errors, with 5 neighbours in space. ``seconds`` and
        ``cpu_seconds`` (of this process) cover fitting and predicting in all folds. ``note`` holds
        the first warning, or the reason why a method could not run and has NaN for its scores.
        Counts also have the ``deviance`` of `diagnostics.scores`. Classes have its ``brier``,
        ``log_loss`` and ``accuracy`` in the place of ``rmse``, and the errors of the commonest.
        ``fold_distance`` is the median distance from a test row to the nearest training row, and
        ``map_distance`` that from a cell of the map to the nearest of all rows. Both are in space
        alone, in km on the sphere. The scores are those of the map as far as the two agree.
    """
    chosen = _check_methods(methods)
    check_regressor(estimator)
    check_choice("folds", folds, ("map", "random", "block", "location"))
    check_count("max_rows", max_rows, 2**40)
    if block_size is not None and folds != "block":
        raise ValueError(
            "block_size (--block-size) applies only to block folds. Ask for those, or leave it out."
        )
    if not (isinstance(random_state, int | np.integer) and 0 <= random_state < 2**32):
        raise ValueError(f"random_state must be a whole number from 0. Got {random_state!r}.")
    place = Workplace(scratch, storage_options, None if progress else progress)
    options = ReadOptions.from_user(
        storage_options=storage_options,
        na_values=na_values,
        categorical=categorical,
        read_options=read_options,
        where=where,
        crs=crs,
        covariates=covariates,
    )
    options = with_bands(options)
    models = [model for model in (estimator, *chosen.values()) if model is not None]
    may_be_classes = family is None and exposure is None and not models
    if may_be_classes and holds_names(data, options, coords, target):
        family = "class"
    for model in models:
        family = family_of(family, model)
    target_family = Family.of(family_of(family, None), exposure)
    roles: dict[str, Any] = {"target": target, "features": features, "time": time}
    open_rows = target_family.open if target_family else open_input
    table, schema = open_rows(
        data, options, coords=coords, metric=metric, distance=block_size, **roles
    )
    if len(schema.targets) != 1:
        raise ValueError(f"target must name one column, and names {len(schema.targets)}.")
    salt = int(random_state) << 30
    rows, map_distances = read_rows(
        table, schema, target_family, place, max_rows, salt, in_patches=folds == "map"
    )
    splits = _split(rows, folds, n_splits, block_size, map_distances, random_state)

    if methods is None:
        chosen = dict.fromkeys(names_for(rows))
    learner = default_learner(rows, random_state) if estimator is None else estimator
    results = {}
    columns = [*score_names(rows), "moran", "seconds", "cpu_seconds"]
    hidden = None if progress is None else not progress
    with tqdm(total=len(chosen) * n_splits, unit="fold", disable=hidden, leave=False) as bar:
        for name, given_model in chosen.items():
            bar.set_description(name)
            try:
                if given_model is None:
                    model, X = build(name, rows, learner, random_state)
                else:
                    model = given_model
                    X = rows.X
                results[name] = _cross_validate(model, X, rows, splits, bar)
            except (ValueError, ImportError) as error:
                results[name] = (*[np.nan] * len(columns), f"Skipped: {error}")
                bar.update(len(results) * n_splits - bar.n)
    result = pd.DataFrame.from_dict(results, orient="index", columns=[*columns, "note"])
    if result[columns[0]].isna().all():
        reasons = " ".join(f"[{name}] {note}" for name, note in result["note"].items())
        raise ValueError(f"No method could run. {reasons}")
    result.insert(len(columns), "fold_distance", _median_distance(rows, splits))
    result.insert(len(columns) + 1, "map_distance", np.median(map_distances))
    return result.rename_axis("method")


def _check_methods(methods: Any) -> dict[str, Any]:
    """Map each name to the caller's own regressor, or to None."""
    chosen: dict[str, Any] = {}
    if methods is None:
        methods = NAMES
    elif isinstance(methods, str):
        methods = [methods]
    for method in methods:
        name, model = method if isinstance(method, tuple) and len(method) == 2 else (method, None)
        if model is None:
            check_choice("A method", name, NAMES)
        check_regressor(model)
        if name in chosen:
            raise ValueError(f"methods names {name!r} twice.")
        chosen[str(name)] = model
    if not chosen:
        raise ValueError(f"methods is empty. Choose from: {', '.join(NAMES)}.")
    return chosen


def _split(
    rows: Dataset,
    folds: str,
    n_splits: int,
    block_size: float | None,
    map_distances: np.ndarray,
    seed: int,
) -> Folds:
    """Return the positions of the training rows and the test rows of each fold."""
    check_n_splits(n_splits)
    if len(rows.y) < (fewest := max(n_splits, _MORAN_NEIGHBORS + 2)):
        raise ValueError(
            f"A comparison on {n_splits} folds needs at least {fewest} rows, and the input keeps "
            f"{count(len(rows.y), 'row')}."
        )
    if not np.ptp(rows.y):
        raise ValueError("The target is constant, so there is nothing to predict. Check target.")
    if folds == "map":
        cloud = rows.cloud()
        match = match_folds(cloud, map_distances, n_splits, seed)
        return list(splits_of(cloud.in_input_order(match.fold), n_splits))
    options: dict[str, Any] = {"coords": rows.coords, "metric": rows.metric, "random_state": seed}
    if folds == "block":
        return list(BlockKFold(n_splits, block_size=block_size, **options).split(rows.X))
    if folds == "location":
        return list(LocationKFold(n_splits, **options).split(rows.X))
    return list(KFold(n_splits, shuffle=True, random_state=seed).split(rows.X))


def _median_distance(rows: Dataset, splits: Folds) -> float:
    """Return the median distance from a test row to the nearest of its training rows."""
    fold = np.empty(len(rows.y), np.intp)
    for number, (_, test) in enumerate(splits):
        fold[test] = number
    cloud = rows.cloud()
    return float(np.median(cloud.across_folds(fold[cloud.row])))


def _cross_validate(
    model: Any, X: pd.DataFrame, rows: Dataset, splits: Folds, bar: tqdm
) -> tuple[Any, ...]:
    """Return one method's row of the result: its scores, its times and its first warning."""
    predictions = np.empty((len(X), rows.n_classes or 1))
    start = perf_counter()
    cpu_start = process_time()
    caught: list[str] = []
    with diverting(caught.append, repeats=True):
        for train, test in splits:
            predictions[test] = predict_fold(model, X, rows, train, test)
            bar.update()
    times = perf_counter() - start, process_time() - cpu_start
    scored, error = score_predictions(rows, predictions)
    return *scored, _moran(rows, error), *times, caught[0] if caught else ""


def _moran(rows: Dataset, error: np.ndarray) -> float:
    """Return Moran's I of the errors, or NaN if they are constant."""
    if not np.ptp(error):
        return np.nan
    table = np.column_stack([rows.X[rows.coords], error])
    n_coords = len(rows.coords)
    options: dict[str, Any] = {"k": _MORAN_NEIGHBORS, "permutations": 0, "metric": rows.metric}
    with ignoring("A few extreme rows"):  # concerns only the p-value
        return moran(table, range(n_coords), n_coords, na_values=[], **options).statistic
