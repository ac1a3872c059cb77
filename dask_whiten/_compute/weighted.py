"""Weighted sums over short lists: neighbours' values, fields between knots, and linear pieces."""

import numpy as np

from .jit import kernel
from .simd import LANES, aligned, fma, load, splat, store


def weighted_rows(table: np.ndarray, index: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Row i is the sum over k of ``weights[i, k] * table[index[i, k]]``, without indices of -1."""
    size = len(index) * table.shape[1]
    out, spare = np.empty(size + LANES), np.zeros(LANES)
    _weighted_rows(table, index, weights, out, spare)
    return out[:size].reshape(len(index), table.shape[1])


@kernel
def _weighted_rows(
    table: np.ndarray, index: np.ndarray, weights: np.ndarray, out: np.ndarray, spare: np.ndarray
) -> None:
    width, end = table.shape[1], table.size - LANES
    for i in range(len(index)):
        # A vector may run on into the next row, which is then written over what it left there.
        for column in range(0, width, LANES):
            total = splat(0.0)
            for k in range(index.shape[1]):
                at = index[i, k] * width + column
                if index[i, k] < 0:
                    continue
                if at <= end:
                    total = fma(splat(weights[i, k]), load(table, at), total)
                    continue
                for lane in range(min(LANES, width - column)):
                    spare[lane] = table[index[i, k], column + lane]
                total = fma(splat(weights[i, k]), load(spare, 0), total)
            store(out, i * width + column, total)


def fading_weights(
    knots: np.ndarray, points: np.ndarray, index: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """Weights that sum to 1, and fall smoothly to 0 at each point's squared ``reach``."""
    weights = np.empty(index.shape)
    _fading_weights(knots, points, index, reach, weights)
    return weights


@kernel
def _fading_weights(
    knots: np.ndarray, points: np.ndarray, index: np.ndarray, reach: np.ndarray, weights: np.ndarray
) -> None:
    for i in range(len(index)):
        total = 0.0
        for k in range(index.shape[1]):
            squared = 0.0
            for axis in range(points.shape[1]):
                gap = knots[np.uint64(index[i, k]), axis] - points[i, axis]
                squared += gap * gap
            # The floor shares the weight out where all the knots are equally far.
            weights[i, k] = (1.0 - squared / max(reach[i], 1e-300)) ** 2 + 1e-12
            total += weights[i, k]
        for k in range(index.shape[1]):
            weights[i, k] /= total


def sum_at(n: int, index: np.ndarray, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Share each row of ``values`` out among ``n`` knots, as the transpose of `weighted_rows`."""
    _sum_at(index, weights, values, out := np.zeros((n, values.shape[1])))
    return out


@kernel
def _sum_at(index: np.ndarray, weights: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(index)):
        for k in range(index.shape[1]):
            weight, knot = weights[i, k], np.uint64(index[i, k])
            for column in range(values.shape[1]):
                out[knot, column] += weight * values[i, column]


def outer_at(n: int, index: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return (n, p, p) sums: `sum_at` of the Gram matrix of each ``rows[i]``, which is (2, p)."""
    p = rows.shape[2]
    width = -(-p // LANES) * LANES
    out = aligned(n * p * width)
    _outer_at(index, weights, rows, out, aligned(2 * width).reshape(2, width))
    return out.reshape(n, p, width)[..., :p]


@kernel
def _outer_at(
    index: np.ndarray, weights: np.ndarray, rows: np.ndarray, out: np.ndarray, padded: np.ndarray
) -> None:
    p, width = rows.shape[2], padded.shape[1]
    for i in range(len(index)):
        for a in range(p):
            padded[0, a], padded[1, a] = rows[i, 0, a], rows[i, 1, a]
        for column in range(0, width, LANES):
            first, second = load(padded, column), load(padded, width + column)
            for a in range(p):
                gram = fma(splat(padded[0, a]), first, splat(padded[1, a]) * second)
                for k in range(index.shape[1]):
                    at = (index[i, k] * p + a) * width + column
                    store(out, at, fma(splat(weights[i, k]), gram, load(out, at)))


def add_piecewise(
    values: np.ndarray,
    columns: np.ndarray,
    centres: np.ndarray,
    knots: np.ndarray,
    heights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the p centred ``columns`` of ``values`` to ``out``, and the sums after them.

    ``knots`` is (p, k), ascending. ``heights`` is (p, k + 1, sums), and its last is for NaN, whose
    centred value is 0. A function is flat beyond its knots.
    """
    steps = np.diff(knots, axis=1)
    inverse = np.divide(1.0, steps, out=np.zeros(steps.shape), where=steps > 0)
    _add_piecewise(values, columns, centres, knots, heights, out, inverse)


@kernel
def _add_piecewise(
    values: np.ndarray,
    columns: np.ndarray,
    centres: np.ndarray,
    knots: np.ndarray,
    heights: np.ndarray,
    out: np.ndarray,
    inverse: np.ndarray,
) -> None:
    p, last = len(columns), knots.shape[1] - 1
    for t in range(heights.shape[2]):
        for i in range(len(values)):
            total = 0.0
            for j in range(p):
                x = values[i, np.uint64(columns[j])]
                if np.isnan(x):
                    out[i, j] = 0.0
                    total += heights[j, last + 1, t]
                    continue
                out[i, j] = x - centres[j]
                x, at = min(max(x, knots[j, 0]), knots[j, last]), np.uint64(0)
                for k in range(1, last):
                    at += np.uint64(knots[j, k] <= x)
                low, high = heights[j, at, t], heights[j, at + np.uint64(1), t]
                total += low + (high - low) * ((x - knots[j, at]) * inverse[j, at])
            out[i, p + t] = total
