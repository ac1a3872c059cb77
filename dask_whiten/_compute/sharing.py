"""The conditional solve for queries that share their neighbours, a box at a time.

A query is a member of a few boxes, and gets the weighted mean of their b and of their v.
"""

from typing import NamedTuple

import numpy as np

from . import ahead
from .jit import kernel
from .matrix import in_lanes, work_arrays
from .members import N_OWN_COLUMNS, PANEL
from .simd import keep_small
from .solve import NOT_FINITE, OwnKernels, Rows, Solved, allocate, factoring, precisions
from .variants import solve_double_members, solve_single_members

_FACTORED_BYTES = 2**21  # that wait for their members, in cache


class SharedSets(NamedTuple):
    centres: np.ndarray  # (boxes, d): the places of the kernels
    neighbors: np.ndarray  # (boxes, m)
    starts: np.ndarray  # (boxes + 1,): of each box's members
    members: np.ndarray  # which query each is
    weights: np.ndarray  # of each member, which sum to 1 for a query


class Factors(NamedTuple):
    """Hold the log of what multiplies v, which is linear between some bands."""

    logs: np.ndarray = np.empty((0, 0))  # (boxes, bands)
    bands: np.ndarray = np.empty(0)  # (queries,): where among them each lies


def condition_shared(
    model: OwnKernels,
    known: Rows,
    queries: Rows,
    sets: SharedSets,
    place: np.ndarray,
    factors: Factors,
    shares: np.ndarray | None = None,
    residuals: np.ndarray | None = None,
) -> Solved:
    """Solve as `solve.condition` does. ``model`` has a kernel for each box, or one for all.

    A box's own pivots decide its precision. The order in which a query's boxes are added up
    follows from them alone, so its result does not depend on the other queries.
    """
    (q, d), n_values = queries.points.shape, known.values.shape[1]
    m = -(-sets.neighbors.shape[1] // PANEL) * PANEL
    sums, waiting = np.zeros((q, n_values + 4)), np.arange(len(sets.centres), dtype=np.int32)
    problem = (
        *(model.kernels, model.sphere, known.points, known.values),
        np.empty(0) if residuals is None else residuals,
        *(queries.points, queries.noise, *sets, *factors),
    )
    for dtype in precisions(model):
        solve = solve_single_members if dtype is np.float32 else solve_double_members
        n_lanes, packed = len(in_lanes(dtype)), m * (m + 1) // 2
        n_blocks = -(-(N_OWN_COLUMNS + n_values) // n_lanes)
        work = (
            *work_arrays(m + 1, d, model.kernels.shape[1], dtype=dtype),
            in_lanes(dtype, 2, m + 1),
            in_lanes(dtype, n_blocks, m),
            in_lanes(dtype, n_blocks * n_lanes),
            np.empty((2, n_values)),
        )
        step = n_lanes * max(_FACTORED_BYTES // (64 * packed), 1)
        factored = np.empty((min(step, len(waiting)), packed), dtype)
        factor = factoring(model, known, sets.centres, sets.neighbors, shares, factored)
        ahead.wait(solve)
        is_factored = np.empty(len(waiting), bool)
        for start in range(0, len(waiting), step):
            some = waiting[start : start + step], is_factored[start : start + step]
            factor(*some)
            solve(*problem, *some, factored, sums, *work)
        if not len(waiting := waiting[~is_factored]):
            out = allocate(q, n_values, residuals is not None)
            local_v = np.empty(0) if out.local_v is None else out.local_v
            _whiten(sums, queries.values, place, out.block, local_v)
            return out
    raise ValueError(NOT_FINITE)


@kernel
def _whiten(
    sums: np.ndarray, values: np.ndarray, place: np.ndarray, block: np.ndarray, local_v: np.ndarray
) -> None:
    """Turn the ``sums`` of `solve_members` into the arrays of `Solved`."""
    keep_small()
    n_values = block.shape[1] - 2
    for i in range(len(place)):
        row, v = block[np.uint64(place[i])], sums[i, n_values + 1] * np.exp(sums[i, n_values + 3])
        scale = 1.0 / np.sqrt(v)
        row[0], row[n_values + 1] = (1.0 - sums[i, 0]) * scale, v
        for j in range(values.shape[1]):
            row[1 + j] = (values[i, j] - sums[i, 1 + j]) * scale
        for j in range(values.shape[1], n_values):
            row[1 + j] = sums[i, 1 + j]
        if len(local_v):
            local_v[np.uint64(place[i])] = sums[i, n_values + 2]
