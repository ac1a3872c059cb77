"""Passes over tall arrays with short rows, which NumPy would take one row at a time.

Least squares is among them. It does without BLAS, whose rounding depends on its threads.
"""

import numpy as np

from .jit import kernel

_WIDTH = 4096

_COLLINEAR = 1e-11


def _folded(table: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Most rows, as fewer and longer ones; the rest; and how many make a long one."""
    n, p = table.shape
    k = max(min(_WIDTH // max(p, 1), n), 1)
    return table[: n - n % k].reshape(n // k, k * p), table[n - n % k :], k


def column_summary(table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each column's least, greatest and mean. That of a constant column is exact."""
    long, rest, k = _folded(table)
    low, high, total = (
        f.reduce(np.concatenate([f.reduce(long).reshape(k, -1), rest]))
        for f in (np.minimum, np.maximum, np.add)
    )
    return low, high, np.clip(total / len(table), low, high)


def rescaled(
    table: np.ndarray, centre: np.ndarray, scale: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Return (table - centre) / scale."""
    (long, rest, k), (long_out, rest_out, _) = _folded(table), _folded(out)
    np.divide(np.subtract(long, np.tile(centre, k), out=long_out), np.tile(scale, k), out=long_out)
    rest_out[:] = (rest - centre) / scale
    return out


def renumber(picks: np.ndarray, n: int) -> np.ndarray:
    """Make ``picks`` count through the distinct indices that it holds, and return those.

    They are below ``n``, or are -1, which stays.
    """
    used, index = np.zeros(n + 1, bool), picks.astype(np.intp)
    used[index] = True
    distinct = np.flatnonzero(used[:n])
    number = np.empty(n + 1, np.int32)
    number[distinct], number[n] = np.arange(len(distinct), dtype=np.int32), -1
    picks[:] = number.take(index)
    return distinct


@kernel
def add_products(gram: np.ndarray, rows: np.ndarray, weight: np.ndarray) -> None:
    """Add ``rows' diag(weight) rows`` to the first p rows of ``gram``, on and above the diagonal.

    ``rows`` is (n, columns) and ``gram`` is (p, columns). Zeros, as in indicators, cost little.
    """
    for i in range(len(rows)):
        for j in range(len(gram)):
            factor = weight[i] * rows[i, j]
            if factor != 0.0:
                out, row = gram[j, j:], rows[i, j:]
                for k in range(len(out)):
                    out[k] += factor * row[k]


@kernel
def _eliminate(gram: np.ndarray, coef: np.ndarray, floor: np.ndarray) -> None:
    """Solve ``gram = [A | B]`` for ``coef = A^-1 B``, which comes as zeros. Overwrites ``gram``.

    Only A's upper triangle is read. A column whose pivot falls to its ``floor`` gets a 0.
    """
    p = len(gram)
    for j in range(p):
        if gram[j, j] > floor[j]:
            for i in range(j + 1, p):
                factor, out, row = gram[j, i] / gram[j, j], gram[i, i:], gram[j, i:]
                if factor != 0.0:
                    for k in range(len(out)):
                        out[k] -= factor * row[k]
    for j in range(p - 1, -1, -1):
        if gram[j, j] > floor[j]:
            for k in range(coef.shape[1]):
                total = gram[j, p + k]
                for i in range(j + 1, p):
                    total -= gram[j, i] * coef[i, k]
                coef[j, k] = total / gram[j, j]


def solve_normal(gram: np.ndarray) -> np.ndarray:
    """Return the (p, columns - p) coefficients of the last columns on the first p."""
    return solve_with_pivots(gram)[0]


def solve_with_pivots(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Also return the pivots, whose product is the determinant of the first p columns."""
    coef, reduced = np.zeros((len(gram), gram.shape[1] - len(gram))), gram.copy()
    _eliminate(reduced, coef, _COLLINEAR * gram.diagonal())
    return coef, reduced.diagonal()
