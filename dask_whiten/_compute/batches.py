"""The source of the kernels of `solve`: a batch of small systems, one in each vector lane.

Values, and their weighted sums, are in double precision whatever the lanes hold.
"""

import math

import numpy as np

from . import simd
from .jit import inlined
from .local import differentiate, local_variance, surprises
from .matrix import (
    HAS_PARTS,
    back_substitute,
    fill_and_factor,
    row_start,
    take_kernel,
)
from .simd import LANES, fma, load, splat, sqrt, store

_DOUBLES, _splat_double = simd.LANES, simd.splat


def solve_batches(
    stationary: tuple,
    kernels: np.ndarray,
    sphere: bool,
    factors: np.ndarray,
    points: np.ndarray,
    values: np.ndarray,
    noise: np.ndarray,
    shares: np.ndarray,
    residuals: np.ndarray,
    directions: np.ndarray,
    query_points: np.ndarray,
    query_values: np.ndarray,
    query_noise: np.ndarray,
    neighbors: np.ndarray,
    place: np.ndarray,
    interpolates: bool,
    block: np.ndarray,
    local_v: np.ndarray,
    derivatives: np.ndarray,
    factored: np.ndarray,
    matrix: np.ndarray,
    second: np.ndarray,
    lanes: np.ndarray,
    mapped: np.ndarray,
    places: np.ndarray,
    own: np.ndarray,
    jitter: np.ndarray,
    counts: np.ndarray,
    kept: np.ndarray,
    vectors: np.ndarray,
    found: np.ndarray,
    totals: np.ndarray,
    sums: np.ndarray,
    chosen: np.ndarray,
    is_solved: np.ndarray,
) -> int:
    """Solve the ``chosen`` queries, and mark those that could be. Counts those with a jitter.

    If ``factored`` has rows, they get the neighbours' packed L, with the inverse pivots on its
    diagonal, and nothing else is solved.
    """
    m, d, last = neighbors.shape[1], points.shape[1], lanes.shape[1] - 1
    weights, n_jittered = row_start(last), 0
    for start in range(0, len(chosen), LANES):
        repeats, n_lanes = 0, min(LANES, len(chosen) - start)
        for lane in range(LANES):
            query, count = chosen[start + min(lane, n_lanes - 1)], m
            near = neighbors[query]
            total = take_kernel(kernels[min(query, len(kernels) - 1)], own, lane, d)
            while count and near[count - 1] < 0:
                count -= 1
            same = interpolates and count > 0 and own[0, lane] == 0.0
            for axis in range(d):
                origin = query_points[query, axis] if len(mapped) else 0.0
                places[axis, lane] = origin
                for k in range(count):
                    lanes[axis, k, lane] = points[np.uint64(near[k]), axis] - origin
                for k in range(count, last + 1):
                    lanes[axis, k, lane] = query_points[query, axis] - origin
                same = same and lanes[axis, 0, lane] == lanes[axis, last, lane]
            for k in range(last if len(noise) else 0):
                row = np.uint64(near[k] if k < count else 0)
                part = (shares[row] - 1.0) * own[0, lane] if len(shares) else 0.0
                lanes[d, k, lane] = noise[row] / total + part if k < count else 0.0
            lanes[d, last, lane] = query_noise[query] / total if len(query_noise) else 0.0
            for k in range(last if len(residuals) else 0):
                vectors[1, k, lane] = residuals[np.uint64(near[k])] if k < count else 0.0
            same = same and lanes[d, 0, lane] == 0.0 and lanes[d, last, lane] == 0.0
            repeats |= int(same) << lane
            counts[lane], totals[lane] = 0 if same else count, total

        sound = fill_and_factor(
            stationary, sphere, matrix, second, lanes, mapped, places, own, jitter, counts, kept
        )
        for lane in range(n_lanes):
            is_solved[start + lane] = sound >> lane & 1
            n_jittered += jitter[lane] > 0.0
        if HAS_PARTS and len(factored):
            _export(matrix, lanes, factored[start : start + n_lanes])
            continue

        back_substitute(matrix, last)
        for lane in range(n_lanes):
            if not is_solved[start + lane]:
                continue
            query, count = chosen[start + lane], counts[lane]
            v = np.float64(matrix[weights + last * LANES + lane]) * totals[lane]
            v *= factors[query] if len(factors) else 1.0
            scale = 1.0 / math.sqrt(v)
            if repeats >> lane & 1:
                matrix[weights + lane], count, v, scale = 1.0, 1, 0.0, 0.0
            out, n_whitened = block[place[query]], query_values.shape[1]
            total = _weighted_sums(matrix, weights + lane, neighbors[query], count, values, sums)
            out[0], out[-1] = (1.0 - total) * scale, v
            for column in range(n_whitened):
                out[1 + column] = (query_values[query, column] - sums[column]) * scale
            for column in range(n_whitened, values.shape[1]):
                out[1 + column] = sums[column]

        if HAS_PARTS and len(residuals):
            surprises(matrix, vectors)
        if HAS_PARTS and len(local_v):
            local_variance(matrix, lanes, counts, vectors, found)
            for lane in range(n_lanes):
                local_v[place[chosen[start + lane]]] = found[lane]
        if HAS_PARTS and len(derivatives):
            differentiate(matrix, kept, lanes, mapped, own, vectors, found)
            to_variance = splat(1.0) / load(matrix, len(matrix) - LANES)
            to_mean = sqrt(to_variance / load(totals, 0))
            for axis in range(len(directions)):
                of_variance = of_mean = splat(0.0)
                for k in range(directions.shape[1]):
                    share = splat(directions[axis, k])
                    of_variance = fma(share, load(found, 2 * k * LANES), of_variance)
                    of_mean = fma(share, load(found, (2 * k + 1) * LANES), of_mean)
                store(second, 0, of_variance * to_variance)
                store(second, LANES, of_mean * to_mean)
                for lane in range(n_lanes):
                    at = place[chosen[start + lane]]
                    derivatives[at, 0, axis] = second[lane]
                    derivatives[at, 1, axis] = second[LANES + lane]
    return n_jittered


@inlined
def _export(matrix: np.ndarray, lanes: np.ndarray, factored: np.ndarray) -> None:
    size = lanes.shape[1]
    for i in range(size - 1):
        first = i * (i + 1) >> 1
        store(matrix, (first + i) * LANES, load(lanes, ((len(lanes) - 1) * size + i) * LANES))
        for lane in range(len(factored)):
            for at in range(np.uint64(first), np.uint64(first + i + 1)):
                factored[lane, at] = matrix[at * np.uint64(LANES) + np.uint64(lane)]


@inlined
def _weighted_sums(
    matrix: np.ndarray,
    first: int,
    near: np.ndarray,
    count: int,
    values: np.ndarray,
    sums: np.ndarray,
) -> float:
    """Leave ``b . z_C`` in ``sums``, and return the sum of b, which starts at ``first``."""
    n_columns, total = values.shape[1], 0.0
    for column in range(0, max(n_columns, 1), 2 * _DOUBLES):
        low = high = _splat_double(0.0)
        # Without a second vector of columns, the first is read again.
        step = _DOUBLES if column + _DOUBLES < n_columns else 0
        total = 0.0
        for k in range(count):
            weight = np.float64(matrix[np.uint64(first + k * LANES)])
            total += weight
            if n_columns:
                at = near[k] * n_columns + column
                low = fma(_splat_double(weight), load(values, at), low)
                high = fma(_splat_double(weight), load(values, at + step), high)
        store(sums, column, low)
        store(sums, column + _DOUBLES, high)
    return total
