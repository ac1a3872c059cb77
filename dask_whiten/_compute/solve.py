"""The batched conditional solve: eight small systems side by side, one in each vector lane.

For a query i with neighbours C (Heaton, Millane and Rhodes, 2025, equations 2.4 to 2.8):

    b = R(C,C)^-1 R(C,i)        v = R(i,i) - R(i,C) b        whitened z = (z_i - b . z_C) / sqrt(v)
"""

import math
from typing import Any, NamedTuple

import numpy as np

from . import ahead
from .correlation import make_curve
from .jit import cache_folder, inlined, kernel, must_compile
from .local import differentiate, local_variance, surprises
from .matrix import (
    LAST_JITTER,
    Correlation,
    back_substitute,
    fill_and_factor,
    row_start,
    take_kernel,
    work_arrays,
)
from .simd import LANES, aligned, fma, load, splat, sqrt, store

_NONE = np.empty(0)
_NO_CORRELATION = Correlation(0.0, make_curve(0.5, 1.0), None)


class Rows(NamedTuple):
    """One side of a solve."""

    points: np.ndarray  # (n, d)
    values: np.ndarray  # (n, columns)
    noise: np.ndarray  # (n,) added to the diagonal of R, or (0,) for none


class OwnKernels(NamedTuple):
    """A kernel for each query, as `matrix` describes it."""

    kernels: np.ndarray  # (q, width), or (1, width) for all
    sphere: bool
    factors: np.ndarray = _NONE  # (q,): what multiplies v


class Solved(NamedTuple):
    """A query has the same row in each array.

    The columns of ``block`` are: the whitened intercept; the whitened values, for as many columns
    as the queries have; ``b . z_C`` for the remaining known columns; and v.
    """

    block: np.ndarray
    n_jittered: int = 0  # rows that were numerically singular, and were solved with a jitter
    local_v: np.ndarray | None = None  # v, as the scatter of the neighbours' residuals has it
    derivatives: np.ndarray | None = None  # (q, 2, n): of log v, and of the mean over sqrt(v)


def padded_values(n_rows: int, n_columns: int) -> np.ndarray:
    """Allocate the values of the known rows, with the slack that `condition` reads past them."""
    values = np.empty((n_rows + LANES, n_columns))
    values[n_rows:] = 0.0
    return values


def with_padding(values: np.ndarray) -> np.ndarray:
    """Return a padded copy, unless these are the first rows of an array that has the slack."""
    whole: Any = values.base
    has_slack = getattr(whole, "shape", None) == (len(values) + LANES, values.shape[1])
    if has_slack and whole[:-LANES].__array_interface__ == values.__array_interface__:
        return whole
    padded = padded_values(*values.shape)
    padded[: len(values)] = values
    return padded


def condition(
    model: Correlation | OwnKernels,
    known: Rows,
    queries: Rows,
    neighbors: np.ndarray,
    place: np.ndarray,
    *,
    predicting: bool = False,
    shares: np.ndarray | None = None,
    residuals: np.ndarray | None = None,
    directions: np.ndarray | None = None,
    out: Solved | None = None,
) -> Solved:
    """Condition each query on its ``neighbors`` (q, m), which index ``known`` or are -1.

    ``known.values`` comes from `padded_values`, and a known row may have only ``shares`` of the
    nugget. Its ``residuals`` give `Solved.local_v` or, with ``directions``, derivatives.
    Each direction is a combination of those of `local.differentiate`.
    Query i fills row ``place[i]`` of the result, which may be that of `allocate`.

    When ``predicting``, a query that repeats a noiseless known point has v = 0 and whitened values
    of 0.
    """
    if len(known.values) < len(known.points) + LANES:
        raise ValueError("the known values lack their padding")
    (q, m), n_columns, d = neighbors.shape, known.values.shape[1], known.points.shape[1]
    size = m + m % 2 + 1  # columns are factored in pairs
    correlation, own = _NO_CORRELATION, model
    if not isinstance(own, OwnKernels):
        correlation, own = own, OwnKernels(np.array([[1 - own.sill]]), False)
    directions = np.empty((0, 0)) if directions is None else directions
    out = out or allocate(q, n_columns, residuals is not None, len(directions))
    work = work_arrays(size, d, own.kernels.shape[1], len(directions) > 0)
    ahead.wait()
    n_jittered = _solve(
        correlation.numbers(d),
        *own,
        *known,
        _NONE if shares is None else np.ascontiguousarray(shares),
        _NONE if residuals is None else residuals,
        directions,
        *queries,
        neighbors,
        place,
        predicting and correlation.sill == 1.0,
        out.block,
        _NONE if out.local_v is None else out.local_v,
        np.empty((0, 2, 0)) if out.derivatives is None else out.derivatives,
        *work,
        aligned(2 * size * LANES).reshape(2, size, LANES),
        aligned(n_columns + (2 + 2 * directions.shape[1]) * LANES),
        np.empty(LANES),
    )
    if n_jittered < 0 and own is model:
        raise ValueError("The adaptive kernel holds a value that is not finite. Fit it again.")
    if n_jittered < 0:
        raise ValueError(
            f"A correlation matrix is not positive definite, even with {LAST_JITTER:g} added to "
            "its diagonal. Use a larger nugget or a less smooth kernel."
        )
    return out._replace(n_jittered=out.n_jittered + n_jittered)


def allocate(q: int, n_columns: int, has_residuals: bool = False, n_directions: int = 0) -> Solved:
    """Return a result that several calls can fill."""
    block = np.empty((q, n_columns + 2))
    if n_directions:
        return Solved(block, derivatives=np.empty((q, 2, n_directions)))
    return Solved(block, local_v=np.empty(q) if has_residuals else None)


def prepare(has_spare_core: bool) -> bool:
    """Say whether the kernels have yet to be compiled. If so, a spare core starts on the solve."""
    is_cold = must_compile(_solve)
    if is_cold and has_spare_core and cache_folder(_solve):
        ahead.start()
    return is_cold


@kernel
def _solve(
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
    matrix: np.ndarray,
    second: np.ndarray,
    lanes: np.ndarray,
    mapped: np.ndarray,
    own: np.ndarray,
    jitter: np.ndarray,
    counts: np.ndarray,
    kept: np.ndarray,
    vectors: np.ndarray,
    sums: np.ndarray,
    totals: np.ndarray,
) -> int:
    (n, m), d, last = neighbors.shape, points.shape[1], lanes.shape[1] - 1
    weights, n_jittered = row_start(last), 0
    for start in range(0, n, LANES):
        repeats, n_lanes = 0, min(LANES, n - start)
        for lane in range(LANES):
            query, count = min(start + lane, n - 1), m
            near = neighbors[query]
            totals[lane] = take_kernel(kernels[min(query, len(kernels) - 1)], own, lane, d)
            while count and near[count - 1] < 0:
                count -= 1
            same = interpolates and count > 0
            for axis in range(d):
                for k in range(count):
                    lanes[axis, k, lane] = points[np.uint64(near[k]), axis]
                for k in range(count, last + 1):
                    lanes[axis, k, lane] = query_points[query, axis]
                same = same and lanes[axis, 0, lane] == lanes[axis, last, lane]
            for k in range(count if len(noise) else 0):
                part = (shares[near[k]] - 1.0) * own[0, lane] if len(shares) else 0.0
                lanes[d, k, lane] = noise[near[k]] / totals[lane] + part
            lanes[d, last, lane] = query_noise[query] / totals[lane] if len(query_noise) else 0.0
            for k in range(last if len(residuals) else 0):
                vectors[1, k, lane] = residuals[np.uint64(near[k])] if k < count else 0.0
            same = same and lanes[d, 0, lane] == 0.0 and lanes[d, last, lane] == 0.0
            repeats |= int(same) << lane
            counts[lane] = 0 if same else count

        if not fill_and_factor(
            stationary, sphere, matrix, second, lanes, mapped, own, jitter, counts, kept
        ):
            return -1
        back_substitute(matrix, last)
        for lane in range(n_lanes):
            query, count = start + lane, counts[lane]
            n_jittered += jitter[lane] > 0.0
            v = matrix[weights + last * LANES + lane] * totals[lane]
            v *= factors[query] if len(factors) else 1.0
            scale = 1.0 / math.sqrt(v)
            if repeats >> lane & 1:
                matrix[weights + lane], count, v, scale = 1.0, 1, 0.0, 0.0
            row, n_whitened = block[place[query]], query_values.shape[1]
            total = _weighted_sums(matrix, weights + lane, neighbors[query], count, values, sums)
            row[0], row[-1] = (1.0 - total) * scale, v
            for column in range(n_whitened):
                row[1 + column] = (query_values[query, column] - sums[column]) * scale
            for column in range(n_whitened, values.shape[1]):
                row[1 + column] = sums[column]

        if len(residuals):
            surprises(matrix, vectors)
        if len(local_v):
            local_variance(matrix, lanes, counts, vectors, sums)
            for lane in range(n_lanes):
                local_v[place[start + lane]] = sums[lane]
        if len(derivatives):
            differentiate(matrix, kept, lanes, mapped, own, vectors, sums)
            to_variance = splat(1.0) / load(matrix, len(matrix) - LANES)
            to_mean = sqrt(to_variance / load(totals, 0))
            for axis in range(len(directions)):
                of_variance = of_mean = splat(0.0)
                for k in range(directions.shape[1]):
                    share = splat(directions[axis, k])
                    of_variance = fma(share, load(sums, 2 * k * LANES), of_variance)
                    of_mean = fma(share, load(sums, (2 * k + 1) * LANES), of_mean)
                store(second, 0, of_variance * to_variance)
                store(second, LANES, of_mean * to_mean)
                for lane in range(n_lanes):
                    derivatives[place[start + lane], 0, axis] = second[lane]
                    derivatives[place[start + lane], 1, axis] = second[LANES + lane]
    return n_jittered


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
    for column in range(0, max(n_columns, 1), 2 * LANES):
        low = high = splat(0.0)
        # Without a second vector of columns, the first is read again.
        step = LANES if column + LANES < n_columns else 0
        total = 0.0
        for k in range(count):
            weight = matrix[np.uint64(first + k * LANES)]
            total += weight
            if n_columns:
                at = near[k] * n_columns + column
                low = fma(splat(weight), load(values, at), low)
                high = fma(splat(weight), load(values, at + step), high)
        store(sums, column, low)
        store(sums, column + LANES, high)
    return total
