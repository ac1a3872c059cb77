"""The errors of predictions at new points as one Vecchia model, and draws from it.

Given a point's training neighbours, its error and those of some earlier new points are jointly
normal. With each error in units of its own standard deviation, the point's is

    u = weights . u_earlier + innovation * (a standard normal number)

Only correlations pass from point to point, so each point may have a kernel of its own, and any
calibrated standard deviation can be put back afterwards.
"""

import math
from typing import NamedTuple

import numpy as np

from .jit import inlined, kernel
from .matrix import (
    Correlation,
    back_substitute,
    fill_and_factor,
    row_start,
    take_kernel,
    work_arrays,
)
from .simd import LANES, fma, load, splat, store


class Chained(NamedTuple):
    weights: np.ndarray  # (q, k), and 0 where there is no earlier point
    innovation: np.ndarray  # (q,)
    v: np.ndarray  # (q,): given the training neighbours alone, in the units of the sills


def chain(
    correlation: Correlation,
    kernels: np.ndarray,
    sphere: bool,
    points: np.ndarray,
    diagonal: np.ndarray,
    sets: np.ndarray,
    n_earlier: int,
    ridges: np.ndarray,
) -> Chained:
    """Each row of ``sets`` lists training rows, ``n_earlier`` new points, and the point itself.

    It indexes ``points`` (n, d), or is -1. ``diagonal`` (n, 2) has a point's noise, and its share
    of the nugget. ``kernels`` has a row for each set, as `matrix` describes them. A set's
    ridge is one more variance on the diagonal of its new points, which steadies the weights.
    """
    (q, m), d = sets.shape, points.shape[1]
    size = m + 1 - m % 2  # columns are factored in pairs
    found = Chained(np.zeros((q, n_earlier)), np.empty(q), np.empty(q))
    work = *work_arrays(size, d, kernels.shape[1]), np.empty(LANES, np.int64), np.empty(LANES)
    given = correlation.numbers(d), kernels, sphere, points, diagonal, sets, ridges
    if not _chain(*given, *found, *work):
        raise ValueError(
            "The correlation matrix of some new points is not positive definite. Use a larger "
            "nugget or a less smooth kernel."
        )
    return found


@kernel
def _chain(
    stationary: tuple,
    kernels: np.ndarray,
    sphere: bool,
    points: np.ndarray,
    diagonal: np.ndarray,
    sets: np.ndarray,
    ridges: np.ndarray,
    weights: np.ndarray,
    innovation: np.ndarray,
    v: np.ndarray,
    matrix: np.ndarray,
    second: np.ndarray,
    lanes: np.ndarray,
    mapped: np.ndarray,
    places: np.ndarray,
    own: np.ndarray,
    jitter: np.ndarray,
    counts: np.ndarray,
    kept: np.ndarray,
    firsts: np.ndarray,
    totals: np.ndarray,
) -> bool:
    # A lane's new points are at firsts:counts.
    (n, m), d, last = sets.shape, points.shape[1], lanes.shape[1] - 1
    for start in range(0, n, LANES):
        for lane in range(LANES):
            query = min(start + lane, n - 1)
            total = take_kernel(kernels[query], own, lane, d)
            count = 0
            for axis in range(d):
                places[axis, lane] = points[sets[query, m - 1], axis] if len(mapped) else 0.0
            for k in range(m):
                if k == m - 1 - weights.shape[1]:
                    firsts[lane] = count
                row = sets[query, k]
                if row < 0:
                    continue
                place = count if k < m - 1 else last
                for axis in range(d):
                    lanes[axis, place, lane] = points[row, axis] - places[axis, lane]
                extra = diagonal[row, 0] / total + (diagonal[row, 1] - 1.0) * own[0, lane]
                if k >= m - 1 - weights.shape[1]:
                    extra += ridges[query] / total
                lanes[d, place, lane] = extra
                count += k < m - 1
            for k in range(count, last):
                for axis in range(d + 1):
                    lanes[axis, k, lane] = lanes[axis, last, lane] if axis < d else 0.0
            counts[lane], totals[lane] = count, total

        sound = fill_and_factor(
            stationary, sphere, matrix, second, lanes, mapped, places, own, jitter, counts, kept
        )
        if sound != 2**LANES - 1:
            return False
        pivots, n_lanes = lanes[d + 1], min(LANES, n - start)
        for lane in range(n_lanes):
            rest = matrix[len(matrix) - LANES + lane]
            v[start + lane] = rest + _explained(matrix, pivots, last, firsts[lane], last, lane)
            innovation[start + lane] = math.sqrt(rest / v[start + lane])
        back_substitute(matrix, last)
        for lane in range(n_lanes):
            query, first = start + lane, firsts[lane]
            for j in range(first, counts[lane]):
                variance = 1.0 / pivots[j, lane] + _explained(matrix, pivots, j, first, j, lane)
                weight = matrix[row_start(last) + j * LANES + lane]
                weights[query, j - first] = weight * math.sqrt(variance / v[query])
            v[query] = v[query] * totals[lane] - ridges[query]
    return True


@inlined
def _explained(
    factor: np.ndarray, inverses: np.ndarray, row: int, start: int, stop: int, lane: int
) -> float:
    """Return how much of a row's variance the columns ``start:stop`` of L D L' account for."""
    total = 0.0
    for k in range(start, stop):
        total += factor[row_start(row) + k * LANES + lane] ** 2 / inverses[k, lane]
    return total


@kernel
def sweep(values: np.ndarray, first: int, earlier: np.ndarray, weights: np.ndarray) -> None:
    """Add to each row from ``first`` on, in turn, the weighted sum of its ``earlier`` rows.

    ``values`` is (rows, LANES).
    """
    for i in range(len(earlier)):
        total = load(values, (first + i) * LANES)
        for k in range(earlier.shape[1]):
            weight = splat(np.float64(weights[i, k]))
            total = fma(weight, load(values, np.int64(earlier[i, k]) * LANES), total)
        store(values, (first + i) * LANES, total)
