"""Whitening one neighbourhood."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._compute.correlation import make_curve
from ..._compute.matrix import PART_HEAD, Correlation
from ..._compute.sharing import Factors, SharedSets, condition_shared
from ..._compute.solve import OwnKernels, Rows, Solved, allocate, condition, with_padding
from ..._compute.variants import SMALLEST_PIVOT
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
        options: Any = {"predicting": predicting, "shares": shares}
        if self.field is None and not (self.is_single or isinstance(sets, Boxes)):
            return condition(self.correlation(), known, queries, sets, place, **options)

        # In units of the kernel's variance, single precision has room for the residuals' squares.
        residuals, unit = None, self.variance or 1.0
        if coef is not None and self.field is not None:
            values = known.values[: len(known.points)]
            residuals = np.einsum("ij,j->i", values, np.append(-coef[1:], 1.0)) - coef[0]
            residuals /= math.sqrt(unit)
        if isinstance(sets, Boxes):
            out = self._in_boxes(known, queries, sets, place, shares, residuals)
        else:
            out = self._one_by_one(known, queries, sets, place, residuals, options)
        return out if out.local_v is None else out._replace(local_v=out.local_v * unit)

    def _one_by_one(
        self,
        known: Rows,
        queries: Rows,
        neighbors: np.ndarray,
        place: np.ndarray,
        residuals: np.ndarray | None,
        options: dict[str, Any],
    ) -> Solved:
        field = self._as_field
        out = allocate(len(place), known.values.shape[1], residuals is not None)
        for start in range(0, len(neighbors), _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            some, sets = Rows(*(array[rows] for array in queries)), neighbors[rows]
            knots = field.shares(some.points)
            model = self.own_kernels(knots)
            if field.factors.any():
                gap = log_gaps(known.points, some.points, sets)
                model = model._replace(factors=field.factor(knots, gap))
            out = condition(
                model, known, some, sets, place[rows], residuals=residuals, out=out, **options
            )
        return out

    def _in_boxes(
        self,
        known: Rows,
        queries: Rows,
        boxes: Boxes,
        place: np.ndarray,
        shares: np.ndarray | None,
        residuals: np.ndarray | None,
    ) -> Solved:
        field, centres = self._as_field, self.embedding(boxes.centres)
        sets = SharedSets(centres, boxes.neighbors, boxes.starts, boxes.members, boxes.weights)
        knots, factors = field.shares(centres), Factors()
        if field.factors.any():
            factors = Factors(knots(field.factors), band_at(boxes.gaps, field.gaps))
        model = self.own_kernels(knots)
        return condition_shared(model, known, queries, sets, place, factors, shares, residuals)

    def own_kernels(self, knots: Shares) -> OwnKernels:
        """Return the kernels at some places, without the factors."""
        field, rates = self._as_field, np.abs(self._parts[..., PART_HEAD:]).max(axis=2)
        has_room = bool(((rates > 1 / _SINGLE_RATE) & (rates < _SINGLE_RATE)).all())
        kernels = knots(field.kernels) if len(field.knots) > 1 else field.kernels
        return OwnKernels(kernels, field.sphere, is_single=self.is_single and has_room)

    def suits_singles(self, v: np.ndarray) -> bool:
        """Say whether most rows with these v would keep to single precision."""
        sill = self._parts[..., 0].sum(axis=1).mean()
        # A set's smallest pivot is a few times smaller than its row's own.
        return bool((v > 3 * SMALLEST_PIVOT * sill).mean() > 0.5)

    @property
    def _as_field(self) -> Field:
        """Return the field or, for the default kernel's exponential, the same as one part."""
        if self.field is not None:
            return self.field
        d = self.embedding.n_axes
        kernel = np.append([1 - self.sill, self.sill, 0.0, 0.0], np.eye(d) / self.distance)
        return Field(d, False, np.zeros((1, d)), kernel[None], np.zeros(1), np.zeros((1, 1)))

    @property
    def _parts(self) -> np.ndarray:
        return parts_of(self._as_field.kernels, self.embedding.n_axes)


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
