"""Keeping with a model what its tiles no longer hold of the rows as they were read.

No prediction reads these. A report needs the observed classes, counts or amounts, where the tiles
hold their sites. Dissimilarity needs the features, where the tiles hold only residuals.
"""

import dataclasses

import numpy as np

from .._engine.graph.job import Job
from .._engine.tile.bundle import Bundle, MemoryBundle
from .._model.fit.families import Family
from .._model.predict.training_set import TrainingSet

#: The name of a tile's (rows, 2) array of each row's target and exposure.
OBSERVED = "observed"
#: The name of its values as they were read, if its own are residuals.
AS_READ = "as_read"


def with_observations(
    job: Job, training: TrainingSet, as_read: list[Bundle], family: Family | None
) -> TrainingSet:
    """Add `AS_READ` or `OBSERVED` to tiles that need one, from the same tiles ``as_read``."""
    if family is None and not training.holds_residuals:
        return training
    of_family = None if training.holds_residuals else family
    pairs = enumerate(zip(training.layout.tiles, as_read, strict=True))
    tiles = job.run("", [job.step(OBSERVED, t, _with_more, *pair, of_family) for t, pair in pairs])
    return dataclasses.replace(training, layout=training.layout._replace(tiles=tiles))


def _with_more(tile: Bundle, as_read: Bundle, family: Family | None) -> MemoryBundle:
    values = as_read.read("values")
    more = {AS_READ: values} if family is None else {OBSERVED: np.column_stack(family.seen(values))}
    return MemoryBundle({**tile.load().arrays, **more}, tile.meta)
