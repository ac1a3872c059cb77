"""Feature selection by a cross-validated lasso, from sufficient statistics."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial, reduce
from numbers import Integral
from operator import add
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lars_path_gram, lasso_path
from sklearn.utils import Tags, check_scalar
from sklearn.utils.validation import check_is_fitted

from .._api.estimators.base import Estimator
from .._api.estimators.columns import Columns, resolve_columns
from .._api.estimators.rowwise import complete, map_to_table, numbers, report_missing, summarise
from .._base.errors import count, ignoring, warn
from .._base.records import public
from ._moments import Moments

_PENALTIES = np.geomspace(1, 1e-3, 100)
_ENTRIES_AT_ONCE = 4_000_000


@public
class LassoSelector(TransformerMixin, Estimator):
    """Keep the columns that a lasso uses under the one-standard-error rule.

    The lasso minimises ``|y - c - Z b|**2 / (2 n) + alpha * |b|_1``, with Z the standardised
    columns. Of 100 penalties, from the one that selects nothing down to a thousandth of it, the
    largest is taken whose cross-validated error is within one standard error of the lowest.

    One pass gathers the cross-products of each fold, so memory grows with
    ``cv * n_columns**2`` and not with the number of rows.

    Parameters
    ----------
    cv : int
        The number of folds. The i-th complete row is in fold ``i % cv``.
    keep : sequence of str or int
        Columns that are always kept, and take no part in the lasso.

    Attributes
    ----------
    alpha_ : float
        The penalty chosen, in the target's units.
    alphas_ : ndarray of shape (100,)
        The penalties tried, in descending order.
    mse_path_ : ndarray of shape (100, cv)
        The mean squared error of each penalty on each held-out fold.
    coef_ : ndarray of shape (n_features_in_,)
        The coefficients at ``alpha_`` in the columns' own units, and 0 for those in ``keep``.

    References
    ----------
    Liu, Kounadi and Zurita-Milla (2022), ISPRS Int. J. Geo-Inf. 11, 242.
    """

    def __init__(self, *, cv: int = 10, keep: Columns = ()) -> None:
        self.cv = cv
        self.keep = keep

    def fit(self, X: Any, y: Any) -> Self:
        """Choose the columns. ``y`` holds one number for each row, or names a column of X."""
        check_scalar(self.cv, "cv", Integral, min_val=2)
        data = self._fit_input(X, y, None)
        is_candidate = ~np.isin(data.features, resolve_columns(self.keep, data.features, "keep"))
        if not is_candidate.any():
            raise ValueError("keep lists every column of X, which leaves nothing to select from.")
        columns = [*np.array(data.features, dtype=object)[is_candidate], str(data.target)]
        measure = partial(_Folds.of, columns, self.cv)
        folds = summarise(data, measure, _Folds.merge, _ENTRIES_AT_ONCE // len(columns))
        report_missing(folds.rows, folds.missing, columns)
        if folds.rows < self.cv:
            raise ValueError(
                f"cv={self.cv} needs a row for each fold, but X has {count(folds.rows, 'sample')}. "
                "Lower cv."
            )

        total = reduce(add, folds.moments)
        spread = np.sqrt(np.diag(total.scatter) / total.rows)
        # The spread of a constant column is rounding in its mean, and must not be scaled up.
        spread[spread <= 1e-12 * np.abs(total.mean)] = np.inf
        if np.isinf(spread[-1]):
            raise ValueError("The target is constant, so no column can explain it. Check y.")
        scaled = [_standardise(fold, total.mean, spread) for fold in folds.moments]
        whole = reduce(add, scaled)
        alphas = max(np.abs(whole.scatter[-1, :-1]).max() / whole.rows, 1e-12) * _PENALTIES
        errors = np.column_stack([_held_out_error(scaled, i, alphas) for i in range(self.cv)])
        chosen = _one_standard_error(errors)

        self.alphas_ = alphas * spread[-1]
        self.mse_path_ = errors * spread[-1] ** 2
        self.alpha_ = float(self.alphas_[chosen])
        self.coef_ = np.zeros(len(is_candidate))
        if chosen > 0:
            self.coef_[is_candidate] = (
                _path(whole, alphas[: chosen + 1])[:, -1] * spread[-1] / spread[:-1]
            )
        self._fitted = ~is_candidate | (self.coef_ != 0)
        if not self._fitted.any():
            warn("The lasso kept no column: none predicts the target clearly better than its mean.")
        return self

    def transform(self, X: Any) -> Any:
        """Return the chosen columns in X's order and kind of container, lazily for Dask input."""
        return map_to_table(self._new_input(X), list(self.get_feature_names_out()))

    def get_support(self, indices: bool = False) -> np.ndarray:
        """Return a mask of the chosen columns, shape (n_features_in_,), or their numbers."""
        check_is_fitted(self)
        return np.flatnonzero(self._fitted) if indices else self._fitted.copy()

    def get_feature_names_out(self, input_features: Iterable[str] | None = None) -> np.ndarray:
        """Return the names of the chosen columns."""
        support = self.get_support()
        return np.array(self._input_names(input_features), dtype=object)[support]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


@dataclass(frozen=True)
class _Folds:
    """Hold the moments of each fold of a run of rows, with the target as the last column."""

    moments: list[Moments]
    missing: np.ndarray

    @property
    def rows(self) -> int:
        return sum(fold.rows for fold in self.moments)

    @classmethod
    def of(cls, columns: list[str], cv: int, frame: pd.DataFrame) -> "_Folds":
        values = numbers(frame, columns)
        kept = values[complete(values)]
        return cls([Moments.of(kept[i::cv]) for i in range(cv)], np.isnan(values).sum(axis=0))

    def merge(self, later: "_Folds") -> "_Folds":
        # The later run counted its rows from 0, so its folds turn by the rows that precede it.
        cv = len(self.moments)
        moments = [self.moments[i] + later.moments[(i - self.rows) % cv] for i in range(cv)]
        return _Folds(moments, self.missing + later.missing)


def _standardise(moments: Moments, mean: np.ndarray, spread: np.ndarray) -> Moments:
    scatter = moments.scatter / spread / spread[:, None]
    return Moments(moments.rows, (moments.mean - mean) / spread, scatter)


def _path(moments: Moments, alphas: np.ndarray) -> np.ndarray:
    """Return the lasso's coefficients, shape (columns, penalties)."""
    # Coordinate descent crawls as the columns come to span the rows.
    if 2 * len(moments.mean) > moments.rows:
        found = _path_by_angles(moments.scatter / moments.rows, alphas)
        if found is not None:
            return found
    # The lasso sees only cross-products, so a small table that has the same ones can stand in.
    values, vectors = np.linalg.eigh(moments.scatter / moments.rows)
    table = np.sqrt(np.maximum(values, 0) * len(values))[:, None] * vectors.T
    return lasso_path(table[:, :-1], table[:, -1], alphas=alphas, tol=1e-7, max_iter=100_000)[1]


def _path_by_angles(covariance: np.ndarray, alphas: np.ndarray) -> np.ndarray | None:
    """Find the path by least-angle regression. Return None if tied columns have led it astray."""
    gram = covariance[:-1, :-1]
    products = covariance[:-1, -1]
    with ignoring("Regressors in active set|Early stopping the lars", ConvergenceWarning):
        corners, _, path = lars_path_gram(
            products.copy(),
            gram.copy(),
            n_samples=1,
            method="lasso",
            alpha_min=0.99 * alphas[-1],
            max_iter=10 * len(gram),
        )
    coef = np.array([np.interp(-alphas, -corners, column) for column in path])
    coef[np.abs(coef) < 1e-12] = 0.0  # a column that has left the path keeps a rounding error
    # At the optimum, the slope is the sign of a coefficient in use, and within 1 for the others.
    slope = (products[:, None] - gram @ coef) / alphas
    excess = np.where(coef == 0, np.abs(slope) - 1, np.abs(slope - np.sign(coef)))
    return coef if (excess < 1e-6).all() else None


def _held_out_error(folds: list[Moments], held_out: int, alphas: np.ndarray) -> np.ndarray:
    """Return each penalty's mean squared error on one fold, after a fit to the others."""
    test, train = folds[held_out], reduce(add, folds[:held_out] + folds[held_out + 1 :])
    residual = np.vstack([-_path(train, alphas), np.ones(len(alphas))])
    bias = (test.mean - train.mean) @ residual
    return (residual * (test.scatter @ residual)).sum(axis=0) / test.rows + bias**2


def _one_standard_error(errors: np.ndarray) -> int:
    """Return the index of the largest penalty within one standard error of the lowest error."""
    mean = errors.mean(axis=1)
    best = mean.argmin()
    limit = mean[best] + errors[best].std(ddof=1) / np.sqrt(errors.shape[1])
    return int(np.argmax(mean <= limit))
