"""The graph from new rows to the joint distribution of their errors, and to draws of those."""

import dataclasses
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...._base.checks import AtScales
from ...._base.limits import MAX_NEIGHBORS
from ...._engine.graph import linking
from ...._engine.graph.calls import Call
from ...._engine.graph.job import Job
from ...._engine.graph.linking import Surroundings
from ...._engine.graph.scan import Scan
from ...._engine.tile.bundle import Bundle, MemoryBundle
from ...._engine.tiled import Located, warn_if_far
from ...._engine.workplace import Workplace
from ...._io.roles.schema import Schema
from ...._io.rows.table import ReadOptions, Table
from ...response.base import Numeric
from ..kriging import Query
from ..model import Model
from ..trends import Linear
from . import error_parts, stages, sweeping

# The new rows have tiles of their own, whose size is not the model's, and so changes no draw.
TILE_ROWS = 2**17
_TILE_VALUES = 2**24
ONLY_NUMBERS = (
    "Draws and averages need a model of numbers, and this one predicts classes. For a class's "
    "share of an area, fit a regressor to its 0/1 indicator."
)


class NewRows(NamedTuple):
    """Hold new rows, how to read them, and the model that predicts them from ``m`` neighbours."""

    model: Model
    m: int
    place: Workplace
    data: Any
    options: ReadOptions
    coords: Any

    def open(self, also: Sequence[Hashable] = ()) -> tuple[Table, Schema]:
        """Open the rows. The table can ``also`` have the targets."""
        return self.model.training.open_new(self.data, self.options, also, self.coords)


class Joint(NamedTuple):
    """Hold, for each tile of the new rows, its `error_parts.margins` and its stages' weights."""

    job: Job
    scanned: Scan
    response: Numeric  # leads from the Gaussian field to the target
    margins: list[Bundle]
    stages: list[list[Bundle]]

    @property
    def largest(self) -> int:
        return max((tile.meta["n"] for tile in self.margins), default=0)

    def draw(self, job: Job, batch: sweeping.Batch) -> list[list[Call]]:
        """Return, for each tile, the calls that draw its stages."""
        drawn: list[list[Call]] = [[] for _ in self.stages]
        exports: dict[int, Call] = {}
        turns = [(s.meta["number"], t, s) for t, tile in enumerate(self.stages) for s in tile]
        for number, t, stage in sorted(turns, key=lambda turn: turn[0]):
            needed = [exports[other] for other in stage.meta["needs"]]
            call = job.step("sweep", number, sweeping.draw_stage, stage, drawn[t][:], needed, batch)
            exports[number] = job.task("export", number, sweeping.export, call)
            drawn[t].append(call)
        return drawn


def _checked(model: Model) -> Numeric:
    schema = model.training.schema
    if not isinstance(model.response, Numeric):
        raise ValueError(ONLY_NUMBERS)
    if (quantile := model.trend.loss.quantile) not in (None, 0.5):
        raise ValueError(
            f"Draws and averages are about the middle of the target, and this model predicts its "
            f"{quantile:g} quantile. Fit a learner with the squared error for them."
        )
    if len(schema.targets) > 1:
        raise ValueError(
            f"Draws and averages need a model of one target, and this has {len(schema.targets)}. "
            "Fit each target apart."
        )
    return model.response


def join(request: NewRows, table: Table, schema: Schema, extra: Hashable = None) -> Joint:
    """Find the joint errors of new rows. An ``extra`` column comes first in the margins' values."""
    model, m, scanning = request.model, request.m, schema
    training, response = model.training, _checked(model)
    if extra is not None:
        features, levels = (extra, *schema.features), (None, *(schema.levels or ()))
        scanning = dataclasses.replace(schema, features=features, levels=levels)
    width = min(m + 3 * error_parts.N_EARLIER, MAX_NEIGHBORS)  # only to reckon the job's size
    settings = dataclasses.replace(training.settings, n_neighbors=width)
    job, scanned = request.place.scan(table, scanning, settings, "keep")
    if not scanned.n_kept:
        return Joint(job, scanned, response, [], [])
    warn_if_far(job, scanned, training.layout, training.reach)
    size = min(TILE_ROWS, _TILE_VALUES // (m + schema.n_encoded))
    with job.as_one("Joint errors", {"Order": 1, "Search": 2, "Predict": 2, "Correlate": 3}):
        staged = stages.arrange(job.scope("new"), scanned, training.layout.embedding, size)
        job.release("scan")

        owners, batches = stages.cut(job, staged, training.layout, int(extra is not None))
        # Only rows all round a gap show how far its errors are correlated, whichever predict in it.
        around = predicting = training.connect(
            job.scope("trained"), batches, AtScales(min(m, training.n_rows))
        )
        if isinstance(around, Surroundings) and training.scales(m) is None:
            predicting = around.near._replace(batches=list(around.batches))
        sizes = (staged.stride,) * len(staged.layout.tiles)
        rows = Located(
            job.scope("predict"), scanned, predicting, schema, training.layout.tiles, sizes
        )
        calls = model.predict(rows, ("field", "field_std")).calls
        pairs = enumerate(zip(calls["field"], calls["field_std"], strict=True))
        predicted = job.run("Predict", [job.step("pair", t, _pair, *pair) for t, pair in pairs])
        job.release("predict")

        hoods = zip(owners, around.neighborhoods(job, training.layout.tiles), strict=True)
        built = _correlate(
            job, staged, _anatomy(job.scope("trend"), model, schema), list(hoods), predicted
        )
    job.release("new", "trained", "piece", "pair", "trend")
    return Joint(job, scanned, response, *built)


def _anatomy(job: Job, model: Model, schema: Schema) -> error_parts.Anatomy:
    """Describe the model's errors. A linear trend stands in for a learner, which tells none."""
    training, variance = model.training, 0.0
    if isinstance(model.trend, Linear):
        root = model.trend.root
    else:
        fit = training.as_held().least_squares(job)
        root = fit.root
        if model.trend.learns_residuals:
            variance = training.kernel.variance or float(fit.residual_variance)
    query = Query(training.held, training.detrended(schema), training.covariance)
    is_plain = model.scores is None and len(model.calibration.gaps) == 1
    calibration = model.calibration if is_plain else None
    return error_parts.Anatomy(query, root, calibration, variance)


def _correlate(
    job: Job,
    staged: stages.StagedRows,
    anatomy: error_parts.Anatomy,
    hoods: list[tuple[int, Call]],
    predicted: list[Bundle],
) -> tuple[list[Bundle], list[list[Bundle]]]:
    """Return the margins and the stages. ``hoods`` are the pieces', each with its new tile."""
    new, layout = job.scope("new.earlier"), staged.layout
    links = linking.connect(new, layout, error_parts.N_EARLIER, "earlier")
    tiles = list(enumerate(zip(layout.tiles, layout.orders, strict=True)))
    sites = new.run("", [new.step("sites", t, sweeping.sites, *tile) for t, tile in tiles])
    among, parts, askers = links.neighborhoods(new, sites), defaultdict(list), defaultdict(list)
    for k, (t, hood) in enumerate(hoods):
        parts[t].append(job.task("dissect", k, error_parts.dissect, anatomy, hood, among[t]))
    for linked in links.linked:
        for j, owner in enumerate(linked.meta["tiles"]):
            askers[owner].append((linked, j))
    steps = []
    for t, (tile, order) in tiles:
        halos, places = [linked for linked, _ in askers[t]], tuple(j for _, j in askers[t])
        wanted = job.task("wanted", t, sweeping.wanted_rows, halos, places, sites[t])
        common = sweeping.stage_of, among[t], tile, order, parts[t], wanted
        steps.append(
            job.step("margins", t, error_parts.margins, tile, order, parts[t], predicted[t])
        )
        steps += [
            job.step("stage", s[0], *common, tuple(s), staged.stride) for s in staged.stages(t)
        ]
    built = iter(job.run("Correlate", steps))
    found = [[next(built) for _ in range(1 + len(staged.stages(t)))] for t, _ in tiles]
    return [of_tile[0] for of_tile in found], [of_tile[1:] for of_tile in found]


def _pair(prediction: np.ndarray, std: np.ndarray) -> MemoryBundle:
    return MemoryBundle({"prediction": prediction, "std": std})
