"""What each method predicts for one neighbourhood of new rows: the columns of `OUTPUTS`."""

from typing import Any, NamedTuple

import numpy as np

from .._compute.solve import Rows, condition, padded_values
from .._engine.tile.chunks import Output
from .._engine.tile.conditioning import Covariance, whiten_neighborhood
from .._engine.tile.folder import Folder
from .._engine.tile.neighborhood import Neighborhood
from .._engine.tile.schema import Schema
from .least_squares import LeastSquares
from .spread import Spread

OUTPUTS = {"prediction": Output(0), "std": Output(1), "trend": Output(2)}


def apply(model: Any, X: np.ndarray) -> np.ndarray:
    """Return a fitted learner's (n,) predictions."""
    if not len(X):
        return np.empty(0)
    prediction = np.asarray(model.predict(X), float)
    if prediction.size != len(X) or not np.isfinite(prediction).all():
        raise ValueError(
            f"{type(model).__name__} did not predict one finite number for each row. Check that "
            "it is a regressor, and that its fit converged; scaling the features often helps."
        )
    return prediction.reshape(-1)


def features_of(values: np.ndarray, schema: Schema) -> np.ndarray:
    return schema.encode(values)[:, : schema.n_encoded]


class Centring(NamedTuple):
    """Whitening is linear, so centring a column subtracts a multiple of the whitened intercept."""

    features: np.ndarray  # their means
    target: float
    has_intercept: bool  # with no correlation it is constant, which some learners refuse

    def design(self, X: np.ndarray) -> np.ndarray:
        centred = X - X[:, :1] * np.append(0.0, self.features)
        return centred if self.has_intercept else np.ascontiguousarray(centred[:, 1:])


class Whitening(NamedTuple):
    """Algorithm 1 of Heaton, Millane and Rhodes (2025). Least squares needs no centring."""

    schema: Schema
    covariance: Covariance
    model: Any
    centring: Centring | None
    spread: Spread

    def _apply(self, X: np.ndarray) -> np.ndarray:
        if self.centring is None:
            return self.model.predict(X)
        return apply(self.model, self.centring.design(X)) + self.centring.target * X[:, 0]

    def __call__(self, new: Schema, with_trend: bool, hood: Neighborhood) -> np.ndarray:
        block, _ = whiten_neighborhood(hood, self.schema, new, self.covariance)
        X, neighbor_term, v = block[:, :-2], block[:, -2], block[:, -1]
        variance = self.spread.variance(v)
        if isinstance(self.model, LeastSquares):
            variance *= 1 + self.model.leverage(X)
        trend = np.zeros(len(X))
        if with_trend:  # a row with no neighbours is its own whitened form
            raw = hood.by_arrival(features_of(hood.queries.read("values"), new))
            trend = self._apply(np.column_stack([np.ones(len(X)), raw]))
        prediction = np.sqrt(v) * self._apply(X) + neighbor_term
        return np.column_stack([prediction, np.sqrt(variance), trend])


class Backfitting(NamedTuple):
    """The learner's trend plus the kriged residual. The training tiles hold the residuals."""

    covariance: Covariance
    model: Any
    spread: Spread

    def __call__(self, new: Schema, with_trend: bool, hood: Neighborhood) -> np.ndarray:
        trend = apply(self.model, hood.by_arrival(features_of(hood.queries.read("values"), new)))
        kriged, v = krige(hood, self.covariance, new.noise is not None)
        return np.column_stack([trend + kriged, np.sqrt(self.spread.variance(v)), trend])


def krige(hood: Neighborhood, covariance: Covariance, has_noise: bool) -> np.ndarray:
    """Simple kriging of the known rows' first column: (2, queries), its value and v, by arrival."""
    stored, own = hood.known("values")[: hood.n_known], hood.queries
    values = padded_values(hood.n_known, 1)
    values[: hood.n_known] = stored[:, :1]
    noise = own_noise = np.empty(0)
    if has_noise:
        noise, own_noise = (a[:, -1] / covariance.variance for a in (stored, own.read("values")))
    known = Rows(covariance.embedding(hood.known("coords")), values, noise)
    points = covariance.embedding(own.read("coords"))
    queries = Rows(points, np.empty((hood.n_queries, 0)), own_noise)
    arrival = own.read("arrival")
    block, _ = condition(covariance.model(), known, queries, hood.neighbors, arrival, True)
    return block[:, 1:].T


def predict_block(
    predictor: Whitening | Backfitting,
    new: Schema,
    with_trend: bool,
    folder: Folder | None,
    hood: Neighborhood,
) -> np.ndarray:
    """``folder`` holds the training tiles. Naming it here lets a lazy result outlive its model."""
    return predictor(new, with_trend, hood)
