"""The graph from new rows to the joint distribution of their errors, and to draws of those."""

import dataclasses
from collections import defaultdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import AtScales
from ..._engine.graph import linking
from ..._engine.graph.calls import Call
from ..._engine.graph.job import Job
from ..._engine.graph.reach import warn_if_far
from ..._engine.graph.scan import Scan
from ..._engine.graph.solving import Chunked
from ..._engine.graph.surrounding import Surroundings
from ..._engine.tile.bundle import Bundle, MemoryBundle
from ..._engine.tile.chunks import Output
from ..._engine.tile.neighborhood import Neighborhood
from ..._engine.tile.schema import Schema
from ..._engine.tiled import Located
from ..._engine.workplace import Workplace
from ..._io.table import ReadOptions, Table
from ..families.family import Family
from ..families.prediction import checked_exposure, fields_at
from ..least_squares import fit_least_squares
from ..model import Model
from ..trends import Linear, Query
from . import error_parts, pieces, stages, sweeping

# The new rows have tiles of their own, whose size is not the model's, and so changes no draw.
TILE_ROWS = 2**17
_TILE_VALUES = 2**24


class Request(NamedTuple):
    """New rows, how to read them, and the model that predicts them from ``m`` neighbours."""

    model: Model
    m: int
    place: Workplace
    data: Any
    options: ReadOptions
    coords: Any

    def open(self) -> tuple[Table, Schema]:
        return self.model.training.open_new(self.data, self.options, coords=self.coords)


class Joint(NamedTuple):
    """For each tile of the new rows, its `error_parts.margins` and its stages' weights."""

    job: Job
    scanned: Scan
    family: Any  # leads from the Gaussian field to the target, unless they are the same
    margins: list[Bundle]
    stages: list[list[Bundle]]

    @property
    def largest(self) -> int:
        return max((tile.meta["n"] for tile in self.margins), default=0)

    def draw(self, job: Job, batch: sweeping.Batch) -> list[list[Call]]:
        """For each tile, the calls that draw its stages."""
        drawn: list[list[Call]] = [[] for _ in self.stages]
        exports: dict[int, Call] = {}
        turns = [(s.meta["number"], t, s) for t, tile in enumerate(self.stages) for s in tile]
        for number, t, stage in sorted(turns, key=lambda turn: turn[0]):
            needed = [exports[other] for other in stage.meta["needs"]]
            call = job.step("sweep", number, sweeping.draw_stage, stage, drawn[t][:], needed, batch)
            exports[number] = job.task("export", number, sweeping.export, call)
            drawn[t].append(call)
        return drawn


def _check(schema: Schema) -> None:
    if schema.classes:
        raise ValueError(
            "Draws and averages need a model of numbers, and this one predicts classes. For a "
            "class's share of an area, fit a regressor to its 0/1 indicator."
        )
    if len(schema.targets) > 1:
        raise ValueError(
            f"Draws and averages need a model of one target, and this has {len(schema.targets)}. "
            "Fit each target apart."
        )


def join(request: Request, table: Table, schema: Schema, extra: Any = None) -> Joint:
    """An ``extra`` column of numbers comes first in the margins' values."""
    model, m, scanning = request.model, request.m, schema
    training, family = model.training, model.family
    _check(training.schema)
    if extra is not None:
        features, levels = (extra, *schema.features), (None, *(schema.levels or ()))
        scanning = dataclasses.replace(schema, features=features, levels=levels)
    settings = dataclasses.replace(training.settings, n_neighbors=m + 3 * error_parts.N_EARLIER)
    job, scanned = request.place.scan(table, scanning, settings, "keep")
    if not scanned.n_kept:
        return Joint(job, scanned, family, [], [])
    warn_if_far(job, scanned, training.layout, training.reach)
    size = min(TILE_ROWS, _TILE_VALUES // (m + schema.n_encoded))
    staged = stages.arrange(job.scope("new"), scanned, training.layout.embedding, size)
    job.release("scan")

    owners, batches = pieces.cut(job, staged, training.layout, int(extra is not None))
    # Only rows all round a gap show how far its errors are correlated, whichever predict in it.
    around = own = training.connect(
        job.scope("trained"), batches, AtScales(min(m, training.n_rows))
    )
    if isinstance(around, Surroundings) and training.scales(m) is None:
        own = around.near._replace(batches=list(around.batches))
    sizes = (staged.stride,) * len(staged.layout.tiles)
    rows = Located(job.scope("predict"), scanned, own, schema, training.layout.tiles, sizes)
    calls = _gaussian(model, rows).calls
    pairs = enumerate(zip(calls["prediction"], calls["std"], strict=True))
    predicted = job.run("Predict", [job.step("pair", t, _pair, *pair) for t, pair in pairs])
    job.release("predict")

    hoods = zip(owners, around.neighborhoods(job, training.layout.tiles), strict=True)
    built = _correlate(
        job, staged, _anatomy(job.scope("line"), model, schema), list(hoods), predicted
    )
    job.release("new", "trained", "piece", "pair", "line")
    return Joint(job, scanned, family, *built)


def _gaussian(model: Model, rows: Located) -> Chunked:
    """The ``prediction`` and ``std`` of the field that is drawn: the target, or a family's."""
    if model.family is None:
        return model.predict(rows)
    query = Query(model.training.schema, rows.schema, model.training.covariance)
    function = partial(_latent, query, model.trend, model.family)
    return rows.map(function, 2, {"prediction": Output(0), "std": Output(1)})


def _latent(query: Query, trend: Any, family: Family, hood: Neighborhood) -> np.ndarray:
    checked_exposure(family, query.features(hood), query.new.features)
    mean, variance = fields_at(query, trend, 1, hood)
    return np.column_stack([mean, np.sqrt(variance)])


def _anatomy(job: Job, model: Model, schema: Schema) -> error_parts.Anatomy:
    """A learner does not say how uncertain it is, so a line through the same rows stands in."""
    training, line = model.training, model.trend
    if not isinstance(line, Linear):
        settings = dataclasses.replace(training.settings, row_order="tile", dtype="float64")
        held = dataclasses.replace(training, schema=training.held, settings=settings)
        arrays = held.whitened(
            job, linking.connect(job, held.layout, settings.n_neighbors, "earlier")
        )
        line = Linear(*fit_least_squares(arrays["X"], arrays["y"], job.progress)[:2])
    query = Query(training.held, schema, training.covariance)
    spread = model.spread if model.practice is None else None
    return error_parts.Anatomy(query, line.root, spread, type(model.trend))


def _correlate(
    job: Job,
    staged: stages.Staged,
    anatomy: error_parts.Anatomy,
    hoods: list[tuple[int, Call]],
    predicted: list[Bundle],
) -> tuple[list[Bundle], list[list[Bundle]]]:
    """The margins and the stages. ``hoods`` are those of the pieces, each with its new tile."""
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
        common = sweeping.stage_of, among[t], order, parts[t], wanted
        steps.append(
            job.step("margins", t, error_parts.margins, tile, order, parts[t], predicted[t])
        )
        steps += [
            job.step("stage", s[0], *common, tuple(s), staged.stride) for s in staged.stages(t)
        ]
    built = iter(job.run("Correlate", steps))
    found = [[next(built) for _ in range(1 + len(staged.stages(t)))] for t, _ in tiles]
    return [own[0] for own in found], [own[1:] for own in found]


def _pair(prediction: np.ndarray, std: np.ndarray) -> MemoryBundle:
    return MemoryBundle({"prediction": prediction, "std": std})
