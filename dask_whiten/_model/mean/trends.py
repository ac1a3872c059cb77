"""The kinds of trend, each with what it predicts for one neighbourhood of new rows."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._base.records import record
from ..._compute.solve import Rows, Solved
from ..._engine.tile.bundle import MemoryBundle, with_values
from ..._engine.tile.conditioning import Covariance, whiten_neighborhood
from ..._engine.tile.neighborhood import Neighborhood, Part
from ..._engine.tile.scales import Gathered
from ..._engine.tile.schema import Schema
from ..response.base import Latent
from ..response.sites import packed, unpacked
from .abilities import Predictor
from .asking import class_probabilities, predicted

_NONE = np.empty(0)


class Query(NamedTuple):
    """What a task needs to know of the training rows and of the new ones."""

    schema: Schema
    new: Schema
    covariance: Covariance
    coef: np.ndarray | None = None  # a linear trend of the tiles' values, to get `Forecast.local_v`

    def features(self, hood: Neighborhood) -> np.ndarray:
        return hood.by_arrival(features_of(hood.queries.read("values"), self.new))

    def nugget(self, hood: Neighborhood, gap: np.ndarray) -> np.ndarray:
        """(queries, 1): what of v is their own."""
        return self.covariance.nugget(hood.by_arrival(hood.queries.read("coords")), gap)[:, None]

    def without_noise(self, hood: Neighborhood) -> Neighborhood:
        """The same queries, as if they were measured exactly."""
        if self.new.noise is None:
            return hood
        hood = Part(hood.index, hood, slice(0, hood.n_queries))
        values = hood.queries.read("values").copy()
        values[:, -1] = 0.0
        hood.queries = with_values(hood.queries, values)
        return hood

    def whitened(self, hood: Neighborhood) -> "Forecast":
        """With b . y_C as the prediction."""
        found = whiten_neighborhood(hood, self.schema, self.new, self.covariance, self.coef)
        return self._forecast(found, 1 + self.schema.n_encoded)

    def kriged(self, hood: Neighborhood) -> "Forecast":
        """Simple kriging of tiles that hold residuals."""
        own, covariance, noise = hood.queries, self.covariance, _NONE
        if self.new.noise is not None:
            noise = own.read("values")[:, -1] / covariance.variance
        queries = Rows(
            covariance.embedding(own.read("coords")), np.empty((hood.n_queries, 0)), noise
        )
        known, shares = covariance.known(hood, self.schema.without_features())
        sets = hood.neighbors, own.read("arrival")
        found = covariance.condition(known, queries, *sets, True, shares, self.coef)
        return self._forecast(found, 1)

    def _forecast(self, solved: Solved, width: int) -> "Forecast":
        block, v = solved.block, solved.block[:, -1:]
        local_v = v if solved.local_v is None else solved.local_v[:, None]
        return Forecast(block[:, width:-1], v, local_v, np.zeros_like(v), block[:, :width])


class Forecast(NamedTuple):
    """In order of arrival. A column is a target or a latent field; one serves for all alike."""

    prediction: np.ndarray  # (queries, columns), as are the next three
    v: np.ndarray
    local_v: np.ndarray  # v, as the scatter of the neighbours' residuals has it
    leverage: np.ndarray  # the trend's own variance, as a multiple of the kriging one
    design: np.ndarray  # whitened


def of_each_field(hood: Neighborhood, n_fields: int) -> Iterator[Neighborhood]:
    """The same rows, with the sites of one latent field at a time."""
    features, sites = unpacked(hood.known("values")[: hood.n_known], n_fields)
    coords, neighbors = hood.known("coords"), hood.neighbors
    for k in range(n_fields):
        known = {"coords": coords, "values": packed(features, sites.take(np.s_[:, [k]]))}
        yield Gathered(hood.index, hood.queries, MemoryBundle(known), neighbors)


def _by_field(hood: Neighborhood, methods: list[Callable[[Neighborhood], Forecast]]) -> Forecast:
    """Apply each method to the sites of its own latent field."""
    if len(methods) == 1:
        return methods[0](hood)
    pairs = zip(methods, of_each_field(hood, len(methods)), strict=True)
    found = [method(own)[:4] for method, own in pairs]
    prediction, v, local_v, leverage = map(np.hstack, zip(*found, strict=True))
    return Forecast(prediction, v, local_v, leverage, _NONE)


def features_of(values: np.ndarray, schema: Schema) -> np.ndarray:
    return schema.encode(values)[:, : schema.n_encoded]


def _with_ones(features: np.ndarray) -> np.ndarray:
    """A row with no neighbours is its own whitened form."""
    return np.column_stack([np.ones(len(features)), features])


@record("linear trend")
class Linear(NamedTuple):
    """Generalised least squares, which makes the prediction universal kriging."""

    coef: np.ndarray  # (p,) or (p, targets), the intercept first
    root: np.ndarray  # (p, rank): root @ root.T inverts X'X
    variance: float | np.ndarray | None = None  # times that inverse, the covariance of coef

    def alone(self, features: np.ndarray) -> np.ndarray:
        return _with_ones(features) @ self.coef

    def forecast(self, query: Query, hood: Neighborhood) -> Forecast:
        found = query.whitened(hood)
        fitted = (found.design @ self.coef).reshape(found.prediction.shape)
        leverage = ((found.design @ self.root) ** 2).sum(axis=1, keepdims=True)
        return found._replace(
            prediction=np.sqrt(found.v) * fitted + found.prediction, leverage=leverage
        )


@record("linear trends of fields")
class LinearFields(NamedTuple):
    """One for each of several latent fields."""

    trends: tuple[Linear, ...]

    def alone(self, features: np.ndarray) -> np.ndarray:
        return np.column_stack([trend.alone(features) for trend in self.trends])

    def forecast(self, query: Query, hood: Neighborhood) -> Forecast:
        return _by_field(hood, [partial(trend.forecast, query) for trend in self.trends])


@record("centring")
class Centring(NamedTuple):
    """Whitening is linear, so centring a column subtracts a multiple of the whitened intercept."""

    features: np.ndarray  # their means
    target: float | np.ndarray  # or one for each
    has_intercept: bool  # with no correlation it is constant, which some learners refuse

    def design(self, X: np.ndarray) -> np.ndarray:
        centred = X - X[:, :1] * np.append(0.0, self.features)
        return centred if self.has_intercept else np.ascontiguousarray(centred[:, 1:])


@record("learner of whitened rows")
class OnWhitened(NamedTuple):
    """Algorithm 1 of Heaton, Millane and Rhodes (2025)."""

    learner: Predictor
    centring: Centring

    def _apply(self, X: np.ndarray) -> np.ndarray:
        level = self.centring.target * X[:, :1]
        return predicted(self.learner, self.centring.design(X), level.shape[1]) + level

    def alone(self, features: np.ndarray) -> np.ndarray:
        return self._apply(_with_ones(features))

    def forecast(self, query: Query, hood: Neighborhood) -> Forecast:
        found = query.whitened(hood)
        fitted = np.sqrt(found.v) * self._apply(found.design)
        return found._replace(prediction=fitted + found.prediction)


@record("learner of raw features")
class OnFeatures(NamedTuple):
    """The learner's trend plus the kriged residual. The training tiles hold the residuals."""

    learner: Predictor

    def alone(self, features: np.ndarray) -> np.ndarray:
        return predicted(self.learner, features)

    def forecast(self, query: Query, hood: Neighborhood) -> Forecast:
        found = query.kriged(hood)
        return found._replace(prediction=self.alone(query.features(hood)) + found.prediction)


@record("learner of scores")
class OnScores(NamedTuple):
    """The latent fields' trends are linear in a learner's scores. The tiles hold residuals."""

    learner: Predictor
    response: Latent
    coef: np.ndarray  # (1 + fields, fields)

    def alone(self, features: np.ndarray) -> np.ndarray:
        own = self.response.without_exposure(features)
        return linear(scores_of(self.learner, self.response, own), self.coef)

    def forecast(self, query: Query, hood: Neighborhood) -> Forecast:
        found = _by_field(hood, [query.kriged] * self.coef.shape[1])
        return found._replace(prediction=self.alone(query.features(hood)) + found.prediction)


Trend = Linear | LinearFields | OnWhitened | OnFeatures | OnScores


def linear(columns: np.ndarray, coef: np.ndarray) -> np.ndarray:
    return coef[0] + np.einsum("ij,jk->ik", columns, coef[1:])


def scores_of(learner: Predictor | None, response: Latent, X: Any) -> np.ndarray:
    """(rows, fields): what a learner says, on the scale of the fields. None says nothing."""
    if learner is None:
        return np.tile(response.centre, (len(X), 1))
    if response.classes is None:
        return response.link(predicted(learner, X))
    return response.link(class_probabilities(learner, X, len(response.classes)))
