"""The columns that a sample carries, which stay few however wide the table is.

A narrow design goes into the sample whole, and its coefficients are profiled out exactly. A wide
one is fitted by generalised least squares where the tiles are, and the sample carries residuals.
"""

import numpy as np

from ..._compute.normal import add_products, solve_normal
from ..._engine.tile.bundle import Bundle, MemoryBundle
from ..._engine.tile.conditioning import Covariance
from ..._engine.tile.neighborhood import Neighborhood
from ..._engine.tile.schema import Schema
from .terms import Whitener, draw_terms, to_bundle

MAX_FEATURES, MAX_TARGETS = 15, 16
_BLOCK_VALUES = 2**22


def used_targets(schema: Schema) -> np.ndarray:
    """Which targets the kernel is estimated from: all, or an evenly spaced few."""
    n = len(schema.targets)
    return np.linspace(0, n - 1, min(n, MAX_TARGETS)).round().astype(int)


def _encoded(values: np.ndarray, schema: Schema) -> np.ndarray:
    columns = np.append(np.arange(schema.n_encoded), schema.n_encoded + used_targets(schema))
    return schema.encode(values).take(columns, axis=1)


def add_tile(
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


def solve_trend(sums: Bundle) -> MemoryBundle:
    return MemoryBundle({"coef": solve_normal(sums.read("gram"))[1:]})


def sample_tile(
    hood: Neighborhood,
    order: Bundle,
    schema: Schema,
    trend: Bundle | None,
    budget: int,
    n_rows: int,
) -> MemoryBundle:
    """One tile's terms, with encoded features and targets, or with residuals from ``trend``."""
    terms, first = draw_terms(hood, order, schema, budget, n_rows), len(schema.features)
    if trend is None:
        values = _encoded(terms.values, schema)
    else:
        values, coef, at = terms.values[:, first + used_targets(schema)], trend.read("coef"), 0
        for column, levels in zip(terms.values.T, schema.levels or (), strict=False):
            values -= (
                column[:, None] * coef[at] if levels is None else coef[at + column.astype(int)]
            )
            at += 1 if levels is None else len(levels)
    targets = hood.queries.read("values")[:, first + used_targets(schema)]
    meta = {"low": targets.min(axis=0).tolist(), "high": targets.max(axis=0).tolist()}
    return to_bundle(terms._replace(values=values), meta)
