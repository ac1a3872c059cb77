"""The conditional solve in which every row has a kernel of its own, one in each vector lane.

A kernel is a row of numbers: its nugget, then for each *part* a sill, two coefficients and a
(d, d) matrix A. At an offset h, with t = |A h|, the part adds

    sill (1 + c1 t + c2 t^2) exp(-t)

That is Matern 0.5 at c = (0, 0), 1.5 at (1, 0) and 2.5 at (1, 1/3). On the sphere, h is first
turned to east, north and up at the row.

Derivatives cost about two more solves, however many there are. With u = (-b, 1) and a = K^-1 z over
the neighbours, a change dK moves v by ``u' dK u``, and the conditional mean by ``a' dK u``.
"""

import math
from typing import NamedTuple

import numpy as np

from .correlation import half_power
from .jit import inlined, kernel
from .matrix import (
    LN2,
    PART_HEAD,
    back_substitute,
    fill_and_factor,
    part_distances,
    row_start,
    turn,
)
from .simd import LANES, aligned, fma, fnma, load, maximum, minimum, splat, sqrt, store


class Sites(NamedTuple):
    """One side of a solve."""

    points: np.ndarray  # (n, d)
    noise: np.ndarray  # (n, 2): a variance, and the share of the nugget that applies; or (0, 2)


class Solution(NamedTuple):
    weights: np.ndarray  # (q, m): b, and 0 where there is no neighbour
    v: np.ndarray  # (q,), in the units of the sills
    # (q, 2, m): each neighbour's residual given those listed before it, and its variance.
    innovations: np.ndarray
    # (q, 2, derivatives): of v, then of the mean. By the log nugget; then for each part, by its log
    # sill, by c2, and by each entry on or below the diagonal of a symmetric S in (I + S) A.
    derivatives: np.ndarray
    n_jittered: int = 0


def solve_local(
    kernels: np.ndarray,
    known: Sites,
    queries: Sites,
    neighbors: np.ndarray,
    sphere: bool,
    residuals: np.ndarray | None = None,
    differentiates: bool = False,
) -> Solution:
    """Condition each query on its ``neighbors`` (q, m), which index ``known`` or are -1.

    ``kernels`` has one row for each query, or one for all. The known rows' ``residuals`` (n,) give
    the innovations or, if it ``differentiates``, the derivatives.
    """
    (q, m), d = neighbors.shape, known.points.shape[1]
    n_parts, size = kernels.shape[1] // (PART_HEAD + d * d), m + m % 2 + 1
    n_derivatives = 1 + n_parts * (2 + d * (d + 1) // 2)
    solution = Solution(
        np.empty((q, m)),
        np.empty(q),
        np.empty((q * (residuals is not None and not differentiates), 2, m)),
        np.empty((q * differentiates, 2, n_derivatives)),
    )
    shapes = (
        *[(size * (size + 1) // 2,)] * 3,
        *((rows, size) for rows in (d + 2, d + 1, 2)),
        (kernels.shape[1],),
        (2, n_derivatives),
    )
    work = [aligned(math.prod(shape) * LANES).reshape(*shape, LANES) for shape in shapes]
    values = np.empty(0) if residuals is None else residuals
    n_jittered = _solve(kernels, *known, *queries, neighbors, sphere, values, *solution[:4], *work)
    if n_jittered < 0:
        raise ValueError("The adaptive kernel holds a value that is not finite. Fit it again.")
    return solution._replace(n_jittered=n_jittered)


@kernel
def _solve(
    kernels: np.ndarray,
    points: np.ndarray,
    noise: np.ndarray,
    query_points: np.ndarray,
    query_noise: np.ndarray,
    neighbors: np.ndarray,
    sphere: bool,
    residuals: np.ndarray,
    weights: np.ndarray,
    v: np.ndarray,
    innovations: np.ndarray,
    derivatives: np.ndarray,
    matrix: np.ndarray,
    second: np.ndarray,
    third: np.ndarray,
    lanes: np.ndarray,
    mapped: np.ndarray,
    vectors: np.ndarray,
    own: np.ndarray,
    sums: np.ndarray,
) -> int:
    # The coordinates are offsets from the query. vectors holds u and a, and own holds the eight
    # kernels, scaled to a variance of 1.
    (n, m), d, last = neighbors.shape, points.shape[1], lanes.shape[1] - 1
    width, stride, bottom = PART_HEAD + d * d, (last + 1) * LANES, row_start(last)
    counts, jitter, totals = np.empty(LANES, np.int64), np.empty(LANES), np.empty(LANES)
    flat, spare, n_jittered = matrix.reshape(-1), second.reshape(-1), 0
    for start in range(0, n, LANES):
        for lane in range(LANES):
            query = min(start + lane, n - 1)
            mine, count = min(query, len(kernels) - 1), m
            total = kernels[mine, 0]
            for at in range(1, len(own), width):
                total += kernels[mine, at]
            for at in range(len(own)):
                own[at, lane] = kernels[mine, at]
            own[0, lane] /= total
            for at in range(1, len(own), width):
                own[at, lane] /= total
            while count and neighbors[query, count - 1] < 0:
                count -= 1
            counts[lane], totals[lane] = count, total
            for axis in range(d):
                centre = query_points[query, axis]
                for k in range(count):
                    lanes[axis, k, lane] = points[np.uint64(neighbors[query, k]), axis] - centre
                for k in range(count, last):
                    lanes[axis, k, lane] = 0.0
            if sphere:
                turn(lanes, lane, count, query_points[query])
            for k in range(last + 1 if len(noise) or len(query_noise) else 0):
                extra, share = 0.0, 1.0
                if k < count and len(noise):
                    extra, share = noise[neighbors[query, k], 0], noise[neighbors[query, k], 1]
                elif k == last and len(query_noise):
                    extra = query_noise[query, 0]
                lanes[d, k, lane] = extra / total + (share - 1.0) * own[0, lane]
            for k in range(last if len(residuals) else 0):
                vectors[1, k, lane] = residuals[neighbors[query, k]] if k < count else 0.0

        if not fill_and_factor(flat, spare, lanes, counts, jitter, None, (own, mapped)):
            return -1
        back_substitute(flat, last)
        for lane in range(min(LANES, n - start)):
            n_jittered += jitter[lane] > 0.0
            v[start + lane] = matrix[len(matrix) - 1, lane] * totals[lane]
            for k in range(m):
                weights[start + lane, k] = flat[np.uint64(bottom + k * LANES + lane)]
        if not len(residuals):
            continue

        for i in range(last):
            rest, row = load(vectors, stride + i * LANES), row_start(i)
            for k in range(0, i * LANES, LANES):
                rest = fnma(load(flat, row + k), load(vectors, stride + k), rest)
            store(vectors, stride + i * LANES, rest)
        for lane in range(min(LANES, len(innovations) - start)):
            for k in range(m):
                innovations[start + lane, 0, k] = vectors[1, k, lane]
                innovations[start + lane, 1, k] = totals[lane] / lanes[d + 1, k, lane]
        if not len(derivatives):
            continue

        for k in range(0, last * LANES, LANES):
            store(vectors, k, splat(0.0) - load(flat, bottom + k))
            store(flat, bottom + k, load(vectors, stride + k) * load(lanes, (d + 1) * stride + k))
        back_substitute(flat, last)
        for k in range(0, last * LANES, LANES):
            store(vectors, stride + k, load(flat, bottom + k))
        store(vectors, last * LANES, splat(1.0))
        _differentiate(lanes, own, vectors, mapped, spare, third, sums)
        for lane in range(min(LANES, n - start)):
            for k in range(sums.shape[1]):
                derivatives[start + lane, 0, k] = sums[0, k, lane] * totals[lane]
                derivatives[start + lane, 1, k] = sums[1, k, lane]
    return n_jittered


@inlined
def _differentiate(
    lanes: np.ndarray,
    own: np.ndarray,
    vectors: np.ndarray,
    mapped: np.ndarray,
    second: np.ndarray,
    third: np.ndarray,
    sums: np.ndarray,
) -> None:
    d, stride, half = len(mapped) - 1, lanes.shape[1] * LANES, sums.shape[1] * LANES
    zero, one, two = splat(0.0), splat(1.0), splat(2.0)
    diagonal_v = diagonal_mean = zero
    for i in range(0, stride, LANES):
        u = load(vectors, i)
        diagonal_v = fma(u, u, diagonal_v)
        diagonal_mean = fma(u, load(vectors, stride + i), diagonal_mean)
    store(sums, 0, diagonal_v * load(own, 0))
    store(sums, half, diagonal_mean * load(own, 0))
    out = LANES
    for part in range(1, len(own), PART_HEAD + d * d):
        part_distances(lanes, own, part, mapped, second)
        sill, c1 = load(own, part * LANES), load(own, (part + 1) * LANES)
        c2 = load(own, (part + 2) * LANES)
        sill_v, sill_mean, square_v, square_mean = diagonal_v, diagonal_mean, zero, zero
        at = 0
        for i in range(0, stride, LANES):
            u, a = load(vectors, i), load(vectors, stride + i)
            for j in range(0, i, LANES):
                pair_v = two * u * load(vectors, j)
                pair_mean = fma(a, load(vectors, j), u * load(vectors, stride + j))
                s = minimum(sqrt(load(second, at)), splat(100.0))
                t, decay = s * splat(LN2), half_power(s)
                value, square = fma(fma(c2, t, c1), t, one) * decay, t * t * decay
                sill_v, sill_mean = (
                    fma(pair_v, value, sill_v),
                    fma(pair_mean, value, sill_mean),
                )
                square_v, square_mean = (
                    fma(pair_v, square, square_v),
                    fma(pair_mean, square, square_mean),
                )
                # The value's derivative in t, over t.
                rate = decay * (
                    (c1 - one) / maximum(t, splat(1e-100)) + fma(c2, two - t, zero - c1)
                )
                store(second, at, pair_v * rate)
                store(third, at, pair_mean * rate)
                at += LANES
            at += LANES
        store(sums, out, sill * sill_v)
        store(sums, half + out, sill * sill_mean)
        store(sums, out + LANES, sill * square_v)
        store(sums, half + out + LANES, sill * square_mean)
        out += 2 * LANES
        for first in range(0, d * stride, stride):
            for other in range(0, first + 1, stride):
                total_v = total_mean = zero
                at = 0
                for i in range(0, stride, LANES):
                    x, y = load(mapped, first + i), load(mapped, other + i)
                    for j in range(0, i, LANES):
                        product = (load(mapped, first + j) - x) * (load(mapped, other + j) - y)
                        total_v = fma(product, load(second, at), total_v)
                        total_mean = fma(product, load(third, at), total_mean)
                        at += LANES
                    at += LANES
                factor = sill * splat(LN2**2 * (1 if first == other else 2))
                store(sums, out, factor * total_v)
                store(sums, half + out, factor * total_mean)
                out += LANES
