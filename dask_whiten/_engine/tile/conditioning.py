"""Whitening one neighbourhood."""

from typing import NamedTuple

import numpy as np

from ..._compute.correlation import make_curve
from ..._compute.solve import Model, Rows, condition
from .bundle import MemoryBundle
from .embedding import Embedding
from .neighborhood import Neighborhood
from .partition import N_EXAMPLES
from .schema import Schema


class Covariance(NamedTuple):
    """A complete kernel as plain numbers. A smoothness of None is the spherical function."""

    embedding: Embedding
    height: float  # 1 - nugget
    distance: float  # the range, on every axis of the embedding
    smoothness: tuple[float | None, ...]  # one for all axes, or one for space and one for time
    variance: float | None

    def model(self) -> Model:
        space, *time = (make_curve(nu, self.distance) for nu in self.smoothness)
        return Model(self.height, space, time[0] if time else None)


def _rows(coords: np.ndarray, values: np.ndarray, schema: Schema, covariance: Covariance) -> Rows:
    noise = np.empty(0) if schema.noise is None else values[: len(coords), -1] / covariance.variance
    return Rows(covariance.embedding(coords), schema.encode(values), noise)


def whiten_neighborhood(
    hood: Neighborhood, schema: Schema, query_schema: Schema | None, covariance: Covariance
) -> tuple[np.ndarray, int]:
    """Return the block of `condition`, in order of arrival, and how many rows needed a jitter.

    Without a ``query_schema``, the queries are the home tile's own rows.
    """
    known = _rows(hood.known("coords"), hood.known("values"), schema, covariance)
    if query_schema is None:
        queries = Rows(*(array[: hood.n_queries] for array in known))
    else:
        own = hood.queries
        queries = _rows(own.read("coords"), own.read("values"), query_schema, covariance)
    place = hood.queries.read("arrival")
    return condition(covariance.model(), known, queries, hood.neighbors, place, hood.is_new)


def find_repeats(hood: Neighborhood) -> MemoryBundle:
    """Count the rows that lie on their nearest neighbour, with the first pairs of input rows."""
    coords, row, nearest = hood.known("coords"), hood.known("row"), hood.neighbors[:, 0]
    same = np.flatnonzero((coords[: len(nearest)] == coords[nearest]).all(axis=1) & (nearest >= 0))
    pairs = np.sort(np.column_stack([row[same], row[nearest[same]]]), axis=1)
    pairs = pairs[np.lexsort(pairs.T[::-1])][:N_EXAMPLES]
    return MemoryBundle({}, {"count": len(same), "pairs": pairs.tolist()})
