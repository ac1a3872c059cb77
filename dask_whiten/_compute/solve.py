"""The batched conditional solve.

For a query i with neighbours C (Heaton, Millane and Rhodes, 2025, equations 2.4 to 2.8):

    b = R(C,C)^-1 R(C,i)        v = R(i,i) - R(i,C) b        whitened z = (z_i - b . z_C) / sqrt(v)
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import ahead
from .correlation import make_curve
from .jit import cache_folder, must_compile
from .matrix import LAST_JITTER, PART_HEAD, Correlation, in_lanes, work_arrays
from .simd import LANES, aligned
from .variants import solve_doubles, solve_singles, solve_stationary

_NONE = np.empty(0)
NO_CORRELATION = Correlation(0.0, make_curve(0.5, 1.0), None)
NOT_FINITE = "The adaptive kernel holds a value that is not finite. Fit it again."

#: Takes the chosen queries and where to mark the solved ones. Counts those that needed a jitter.
Solver = Callable[[np.ndarray, np.ndarray], int]


class Rows(NamedTuple):
    """One side of a solve."""

    points: np.ndarray  # (n, d)
    values: np.ndarray  # (n, columns)
    noise: np.ndarray  # (n,) added to the diagonal of R, or (0,) for none


class OwnKernels(NamedTuple):
    """A kernel for each set of neighbours, as `matrix` describes it."""

    kernels: np.ndarray  # (sets, width), or (1, width) for all
    sphere: bool
    factors: np.ndarray = _NONE  # (q,): what multiplies v
    is_single: bool = False  # in single precision, for each set whose pivots allow it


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
    directions = np.empty((0, 0)) if directions is None else directions
    q, m = neighbors.shape
    out = out or allocate(q, known.values.shape[1], residuals is not None, len(directions))
    problem = _Problem(model, known, queries, neighbors, place, predicting, shares, residuals)
    waiting = np.arange(q, dtype=np.int32)
    for dtype in precisions(model):
        solve = problem.solver(m + m % 2, directions, out, np.empty((0, 0), dtype))
        n_jittered = solve(waiting, is_solved := np.empty(len(waiting), bool))
        if not len(waiting := waiting[~is_solved]):
            return out._replace(n_jittered=out.n_jittered + n_jittered)
    if isinstance(model, OwnKernels):
        raise ValueError(NOT_FINITE)
    raise ValueError(
        f"A correlation matrix is not positive definite, even with {LAST_JITTER:g} added to "
        "its diagonal. Use a larger nugget or a less smooth kernel."
    )


def precisions(model: Correlation | OwnKernels) -> list[type]:
    """Return the types in which to try a solve, in turn."""
    is_single = isinstance(model, OwnKernels) and model.is_single
    return [np.float32, np.float64] if is_single else [np.float64]


def factoring(
    model: OwnKernels,
    known: Rows,
    centres: np.ndarray,
    neighbors: np.ndarray,
    shares: np.ndarray | None,
    factored: np.ndarray,
) -> Solver:
    """Return a function that only factors some sets, into the first rows of ``factored``."""
    # A centre stands in for the query. With as much noise as sill, its own pivot is always sound.
    sills = model.kernels[:, 1 :: PART_HEAD + centres.shape[1] ** 2].sum(axis=1)
    noise = np.broadcast_to(sills, len(centres)).copy()
    queries = Rows(centres, np.empty((0, 0)), noise)
    problem = _Problem(model, known, queries, neighbors, np.empty(0, np.int32), False, shares, None)
    m = math.isqrt(2 * factored.shape[1])
    return problem.solver(m, np.empty((0, 0)), allocate(0, 0), factored)


class _Problem(NamedTuple):
    """Hold the arguments of `condition`."""

    model: Correlation | OwnKernels
    known: Rows
    queries: Rows
    neighbors: np.ndarray
    place: np.ndarray
    predicting: bool
    shares: np.ndarray | None
    residuals: np.ndarray | None

    def solver(self, m: int, directions: np.ndarray, out: Solved, factored: np.ndarray) -> Solver:
        """Set up the kernel for an even ``m`` neighbours, in the precision of ``factored``."""
        d, dtype = self.known.points.shape[1], factored.dtype.type
        correlation, own = NO_CORRELATION, self.model
        solve = solve_singles if dtype is np.float32 else solve_doubles
        if not isinstance(own, OwnKernels):
            solve = solve_stationary
            correlation, own = own, OwnKernels(np.array([[1 - own.sill]]), False)
        ahead.wait(solve)
        return functools.partial(
            solve,
            correlation.numbers(d),
            own.kernels,
            own.sphere,
            own.factors,
            *self.known,
            _NONE if self.shares is None else np.ascontiguousarray(self.shares),
            _NONE if self.residuals is None else self.residuals,
            directions,
            *self.queries,
            self.neighbors,
            self.place,
            self.predicting,
            out.block,
            _NONE if out.local_v is None else out.local_v,
            np.empty((0, 2, 0)) if out.derivatives is None else out.derivatives,
            factored,
            *work_arrays(m + 1, d, own.kernels.shape[1], len(directions) > 0, dtype),
            in_lanes(dtype, 2, m + 1),
            in_lanes(dtype, 1 + 2 * directions.shape[1]).ravel(),
            in_lanes(dtype),
            aligned(self.known.values.shape[1] + 2 * LANES),
        )


def allocate(q: int, n_columns: int, has_residuals: bool = False, n_directions: int = 0) -> Solved:
    """Return a result that several calls can fill."""
    block = np.empty((q, n_columns + 2))
    if n_directions:
        return Solved(block, derivatives=np.empty((q, 2, n_directions)))
    return Solved(block, local_v=np.empty(q) if has_residuals else None)


def prepare(has_spare_core: bool) -> bool:
    """Say whether the kernels have yet to be compiled. If so, a spare core starts on the solve."""
    is_cold = must_compile(solve_stationary)
    if is_cold and has_spare_core and cache_folder(solve_stationary):
        ahead.start()
    return is_cold
