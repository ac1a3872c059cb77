"""One series of a window: its two candidates, their trial under clouds, and their blend."""

from typing import NamedTuple

import numpy as np

from ..._compute.order import uniform
from ..constants import (
    EMPTY_TRIAL_PLACES,
    HINT_POWERS,
    MIX_SCALES,
    SURE_SHARE,
    TAIL_CELLS,
    TRIAL_CELLS,
)
from .in_time import N_SMOOTHERS
from .roughness import Roughness
from .space_time import SpaceTime
from .sweeps import Sweeper
from .tuning import Blend, Gaps, Spread, covering

_REACH = 0.15  # of a window's extent: how far a few cells tell of their date
_LEAST_VARIANCE = 1e-24  # of the series' own, since only an observed cell may have none


class Filled(NamedTuple):
    """Hold a prediction, its variance, and the log of the distance to its layer's nearest cell."""

    mean: np.ndarray
    variance: np.ndarray
    size: np.ndarray


class Series:
    """Follow one series through the sweeps. Each table is (places, dates)."""

    def __init__(self, sweeper: Sweeper, roughness: Roughness, number: int) -> None:
        self._sweeper, self._roughness, self.number = sweeper, roughness, number
        n_dates = len(sweeper.times)
        self.columns = slice(number * n_dates, (number + 1) * n_dates)
        self._in_time: SpaceTime | None = None

    def tune(self, truth: np.ndarray, is_hidden: np.ndarray) -> None:
        """Set the blend and the variance, while the sweeps still lack the hidden cells."""
        mean, gaps = self._from_layers()
        draw = uniform(np.arange(is_hidden.size)).reshape(is_hidden.shape)
        is_tried = is_hidden & (draw * is_hidden.sum() < TRIAL_CELLS)
        change = self._from_space_and_time(mean, is_tried)[is_tried]
        gaps, date, error = gaps.take(is_tried), np.nonzero(is_tried)[1], (truth - mean)[is_tried]
        usual = 0.0 if len(self._sweeper.beside[self.number]) else 0.5  # kriging has no other bands
        self._blend = Blend.of(gaps.size, date, error, change, usual)
        share, is_part = self._blend(gaps.size), np.isfinite(gaps.size)
        blended = date, error - share * change, change * (share > 0)
        self._spread = Spread.of(gaps.take(is_part), *(each[is_part] for each in blended))

    def predicted(self) -> Filled:
        """Return the blend of the two candidates."""
        mean, gaps = self._from_layers()
        share = np.where(gaps.size == -np.inf, 0.0, self._blend(gaps.size))
        change = self._from_space_and_time(mean, share > 0)
        self._in_time = None
        variance, is_part = self._blend.gain_if_empty * gaps.variance, np.isfinite(gaps.size)
        variance[is_part] = self._spread(gaps.take(is_part), change[is_part])
        return Filled(mean + share * change, variance, gaps.size)

    def guide(self) -> Filled:
        """Return what the other layers alone say of each cell, and the variance of their gaps."""
        sweeper, (mean, gaps) = self._sweeper, self._from_layers()
        for layer in sweeper.layers_of(self.number).tolist():
            column = mean[:, layer - self.columns.start]
            column[:] = column.mean() + sweeper.patterned(layer, sweeper.mixes[layer].coef)
        is_empty = gaps.size == np.inf
        factors = np.where(is_empty, self._blend.gain_if_empty, self._spread.by_size(gaps.size))
        return Filled(mean, factors * gaps.inherited, gaps.size)

    def _from_layers(self) -> tuple[np.ndarray, Gaps]:
        """Return the sweeps' prediction. The size of the gap is minus infinity at a known cell."""
        sweeper, columns = self._sweeper, self.columns
        mean = sweeper.means[:, columns] + sweeper.levels[columns]
        variance, inherited, size = np.zeros(mean.shape), np.zeros(mean.shape), mean - np.inf
        lasting, passing = self._roughness(sweeper.fine_squares(self.number))
        for layer in sweeper.layers_of(self.number).tolist():
            links, date = sweeper.links[layer], layer - columns.start
            if len(cells := links.gaps.cells):
                doubt = sweeper.doubts[layer]
                size[cells, date], inherited[cells, date] = links.gap_sizes, doubt.inherited
                variance[cells, date] = doubt.own + doubt.inherited
        variance = np.maximum(variance, _LEAST_VARIANCE)
        gaps = Gaps(
            size, variance, inherited, np.broadcast_to(lasting[:, None], mean.shape), passing
        )
        if (sweeper.clear[columns] < SURE_SHARE).any():
            self._complete_thin_dates(mean, gaps)
        return mean, gaps

    def _complete_thin_dates(self, mean: np.ndarray, gaps: Gaps) -> None:
        """Give an empty date the series' usual mix, about the level that the others suggest.

        Far from the few cells of a thin date, one knows as little as on an empty one.
        """
        sweeper, first = self._sweeper, self.columns.start
        thinness = (1 - sweeper.clear[self.columns] / SURE_SHARE).clip(0)
        levels, of_level = sweeper.guessed_levels(self.number)
        roughness = gaps.lasting[:, 0] ** HINT_POWERS[0]
        usual, drift = self._error_of_patterns(mean, roughness), self._drift(thinness == 0)
        reach = max(_REACH * np.hypot.reduce(np.ptp(sweeper.places.points, axis=0)), 1e-300)
        for date in np.flatnonzero(thinness).tolist():
            coef, error = sweeper.usual_mix(first + date)
            if not sweeper.clear[first + date]:
                mean[:, date] = levels[date] + sweeper.patterned(first + date, coef)
                gaps.size[:, date] = np.inf
            farness = np.expm1(-np.exp(gaps.size[:, date]) / reach) ** 2
            if_empty = of_level[date] + roughness * (usual * error + drift[date])
            more = (thinness[date] * farness * if_empty - gaps.variance[:, date]).clip(0)
            gaps.variance[:, date] += more
            gaps.inherited[:, date] += more

    def _error_of_patterns(self, mean: np.ndarray, roughness: np.ndarray) -> float:
        """Predict each observed date's pattern as if it were empty, to scale a smoother's error."""
        sweeper, squares = self._sweeper, []
        cells, layers = sweeper.places.order[:EMPTY_TRIAL_PLACES], sweeper.layers_of(self.number)
        for layer in layers.tolist() if len(layers) > 1 else ():
            date, (coef, error) = layer - self.columns.start, sweeper.usual_mix(layer)
            guess = mean[cells, date].mean() + sweeper.patterned(layer, coef, len(cells))
            known = cells[sweeper.is_known[layer, cells]]
            squares.append(((mean[:, date] - guess) ** 2 / roughness)[known] / error)
        every = np.concatenate([[], *squares])
        return covering(every, np.ones(len(every)), 1.0, TAIL_CELLS / 100)

    def _drift(self, is_seen: np.ndarray) -> np.ndarray:
        """Return what each date's distance from the observed ones adds to its pattern's variance.

        That follows how much more the observed patterns differ at that lag than at a step.
        """
        sweeper, times = self._sweeper, self._sweeper.times
        some = sweeper.draws[sweeper.places.order[:EMPTY_TRIAL_PLACES]]
        patterns = some[:, self.columns][:, is_seen]
        first, second = np.triu_indices(patterns.shape[1], 1)
        if not len(first):
            return np.zeros(len(times))
        squares = ((patterns[:, first] - patterns[:, second]) ** 2).mean(axis=0, dtype=float)
        lags = np.abs(times[is_seen][first] - times[is_seen][second])
        half_octaves = np.rint(2 * np.log2(lags.clip(1)))
        _, band, counts = np.unique(half_octaves, return_inverse=True, return_counts=True)
        lags, squares = (np.bincount(band, each) / counts for each in (lags, squares))
        nearest = np.abs(times[:, None] - times[is_seen]).min(axis=1)
        return np.interp(nearest, lags, np.maximum.accumulate(squares) - squares[0])

    def _from_space_and_time(self, mean: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
        """Return how far space-time kriging is from the layers' ``mean``, at the wanted cells.

        It works about each date's level, and as much of each place's mean as lasts in the mixes.
        """
        sweeper = self._sweeper
        is_known = sweeper.is_known[self.columns].T
        is_seen = is_known.any(axis=0)
        if is_seen.sum() < 2 or not is_wanted.any():
            return np.zeros(mean.shape)
        levels = mean.mean(axis=0)
        lasting = sweeper.mixers[self.number].shared[:N_SMOOTHERS, MIX_SCALES // 2].sum()
        base = levels + np.clip(lasting, 0, 1) * (mean - levels)[:, is_seen].mean(axis=1)[:, None]
        left = np.where(is_known, mean - base, np.nan)
        if self._in_time is None:
            self._in_time = SpaceTime(sweeper.places, sweeper.sphere, sweeper.times, left)
        return np.where(is_wanted, base + self._in_time.predict(left, is_wanted) - mean, 0.0)
