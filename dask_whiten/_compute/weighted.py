"""Weighted sums over short lists of rows: neighbours' values, and fields between knots."""

import numpy as np

from .jit import kernel
from .simd import LANES, fma, load, splat, store


@kernel
def weighted_rows(table: np.ndarray, index: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Row i is the sum over k of ``weights[i, k] * table[index[i, k]]``, without indices of -1."""
    width, end = table.shape[1], table.size - LANES
    out, spare = np.empty(len(index) * width + LANES), np.zeros(LANES)
    flat = table.reshape(-1)
    for i in range(len(index)):
        # A vector may run on into the next row, which is then written over what it left there.
        for column in range(0, width, LANES):
            total = splat(0.0)
            for k in range(index.shape[1]):
                at = index[i, k] * width + column
                if index[i, k] < 0:
                    continue
                if at <= end:
                    total = fma(splat(weights[i, k]), load(flat, at), total)
                    continue
                for lane in range(len(flat) - at):
                    spare[lane] = flat[at + lane]
                total = fma(splat(weights[i, k]), load(spare, 0), total)
            store(out, i * width + column, total)
    return out[: len(index) * width].reshape(len(index), width)


@kernel
def fading_weights(
    knots: np.ndarray, points: np.ndarray, index: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """Weights that sum to 1, and fall smoothly to 0 at each point's squared ``reach``."""
    weights = np.zeros(index.shape)
    for i in range(len(index)):
        total = 0.0
        for k in range(index.shape[1]):
            squared = 0.0
            for axis in range(points.shape[1]):
                squared += (knots[index[i, k], axis] - points[i, axis]) ** 2
            # The floor shares the weight out where all the knots are equally far.
            weights[i, k] = (1.0 - squared / max(reach[i], 1e-300)) ** 2 + 1e-12
            total += weights[i, k]
        for k in range(index.shape[1]):
            weights[i, k] /= total
    return weights


@kernel
def add_outer(sums: np.ndarray, index: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> None:
    """Add ``weights[i, k]`` times the Gram matrix of ``rows[i]`` (r, p) to ``sums[index[i, k]]``.

    ``sums`` is (knots, p * p).
    """
    p = rows.shape[2]
    gram = np.empty(p * p)
    for i in range(len(index)):
        gram[:] = 0.0
        for r in range(rows.shape[1]):
            for a in range(p):
                factor = rows[i, r, a]
                for b in range(p):
                    gram[np.uint64(a * p + b)] += factor * rows[i, r, b]
        for k in range(index.shape[1]):
            weight, knot = weights[i, k], np.uint64(index[i, k])
            for at in range(p * p):
                sums[knot, at] += weight * gram[at]


@kernel
def sum_at(n: int, index: np.ndarray, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The transpose of `weighted_rows`: share each row of ``values`` out among ``n`` knots."""
    out = np.zeros((n, values.shape[1]))
    for i in range(len(index)):
        for k in range(index.shape[1]):
            weight, knot = weights[i, k], np.uint64(index[i, k])
            for column in range(values.shape[1]):
                out[knot, column] += weight * values[i, column]
    return out
