"""A prediction as a blend of candidates, with weights that follow the size of the gap."""

import itertools
from collections.abc import Sequence
from typing import Literal, NamedTuple, Self, get_args

import numpy as np

from ..._base.records import record
from ..._compute.normal import add_products
from ..._engine.tile.conditioning import Covariance
from ..._engine.tile.field import bands_of, log_gaps
from ..._engine.tile.neighborhood import Neighborhood, Part
from ..constants import (
    CLASSES_TRIED,
    CONTEXT_PRIOR,
    CONTEXT_SHARES,
    EXPONENTIAL_SHARE,
    FAINT,
    LARGEST_SQUARE,
    LEAST_GAIN,
    STATION_STEP,
    WEIGHT_PRIOR,
)
from ..kernel.scoring import bounded_step
from ..mean.context import OnContext
from ..mean.trends import Forecast, Linear, OnWhitened, Query, Trend, features_of

# Kriging under the model's kernel or its summary, about the fitted trend or the ordinary
# least-squares one; the baseline, which has no neighbours; and a learner of their context.
Candidate = Literal[
    "kernel", "summary", "kernel, ordinary", "summary, ordinary", "baseline", "context"
]
CANDIDATES: tuple[Candidate, ...] = get_args(Candidate)
_WITH_BASELINE, _WITH_SUMMARY = CANDIDATES[2:5], CANDIDATES[1:4:2]


class Trial(NamedTuple):
    """What some candidates say of some points, in order of arrival."""

    predictions: np.ndarray  # (points, candidates, columns)
    v: np.ndarray  # these three are those of `Forecast`, under the model's kernel
    local_v: np.ndarray
    leverage: np.ndarray
    nearest: np.ndarray  # (points,): the log of the distance to the nearest row
    unknown: np.ndarray  # (points, columns): the variance from unseen classes and missing features
    at_station: np.ndarray  # (points,): under context, a neighbour is there at another time

    @property
    def gap(self) -> np.ndarray:
        """A station's own readings tell much more than another's that are as near."""
        return self.nearest - STATION_STEP * self.at_station


class Candidates(NamedTuple):
    query: Query
    trend: Trend | OnContext
    summary: Covariance | None = None  # the exponential, unless the kernel is just that
    baseline: Trend | None = None

    @property
    def distinct(self) -> tuple[Candidate, ...]:
        """A learner of whitened rows is tied to its kernel. Only a linear trend can be swapped."""
        summary = self.summary is not None and not isinstance(self.trend, OnWhitened)
        ordinary = isinstance(self.trend, Linear) and self.baseline is not None
        baseline = (
            self.trend.plain if isinstance(self.trend, OnContext) else self.baseline
        ) is not None
        if isinstance(self.trend, OnContext) and not self.trend.loss.is_mean:
            return ("baseline", "context") if baseline else ("context",)
        exist = True, summary, ordinary, summary and ordinary, baseline
        return tuple(itertools.compress(CANDIDATES, [*exist, isinstance(self.trend, OnContext)]))

    def alone(self, values: np.ndarray) -> np.ndarray:
        """(rows, columns): the trend of new rows' values."""
        if isinstance(self.trend, OnContext):
            return self.trend.additive(values)
        return self.trend.alone(features_of(values, self.query.new)).reshape(len(values), -1)

    def __call__(
        self, hood: Neighborhood, names: Sequence[Candidate], blend: "Blend | None" = None
    ) -> Trial:
        """Where a ``blend`` gives the summary no weight, the kernel's prediction stands for it."""
        query, trend, baseline = self.query, self.trend, self.baseline
        if isinstance(trend, OnContext):
            own, found = trend.forecasts(query, hood, names)
        else:
            own, found = trend.forecast(query, hood), {}
        found |= self._kriged("kernel", own)
        if baseline is not None and "baseline" in names:
            found["baseline"] = baseline.alone(query.features(hood)).reshape(hood.n_queries, -1)
        embed = query.covariance.embedding
        closest = embed(hood.known("coords").take(hood.neighbors[:, 0], axis=0))
        gap = log_gaps(
            closest, embed(hood.queries.read("coords")), np.arange(len(closest))[:, None]
        )
        unknown, leverage = self._unknown(hood, own)
        at_station = np.zeros(len(gap), bool)
        if isinstance(trend, OnContext) and query.schema.time is not None:
            at_station = _at_station(hood)
        gap, at_station = hood.by_arrival(gap), hood.by_arrival(at_station)
        trial = Trial(own.prediction, own.v, own.local_v, leverage, gap, unknown, at_station)
        predictions = np.stack([found[name.replace("summary", "kernel")] for name in names], axis=1)
        is_summary = np.isin(names, _WITH_SUMMARY)
        wanted = np.full(len(gap), is_summary.any())
        if blend is not None and wanted.any():
            wanted = np.interp(trial.gap, blend.gaps, blend.weights[:, is_summary].sum(axis=1)) > 0
        if self.summary is not None and wanted.any():
            if not wanted.all():
                hood = Part(hood.index, hood, np.flatnonzero(wanted[hood.queries.read("arrival")]))
            query = query._replace(covariance=self.summary, coef=None)
            found = self._kriged("summary", trend.forecast(query, hood))
            for k in np.flatnonzero(is_summary).tolist():
                predictions[wanted, k] = found[names[k]]
        if isinstance(trend, OnContext):
            predictions = np.maximum(predictions, trend.loss.floor)
        return trial._replace(predictions=predictions)

    def _kriged(self, name: str, forecast: Forecast) -> dict[str, np.ndarray]:
        """About the fitted trend and, if there is one, the ordinary one."""
        found = {name: forecast.prediction}
        if isinstance(self.trend, Linear) and isinstance(self.baseline, Linear):
            change = (self.baseline.coef - self.trend.coef).reshape(len(self.trend.coef), -1)
            shift = np.einsum("ij,jk->ik", forecast.design, change) * np.sqrt(forecast.v)
            found[f"{name}, ordinary"] = forecast.prediction + shift
        return found

    def _unknown(self, hood: Neighborhood, own: Forecast) -> tuple[np.ndarray, np.ndarray]:
        """How much the trend varies over what an unknown value could be, and the leverage.

        An unseen class is one more draw from the classes, whose mean is uncertain too.
        """
        schema, found, leverage = self.query.new, np.zeros(own.prediction.shape), own.leverage
        if not (schema.fills or any(schema.levels or ())):
            return found, leverage
        values, leverage = hood.by_arrival(hood.queries.read("values")), leverage.copy()
        for j, levels in enumerate(schema.levels or ()):
            if not len(rows := np.flatnonzero(~(values[:, j] >= (0 if levels else -np.inf)))):
                continue
            if levels:
                possible = np.arange(len(levels))[:: -(-len(levels) // CLASSES_TRIED)]
                leverage[rows] += 1 / len(levels)
            else:
                assert isinstance(self.trend, OnContext)
                possible = self.trend.additive.typical(j)
            changed, squares = values[rows], 0.0
            here = self.alone(changed)
            for changed[:, j] in possible:
                squares += (self.alone(changed) - here) ** 2
            found[rows] += squares / max(len(possible) - bool(levels), 1)
        return found, leverage


def _at_station(hood: Neighborhood) -> np.ndarray:
    same = hood.neighbors >= 0
    for known, own in zip(hood.known("coords").T[:-1], hood.queries.read("coords").T, strict=False):
        same &= known[hood.neighbors] == own[:, None]
    return np.any(same, axis=1)


@record("blend")
class Blend(NamedTuple):
    """The default is the model's own kernel and trend alone."""

    candidates: tuple[Candidate, ...] = ("kernel",)
    weights: np.ndarray = np.ones((1, 1))  # (gaps, candidates)
    gaps: np.ndarray = np.zeros(1)
    baseline: Trend | None = None
    shifts: np.ndarray | None = None  # (gaps,): what a quantile needs to hold its level

    @property
    def needs_baseline(self) -> bool:
        return any(name in _WITH_BASELINE for name in self.candidates)

    def without_idle(self) -> Self:
        used = self.weights.sum(axis=0) > 0
        candidates = tuple(itertools.compress(self.candidates, used))
        return self._replace(candidates=candidates, weights=self.weights[:, used])

    def mean(self, trial: Trial) -> np.ndarray:
        found = trial.predictions[:, 0]
        if self.candidates[1:]:
            weights = np.einsum("ib,bc->ic", bands_of(trial.gap, self.gaps), self.weights)
            found = np.einsum("ic,ict->it", weights, trial.predictions)
        if self.shifts is None:
            return found
        return found + np.interp(trial.gap, self.gaps, self.shifts)[:, None] * (trial.v > 0)

    def alone(self, candidates: Candidates, values: np.ndarray) -> np.ndarray:
        """(rows, columns): what is left of the prediction far from all rows."""
        found = candidates.alone(values)
        share = self.weights[-1, np.isin(self.candidates, _WITH_BASELINE)].sum()
        if share and self.baseline is not None:
            baseline = candidates._replace(trend=self.baseline).alone(values)
            found = (1 - share) * found + share * baseline
        return found


def prior_blend(names: tuple[Candidate, ...], gaps: np.ndarray | None = None) -> Blend:
    """What stands where no held-out row says otherwise."""
    gaps = np.zeros(1) if gaps is None else gaps
    if "context" in names:
        near, far = np.transpose([CONTEXT_SHARES[name] for name in names])
        prior: np.ndarray = np.linspace(near, far, len(gaps))
        return Blend(names, prior / prior.sum(axis=1, keepdims=True), gaps)
    prior = EXPONENTIAL_SHARE * np.isin(names, "summary")
    prior[0] = 1 - prior.sum()
    return Blend(names, np.tile(prior, (len(gaps), 1)), gaps)


def fit_blend(
    names: tuple[Candidate, ...],
    errors: np.ndarray,
    bands: np.ndarray,
    gaps: np.ndarray,
    are_standard: bool = False,
) -> Blend:
    """For each band, the weights that sum to 1 and leave the least squared error.

    ``errors`` is (points, candidates, targets), on a common scale, and ``bands`` (points, gaps).
    Unless they ``are_standard``, so that their squares are twice a log loss, each band is scaled.
    """
    priors, grams = prior_blend(names, gaps).weights, []
    precision = CONTEXT_PRIOR if "context" in names else WEIGHT_PRIOR
    rows, n_targets = np.ascontiguousarray(errors.transpose(0, 2, 1)), errors.shape[2]
    squares = (errors**2).mean(axis=2)
    for band in bands.T + 1e-12:
        means = [robust_mean(column, band) for column in squares.T]
        best, gram = int(np.argmin(means)), np.zeros((len(names), len(names)))
        weight = band / np.maximum(means[best], squares[:, best] / LARGEST_SQUARE) / n_targets
        weight = band if are_standard else weight
        add_products(gram, rows.reshape(-1, len(names)), weight.repeat(n_targets))
        grams.append(gram + np.triu(gram, 1).T)

    def fit(allowed: np.ndarray) -> tuple[np.ndarray, float]:
        found, cost = [], 0.0
        for gram, prior in zip(grams, priors, strict=True):
            curvature = gram + precision * np.eye(len(prior))
            binding = 1e4 * np.diag(curvature)[prior > 0].min()  # holds the sum at 1
            step = bounded_step(
                -np.einsum("kl,l->k", gram, prior), curvature + binding, -prior, allowed - prior
            )
            weights = np.where(prior + step > 1e-9, prior + step, 0.0)
            found.append(weights / weights.sum())
            cost += np.einsum("k,kl,l", found[-1], gram, found[-1]) + precision * (step**2).sum()
        return np.array(found), cost / 2

    allowed = np.ones(len(names), bool)
    weights, cost = fit(allowed)
    spare = (["baseline"], ["kernel, ordinary", "summary, ordinary"])
    for dropped in () if "context" in names else spare:
        fewer, higher = fit(rest := allowed & ~np.isin(names, dropped))
        if higher < cost + LEAST_GAIN:
            weights, cost, allowed = fewer, higher, rest
    for band, gram in enumerate([] if "context" in names else grams[:-1]):
        weights[band] = _without_faint_summary(names, weights[band], gram)
    return Blend(names, weights, gaps)


def _without_faint_summary(
    names: tuple[Candidate, ...], weights: np.ndarray, gram: np.ndarray
) -> np.ndarray:
    """The summary takes a second solve, which is wasted where it agrees with the first."""
    heirs = [[*map(str, names)].index(name.replace("summary", "kernel")) for name in names]
    fewer = np.bincount(heirs, weights, len(names))
    shift, error = (np.einsum("k,kl,l", each, gram, each) for each in (fewer - weights, weights))
    share = weights[np.isin(names, _WITH_SUMMARY)].sum()
    return fewer if shift < FAINT * error * share**2 else weights


def robust_mean(squares: np.ndarray, weight: np.ndarray) -> float:
    """A mean in which no value counts as more than some multiple of it."""
    mean = float(np.quantile(squares, 0.9)) or float(squares.mean())
    for _ in range(10):
        mean = float((weight * np.minimum(squares, LARGEST_SQUARE * mean)).sum() / weight.sum())
    return max(mean, 1e-300)
