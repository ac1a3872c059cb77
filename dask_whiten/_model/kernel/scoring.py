"""Fisher scoring within bounds: the one optimiser of every kernel."""

import math
from collections.abc import Iterable

import numpy as np

from ..._compute.columns import solve_normal
from ..constants import DAMPING, LONGEST_STEP, TOLERANCE
from .likelihood import DIFFERENCE, Evaluation, Likelihood, Point
from .parameters import Parameters
from .parts import Parts

_STALLED = 2.0  # a step that promises this much log-likelihood and gains none has gone wrong
_NUGGET_STEPS = (-0.97, 100.0)  # as shares of itself


def maximize(
    likelihood: Likelihood,
    start: Evaluation[Point],
    *,
    n_iterations: int = 60,
    tolerance: float = TOLERANCE,
) -> Evaluation[Point]:
    """Climb until a step gains less than ``tolerance``."""
    best, tolerance = start, tolerance / likelihood.sampled
    # The likelihood is near quadratic in the nugget itself, whose best value is often 0.
    linear = start.parameters.are("nugget")
    is_exact = isinstance(start.parameters, Parts)
    for n_left in reversed(range(n_iterations if len(linear) else 0)):
        # A difference sees one side only. At a kink, such as a smoothness of 1 in the nugget's
        # scale, or where rounding drowns it, its step can lead downhill.
        for difference in (DIFFERENCE, -100 * DIFFERENCE):
            score = likelihood.score(best, likelihood.derivatives(best, difference))
            step, promise = fisher_step(best.parameters, *score, LONGEST_STEP, linear)
            goes_on = n_left > 0 and promise > 4 * tolerance
            found = _search_line(likelihood, best, step, promise, linear, tolerance, goes_on)
            gained = found is not None and found.value - best.value >= tolerance
            if is_exact or gained or promise < max(_STALLED / likelihood.sampled, 4 * tolerance):
                break
        else:
            found = _search_axes(likelihood, best, tolerance)
        if found is None:
            return best._replace(converged=True)
        gain, best = found.value - best.value, found
        if gain < tolerance:
            return best
    return best._replace(converged=not len(linear))


def fisher_step(
    here: Parameters,
    gradient: np.ndarray,
    information: np.ndarray,
    longest: float,
    linear: np.ndarray | bool = False,
    push: np.ndarray | None = None,
) -> tuple[np.ndarray, float]:
    """Return the step, and the derivative along it.

    On ``linear`` axes it is a share, and not a log.

    A ``push`` is added to the step if it leads uphill, as momentum.
    """
    if (prior := here.prior) is not None:
        gradient = gradient + prior.slope - prior.precision * (here.vector - prior.centre)
        information = information + np.diag(prior.precision + DAMPING)
    if push is not None and (gradient * push).sum() > 0:
        gradient = gradient + np.einsum("kl,l->k", information, push)
    room = np.array([here.low, here.high]) - here.vector
    low, high = np.where(linear, np.expm1(room).clip(*_NUGGET_STEPS), room.clip(-longest, longest))
    if prior is not None:  # a start may lie outside the bounds
        low, high = np.minimum(low, 0), np.maximum(high, 0)
    step = bounded_step(gradient, information, low, high)
    return step, float((gradient * step).sum())


def _search_axes(
    likelihood: Likelihood, start: Evaluation[Point], tolerance: float
) -> Evaluation[Point] | None:
    """Move one parameter at a time. This is the last resort, and needs no derivative."""
    here = start.parameters
    for length in (1.0, 0.2, 0.04):
        moves = length * np.concatenate([np.eye(len(here.names)), -np.eye(len(here.names))])
        nearby = np.clip(here.vector + moves, here.low, here.high)
        found = highest(likelihood(here.at(vector)) for vector in nearby)
        if found.value > start.value + tolerance:
            return found
    return None


def highest(found: Iterable[Evaluation[Point]]) -> Evaluation[Point]:
    return max(found, key=lambda each: each.value)


def _search_line(
    likelihood: Likelihood,
    start: Evaluation[Point],
    step: np.ndarray,
    promise: float,
    linear: np.ndarray,
    tolerance: float,
    goes_on: bool,
) -> Evaluation[Point] | None:
    """Shorten ``step`` until it gains a fair share of its ``promise``.

    If the climb likely ``goes_on``, the same solve gives the derivatives for its next step.
    """
    length, here = 1.0, start.parameters
    while length * promise > 2 * tolerance:
        move = length * step
        move[linear] = np.log1p(move[linear])
        trial = likelihood(here.at(here.vector + move), about=start.coef if goes_on else None)
        gain = trial.value - start.value
        if gain > 0.1 * length * promise:
            return trial
        if linear.any() and 0.2 < abs(step[linear][0]) <= LONGEST_STEP:
            # A ridge of mostly nugget is straight in the logarithm.
            step = np.clip(step, here.low - here.vector, here.high - here.vector)
            linear = np.zeros_like(linear)
            continue
        # The top of the parabola through both ends.
        share = length * promise / (2 * (length * promise - gain)) if math.isfinite(gain) else 0
        length *= max(share, 0.2)
    return None


def bounded_step(
    gradient: np.ndarray, information: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Maximise ``g . s - s' I s / 2`` for s from ``low`` to ``high``, by active sets."""
    information = information + np.diag(1e-9 * np.diag(information) + 1e-9)
    step, free = np.zeros(len(gradient)), np.ones(len(gradient), bool)
    for _ in range(4 * len(gradient)):
        rest = gradient - np.einsum("kl,l->k", information, step)
        move = np.zeros(len(step))
        if free.any():
            system = np.column_stack([information[np.ix_(free, free)], rest[free]])
            move[free] = solve_normal(system)[:, 0]
        gap = np.where(move > 0, high, low) - step
        room = np.divide(gap, move, out=np.full(len(step), np.inf), where=move != 0)
        if room.min() < 1:
            step += max(room.min(), 0.0) * move
            free[room.argmin()] = False
            continue
        step += move
        rest = gradient - np.einsum("kl,l->k", information, step)
        inward = ~free & ((rest > 0) == (step - low < high - step))
        if not inward.any():
            break
        free[inward.argmax()] = True
    return step
