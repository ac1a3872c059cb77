"""Whitening one neighbourhood."""

from typing import NamedTuple

import numpy as np

from ..._compute.correlation import make_curve
from ..._compute.matrix import Correlation
from ..._compute.solve import Rows, Solved, condition, with_padding
from ..._io.roles.schema import Schema
from .bundle import MemoryBundle
from .embedding import Embedding
from .field import Field
from .neighborhood import Neighborhood
from .partition import N_EXAMPLES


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
        neighbors: np.ndarray,
        place: np.ndarray | None = None,
        predicting: bool = False,
        shares: np.ndarray | None = None,
        coef: np.ndarray | None = None,
    ) -> Solved:
        """Solve as `solve.condition` does.

        ``coef`` is a trend of the known values, for `Solved.local_v`.
        """
        sets = neighbors, np.arange(len(neighbors), dtype=np.int32) if place is None else place
        if self.field is not None:
            return self.field.condition(known, queries, *sets, shares, coef)
        model = self.correlation()
        return condition(model, known, queries, *sets, predicting=predicting, shares=shares)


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
    sets = hood.neighbors, hood.queries.read("arrival")
    return covariance.condition(known, queries, *sets, hood.is_new, shares, coef)


def find_repeats(hood: Neighborhood) -> MemoryBundle:
    """Count the rows that lie on their nearest neighbour, with the first pairs of input rows."""
    coords, row, nearest = hood.known("coords"), hood.known("row"), hood.neighbors[:, 0]
    same = np.flatnonzero((coords[: len(nearest)] == coords[nearest]).all(axis=1) & (nearest >= 0))
    pairs = np.sort(np.column_stack([row[same], row[nearest[same]]]), axis=1)
    pairs = pairs[np.lexsort(pairs.T[::-1])][:N_EXAMPLES]
    return MemoryBundle({}, {"count": len(same), "pairs": pairs.tolist()})
