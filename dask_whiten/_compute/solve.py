"""The batched conditional solve: eight small systems side by side, one in each vector lane.

For a query i with neighbours C (Heaton, Millane and Rhodes, 2025, equations 2.4 to 2.8):

    b = R(C,C)^-1 R(C,i)        v = R(i,i) - R(i,C) b        whitened z = (z_i - b . z_C) / sqrt(v)

The matrix over C and i is a packed lower triangle, factored by Cholesky's method in its form
without square roots, L D L'. Its last pivot is v. Lanes never mix, so a result does not depend on
the rows that it is batched with.
"""

import math
from typing import NamedTuple

import numpy as np

from .correlation import Curve, correlate
from .jit import inlined, kernel
from .simd import LANES, aligned, fma, fnma, less, load, splat, store

SMALLEST_PIVOT = 1e-12
FIRST_JITTER, LAST_JITTER = 1e-10, 1e-4


class Model(NamedTuple):
    """R between two rows: ``height * space(distance) * time(distance on the last axis)``."""

    height: float  # 1 - nugget
    space: Curve
    time: Curve | None  # None: `space` covers every axis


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
    model: Model,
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
        model.height,
        *model.space,
        *(model.time or model.space),
        d - (model.time is not None),
        *known,
        *queries,
        neighbors,
        place,
        predicting,
        result,
        aligned(packed),
        aligned(packed if model.time else 0),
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
    height: float,
    family: int,
    scale: float,
    table: np.ndarray,
    time_family: int,
    time_scale: float,
    time_table: np.ndarray,
    n_space: int,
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
    # lanes[:d] holds coordinates, lanes[d] the diagonal, and lanes[d + 1] the inverse pivots.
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
            same = predicting and height == 1.0 and count > 0
            same = same and lanes[d, 0, lane] == 0.0 and lanes[d, last, lane] == 0.0
            for axis in range(d):
                same = same and lanes[axis, 0, lane] == lanes[axis, last, lane]
            repeats |= int(same) << lane
            counts[lane], jitter[lane] = 0 if same else count, 0.0

        while True:
            squared_distances(lanes, 0, n_space, matrix)
            correlate(matrix, len(matrix), family, scale, table, height)
            if n_space < d:
                squared_distances(lanes, n_space, d, second)
                correlate(second, len(second), time_family, time_scale, time_table, 1.0)
                for at in range(0, len(matrix), LANES):
                    store(matrix, at, load(matrix, at) * load(second, at))
            finish_matrix(matrix, lanes, counts, jitter)
            sound = factorize(matrix, last, lanes, (d + 1) * (last + 1) * LANES)
            if sound == 2**LANES - 1:
                break
            for lane in range(LANES):
                if not sound >> lane & 1:
                    if jitter[lane] > LAST_JITTER / 2:
                        return -1
                    n_jittered += jitter[lane] == 0.0 and start + lane < n
                    jitter[lane] = max(FIRST_JITTER, 100.0 * jitter[lane])
        back_substitute(matrix, last)

        n_columns, n_whitened = values.shape[1], query_values.shape[1]
        for lane in range(min(LANES, n - start)):
            query, count = start + lane, counts[lane]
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


@inlined
def row_start(i: int) -> int:
    return (i * (i + 1) >> 1) * LANES


@inlined
def squared_distances(lanes: np.ndarray, start: int, stop: int, matrix: np.ndarray) -> None:
    stride = lanes.shape[1] * LANES
    for axis in range(start, stop, 2):
        first = axis * stride
        at = 0
        for i in range(0, stride, LANES):
            x, y = load(lanes, first + i), load(lanes, first + stride + i)
            for j in range(first, first + i + 1, LANES):
                dx, dy = load(lanes, j) - x, load(lanes, stride + j) - y
                total = dx * dx if axis == start else fma(dx, dx, load(matrix, at))
                store(matrix, at, fma(dy, dy, total) if axis + 1 < stop else total)
                at += LANES


@inlined
def finish_matrix(
    matrix: np.ndarray, lanes: np.ndarray, counts: np.ndarray, jitter: np.ndarray
) -> None:
    """Set the diagonal, and make the places that hold no neighbour independent of the rest."""
    d, size = lanes.shape[0] - 2, lanes.shape[1]
    base = splat(1.0) + load(jitter, 0)
    for i in range(size):
        store(matrix, row_start(i) + i * LANES, base + load(lanes, (d * size + i) * LANES))
    for lane in range(LANES):
        for i in range(counts[lane], size - 1):
            for j in range(i):
                matrix[row_start(i) + j * LANES + lane] = 0.0
            matrix[row_start(size - 1) + i * LANES + lane] = 0.0


@inlined
def factorize(matrix: np.ndarray, last: int, lanes: np.ndarray, inverses: int) -> int:
    """Overwrite the matrix with L, and its last entry with v. Returns the lanes that are sound.

    Rows below the current pair of columns hold L D, and become L when their own pair comes.
    """
    sound = 2**LANES - 1
    smallest = splat(SMALLEST_PIVOT)
    for j in range(0, last, 2):
        upper, lower, width = row_start(j), row_start(j + 1), j * LANES
        d0, cross = load(matrix, upper + width), load(matrix, lower + width)
        d1 = load(matrix, lower + width + LANES)
        for k in range(0, width, LANES):
            u0, u1 = load(matrix, upper + k), load(matrix, lower + k)
            inverse = load(lanes, inverses + k)
            l0, l1 = u0 * inverse, u1 * inverse
            store(matrix, upper + k, l0)
            store(matrix, lower + k, l1)
            d0, cross, d1 = fnma(u0, l0, d0), fnma(u1, l0, cross), fnma(u1, l1, d1)
        inverse = splat(1.0) / d0
        link = cross * inverse
        d1 = fnma(cross, link, d1)
        store(matrix, lower + width, link)
        store(lanes, inverses + width, inverse)
        store(lanes, inverses + width + LANES, splat(1.0) / d1)
        sound &= less(smallest, d0) & less(smallest, d1)

        # Four rows by two columns stay in registers. Past the end, the last row is repeated.
        for i in range(j + 2, last + 1, 4):
            a, b = row_start(i), row_start(min(i + 1, last))
            c, e = row_start(min(i + 2, last)), row_start(min(i + 3, last))
            a0, a1 = load(matrix, a + width), load(matrix, a + width + LANES)
            b0, b1 = load(matrix, b + width), load(matrix, b + width + LANES)
            c0, c1 = load(matrix, c + width), load(matrix, c + width + LANES)
            e0, e1 = load(matrix, e + width), load(matrix, e + width + LANES)
            for k in range(0, width, LANES):
                l0, l1 = load(matrix, upper + k), load(matrix, lower + k)
                u = load(matrix, a + k)
                a0, a1 = fnma(u, l0, a0), fnma(u, l1, a1)
                u = load(matrix, b + k)
                b0, b1 = fnma(u, l0, b0), fnma(u, l1, b1)
                u = load(matrix, c + k)
                c0, c1 = fnma(u, l0, c0), fnma(u, l1, c1)
                u = load(matrix, e + k)
                e0, e1 = fnma(u, l0, e0), fnma(u, l1, e1)
            store(matrix, a + width, a0)
            store(matrix, a + width + LANES, fnma(a0, link, a1))
            store(matrix, b + width, b0)
            store(matrix, b + width + LANES, fnma(b0, link, b1))
            store(matrix, c + width, c0)
            store(matrix, c + width + LANES, fnma(c0, link, c1))
            store(matrix, e + width, e0)
            store(matrix, e + width + LANES, fnma(e0, link, e1))

    own = row_start(last)
    variance = load(matrix, own + last * LANES)
    for k in range(0, last * LANES, LANES):
        u = load(matrix, own + k)
        scaled = u * load(lanes, inverses + k)
        store(matrix, own + k, scaled)
        variance = fnma(u, scaled, variance)
    store(matrix, own + last * LANES, variance)
    return sound & less(smallest, variance)


@inlined
def back_substitute(matrix: np.ndarray, last: int) -> None:
    """Turn the last row of L into the weights b."""
    own = row_start(last)
    for j in range(last - 2, -1, -2):
        upper, lower, width = row_start(j), row_start(j + 1), j * LANES
        b1 = load(matrix, own + width + LANES)
        b0 = fnma(load(matrix, lower + width), b1, load(matrix, own + width))
        store(matrix, own + width, b0)
        for k in range(0, width, LANES):
            rest = fnma(load(matrix, lower + k), b1, load(matrix, own + k))
            store(matrix, own + k, fnma(load(matrix, upper + k), b0, rest))
