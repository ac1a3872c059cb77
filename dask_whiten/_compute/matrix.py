"""Filling and factoring eight small covariance matrices side by side, one in each vector lane.

A matrix is a packed lower triangle over a query's neighbours and then the query itself. Cholesky's
method in its form without square roots gives L D L', whose last pivot is the conditional variance.
Lanes never mix, so a result does not depend on the rows that it is batched with.

The work array ``lanes`` is (d + 2, rows, LANES): the coordinates, what the diagonal has beyond 1,
and the inverse pivots.
"""

import math

import numpy as np

from .correlation import correlate, half_power
from .jit import inlined
from .simd import LANES, fma, fnma, less, load, minimum, splat, sqrt, store

SMALLEST_PIVOT = 1e-12
FIRST_JITTER, LAST_JITTER = 1e-10, 1e-4
PART_HEAD = 3  # the numbers before a part's matrix, in a kernel of `local`
LN2 = math.log(2.0)


@inlined
def fill_and_factor(
    matrix: np.ndarray,
    second: np.ndarray,
    lanes: np.ndarray,
    counts: np.ndarray,
    jitter: np.ndarray,
    stationary: tuple | None,
    local: tuple | None,
) -> bool:
    """Leave L in ``matrix``. A lane that is singular gets a growing ``jitter`` on its diagonal.

    Either ``stationary`` is `Correlation.numbers`, or ``local`` is each lane's own kernel and an
    array to map the coordinates in. The other is None, and its branch is not compiled. Returns
    whether every lane could be factored.
    """
    d, last = lanes.shape[0] - 2, lanes.shape[1] - 1
    store(jitter, 0, splat(0.0))
    while True:
        if stationary is not None:
            sill, family, scale, table, time_family, time_scale, time_table, n_space = stationary
            squared_distances(lanes, 0, n_space, matrix)
            correlate(matrix, len(matrix), family, scale, table, sill)
            if n_space < d:
                squared_distances(lanes, n_space, d, second)
                correlate(second, len(second), time_family, time_scale, time_table, 1.0)
                for at in range(0, len(matrix), LANES):
                    store(matrix, at, load(matrix, at) * load(second, at))
        if local is not None:
            own, mapped = local
            for at in range(0, len(matrix), LANES):
                store(matrix, at, splat(0.0))
            for part in range(1, len(own), PART_HEAD + d * d):
                part_distances(lanes, own, part, mapped, second)
                add_part(matrix, second, own, part)
        finish_matrix(matrix, lanes, counts, jitter)
        sound = factorize(matrix, last, lanes, (d + 1) * (last + 1) * LANES)
        if sound == 2**LANES - 1:
            return True
        for lane in range(LANES):
            if not sound >> lane & 1:
                if jitter[lane] > LAST_JITTER / 2:
                    return False
                jitter[lane] = max(FIRST_JITTER, 100.0 * jitter[lane])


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
def turn(lanes: np.ndarray, lane: int, count: int, point: np.ndarray) -> None:
    """Turn Earth-centred offsets to east, north and up at ``point``."""
    x, y, z = point[0], point[1], point[2]
    across, radius = math.sqrt(x * x + y * y), math.sqrt(x * x + y * y + z * z)
    cos, sin = (x / across, y / across) if across > 0.0 else (1.0, 0.0)
    level, rise = across / radius, z / radius
    for k in range(count):
        x, y, z = lanes[0, k, lane], lanes[1, k, lane], lanes[2, k, lane]
        outward = cos * x + sin * y
        lanes[0, k, lane] = cos * y - sin * x
        lanes[1, k, lane] = level * z - rise * outward
        lanes[2, k, lane] = level * outward + rise * z


@inlined
def part_distances(
    lanes: np.ndarray, own: np.ndarray, part: int, mapped: np.ndarray, out: np.ndarray
) -> None:
    """Map the offsets by a part's matrix, and fill ``out`` with (t / ln 2)^2 for every pair."""
    d, stride = len(mapped) - 1, lanes.shape[1] * LANES
    for i in range(d):
        for k in range(0, stride, LANES):
            total = splat(0.0)
            for j in range(d):
                entry = load(own, (part + PART_HEAD + i * d + j) * LANES)
                total = fma(entry, load(lanes, j * stride + k), total)
            store(mapped, i * stride + k, total * splat(1 / LN2))
    squared_distances(mapped, 0, d, out)


@inlined
def add_part(matrix: np.ndarray, squares: np.ndarray, own: np.ndarray, part: int) -> None:
    sill = load(own, part * LANES)
    linear = sill * load(own, (part + 1) * LANES) * splat(LN2)
    square = sill * load(own, (part + 2) * LANES) * splat(LN2**2)
    for at in range(0, len(matrix), LANES):
        s = minimum(sqrt(load(squares, at)), splat(100.0))
        factor = fma(fma(square, s, linear), s, sill)
        store(matrix, at, fma(factor, half_power(s), load(matrix, at)))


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
