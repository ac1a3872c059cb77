"""Filling one window: a trial under held-out clouds, and then the fill from all observed cells."""

from typing import NamedTuple

import numpy as np

from ..._compute.order import textbook_levels
from ..._compute.search import nearest
from ..._compute.tree import spatial_order
from ..constants import LAYER_NEIGHBORS, MOST_BESIDE, TELLING_SHARE
from .chains import Points
from .clouds import hidden_cells
from .in_time import in_steps
from .roughness import Roughness
from .series import Filled, Series
from .sweeps import Sweeper

_GROSS_SPANS = 5.0  # of the middle 99% of a series, beyond it
_GROSS_SAMPLE = 100_000


class Scene(NamedTuple):
    """Hold a window of a cube. Each table is (series, dates, *place)."""

    values: np.ndarray  # NaN in the gaps
    is_wanted: np.ndarray
    points: np.ndarray  # (*place, d), with NaN for a place that is not known
    sphere: bool
    times: np.ndarray
    is_real: bool = False  # whether the caller has vouched for values that look like gross errors


def fill_window(scene: Scene, asked: list[int], as_guide: bool = False) -> Filled:
    """Predict the ``asked`` series, at every place that has an observed or a wanted cell.

    The tables are like the scene's, and distances count in cells. A series with no observed cell
    has NaN. With ``as_guide``, they are those of `Series.guide`.
    """
    shape = scene.values.shape
    found = Filled(*np.full((3, *shape), np.nan))
    points, is_known = scene.points.reshape(-1, scene.points.shape[-1]), ~np.isnan(scene.values)
    is_used = (is_known | scene.is_wanted).any(axis=(0, 1)).ravel()
    used = np.flatnonzero(is_used & np.isfinite(points).all(axis=1))
    used, dates = used[spatial_order(points[used])], np.flatnonzero(np.isfinite(scene.times))

    def table(cells: np.ndarray) -> np.ndarray:
        return cells.reshape(*shape[:2], -1)[:, dates][..., used]

    values = table(scene.values)
    asked = [k for k in asked if np.isfinite(values[k]).any()]
    asked = [k for k in asked if as_guide or scene.is_wanted[k].any()]
    if not asked:
        return found
    places = _ordered(points[used])
    centres, units = np.array([_standardise(own, places, scene.is_real) for own in values]).T
    is_gap = ~is_known & (scene.is_wanted | is_known.any(axis=(0, 1)))
    is_hidden, times = table(hidden_cells(is_known, is_gap)), in_steps(scene.times[dates])
    for series in _fitted(places, scene.sphere, times, values, is_hidden, asked):
        k, (mean, variance, size) = (
            series.number,
            series.guide() if as_guide else series.predicted(),
        )
        own = centres[k] + units[k] * mean, units[k] ** 2 * variance, size - np.log(places.spacing)
        for out, cells in zip(found, own, strict=True):
            out.reshape(*shape[:2], -1)[k][np.ix_(dates, used)] = cells.T
    return found


def _ordered(points: np.ndarray) -> Points:
    levels = textbook_levels(points, np.arange(len(points)))
    apart = levels[np.isfinite(levels) & (levels > 0)]
    spacing = float(np.sqrt(np.quantile(apart, 0.25))) if len(apart) else 1.0
    return Points(points, levels, LAYER_NEIGHBORS, spacing)


def _fitted(
    places: Points,
    sphere: bool,
    times: np.ndarray,
    values: np.ndarray,
    is_hidden: np.ndarray,
    asked: list[int],
) -> list[Series]:
    """Sweep without the hidden cells, tune the ``asked`` series on those, and sweep with all."""
    beside = _telling(~np.isnan(values))
    needed = {*asked}.union(*(beside[k].tolist() for k in asked))
    values[[k for k in range(len(values)) if k not in needed]] = np.nan
    is_hidden &= ~np.isnan(values)
    is_hidden &= (~np.isnan(values) & ~is_hidden).any(axis=(1, 2), keepdims=True)
    values = np.ascontiguousarray(values.reshape(-1, len(places)).T, np.float32)
    is_hidden = is_hidden.reshape(-1, len(places)).T

    sweeper = Sweeper(places, sphere, times, np.where(is_hidden, np.nan, values), beside)
    sweeper.sweep()
    sweeper.fit_kernels(asked)
    sweeper.sweep()
    roughness = Roughness(places)
    every = [Series(sweeper, roughness, k) for k in asked]
    for series in every:
        series.tune(values[:, series.columns], is_hidden[:, series.columns])
    sweeper.reveal(values)
    sweeper.sweep()
    sweeper.sweep()
    sweeper.finish()
    return every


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


def _standardise(values: np.ndarray, places: Points, is_real: bool) -> tuple[float, float]:
    """Centre and scale a (dates, places) series in place. Returns its centre and its unit."""
    if np.isnan(values).all():
        return 0.0, 1.0
    if not is_real:
        _drop_gross(values, places.points)
    centre = float(np.nanmean(values))
    unit = float(np.nanstd(values)) or 1e-6 * abs(centre) or 1e-6
    values -= centre
    values /= unit
    return centre, unit


def _drop_gross(values: np.ndarray, points: np.ndarray) -> None:
    """Blank the cells of a series that are far beyond it, unless those around them are too."""
    known = values[~np.isnan(values)]
    low, high = np.quantile(known[:: 1 + len(known) // _GROSS_SAMPLE], [0.005, 0.995])
    excess = np.maximum(low - values, values - high) / (high - low) if high > low else 0 * values
    dates, cells = np.nonzero(excess > _GROSS_SPANS)
    if len(cells):
        n = len(points)
        around = nearest(points, np.arange(n), points[cells], np.full(len(cells), n), min(9, n))[0]
        is_alone = (excess[dates[:, None], around] > 1).sum(axis=1) <= 3
        values[dates[is_alone], cells[is_alone]] = np.nan
