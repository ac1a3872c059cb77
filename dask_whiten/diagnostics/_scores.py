"""Scores of point predictions, of predictive distributions, and of the probabilities of classes.

A score is the mean of a loss over the rows. The loss under "rmse" is the squared error, whose root
is taken later.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
from scipy import special

from .._base.checks import FAMILIES, check_choice, check_level
from .._base.errors import count, warn
from .._io.rows.shuffled import shuffles_in

# Rows that cannot be scored are counted like losses, under these names.
FAULTS = {
    "fraction": "y is not a whole number in {}, so it holds no counts. Choose another family.",
    "stranger": "y has a label that is not among the classes in {}.",
    "improper": "The probabilities are not between 0 and 1, or do not add up to 1, in {}.",
}
_POISSON = 1e-8  # a share of the variance beyond the mean that is as good as none

Losses = dict[str, np.ndarray]

_Column = np.ndarray | da.Array
_SCORES = (
    "mae",
    "rmse",
    "deviance",
    "brier",
    "crps",
    "log_loss",
    "accuracy",
    "interval_score",
    "coverage",
)


def losses(family: str, level: float, y: np.ndarray, *predicted: np.ndarray) -> Losses:
    """Return each row's losses, by the name of their score.

    ``predicted`` is the mean and perhaps its standard deviation, or the probability of each class.
    """
    if family == "class":
        return _class_losses(y.astype(np.intp), np.column_stack(predicted))
    mean, *std = predicted
    error = np.abs(y - mean)
    found = {"mae": error, "rmse": error**2}
    if family == "count":
        found |= {"deviance": 2 * special.kl_div(y, mean), "fraction": y != np.rint(y)}
        if std:
            found |= _count_losses(level, y, mean, *std)
    elif std:
        found |= _normal_losses(level, error, *std)
    return found


def _interval_losses(level: float, y: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Losses:
    miss = np.maximum(np.maximum(lower - y, y - upper), 0)
    return {"interval_score": upper - lower + 2 / (1 - level) * miss, "coverage": miss == 0}


def _normal_losses(level: float, error: np.ndarray, std: np.ndarray) -> Losses:
    half_width = std * special.ndtri((1 + level) / 2)
    with np.errstate(over="ignore"):
        z = np.divide(error, std, out=np.full_like(error, np.inf), where=std > 0)
        spread = (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi)
    crps = error * special.erf(z / np.sqrt(2)) + std * spread
    return {"crps": crps, **_interval_losses(level, error, -half_width, half_width)}


def _count_losses(level: float, y: np.ndarray, mean: np.ndarray, std: np.ndarray) -> Losses:
    """Score counts under the negative binomial with this mean and standard deviation."""
    from scipy.stats import nbinom

    mean = np.maximum(mean, 1e-100)
    excess = np.maximum(std**2 / mean - 1, _POISSON)
    counts = nbinom(mean / excess, 1 / (1 + excess))
    ends = (counts.ppf((1 + side * level) / 2) for side in (-1, 1))
    return {"log_loss": -counts.logpmf(y), **_interval_losses(level, y, *ends)}


def _class_losses(place: np.ndarray, chances: np.ndarray) -> Losses:
    """Score probabilities (n, classes). ``place`` is the column of each row's class, or -1."""
    truth = place[:, None] == np.arange(chances.shape[1])
    true_chance = (chances * truth).sum(axis=1)
    return {
        "brier": ((chances - truth) ** 2).sum(axis=1) / (2 if chances.shape[1] == 2 else 1),
        "log_loss": -np.log(np.maximum(true_chance, np.finfo(float).eps)),
        "accuracy": chances.argmax(axis=1) == place,
        "stranger": place < 0,
        "improper": (chances < 0).any(axis=1) | (abs(chances.sum(axis=1) - 1) > 1e-3),
    }


def scores(
    y: Any,
    prediction: Any,
    std: Any = None,
    *,
    level: float = 0.95,
    family: str | None = None,
    classes: Any = None,
) -> dict[str, float]:
    """Score predictions against observed values.

    Parameters
    ----------
    y, prediction : array-like of shape (n,)
        NumPy, pandas or Dask. Rows are paired by position. Dask input is reduced chunk by
        chunk, after one pass to count its rows if their number is not known. For classes,
        ``y`` has labels and ``prediction`` has probabilities: (n, classes), or the second of two.
    std : array-like of shape (n,) or float, optional
        Standard deviation of a Gaussian predictive distribution. 0 is a point prediction.
    level : float
        Probability of the central interval, between 0 and 1.
    family : "normal", "count", "binomial", "positive" or "class", optional
        The default is "class" given several columns or ``classes``, and otherwise "normal".
    classes : list, optional
        The label of each column, such as a classifier's ``classes_``. By default those in ``y``.

    Returns
    -------
    dict of str to float
        ``mae`` and ``rmse``; given `std`, also ``crps``, ``interval_score`` and ``coverage``.
        Coverage is the share of rows inside their interval, ends included, and should be near
        `level`. The others are in the units of `y`, and lower is better.

        Counts also get ``deviance``, the mean Poisson deviance. With `std` their distribution is
        negative binomial, and ``log_loss``, the mean of -log(probability), replaces ``crps``.
        Classes get ``brier``, ``log_loss`` and ``accuracy``. The Brier score is the squared error
        of a probability for two classes, and its sum over the classes for more.

    Warns
    -----
    UserWarning
        If rows have NaN in any argument. They are counted, and left out of every score.

    Notes
    -----
    With error ``e = |y - prediction|``, ``z = e / std``, and the half-width
    ``h = std * Phi^-1((1 + level) / 2)``, the last two losses are the means of::

        crps           = e * (2 * Phi(z) - 1) + std * (2 * phi(z) - 1 / sqrt(pi))
        interval_score = 2 * h + 2 / (1 - level) * max(e - h, 0)

    These are the scores of the spatial prediction competition of Heaton et al. (2019).
    """
    from .._api.estimators.pairing import check_order

    check_level(level)
    given = {"y": y, "prediction": prediction}
    if std is not None:
        given["std"] = std
    check_order(given)
    if family is None:
        is_wide = np.ndim(prediction) == 2 and _width(prediction) > 1
        family = "class" if is_wide or classes is not None else "normal"
    check_choice("family", family, FAMILIES)
    if family == "class":
        given = _by_class(given, classes)
    elif classes is not None:
        raise ValueError(f"classes= does not apply to family={family!r}. Leave it out.")
    if any(map(shuffles_in, given.values())):
        given |= _from_one_computation(
            {name: values for name, values in given.items() if np.ndim(values)}
        )
    columns = {name: _as_column(name, values) for name, values in given.items()}
    n = len(columns["y"])
    for name, column in columns.items():
        if column.ndim and len(column) != n:
            raise ValueError(
                f"y has {count(n, 'row')} but {name} has {len(column):,}. Give one value a row."
            )

    totals: Counter[str] = Counter()
    for part in _sum_by_chunk(columns, partial(_sums, family, level)):
        totals.update(part)
    _report_bad_rows(totals, list(columns), n)

    result = {name: totals[name] / totals["rows"] for name in _SCORES if name in totals}
    return {name: value**0.5 if name == "rmse" else value for name, value in result.items()}


def _width(table: Any) -> int:
    return len(table.columns) if hasattr(table, "columns") else np.shape(table)[1]


def _by_class(given: dict[str, Any], classes: Any) -> dict[str, Any]:
    """Return each row's place among the classes, and a column of probabilities for each class."""
    from .._api.estimators.pairing import as_series

    if "std" in given:
        raise ValueError("The probabilities of classes have no std. Leave it out.")
    y = as_series(given["y"])
    table = given["prediction"]
    if not hasattr(table, "ndim"):
        table = np.asarray(table)
    if table.ndim > 1:
        chances = [getattr(table, "iloc", table)[:, k] for k in range(_width(table))]
    else:
        chances = [table]
    if len(chances) < 2:  # the probability of the second of two classes
        chances = [1 - chances[0], chances[0]]
    if classes is None:
        classes = sorted(dask.compute(y.dropna().drop_duplicates())[0])
    if len(index := pd.Index(classes)) != len(chances) or not index.is_unique:
        raise ValueError(
            f"prediction has the probabilities of {len(chances)} classes, and there are "
            f"{count(index.nunique(), 'label')}. Name each column's with classes=, as in "
            "model.classes_. For several targets of numbers, score one column at a time."
        )
    if dask.is_dask_collection(y):
        places = y.map_partitions(_places, index.tolist(), meta=(y.name, float))
    else:
        places = _places(y, index.tolist())
    return {"y": places, **{f"prediction[:, {k}]": column for k, column in enumerate(chances)}}


def _places(y: pd.Series, classes: list[Any]) -> pd.Series:
    """Return each label's place among the classes: -1 if it is unknown, and NaN if missing."""
    places = pd.Index(classes, dtype=object).get_indexer(y.astype(object))
    return pd.Series(np.where(y.isna(), np.nan, places), y.index, name=y.name)


def _from_one_computation(given: dict[str, Any]) -> dict[str, Any]:
    """Join the columns in one Dask array, so that a shuffle orders the rows of all alike."""
    from .._api.estimators.pairing import as_series, attach

    frame = as_series(given["y"]).to_frame("y")
    for name in list(given)[1:]:
        frame = attach(frame, given[name], name, labelled=False)
    values = frame.astype(np.float64).to_dask_array(lengths=True)
    return {name: values[:, k] for k, name in enumerate(given)}


def _as_column(name: str, values: Any) -> _Column:
    """Return a 1-D array with known chunks, or a 0-D one for a single `std`."""
    if hasattr(values, "to_dask_array"):
        column = values.astype(np.float64).to_dask_array(lengths=True)
    elif dask.is_dask_collection(values):
        column = da.asarray(values)
        if np.isnan(column.size):
            column = column.copy().compute_chunk_sizes()
    else:
        column = _as_float(name, values)
    if column.ndim == 2 and column.shape[1] == 1:
        return column[:, 0]
    if column.ndim != 1 and not (name == "std" and column.ndim == 0):
        raise ValueError(f"{name} must hold one value a row, but has shape {column.shape}.")
    return column


def _as_float(name: str, values: Any) -> np.ndarray:
    try:
        if isinstance(values, pd.Series | pd.DataFrame):
            return values.astype(np.float64).to_numpy()
        if np.ma.isMaskedArray(values):
            return np.ma.filled(values.astype(np.float64), np.nan)
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers only: {error}") from error


def _sum_by_chunk(
    columns: dict[str, _Column], sums: Callable[[dict[str, _Column]], dict[str, float]]
) -> list[dict[str, float]]:
    """Apply ``sums`` to the same rows of all columns, one chunk at a time."""
    lazy = [column for column in columns.values() if isinstance(column, da.Array) and column.ndim]
    if not lazy or len(lazy[0]) == 0:
        return [sums(columns)]
    chunks = (tuple(size for size in lazy[0].chunks[0] if size),)
    blocks = [  # unoptimised, so that columns of one array come from one computation of it
        da.broadcast_to(da.asarray(column), lazy[0].shape)
        .rechunk(chunks)
        .to_delayed(optimize_graph=False)
        for column in columns.values()
    ]
    tasks = [
        dask.delayed(sums)(dict(zip(columns, parts, strict=True)))
        for parts in zip(*blocks, strict=True)
    ]
    return list(dask.compute(*tasks))


def _sums(family: str, level: float, columns: dict[str, _Column]) -> dict[str, float]:
    """Count the bad values of one chunk, and total each loss over its usable rows."""
    arrays = np.broadcast_arrays(*(_as_float(name, values) for name, values in columns.items()))
    usable = np.isfinite(arrays).all(axis=0)
    terms = {"rows": usable, **losses(family, level, *(array[usable] for array in arrays))}
    for name, values in zip(columns, arrays, strict=True):
        terms[f"missing {name}"] = np.isnan(values)
        terms[f"infinite {name}"] = np.isinf(values)
        if (
            name == "std"
            or family == "count"
            or (name == "y" and family not in ("normal", "class"))
        ):
            terms[f"negative {name}"] = values < 0
    return {name: float(values.sum()) for name, values in terms.items()}


def _report_bad_rows(totals: Counter[str], names: list[str], n: int) -> None:
    """Refuse the values that cannot be scored, and warn of the rows that NaN leaves out."""
    for name in names:
        for fault in ("infinite", "negative"):
            if rows := int(totals[f"{fault} {name}"]):
                raise ValueError(
                    f"{name} is {fault} in {count(rows, 'row')}, which cannot be scored. "
                    "Correct those values, or set them to NaN to leave the rows out."
                )
    for fault, message in FAULTS.items():
        if rows := int(totals[fault]):
            raise ValueError(message.format(count(rows, "row")))
    if n == 0:
        raise ValueError("There are no rows to score.")
    missing = ", ".join(
        f"{name}: {int(rows):,}" for name in names if (rows := totals[f"missing {name}"])
    )
    if totals["rows"] == 0:
        raise ValueError(f"Every row has a NaN ({missing}), so there is nothing to score.")
    if missing:
        warn(
            f"The scores leave out {n - int(totals['rows']):,} of {count(n, 'row')} for NaN "
            f"({missing}). Compare them only with scores of the same rows."
        )
