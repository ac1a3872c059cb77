"""Kriging one series in space and time, about a level for each date and a lasting pattern.

This wins where the pattern moves or changes smoothly, and on dates with few clear cells.
"""

import numpy as np

from ..._compute.order import textbook_levels
from ..._compute.tree import spatial_order
from ..constants import (
    COARSE_NEIGHBORS,
    COARSE_SHARE,
    FIRST_PACE,
    MOST_COARSE,
    SPACE_TIME_HEAD,
    SPACE_TIME_NEIGHBORS,
    SPACE_TIME_TERMS,
)
from ..kernel.parts import Space
from .chains import Chain, Points, weighed
from .kernel import first_kernel, fitted_kernel

_MOST_CHANGE = 10.0  # of the pace, from the first one
_BATCH = 400_000  # cells whose sets and weights are held at once


class SpaceTime:
    """Hold the cells of a series as points. Each table is (places, dates).

    The ``times`` are in steps. The *pace* is the distance that a step counts as when neighbours
    are chosen.
    """

    def __init__(self, places: Points, sphere: bool, times: np.ndarray, left: np.ndarray) -> None:
        """Fit the kernel to what is ``left`` of the known cells."""
        self._places, self._times = places, times
        self._space = Space(places.points.shape[1], True, sphere)
        self._lay_out(FIRST_PACE * places.spacing)
        if (change := self._fit(left)) != 1:
            self._lay_out(FIRST_PACE * places.spacing * change)
            self._fit(left)

    def _lay_out(self, pace: float) -> None:
        """Order the cells. One is as coarse as the finer of its place and its date."""
        places, times = self._places, pace * self._times
        points = np.column_stack(
            [np.repeat(places.points, len(times), axis=0), np.tile(times, len(places))]
        )
        of_dates = textbook_levels(np.column_stack([times, 0 * times]), np.arange(len(times)))
        self._cells = spatial_order(points)
        levels = np.minimum.outer(places.levels, of_dates).ravel()[self._cells]
        self._points = Points(points[self._cells], levels, SPACE_TIME_NEIGHBORS, places.spacing)

    def _fit(self, left: np.ndarray) -> float:
        """Fit the kernel, and return the factor by which the pace should change."""
        points, values = self._points.points, left.ravel()[self._cells]
        start = first_kernel(points, self._places.spacing)
        terms = self._points.terms(~np.isnan(values), SPACE_TIME_HEAD, 0)
        samples = [(weighed(terms, points, start, self._space.sphere), np.nan_to_num(values))]
        share = SPACE_TIME_TERMS / max(len(terms.cells), 1)
        self._kernel, better = fitted_kernel(points, self._space, start, samples, share)
        if better is None:
            return 1.0
        change = float(np.clip(better.matrix[-1, -1], 1 / _MOST_CHANGE, _MOST_CHANGE))
        return 1.0 if 0.6 < change < 1.6 else change

    def predict(self, left: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
        """Return the table with its wanted gaps filled.

        The coarsest gaps come first, with many neighbours, since the others follow from those.
        """
        values, is_wanted = left.ravel()[self._cells], is_wanted.ravel()[self._cells]
        is_known = ~np.isnan(values)
        points, values = self._points, np.nan_to_num(values)
        is_coarse = points.rank < min(len(values) // COARSE_SHARE, MOST_COARSE)
        self._follow(points.surrounded(is_known, is_coarse, COARSE_NEIGHBORS), values)
        is_known |= is_coarse
        waiting = points.order[(is_wanted & ~is_known)[points.order]]
        for start in range(0, len(waiting), _BATCH):
            is_next = np.zeros(len(values), bool)
            is_next[waiting[start : start + _BATCH]] = True
            self._follow(points.gaps(is_known, is_next), values)
            is_known |= is_next
        filled = np.empty(left.size)
        filled[self._cells] = values
        return filled.reshape(left.shape)

    def _follow(self, gaps: Chain, values: np.ndarray) -> None:
        weighed(gaps, self._points.points, self._kernel, self._space.sphere).follow(values)
