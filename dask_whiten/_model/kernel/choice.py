"""From a sample of terms to a stationary kernel: which are fitted, and which is kept."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._engine.tile.bundle import Bundle, MemoryBundle
from ..._io.roles.schema import Schema
from ...kernels import Kernel, Matern, Separable, Spherical, changed
from ..constants import (
    LEAST_GAIN,
    LEAST_RATIO,
    MOST_DRIFT,
    OUT_OF_REACH,
    PILOT_SHARE,
    SAME_PEAK,
    SAMPLE_TOLERANCE,
    SHORT_SIGHTED,
    SPARSE_SAMPLE,
    TOLERANCE,
)
from . import advice
from .covariance import embedding_of, is_uncorrelated, kernel_to_json
from .likelihood import Evaluation, Likelihood
from .parameters import Magnitudes, Stationary, with_neutral_values
from .sampling import used_targets
from .scoring import highest, maximize
from .terms import SampleSize, Terms, from_bundles, without_outliers

_EXACT = 1e-20


class Problem(NamedTuple):
    template: Kernel  # with what is to be estimated left open
    is_default: bool  # anisotropy is then tried
    schema: Schema
    box: np.ndarray  # (2, D)
    n_rows: int
    budget: int
    speed: float = 1.0
    previous: Kernel | None = None  # a correlated estimate to start from
    # What happens if the estimate changes the distance: the neighbours are searched "again", they
    # are "kept" all the same, or the change is "barred".
    search: str = "again"
    if_constant: Kernel | None = None  # the answer for a constant target, in place of an error


def choose_kernel(samples: list[Bundle], problem: Problem) -> MemoryBundle:
    """``meta`` holds the ``kernel``, its ``log_likelihood``, and ``notes`` to warn with."""
    low = np.min([sample.meta["low"] for sample in samples], axis=0)
    high = np.max([sample.meta["high"] for sample in samples], axis=0)
    if problem.if_constant is not None and (low == high).all():
        return MemoryBundle({}, {"kernel": kernel_to_json(problem.if_constant), "notes": []})
    advice.check_targets(low, high, problem.schema)
    terms = without_outliers(from_bundles(samples), len(low))[0]
    choice = _Choice(terms, problem)
    best, notes = choice.make()
    notes = [advice.NOT_CONVERGED] * (not best.converged) + notes
    kernel = best.parameters.kernel
    if kernel.variance is None:
        kernel = changed(kernel, variance=float((best.variance * choice.whole.unit).mean()))
    meta = {"kernel": kernel_to_json(kernel), "log_likelihood": best.value, "notes": notes}
    return MemoryBundle({}, meta)


def drift(first: Kernel, second: Kernel, schema: Schema) -> float:
    """Return the largest factor by which a direction's length differs between two kernels."""
    origin = np.zeros(schema.n_dimensions)
    turns = np.linspace(0, np.pi, 36, endpoint=False)
    directions = np.eye(len(origin))
    if len(origin) > 1:
        fan = np.zeros((len(turns), len(origin)))
        fan[:, 0], fan[:, 1] = np.cos(turns), np.sin(turns)
        directions = np.concatenate([directions, fan])
    a, b = ((embedding_of(k, schema, origin)(directions) ** 2).sum(axis=1) for k in (first, second))
    return math.sqrt((a / b).max() / (a / b).min())


class _Choice:
    def __init__(self, terms: Terms, problem: Problem) -> None:
        self.problem, schema = problem, problem.schema
        n_targets = len(used_targets(schema))
        self.whole = self.pilot = Likelihood.standardized(terms, n_targets)
        if problem.n_rows > problem.budget // PILOT_SHARE:
            few = terms.thinned(SampleSize(problem.budget // PILOT_SHARE), problem.n_rows)
            if np.ptp(few.values[few.sets[:, 0], -n_targets:], axis=0).all():
                terms, self.pilot = few, Likelihood.standardized(few, n_targets)
        is_rough = problem.is_default and problem.n_rows > SPARSE_SAMPLE * problem.budget
        self.tolerance = SAMPLE_TOLERANCE if is_rough else TOLERANCE
        self.flat = with_neutral_values(changed(problem.template, nugget=1.0), schema)
        self.scales = Magnitudes(*_lengths(terms, problem), problem.speed, 1.0)
        unit_variance = None if schema.noise is None else float(self.pilot.unit.mean())
        error = self.pilot(self.parameters(changed(self.flat, variance=unit_variance))).error
        squares = np.array([self.pilot.mean(column**2) for column in error.T])
        self.is_exact = bool(squares.max() < _EXACT)
        variance = float((np.maximum(squares, _EXACT) * self.pilot.unit).mean())
        self.scales = self.scales._replace(variance=variance)

    def parameters(self, template: Kernel, held: Kernel | None = None) -> Stationary:
        problem = self.problem
        return Stationary(template, problem.schema, self.scales, problem.box.mean(axis=0), held)

    def fit(
        self,
        likelihood: Likelihood,
        template: Kernel,
        start: Kernel | None = None,
        held: Kernel | None = None,
        **stopping: int,
    ) -> Evaluation:
        parameters = self.parameters(template, held)
        starts = parameters.starts() if start is None else [parameters.near(start)]
        first = highest(map(likelihood, starts))
        return maximize(likelihood, first, tolerance=self.tolerance, **stopping)

    def make(self) -> tuple[Evaluation, list[str]]:
        problem, schema, pilot = self.problem, self.problem.schema, self.pilot
        template, previous = problem.template, problem.previous
        neutral = with_neutral_values(template, schema)
        if is_uncorrelated(template):
            return self.fit(self.whole, neutral), []
        if self.is_exact:
            return self.fit(self.whole, neutral), [advice.EXACT_FIT]

        held = previous if problem.search == "barred" else None
        if problem.is_default and previous is not None and previous.anisotropy is not None:
            template = changed(template, anisotropy="auto")
        best = self._best_peak(template, self.fit(pilot, template, previous, held), held)
        if problem.is_default and held is None and template.anisotropy is None:
            template, best = self._with_anisotropy(template, best)
        if schema.noise is not None and problem.if_constant is None:
            advice.check_noise(schema, pilot.mean(best.squares.mean(axis=1)), len(best.v))
        gain = (best.value - self.fit(pilot, self.flat).value) * pilot.sampled
        if gain < LEAST_GAIN and is_uncorrelated(neutral):
            return self.fit(self.whole, neutral), [advice.NO_CORRELATION]

        moves = False
        if problem.search == "again" and previous is None:
            moves = best.parameters.kernel.anisotropy != problem.template.anisotropy
        elif problem.search == "again" and previous is not None:
            moves = drift(previous, best.parameters.kernel, schema) > MOST_DRIFT
            held = None if moves else previous
        stopping = {"n_iterations": 2} if moves else {}  # another pass follows
        best = self.fit(self.whole, template, best.parameters.kernel, held, **stopping)
        if not moves:
            best = self._above_nested(template, best, held)
            if rough := self._across_gaps(template, best):
                template = changed(template, smoothness=0.5)
                best = self.fit(self.whole, template, rough, held)
        parameters = self.parameters(template)
        return best, advice.review(best, parameters, self.whole, self.scales)

    def _above_nested(self, template: Kernel, best: Evaluation, held: Kernel | None) -> Evaluation:
        """Climb again from any special case of the template that fits better than ``best``."""
        names = self.parameters(template, held).names
        cases: list[dict[str, Any]] = [{"anisotropy": None}] * ("anisotropy" in names)
        smoothnesses = [name for name in names if name.endswith("smoothness")]
        cases += [{name: value} for name in smoothnesses for value in (0.5, 1.5, 2.5)]
        cases += [dict.fromkeys(smoothnesses, 0.5)] * (len(smoothnesses) > 1)
        for case in cases:
            nested = self.fit(self.pilot, changed(template, **case), held=held)
            deficit = (self.pilot(best.parameters).value - nested.value) * self.pilot.sampled
            if deficit > OUT_OF_REACH:
                continue
            nested = self.fit(self.whole, changed(template, **case), nested.parameters.kernel, held)
            if (nested.value - best.value) * self.whole.sampled > SAME_PEAK:
                best = self.fit(self.whole, template, nested.parameters.kernel, held)
        return best

    def _across_gaps(self, template: Kernel, best: Evaluation) -> Kernel | None:
        """Return the exponential, if the likeliest smoothness suits adjacent rows only."""
        coarse = self.pilot.terms.rank < self.problem.n_rows / 16
        if not isinstance(template, Matern) or template.smoothness or coarse.sum() < 50:
            return None
        rough = self.fit(self.pilot, changed(template, smoothness=0.5), held=best.parameters.kernel)
        errors = [np.abs(e.error[coarse]).mean() for e in (self.pilot(best.parameters), rough)]
        return rough.parameters.kernel if errors[0] >= SHORT_SIGHTED * errors[1] else None

    def _best_peak(self, template: Kernel, best: Evaluation, held: Kernel | None) -> Evaluation:
        """A spherical kernel's likelihood has several peaks along the range."""
        space = template.space if isinstance(template, Separable) else template
        parameters = self.parameters(template, held)
        if not isinstance(space, Spherical) or "range" not in parameters.names:
            return best
        along = parameters.are("range")
        starts = parameters.near(best.parameters.kernel).vector + np.outer(
            [-0.8, -0.4, 0.4, 0.8, 1.6], along
        )
        starts = np.clip(starts, parameters.low, parameters.high)
        return highest(
            [best, *(maximize(self.pilot, self.pilot(parameters.at(x))) for x in starts)]
        )

    def _with_anisotropy(self, template: Kernel, best: Evaluation) -> tuple[Kernel, Evaluation]:
        """Keep the two more parameters if the Bayesian information criterion does."""
        schema, pilot = self.problem.schema, self.pilot
        if schema.is_round or len(schema.coords) != 2:
            return template, best
        wider, needed = changed(template, anisotropy="auto"), math.log(len(pilot.weight)) + 1
        trial = self.fit(pilot, wider, best.parameters.kernel, n_iterations=1)
        if (trial.value - best.value) * pilot.sampled < needed / 4:
            return template, best
        trial = self.fit(pilot, wider, trial.parameters.kernel)
        # The gain is discounted by its own scatter, so that a few outliers cannot make the case.
        gains = trial.each - best.each
        evidence = 2 * len(gains) * pilot.mean(gains) ** 2
        supported = trial.value > best.value and evidence > needed * pilot.mean(gains**2)
        anisotropy: Any = trial.parameters.kernel.anisotropy
        if supported and anisotropy[1] > LEAST_RATIO:
            return wider, trial
        return template, best


def _lengths(terms: Terms, problem: Problem) -> tuple[float, float, float]:
    """Return the extent, spacing and closest distance of `Magnitudes`."""
    n_space = problem.schema.n_space
    extent = math.hypot(*np.ptp(problem.box[:, :n_space], axis=0)) or 1.0
    squares = np.zeros(terms.sets[:, 1:].shape)
    for axis in terms.coords.T[:n_space]:
        places = axis.copy().take(terms.sets)
        squares += (places[:, 1:] - places[:, :1]) ** 2
    nearest = np.where((squares > 0) & (terms.sets[:, 1:] >= 0), squares, np.inf).min(axis=1)
    nearest = np.sqrt(nearest[np.isfinite(nearest)])
    spacing, closest = np.quantile(nearest, [0.4, 0.02]) if len(nearest) else (extent / 10,) * 2
    return extent, float(spacing), float(closest)
