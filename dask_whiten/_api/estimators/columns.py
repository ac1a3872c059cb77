"""An estimator's ``X`` as one frame, and the roles of its columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.validation import check_array

from ..._base.errors import unknown_column
from ..._base.records import record
from ..._io.formats.frames import as_pandas
from .pairing import unmasked

Columns = str | int | Sequence[str | int]


@record("roles")
class Roles(NamedTuple):
    """Hold the roles of the columns in ``fit``. ``target`` is set if y named a column."""

    coords: tuple[Any, ...]
    features: tuple[Any, ...]
    target: str | None
    by_name: bool = False  # a frame of new rows may hold other columns too, in any order
    weight: str | None = None  # a column of weights that has no other role


@dataclass(frozen=True)
class EstimatorInput:
    """Hold an estimator's input as one table. Its values have not been checked.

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
    weight : str or None
        The column of the sample weights.
    """

    frame: Any
    coords: tuple[str, ...]
    features: tuple[str, ...]
    target: str | None
    is_array: bool
    lengths: tuple[int, ...] | None
    weight: str | None = None

    @property
    def is_dask(self) -> bool:
        return isinstance(self.frame, dd.DataFrame)

    def roles(self, labels: Sequence[str], **columns: Any) -> dict[str, Any]:
        """Name this frame's columns by role. ``columns``, such as the time, are no features."""
        roles = {
            role: resolve_columns([column], labels, role, self.target)[0]
            for role, column in columns.items()
            if column is not None
        }
        features = [name for name in self.features if name not in roles.values()]
        return {**roles, "coords": self.coords, "target": self.target, "features": features}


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


def as_frame(X: Any) -> tuple[Any, bool, tuple[int, ...] | None]:
    """Return X as a frame, whether it was an array, and its chunks' lengths if it tells them."""
    X = as_pandas(X)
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
        if np.ma.isMaskedArray(da.utils.meta_from_array(X)) and X.dtype.kind in "biu":
            X = X.astype(float)
        whole_rows = X.rechunk({1: -1}).map_blocks(_dense, meta=np.empty((0, 0), X.dtype))
        return dd.from_dask_array(whole_rows, columns=list(range(X.shape[1]))), True, lengths
    array = check_array(unmasked(X), ensure_all_finite=False, ensure_min_samples=0, input_name="X")
    return pd.DataFrame(array), True, None


def _dense(block: Any) -> np.ndarray:
    return block.toarray() if sparse.issparse(block) else unmasked(block)
