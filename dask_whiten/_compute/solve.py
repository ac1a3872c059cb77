"""The batched conditional solve: eight small systems side by side, one in each vector lane.

For a query i with neighbours C (Heaton, Millane and Rhodes, 2025, equations 2.4 to 2.8):

    b = R(C,C)^-1 R(C,i)        v = R(i,i) - R(i,C) b        whitened z = (z_i - b . z_C) / sqrt(v)
"""

import math
from typing import NamedTuple

import numpy as np

from .correlation import Curve
from .jit import kernel
from .matrix import LAST_JITTER, back_substitute, fill_and_factor, row_start
from .simd import LANES, aligned, fma, load, splat, store


class Correlation(NamedTuple):
    """R between two rows: ``sill * space(distance) * time(distance on the last axis)``."""

    sill: float  # the partial sill, 1 - nugget
    space: Curve
    time: Curve | None  # None: `space` covers every axis

    def numbers(self, d: int) -> tuple:
        """For `fill_and_factor`, with ``d`` coordinates."""
        return self.sill, *self.space, *(self.time or self.space), d - (self.time is not None)


class Rows(NamedTuple):
    """One side of a solve."""

    points: np.ndarray  # (n, d)
    values: np.ndarray  # (n, columns)
    noise: np.ndarray  # (n,) added to the diagonal of R, or (0,) for none


def padded_values(n_rows: int, n_columns: int) -> np.ndarray:
    """Allocate the values of the known rows, with the slack that `condition` reads past them."""
    values = np.empty((n_rows + LANES, n_columns))
    values[n_rows:] = 0.0
    return values


def with_padding(values: np.ndarray) -> np.ndarray:
    padded = padded_values(*values.shape)
    padded[: len(values)] = values
    return padded


def condition(
    correlation: Correlation,
    known: Rows,
    queries: Rows,
    neighbors: np.ndarray,
    place: np.ndarray,
    predicting: bool,
) -> tuple[np.ndarray, int]:
    """Condition each query on its ``neighbors`` (q, m), which index ``known`` or are -1.

    ``known.values`` comes from `padded_values`. Query i fills row ``place[i]`` of the result, whose
    columns are: the whitened intercept; the whitened values, for as many columns as the queries
    have; ``b . z_C`` for the remaining known columns; and v. When ``predicting``, a query that
    repeats a noiseless known point has v = 0 and whitened values of 0.

    Also returns how many rows were numerically singular, and were solved with a jitter.
    """
    if len(known.values) < len(known.points) + LANES:
        raise ValueError("the known values lack their padding")
    size = neighbors.shape[1] + neighbors.shape[1] % 2 + 1  # columns are factored in pairs
    n_columns, d = known.values.shape[1], known.points.shape[1]
    packed = size * (size + 1) // 2 * LANES
    result = np.empty((len(neighbors), n_columns + 2))
    n_jittered = _condition(
        correlation.numbers(d),
        *known,
        *queries,
        neighbors,
        place,
        predicting,
        result,
        aligned(packed),
        aligned(packed if correlation.time else 0),
        aligned((d + 2) * size * LANES).reshape(d + 2, size, LANES),
        aligned(n_columns + 2 * LANES),
    )
    if n_jittered < 0:
        raise ValueError(
            f"A correlation matrix is not positive definite, even with {LAST_JITTER:g} added to "
            "its diagonal. Use a larger nugget or a less smooth kernel."
        )
    return result, n_jittered


@kernel
def _condition(
    correlation: tuple,
    points: np.ndarray,
    values: np.ndarray,
    noise: np.ndarray,
    query_points: np.ndarray,
    query_values: np.ndarray,
    query_noise: np.ndarray,
    neighbors: np.ndarray,
    place: np.ndarray,
    predicting: bool,
    result: np.ndarray,
    matrix: np.ndarray,
    second: np.ndarray,
    lanes: np.ndarray,
    sums: np.ndarray,
) -> int:
    (n, m), d = neighbors.shape, points.shape[1]
    last = lanes.shape[1] - 1
    weights = row_start(last)
    counts, jitter = np.empty(LANES, np.int64), np.empty(LANES)
    n_jittered = 0
    for start in range(0, n, LANES):
        repeats = 0
        for lane in range(LANES):
            query = min(start + lane, n - 1)
            count = m
            while count and neighbors[query, count - 1] < 0:
                count -= 1
            for axis in range(d):
                for k in range(count):
                    lanes[axis, k, lane] = points[np.uint64(neighbors[query, k]), axis]
                lanes[axis, last, lane] = query_points[query, axis]
            if len(noise):
                for k in range(count):
                    lanes[d, k, lane] = noise[neighbors[query, k]]
            lanes[d, last, lane] = query_noise[query] if len(query_noise) else 0.0
            same = predicting and correlation[0] == 1.0 and count > 0
            same = same and lanes[d, 0, lane] == 0.0 and lanes[d, last, lane] == 0.0
            for axis in range(d):
                same = same and lanes[axis, 0, lane] == lanes[axis, last, lane]
            repeats |= int(same) << lane
            counts[lane] = 0 if same else count

        if not fill_and_factor(matrix, second, lanes, counts, jitter, correlation, None):
            return -1
        back_substitute(matrix, last)

        n_columns, n_whitened = values.shape[1], query_values.shape[1]
        for lane in range(min(LANES, n - start)):
            query, count = start + lane, counts[lane]
            n_jittered += jitter[lane] > 0.0
            variance = matrix[weights + last * LANES + lane]
            factor = 1.0 / math.sqrt(variance)
            if repeats >> lane & 1:
                matrix[weights + lane], count, variance, factor = 1.0, 1, 0.0, 0.0
            total = 0.0
            for column in range(0, max(n_columns, 1), 2 * LANES):
                low = high = splat(0.0)
                # Without a second vector of columns, the first is read again.
                step = LANES if column + LANES < n_columns else 0
                total = 0.0
                for k in range(count):
                    weight = matrix[np.uint64(weights + k * LANES + lane)]
                    total += weight
                    if n_columns:
                        at = neighbors[query, k] * n_columns + column
                        low = fma(splat(weight), load(values, at), low)
                        high = fma(splat(weight), load(values, at + step), high)
                store(sums, column, low)
                store(sums, column + LANES, high)
            row = place[query]
            result[row, 0] = (1.0 - total) * factor
            for column in range(n_whitened):
                result[row, 1 + column] = (query_values[query, column] - sums[column]) * factor
            for column in range(n_whitened, n_columns):
                result[row, 1 + column] = sums[column]
            result[row, 1 + n_columns] = variance
    return n_jittered
