"""An additive trend: piecewise linear in each number, with an effect for each class.

It is generalised least squares on a sample of rows, with a ridge for the slopes, one for the bends
and one for the indicators. Each ridge is set by the marginal likelihood (MacKay, 1992), so a trend
bends only as far as the rows bear out. It is flat well outside the bulk of a feature's values,
where one wild value would otherwise spoil its row and all the neighbours of that.
"""

from typing import NamedTuple

import numpy as np

from ..._compute.columns import add_products, solve_normal
from ..._compute.order import scramble
from ..._engine.sampling import Subset, gather
from ..._engine.tile.bundle import Bundle
from ..._engine.tile.conditioning import Covariance
from ..._engine.tile.neighborhood import Neighborhood
from ..._engine.tile.tiles import weights_of
from ..._io.roles.schema import Schema
from ..._learners.chunks import N_FOLDS
from ..constants import (
    FIRST_RIDGE,
    HEAD_SHARE,
    KNOT_ROWS,
    MOST_BENDS,
    MOST_INDICATORS,
    N_SEGMENTS,
    PATCH_ROWS,
    TERM_BUDGET,
)
from ..kernel.likelihood import Whitener
from ..kernel.sampling import Linked
from ..kernel.terms import Terms
from ..predict.context import Additive
from .bases import INTERCEPT, Basis, Budget, bases_of, tabulated
from .folds import Folds

_SALT = 0x3C6EF372FE94F82B
_MOST_VALUES = 2**24  # that the client gets


class Fitted(NamedTuple):
    trend: Additive
    of_folds: list[Additive]  # each without one fold, if there are folds


def fit_additive(
    rows: Linked,
    covariance: Covariance,
    n_features: int,
    n_fields: int = 0,
    folds: Folds | None = None,
) -> Fitted:
    """Fit a trend in the first ``n_features``. The tiles may hold the sites of ``n_fields``."""
    job = rows.job.scope("additive")
    schema, n = rows.schema, rows.n_rows
    (sample,) = gather(job, rows.layout, Subset.about(KNOT_ROWS, n, _SALT), "values")
    levels = (schema.levels or ())[:n_features]
    bases = bases_of(sample, levels, Budget(N_SEGMENTS, MOST_BENDS, MOST_INDICATORS))
    kinds = np.array([INTERCEPT, *(kind for basis in bases for kind in basis.kinds)])
    first = len(schema.features)
    origin = np.median(sample[:, first : first + len(schema.targets)], axis=0) * (not n_fields)
    budget = min(TERM_BUDGET, _MOST_VALUES // (len(kinds) + len(origin)) // max(n_fields, 1))
    plan = job.share("plan", 0, [_Design(bases, origin, schema, covariance, n_fields, folds)])
    tiles = enumerate(rows._replace(job=job).tiles())
    calls = [job.task("rows", t, _whitened, *tile, plan, budget / n) for t, tile in tiles]
    whitened, weight, fold = map(np.concatenate, zip(*job.gather("Trend", calls), strict=True))
    weight = weight / (weight.mean() or 1.0)

    coefs = []
    for field in np.swapaxes(whitened, 0, 1):
        grams = np.zeros((N_FOLDS if folds else 1, field.shape[1], field.shape[1]))
        for k, gram in enumerate(grams):
            in_fold = fold == k if folds else slice(None)
            add_products(gram, np.ascontiguousarray(field[in_fold]), weight[in_fold])
        ridge = _ridge(whole := grams.sum(axis=0), kinds, len(field))
        each = [whole, *(whole - grams if folds else ())]
        coefs.append([_solved(gram, ridge) for gram in each])
    trend, *of_folds = (tabulated(bases, coef, sample, origin) for coef in np.concatenate(coefs, 2))
    return Fitted(trend, of_folds)


class _Design(NamedTuple):
    bases: list[Basis]
    origin: np.ndarray  # of the targets, against cancellation
    schema: Schema
    covariance: Covariance
    n_fields: int
    folds: Folds | None


def _whitened(
    hood: Neighborhood, order: Bundle, plans: list[_Design], share: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the sample's (rows, fields, columns), weights and folds.

    It is the head of the order, which tells the effects across long distances, and patches of
    rows, which need few others as their neighbours.
    """
    bases, origin, schema, covariance, n_fields, folds = plans[0]
    n = hood.n_queries
    lots = scramble(np.arange(-(-n // PATCH_ROWS)) + hood.index * 2**32)
    chosen = (np.argsort(np.argsort(lots)) < share * len(lots)).repeat(PATCH_ROWS)[:n]
    chosen[order.read("order")[: int(HEAD_SHARE * share * n) + 1]] = True
    rows = np.flatnonzero(chosen)
    coords = hood.known("coords")
    none = np.empty(0)
    sets, ones = np.column_stack([rows, hood.neighbors[rows]]), np.ones(len(rows))
    known = coords, hood.known("values")[: hood.n_known], none, np.arange(hood.n_known)
    terms = Terms(*known, sets, ones, ones, ones).take(slice(None))
    design = [basis(column) for basis, column in zip(bases, terms.values.T, strict=False)]
    rest, blocks = terms.values[:, len(schema.features) :], []
    for field in np.split(rest, max(n_fields, 1), axis=1):
        values = np.hstack([*design, field[:, : len(origin)] - origin])
        noise = none if schema.noise is None else field[:, -1]
        blocks.append(Whitener(terms._replace(values=values, noise=noise))(covariance)[0])
    fold = np.zeros(len(rows), np.int8) if folds is None else folds(coords[rows])
    return np.stack(blocks, axis=1), weights_of(hood.queries)[rows], fold


def _solved(gram: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    return solve_normal(gram[: len(ridge)] + ridge[:, None] * np.eye(len(ridge), len(gram)))


def _ridge(gram: np.ndarray, kinds: np.ndarray, n_rows: int) -> np.ndarray:
    """Return each column's ridge. ``gram`` ends in the targets, which share it.

    A kind's ridge becomes the number of its coefficients that the rows determine, over the sum of
    their squares in residual variances. One more at the first ridge steadies that.
    """
    p, ridges = len(kinds), np.where(np.arange(4) == INTERCEPT, 0.0, FIRST_RIDGE)
    for _ in range(8 if p < 300 else 3):
        ridge = ridges[kinds]
        found = solve_normal(np.hstack([gram[:p, :p] + np.diag(ridge), gram[:p, p:], np.eye(p)]))
        coef, determined = found[:, :-p], 1 - ridge * np.diag(found[:, -p:])
        total = np.diag(gram)[p:]
        squares = total - (coef * (gram[:p, p:] + ridge[:, None] * coef)).sum(axis=0)
        variance = np.maximum(squares, 1e-12 * total) / max(n_rows - determined.sum(), 1.0)
        sizes = (coef**2 / np.maximum(variance, 1e-300)).mean(axis=1)
        counts, sums = (np.bincount(kinds, each.clip(0), 4)[1:] for each in (determined, sizes))
        ridges[1:] = ((counts + 0.01) / (sums + 0.01 / FIRST_RIDGE / 100)).clip(1e-6)
    return ridges[kinds]
