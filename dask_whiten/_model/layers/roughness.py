"""Where the mixes leave more than usual, and where less: a factor on the variance for each cell."""

import numpy as np

from ..._compute.weighted import sum_at
from ..._engine.tile.field import Shares, shares_of
from ..constants import ROUGHNESS_PRIOR
from .chains import Points

_LASTING, _OF_A_DATE = (256, 16, 4), (256, 64)  # places for each knot, from coarse to fine
_FEWEST_KNOTS, _FEWEST_CELLS = 4, 5
_LARGEST_SQUARE = 16.0


class Roughness:
    """Smooth squared surprises over a window's places, on knots that each lean on coarser ones."""

    def __init__(self, places: Points) -> None:
        self._knots: dict[int, tuple[int, Shares]] = {}
        for size in {*_LASTING, *_OF_A_DATE}:
            if (n := len(places) // size) >= _FEWEST_KNOTS:
                knots = places.points[np.sort(places.order[:n])]
                self._knots[size] = n, shares_of(knots, places.points)

    def __call__(self, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a factor for each place, and one for each (place, date) beyond that.

        ``squares`` is (dates, places), with NaN where there is none.
        """
        is_there = ~np.isnan(squares)
        is_there &= is_there.sum(axis=1, keepdims=True) >= _FEWEST_CELLS
        squares = np.where(is_there, squares, 0.0)
        means = squares.sum(axis=1) / np.maximum(is_there.sum(axis=1), 1)
        is_there &= means[:, None] > 0
        squares = np.minimum(squares / np.maximum(means, 1e-300)[:, None], _LARGEST_SQUARE)
        lasting = self._smoothed(
            squares.sum(axis=0)[:, None], is_there.sum(axis=0)[:, None], _LASTING
        )
        return lasting[:, 0], self._smoothed(squares.T / lasting, is_there.T, _OF_A_DATE)

    def _smoothed(self, sums: np.ndarray, counts: np.ndarray, sizes: tuple[int, ...]) -> np.ndarray:
        factors, counts = np.ones(sums.shape), np.ascontiguousarray(counts, float)
        for n, shares in (self._knots[size] for size in sizes if size in self._knots):
            totals = sum_at(n, *shares, np.ascontiguousarray(sums / factors)) + ROUGHNESS_PRIOR
            factors *= shares(totals / (sum_at(n, *shares, counts) + ROUGHNESS_PRIOR))
        return factors
