"""The graph of the practice gaps."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._compute.normal import add_products, solve_normal
from ..._engine.graph.job import Job
from ..._engine.sampling import Subset, gather_rows
from ..._engine.tile.bundle import Bundle
from ..._engine.tile.scales import Scales
from ..._engine.tile.spikes import spikes
from ..covariance import is_uncorrelated, local_of
from ..training_set import TrainingSet
from ..trends import Linear, OnFeatures, Query, Trend
from .blend import Candidates, Practice
from .holes import Judged, practise_tile
from .passes import FEWEST_ROWS
from .tuning import tune

_POINTS = 2_000  # for each size of hole
_MOST_TILES = 6
_MOST_NEIGHBORS = 60
_LINE_ROWS, _LINE_VALUES = 200_000, 2**22
_SALT = 0x2545F4914F6CDD1D


class Entry(NamedTuple):
    """A trend and its plain rival, and which of a tile's rows neither has been fitted to."""

    trend: Trend
    plain: Linear | OnFeatures
    unseen: Callable[[Bundle], np.ndarray] | None = None


def practises(training: TrainingSet) -> bool:
    kernel = training.kernel
    is_adaptive = local_of(kernel) is not None and not is_uncorrelated(kernel)
    return is_adaptive and min(training.layout.sizes) >= 10 and training.n_rows >= FEWEST_ROWS


def candidates_of(training: TrainingSet, query: Query, trend: Trend, plain: Any) -> Candidates:
    return Candidates(query, training.exponential, trend, plain, training.n_rows)


def plain_line(job: Job, training: TrainingSet) -> Linear | None:
    """Ordinary least squares, on a sample if there are many rows. None for a very wide table."""
    schema = training.schema
    width = 1 + schema.n_encoded
    if (size := min(_LINE_ROWS, _LINE_VALUES // (width + len(schema.targets)))) < 50 * width:
        return None
    coords, values = gather_rows(
        job.scope("line"), training, Subset.about(size, training.n_rows, _SALT)
    )
    values = schema.encode(values)
    if local_of(training.kernel).has_spikes and not schema.targets[1:]:
        values = values[spikes(training.layout.embedding(coords), values) == 0]
    origin = values[0] + (values - values[0]).mean(axis=0)
    gram = np.zeros((width, 1 + values.shape[1]))
    add_products(
        gram, np.column_stack([np.ones(len(values)), values - origin]), np.ones(len(values))
    )
    coef = solve_normal(gram)
    coef[0] += origin[width - 1 :] - np.einsum("j,jk->k", origin[: width - 1], coef[1:])
    return Linear(coef if schema.targets[1:] else coef[:, 0], np.empty((width, 0)))


def practise(
    job: Job,
    training: TrainingSet,
    entries: Sequence[Entry],
    coef: np.ndarray | None,
    originals: list[Bundle] | None = None,
) -> Practice | None:
    """Try the entries in holes of a few tiles. ``coef`` is that of `Query`.

    ``originals`` are the tiles as they were read, if those of ``training`` hold residuals.
    """
    job, layout, schema = job.scope("practice"), training.layout, training.schema
    m = min(2 * training.settings.n_neighbors, _MOST_NEIGHBORS, training.n_rows)
    scales = training.scales(m) or Scales(m, layout.embedding, thins=False)
    query = Query(schema, schema.for_new_rows(True), training.covariance, coef)
    judged = [Judged(candidates_of(training, query, *entry[:2]), entry.unseen) for entry in entries]
    shared, n = job.share("entries", 0, judged), len(layout.tiles)
    chosen = ((np.arange(min(n, _MOST_TILES)) + 0.5) * n / min(n, _MOST_TILES)).astype(int).tolist()
    common = training.held, scales, shared, _POINTS // len(chosen)
    calls = [
        job.task(
            "holes",
            t,
            practise_tile,
            layout.tiles[t],
            layout.orders[t],
            (originals or layout.tiles)[t],
            *common,
        )
        for t in chosen
    ]
    parts = [part for found in job.gather("Practise", calls) for part in found]
    if not parts:
        return None
    practice = tune(parts, judged[0].candidates)
    return practice._replace(scale=practice.scale * (1 + local_of(training.kernel).flattery))
