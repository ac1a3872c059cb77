"""Filling one window: a trial under held-out clouds, and then the fill from all observed cells."""

from typing import NamedTuple

import numpy as np

from ..._compute.order import scramble, sort_keys, textbook_levels
from ..._compute.search import nearest
from ..._compute.tree import spatial_order
from ..constants import (
    EMPTY_TRIAL_PLACES,
    LAYER_NEIGHBORS,
    MIX_SCALES,
    MOST_BESIDE,
    TAIL_CELLS,
    TELLING_SHARE,
    TRIAL_CELLS,
)
from .chains import Points
from .clouds import hidden_cells
from .in_time import N_SMOOTHERS, in_steps
from .space_time import SpaceTime
from .sweeps import Sweeper
from .tuning import Trial, Tuning, covering, roughness_of

_GROSS_SPANS = 5.0  # of the middle 99% of a series, beyond it
_LEAST_VARIANCE = 1e-24  # of a series' own, since only an observed cell may have none


class Scene(NamedTuple):
    """Hold a window of a cube. Each table is (series, dates, *place)."""

    values: np.ndarray  # NaN in the gaps
    is_wanted: np.ndarray
    points: np.ndarray  # (*place, d), with NaN for a place that is not known
    sphere: bool
    times: np.ndarray
    is_real: bool = False  # whether the caller has vouched for values that look like gross errors


class Filled(NamedTuple):
    """Hold tables like those of the scene. A series with no observed cell has NaN."""

    mean: np.ndarray
    variance: np.ndarray
    gap: np.ndarray  # in cells, from the nearest observed one of the same layer


def fill_window(scene: Scene, asked: list[int], as_guide: bool = False) -> Filled:
    """Predict the ``asked`` series, at every place that has an observed or a wanted cell.

    With ``as_guide``, the mean is what the other layers alone say of each cell, observed or not.
    The variance is then the part that a model of the observed cells would not know of.
    """
    shape = scene.values.shape
    found = Filled(*np.full((3, *shape), np.nan))
    points = scene.points.reshape(-1, scene.points.shape[-1])
    is_known = ~np.isnan(scene.values)
    is_used = (is_known | scene.is_wanted).any(axis=(0, 1)).ravel() & np.isfinite(points).all(
        axis=1
    )
    used, dates = np.flatnonzero(is_used), np.flatnonzero(np.isfinite(scene.times))
    if not (len(used) and len(dates)):
        return found
    used = used[spatial_order(points[used])]

    def table(cells: np.ndarray) -> np.ndarray:
        return cells.reshape(*shape[:2], -1)[:, dates][..., used]

    is_gap = ~is_known & (scene.is_wanted | is_known.any(axis=(0, 1)))
    window = _Window(scene, points[used], scene.times[dates], table(scene.values))
    wanted = [k for k in asked if window.has_cells(k) and (as_guide or scene.is_wanted[k].any())]
    window.fit(wanted, table(hidden_cells(is_known, is_gap)))
    for series in window.tunings:
        columns = window.guide(series) if as_guide else window.predicted(series)
        for out, column in zip(found, columns, strict=True):
            out.reshape(*shape[:2], -1)[series][np.ix_(dates, used)] = column.T
    return found


class _Window:
    """Hold the fit of a window. Its tables are (places, layers), or (places, dates) of a series."""

    def __init__(
        self, scene: Scene, points: np.ndarray, times: np.ndarray, values: np.ndarray
    ) -> None:
        n = len(points)
        self._levels = textbook_levels(points, np.arange(n))
        apart = self._levels[np.isfinite(self._levels) & (self._levels > 0)]
        spacing = float(np.sqrt(np.quantile(apart, 0.25))) if len(apart) else 1.0
        self._places = Points(
            points, sort_keys(self._levels, np.arange(n)), LAYER_NEIGHBORS, spacing
        )
        self._sphere, self._times = scene.sphere, in_steps(times)
        self._centres, self._units = np.zeros(len(values)), np.ones(len(values))
        for series, own in enumerate(values):
            if not np.isnan(own).all():
                if not scene.is_real:
                    _drop_gross(own, points)
                self._centres[series] = np.nanmean(own)
                self._units[series] = np.nanstd(own) or 1e-6 * abs(self._centres[series]) or 1.0
                own -= self._centres[series]
                own /= self._units[series]
        self._beside = _telling(~np.isnan(values))
        self._values = np.ascontiguousarray(values.reshape(-1, n).T, np.float32)
        self.tunings: dict[int, Tuning] = {}
        self._in_time: dict[int, SpaceTime] = {}

    def _columns(self, series: int) -> slice:
        return slice(series * len(self._times), (series + 1) * len(self._times))

    def has_cells(self, series: int) -> bool:
        return not np.isnan(self._values[:, self._columns(series)]).all()

    def fit(self, wanted: list[int], hidden: np.ndarray) -> None:
        """Fit without the ``hidden`` cells, judge the ``wanted`` series there, and fit to all."""
        if not wanted:
            return
        needed = {*wanted}.union(*(self._beside[series].tolist() for series in wanted))
        for series in {*range(len(hidden))} - needed:
            self._values[:, self._columns(series)] = np.nan
        for series, own in enumerate(hidden):
            is_left = ~np.isnan(self._values[:, self._columns(series)]) & ~own.T
            own &= is_left.any()
        is_hidden = hidden.reshape(-1, len(self._places)).T & ~np.isnan(self._values)
        shown = np.where(is_hidden, np.nan, self._values)
        self._sweeper = Sweeper(self._places, self._sphere, self._times, shown, self._beside)
        self._sweeper.sweep()
        self._sweeper.fit_kernels(wanted)
        self._sweeper.sweep()
        for series in wanted:
            self.tunings[series] = Tuning.of(
                self._trial(series, is_hidden[:, self._columns(series)])
            )
        self._sweeper.reveal(self._values)
        self._sweeper.sweep()
        self._sweeper.sweep()

    def _from_layers(self, series: int) -> tuple[Filled, np.ndarray]:
        """Return the sweeps' prediction, before any tuning, and the inherited part of its variance.

        A date with no known cell gets the series' usual mix, about the level that others suggest.
        """
        sweeper, columns = self._sweeper, self._columns(series)
        mean = sweeper.means[:, columns] + sweeper.levels[columns]
        variance, inherited, gap = np.zeros((3, *mean.shape))
        gap -= np.inf
        empty = np.flatnonzero(~sweeper.is_known[columns].any(axis=1)).tolist()
        levels = sweeper.guessed_levels(series) if empty else np.empty(0)
        usual = self._error_if_empty(series, levels) if empty else 0.0
        for date, layer in enumerate(range(columns.start, columns.stop)):
            if date in empty:
                summaries, _, error = sweeper.summaries(layer)
                pattern = sweeper.patterned(layer, sweeper.mixers[series].usual(summaries))
                mean[:, date], gap[:, date] = levels[date] + pattern, np.inf
                variance[:, date] = inherited[:, date] = usual * error
            elif len(cells := sweeper.links[layer].gaps.cells):
                gap[cells, date] = sweeper.links[layer].gap_sizes
                variance[cells, date] = sum(sweeper.doubts[layer])
                inherited[cells, date] = sweeper.doubts[layer].inherited
        return Filled(mean, variance, gap), inherited

    def _error_if_empty(self, series: int, levels: np.ndarray) -> float:
        """Predict each observed date as if it were empty. Return the variance for an error of 1."""
        sweeper, squares = self._sweeper, []
        cells = self._places.order[:EMPTY_TRIAL_PLACES]
        for layer in sweeper.layers_of(series).tolist():
            summaries, dates, error = sweeper.summaries(layer)
            if len(dates):
                coef = sweeper.mixers[series].usual(summaries)
                guess = sweeper.patterned(layer, coef, len(cells)) + levels[layer % len(levels)]
                known = cells[sweeper.is_known[layer, cells]]
                centre = sweeper.means[cells, layer].mean() - sweeper.means[:, layer].mean()
                squares.append((self._values[known, layer] - centre - guess[known]) ** 2 / error)
        every = np.concatenate([[], *squares])
        # Errors on a few dates tell little, and those of one date share its level's.
        scarcity = (len(squares) + 1) / max(len(squares) - 1, 0.5)
        return scarcity * covering(every, np.ones(len(every)), 1.0, TAIL_CELLS / 100)

    def _roughness(self, series: int) -> np.ndarray:
        sweeper = self._sweeper
        layers = sweeper.layers_of(series).tolist()
        cells = np.concatenate([sweeper.links[layer].terms.cells for layer in layers])
        squares = np.concatenate([sweeper.mixes[layer].squares for layer in layers])
        return roughness_of(self._places, cells, squares)

    def _in_space_and_time(
        self, series: int, mean: np.ndarray, is_wanted: np.ndarray
    ) -> np.ndarray:
        """Return how far space-time kriging is from the layers' ``mean``, at the wanted cells."""
        is_known = self._sweeper.is_known[self._columns(series)].T
        is_seen = is_known.any(axis=0)
        if is_seen.sum() < 2 or not is_wanted.any():
            return np.zeros(mean.shape)
        levels = mean.mean(axis=0)
        lasting = self._sweeper.mixers[series].shared[:N_SMOOTHERS, MIX_SCALES // 2].sum()
        base = levels + np.clip(lasting, 0, 1) * (mean - levels)[:, is_seen].mean(axis=1)[:, None]
        left = np.where(is_known, mean - base, np.nan)
        if series not in self._in_time:
            where = self._places, self._levels, self._sphere, self._times
            self._in_time[series] = SpaceTime(*where, left)
        return np.where(
            is_wanted, base + self._in_time[series].predict(left, is_wanted) - mean, 0.0
        )

    def _trial(self, series: int, is_hidden: np.ndarray) -> Trial:
        (mean, variance, gap), _ = self._from_layers(series)
        draw = scramble(np.arange(is_hidden.size)).reshape(is_hidden.shape) / 2.0**64 + 0.5
        is_tried = is_hidden & (draw * is_hidden.sum() < TRIAL_CELLS)
        change = self._in_space_and_time(series, mean, is_tried)
        place, date = np.nonzero(is_tried)
        error = self._values[:, self._columns(series)][is_tried] - mean[is_tried]
        tried = gap[is_tried], date, error, change[is_tried], variance[is_tried]
        return Trial(*tried, self._roughness(series)[place])

    def _factors(self, series: int, gap: np.ndarray) -> np.ndarray:
        tuning = self.tunings[series]
        factors = tuning.factor(gap, self._roughness(series)[:, None])
        return np.where(gap == np.inf, tuning.gain_if_empty, factors)

    def _in_units(
        self, series: int, mean: np.ndarray, variance: np.ndarray, gap: np.ndarray
    ) -> Filled:
        unit, variance = self._units[series], np.maximum(variance, _LEAST_VARIANCE)
        cells = np.exp(gap) / self._places.spacing
        return Filled(self._centres[series] + unit * mean, unit**2 * variance, cells)

    def predicted(self, series: int) -> Filled:
        """Return the blend of one series."""
        (mean, variance, gap), _ = self._from_layers(series)
        shares = np.where(gap == -np.inf, 0.0, self.tunings[series].share(gap))
        mean += shares * self._in_space_and_time(series, mean, shares > 0)
        self._in_time.pop(series, None)
        return self._in_units(series, mean, variance * self._factors(series, gap), gap)

    def guide(self, series: int) -> Filled:
        """Return what the other layers say of each cell of one series."""
        (mean, _, gap), inherited = self._from_layers(series)
        for layer in self._sweeper.layers_of(series).tolist():
            column = mean[:, layer % len(self._times)]
            column[:] = column.mean() + self._sweeper.patterned(
                layer, self._sweeper.mixes[layer].coef
            )
        return self._in_units(series, mean, inherited * self._factors(series, gap), gap)


def _telling(is_known: np.ndarray) -> list[np.ndarray]:
    """List for each series the others that are observed in its gaps. The nearest come first.

    Gaps that all series share on every date are left out of the count.
    """
    is_seen, found = is_known.any(axis=(0, 1)), []
    for series, own in enumerate(is_known):
        is_gap = ~own & is_seen
        least, others = TELLING_SHARE * np.count_nonzero(is_gap), list[int]()
        for other in np.argsort(np.abs(np.arange(len(is_known)) - series), kind="stable")[1:]:
            if len(others) < MOST_BESIDE and np.count_nonzero(is_gap & is_known[other]) > least:
                others.append(other)
        found.append(np.array(others, np.intp))
    return found


def _drop_gross(values: np.ndarray, points: np.ndarray) -> None:
    """Blank the cells of a (dates, places) series that are far beyond it, and stand alone."""
    known = values[~np.isnan(values)]
    low, high = np.quantile(known[:: 1 + len(known) // 100_000], [0.005, 0.995])
    excess = np.maximum(low - values, values - high) / (high - low) if high > low else 0 * values
    dates, cells = np.nonzero(excess > _GROSS_SPANS)
    if len(cells):
        n = len(points)
        around = nearest(points, np.arange(n), points[cells], np.full(len(cells), n), min(9, n))[0]
        is_alone = (excess[dates[:, None], around] > 1).sum(axis=1) <= 3
        values[dates[is_alone], cells[is_alone]] = np.nan
