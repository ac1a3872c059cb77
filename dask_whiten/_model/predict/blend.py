"""A prediction as a blend of candidates.

The weights follow the size of the gap, which is the log of the distance to the nearest training
row.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ..._base.records import record
from ..._engine.tile.boxes import Boxes
from ..._engine.tile.conditioning import Covariance
from ..._engine.tile.field import between, log_gaps
from ..._engine.tile.neighborhood import Neighborhood, Part
from ..constants import CLASSES_TRIED, LEAST_WEIGHT, STATION_SHARE
from .kriging import Forecast, Query
from .trends import Baseline, Candidate, Trend, in_order

#: The candidates that take the summary, each with the one that is the same under the kernel.
_UNDER_KERNEL: dict[Candidate, Candidate] = {
    "summary": "kernel",
    "summary, ordinary": "kernel, ordinary",
}
WITH_SUMMARY = tuple(_UNDER_KERNEL)
_WITH_BASELINE = ("kernel, ordinary", "summary, ordinary", "baseline")


class Trial(NamedTuple):
    """Hold what some candidates say of some points, in order of arrival."""

    predictions: np.ndarray  # (points, candidates, columns)
    v: np.ndarray  # these three are those of `Forecast`, under the model's kernel
    local_v: np.ndarray
    leverage: np.ndarray
    nearest: np.ndarray  # (points,): the log of the distance to the nearest row
    unknown: np.ndarray  # (points, columns): the variance from unseen classes and missing features
    step: np.ndarray  # (points,): the blend's `station_step` at a known station, and otherwise 0
    values: np.ndarray  # (points, features): as a tile holds them, with classes as their codes

    @property
    def at_station(self) -> np.ndarray:
        """Say which points have a neighbour at the same place, at another time."""
        return self.step > 0

    @property
    def gap(self) -> np.ndarray:
        """Return the gaps, in which a station's own readings count as much nearer than others."""
        return self.nearest - self.step

    @property
    def is_of_stations(self) -> bool:
        """Say whether so many points are at known stations that the others are at new ones."""
        return bool(self.at_station.mean() > STATION_SHARE)

    def are_new_stations(self, gaps: np.ndarray) -> np.ndarray:
        """Say which ``gaps`` are those of new stations."""
        if not self.is_of_stations:
            return np.zeros(len(gaps), bool)
        return gaps > self.gap[self.at_station].max()


@record("blend")
class Blend(NamedTuple):
    """Weigh candidates by the size of the gap. The default is the model's own kriging alone."""

    candidates: tuple[Candidate, ...] = ("kernel",)
    weights: np.ndarray = np.ones((1, 1))  # (gaps, candidates)
    gaps: np.ndarray = np.zeros(1)
    baseline: Baseline | None = None
    shifts: np.ndarray | None = None  # (gaps,): what a quantile needs to hold its level
    station_step: float = 0.0  # by how much the log of a gap counts as less at a known station

    @property
    def needs_baseline(self) -> bool:
        return any(name in _WITH_BASELINE for name in self.candidates)

    def without_idle(self) -> Self:
        """Take away weights that are next to nothing, and the candidates that then have none."""
        weights = np.where(self.weights < LEAST_WEIGHT, 0.0, self.weights)
        weights /= weights.sum(axis=1, keepdims=True)
        is_used = weights.sum(axis=0) > 0
        candidates = tuple(itertools.compress(self.candidates, is_used))
        return self._replace(candidates=candidates, weights=weights[:, is_used])

    def mean(self, trial: Trial) -> np.ndarray:
        """Return the blended (points, columns) prediction."""
        mean = trial.predictions[:, 0]
        if len(self.candidates) > 1:
            weights = between(trial.gap, self.gaps)(self.weights.copy())
            mean = np.einsum("ic,ict->it", weights, trial.predictions)
        if self.shifts is None:
            return mean
        return mean + np.interp(trial.gap, self.gaps, self.shifts)[:, None] * (trial.v > 0)

    def far_away(self, candidates: "Candidates", values: np.ndarray) -> np.ndarray:
        """Return what is left of the (rows, columns) prediction far from all training rows."""
        schema = candidates.query.new
        trend = candidates.trend.alone(values, schema)
        share = self.weights[-1, np.isin(self.candidates, _WITH_BASELINE)].sum()
        if share and isinstance(self.baseline, Trend):  # any other baseline draws on the place
            return (1 - share) * trend + share * self.baseline.alone(values, schema)
        return trend


class Candidates(NamedTuple):
    """Ask a trend and its baseline about new rows, under the model's kernel and its summary."""

    query: Query
    trend: Trend
    summary: Covariance | None = None  # the exponential, unless the kernel is just that
    baseline: Baseline | None = None
    station_step: float = 0.0  # as in `Blend`

    @property
    def distinct(self) -> tuple[Candidate, ...]:
        """Return the names of all that are on offer, in the order of `Candidate`."""
        return in_order(self.trend.offers(self.summary is not None, self.baseline is not None))

    def __call__(
        self, hood: Neighborhood, names: Sequence[Candidate], blend: Blend | None = None
    ) -> Trial:
        """Try the named candidates on the new rows of a neighbourhood.

        The summary and the baseline are costly. Where a ``blend`` gives them no weight, the
        kernel's prediction stands for them.
        """
        kriging, found = self.trend.predictions(self.query, hood, names, self.baseline)
        found["baseline"] = found["kernel"]
        predictions = np.stack([found[under_kernel(name)] for name in names], axis=1)
        values = hood.by_arrival(hood.queries.read("values"))
        unknown, leverage = self._unknown(values, kriging)
        trial = Trial(
            predictions,
            kriging.v,
            kriging.local_v,
            leverage,
            self._nearest(hood),
            unknown,
            self.station_step * self._at_station(hood),
            values[:, : len(self.query.new.features)],
        )

        def wanting(some: Sequence[str]) -> tuple[Neighborhood, np.ndarray | slice] | None:
            """Return the rows at which some candidates have weight, and their arrivals."""
            if not (is_named := np.isin(names, some)).any():
                return None
            if blend is None:
                return hood, slice(None)
            shares = blend.weights[:, is_named].sum(axis=1)
            if (is_wanted := np.interp(trial.gap, blend.gaps, shares) > 0).all():
                return hood, slice(None)
            rows = np.flatnonzero(is_wanted[hood.queries.read("arrival")])
            return (Part(hood.index, hood, rows), np.flatnonzero(is_wanted)) if len(rows) else None

        if self.baseline is not None and (wanted := wanting(["baseline"])):
            part, rows = wanted
            of_part = Forecast(*(array[rows] for array in kriging))
            baseline = self.baseline.as_baseline(self.query, part, of_part)
            predictions[rows, names.index("baseline")] = baseline
        if self.summary is not None and (wanted := wanting(WITH_SUMMARY)):
            part, rows = wanted
            query = self.query._replace(covariance=self.summary, coef=None)
            _, found = self.trend.predictions(query, part, (), self.baseline)
            for k in np.flatnonzero(np.isin(names, WITH_SUMMARY)).tolist():
                predictions[rows, k] = found[under_kernel(names[k])]
        np.maximum(predictions, self.trend.loss.floor, out=predictions)
        return trial

    def _nearest(self, hood: Neighborhood) -> np.ndarray:
        if isinstance(sets := hood.sets, Boxes):
            return hood.by_arrival(sets.gaps)
        embed = self.query.covariance.embedding
        closest = embed(hood.known("coords").take(sets[:, 0], axis=0))
        points = embed(hood.queries.read("coords"))
        return hood.by_arrival(log_gaps(closest, points, np.arange(len(closest))[:, None]))

    def _at_station(self, hood: Neighborhood) -> np.ndarray:
        if not self.station_step or self.query.schema.time is None:
            return np.zeros(hood.n_queries, bool)
        known, new = hood.known("coords")[:, :-1], hood.queries.read("coords")[:, :-1]
        if isinstance(sets := hood.sets, Boxes):
            return hood.by_arrival(sets.have_place(known.copy(), new.copy()))
        is_same = sets >= 0
        for known_axis, new_axis in zip(known.T, new.T, strict=True):
            is_same &= known_axis[sets] == new_axis[:, None]
        return hood.by_arrival(np.any(is_same, axis=1))

    def _unknown(self, values: np.ndarray, kriging: Forecast) -> tuple[np.ndarray, np.ndarray]:
        """Return how much the trend varies over what an unknown value could be, and the leverage.

        An unseen class is one more draw from the classes, whose mean is uncertain too.
        """
        schema = self.query.new
        variance = np.zeros(kriging.prediction.shape)
        if not (schema.fills or any(schema.levels or ())):
            return variance, kriging.leverage
        leverage = kriging.leverage.copy()
        for j, levels in enumerate(schema.levels or ()):
            is_known = values[:, j] >= (0 if levels else -np.inf)
            if not len(rows := np.flatnonzero(~is_known)):
                continue
            if levels:
                possible = np.arange(len(levels))[:: -(-len(levels) // CLASSES_TRIED)]
                leverage[rows] += 1 / len(levels)
            else:
                possible = self.trend.typical(j)
            changed = values[rows]
            as_given = self.trend.alone(changed, schema)
            squares = np.zeros(as_given.shape)
            for value in possible:
                changed[:, j] = value
                squares += (self.trend.alone(changed, schema) - as_given) ** 2
            variance[rows] += squares / max(len(possible) - bool(levels), 1)
        return variance, leverage


def under_kernel(name: Candidate) -> Candidate:
    """Name the candidate that is to the model's kernel what this one is to its summary."""
    return _UNDER_KERNEL.get(name, name)
