"""Practice gaps for a learner, against the same learner with no spatial part."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._engine.graph.job import Job
from ..._engine.tile.bundle import Bundle, MemoryBundle
from ..._engine.tile.schema import Schema
from ..learner import Learner
from ..training_set import TrainingSet
from ..trends import Linear, OnFeatures, Trend, features_of
from .blend import Practice
from .practice import Entry, practise

Unseen = Callable[[Bundle], np.ndarray]


def practise_learners(
    job: Job,
    training: TrainingSet,
    estimator: Any,
    trends: Sequence[tuple[Trend, Unseen]],
    line: Linear | None,
    coef: np.ndarray | None,
    originals: list[Bundle] | None = None,
) -> Practice | None:
    """Each of ``trends`` was fitted without some rows. With no features, ``line`` is the rival."""
    schema, tiles = training.schema, originals or training.layout.tiles

    def rival(name: str, unseen: Unseen | None) -> Linear | OnFeatures:
        if line is not None and not schema.n_encoded:
            return line
        scope = job.scope(f"plain{name}")
        steps = [scope.step("rows", t, _rows, tile, schema, unseen) for t, tile in enumerate(tiles)]
        fitted = Learner(estimator, scope, scope.run("", steps), schema.n_encoded).fit()
        scope.release("rows")
        return OnFeatures(fitted)

    try:
        entries = [
            Entry(trend, rival(str(k), unseen), unseen) for k, (trend, unseen) in enumerate(trends)
        ]
    except ValueError:
        # A learner can be made for the whitened design alone, which has one more column.
        if line is None:
            raise
        return practise(
            job, training, [Entry(trend, line, unseen) for trend, unseen in trends], coef
        )
    practice = practise(job, training, entries, coef, originals) if entries else None
    if practice is None:
        return None
    is_used = practice.weights[:, -1].any()
    return practice._replace(plain=rival("", None) if is_used else Linear(np.empty(0), np.empty(0)))


def _rows(tile: Bundle, schema: Schema, unseen: Unseen | None) -> MemoryBundle:
    order = np.argsort(tile.read("arrival"))
    values = tile.read("values")[order if unseen is None else order[~unseen(tile)[order]]]
    arrays = {"X": features_of(values, schema), "y": values[:, len(schema.features)]}
    return MemoryBundle(arrays, {"n": len(values)})
