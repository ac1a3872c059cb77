"""Least squares on whitened arrays, which is generalised least squares on the raw ones."""

import functools
import uuid
from typing import NamedTuple

import dask.array as da
import numpy as np

from .._engine.graph.calls import Call
from .._engine.graph.job import execute

_FAN_IN = 16
_CONSTANT = 1e-20  # a column's share in what the rows determine, if that is rounding alone
_RANK_TOLERANCE = 1e4  # times the rounding error of the arrays


class LeastSquares(NamedTuple):
    coef: np.ndarray  # (p,) or (p, targets)
    root: np.ndarray  # (p, rank): root @ root.T inverts X'X
    residual_variance: np.ndarray  # () or (targets,); NaN with no degrees of freedom


def fit_least_squares(X: da.Array, y: da.Array, progress: bool | None = None) -> LeastSquares:
    """Fit in one pass, by QR factors of the row chunks. ``X[:, 0]`` is the intercept.

    Collinear features, such as a full set of indicators, get the smallest coefficients that fit.
    The intercept takes no part in that, so a category with no indicator gets an average effect.
    """
    X = X.rechunk({1: -1})
    y = y.rechunk({0: X.chunks[0], **({1: -1} if y.ndim == 2 else {})})
    pairs = zip(*(array.to_delayed(optimize_graph=False).ravel() for array in (X, y)), strict=True)
    token = uuid.uuid4().hex
    factors = [Call((f"factor-{token}", k), factor_of, *pair) for k, pair in enumerate(pairs)]
    return fit_from_factors(factors, X.shape, y.ndim, X.dtype, progress)


def fit_from_factors(
    factors: list[Call],
    shape: tuple[int, ...],
    y_ndim: int,
    dtype: str | np.dtype,
    progress: bool | None = False,
) -> LeastSquares:
    """Make the same fit from calls that give each chunk's `factor_of`. ``shape`` is that of X."""
    (n, p), token = shape, uuid.uuid4().hex
    groups = [
        Call((f"combine-{token}", k), _combine, *factors[k : k + _FAN_IN])
        for k in range(0, len(factors), _FAN_IN)
    ]
    factor = functools.reduce(_combine, execute("Fit", groups, progress))
    design, target = factor[:, :p], factor[:, p:] if y_ndim == 2 else factor[:, p]

    # The first row of R belongs to the intercept; the rest are the features with it removed.
    norms = np.linalg.norm(design[:, 1:], axis=0)
    norms[norms == 0] = 1.0
    left, singular, right = np.linalg.svd(design[1:, 1:] / norms, full_matrices=False)
    kept = singular > min(_RANK_TOLERANCE * np.finfo(dtype).eps, 1e-6)
    right[:, (right[kept] ** 2).sum(axis=0) < _CONSTANT] = 0.0
    features = right[kept].T / singular[kept] / norms[:, None]
    root = np.zeros((p, 1 + kept.sum()))
    root[1:, 1:] = features
    root[0] = np.append(1.0, -design[0, 1:] @ features) / design[0, 0]
    coef = root @ np.concatenate([target[:1], left[:, kept].T @ target[1:]])
    squares, freedom = ((target - design @ coef) ** 2).sum(axis=0), n - root.shape[1]
    return LeastSquares(coef, root, squares / freedom if freedom > 0 else squares * np.nan)


def factor_of(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    step = max(4096, 8 * X.shape[1])  # small pieces factor in cache
    starts = range(0, len(X), step)
    return _combine(
        *(_combine(np.column_stack([X[k : k + step], y[k : k + step]])) for k in starts)
    )


def _combine(*blocks: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(np.concatenate(blocks, dtype=np.float64), mode="r"))
