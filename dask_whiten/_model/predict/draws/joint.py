"""The graph from new rows to the joint distribution of their errors, and to draws of those.

A draw at a row needs those at its earlier neighbours, and in max-min order such chains cross the
edges of tiles hundreds of times. So that order is cut into a few bands of level, and within a band
whole tiles follow each other. One tile's rows in one band are a *stage*, which needs only earlier
stages. A row's *key* is its place in this order: stage * stride + its rank in its tile.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...._base.checks import MAX_NEIGHBORS, AtScales
from ...._compute.order import scramble
from ...._engine.graph import linking, tiling
from ...._engine.graph.calls import Call
from ...._engine.graph.job import Job
from ...._engine.graph.linking import Surroundings
from ...._engine.graph.scan import Scan
from ...._engine.graph.tiling import Layout
from ...._engine.tile import ordering
from ...._engine.tile.bundle import Bundle, MemoryBundle, offsets_of
from ...._engine.tile.embedding import Embedding
from ...._engine.tile.tiles import PLAN_ARRAYS, tile_of
from ...._engine.tiled import Located, warn_if_far
from ...._engine.workplace import Workplace
from ...._io.roles.schema import Schema
from ...._io.rows.table import ReadOptions, Table
from ...response.base import Numeric
from ..kriging import Query
from ..model import Model
from ..trends import Linear
from . import error_parts, sweeping

_BAND = 8.0  # the ratio of its highest level to its lowest
_MOST_BANDS = 40

# The new rows have tiles of their own, whose size is not the model's, and so changes no draw.
TILE_ROWS = 2**17
_TILE_VALUES = 2**24
ONLY_NUMBERS = (
    "Draws and averages need a model of numbers, and this one predicts classes. For a class's "
    "share of an area, fit a regressor to its 0/1 indicator."
)


class StagedRows(NamedTuple):
    """Hold new rows in stages. The levels of ``layout`` are minus the rows' keys."""

    layout: tiling.Layout
    stride: int

    def stages(self, t: int) -> list[list[int]]:
        """Return each of a tile's stages, with its first rank and its end."""
        return self.layout.orders[t].meta["stages"]


def arrange(job: Job, scanned: Scan, embedding: Embedding, tile_size: int) -> StagedRows:
    """Tile and order rows that were scanned with their missing ones kept in place."""
    firsts = offsets_of(part.meta["n_kept"] for part in scanned.parts).tolist()
    pairs = zip(scanned.placements, firsts, strict=False)
    scanned = scanned._replace(
        placements=[placement._replace(first_position=k) for placement, k in pairs]
    )
    layout = tiling.arrange(job, scanned, embedding, "maxmin", tile_size)
    n, stride, heads = len(layout.tiles), max(layout.sizes), layout.atlas.read("head_level")
    top = float(heads[heads < np.inf].max(initial=1e-300)) if n > 1 else 0.0
    turns = np.argsort(scramble(np.arange(n))).tolist()  # mixed, so that few wait for each other
    steps = [
        job.step("keys", t, _keyed, tile, order, embedding, top, (turns[t], n), stride)
        for t, (tile, order) in enumerate(zip(layout.tiles, layout.orders, strict=True))
    ]
    steps += [job.step("keys.head", t, ordering.publish, steps[t]) for t in range(n)]
    orders = job.run("Order", steps)
    atlas = job.small("stages", ordering.make_atlas, layout.atlas, orders[n:])
    job.release("order", "keys.head")
    return StagedRows(layout._replace(atlas=atlas, orders=orders[:n]), stride)


def _keyed(
    tile: Bundle,
    order: Bundle,
    embedding: Embedding,
    top: float,
    turn: tuple[int, int],
    stride: int,
) -> MemoryBundle:
    """Return the tile's order by key. With a ``top`` level of 0, it is all one band."""
    slots = order.read("order")
    level = order.read("level")[slots]
    level = level.clip(max(level[len(level) * 3 // 4], 1e-300), None)  # the finest share a band
    with np.errstate(divide="ignore", over="ignore"):
        band = np.ceil(np.log(top / level) / np.log(_BAND)).clip(0, _MOST_BANDS)
    stage = band.astype(np.int64) * turn[1] + turn[0]
    keys = np.empty(len(slots))
    keys[slots] = stage * stride + np.arange(len(slots))
    keyed = ordering.order_from_levels(tile, embedding, MemoryBundle({"level": -keys}), 0)
    numbers, sizes = np.unique(stage, return_counts=True)
    edges = offsets_of(sizes)
    keyed.meta["stages"] = np.column_stack([numbers, edges[:-1], edges[1:]]).tolist()
    return keyed


def cut(
    job: Job, staged: StagedRows, trained: Layout, n_extra: int
) -> tuple[list[int], list[tuple[int, Bundle]]]:
    """Cut the new tiles along the training tiles, where their rows find their neighbours.

    Returns each piece's new tile, and the pieces as batches, without ``n_extra`` columns.
    """
    plan, tiles = trained.atlas.load(PLAN_ARRAYS), staged.layout.tiles
    steps = [job.step("homes", t, _homes, x, plan, trained.embedding) for t, x in enumerate(tiles)]
    homes = job.run("", steps)
    pairs = [(t, home) for t, found in enumerate(homes) for home in found.meta["homes"]]
    steps = [
        job.step("piece", k, _piece, tiles[t], homes[t], home, t * staged.stride, n_extra)
        for k, (t, home) in enumerate(pairs)
    ]
    batches = list(zip((home for _, home in pairs), job.run("", steps), strict=True))
    job.release("homes")
    return [t for t, _ in pairs], batches


def _homes(tile: Bundle, plan: Bundle, embedding: Embedding) -> MemoryBundle:
    home = tile_of(plan, embedding(tile.read("coords")), tile.read("row"))
    return MemoryBundle({"home": home}, {"homes": np.unique(home).tolist()})


def _piece(tile: Bundle, homes: Bundle, home: int, first: int, n_extra: int) -> MemoryBundle:
    """Cut out a piece, whose positions send each prediction to the row's slot in its own tile."""
    slots = np.flatnonzero(homes.read("home") == home)
    arrays = {
        "coords": tile.take("coords", slots),
        "values": tile.read("values")[slots, n_extra:],
        "row": tile.take("row", slots),
        "position": first + slots,
        "slot": slots,
        "arrival": np.arange(len(slots), dtype=np.int32),
    }
    return MemoryBundle(arrays, {"n": len(slots)})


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
    if not model.calibration.is_known:
        model.check_variance()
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
        staged = arrange(job.scope("new"), scanned, training.layout.embedding, size)
        job.release("scan")

        owners, batches = cut(job, staged, training.layout, int(extra is not None))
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
        anatomy = _anatomy(job.scope("trend"), model, schema, int(extra is not None))
        built = _correlate(job, staged, anatomy, list(hoods), predicted)
    job.release("new", "trained", "piece", "pair", "trend")
    return Joint(job, scanned, response, *built)


def _anatomy(job: Job, model: Model, schema: Schema, n_extra: int) -> error_parts.Anatomy:
    """Describe the model's errors. A linear trend stands in for a learner, which tells none."""
    training, variance = model.training, 0.0
    if isinstance(model.trend, Linear):
        root = model.trend.root
        if model.calibration.spreads:
            variance = training.kernel.variance or 0.0
    else:
        fit = training.as_held().least_squares(job)
        root = fit.root
        if model.trend.learns_residuals or model.calibration.spreads:
            variance = training.kernel.variance or float(fit.residual_variance)
    query = Query(training.held, training.detrended(schema), training.covariance)
    is_plain = model.scores is None and len(model.calibration.gaps) == 1
    is_plain &= not model.calibration.spreads
    calibration = model.calibration if is_plain else None
    beyond = model.calibration.reach, model.response.is_latent, n_extra
    return error_parts.Anatomy(query, root, calibration, variance, *beyond)


def _correlate(
    job: Job,
    staged: StagedRows,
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
            job.step(
                "margins", t, error_parts.margins, anatomy, tile, order, parts[t], predicted[t]
            )
        )
        steps += [
            job.step("stage", s[0], *common, tuple(s), staged.stride) for s in staged.stages(t)
        ]
    built = iter(job.run("Correlate", steps))
    found = [[next(built) for _ in range(1 + len(staged.stages(t)))] for t, _ in tiles]
    return [of_tile[0] for of_tile in found], [of_tile[1:] for of_tile in found]


def _pair(prediction: np.ndarray, std: np.ndarray) -> MemoryBundle:
    return MemoryBundle({"prediction": prediction, "std": std})
