"""The kinds of trend, each with what it predicts for one neighbourhood of new rows."""

from typing import Any, NamedTuple

import numpy as np

from .._base.records import record
from .._compute.solve import Rows, condition, padded_values
from .._engine.tile.conditioning import Covariance, whiten_neighborhood
from .._engine.tile.neighborhood import Neighborhood
from .._engine.tile.schema import Schema

_NONE = np.empty(0)


class Query(NamedTuple):
    """What a task needs to know of the training rows and of the new ones."""

    schema: Schema
    new: Schema
    covariance: Covariance

    def features(self, hood: Neighborhood) -> np.ndarray:
        return hood.by_arrival(features_of(hood.queries.read("values"), self.new))

    def whitened(self, hood: Neighborhood) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
        """The whitened design, b . y_C for each target, v, and the rows that needed a jitter."""
        block, n_jittered = whiten_neighborhood(hood, self.schema, self.new, self.covariance)
        width = 1 + self.schema.n_encoded
        return block[:, :width], block[:, width:-1], block[:, -1], n_jittered


class Forecast(NamedTuple):
    """In order of arrival."""

    prediction: np.ndarray  # (queries, targets)
    v: np.ndarray
    leverage: np.ndarray | float = 0.0  # the trend's own variance, as a multiple of the kriging one
    n_jittered: int = 0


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
        X, neighbor_term, v, n_jittered = query.whitened(hood)
        fitted = (X @ self.coef).reshape(neighbor_term.shape)
        leverage = ((X @ self.root) ** 2).sum(axis=1)
        return Forecast(np.sqrt(v)[:, None] * fitted + neighbor_term, v, leverage, n_jittered)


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
        X, neighbor_term, v, n_jittered = query.whitened(hood)
        return Forecast((np.sqrt(v) * self._apply(X))[:, None] + neighbor_term, v, 0.0, n_jittered)


@record("learner of features")
class OnFeatures(NamedTuple):
    """The learner's trend plus the kriged residual. The training tiles hold the residuals."""

    learner: Any

    def alone(self, features: np.ndarray) -> np.ndarray:
        return apply(self.learner, features)

    def forecast(self, query: Query, hood: Neighborhood) -> Forecast:
        noisy = query.schema.noise is not None, query.new.noise is not None
        kriged, v = krige(hood, query.covariance, *noisy)
        return Forecast((self.alone(query.features(hood)) + kriged)[:, None], v)


Trend = Linear | OnWhitened | OnFeatures


def krige(
    hood: Neighborhood, covariance: Covariance, has_noise: bool, queries_have_noise: bool
) -> np.ndarray:
    """Simple kriging of the known rows' first column: (2, queries), its value and v, by arrival."""
    stored, own = hood.known("values")[: hood.n_known], hood.queries
    noise = stored[:, -1] / covariance.variance if has_noise else _NONE
    own_noise = own.read("values")[:, -1] / covariance.variance if queries_have_noise else _NONE
    rows = hood.known("coords"), stored[:, 0], own.read("coords"), hood.neighbors
    return hood.by_arrival(krige_column(covariance, *rows, noise, own_noise).T).T


def krige_column(
    covariance: Covariance,
    coords: np.ndarray,
    column: np.ndarray,
    queries: np.ndarray,
    neighbors: np.ndarray,
    noise: np.ndarray = _NONE,
    query_noise: np.ndarray = _NONE,
) -> np.ndarray:
    values = padded_values(len(coords), 1)
    values[: len(coords), 0] = column
    known = Rows(covariance.embedding(coords), values, noise)
    new = Rows(covariance.embedding(queries), np.empty((len(queries), 0)), query_noise)
    place = np.arange(len(queries), dtype=np.int32)
    return condition(covariance.model(), known, new, neighbors, place, True)[0][:, 1:].T
