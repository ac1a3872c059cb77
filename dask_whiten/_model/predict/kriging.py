"""Kriging the new rows of one neighbourhood, which every trend builds on.

What the training tiles hold depends on the trend:

- `Linear`, `OnWhitened` and `OnContext`: the features and the target, as they were read.
- `OnFeatures` and `OnScores`: only the residuals, so these call `Query.kriged`.
- Under a latent response: each field's sites, in the place of the target and its noise.

A solve returns a block with a row for each query. Its columns are the intercept, the encoded
features, a column for each target, and v.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._compute.solve import Rows, Solved
from ..._engine.tile.bundle import MemoryBundle, with_values
from ..._engine.tile.conditioning import Covariance, whiten_neighborhood
from ..._engine.tile.neighborhood import Neighborhood, Part
from ..._engine.tile.scales import Gathered
from ..._io.roles.schema import Schema
from ..response.sites import packed, unpacked

_NONE = np.empty(0)


class Query(NamedTuple):
    """Hold what a task needs to know of the training rows and of the new ones."""

    schema: Schema
    new: Schema
    covariance: Covariance
    coef: np.ndarray | None = None  # a linear trend of the tiles' values, to get `Forecast.local_v`

    def features(self, hood: Neighborhood) -> np.ndarray:
        """Return the new rows' one-hot encoded features, in order of arrival."""
        return hood.by_arrival(features_of(hood.queries.read("values"), self.new))

    def noise(self, hood: Neighborhood) -> np.ndarray:
        """Return the new rows' measurement variances as shares of the kernel's, if any."""
        if self.new.noise is None:
            return _NONE
        return hood.queries.read("values")[:, -1] / self.covariance.variance

    def variance_of(self, v: np.ndarray) -> np.ndarray:
        """Return the kriging variance in the field's units squared."""
        return v * (self.covariance.variance or 1.0)

    def nugget(self, hood: Neighborhood, gap: np.ndarray) -> np.ndarray:
        """Return the (queries, 1) part of v that a row shares with no other."""
        return self.covariance.nugget(hood.by_arrival(hood.queries.read("coords")), gap)[:, None]

    def without_noise(self, hood: Neighborhood) -> Neighborhood:
        """Return the same queries, as if they were measured exactly."""
        if self.new.noise is None:
            return hood
        hood = Part(hood.index, hood, slice(0, hood.n_queries))
        values = hood.queries.read("values").copy()
        values[:, -1] = 0.0
        hood.queries = with_values(hood.queries, values)
        return hood

    def whitened(self, hood: Neighborhood) -> "Forecast":
        """Whiten the new rows' features. The prediction is only the neighbours' term, b . y_C."""
        found = whiten_neighborhood(hood, self.schema, self.new, self.covariance, self.coef)
        return self._forecast(found, 1 + self.schema.n_encoded)

    def kriged(self, hood: Neighborhood) -> "Forecast":
        """Apply simple kriging to tiles that hold residuals."""
        covariance = self.covariance
        points = covariance.embedding(hood.queries.read("coords"))
        queries = Rows(points, np.empty((hood.n_queries, 0)), self.noise(hood))
        known, shares = covariance.known(hood, self.schema.without_features())
        sets = hood.sets, hood.queries.read("arrival")
        found = covariance.condition(known, queries, *sets, True, shares, self.coef)
        return self._forecast(found, 1)

    def _forecast(self, solved: Solved, width: int) -> "Forecast":
        block = solved.block
        v = block[:, -1:]
        local_v = v if solved.local_v is None else solved.local_v[:, None]
        return Forecast(block[:, width:-1], v, local_v, np.zeros_like(v), block[:, :width])


class Forecast(NamedTuple):
    """Hold the kriging of some rows, in order of arrival.

    A column is a target or a latent field. A single column serves for all of them alike.
    """

    prediction: np.ndarray  # (queries, columns), as are the next three
    v: np.ndarray
    local_v: np.ndarray  # v, as the scatter of the neighbours' residuals has it
    leverage: np.ndarray  # the trend's own variance, as a multiple of the kriging one
    design: np.ndarray  # whitened


def of_each_field(hood: Neighborhood, n_fields: int) -> Iterator[Neighborhood]:
    """Yield the same rows, with the sites of one latent field at a time."""
    features, sites = unpacked(hood.known("values")[: hood.n_known], n_fields)
    coords, sets = hood.known("coords"), hood.sets
    for k in range(n_fields):
        known = {"coords": coords, "values": packed(features, sites.take(np.s_[:, [k]]))}
        yield Gathered(hood.index, hood.queries, MemoryBundle(known), sets)


def by_field(hood: Neighborhood, methods: list[Callable[[Neighborhood], Forecast]]) -> Forecast:
    """Apply each method to the sites of its own latent field."""
    if len(methods) == 1:
        return methods[0](hood)
    pairs = zip(methods, of_each_field(hood, len(methods)), strict=True)
    found = [method(of_field)[:4] for method, of_field in pairs]
    prediction, v, local_v, leverage = map(np.hstack, zip(*found, strict=True))
    return Forecast(prediction, v, local_v, leverage, _NONE)


def features_of(values: np.ndarray, schema: Schema) -> np.ndarray:
    """Return the one-hot encoded features among a tile's values."""
    return schema.encode(values)[:, : schema.n_encoded]
