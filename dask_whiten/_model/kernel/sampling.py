"""The graph of a sample of terms, whose columns stay few however wide the table is.

A narrow design goes into the sample whole, and its coefficients are profiled out exactly. A wide
one is fitted by generalised least squares where the tiles are, and the sample carries residuals.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._compute.columns import add_products, solve_normal
from ..._compute.order import uniform
from ..._engine.graph.calls import Call
from ..._engine.graph.job import Job
from ..._engine.graph.linking import Links
from ..._engine.graph.scan import Scan
from ..._engine.graph.tiling import Layout
from ..._engine.tile.bundle import Bundle, MemoryBundle, join
from ..._engine.tile.conditioning import Covariance
from ..._engine.tile.embedding import Embedding
from ..._engine.tile.neighborhood import Neighborhood
from ..._engine.tile.tiles import Placement, rows_of
from ..._io.roles.schema import Schema
from ...kernels import Kernel
from ..constants import (
    FIELD_TERMS,
    MANY_ROWS,
    MAX_TARGETS,
    N_PATCHES,
    SHAPE_PATCH_ROWS,
    SHAPE_THINNING,
    THINNEST_ROWS,
)
from .covariance import covariance_of
from .likelihood import Whitener
from .terms import SampleSize, Terms, draw_terms, to_bundle

_BLOCK_VALUES = 2**22
_CHAIN = 64  # tasks that wait on one another in one graph

_SALT = 0x2545F4914F6CDD1D
_FAN = 8


class Linked(NamedTuple):
    """Tiled rows with their earlier neighbours. ``box`` (2, D) bounds their coordinates.

    If each tile's terms have been ``drawn``, samples are taken from those.
    """

    job: Job
    schema: Schema
    layout: Layout
    links: Links
    box: np.ndarray
    drawn: list[Bundle] | None = None

    @property
    def n_rows(self) -> int:
        return sum(self.layout.sizes)

    def scope(self, name: str) -> "Linked":
        return self._replace(job=self.job.scope(name))

    def tiles(self) -> list[tuple[Call, Bundle]]:
        """Return each tile's neighbourhood and order."""
        hoods = self.links.neighborhoods(self.job, self.layout.tiles)
        return list(zip(hoods, self.layout.orders, strict=True))

    def with_terms(self) -> "Linked":
        """Pass over the tiles once for all samples, if those use only a part of the rows."""
        if self.n_rows < MANY_ROWS:
            return self
        common = self.schema, SampleSize(FIELD_TERMS), self.n_rows
        job, tiles = self.job.scope("drawn"), enumerate(self.tiles())
        steps = [job.step("terms", k, _draw, *tile, *common) for k, tile in tiles]
        return self._replace(drawn=job.run("Sample", steps))

    def _terms(self, size: SampleSize) -> list[Call]:
        if self.drawn is None or size.budget > FIELD_TERMS:
            parts: Any = ((_draw, *tile, self.schema) for tile in self.tiles())
        else:
            parts = ((_thin, terms) for terms in self.drawn)
        job = self.job.scope("draw")  # a cluster may still know another sample's tasks
        return [job.task("draw", k, *own, size, self.n_rows) for k, own in enumerate(parts)]

    def sample(self, trend: Bundle | None, size: SampleSize) -> list[Call]:
        """Draw each tile's terms, with encoded features and targets, or residuals of ``trend``."""
        parts = enumerate(self._terms(size))
        return [self.job.task("terms", k, _prepared, own, self.schema, trend) for k, own in parts]

    def trend(self, kernel: Kernel, origin: np.ndarray, budget: int) -> Bundle:
        """The sums pass from tile to tile, so that only one copy of a large matrix exists."""
        job, schema = self.job, self.schema
        covariance = covariance_of(kernel, schema, origin)
        tiles = self._terms(SampleSize(max(budget, 20 * schema.n_encoded)))
        sums: Any = None
        for first in range(0, len(tiles), _CHAIN):
            for k in range(first, min(first + _CHAIN, len(tiles))):
                make = job.step if k + 1 in (first + _CHAIN, len(tiles)) else job.task
                sums = make("sums", k, _add_tile, sums, tiles[k], schema, covariance)
            (sums,) = job.run("", [sums])
        (trend,) = job.run("", [job.step("trend", 0, _solve_trend, sums)])
        job.release("sums")
        return trend


def used_targets(schema: Schema) -> np.ndarray:
    """Return which targets the kernel is estimated from: all, or an evenly spaced few."""
    n = len(schema.targets)
    return np.linspace(0, n - 1, min(n, MAX_TARGETS)).round().astype(int)


def _encoded(values: np.ndarray, schema: Schema) -> np.ndarray:
    if len(schema.targets) <= MAX_TARGETS:
        return schema.encode(values)
    columns = np.append(np.arange(schema.n_encoded), schema.n_encoded + used_targets(schema))
    return schema.encode(values).take(columns, axis=1)


def _draw(
    hood: Neighborhood, order: Bundle, schema: Schema, size: SampleSize, n_rows: int
) -> MemoryBundle:
    """``meta`` has the extremes of the tile's targets, and its first row."""
    values = hood.queries.read("values")
    targets = [values[:, k] for k in len(schema.features) + used_targets(schema)]
    meta = {"low": [float(y.min()) for y in targets], "high": [float(y.max()) for y in targets]}
    terms = draw_terms(hood, order, schema, size, n_rows)
    return MemoryBundle({**terms._asdict(), "first": values[:1].copy()}, meta)


def _thin(drawn: Bundle, size: SampleSize, n_rows: int) -> MemoryBundle:
    terms = Terms.of(drawn).thinned(size, n_rows)
    return MemoryBundle({**terms._asdict(), "first": drawn.read("first")}, drawn.meta)


def _add_tile(
    sums: Bundle | None, drawn: Bundle, schema: Schema, covariance: Covariance
) -> MemoryBundle:
    """Add one tile's share to the normal equations of the whitened design."""
    if sums is None:
        origin = _encoded(drawn.read("first"), schema)  # against cancellation
        gram = np.zeros((1 + schema.n_encoded, 1 + origin.shape[1]))
    else:
        origin, gram = sums.read("origin"), sums.read("gram").copy()
    terms = Terms.of(drawn)
    step = max(8, _BLOCK_VALUES // (terms.sets.shape[1] * (len(gram) + len(schema.targets))))
    for start in range(0, len(terms.sets), step):
        part = terms.take(slice(start, start + step))
        part = part._replace(values=_encoded(part.values, schema) - origin)
        add_products(gram, Whitener(part)(covariance)[0], part.weight)
    return MemoryBundle({"origin": origin, "gram": gram})


def _solve_trend(sums: Bundle) -> MemoryBundle:
    return MemoryBundle({"coef": solve_normal(sums.read("gram"))[1:]})


def _prepared(drawn: Bundle, schema: Schema, trend: Bundle | None) -> MemoryBundle:
    terms, first = Terms.of(drawn), len(schema.features)
    if trend is None:
        values = _encoded(terms.values, schema)
    else:
        values, coef, at = terms.values[:, first + used_targets(schema)], trend.read("coef"), 0
        for column, levels in zip(schema.filled(terms.values).T, schema.levels or (), strict=False):
            if levels is None:
                values -= column[:, None] * coef[at]
            else:
                values -= coef[at + column.astype(int)] * (column >= 0)[:, None]
            at += 1 if levels is None else len(levels)
    return to_bundle(terms._replace(values=values), drawn.meta)


def draw_patches(job: Job, scanned: Scan, embedding: Embedding) -> Scan:
    """Draw patches of the rows as an input of their own, which the client holds."""
    n, samples = scanned.n_kept, scanned.samples(job, "coords", N_PATCHES)
    centres = embedding(job.small("centres", _centres, samples).read("coords"))
    parts = enumerate(zip(scanned.parts, scanned.placements, strict=True))
    calls = [job.task("near", k, _of_part, *part, centres, embedding, n) for k, part in parts]
    while len(calls) > _FAN:
        groups = enumerate(calls[k : k + _FAN] for k in range(0, len(calls), _FAN))
        stage = f"near.{len(calls)}"
        calls = [job.task(stage, k, _joined, some, centres, embedding, n) for k, some in groups]
    rows = job.small("patches", _joined, calls, centres, embedding, n, label="Patches")
    size = len(rows.read("coords"))
    part = MemoryBundle(rows.load(("coords", "values")).arrays, {"n_rows": size, "n_kept": size})
    return Scan(
        scanned.schema, [part], [Placement(0, 0, {})], scanned.box, [0, size], [0, size], {}, []
    )


def _centres(samples: list[tuple[np.ndarray, np.ndarray]]) -> MemoryBundle:
    return MemoryBundle({"coords": np.concatenate([coords for coords, _ in samples])})


def _of_part(part: Bundle, placement: Placement, *rule: Any) -> MemoryBundle:
    return _joined([MemoryBundle(rows_of(part, placement))], *rule)


def _joined(parts: list[Bundle], centres: np.ndarray, embedding: Embedding, n: int) -> MemoryBundle:
    """A row that is chosen among all is chosen within its own part too. Ties go to the earlier."""
    names = "coords", "values", "position"
    arrays = {name: join([(x, 0, len(x.read("position"))) for x in parts], name) for name in names}
    draw = uniform(arrays["position"] ^ _SALT)
    is_chosen, share = draw < THINNEST_ROWS / n, 1.0
    rows, points = np.arange(len(draw)), embedding(arrays["coords"])
    while share * n > THINNEST_ROWS * SHAPE_THINNING**0.5:
        columns = np.ascontiguousarray(points.take(rows, axis=0).T)
        for centre in centres:
            is_chosen[rows[_nearest(columns, centre)]] = True
        share /= SHAPE_THINNING
        rows = rows[draw[rows] < share]
    return MemoryBundle({name: array.compress(is_chosen, axis=0) for name, array in arrays.items()})


def _nearest(columns: np.ndarray, centre: np.ndarray) -> np.ndarray:
    squares = np.zeros(columns.shape[1])
    for column, value in zip(columns, centre, strict=True):
        squares += (column - value) ** 2
    # The nearest of a few rows bound those of all, and leave far fewer to sort.
    few = squares[:: 1 + len(squares) // (64 * SHAPE_PATCH_ROWS)]
    bound = np.inf
    if len(few) > SHAPE_PATCH_ROWS:
        bound = np.partition(few, SHAPE_PATCH_ROWS)[SHAPE_PATCH_ROWS]
    near = np.flatnonzero(squares <= bound)
    return near[np.argsort(squares[near], kind="stable")[:SHAPE_PATCH_ROWS]]
