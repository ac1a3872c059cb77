"""The fitted model, and the one path from new rows to its predictions."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import dask.array as da
import numpy as np

from .._base.records import record
from .._engine.graph.solving import Chunked, warn_of_jitter
from .._engine.tile.chunks import Output
from .._engine.tile.neighborhood import Neighborhood
from .._engine.tiled import Located
from .._engine.workplace import Workplace
from .spread import Spread
from .training_set import TrainingSet
from .trends import Query, Trend

_OUTPUTS = ("prediction", "std", "trend")


@record("model", "training", "trend", "spread")
@dataclass(frozen=True)
class Model:
    """Tiled training rows with their covariance, a trend and a spread."""

    training: TrainingSet
    trend: Trend
    spread: Spread
    # Of this process alone, so never stored: where jobs run, and the files that the rows are from.
    place: Workplace = field(default_factory=Workplace)
    paths: tuple[str, ...] = ()

    def predict(self, rows: Located, names: Sequence[str] = _OUTPUTS[:2]) -> Chunked:
        """Lazy arrays of any of "prediction", "std" and "trend": (n,), or (n, targets).

        ``std`` is that of a new observation. ``trend`` is the prediction from the features alone.
        """
        training, n = self.training, len(self.training.schema.targets)
        query = Query(training.schema, rows.schema, training.covariance)
        function = functools.partial(_predict, query, self.trend, self.spread, "trend" in names)
        outputs = {
            name: Output(k if n == 1 else slice(k * n, (k + 1) * n))
            for k, name in enumerate(_OUTPUTS)
            if name in names
        }
        return rows.map(function, n * (2 + ("trend" in names)), outputs)

    def columns(self, rows: Located) -> dict[str, da.Array]:
        """``prediction`` and ``std`` for a file. Several targets add their names to these."""
        arrays, targets = self.predict(rows), self.training.schema.targets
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
