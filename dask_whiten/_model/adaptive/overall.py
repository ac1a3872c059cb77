"""The overall kernel: one exponential part, and then whatever else the data pay for.

Terms count equally, and the row of rank r is drawn with a chance that falls as 1 / r. Every size of
gap then has the same say, where the likelihood itself would listen to the shortest distances only.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._compute.matrix import PART_HEAD
from ..._compute.normal import add_products
from ..._engine.tile.field import log_gaps, parts_of
from ..estimation.scoring import bounded_step
from ..estimation.terms import Terms
from .axes import ROUGH, SMOOTH, STATION, Axes, Space
from .sample import Sample, Scored, fit_tails, log_density

PILOT_HEAD, HEAD = 700, 2_500  # the ranks up to which every term is drawn
_PILOT_NEIGHBORS = 20
_MOST_SMOOTH_PARTS = 2
_ANISOTROPY_SPREAD = 0.7  # of its prior, in half the log of a ratio
_LONGEST_STEP = 1.5
_LEAST_SHARE = 1e-3  # of v at some size of gap, for a part to stay


class Fit(NamedTuple):
    axes: Axes
    kernel: np.ndarray  # (1, width)
    coef: np.ndarray
    freedom: float
    scored: Scored
    value: float  # the log-likelihood, with the prior on anisotropy

    def merit(self) -> float:
        """The Bayesian information criterion, as a log-likelihood."""
        return self.value - len(self.axes) * math.log(len(self.scored.v)) / 2

    def shares(self) -> np.ndarray:
        """(terms, parts): how much of v is each part's."""
        return self.scored.slopes[:, 0, self.axes.names == "height"]


class Climber:
    """Fisher scoring within bounds, on one sample."""

    def __init__(self, terms: Terms, space: Space, head: int) -> None:
        self.space = space
        self.sample = Sample(terms.take(terms.draw < head / terms.rank), space.sphere)
        gaps = log_gaps(self.sample.known.points, self.sample.queries.points, self.sample.neighbors)
        gaps = gaps[np.abs(gaps) < 300]
        self.extent = math.log(math.hypot(*np.ptp(terms.coords, axis=0)))
        self.gaps = np.quantile(gaps, [0.02, 0.3, 0.8]) if len(gaps) else np.full(3, self.extent)

    def at(self, axes: Axes, kernel: np.ndarray, coef: np.ndarray, freedom: float) -> Fit:
        scored, coef = self.sample.score(kernel, coef, axes, freedom)
        value = (log_density(scored.squares, freedom) - np.log(scored.v) / 2).sum()
        value -= (self._precision(axes) * axes.place(kernel) ** 2).sum() / 2
        return Fit(axes, kernel, coef, freedom, scored, float(value))

    def _precision(self, axes: Axes) -> np.ndarray:
        return (axes.names == "anisotropy") / _ANISOTROPY_SPREAD**2

    def _bounds(self, axes: Axes) -> np.ndarray:
        limits = {
            "nugget": (-25.0, 5.0),
            "height": (-25.0, 8.0),
            "smoothness": (0.0, 1.0),
            "range": (-self.extent - 4, 3 - self.gaps[0]),
            "anisotropy": (-5.0, 5.0),
        }
        return np.array([limits[name] for name in axes.names]).T

    def climb(self, fit: Fit, n_iterations: int, tolerance: float = 0.5) -> Fit:
        axes, radius = fit.axes, _LONGEST_STEP
        precision, bounds = self._precision(axes), self._bounds(axes)
        damping = 0.3
        for _ in range(n_iterations):
            gradients, rows = fit.scored.scores(fit.freedom)
            information, place = np.diag(precision + damping), axes.place(fit.kernel)
            add_products(information, rows.reshape(-1, len(axes)), np.ones(2 * len(rows)))
            information += np.triu(information, 1).T
            gradient = gradients.sum(axis=0) - precision * place
            low, high = np.clip(bounds - place, -radius, radius)
            step = bounded_step(gradient, information, np.minimum(low, 0), np.maximum(high, 0))
            promise = (gradient * step).sum() - np.einsum("i,ij,j", step, information, step) / 2
            if promise < tolerance:
                break
            trial = self.at(axes, axes.move(fit.kernel, step[None]), fit.coef, fit.freedom)
            if trial.value - fit.value < promise / 4:
                radius, damping = np.abs(step).max() / 2, 4 * damping
            else:
                radius, damping = min(2 * radius, _LONGEST_STEP), max(damping / 4, 0.3)
            fit = trial if trial.value > fit.value else fit
        return fit

    def with_tails(self, fit: Fit) -> Fit:
        freedom, scale = fit_tails(fit.scored.squares)
        step = math.log(scale) * fit.axes.is_variance
        return self.at(fit.axes, fit.axes.move(fit.kernel, step[None]), fit.coef, freedom)

    def wider(self, fit: Fit, kind: str, part: np.ndarray) -> Fit:
        axes = Axes(self.space, (*fit.axes.kinds, kind), fit.axes.anisotropic)
        return self.at(axes, np.append(fit.kernel, part)[None], fit.coef, fit.freedom)


def fit_overall(terms: Terms, space: Space, start: np.ndarray, coef: np.ndarray) -> Fit:
    """Choose the parts on a pilot sample. ``start`` is an exponential kernel, (1, width)."""
    is_large = terms.rank.max() > PILOT_HEAD
    pilot = Climber(terms.nearer(_PILOT_NEIGHBORS) if is_large else terms, space, PILOT_HEAD)
    best = pilot.with_tails(pilot.at(Axes(space, (ROUGH,), False), start, coef, 64.0))
    best = pilot.climb(best, 6)
    best = _with_anisotropy(pilot, _with_stations(pilot, best))
    for _ in range(_MOST_SMOOTH_PARTS):
        wider = _with_anisotropy(pilot, _with_smooth_part(pilot, best))
        if wider.axes.kinds == best.axes.kinds:
            break
        best = pilot.with_tails(wider)
    best = _pruned(pilot, best)
    if not is_large:
        return pilot.climb(best, 10, 0.1)
    whole = Climber(terms, space, HEAD)
    return whole.climb(whole.at(best.axes, best.kernel, best.coef, best.freedom), 8)


def _better(pilot: Climber, best: Fit, starts: list[Fit], n_trials: int = 3) -> Fit:
    """Climb a little from each start, and on from the highest if it shows promise."""
    trial = max((pilot.climb(start, n_trials) for start in starts), key=lambda fit: fit.value)
    if trial.value < best.value - 20:
        return best
    trial = pilot.climb(trial, 12)
    return trial if trial.merit() > best.merit() else best


def _with_anisotropy(pilot: Climber, best: Fit) -> Fit:
    axes = Axes(pilot.space, best.axes.kinds, True)
    if len(axes) == len(best.axes):
        return best
    kernels, space = [best.kernel], pilot.space
    spans = np.ptp(pilot.sample.known.points[:, : space.n_space], axis=0)
    if (
        not space.sphere
        and SMOOTH not in axes.kinds
        and (len(spans) > 2 or spans.max() > 5 * spans.min())
    ):
        # Between boreholes, a range that suits the depth leaves no correlation and so no slope.
        for axis in np.argsort(spans)[:3]:
            kernels.append(best.kernel.copy())
            others = [k for k in range(space.n_space) if k != axis]
            matrix = parts_of(kernels[-1], space.d)[0, 0, PART_HEAD:].reshape(space.d, space.d)
            matrix[others, others] /= 30
    return _better(pilot, best, [pilot.at(axes, k, best.coef, best.freedom) for k in kernels])


def _with_stations(pilot: Climber, best: Fit) -> Fit:
    space, sample = pilot.space, pilot.sample
    if not space.timed:
        return best
    places = sample.known.points[:, : space.n_space]
    squares = ((places[sample.neighbors] - places[sample.terms.sets[:, :1]]) ** 2).sum(axis=2)
    squares = squares[sample.neighbors >= 0]
    if (squares == 0).sum() < len(sample) / 10 or not squares.any():
        return best
    matrix = (
        np.diag(np.arange(space.d) < space.n_space) * 1e3 / math.sqrt(squares[squares > 0].min())
    )
    part = np.append([np.median(best.scored.v) / 3, 0.0, 0.0], matrix)
    return _better(pilot, best, [pilot.wider(best, STATION, part)])


def _with_smooth_part(pilot: Climber, best: Fit) -> Fit:
    """Start one at each of a short, a middling and a long range, in the rough part's shape."""
    d, starts = pilot.space.d, []
    rough = parts_of(best.kernel, d)[0, 0]
    shape = rough[PART_HEAD:].reshape(d, d)
    shape = shape / np.linalg.det(shape) ** (1 / d)
    low, middle, high = np.quantile(best.scored.v, [0.1, 0.4, 0.85])
    for gap, height in zip(
        np.add(pilot.gaps, [0.3, 0.7, 1.0]), (low, 2 * middle, 3 * high), strict=True
    ):
        part = np.append([height, 1.0, 0.1], shape * math.exp(-gap))
        halved = best.axes.move(best.kernel, -0.7 * (best.axes.names == "height")[None])
        starts.append(pilot.wider(best._replace(kernel=halved), SMOOTH, part))
    return _better(pilot, best, starts)


def _pruned(pilot: Climber, best: Fit) -> Fit:
    kept = np.quantile(best.shares(), 0.95, axis=0) > _LEAST_SHARE
    if kept.all() or not kept.any():
        return best
    axes = Axes(pilot.space, tuple(np.array(best.axes.kinds)[kept].tolist()), best.axes.anisotropic)
    kernel = np.append(best.kernel[0, 0], parts_of(best.kernel, pilot.space.d)[0, kept])
    return pilot.at(axes, kernel[None], best.coef, best.freedom)
