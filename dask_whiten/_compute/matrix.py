"""Filling and factoring small covariance matrices side by side, one in each vector lane.

A matrix is a packed lower triangle over a query's neighbours and then the query itself. Cholesky's
method in its form without square roots gives L D L', whose last pivot is the conditional variance.
Lanes never mix, so a result does not depend on the rows that it is batched with.

The work array ``lanes`` is (d + 2, rows, LANES): the coordinates, what the diagonal has beyond 1,
and the inverse pivots. Under a kernel of parts, the coordinates are offsets from the lane's place.

A row's own kernel is a row of numbers: its nugget, then for each *part* a sill, two coefficients
and a (d, d) matrix A. At an offset h, with t = |A h|, the part adds

    sill (1 + c1 t + c2 t^2) exp(-t)

That is Matern 0.5 at c = (0, 0), 1.5 at (1, 0) and 2.5 at (1, 1/3). On the sphere, h is first
turned to east, north and up at the place. With no parts, a stationary `Correlation` is the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from .correlation import Curve, correlate, half_power
from .jit import inlined, spliced
from .simd import (
    HAS_ROOM,
    LANES,
    aligned,
    fma,
    fnma,
    less,
    load,
    minimum,
    splat,
    sqrt,
    store,
    where_less,
)

# `variants` changes these, and the names that follow the precision.
IS_DOUBLE = HAS_CURVES = HAS_PARTS = True
SMALLEST_PIVOT = 1e-12
FIRST_JITTER, LAST_JITTER = 1e-10, 1e-4
PART_HEAD = 3  # the numbers before a part's matrix
_CACHED_ROWS, _BAND_ROWS = 36, 12  # a matrix of the former takes 45 kB
MOST_HALVINGS = 100.0  # of a correlation with distance
LN2 = math.log(2.0)


class Correlation(NamedTuple):
    """R between two rows: ``sill * space(distance) * time(distance on the last axis)``."""

    sill: float  # the partial sill, 1 - nugget
    space: Curve
    time: Curve | None  # None: `space` covers every axis

    def numbers(self, d: int) -> tuple:
        """Return the numbers that `fill_and_factor` takes, with ``d`` coordinates."""
        return self.sill, *self.space, *(self.time or self.space), d - (self.time is not None)


def in_lanes(dtype: type, *shape: int) -> np.ndarray:
    """Return zeros of some shape, with one more axis that is a vector."""
    n_lanes = 64 // np.dtype(dtype).itemsize
    return aligned(math.prod(shape) * n_lanes, dtype).reshape(*shape, n_lanes)


def work_arrays(
    size: int, d: int, width: int, keeps: bool = False, dtype: type = np.float64
) -> list[np.ndarray]:
    """Make the arrays of `fill_and_factor`, for ``size`` rows and kernels of ``width`` numbers."""
    packed, n_parts = size * (size + 1) // 2, width // (PART_HEAD + d * d)
    matrix, second = in_lanes(dtype, 2, packed).reshape(2, -1)
    lanes, mapped = in_lanes(dtype, d + 2, size), in_lanes(dtype, n_parts, d + 2, size)
    places, own, jitter = in_lanes(dtype, d), in_lanes(dtype, width), in_lanes(dtype)
    counts = np.zeros(len(jitter), np.int64)
    kept = in_lanes(dtype, keeps * 2 * packed * n_parts).ravel()
    return [matrix, second, lanes, mapped, places, own, jitter, counts, kept]


@inlined
def take_kernel(kernel: np.ndarray, own: np.ndarray, lane: int, d: int) -> float:
    """Give a lane its kernel, scaled to a variance of 1. Returns the variance that it had."""
    total = kernel[0] if len(kernel) > 1 else 1.0
    for at in range(len(kernel)):
        own[at, lane] = kernel[at]
    for at in range(1, len(kernel), PART_HEAD + d * d):
        total += kernel[at]
    own[0, lane] = kernel[0] / total
    for at in range(1, len(kernel), PART_HEAD + d * d):
        own[at, lane] = kernel[at] / total
    return total


@spliced
def fill_and_factor(
    stationary: tuple,
    sphere: bool,
    matrix: np.ndarray,
    second: np.ndarray,
    lanes: np.ndarray,
    mapped: np.ndarray,
    places: np.ndarray,
    own: np.ndarray,
    jitter: np.ndarray,
    counts: np.ndarray,
    kept: np.ndarray,
) -> int:
    """Leave L in ``matrix``, and v in its last entry. Returns the lanes that could be factored.

    In double precision, a lane that is singular gets a growing ``jitter`` on its diagonal.

    Lanes have ``counts`` neighbours, and their ``own`` kernels. ``stationary`` is
    `Correlation.numbers`. Unless it is empty, ``kept`` gets t / ln 2 and exp(-t) for each pair
    of each part.
    """
    d, last = lanes.shape[0] - 2, lanes.shape[1] - 1
    zero = np.int64(0)  # a literal would have each helper compiled once more
    store(jitter, 0, splat(0.0))
    if HAS_PARTS:
        to_compass(lanes, places, zero, sphere)
    while True:
        if HAS_CURVES:
            _fill_stationary(stationary, matrix, second, lanes, len(own) == 1)
        if HAS_PARTS:
            fill_parts(matrix, second, lanes, mapped, own, kept, zero, zero)
        _finish_matrix(matrix, lanes, counts, jitter)
        sound = factorize(matrix, last, lanes, (d + 1) * (last + 1) * LANES)
        if sound == 2**LANES - 1 or not IS_DOUBLE:
            return sound
        for lane in range(LANES):
            if not sound >> lane & 1:
                if jitter[lane] > LAST_JITTER / 2:
                    return sound
                jitter[lane] = 100.0 * jitter[lane] if jitter[lane] else FIRST_JITTER


@spliced
def fill_parts(
    matrix: np.ndarray,
    second: np.ndarray,
    lanes: np.ndarray,
    mapped: np.ndarray,
    own: np.ndarray,
    kept: np.ndarray,
    first_new: int,
    first_filled: int,
) -> None:
    """Fill the matrix from some row on. The rows before ``first_new`` are ``mapped`` already."""
    d = len(lanes) - 2
    for number in range(len(mapped)):
        part = 1 + number * (PART_HEAD + d * d)
        _map_offsets(lanes, own, part, mapped[number], first_new)
        _squared_distances(mapped[number], np.int64(0), d, second, first_filled)
        _add_part(matrix, second, own, part, kept, number, first_filled)


@spliced
def _fill_stationary(
    stationary: tuple,
    matrix: np.ndarray,
    second: np.ndarray,
    lanes: np.ndarray,
    is_wanted: bool,
) -> None:
    sill, family, scale, table, time_family, time_scale, time_table, n_space = stationary
    d = len(lanes) - 2
    for step in range(is_wanted * (1 + (n_space < d))):  # space, and then time
        out, start, stop = (second, n_space, d) if step else (matrix, 0, n_space)
        _squared_distances(lanes, start, stop, out, np.int64(0))
        curve = (time_family, time_scale, time_table) if step else (family, scale, table)
        correlate(out, len(out), curve[0], curve[1], curve[2], 1.0 if step else sill)
    for at in range(0, len(matrix) * (n_space < d), LANES):
        store(matrix, at, load(matrix, at) * load(second, at))


@inlined
def row_start(i: int) -> int:
    return (i * (i + 1) >> 1) * LANES


@inlined
def _squared_distances(
    lanes: np.ndarray, start: int, stop: int, matrix: np.ndarray, first_row: int
) -> None:
    stride = lanes.shape[1] * LANES
    for axis in range(start, stop, 3):
        first, at = axis * stride, row_start(first_row)
        second, third = first + stride, first + 2 * stride
        for i in range(first_row * LANES, stride, LANES):
            x, y, z = load(lanes, first + i), load(lanes, second + i), load(lanes, third + i)
            for j in range(0, i + 1, LANES):
                dx, dy = load(lanes, first + j) - x, load(lanes, second + j) - y
                total = dx * dx if axis == start else fma(dx, dx, load(matrix, at))
                if axis + 1 < stop:
                    total = fma(dy, dy, total)
                if axis + 2 < stop:
                    dz = load(lanes, third + j) - z
                    total = fma(dz, dz, total)
                store(matrix, at, total)
                at += LANES


@inlined
def to_compass(lanes: np.ndarray, places: np.ndarray, first: int, sphere: bool) -> None:
    """Turn Earth-centred offsets to east, north and up at each lane's place."""
    if not sphere:
        return
    stride = lanes.shape[1] * LANES
    x, y, z = load(places, 0), load(places, LANES), load(places, 2 * LANES)
    zero, across, radius = splat(0.0), sqrt(x * x + y * y), sqrt(x * x + y * y + z * z)
    cos = where_less(zero, across, x / across, splat(1.0))
    sin = where_less(zero, across, y / across, zero)
    level, rise = across / radius, z / radius
    for at in range(first * LANES, stride, LANES):
        x, y, z = load(lanes, at), load(lanes, stride + at), load(lanes, 2 * stride + at)
        outward = cos * x + sin * y
        store(lanes, at, cos * y - sin * x)
        store(lanes, stride + at, level * z - rise * outward)
        store(lanes, 2 * stride + at, level * outward + rise * z)


@inlined
def _map_offsets(
    lanes: np.ndarray, own: np.ndarray, part: int, mapped: np.ndarray, first: int
) -> None:
    """Apply a part's matrix, over ln 2."""
    d, stride = len(mapped) - 2, lanes.shape[1] * LANES
    for i in range(d):
        for k in range(first * LANES, stride, LANES):
            total = splat(0.0)
            for j in range(d):
                entry = load(own, (part + PART_HEAD + i * d + j) * LANES)
                total = fma(entry, load(lanes, j * stride + k), total)
            store(mapped, i * stride + k, total * splat(1 / LN2))


@inlined
def _add_part(
    matrix: np.ndarray,
    squares: np.ndarray,
    own: np.ndarray,
    part: int,
    kept: np.ndarray,
    number: int,
    first: int,
) -> None:
    """The first part overwrites the matrix. Roots are taken ahead, as in `correlate`."""
    sill, start, end = load(own, part * LANES), row_start(first), len(matrix) - LANES
    linear = sill * load(own, (part + 1) * LANES) * splat(LN2)
    square = sill * load(own, (part + 2) * LANES) * splat(LN2**2)
    s = following = splat(0.0)
    for at in range(start - 2 * LANES, end, LANES):
        ahead = minimum(sqrt(load(squares, min(at + 2 * LANES, end))), splat(MOST_HALVINGS))
        if at >= start:
            before, decay = load(matrix, at) if number else splat(0.0), half_power(s)
            store(matrix, at, fma(fma(fma(square, s, linear), s, sill), decay, before))
            if len(kept):
                store(kept, 2 * (number * len(matrix) + at), s)
                store(kept, 2 * (number * len(matrix) + at) + LANES, decay)
        s, following = following, ahead


@inlined
def _finish_matrix(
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

    A row holds L D, and becomes L when its own pair of columns comes.
    """
    sound = 2**LANES - 1
    smallest = splat(SMALLEST_PIVOT)
    # A band of rows stays in the nearest cache, while the finished ones pass by.
    height = last + 2 if last <= _CACHED_ROWS else _BAND_ROWS
    for top in range(last % height + 2 - height, last + 1, height):
        end = min(top + height - 1, last)
        for j in range(0, end, 2):
            upper, lower, width = row_start(j), row_start(j + 1), j * LANES
            if j >= top:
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

            # Two columns of two or four rows stay in registers. Past the end, the last is repeated.
            link = load(matrix, lower + width)
            for i in range(max(top, j + 2), end + 1, 4 if HAS_ROOM else 2):
                a, b = row_start(i), row_start(min(i + 1, end))
                c, e = row_start(min(i + 2, end)), row_start(min(i + 3, end))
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
                    if HAS_ROOM:
                        u = load(matrix, c + k)
                        c0, c1 = fnma(u, l0, c0), fnma(u, l1, c1)
                        u = load(matrix, e + k)
                        e0, e1 = fnma(u, l0, e0), fnma(u, l1, e1)
                store(matrix, a + width, a0)
                store(matrix, a + width + LANES, fnma(a0, link, a1))
                store(matrix, b + width, b0)
                store(matrix, b + width + LANES, fnma(b0, link, b1))
                if HAS_ROOM:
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
