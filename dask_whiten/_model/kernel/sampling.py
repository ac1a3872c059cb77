"""The graph of a sample of terms, whose columns stay few however wide the table is.

A narrow design goes into the sample whole, and its coefficients are profiled out exactly. A wide
one is fitted by generalised least squares where the tiles are, and the sample carries residuals.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._compute.normal import add_products, solve_normal
from ..._engine.graph.calls import Call
from ..._engine.graph.job import Job
from ..._engine.graph.linking import Links
from ..._engine.graph.tiling import Layout
from ..._engine.tile.bundle import Bundle, MemoryBundle
from ..._engine.tile.conditioning import Covariance
from ..._engine.tile.neighborhood import Neighborhood
from ..._engine.tile.schema import Schema
from ...kernels import Kernel
from ..constants import MAX_TARGETS
from .covariance import covariance_of
from .likelihood import Whitener
from .terms import draw_terms, to_bundle

_BLOCK_VALUES = 2**22
_CHAIN = 64  # tasks that wait on one another in one graph


class Linked(NamedTuple):
    """Tiled rows with their earlier neighbours. ``box`` (2, D) bounds their coordinates."""

    job: Job
    schema: Schema
    layout: Layout
    links: Links
    box: np.ndarray

    @property
    def n_rows(self) -> int:
        return sum(self.layout.sizes)

    def scope(self, name: str) -> "Linked":
        return self._replace(job=self.job.scope(name))

    def tiles(self) -> list[tuple[Call, Bundle]]:
        """Each tile's neighbourhood and order."""
        hoods = self.links.neighborhoods(self.job, self.layout.tiles)
        return list(zip(hoods, self.layout.orders, strict=True))

    def sample(
        self, trend: Bundle | None, budget: int, m: int | None = None, head: int | None = None
    ) -> list[Call]:
        """Each tile's terms, with at most ``m`` neighbours, and only those of `Terms.head`."""
        common = self.schema, trend, budget, self.n_rows, m, head
        tiles = enumerate(self.tiles())
        return [self.job.task("terms", k, _sample_tile, *tile, *common) for k, tile in tiles]

    def trend(self, kernel: Kernel, origin: np.ndarray, budget: int) -> Bundle:
        """The sums pass from tile to tile, so that only one copy of a large matrix exists."""
        job, schema, tiles = self.job, self.schema, self.tiles()
        covariance = covariance_of(kernel, schema, origin)
        budget = max(budget, 20 * schema.n_encoded)
        sums: Any = None
        for first in range(0, len(tiles), _CHAIN):
            for k in range(first, min(first + _CHAIN, len(tiles))):
                make = job.step if k + 1 in (first + _CHAIN, len(tiles)) else job.task
                sums = make(
                    "sums", k, _add_tile, sums, *tiles[k], schema, covariance, budget, self.n_rows
                )
            (sums,) = job.run("", [sums])
        (trend,) = job.run("", [job.step("trend", 0, _solve_trend, sums)])
        job.release("sums")
        return trend


def used_targets(schema: Schema) -> np.ndarray:
    """Which targets the kernel is estimated from: all, or an evenly spaced few."""
    n = len(schema.targets)
    return np.linspace(0, n - 1, min(n, MAX_TARGETS)).round().astype(int)


def _encoded(values: np.ndarray, schema: Schema) -> np.ndarray:
    columns = np.append(np.arange(schema.n_encoded), schema.n_encoded + used_targets(schema))
    return schema.encode(values).take(columns, axis=1)


def _add_tile(
    sums: Bundle | None,
    hood: Neighborhood,
    order: Bundle,
    schema: Schema,
    covariance: Covariance,
    budget: int,
    n_rows: int,
) -> MemoryBundle:
    """Add one tile's share to the normal equations of the whitened design."""
    if sums is None:
        origin = _encoded(hood.queries.read("values", 0, 1), schema)  # against cancellation
        gram = np.zeros((1 + schema.n_encoded, 1 + origin.shape[1]))
    else:
        origin, gram = sums.read("origin"), sums.read("gram").copy()
    terms = draw_terms(hood, order, schema, budget, n_rows)
    step = max(8, _BLOCK_VALUES // (terms.sets.shape[1] * (len(gram) + len(schema.targets))))
    for start in range(0, len(terms.sets), step):
        part = terms.take(slice(start, start + step))
        part = part._replace(values=_encoded(part.values, schema) - origin)
        add_products(gram, Whitener(part)(covariance)[0], part.weight)
    return MemoryBundle({"origin": origin, "gram": gram})


def _solve_trend(sums: Bundle) -> MemoryBundle:
    return MemoryBundle({"coef": solve_normal(sums.read("gram"))[1:]})


def _sample_tile(
    hood: Neighborhood,
    order: Bundle,
    schema: Schema,
    trend: Bundle | None,
    budget: int,
    n_rows: int,
    m: int | None,
    head: int | None,
) -> MemoryBundle:
    """One tile's terms, with encoded features and targets, or with residuals from ``trend``."""
    terms, first = draw_terms(hood, order, schema, budget, n_rows), len(schema.features)
    terms = terms if head is None else terms.head(head)
    terms = terms if m is None else terms.nearer(m)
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
    targets = hood.queries.read("values")[:, first + used_targets(schema)]
    meta = {"low": targets.min(axis=0).tolist(), "high": targets.max(axis=0).tolist()}
    return to_bundle(terms._replace(values=values), meta)
