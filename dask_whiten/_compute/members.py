"""The source of the kernels of `sharing`: the members of a box, side by side in the vector lanes.

With the box's factors L D L', a member with correlations r needs only y = L^-1 r. Then

    v = 1 - y' D^-1 y        b . z = y' D^-1 (L^-1 z)

and L^-1 z is the same for every member. Each column z is first centred on the nearest neighbour's
value and scaled, in double precision, so the lanes round only its local variation.
"""

import numpy as np

from .jit import inlined
from .local import local_variance
from .matrix import fill_parts, row_start, take_kernel, to_compass
from .simd import LANES, fma, fnma, keep_small, load, maximum, splat, store

PANEL = 4  # rows, or columns, that stay in registers
N_OWN_COLUMNS = 2  # ones and the residuals come before the values
LEAST_V = 1e-12  # rounding hides a smaller one


def solve_members(
    kernels: np.ndarray,
    sphere: bool,
    points: np.ndarray,
    values: np.ndarray,
    residuals: np.ndarray,
    query_points: np.ndarray,
    query_noise: np.ndarray,
    centres: np.ndarray,
    neighbors: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    weights: np.ndarray,
    logs: np.ndarray,
    bands: np.ndarray,
    boxes: np.ndarray,
    is_factored: np.ndarray,
    factored: np.ndarray,
    sums: np.ndarray,
    matrix: np.ndarray,
    second: np.ndarray,
    lanes: np.ndarray,
    mapped: np.ndarray,
    places: np.ndarray,
    own: np.ndarray,
    found: np.ndarray,
    counts: np.ndarray,
    kept: np.ndarray,
    vectors: np.ndarray,
    columns: np.ndarray,
    products: np.ndarray,
    units: np.ndarray,
) -> None:
    """Add the weighted results of some ``boxes`` to the ``sums`` of their members.

    A row of ``sums`` has the sum of b, each b . z, v, the local v, and the log of v's factor.
    """
    d, last, n_values = points.shape[1], lanes.shape[1] - 1, values.shape[1]
    bottom, inverses = row_start(last), (d + 1) * (last + 1) * LANES
    for number in range(len(boxes)):
        if not is_factored[number]:
            continue
        box, factors = boxes[number], factored[number]
        near, count = neighbors[box], neighbors.shape[1]
        while near[count - 1] < 0:
            count -= 1
        total = take_kernel(kernels[min(box, len(kernels) - 1)], own, np.int64(0), d)
        for at in range(len(own)):
            store(own, at * LANES, splat(own[at, 0]))
        for lane in range(LANES):
            counts[lane] = count
        for axis in range(d):
            store(places, axis * LANES, splat(centres[box, axis]))
            for k in range(last):
                offset = points[np.uint64(near[min(k, count - 1)]), axis] - centres[box, axis]
                store(lanes, (axis * (last + 1) + k) * LANES, splat(offset))
        _take_columns(values, residuals, near, count, columns, units)
        for block in range(len(columns)):
            _forward(factors, last, columns, block * last * LANES)
        for k in range(last):
            inverse = factors[(k * (k + 3)) >> 1] if k < count else 0.0
            store(lanes, inverses + k * LANES, splat(inverse))
            store(vectors, (last + 1 + k) * LANES, splat(columns[0, k, 1]))

        for start in range(starts[box], starts[box + 1], LANES):
            n_lanes = min(LANES, starts[box + 1] - start)
            for lane in range(n_lanes):
                query = np.uint64(members[start + lane])
                for axis in range(d):
                    lanes[axis, last, lane] = query_points[query, axis] - centres[box, axis]
                found[lane] = query_noise[query] / total if len(query_noise) else 0.0
            first = last if start > starts[box] else 0
            to_compass(lanes, places, first, sphere)
            fill_parts(matrix, second, lanes, mapped, own, kept, first, last)
            _forward(factors, last, matrix, bottom)
            v = splat(1.0) + load(found, 0)
            for k in range(0, last * LANES, LANES):
                y = load(matrix, bottom + k)
                scaled = y * load(lanes, inverses + k)
                store(matrix, bottom + k, scaled)
                v = fnma(y, scaled, v)
            v = maximum(v, maximum(load(own, 0) + load(found, 0), splat(LEAST_V)))
            store(matrix, bottom + last * LANES, v)
            _multiply(matrix, bottom, columns, N_OWN_COLUMNS + n_values, products)
            if len(residuals):
                local_variance(matrix, lanes, counts, vectors, found)

            for lane in range(n_lanes):
                query, weight = np.uint64(members[start + lane]), weights[start + lane]
                row, sum_of_b = sums[query], np.float64(products[0, lane])
                row[0] += weight * sum_of_b
                for j in range(n_values):
                    local = units[1, j] * np.float64(products[N_OWN_COLUMNS + j, lane])
                    row[1 + j] += weight * (units[0, j] * sum_of_b + local)
                row[n_values + 1] += (
                    weight * total * np.float64(matrix[bottom + last * LANES + lane])
                )
                row[n_values + 2] += weight * np.float64(found[lane])
                if len(bands):
                    band = int(bands[query])
                    below, above = logs[box, band], logs[box, min(band + 1, logs.shape[1] - 1)]
                    row[n_values + 3] += weight * (below + (bands[query] - band) * (above - below))


@inlined
def _take_columns(
    values: np.ndarray,
    residuals: np.ndarray,
    near: np.ndarray,
    count: int,
    columns: np.ndarray,
    units: np.ndarray,
) -> None:
    """Lay the columns out across the lanes. ``units`` gets each one's centre, and its scale."""
    keep_small()
    for k in range(columns.shape[1]):
        columns[0, k, 0] = 1.0
        columns[0, k, 1] = (
            residuals[np.uint64(near[k])] if k < count * (len(residuals) > 0) else 0.0
        )
    for j in range(values.shape[1]):
        centre, scale = values[np.uint64(near[0]), j], 1e-300
        for k in range(count):
            scale = max(scale, abs(values[np.uint64(near[k]), j] - centre))
        units[0, j], units[1, j] = centre, scale
        (block, lane), inverse = divmod(N_OWN_COLUMNS + j, LANES), 1.0 / scale
        for k in range(columns.shape[1]):
            value = values[np.uint64(near[min(k, count - 1)]), j]
            columns[block, k, lane] = (value - centre) * inverse


@inlined
def _forward(factors: np.ndarray, size: int, out: np.ndarray, start: int) -> None:
    """Apply the inverse of one packed L to every lane of ``out``, from ``start`` on."""
    for j in range(0, size, PANEL):
        here, row = start + j * LANES, ((j + 1) * (j + 2) >> 1) + j
        y0 = load(out, here)
        y1 = fnma(splat(factors[row]), y0, load(out, here + LANES))
        row += j + 2
        y2 = fnma(splat(factors[row]), y0, load(out, here + 2 * LANES))
        y2 = fnma(splat(factors[row + 1]), y1, y2)
        row += j + 3
        y3 = fnma(splat(factors[row]), y0, load(out, here + 3 * LANES))
        y3 = fnma(splat(factors[row + 2]), y2, fnma(splat(factors[row + 1]), y1, y3))
        store(out, here + LANES, y1)
        store(out, here + 2 * LANES, y2)
        store(out, here + 3 * LANES, y3)
        for i in range(j + PANEL, size):
            row += i
            rest = fnma(splat(factors[np.uint64(row)]), y0, load(out, start + i * LANES))
            rest = fnma(splat(factors[np.uint64(row + 1)]), y1, rest)
            rest = fnma(splat(factors[np.uint64(row + 2)]), y2, rest)
            store(out, start + i * LANES, fnma(splat(factors[np.uint64(row + 3)]), y3, rest))


@inlined
def _multiply(
    matrix: np.ndarray, start: int, columns: np.ndarray, n_columns: int, products: np.ndarray
) -> None:
    """Multiply each member's row, which is at ``start``, by each of the ``columns``."""
    for j in range(0, n_columns, PANEL):
        block, lane = np.uint64(j // LANES), j % LANES
        a = b = c = d = splat(0.0)
        for k in range(columns.shape[1]):
            y, entries = load(matrix, start + k * LANES), columns[block, k]
            a, b = fma(y, splat(entries[lane]), a), fma(y, splat(entries[lane + 1]), b)
            c, d = fma(y, splat(entries[lane + 2]), c), fma(y, splat(entries[lane + 3]), d)
        store(products, j * LANES, a)
        store(products, (j + 1) * LANES, b)
        store(products, (j + 2) * LANES, c)
        store(products, (j + 3) * LANES, d)
