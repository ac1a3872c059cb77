"""The fitted model, and the one path from new rows to its predictions."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import dask.array as da
import numpy as np

from .._base.records import record
from .._engine.graph.solving import Chunked, warn_of_jitter
from .._engine.tile.chunks import Output
from .._engine.tile.neighborhood import Neighborhood
from .._engine.tiled import Located
from .._engine.workplace import Workplace
from .adaptive.blend import Candidates, Practice
from .adaptive.practice import candidates_of
from .families.prediction import class_columns, prediction_of
from .spread import Spread
from .training_set import TrainingSet
from .trends import Query, Trend

_OUTPUTS = ("prediction", "std", "trend")


@record("model", "training", "trend", "spread", "practice", "family")
@dataclass(frozen=True)
class Model:
    """Tiled training rows with their covariance, a trend and a spread."""

    training: TrainingSet
    trend: Trend
    spread: Spread
    practice: Practice | None = None  # under an adaptive kernel, it takes the place of the spread
    # With a family, the rest describes its latent field, whose sites the tiles hold as a target
    # and its noise. Several fields have such a pair each, and a tuple of lines as their trend.
    family: Any = None
    # Of this process alone, so never stored: where jobs run, and the files that the rows are from.
    place: Workplace = field(default_factory=Workplace)
    paths: tuple[str, ...] = ()

    def predict(
        self, rows: Located, names: Sequence[str] = _OUTPUTS[:2], level: float = 0.95
    ) -> Chunked:
        """Lazy arrays of any of "prediction", "std" and "trend": (n,), or (n, targets).

        ``std`` is that of a new observation. ``trend`` is the prediction from the features alone.
        Counts and positive amounts also have "lower" and "upper", an interval at ``level``.
        Classes have only "prediction", a class's number, and "probabilities", (n, classes).
        """
        training, n = self.training, len(self.training.schema.targets)
        query = Query(training.schema, rows.schema, training.covariance)
        if self.family is not None:
            return rows.map(*prediction_of(query, self.trend, self.family, names, level))
        function = functools.partial(_predict, query, self.trend, self.spread, "trend" in names)
        if (practice := self.practice) is not None:
            query = query._replace(coef=practice.coef if "std" in names else None)
            candidates = candidates_of(training, query, self.trend, practice.plain)
            function = functools.partial(_blend, candidates, practice, "trend" in names)
        outputs = {
            name: Output(k if n == 1 else slice(k * n, (k + 1) * n))
            for k, name in enumerate(_OUTPUTS)
            if name in names
        }
        return rows.map(function, n * (2 + ("trend" in names)), outputs)

    def half_width(self, level: float) -> float:
        """Of an interval, in standard deviations."""
        if self.practice is None:
            return NormalDist().inv_cdf((1 + level) / 2)
        return self.practice.half_width(level)

    def columns(self, rows: Located, as_text: bool = False) -> dict[str, da.Array]:
        """``prediction`` and ``std`` for a file. Several targets add their names to these.

        Classes have a ``probability_NAME`` each in the place of ``std``. Their prediction is
        one of `class_numbers`, or ``as_text`` a name where that number is only its place.
        """
        arrays, targets = self.predict(rows), self.training.schema.targets
        if classes := self.training.schema.classes:
            return class_columns(arrays, classes, as_text)
        if len(targets) == 1:
            return {name: arrays[name] for name in _OUTPUTS[:2]}
        pairs = itertools.product(enumerate(targets), _OUTPUTS[:2])
        return {f"{name}_{target}": arrays[name][:, k] for (k, target), name in pairs}


def _predict(
    query: Query, trend: Trend, spread: Spread, with_trend: bool, hood: Neighborhood
) -> np.ndarray:
    found = trend.forecast(query, hood)
    warn_of_jitter(found.n_jittered, hood)
    variance = spread.variance(found.v) * np.reshape(1 + found.leverage, (-1, 1))
    alone = [trend.alone(query.features(hood))] if with_trend else []
    return np.column_stack([found.prediction, np.sqrt(variance), *alone])


def _blend(
    candidates: Candidates, practice: Practice, with_trend: bool, hood: Neighborhood
) -> np.ndarray:
    prediction, variance = practice.predict(candidates(hood, practice.wanted))
    alone = []
    if with_trend:  # what is left far from all rows
        features, share = candidates.query.features(hood), practice.weights[-1, 2:].sum()
        alone = [candidates.trend.alone(features)]
        if share:
            alone = [(1 - share) * alone[0] + share * practice.plain.alone(features)]
    return np.column_stack([prediction, np.sqrt(variance), *alone])
