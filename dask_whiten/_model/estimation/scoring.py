"""Fisher scoring within bounds. An iteration costs one evaluation for each parameter, and one."""

import math

import numpy as np

from ..._compute.normal import solve_normal
from .likelihood import Evaluation, Likelihood
from .parameters import Parameters

_DIFFERENCE = 1e-4
_TOLERANCE = 0.01  # of log-likelihood: about a seventh of a standard error
_LONGEST_STEP = 1.5
_STALLED = 2.0  # a step that promises this much log-likelihood and gains none has gone wrong
_NUGGET_STEPS = (-0.97, 100.0)  # as shares of itself


def maximize(
    likelihood: Likelihood,
    parameters: Parameters,
    starts: list[np.ndarray],
    *,
    n_iterations: int = 60,
) -> Evaluation:
    """Climb from the best of ``starts``, until a step gains next to nothing."""
    tried = [(likelihood(parameters.kernel(vector)), vector) for vector in starts]
    best, vector = max(tried, key=lambda pair: pair[0].value)
    tolerance = _TOLERANCE / likelihood.sampled
    # The likelihood is near quadratic in the nugget itself, whose best value is often 0.
    linear = np.array([name == "nugget" for name in parameters.names], bool)

    def propose(difference: float) -> tuple[np.ndarray, float]:
        nearby = [parameters.kernel(row) for row in vector + difference * np.eye(len(vector))]
        gradient, information = likelihood.score(best, nearby, difference)
        low, high = (
            np.where(
                linear,
                np.clip(np.expm1(bound - vector), *_NUGGET_STEPS),
                np.clip(bound - vector, -_LONGEST_STEP, _LONGEST_STEP),
            )
            for bound in (parameters.low, parameters.high)
        )
        step = bounded_step(gradient, information, low, high)
        return step, float((gradient * step).sum())

    for _ in range(n_iterations if len(vector) else 0):
        # A difference sees one side only. At a kink, such as a smoothness of 1 in the nugget's
        # scale, or where rounding drowns it, its step can lead downhill.
        for difference in (_DIFFERENCE, -100 * _DIFFERENCE):
            step, slope = propose(difference)
            line = best, vector, step, slope, linear, tolerance
            found = _search_line(likelihood, parameters, *line)
            gained = found is not None and found[0].value - best.value >= tolerance
            if gained or slope * likelihood.sampled < _STALLED:
                break
        else:
            found = _search_axes(likelihood, parameters, best, vector, tolerance)
        if found is None:
            return best
        gain, (best, vector) = found[0].value - best.value, found
        if gain < tolerance:
            return best
    return best._replace(converged=not len(vector))


def _search_axes(
    likelihood: Likelihood,
    parameters: Parameters,
    start: Evaluation,
    vector: np.ndarray,
    tolerance: float,
) -> tuple[Evaluation, np.ndarray] | None:
    """The last resort, which needs no derivative: move one parameter at a time."""
    for length in (1.0, 0.2, 0.04):
        moves = length * np.concatenate([np.eye(len(vector)), -np.eye(len(vector))])
        nearby = np.clip(vector + moves, parameters.low, parameters.high)
        tried = [(likelihood(parameters.kernel(row)), row) for row in nearby]
        found = max(tried, key=lambda pair: pair[0].value)
        if found[0].value > start.value + tolerance:
            return found
    return None


def _search_line(
    likelihood: Likelihood,
    parameters: Parameters,
    start: Evaluation,
    vector: np.ndarray,
    step: np.ndarray,
    slope: float,
    linear: np.ndarray,
    tolerance: float,
) -> tuple[Evaluation, np.ndarray] | None:
    """Shorten ``step`` until it gains a fair share of what its ``slope`` promises."""
    length = 1.0
    while length * slope > 2 * tolerance:
        move = length * step
        move[linear] = np.log1p(move[linear])
        trial = likelihood(parameters.kernel(vector + move))
        gain = trial.value - start.value
        if gain > 0.1 * length * slope:
            return trial, vector + move
        if linear.any() and 0.2 < abs(step[linear][0]) <= _LONGEST_STEP:
            # A ridge of mostly nugget is straight in the logarithm.
            step = np.clip(step, parameters.low - vector, parameters.high - vector)
            linear = np.zeros_like(linear)
            continue
        # The top of the parabola through both ends.
        share = length * slope / (2 * (length * slope - gain)) if math.isfinite(gain) else 0
        length *= max(share, 0.2)
    return None


def bounded_step(
    gradient: np.ndarray, information: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Maximise ``g . s - s' I s / 2`` for s from ``low`` to ``high``, by active sets."""
    information = information + np.diag(1e-9 * np.diag(information) + 1e-9)
    step, free = np.zeros(len(gradient)), np.ones(len(gradient), bool)
    for _ in range(4 * len(gradient)):
        slope = gradient - np.einsum("kl,l->k", information, step)
        move = np.zeros(len(step))
        if free.any():
            system = np.column_stack([information[np.ix_(free, free)], slope[free]])
            move[free] = solve_normal(system)[:, 0]
        gap = np.where(move > 0, high, low) - step
        room = np.divide(gap, move, out=np.full(len(step), np.inf), where=move != 0)
        if room.min() < 1:
            step += max(room.min(), 0.0) * move
            free[room.argmin()] = False
            continue
        step += move
        slope = gradient - np.einsum("kl,l->k", information, step)
        inward = ~free & ((slope > 0) == (step - low < high - step))
        if not inward.any():
            break
        free[inward.argmax()] = True
    return step
