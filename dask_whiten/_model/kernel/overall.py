"""The overall kernel: one exponential part, and then whatever else the data pay for.

Terms count equally, and the row of rank r is drawn with a chance that falls as 1 / r. Every size of
gap then has the same say, where the likelihood itself would listen to the shortest distances only.
"""

import itertools
import math

import numpy as np

from ..._compute.columns import column_summary, solve_normal
from ..._compute.matrix import PART_HEAD
from ..._engine.tile.embedding import Embedding
from ..._engine.tile.field import parts_of
from ..constants import (
    ANISOTROPY_PRIOR,
    CHANCE_GAIN,
    DAMPING,
    FEWER_NEIGHBORS,
    FREEDOMS,
    HEAD,
    IDLE_SHARE,
    MOST_SMOOTH_PARTS,
    NUGGET_SLOPE,
    OUT_OF_REACH,
    PART_TOLERANCE,
    PILOT_HEAD,
)
from .likelihood import Evaluation, Likelihood, fit_tails
from .parameters import Prior
from .parts import SMOOTH, STATION, Axes, Parts
from .scoring import highest, maximize
from .terms import Terms

_FIRST_NUGGET = 0.05  # of v among close rows


class _Climber:
    """Fits parts to one sample of terms."""

    def __init__(self, terms: Terms, unit: np.ndarray, start: Parts) -> None:
        self.likelihood, self.space, self._start = Likelihood(terms, unit), start.axes.space, start
        self.points, gaps = start.embedding(terms.coords), terms.gaps(start.embedding)
        gaps = gaps[np.abs(gaps) < 300]
        low, high, _ = column_summary(self.points)
        self.spans = high - low
        self._extent = math.log(math.hypot(*self.spans))
        self.gaps = np.quantile(gaps, [0.02, 0.3, 0.8]) if len(gaps) else np.full(3, self._extent)

    def at(self, axes: Axes, kernel: np.ndarray, freedom: float) -> Evaluation[Parts]:
        limits = {
            "nugget": (-25.0, 5.0),
            "sill": (-25.0, 8.0),
            "smoothness": (0.0, 1.0),
            "range": (-self._extent - 4, 3 - self.gaps[0]),
            "anisotropy": (-5.0, 5.0),
        }
        parts = Parts(axes, self.space.field(kernel), self._start.embedding, self._start.variance)
        low, high = np.array([limits[name] for name in parts.names]).T
        prior = Prior(np.zeros(len(axes)), parts.are("anisotropy") / ANISOTROPY_PRIOR**2)
        return self.likelihood(parts.replace(low=low, high=high, prior=prior, freedom=freedom))

    def climb(
        self, fit: Evaluation[Parts], n: int, tolerance: float = PART_TOLERANCE
    ) -> Evaluation[Parts]:
        return maximize(self.likelihood, fit, n_iterations=n, tolerance=tolerance)

    def with_tails(self, fit: Evaluation[Parts]) -> Evaluation[Parts]:
        (freedom, scale), parts = fit_tails(fit.squares[:, 0]), fit.parameters
        moved = parts.at(parts.vector + math.log(scale) * parts.axes.is_variance)
        return self.likelihood(moved.replace(freedom=freedom))

    def wider(self, parts: Parts, kind: str, part: np.ndarray) -> Evaluation[Parts]:
        axes = Axes(self.space, (*parts.axes.kinds, kind), parts.axes.anisotropic)
        return self.at(axes, np.append(parts.field.kernels, part)[None], parts.freedom)

    def better(
        self, best: Evaluation[Parts], starts: list[Evaluation[Parts]], cost: float | None = None
    ) -> Evaluation[Parts]:
        """Climb a little from each start, and on from the highest.

        Each further parameter must then gain its ``cost``, which by default is the BIC's.
        """
        trial = highest(self.climb(start, 3) for start in starts)
        if trial.value < best.value - OUT_OF_REACH:
            return best
        trial = self.climb(trial, 12)
        n_more = len(trial.parameters.names) - len(best.parameters.names)
        cost = math.log(len(best.v)) / 2 if cost is None else cost
        return trial if trial.value - best.value > n_more * cost else best


def fit_overall(
    terms: Terms, unit: np.ndarray, start: Parts
) -> tuple[Evaluation[Parts], Embedding | None, bool]:
    """Choose the parts on a pilot sample, from an exponential ``start``.

    Also returns a better embedding, if the neighbours should be searched again, and whether the
    nugget had to be raised.
    """
    is_large = terms.rank.max() > PILOT_HEAD
    few = terms.nearer(FEWER_NEIGHBORS) if is_large else terms
    climber = _Climber(few.head(PILOT_HEAD), unit, start)
    best = climber.at(start.axes, start.field.kernels, FREEDOMS[-1])
    best = climber.climb(climber.with_tails(best), 6)
    best = _with_anisotropy(climber, _with_stations(climber, best))
    for _ in range(MOST_SMOOTH_PARTS):
        wider = _with_anisotropy(climber, _with_smooth_part(climber, best))
        if wider.parameters.axes.kinds == best.parameters.axes.kinds:
            break
        best = climber.with_tails(wider)
    if is_large:
        climber, parts = _Climber(terms.head(HEAD), unit, start), best.parameters
        best = climber.climb(climber.at(parts.axes, parts.field.kernels, parts.freedom), 8)
    else:
        best = climber.climb(best, 10, PART_TOLERANCE / 5)
    best = best._replace(derivatives=climber.likelihood.derivatives(best))
    if is_raised := _lacks_nugget(climber, best):
        best = _with_raised_nugget(climber, best)
    log_variance = climber.likelihood.derivatives(best).log_variance
    better = best.parameters.better_embedding(log_variance)
    return _without_idle_parts(climber, best, log_variance), better, is_raised


def _lacks_nugget(climber: _Climber, best: Evaluation[Parts]) -> bool:
    """Say whether the nugget is less than one standard error above 0."""
    is_nugget = best.parameters.are("nugget")
    _, information = climber.likelihood.score(best, climber.likelihood.derivatives(best))
    information = information + DAMPING * np.eye(len(is_nugget))
    variance_of_log = solve_normal(np.column_stack([information, is_nugget]))[is_nugget].item()
    return variance_of_log > 1


def _with_raised_nugget(climber: _Climber, best: Evaluation[Parts]) -> Evaluation[Parts]:
    """Climb under a prior that keeps the nugget about as large as the rows allow.

    Rows tell little of what happens between them. The likelihood is often highest with no nugget,
    or with a very short part in its place, and a second reading would then have no error at all.
    """
    parts, is_nugget = best.parameters, best.parameters.are("nugget")
    assert parts.prior is not None
    start = math.log(_FIRST_NUGGET * np.quantile(best.v, 0.1))
    raised = parts.at(np.where(is_nugget, np.maximum(parts.vector, start), parts.vector))
    raised = raised.replace(prior=parts.prior._replace(slope=NUGGET_SLOPE * is_nugget))
    return climber.climb(climber.likelihood(raised), 6, PART_TOLERANCE / 5)


def _without_idle_parts(
    climber: _Climber, best: Evaluation[Parts], log_variance: np.ndarray
) -> Evaluation[Parts]:
    """A smooth field with noise leaves nothing to the rough part, which every solve pays for."""
    parts, kernel = best.parameters, best.parameters.field.kernels
    each = parts_of(kernel, climber.space.d)[0]
    shares = np.quantile(log_variance[parts.are("sill")], 0.99, axis=1)
    is_used = np.maximum(shares, each[:, 0] / each[:, 0].sum()) > IDLE_SHARE
    if is_used.all() or not is_used[np.array(parts.axes.kinds) != STATION].any():
        return best
    kinds = tuple(itertools.compress(parts.axes.kinds, is_used))
    axes = Axes(climber.space, kinds, parts.axes.anisotropic)
    return climber.at(axes, np.append(kernel[0, 0], each[is_used])[None], parts.freedom)


def _with_anisotropy(climber: _Climber, best: Evaluation[Parts]) -> Evaluation[Parts]:
    parts, space = best.parameters, climber.space
    axes, kernels = Axes(space, parts.axes.kinds, True), [parts.field.kernels]
    if len(axes) == len(parts.axes):
        return best
    spans = climber.spans[: space.n_space]
    is_uneven = len(spans) > 2 or spans.max() > 5 * spans.min()
    if is_uneven and not space.sphere and SMOOTH not in axes.kinds:
        # Between boreholes, a range that suits the depth leaves no correlation, and so no gradient.
        for axis in np.argsort(spans)[:3]:
            kernels.append(kernels[0].copy())
            others = [k for k in range(space.n_space) if k != axis]
            matrix = parts_of(kernels[-1], space.d)[0, 0, PART_HEAD:].reshape(space.d, space.d)
            matrix[others, others] /= 30
    return climber.better(best, [climber.at(axes, kernel, parts.freedom) for kernel in kernels])


def _with_stations(climber: _Climber, best: Evaluation[Parts]) -> Evaluation[Parts]:
    """Give stations a lasting level, whatever it gains. It is left out later if it stays idle.

    A few stations cannot tell it from a short or very thin range, which misleads at new ones.
    """
    space, sets = climber.space, climber.likelihood.terms.sets
    if not space.timed:
        return best
    places = climber.points[:, : space.n_space]
    squares = ((places[sets[:, 1:]] - places[sets[:, :1]]) ** 2).sum(axis=2)[sets[:, 1:] >= 0]
    if (squares == 0).sum() < len(sets) / 10 or not squares.any():
        return best
    rate = 1e3 / math.sqrt(squares[squares > 0].min())
    part = np.append(
        [np.median(best.v) / 3, 0, 0], rate * np.diag(np.arange(space.d) < space.n_space)
    )
    return climber.better(best, [climber.wider(best.parameters, STATION, part)], -math.inf)


def _with_smooth_part(climber: _Climber, best: Evaluation[Parts]) -> Evaluation[Parts]:
    """Start one at a short, a middling and a long range, with the rough one's anisotropy.

    A second starts only at the long one.
    """
    d, parts = climber.space.d, best.parameters
    matrix = parts_of(parts.field.kernels, d)[0, 0, PART_HEAD:].reshape(d, d)
    matrix = matrix / np.linalg.det(matrix) ** (1 / d)
    sills = np.quantile(best.v, [0.1, 0.4, 0.85]) * [1, 2, 3]
    halved = parts.at(parts.vector - 0.7 * parts.are("sill"))
    starts = [
        climber.wider(halved, SMOOTH, np.append([sill, 1.0, 0.1], matrix * math.exp(-gap)))
        for gap, sill in zip(np.add(climber.gaps, [0.3, 0.7, 1.0]), sills, strict=True)
    ]
    if SMOOTH in parts.axes.kinds:
        return climber.better(best, starts[-1:])
    # An exponential mimics a smooth field with noise by dropping its nugget, and few rows cannot
    # tell the two apart. The smooth part then need only gain what chance would give it.
    is_likely = len(best.v) < HEAD and _lacks_nugget(climber, best)
    return climber.better(best, starts, CHANCE_GAIN if is_likely else None)
