"""Checks of single options, in the same words wherever an option appears, and the limits.

A limit turns an accident into a quick error. The limits are listed in docs/inputs.md.
"""

import numbers
from typing import Any

import numpy as np

MAX_NEIGHBORS = 500
MAX_DIMENSIONS = 16
MAX_COLUMNS = 5_000  # after one-hot encoding
MAX_LEVELS = 1_000  # of one category column
MAX_TILES = 200_000
MAX_TILE_BYTES = 4 * 2**30  # of one tile's columns and neighbour sets
MAX_GATHERED_BYTES = 2**29  # of Dask input, for a learner that needs its rows in memory
MAX_CELLS = 10**11  # of a map
MAX_CONDITION = 1_000_000  # characters of where=
MAX_WORD = 300  # characters of one name, number or text in it
MAX_ROW = 32 * 2**20  # characters in one row of a text file
MAX_MAGNITUDE = 1e100  # of a coordinate, so that squared distances stay finite

PARTITION_ROWS = 500_000  # at most, where a reader chooses how to split its input


FAMILIES = ("normal", "count", "binomial", "positive", "class")


def check_count(name: str, value: Any, most: int, least: int = 1) -> int:
    is_whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not (is_whole and least <= value <= most):
        raise ValueError(f"{name} must be a whole number from {least} to {most:,}. Got {value!r}.")
    return int(value)


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        listed = ", ".join(repr(choice) for choice in choices if choice is not None)
        raise ValueError(f"{name} must be one of {listed}. Got {value!r}.")


def check_n_columns(n_columns: int) -> None:
    if n_columns > MAX_COLUMNS:
        raise ValueError(
            f"There are {n_columns:,} columns after one-hot encoding, and the limit is "
            f"{MAX_COLUMNS:,}. Use fewer features, or merge rare categories."
        )


def check_metric(metric: str | None) -> None:
    check_choice("metric", metric, (None, "euclidean", "sphere"))


def check_regressor(estimator: Any) -> None:
    is_model = hasattr(estimator, "fit") and hasattr(estimator, "get_params")
    if estimator is not None and (isinstance(estimator, type) or not is_model):
        raise ValueError(f"estimator must be a regressor such as Ridge(). Got {estimator!r}.")


def check_dtype(dtype: Any) -> str:
    try:
        dtype = np.dtype(dtype).name
    except TypeError:
        dtype = str(dtype)
    check_choice("dtype", dtype, ("float64", "float32"))
    return dtype


def check_level(level: Any) -> None:
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ValueError(f"level must be between 0 and 1, such as 0.95. Got {level!r}.")


def check_n_splits(n_splits: Any) -> None:
    if not isinstance(n_splits, int | np.integer) or n_splits < 2:
        raise ValueError(f"n_splits must be a whole number of at least 2. Got {n_splits!r}.")


class AtScales(int):
    """A number of neighbours that are to come from several scales, whatever the kernel."""


def check_predict_neighbors(given: Any, n_neighbors: int) -> int:
    """Return ``n_predict_neighbors``, which by default is twice the m of training."""
    if given is None or (isinstance(given, str) and given == "scales"):
        return (int if given is None else AtScales)(min(2 * n_neighbors, MAX_NEIGHBORS))
    return check_count("n_predict_neighbors", given, MAX_NEIGHBORS)
