"""Turn an estimator's ``X``, ``y`` and ``coords`` into one frame with known column labels."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from ..._base.errors import count, unknown_column
from ..._engine.tile.schema import unused

Columns = str | int | Sequence[str | int]
_FITTED_STATE = ("_training", "_tiled", "_network")


@dataclass(frozen=True)
class EstimatorInput:
    """An estimator's input as one table. Its values have not been checked.

    Attributes
    ----------
    frame : pandas or Dask DataFrame
        X's rows, order and index, with the target beside them if there is one. Labels are
        strings: X's own, or ``x0, x1, ...`` if it has none.
    coords, features : tuple of str
        The coordinate columns in the order asked for, and X's other columns in X's order.
    target : str or None
        The target's column, which is neither a coordinate nor a feature.
    is_array : bool
        Whether X was an array rather than a frame.
    lengths : tuple of int or None
        The rows in each partition, where a Dask array told them.
    """

    frame: Any
    coords: tuple[str, ...]
    features: tuple[str, ...]
    target: str | None
    is_array: bool
    lengths: tuple[int, ...] | None

    @property
    def is_dask(self) -> bool:
        return isinstance(self.frame, dd.DataFrame)


def fit_input(
    estimator: Any, X: Any, y: Any = None, *, coords: Columns | None, needs_y: bool = True
) -> EstimatorInput:
    """Read the arguments of ``fit``, and record X's columns on the estimator.

    Sets ``n_features_in_`` and, if X has names, ``feature_names_in_``. A ``y`` that names a
    column takes that column out of X; any other ``y`` is matched to X by position. With
    ``needs_y=False`` the target's values are left out. ``coords=None`` means no coordinates.
    """
    if needs_y and y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None. "
            "Give its values, or the name of a column of X."
        )
    frame, is_array, lengths = _as_frame(X)
    named = y if isinstance(y, str) else None
    if named is not None and named not in list(frame.columns):
        raise unknown_column(named, frame.columns)
    given = [column for column in frame.columns if column != named]
    # If this fit fails, the last one must not go on to predict under the new columns.
    for name in [name for name in vars(estimator) if name.endswith("_") or name in _FITTED_STATE]:
        delattr(estimator, name)
    _check_columns(estimator, given, is_array, reset=True)
    labels = input_names(estimator)
    resolved = () if coords is None else resolve_columns(coords, labels, "coords", target=named)
    if coords is not None and not resolved:
        raise ValueError("coords is empty. Name at least one coordinate column.")
    features = tuple(label for label in labels if label not in resolved)
    estimator._input_roles = (resolved, features, named)

    frame = _relabel(frame, given, labels)
    target = None
    if needs_y and named is not None:
        target = named
    elif needs_y:
        target = unused("target", labels)
        frame = _with_target(frame, y, target, lengths, is_array)
    elif named is not None:
        frame = frame[labels]
    return EstimatorInput(frame, resolved, features, target, is_array, lengths)


def predict_input(estimator: Any, X: Any) -> EstimatorInput:
    """Read the X of ``predict`` or ``transform``, under the labels that ``fit_input`` gave.

    If the target was a column of the training frame, it is ignored here when present.
    """
    check_is_fitted(estimator)
    coords, features, named = estimator._input_roles
    frame, is_array, lengths = _as_frame(X)
    given = [column for column in frame.columns if column != named]
    _check_columns(estimator, given, is_array, reset=False)
    if len(given) < len(frame.columns):
        frame = frame[given]
    frame = _relabel(frame, given, input_names(estimator))
    return EstimatorInput(frame, coords, features, None, is_array, lengths)


def input_names(estimator: Any, input_features: Iterable[str] | None = None) -> list[str]:
    """Return the labels of the fitted columns, or check the ones a Pipeline supplies."""
    known = getattr(estimator, "feature_names_in_", None)
    if input_features is None:
        return [f"x{i}" for i in range(estimator.n_features_in_)] if known is None else list(known)
    names = list(input_features)
    if known is not None and names != list(known):
        raise ValueError(f"input_features is not equal to feature_names_in_: {list(known)}.")
    if len(names) != estimator.n_features_in_:
        raise ValueError(
            "input_features should have length equal to the number of columns in fit, "
            f"{estimator.n_features_in_}, not {len(names)}."
        )
    return names


def output_names(
    estimator: Any, added: Iterable[str], input_features: Iterable[str] | None = None
) -> np.ndarray:
    """Name the output of a transformer that keeps the features and adds columns after them."""
    pairs = zip(input_names(estimator), input_names(estimator, input_features), strict=True)
    kept = [name for label, name in pairs if label in estimator._input_roles[1]]
    return np.array([*kept, *(unused(name, kept) for name in added)], dtype=object)


def resolve_columns(
    wanted: Columns, labels: Sequence[str], argument: str, target: str | None = None
) -> tuple[str, ...]:
    """Turn names and column numbers into labels. ``argument`` is named in errors."""
    resolved = []
    for column in wanted if np.iterable(wanted) and not isinstance(wanted, str) else [wanted]:
        if isinstance(column, int | np.integer) and not isinstance(column, bool):
            if not -len(labels) <= column < len(labels):
                raise ValueError(
                    f"{argument} asks for column number {column}, but X has {len(labels)} "
                    "feature(s). Columns are numbered from 0."
                )
            resolved.append(labels[column])
        elif column in labels:
            resolved.append(str(column))
        elif target is not None and column == target:
            raise ValueError(f"{column!r} is the target, so it cannot be in {argument} too.")
        elif list(labels) == [f"x{i}" for i in range(len(labels))]:
            raise ValueError(
                f"X has no column names, so {argument} cannot ask for {column!r}. "
                f"Give column numbers, such as {argument}=(0, 1)."
            )
        else:
            raise unknown_column(str(column), labels)
    if len(set(resolved)) < len(resolved):
        raise ValueError(f"{argument} repeats a column: {resolved}. Give each one once.")
    return tuple(resolved)


def target_values(X: Any, y: Any) -> Any:
    """Return the ``y`` of ``score``, which may name a column of X."""
    if not isinstance(y, str):
        return y
    if y not in (columns := list(getattr(X, "columns", ()))):
        raise unknown_column(y, columns)
    return X[y]


def frame_like(frame: Any, parts: list[Any], meta: pd.DataFrame) -> Any:
    """Join delayed partitions that have the rows of a Dask frame's, and so its divisions."""
    known = frame.known_divisions and frame.npartitions == len(parts)
    divisions = frame.divisions if known else None
    return dd.from_delayed(parts, meta=meta, divisions=divisions, verify_meta=False)


def _as_frame(X: Any) -> tuple[Any, bool, tuple[int, ...] | None]:
    if isinstance(X, pd.DataFrame | dd.DataFrame):
        repeated = X.columns[X.columns.duplicated()]
        if len(repeated):
            raise ValueError(f"X has more than one column {repeated[0]!r}. Rename or drop one.")
        return X, False, None
    if isinstance(X, da.Array | dd.Series):
        if X.ndim != 2 or np.isnan(X.shape[1]):
            raise ValueError(
                "X must have two dimensions and a known number of columns. Reshape your data "
                "to (rows, columns), or call its compute_chunk_sizes()."
            )
        lengths = None if np.isnan(X.shape[0]) else tuple(X.chunks[0])
        whole_rows = X.rechunk({1: -1}).map_blocks(_dense, meta=np.empty((0, 0), X.dtype))
        return dd.from_dask_array(whole_rows, columns=list(range(X.shape[1]))), True, lengths
    array = check_array(X, ensure_all_finite=False, ensure_min_samples=0, input_name="X")
    return pd.DataFrame(array), True, None


def _dense(block: Any) -> np.ndarray:
    return block.toarray() if sparse.issparse(block) else block


def _check_columns(estimator: Any, columns: list[Any], is_array: bool, *, reset: bool) -> None:
    if not columns:
        raise ValueError("X has no columns besides the target.")
    row = np.zeros((1, len(columns)))
    sample = row if is_array else pd.DataFrame(row, columns=columns)
    validate_data(estimator, sample, reset=reset, skip_check_array=True)


def _relabel(frame: Any, given: list[Any], labels: list[str]) -> Any:
    return frame if given == labels else frame.rename(columns=dict(zip(given, labels, strict=True)))


def _with_target(
    frame: Any, y: Any, label: str, lengths: tuple[int, ...] | None, is_array: bool
) -> Any:
    if isinstance(frame, pd.DataFrame):
        values = _as_series(y.compute() if dask.is_dask_collection(y) else y)
        _check_length(len(frame), len(values))
        return _attach(frame, [values], label, False)

    parts = frame.to_delayed()
    if dask.is_dask_collection(y):
        y = _as_dask_series(y)
        pieces = y.to_delayed()
    else:
        y = _as_series(y)
        pieces = []
    measure = dask.delayed(len)
    sizes, piece_sizes = dask.compute(
        lengths or [measure(part) for part in parts], [measure(piece) for piece in pieces]
    )
    _check_length(sum(sizes), sum(piece_sizes) if pieces else len(y))
    # Dask sorts a frame by its index on the way in, which a pandas y would not follow.
    check_index = not (pieces or is_array or y.index.is_monotonic_increasing)
    edges, piece_edges = np.cumsum([0, *sizes]), np.cumsum([0, *piece_sizes])
    joined = []
    for part, start, stop in zip(parts, edges[:-1], edges[1:], strict=True):
        if pieces:
            first = min(int(np.searchsorted(piece_edges, start, "right")), len(pieces)) - 1
            last = max(int(np.searchsorted(piece_edges, stop, "left")), first + 1)
            share = [
                pieces[i].iloc[max(start - piece_edges[i], 0) : stop - piece_edges[i]]
                for i in range(first, last)
            ]
        else:
            share = [y.iloc[start:stop]]
        joined.append(dask.delayed(_attach)(part, share, label, check_index))
    meta = dd.utils.make_meta(frame).assign(**{label: dd.utils.make_meta(y).array})
    return frame_like(frame, joined, meta)


def _as_series(y: Any) -> pd.Series:
    if isinstance(y, pd.Series):
        return y.infer_objects()
    return pd.Series(column_or_1d(np.asarray(y), warn=True)).infer_objects()


def _as_dask_series(y: Any) -> Any:
    width = len(y.columns) if isinstance(y, dd.DataFrame) else y.shape[-1]
    if y.ndim > 2 or (y.ndim == 2 and width != 1):
        raise ValueError(f"y should be one column, but it has {width}. Fit one target at a time.")
    if isinstance(y, da.Array):
        return dd.from_dask_array(y[:, 0] if y.ndim == 2 else y)
    return y[y.columns[0]] if y.ndim == 2 else y


def _check_length(rows: int, values: int) -> None:
    if rows != values:
        raise ValueError(
            f"X has {count(rows, 'row')} but y has {count(values, 'value')}. "
            "Give one value for each row."
        )


def _attach(
    frame: pd.DataFrame, pieces: list[pd.Series], label: str, check_index: bool
) -> pd.DataFrame:
    values = pd.concat(pieces)
    if check_index and not values.index.equals(frame.index):
        raise ValueError(
            "y's index is in another order than X's; dask.dataframe.from_pandas sorts by the "
            "index. Keep the target in the frame and pass its name as y."
        )
    return frame.assign(**{label: values.array})
