"""A prediction as a blend of candidates, with weights that follow the size of the gap."""

import itertools
from collections.abc import Sequence
from typing import Literal, NamedTuple, Self, get_args

import numpy as np

from ..._base.records import record
from ..._compute.normal import add_products
from ..._engine.tile.conditioning import Covariance
from ..._engine.tile.field import bands_of, log_gaps
from ..._engine.tile.neighborhood import Neighborhood
from ..constants import EXPONENTIAL_SHARE, LARGEST_SQUARE, LEAST_GAIN, WEIGHT_PRIOR
from ..kernel.scoring import bounded_step
from ..mean.trends import Linear, OnWhitened, Query, Trend

# Kriging under the model's kernel or its summary, about the fitted trend or the ordinary
# least-squares one; and the baseline, which has no spatial part.
Candidate = Literal["kernel", "summary", "kernel, ordinary", "summary, ordinary", "baseline"]
CANDIDATES: tuple[Candidate, ...] = get_args(Candidate)
_WITH_BASELINE = CANDIDATES[2:]


class Trial(NamedTuple):
    """What some candidates say of some points, in order of arrival."""

    predictions: np.ndarray  # (points, candidates, columns)
    v: np.ndarray  # these three are those of `Forecast`, under the model's kernel
    local_v: np.ndarray
    leverage: np.ndarray
    gap: np.ndarray  # (points,): the log of the distance to the nearest row


class Candidates(NamedTuple):
    query: Query
    trend: Trend
    summary: Covariance | None = None  # the exponential, unless the kernel is just that
    baseline: Trend | None = None

    @property
    def distinct(self) -> tuple[Candidate, ...]:
        """A learner of whitened rows is tied to its kernel. Only a linear trend can be swapped."""
        summary = self.summary is not None and not isinstance(self.trend, OnWhitened)
        ordinary = isinstance(self.trend, Linear) and self.baseline is not None
        exist = True, summary, ordinary, summary and ordinary, self.baseline is not None
        return tuple(itertools.compress(CANDIDATES, exist))

    def __call__(self, hood: Neighborhood, names: Sequence[Candidate]) -> Trial:
        query, trend, baseline = self.query, self.trend, self.baseline
        forecasts = {"kernel": (own := trend.forecast(query, hood))}
        if self.summary is not None and any(name.startswith("summary") for name in names):
            forecasts["summary"] = trend.forecast(
                query._replace(covariance=self.summary, coef=None), hood
            )
        found = {name: forecast.prediction for name, forecast in forecasts.items()}
        if isinstance(trend, Linear) and isinstance(baseline, Linear):
            change = (baseline.coef - trend.coef).reshape(len(trend.coef), -1)
            for name, (prediction, v, *_, design) in forecasts.items():
                found[f"{name}, ordinary"] = prediction + np.einsum(
                    "ij,jk->ik", design, change
                ) * np.sqrt(v)
        if baseline is not None and "baseline" in names:
            found["baseline"] = baseline.alone(query.features(hood)).reshape(hood.n_queries, -1)
        embed, closest = query.covariance.embedding, hood.known("coords")[hood.neighbors[:, 0]]
        gap = log_gaps(
            embed(closest), embed(hood.queries.read("coords")), np.arange(len(closest))[:, None]
        )
        predictions = np.stack([found[name] for name in names], axis=1)
        return Trial(predictions, own.v, own.local_v, own.leverage, hood.by_arrival(gap))


@record("blend")
class Blend(NamedTuple):
    """The default is the model's own kernel and trend alone."""

    candidates: tuple[Candidate, ...] = ("kernel",)
    weights: np.ndarray = np.ones((1, 1))  # (gaps, candidates)
    gaps: np.ndarray = np.zeros(1)
    baseline: Trend | None = None

    @property
    def needs_baseline(self) -> bool:
        return any(name in _WITH_BASELINE for name in self.candidates)

    def without_idle(self) -> Self:
        used = self.weights.sum(axis=0) > 0
        candidates = tuple(itertools.compress(self.candidates, used))
        return self._replace(candidates=candidates, weights=self.weights[:, used])

    def mean(self, trial: Trial) -> np.ndarray:
        if len(self.candidates) == 1:
            return trial.predictions[:, 0]
        weights = np.einsum("ib,bc->ic", bands_of(trial.gap, self.gaps), self.weights)
        return np.einsum("ic,ict->it", weights, trial.predictions)

    def alone(self, trend: Trend, features: np.ndarray) -> np.ndarray:
        """(rows, columns): what is left of the prediction far from all rows."""
        found = trend.alone(features)
        share = self.weights[-1, np.isin(self.candidates, _WITH_BASELINE)].sum()
        if share and self.baseline is not None:
            found = (1 - share) * found + share * self.baseline.alone(features)
        return found.reshape(len(features), -1)


def fit_blend(
    names: tuple[Candidate, ...], errors: np.ndarray, bands: np.ndarray, gaps: np.ndarray
) -> Blend:
    """For each band, the weights that sum to 1 and leave the least squared error.

    ``errors`` is (points, candidates, targets), on a common scale, and ``bands`` (points, gaps).
    """
    prior, grams = EXPONENTIAL_SHARE * np.isin(names, "summary"), []
    prior[0] = 1 - prior.sum()
    rows, n_targets = np.ascontiguousarray(errors.transpose(0, 2, 1)), errors.shape[2]
    squares = (errors**2).mean(axis=2)
    for band in bands.T + 1e-12:
        means = [robust_mean(column, band) for column in squares.T]
        best, gram = int(np.argmin(means)), np.zeros((len(prior), len(prior)))
        weight = band / np.maximum(means[best], squares[:, best] / LARGEST_SQUARE) / n_targets
        add_products(gram, rows.reshape(-1, len(prior)), weight.repeat(n_targets))
        grams.append(gram + np.triu(gram, 1).T)

    def fit(allowed: np.ndarray) -> tuple[np.ndarray, float]:
        found, cost, high = [], 0.0, allowed - prior
        for gram in grams:
            curvature = gram + WEIGHT_PRIOR * np.eye(len(prior))
            binding = 1e4 * np.diag(curvature)[prior > 0].min()  # holds the sum at 1
            step = bounded_step(
                -np.einsum("kl,l->k", gram, prior), curvature + binding, -prior, high
            )
            weights = np.where(prior + step > 1e-9, prior + step, 0.0)
            found.append(weights / weights.sum())
            cost += np.einsum("k,kl,l", found[-1], gram, found[-1]) + WEIGHT_PRIOR * (step**2).sum()
        return np.array(found), cost / 2

    allowed = np.ones(len(names), bool)
    weights, cost = fit(allowed)
    for dropped in (["baseline"], ["kernel, ordinary", "summary, ordinary"]):
        fewer, higher = fit(rest := allowed & ~np.isin(names, dropped))
        if higher < cost + LEAST_GAIN:
            weights, cost, allowed = fewer, higher, rest
    return Blend(names, weights, gaps)


def robust_mean(squares: np.ndarray, weight: np.ndarray) -> float:
    """A mean in which no value counts as more than some multiple of it."""
    mean = float(np.quantile(squares, 0.9)) or float(squares.mean())
    for _ in range(10):
        mean = float((weight * np.minimum(squares, LARGEST_SQUARE * mean)).sum() / weight.sum())
    return max(mean, 1e-300)
