"""The kinds of trend. Each offers its candidates to the blend through the methods of `Trend`."""

import dataclasses
import math
from collections.abc import Collection
from functools import partial
from typing import ClassVar, Literal, NamedTuple, Protocol, get_args

import numpy as np

from ..._base.records import record
from ..._engine.tile.neighborhood import Neighborhood
from ..._io.roles.schema import Schema
from ..._learners.abilities import Loss, Predictor
from ..._learners.asking import class_probabilities, predicted
from ..._learners.frames import LearnerInput
from ..response.base import Latent
from .kriging import Forecast, Query, by_field, features_of

#: What a blend can weigh. Stored models hold these names, and the model's own kriging is first.
Candidate = Literal[
    "kernel",  # kriging under the model's kernel, about the fitted trend
    "summary",  # the same under the one exponential that sums that kernel up
    "kernel, ordinary",  # these two krige about the baseline, if that is a linear trend
    "summary, ordinary",
    "baseline",  # the same kind of trend or learner, fitted and asked without neighbours
    "context",  # a learner of what the neighbours suggest
]
Predictions = dict[str, np.ndarray]  # by candidate, each of shape (rows, columns)


class Baseline(Protocol):
    """Predict new rows without their neighbours, which can be best in a wide gap."""

    def as_baseline(self, query: Query, hood: Neighborhood, kriging: Forecast) -> np.ndarray: ...


class Trend:
    """Say what the features alone predict, and how that joins with kriging."""

    loss = Loss()
    #: Whether its learner predicts what kriging leaves, and so errs apart from the neighbours.
    learns_residuals: ClassVar = False

    def of_features(self, features: np.ndarray) -> np.ndarray:
        """Return the trend of one-hot encoded features."""
        raise NotImplementedError

    def kriging(self, query: Query, hood: Neighborhood) -> Forecast:
        """Krige the neighbourhood's new rows about this trend, under the query's kernel."""
        raise NotImplementedError

    def offers(self, has_summary: bool, has_baseline: bool) -> set[Candidate]:
        """Return the candidates that this trend can give, and that differ from each other."""
        names: set[Candidate] = {"kernel", "summary"} if has_summary else {"kernel"}
        return {*names, "baseline"} if has_baseline else names

    def predictions(
        self, query: Query, hood: Neighborhood, names: Collection[str], baseline: Baseline | None
    ) -> tuple[Forecast, Predictions]:
        """Return the kriging, and the "kernel" candidate with any others among ``names``.

        Each is the mean of the field, with the trend in it, for the rows in order of arrival. Where
        v is 0, it should be the training row's own value.

        The blend gets the "summary" candidates by asking again under the summary's kernel.
        """
        kriging = self.kriging(query, hood)
        return kriging, {"kernel": kriging.prediction}

    def alone(self, values: np.ndarray, schema: Schema) -> np.ndarray:
        """Return the (rows, columns) trend of rows whose values ``schema`` describes."""
        return self.of_features(features_of(values, schema)).reshape(len(values), -1)

    def as_baseline(self, query: Query, hood: Neighborhood, kriging: Forecast) -> np.ndarray:
        return self.alone(hood.by_arrival(hood.queries.read("values")), query.new)

    def typical(self, feature: int) -> np.ndarray:
        """Return equally likely values of a number, for a trend that lets a row lack it."""
        raise NotImplementedError

    def as_kriged(self, held: Schema) -> Schema:
        """Return the schema that encodes the training tiles as this trend kriges them."""
        return held

    def learner_table(self, query: Query, hood: Neighborhood) -> np.ndarray:
        """Return the numbers from which the new rows' columns for the learner are made."""
        return query.features(hood)

    def column_names(self, schema: Schema, has_exposure: bool) -> list[str]:
        """Name the columns that its learner, or its coefficients, were fitted to."""
        return schema.encoded_names()[: schema.n_encoded - has_exposure]


@record("linear trend")
@dataclasses.dataclass(frozen=True)
class Linear(Trend):
    """Hold generalised least squares, which makes the prediction universal kriging."""

    coef: np.ndarray  # (p,) or (p, targets), the intercept first
    root: np.ndarray  # (p, rank): root @ root.T inverts X'X
    variance: float | np.ndarray = math.nan  # times that inverse, the covariance of coef

    def of_features(self, features: np.ndarray) -> np.ndarray:
        return with_ones(features) @ self.coef

    def kriging(self, query: Query, hood: Neighborhood) -> Forecast:
        found = query.whitened(hood)
        fitted = (found.design @ self.coef).reshape(found.prediction.shape)
        leverage = ((found.design @ self.root) ** 2).sum(axis=1, keepdims=True)
        prediction = np.sqrt(found.v) * fitted + found.prediction
        return found._replace(prediction=prediction, leverage=leverage)

    def offers(self, has_summary: bool, has_baseline: bool) -> set[Candidate]:
        names = super().offers(has_summary, has_baseline)
        if has_baseline:
            names.add("kernel, ordinary")
            if has_summary:
                names.add("summary, ordinary")
        return names

    def predictions(
        self, query: Query, hood: Neighborhood, names: Collection[str], baseline: Baseline | None
    ) -> tuple[Forecast, Predictions]:
        """Kriging is linear in the trend, so other coefficients need no second solve."""
        kriging, found = super().predictions(query, hood, names, baseline)
        if isinstance(baseline, Linear):
            change = (baseline.coef - self.coef).reshape(len(self.coef), -1)
            shift = np.einsum("ij,jk->ik", kriging.design, change) * np.sqrt(kriging.v)
            found["kernel, ordinary"] = kriging.prediction + shift
        return kriging, found


@record("linear trends of fields")
@dataclasses.dataclass(frozen=True)
class LinearFields(Trend):
    """Hold one linear trend for each of several latent fields."""

    trends: tuple[Linear, ...]

    def of_features(self, features: np.ndarray) -> np.ndarray:
        return np.column_stack([trend.of_features(features) for trend in self.trends])

    def kriging(self, query: Query, hood: Neighborhood) -> Forecast:
        return by_field(hood, [partial(trend.kriging, query) for trend in self.trends])


@record("centring")
class Centring(NamedTuple):
    """Centre whitened columns. Whitening is linear, so that subtracts whitened intercepts."""

    features: np.ndarray  # their means
    target: float | np.ndarray  # or one for each
    has_intercept: bool  # with no correlation it is constant, which some learners refuse

    def design(self, X: np.ndarray) -> np.ndarray:
        centred = X - X[:, :1] * np.append(0.0, self.features)
        return centred if self.has_intercept else np.ascontiguousarray(centred[:, 1:])


@record("learner of whitened rows")
@dataclasses.dataclass(frozen=True)
class OnWhitened(Trend):
    """Ask a learner about whitened rows: Algorithm 1 of Heaton, Millane and Rhodes (2025)."""

    learner: Predictor
    centring: Centring
    learns_residuals: ClassVar = True

    def _of_whitened(self, X: np.ndarray) -> np.ndarray:
        level = self.centring.target * X[:, :1]
        return predicted(self.learner, self.centring.design(X), level.shape[1]) + level

    def of_features(self, features: np.ndarray) -> np.ndarray:
        return self._of_whitened(with_ones(features))

    def predictions(
        self, query: Query, hood: Neighborhood, names: Collection[str], baseline: Baseline | None
    ) -> tuple[Forecast, Predictions]:
        """Add kriging about a linear baseline, which takes the same whitened rows."""
        found = query.whitened(hood)

        def with_trend(fitted: np.ndarray) -> np.ndarray:
            return np.sqrt(found.v) * fitted + found.prediction

        predictions = {"kernel": with_trend(self._of_whitened(found.design))}
        if "kernel, ordinary" in names and isinstance(baseline, Linear):
            coef = baseline.coef.reshape(len(baseline.coef), -1)
            predictions["kernel, ordinary"] = with_trend(np.einsum("ij,jk->ik", found.design, coef))
        return found._replace(prediction=predictions["kernel"]), predictions

    def learner_table(self, query: Query, hood: Neighborhood) -> np.ndarray:
        return self.centring.design(query.whitened(hood).design)

    def offers(self, has_summary: bool, has_baseline: bool) -> set[Candidate]:
        """Offer no summary, since the learner is tied to the kernel that whitened its rows."""
        return super().offers(False, has_baseline)

    def column_names(self, schema: Schema, has_exposure: bool) -> list[str]:
        if self.centring.has_intercept:
            return schema.feature_names
        return super().column_names(schema, has_exposure)


@record("learner of raw features")
@dataclasses.dataclass(frozen=True)
class OnFeatures(Trend):
    """Add the kriged residual to a learner's trend. The training tiles hold the residuals."""

    learner: Predictor

    def of_features(self, features: np.ndarray) -> np.ndarray:
        return predicted(self.learner, features)

    def kriging(self, query: Query, hood: Neighborhood) -> Forecast:
        found = query.kriged(hood)
        return found._replace(prediction=self.of_features(query.features(hood)) + found.prediction)


@record("learner of scores")
@dataclasses.dataclass(frozen=True)
class OnScores(Trend):
    """Make the latent fields' trends linear in a learner's scores. The tiles hold residuals."""

    learner: Predictor
    response: Latent
    coef: np.ndarray  # (1 + fields, fields)

    def of_features(self, features: np.ndarray) -> np.ndarray:
        X = self.response.without_exposure(features)
        return linear(scores_of(self.learner, self.response, X), self.coef)

    def kriging(self, query: Query, hood: Neighborhood) -> Forecast:
        found = by_field(hood, [query.kriged] * self.coef.shape[1])
        return found._replace(prediction=self.of_features(query.features(hood)) + found.prediction)


def in_order(names: Collection[Candidate]) -> tuple[Candidate, ...]:
    """Sort candidates as `Candidate` lists them, so that the model's own kriging comes first."""
    return tuple(name for name in get_args(Candidate) if name in names)


def with_ones(features: np.ndarray) -> np.ndarray:
    """Add the intercept. A row with no neighbours is then its own whitened form."""
    return np.column_stack([np.ones(len(features)), features])


def linear(columns: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """Apply coefficients that start with an intercept, without BLAS, whose bits can vary."""
    return coef[0] + np.einsum("ij,jk->ik", columns, coef[1:])


def scores_of(learner: Predictor | None, response: Latent, X: LearnerInput) -> np.ndarray:
    """Return a learner's (rows, fields) scores on the fields' scale. None gives their centre."""
    if learner is None:
        return np.tile(response.centre, (len(X), 1))
    if response.classes is None:
        return response.link(predicted(learner, X))
    return response.link(class_probabilities(learner, X, len(response.classes)))
