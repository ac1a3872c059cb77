"""The kinds of trend, each with what it predicts for one neighbourhood of new rows."""

from typing import Any, NamedTuple

import numpy as np

from .._base.records import record
from .._compute.solve import Rows, condition, with_padding
from .._engine.tile.conditioning import Covariance, whiten_neighborhood
from .._engine.tile.neighborhood import Neighborhood
from .._engine.tile.schema import Schema

_NONE = np.empty(0)


class Query(NamedTuple):
    """What a task needs to know of the training rows and of the new ones."""

    schema: Schema
    new: Schema
    covariance: Covariance
    coef: np.ndarray | None = None  # a line through the tiles' values, to get `Forecast.seen`

    def features(self, hood: Neighborhood) -> np.ndarray:
        return hood.by_arrival(features_of(hood.queries.read("values"), self.new))

    def whitened(self, hood: Neighborhood) -> "Forecast":
        """With b . y_C as the prediction."""
        found = whiten_neighborhood(hood, self.schema, self.new, self.covariance, self.coef)
        block, width = found.block, 1 + self.schema.n_encoded
        return Forecast(block[:, width:-1], block[:, -1], block[:, :width], *found[1:])


class Forecast(NamedTuple):
    """In order of arrival."""

    prediction: np.ndarray  # (queries, targets)
    v: np.ndarray
    design: np.ndarray  # whitened
    n_jittered: int = 0
    seen: np.ndarray | None = None  # as in `Solved`
    leverage: np.ndarray | float = 0.0  # the trend's own variance, as a multiple of the kriging one


def apply(learner: Any, X: np.ndarray) -> np.ndarray:
    """Return a fitted learner's (n,) predictions."""
    if not len(X):
        return np.empty(0)
    prediction = np.asarray(learner.predict(X), float)
    if prediction.size != len(X) or not np.isfinite(prediction).all():
        raise ValueError(
            f"{type(learner).__name__} did not predict one finite number for each row. Check that "
            "it is a regressor, and that its fit converged; scaling the features often helps."
        )
    return prediction.reshape(-1)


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

    def alone(self, features: np.ndarray) -> np.ndarray:
        return _with_ones(features) @ self.coef

    def forecast(self, query: Query, hood: Neighborhood) -> Forecast:
        found = query.whitened(hood)
        neighbor_term, v, X = found[:3]
        fitted = (X @ self.coef).reshape(neighbor_term.shape)
        leverage = ((X @ self.root) ** 2).sum(axis=1)
        return found._replace(
            prediction=np.sqrt(v)[:, None] * fitted + neighbor_term, leverage=leverage
        )


@record("centring")
class Centring(NamedTuple):
    """Whitening is linear, so centring a column subtracts a multiple of the whitened intercept."""

    features: np.ndarray  # their means
    target: float
    has_intercept: bool  # with no correlation it is constant, which some learners refuse

    def design(self, X: np.ndarray) -> np.ndarray:
        centred = X - X[:, :1] * np.append(0.0, self.features)
        return centred if self.has_intercept else np.ascontiguousarray(centred[:, 1:])


@record("learner of whitened rows")
class OnWhitened(NamedTuple):
    """Algorithm 1 of Heaton, Millane and Rhodes (2025)."""

    learner: Any
    centring: Centring

    def _apply(self, X: np.ndarray) -> np.ndarray:
        return apply(self.learner, self.centring.design(X)) + self.centring.target * X[:, 0]

    def alone(self, features: np.ndarray) -> np.ndarray:
        return self._apply(_with_ones(features))

    def forecast(self, query: Query, hood: Neighborhood) -> Forecast:
        found = query.whitened(hood)
        neighbor_term, v, X = found[:3]
        return found._replace(prediction=(np.sqrt(v) * self._apply(X))[:, None] + neighbor_term)


@record("learner of features")
class OnFeatures(NamedTuple):
    """The learner's trend plus the kriged residual. The training tiles hold the residuals."""

    learner: Any

    def alone(self, features: np.ndarray) -> np.ndarray:
        return apply(self.learner, features)

    def forecast(self, query: Query, hood: Neighborhood) -> Forecast:
        found = krige(hood, query)
        return found._replace(
            prediction=self.alone(query.features(hood))[:, None] + found.prediction
        )


Trend = Linear | OnWhitened | OnFeatures


def krige(hood: Neighborhood, query: Query) -> Forecast:
    """Simple kriging of tiles that hold residuals."""
    own, covariance = hood.queries, query.covariance
    noise = np.empty(0)
    if query.new.noise is not None:
        noise = own.read("values")[:, -1] / covariance.variance
    queries = Rows(covariance.embedding(own.read("coords")), np.empty((hood.n_queries, 0)), noise)
    known = covariance.known(hood, query.schema.without_features())
    block, _, seen = covariance.solve(hood, *known, queries, True, query.coef)
    return Forecast(block[:, 1:2], block[:, 2], block[:, :1], seen=seen)


def krige_column(
    covariance: Covariance,
    coords: np.ndarray,
    column: np.ndarray,
    queries: np.ndarray,
    neighbors: np.ndarray,
) -> np.ndarray:
    values = with_padding(column[:, None])
    known = Rows(covariance.embedding(coords), values, _NONE)
    new = Rows(covariance.embedding(queries), np.empty((len(queries), 0)), _NONE)
    place = np.arange(len(queries), dtype=np.int32)
    return condition(covariance.correlation(), known, new, neighbors, place, True)[0][:, 1:].T
