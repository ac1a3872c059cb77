"""Keeping the observed classes, counts or amounts with a model, whose tiles hold only their sites.

No prediction reads them. A report does, to tell how well the model explains them.
"""

import dataclasses

import numpy as np

from .._engine.graph.job import Job
from .._engine.tile.bundle import Bundle, MemoryBundle
from .._model.fit.families import Family
from .._model.predict.training_set import TrainingSet

#: The name of a tile's (rows, 2) array of each row's target and exposure.
OBSERVED = "observed"


def with_observations(
    job: Job, training: TrainingSet, as_read: list[Bundle], family: Family
) -> TrainingSet:
    """Add `OBSERVED` to the tiles, from the same tiles ``as_read``."""
    pairs = enumerate(zip(training.layout.tiles, as_read, strict=True))
    tiles = job.run("", [job.step(OBSERVED, t, _with_observed, *pair, family) for t, pair in pairs])
    return dataclasses.replace(training, layout=training.layout._replace(tiles=tiles))


def _with_observed(tile: Bundle, as_read: Bundle, family: Family) -> MemoryBundle:
    observed = np.column_stack(family.seen(as_read.read("values")))
    return MemoryBundle({**tile.load().arrays, OBSERVED: observed}, tile.meta)
