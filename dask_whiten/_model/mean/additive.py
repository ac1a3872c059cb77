"""An additive trend: piecewise linear in each number, with an effect for each class.

It is generalised least squares on a sample of rows, with a ridge for the slopes, one for the bends
and one for the indicators. Each ridge is set by the marginal likelihood (MacKay, 1992), so a trend
bends only as far as the rows bear out. It is flat well outside the bulk of a feature's values,
where one wild value would otherwise spoil its row and all the neighbours of that.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from ..._base.records import record
from ..._compute.normal import add_products, solve_normal
from ..._compute.order import scramble
from ..._compute.piecewise import add_piecewise
from ..._engine.sampling import Subset, gather
from ..._engine.tile.bundle import Bundle
from ..._engine.tile.conditioning import Covariance
from ..._engine.tile.neighborhood import Neighborhood
from ..._engine.tile.schema import Schema
from ..._engine.tile.tiles import weights_of
from ..constants import (
    FENCE,
    FIRST_RIDGE,
    HEAD_SHARE,
    KNOT_ROWS,
    MOST_BENDS,
    MOST_INDICATORS,
    N_FOLDS,
    N_SEGMENTS,
    PATCH_ROWS,
    TERM_BUDGET,
)
from ..kernel.likelihood import Whitener
from ..kernel.sampling import Linked
from ..kernel.terms import Terms
from ..validation.folds import Folds

_SALT = 0x3C6EF372FE94F82B
_MOST_VALUES = 2**24  # that the client gets
_INTERCEPT, _SLOPE, _BEND, _INDICATOR = range(4)


@record("additive trend")
class Additive(NamedTuple):
    """The last axis of each array is the targets, or the latent fields. Every part has mean 0."""

    level: np.ndarray
    numbers: np.ndarray  # which features are numbers
    centres: np.ndarray  # their medians
    knots: np.ndarray  # these two as `add_piecewise` takes them
    heights: np.ndarray
    classes: np.ndarray  # which features are classes
    effects: tuple[np.ndarray, ...]  # of each one's classes, then of a missing and an unseen one

    @property
    def n_features(self) -> int:
        """An exposure is none of them."""
        return len(self.numbers) + len(self.classes)

    def of_field(self, k: int) -> Self:
        effects = tuple(own[:, [k]] for own in self.effects)
        return self._replace(level=self.level[[k]], heights=self.heights[..., [k]], effects=effects)

    def monotone(self, signs: Mapping[int, int]) -> Self:
        """Return the nearest trend that rises (1) or falls (-1) in some features, by position."""
        from scipy.optimize import isotonic_regression

        heights = self.heights.copy()
        for k, feature in enumerate(self.numbers.tolist()):
            for curve in heights[k, :-1].T if feature in signs else ():
                curve[:] = isotonic_regression(curve, increasing=signs[feature] > 0).x
        return self._replace(heights=heights)

    def typical(self, feature: int) -> np.ndarray:
        """Equally likely values of a number."""
        inner = self.knots[np.searchsorted(self.numbers, feature), 1:-1]
        return (inner[:-1] + inner[1:]) / 2

    def columns(self, values: np.ndarray, n_targets: int = 0) -> np.ndarray:
        """The centred numbers, the trend less its level, and room for some more."""
        p, n = len(self.numbers), len(self.level)
        out, heights = np.empty((len(values), p + n + n_targets)), self.heights.copy()
        tables = self.numbers, self.centres, self.knots, heights
        add_piecewise(np.require(values, float, ["C", "W"]), *tables, out)
        for feature, effects in zip(self.classes, self.effects, strict=True):
            out[:, p : p + n] += effects[np.nan_to_num(values[:, feature], nan=-2).astype(np.intp)]
        return out

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self.level + self.columns(values)[:, len(self.numbers) :]

    def removed_from(self, schema: Schema) -> "Detrended":
        own = {field.name: getattr(schema, field.name) for field in dataclasses.fields(Schema)}
        return Detrended(**own, trend=self)


@dataclasses.dataclass(frozen=True)
class Detrended(Schema):
    """Encodes rows as `Additive.columns`, and their residuals in the place of their targets."""

    trend: Additive = dataclasses.field(kw_only=True)

    @property
    def n_encoded(self) -> int:
        return len(self.trend.numbers) + len(self.trend.level)

    def encode(self, values: np.ndarray) -> np.ndarray:
        n, first = len(self.targets), len(self.features)
        out = self.trend.columns(values, n)
        if n:
            out[:, -n:] = values[:, first : first + n] - self.trend.level - out[:, -2 * n : -n]
        return out


class _Basis(NamedTuple):
    """The columns of one feature."""

    kinds: list[int]
    points: np.ndarray  # between which they are linear; or the codes of the classes
    centre: float = np.nan  # NaN for classes
    spread: float = 1.0
    edges: np.ndarray = np.empty((0, 2))  # of each segment; or the codes that have an indicator

    @classmethod
    def of_number(cls, sample: np.ndarray, has_bends: bool) -> Self:
        there = sample[~np.isnan(sample)]
        there = there if len(there) else np.zeros(1)
        inner = np.quantile(there, np.linspace(0.01, 0.99, N_SEGMENTS + 1))
        margin = FENCE * (inner[-1] - inner[0])
        ends = (inner[0] - margin, inner[-1] + margin) if margin else (there.min(), there.max())
        edges = np.column_stack([inner[:-1], inner[1:]])[np.diff(inner) > 0]
        edges = edges[: len(edges) * (has_bends and len(edges) > 1)]
        kinds = [_SLOPE, *[_BEND] * len(edges), *[_INDICATOR] * bool(np.isnan(sample).any())]
        points = np.concatenate([ends[:1], inner, ends[1:], [np.nan]])
        return cls(kinds, points, float(np.median(there)), there.clip(*ends).std() or np.inf, edges)

    @classmethod
    def of_classes(cls, sample: np.ndarray, n_levels: int, most: int) -> Self:
        codes, counts = np.unique(np.nan_to_num(sample, nan=-2), return_counts=True)
        codes = codes[np.argsort(-counts, kind="stable")[:most]]
        return cls([_INDICATOR] * len(codes), np.append(np.arange(n_levels), np.nan), edges=codes)

    def __call__(self, column: np.ndarray) -> np.ndarray:
        if np.isnan(self.centre):
            return 1.0 * (np.nan_to_num(column, nan=-2)[:, None] == self.edges)
        x = np.nan_to_num(column, nan=self.centre).clip(self.points[0], self.points[-2])[:, None]
        steps = ((x - self.edges[:, 0]) / np.diff(self.edges)[:, 0]).clip(0, 1) - 0.5
        columns = [(x - self.centre) / self.spread, steps, np.isnan(column)[:, None]]
        return np.hstack(columns[: 2 + (self.kinds[-1] == _INDICATOR)])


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
    """In the first ``n_features``. With ``n_fields``, the tiles hold the sites of so many."""
    job, schema, n = rows.job.scope("additive"), rows.schema, rows.n_rows
    (sample,) = gather(job, rows.layout, Subset.about(KNOT_ROWS, n, _SALT), "values")
    levels = (schema.levels or ())[:n_features]
    n_numbers = sum(own is None for own in levels)
    most = MOST_INDICATORS // max(len(levels) - n_numbers, 1) + 1
    bases = [
        _Basis.of_number(column, n_numbers * N_SEGMENTS <= MOST_BENDS)
        if own is None
        else _Basis.of_classes(column, len(own), most)
        for column, own in zip(sample.T, levels, strict=False)
    ]
    kinds = np.array([_INTERCEPT, *(kind for basis in bases for kind in basis.kinds)])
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
            own = fold == k if folds else slice(None)
            add_products(gram, np.ascontiguousarray(field[own]), weight[own])
        ridge = _ridge(whole := grams.sum(axis=0), kinds, len(field))
        each = [whole, *(whole - grams if folds else ())]
        coefs.append([_solved(gram, ridge) for gram in each])
    trend, *of_folds = (_tabulated(bases, own, sample, origin) for own in np.concatenate(coefs, 2))
    return Fitted(trend, of_folds)


class _Design(NamedTuple):
    bases: list[_Basis]
    origin: np.ndarray  # of the targets, against cancellation
    schema: Schema
    covariance: Covariance
    n_fields: int
    folds: Folds | None


def _whitened(
    hood: Neighborhood, order: Bundle, plans: list[_Design], share: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sample's (rows, fields, columns), weights and folds.

    It is the head of the order, which tells the effects across long distances, and patches of
    rows, which need few others as their neighbours.
    """
    (bases, origin, schema, covariance, n_fields, folds), n = plans[0], hood.n_queries
    lots = scramble(np.arange(-(-n // PATCH_ROWS)) + hood.index * 2**32)
    chosen = (np.argsort(np.argsort(lots)) < share * len(lots)).repeat(PATCH_ROWS)[:n]
    chosen[order.read("order")[: int(HEAD_SHARE * share * n) + 1]] = True
    own, coords, none = np.flatnonzero(chosen), hood.known("coords"), np.empty(0)
    sets, ones = np.column_stack([own, hood.neighbors[own]]), np.ones(len(own))
    known = coords, hood.known("values")[: hood.n_known], none, np.arange(hood.n_known)
    terms = Terms(*known, sets, ones, ones, ones).take(slice(None))
    design = [basis(column) for basis, column in zip(bases, terms.values.T, strict=False)]
    rest, blocks = terms.values[:, len(schema.features) :], []
    for field in np.split(rest, max(n_fields, 1), axis=1):
        values = np.hstack([*design, field[:, : len(origin)] - origin])
        noise = none if schema.noise is None else field[:, -1]
        blocks.append(Whitener(terms._replace(values=values, noise=noise))(covariance)[0])
    fold = np.zeros(len(own), np.int8) if folds is None else folds(coords[own])
    return np.stack(blocks, axis=1), weights_of(hood.queries)[own], fold


def _solved(gram: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    return solve_normal(gram[: len(ridge)] + ridge[:, None] * np.eye(len(ridge), len(gram)))


def _ridge(gram: np.ndarray, kinds: np.ndarray, n_rows: int) -> np.ndarray:
    """Each column's. ``gram`` ends in the targets, which share it.

    A kind's ridge becomes the number of its coefficients that the rows determine, over the sum of
    their squares in residual variances. One more at the first ridge steadies that.
    """
    p, ridges = len(kinds), np.where(np.arange(4) == _INTERCEPT, 0.0, FIRST_RIDGE)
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


def _tabulated(
    bases: list[_Basis], coef: np.ndarray, sample: np.ndarray, origin: np.ndarray
) -> Additive:
    level, tables, at = coef[0] + origin, [], 1
    for basis, column in zip(bases, sample.T, strict=False):
        own = coef[at : (at := at + len(basis.kinds))]
        mean = np.einsum("j,jk->k", basis(column).mean(axis=0), own)
        tables.append(np.einsum("ij,jk->ik", basis(basis.points), own) - mean)
        level = level + mean
    is_class = np.isnan([basis.centre for basis in bases])
    numbers, classes, n = np.flatnonzero(~is_class), np.flatnonzero(is_class), N_SEGMENTS + 3
    return Additive(
        level,
        numbers,
        np.array([bases[j].centre for j in numbers]),
        np.reshape([bases[j].points[:-1] for j in numbers], (-1, n)),
        np.reshape([tables[j] for j in numbers], (-1, n + 1, len(level))),
        classes,
        tuple(np.vstack([tables[j], 0 * level]) for j in classes),
    )
