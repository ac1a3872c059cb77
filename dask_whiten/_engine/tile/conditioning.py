"""Whitening one neighbourhood."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._compute.correlation import make_curve
from ..._compute.matrix import PART_HEAD, Correlation
from ..._compute.sharing import Factors, SharedSets, condition_shared
from ..._compute.solve import OwnKernels, Rows, Solved, allocate, condition, with_padding
from ..._io.roles.schema import Schema
from .boxes import Boxes
from .bundle import MemoryBundle
from .embedding import Embedding
from .field import Field, Shares, band_at, log_gaps, parts_of
from .neighborhood import Neighborhood
from .partition import N_EXAMPLES

_BLOCK_ROWS = 2**14  # that are solved in one call
_SINGLE_RATE = 1e18  # the inverse of a range, in any units, that single precision has room for


class Covariance(NamedTuple):
    """A complete kernel as plain numbers. A smoothness of None is the spherical function.

    A ``field`` takes the place of the stationary kernel, which is then only a summary.
    """

    embedding: Embedding
    sill: float  # the partial sill, 1 - nugget
    distance: float  # the range, on every axis of the embedding
    smoothness: tuple[float | None, ...]  # one for all axes, or one for space and one for time
    variance: float | None
    field: Field | None = None
    is_single: bool = False  # as in `OwnKernels`; only for a field, or for an exponential

    def correlation(self) -> Correlation:
        space, *time = (make_curve(nu, self.distance) for nu in self.smoothness)
        return Correlation(self.sill, space, time[0] if time else None)

    def rows(self, coords: np.ndarray, values: np.ndarray, schema: Schema) -> Rows:
        noise = np.empty(0) if schema.noise is None else values[: len(coords), -1] / self.variance
        return Rows(self.embedding(coords), schema.encode(values), noise)

    def nugget(self, coords: np.ndarray, gap: np.ndarray) -> np.ndarray:
        """Return the nugget's share of the variance at some points.

        ``gap`` is as from `log_gaps`.
        """
        if self.field is None:
            return np.full(len(coords), 1 - self.sill)
        shares = self.field.shares(self.embedding(coords))
        return shares(self.field.kernels)[:, 0] * self.field.factor(shares, gap)

    def known(self, hood: Neighborhood, schema: Schema) -> tuple[Rows, np.ndarray | None]:
        """Return a neighbourhood's rows and, if they are means, each one's share of the nugget."""
        if not hood.is_pooled:
            return self.rows(hood.known("coords"), hood.known("values"), schema), None
        pooled = hood.known("pooled")
        values, noise = with_padding(pooled[:, :-2]), pooled[:, -2] / self.variance
        return Rows(self.embedding(hood.known("coords")), values, noise), pooled[:, -1]

    def condition(
        self,
        known: Rows,
        queries: Rows,
        sets: np.ndarray | Boxes,
        place: np.ndarray | None = None,
        predicting: bool = False,
        shares: np.ndarray | None = None,
        coef: np.ndarray | None = None,
    ) -> Solved:
        """Solve as `solve.condition` does, with each query or box under the kernel of its place.

        ``coef`` is a linear trend of the known values. With it, a field gives `Solved.local_v`.
        """
        if place is None:
            place = np.arange(len(queries.points), dtype=np.int32)
        if self.field is None and not (self.is_single or isinstance(sets, Boxes)):
            model = self.correlation()
            return condition(
                model, known, queries, sets, place, predicting=predicting, shares=shares
            )

        # In units of the kernel's variance, single precision has room for the residuals' squares.
        residuals, unit = None, self.variance or 1.0
        if coef is not None and self.field is not None:
            values = known.values[: len(known.points)]
            residuals = np.einsum("ij,j->i", values, np.append(-coef[1:], 1.0)) - coef[0]
            residuals /= math.sqrt(unit)
        field = self._as_field(known.points.shape[1])
        if isinstance(sets, Boxes):
            shared = SharedSets(self.embedding(sets.centres), *sets[1:-1])
            knots, factors = field.shares(shared.centres), Factors()
            if field.factors.any():
                factors = Factors(knots(field.factors), band_at(sets.gaps, field.gaps))
            model = self.own_kernels(field, knots)
            out = condition_shared(model, known, queries, shared, place, factors, shares, residuals)
        else:
            out = allocate(len(place), known.values.shape[1], residuals is not None)
            options: Any = {"predicting": predicting, "shares": shares, "residuals": residuals}
            for start in range(0, len(sets), _BLOCK_ROWS):
                rows = slice(start, start + _BLOCK_ROWS)
                some = Rows(*(array[rows] for array in queries))
                knots = field.shares(some.points)
                model = self.own_kernels(field, knots)
                if field.factors.any():
                    gap = log_gaps(known.points, some.points, sets[rows])
                    model = model._replace(factors=field.factor(knots, gap))
                out = condition(model, known, some, sets[rows], place[rows], out=out, **options)
        return out if out.local_v is None else out._replace(local_v=out.local_v * unit)

    def own_kernels(self, field: Field, knots: Shares) -> OwnKernels:
        """Return the kernels at some places, without the factors."""
        d = max(len(self.embedding.matrix), 2)
        rates = np.abs(parts_of(field.kernels, d)[..., PART_HEAD:]).max(axis=2)
        is_single = self.is_single and 1 / _SINGLE_RATE < rates.min() <= rates.max() < _SINGLE_RATE
        kernels = knots(field.kernels) if len(field.knots) > 1 else field.kernels
        return OwnKernels(kernels, field.sphere, is_single=bool(is_single))

    def _as_field(self, d: int) -> Field:
        """Return the field or, for the default kernel's exponential, the same as one part."""
        if self.field is not None:
            return self.field
        kernel = np.append([1 - self.sill, self.sill, 0.0, 0.0], np.eye(d) / self.distance)
        return Field(d, False, np.zeros((1, d)), kernel[None], np.zeros(1), np.zeros((1, 1)))


def whiten_neighborhood(
    hood: Neighborhood,
    schema: Schema,
    query_schema: Schema | None,
    covariance: Covariance,
    coef: np.ndarray | None = None,
) -> Solved:
    """Whiten the queries, in order of arrival.

    Without a ``query_schema``, they are the home tile's own rows.
    """
    known, shares = covariance.known(hood, schema)
    if query_schema is None:
        queries = Rows(*(array[hood.own] for array in known))
    else:
        own = hood.queries
        queries = covariance.rows(own.read("coords"), own.read("values"), query_schema)
    sets = hood.sets, hood.queries.read("arrival")
    return covariance.condition(known, queries, *sets, hood.is_new, shares, coef)


def find_repeats(hood: Neighborhood) -> MemoryBundle:
    """Count the rows that lie on their nearest neighbour, with the first pairs of input rows."""
    coords, row, nearest = hood.known("coords"), hood.known("row"), hood.neighbors[:, 0]
    same = np.flatnonzero((coords[: len(nearest)] == coords[nearest]).all(axis=1) & (nearest >= 0))
    pairs = np.sort(np.column_stack([row[same], row[nearest[same]]]), axis=1)
    pairs = pairs[np.lexsort(pairs.T[::-1])][:N_EXAMPLES]
    return MemoryBundle({}, {"count": len(same), "pairs": pairs.tolist()})
