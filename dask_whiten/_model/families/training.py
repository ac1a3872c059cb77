"""From scanned rows to a fitted model of a family."""

import dataclasses
from typing import Any

import numpy as np

from ..._base.errors import warn
from ..._engine.graph import tiling
from ..._engine.graph.job import Job
from ..._engine.graph.scan import Scan
from ..._engine.settings import Settings
from ..._engine.tile.bundle import Bundle, MemoryBundle
from ..._engine.tile.embedding import Embedding
from ..._engine.tile.schema import Schema, unused
from ...kernels import Kernel
from ..estimation.speed import guess_speed
from ..model import Model
from ..spread import Spread
from ..training_set import TrainingSet
from ..trends import OnFeatures
from . import learners
from .calibration import across_folds
from .estimate import estimate
from .family import Family
from .lines import Design, Moments, trend_of
from .pilot import Pilot, draw_pilot
from .sites import SITES, with_values
from .sweeps import State, sweep
from .targets import Wanted, first_family, tallied

_PILOT_COLUMNS = 100  # beyond which the pilot shrinks


def train_family(
    job: Job, scanned: Scan, settings: Settings, given: Kernel | None, wanted: Wanted, learner: Any
) -> Model:
    schema = scanned.schema
    if scanned.n_kept < 2:
        raise ValueError("The kernel cannot be estimated from 1 sample. Give more rows.")
    if learner is not None and len(schema.features) == (wanted.exposure is not None):
        warn("There are no features, so the estimator has nothing to learn and is left out.")
        learner = None
    matrix = np.eye(schema.n_dimensions)
    matrix[-1, -1] = 1.0 if schema.time is None else guess_speed(job, scanned)
    embedding = Embedding(matrix, scanned.box.mean(axis=0))
    how = settings.ordering, settings.tile_size
    scope = job.scope("first")
    layout = tiling.arrange(scope, scanned, embedding, *how)

    n_classes = len(schema.classes or ())
    scale = min(1.0, _PILOT_COLUMNS / (1 + schema.n_encoded)) / max(1, n_classes - 1) ** 0.5
    pilot = draw_pilot(scope, layout.tiles, scale)
    tallies = tallied(scope, layout.tiles, schema, wanted)
    family = first_family(wanted, schema, tallies, wanted.seen(pilot.values))
    own, folds = schema, None
    if learner is not None:
        learner, folds = learners.learn(scope, layout.tiles, schema, wanted, family, learner)
        own, layout = (
            learners.scored_schema(schema, family),
            _scored(scope, layout, schema, family, folds),
        )
        pilot = draw_pilot(scope.scope("scored"), layout.tiles, scale)
    calls = [scope.task("moments", t, _moments, x, own) for t, x in enumerate(layout.tiles)]
    design = Design.of(
        scope.gather("", calls), own, family.centre, family.has_exposure, bool(folds)
    )

    latent = dataclasses.replace(schema, noise=unused(SITES, schema.value_columns))
    found = estimate(pilot, wanted.seen(pilot.values), family, design, latent, given, embedding)
    if not np.array_equal(found.embedding.matrix, matrix):
        del layout
        job.release("first")
        scope = job.scope("again")
        layout = tiling.arrange(scope, scanned, found.embedding, *how)
        layout = _scored(scope, layout, schema, family, folds) if folds else layout
    job.release("scan")

    state = State(wanted, found.family, design, latent, found.kernel, embedding.origin, found.coef)
    tiles, state, grams = sweep(job, layout, settings.n_neighbors, state, found)
    if n_classes > 2:
        state = state._replace(
            family=_calibrated(pilot, state, found.embedding, settings.n_neighbors)
        )
    lines = design.lines(state.coef, grams, found.spread)
    trend: Any = lines if lines[1:] else lines[0]
    if folds:
        coef = np.array([line.coef[: 1 + len(lines)] for line in lines]).T
        trend = OnFeatures(learners.Scored(learner, family, coef))
        steps = [job.step("residuals", t, _residuals, x, state) for t, x in enumerate(tiles)]
        tiles = job.run("", steps)
    layout = layout._replace(tiles=tiles)
    training = TrainingSet(latent, settings, layout, state.kernel, holds_residuals=bool(folds))
    return Model(training, trend, Spread(state.kernel.variance or 1.0), family=state.family)


def _calibrated(pilot: Pilot, state: State, embedding: Embedding, m: int) -> Family:
    dense = Pilot(*(array[pilot.copy == 0] for array in pilot))
    seen, trend = (
        state.wanted.seen(dense.values),
        trend_of(state.design.columns(dense.values), state.coef),
    )
    fields = across_folds(dense, seen, trend, state.family, state.covariance, embedding, m)
    return state.family.calibrated(seen, fields)


def _moments(tile: Bundle, schema: Schema) -> Moments:
    return Moments.of(tile.read("values"), schema)


def _scored(
    job: Job, layout: tiling.Layout, schema: Schema, family: Family, folds: list[Any]
) -> tiling.Layout:
    common = schema, family, job.share("folds", 0, folds)
    steps = [
        job.step("scores", t, learners.scored_tile, x, *common) for t, x in enumerate(layout.tiles)
    ]
    return layout._replace(tiles=job.run("Learner", steps))


def _residuals(tile: Bundle, state: State) -> MemoryBundle:
    return with_values(tile, state.residuals(tile.read("values")))
