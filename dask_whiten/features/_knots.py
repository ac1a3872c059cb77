"""Radial functions on nested grids of knots. Arrays in, sparse matrices out."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._api.estimators.rowwise import batches
from .._base.checks import check_choice
from .._base.records import record

_SCALE_IN_SPACINGS = 2.5
_MOST_KNOTS = 2_000_000
_ENTRIES_AT_ONCE = 2_000_000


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
    """The knots of each level, in the unit cube that the training box is mapped to."""

    function: str
    lower: np.ndarray
    extent: np.ndarray
    knots: tuple[np.ndarray, ...]

    @classmethod
    def spanning(
        cls, lower: np.ndarray, upper: np.ndarray, n_levels: int, function: str
    ) -> "KnotGrids":
        """Lay full grids over a box. An axis with no extent gets one knot."""
        varies = upper > lower
        axes = int(varies.sum())
        total = sum((_intervals(level) + 1) ** axes for level in range(n_levels))
        if total > _MOST_KNOTS:
            raise ValueError(
                f"{n_levels} levels over {axes} coordinates need {total:,} knots, and the limit "
                f"is {_MOST_KNOTS:,}. Lower n_levels, or name fewer columns in coords."
            )
        knots = []
        for level in range(n_levels):
            shape = np.where(varies, _intervals(level) + 1, 1).tolist()
            knots.append(np.indices(shape).reshape(len(shape), -1).T / _intervals(level))
        return cls(function, lower, upper - lower, tuple(knots))

    @property
    def sizes(self) -> list[int]:
        return [len(knots) for knots in self.knots]

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        return (points - self.lower) / np.where(self.extent > 0, self.extent, np.inf)

    def evaluate(self, points: np.ndarray) -> sparse.csr_matrix:
        """Return the functions at finite points (n, d), with shape (n, knots)."""
        return sparse.vstack(list(self._blocks(points)), format="csr")

    def reached(self, points: np.ndarray) -> np.ndarray:
        """Mark the knots whose function is not zero at every one of the points."""
        used = np.zeros(sum(self.sizes), dtype=bool)
        for block in self._blocks(points):
            used[block.indices] = True
        return used

    def select(self, used: np.ndarray) -> "KnotGrids":
        masks = np.split(used, np.cumsum(self.sizes)[:-1])
        return replace(self, knots=tuple(k[m] for k, m in zip(self.knots, masks, strict=True)))

    def _blocks(self, points: np.ndarray) -> Iterable[sparse.csr_matrix]:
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


def _intervals(level: int) -> int:
    return 9 * 2**level
