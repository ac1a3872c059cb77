"""The solves that are compiled, each from the same source with only the code that it needs.

In single precision there are twice the lanes. Rounding then moves an entry of a matrix by about
1e-7, and so a result by about 1e-7 over the smallest pivot. A lane with a pivot below
`SMALLEST_PIVOT` is left unsolved, for double precision to take.
"""

from collections.abc import Callable
from typing import Any

from .batches import solve_batches
from .jit import inlined, variants
from .members import solve_members
from .simd import SINGLE_LANES, Vector, fma, halve, splat_single

SMALLEST_PIVOT = 1e-4

# A fit of (2**-r - 1) / r on [-1/2, 1/2], highest power first. It gives 2**-r to 1e-7.
_POWER = (
    -0.0013218672481634833,
    0.009671697938400135,
    -0.0555089295245127,
    0.24022238002741117,
    -0.6931468559416908,
)
_ROUND = 1.5 * 2.0**23  # adding it leaves the nearest integer in the low bits


@inlined
def _half_power(u: Vector) -> Vector:
    shifted = u + splat_single(_ROUND)
    r = u - (shifted - splat_single(_ROUND))
    value = splat_single(_POWER[0])
    for i in range(1, 5):
        value = fma(value, r, splat_single(_POWER[i]))
    return halve(fma(value, r, splat_single(1.0)), shifted)


_SINGLE = {
    "HAS_CURVES": False,
    "IS_DOUBLE": False,
    "LANES": SINGLE_LANES,
    "splat": splat_single,
    "half_power": _half_power,
    "SMALLEST_PIVOT": SMALLEST_PIVOT,
    "MOST_HALVINGS": 36.0,  # far below the rounding, and far above the slow subnormal numbers
    "LEAST_V": 1e-7,
    "NEGLIGIBLE": 1e-15,
}
(solve_stationary,) = variants([solve_batches], "_stationary", {"HAS_PARTS": False})
_SOURCES: list[Callable[..., Any]] = [solve_batches, solve_members]
solve_doubles, solve_double_members = variants(_SOURCES, "_double", {"HAS_CURVES": False})
solve_singles, solve_single_members = variants(_SOURCES, "_single", _SINGLE)
