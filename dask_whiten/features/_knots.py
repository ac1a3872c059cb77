"""Radial functions on nested grids of knots. Arrays in, sparse matrices out."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._api.estimators.rowwise import Extent, batches
from .._api.estimators.sphere import Places, SphereMap
from .._base.checks import check_choice
from .._base.records import record
from .._compute.sphere import EARTH_RADIUS

_SCALE_IN_SPACINGS = 2.5
_MOST_KNOTS = 2_000_000
_ENTRIES_AT_ONCE = 2_000_000
_HEMISPHERE = 2**0.5 * EARTH_RADIUS * (1 + 1e-9)  # its radius on the equal-area map
_ROUNDING_KM = 1e-6

#: Measures each block of the training rows' complete coordinates, and merges the results.
Walk = Callable[[Callable[[np.ndarray], Any], Callable[[Any, Any], Any]], Any]


def _wendland(d: np.ndarray) -> np.ndarray:
    return (1 - d) ** 6 * (35 * d**2 + 18 * d + 3) / 3


def _gaussian(d: np.ndarray) -> np.ndarray:
    return np.exp(-(d**2))


def _bisquare(d: np.ndarray) -> np.ndarray:
    return (1 - d**2) ** 2


# Each function, and the scaled distance from which it counts as zero.
FUNCTIONS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], float]] = {
    "wendland": (_wendland, 1.0),
    "gaussian": (_gaussian, 3.0),
    "bisquare": (_bisquare, 1.0),
}


def check_function(function: str) -> None:
    check_choice("function", function, tuple(FUNCTIONS))


@record("knot grids")
@dataclass(frozen=True)
class KnotGrids:
    """Hold the knots of each level, in the unit cube that the training box is mapped to.

    On the sphere, that box is on the ``chart``.
    """

    function: str
    lower: np.ndarray
    extent: np.ndarray
    knots: tuple[np.ndarray, ...]
    chart: SphereMap | None = None

    @classmethod
    def fit(cls, places: Places, walk: Walk, n_levels: int, function: str) -> "KnotGrids":
        """Lay knots over the training rows, and keep those whose function reaches one."""
        chart, lower, extent = _choose_box(places, walk)
        is_global = chart is not None and chart.centre is None
        n_axes = 2 if is_global else np.count_nonzero(extent)
        total = sum((_intervals(level) + 1) ** int(n_axes) for level in range(n_levels))
        if total > _MOST_KNOTS:
            raise ValueError(
                f"{n_levels} levels over {n_axes} coordinates need {total:,} knots, and the limit "
                f"is {_MOST_KNOTS:,}. Lower n_levels, or name fewer columns in coords."
            )
        if is_global:
            knots = [(_spiral(level) - lower) / extent for level in range(n_levels)]
        else:
            knots = [_grid(level, extent > 0) for level in range(n_levels)]
        full = cls(function, lower, extent, tuple(knots), chart)
        return full.select(walk(full.reached, np.logical_or)) if n_levels else full

    @property
    def sizes(self) -> list[int]:
        return [len(knots) for knots in self.knots]

    @property
    def n_coords(self) -> int:
        return len(self.lower) if self.chart is None else 2

    def locations(self) -> np.ndarray:
        """Return the knots in the caller's coordinates, from coarse to fine."""
        knots = self.lower + self.extent * np.concatenate(self.knots)
        return knots if self.chart is None else self.chart.from_km(knots)

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        """Map points to the unit cube. An axis along which no training row varies becomes 0."""
        if self.chart is not None:
            points = self.chart.to_km(points)
        return (points - self.lower) / np.where(self.extent > 0, self.extent, np.inf)

    def evaluate(self, points: np.ndarray) -> sparse.csr_matrix:
        """Return the functions at finite points (n, d), with shape (n, knots)."""
        return sparse.vstack(list(self._blocks(points)), format="csr")

    def reached(self, points: np.ndarray) -> np.ndarray:
        """Mark the knots whose function is above zero at one of the points or more."""
        used = np.zeros(sum(self.sizes), dtype=bool)
        for block in self._blocks(points):
            used[block.indices] = True
        return used

    def select(self, used: np.ndarray) -> "KnotGrids":
        """Keep the knots that ``used`` marks. It runs over all levels, from coarse to fine."""
        masks = np.split(used, np.cumsum(self.sizes)[:-1])
        kept = tuple(knots[mask] for knots, mask in zip(self.knots, masks, strict=True))
        return replace(self, knots=kept)

    def _blocks(self, points: np.ndarray) -> Iterable[sparse.csr_matrix]:
        """Yield the functions at the points, a batch of rows at a time."""
        function, support = FUNCTIONS[self.function]
        per_row = int((2 * support * _SCALE_IN_SPACINGS) ** np.count_nonzero(self.extent))
        trees = [KDTree(knots) for knots in self.knots]
        for rows in batches(len(points), _ENTRIES_AT_ONCE // per_row):
            tree = KDTree(self.to_unit(points[rows]))
            levels = []
            for level, knots in enumerate(trees):
                scale = _SCALE_IN_SPACINGS / _intervals(level)
                # Gridded data lie on the rim of a support, where rounding must not keep a knot.
                reach = support * scale * (1 - 1e-9)
                pairs = tree.sparse_distance_matrix(knots, reach, output_type="ndarray")
                entries = (function(pairs["v"] / scale), (pairs["i"], pairs["j"]))
                levels.append(sparse.csr_matrix(entries, shape=(tree.n, knots.n)))
            yield sparse.hstack(levels, format="csr")


def _choose_box(places: Places, walk: Walk) -> tuple[SphereMap | None, np.ndarray, np.ndarray]:
    """Return the chart, and the lowest corner and the sides of the box that becomes the unit cube.

    Rows within a hemisphere get the equal-area map about their centre.
    """
    chart = places.chart()
    if chart is None:
        return None, places.extent.lower, places.extent.upper - places.extent.lower
    flat = chart._replace(centre=places.centre)

    def measure(points: np.ndarray) -> Extent:
        mapped = flat.to_km(points)
        return Extent.of(np.column_stack([mapped, np.hypot(*mapped.T)]))

    box = walk(measure, Extent.merge)
    if box.upper[2] <= _HEMISPHERE:
        extent = (box.upper - box.lower)[:2]
        return flat, box.lower[:2], np.where(extent > _ROUNDING_KM, extent, 0.0)
    # The Earth gets the area of the unit square, so that as many knots are as far apart.
    side = np.full(3, np.sqrt(4 * np.pi) * EARTH_RADIUS)
    return chart, -side / 2, side


def _grid(level: int, varies: np.ndarray) -> np.ndarray:
    """Lay a full grid over the unit cube. An axis that does not vary gets one knot."""
    shape = np.where(varies, _intervals(level) + 1, 1).tolist()
    return np.indices(shape).reshape(len(shape), -1).T / _intervals(level)


def _spiral(level: int) -> np.ndarray:
    """Spread as many knots as a square grid has evenly over the Earth, on a Fibonacci lattice."""
    steps = np.arange((_intervals(level) + 1) ** 2)
    height = 1 - (2 * steps + 1) / len(steps)
    ring = np.sqrt(1 - height**2)
    angle = steps * np.pi * (3 - np.sqrt(5))
    return EARTH_RADIUS * np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height])


def _intervals(level: int) -> int:
    """Count the steps between knots along one side, at a level that is numbered from 0."""
    return 9 * 2**level
