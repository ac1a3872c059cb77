"""A row's context: what its neighbours and an additive trend say of it, as a learner's columns.

With b the kriging weights, x a number, t the trend and r = y - t, they are the contrasts x - b.x
and t - b.t, the trend t, the kriged residual b.r, the kriged value k = t + b.r, and v. The target
is (y - k) / sqrt(v). A row's own y takes no part in its columns.

The trend is piecewise linear in each number, with an effect for each class.
"""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..._base.records import record
from ..._compute.solve import Rows
from ..._compute.weighted import add_piecewise
from ..._engine.tile.chunks import side_by_side
from ..._engine.tile.neighborhood import Neighborhood
from ..._io.roles.schema import Schema, unused
from ..._learners.abilities import Loss, Predictor
from ..._learners.asking import predicted
from ..._learners.frames import Frames
from ..response.base import Gaussian, Latent, Response
from ..response.positive import Positive
from .kriging import Forecast, Query, features_of, of_each_field
from .trends import Baseline, Candidate, Predictions, Trend, scores_of

_OF_TREND = ("trend", "trend_contrast", "kriged_residual")


@record("additive trend")
class Additive(NamedTuple):
    """Hold the trend. Each part has mean 0, and a last axis for the targets or the fields."""

    level: np.ndarray
    numbers: np.ndarray  # which features are numbers
    centres: np.ndarray  # their medians
    knots: np.ndarray  # these two as `add_piecewise` takes them
    heights: np.ndarray
    classes: np.ndarray  # which features are classes
    effects: tuple[np.ndarray, ...]  # of each one's classes, then of a missing and an unseen one

    @property
    def n_features(self) -> int:
        """Count the features, of which an exposure is none."""
        return len(self.numbers) + len(self.classes)

    def of_field(self, k: int) -> Self:
        effects = tuple(each[:, [k]] for each in self.effects)
        return self._replace(level=self.level[[k]], heights=self.heights[..., [k]], effects=effects)

    def monotone(self, signs: Mapping[int, int]) -> Self:
        """Return the nearest trend that rises (1) or falls (-1) in some features, by position."""
        from scipy.optimize import isotonic_regression

        heights = self.heights.copy()
        for k, feature in enumerate(self.numbers.tolist()):
            for curve in heights[k, :-1].T if feature in signs else ():
                curve[:] = isotonic_regression(curve, increasing=signs[feature] > 0).x
        return self._replace(heights=heights)

    def typical(self, feature: int) -> np.ndarray:
        """Return equally likely values of a number."""
        inner = self.knots[np.searchsorted(self.numbers, feature), 1:-1]
        return (inner[:-1] + inner[1:]) / 2

    def columns(self, values: np.ndarray, n_targets: int = 0) -> np.ndarray:
        """Return the centred numbers, the trend less its level, and room for some more."""
        p, n = len(self.numbers), len(self.level)
        out, heights = np.empty((len(values), p + n + n_targets)), self.heights.copy()
        tables = self.numbers, self.centres, self.knots, heights
        add_piecewise(np.require(values, float, ["C", "W"]), *tables, out)
        for feature, effects in zip(self.classes, self.effects, strict=True):
            out[:, p : p + n] += effects[np.nan_to_num(values[:, feature], nan=-2).astype(np.intp)]
        return out

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self.level + self.columns(values)[:, len(self.numbers) :]

    def removed_from(self, schema: Schema) -> "Detrended":
        fields = {field.name: getattr(schema, field.name) for field in dataclasses.fields(Schema)}
        return Detrended(**fields, trend=self)


@dataclasses.dataclass(frozen=True)
class Detrended(Schema):
    """Encode rows as `Additive.columns`, with their residuals in the place of their targets."""

    trend: Additive = dataclasses.field(kw_only=True)

    @property
    def n_encoded(self) -> int:
        return len(self.trend.numbers) + len(self.trend.level)

    def encode(self, values: np.ndarray) -> np.ndarray:
        n, first = len(self.targets), len(self.features)
        out = self.trend.columns(values, n)
        if n:
            out[:, -n:] = values[:, first : first + n] - self.trend.level - out[:, -2 * n : -n]
        return out


def context_names(
    trend: Additive, schema: Schema, features: Sequence[str], fields: Sequence[str] = ()
) -> list[str]:
    """Name the ``features`` and the columns of `Context`. ``fields`` name several latent ones."""
    has_several = len(trend.level) > 1
    suffixes = [f"_{name}" for name in fields or schema.targets] if has_several else [""]
    added = list(schema.coords)
    if schema.time is not None:
        added.append(schema.time)
    added += [f"{schema.features[j]}_contrast" for j in trend.numbers]
    if trend.n_features:
        added += [name + suffix for name in _OF_TREND for suffix in suffixes]
    added += [f"kriged{suffix}" for suffix in suffixes]
    added += [f"kriging_variance{suffix}" for suffix in (suffixes if fields else [""])]
    names = list(features)
    for name in added:
        names.append(unused(str(name), names))
    return names


def most_context_columns(schema: Schema) -> int:
    """Return about how many columns the place and the context add, before they are known."""
    return len(schema.features) + schema.n_dimensions + len(_OF_TREND) + 2


def following(
    trend: Additive, schema: Schema, names: Sequence[str], signs: Mapping[int, int]
) -> dict[str, int]:
    """Return the signs of the columns that move with monotone features, given by position.

    ``names`` are the `context_names` of one target. The trend must be monotone in those features.
    """
    if not signs:
        return {}
    first = trend.n_features + len(schema.coords) + (schema.time is not None)
    contrasts = zip(names[first:], trend.numbers.tolist(), strict=False)
    found = {name: signs[feature] for name, feature in contrasts if feature in signs}
    trend_name, trend_contrast, _, kriged = names[first + len(trend.numbers) : -1]
    return found | {trend_name: 1, trend_contrast: 1, kriged: 1}


class Context(NamedTuple):
    """Hold some rows' context, in order of arrival."""

    values: np.ndarray  # as the rows' tile has them
    columns: list[np.ndarray]  # the place and then the context, as `context_names` has them
    kriging: Forecast

    def table(self, features: np.ndarray, *after: np.ndarray) -> np.ndarray:
        """Put the ``features``, as codes or as indicators, before the columns."""
        return side_by_side([features, *self.columns, *after], len(features))


def context_of(trend: Additive, query: Query, hood: Neighborhood) -> Context:
    """Build the context of training rows or of new ones. ``query.new`` says if they have noise."""
    values = hood.by_arrival(hood.queries.read("values"))
    place = query.schema.as_given(hood.by_arrival(hood.queries.read("coords")))
    n_fields = len(trend.level) // len(query.schema.targets)
    if n_fields == 1:
        contrasts, of_trend, kriging = _kriged(trend, query, hood, values)
    else:
        fields = [
            _kriged(trend.of_field(k), query, of_field, values)
            for k, of_field in enumerate(of_each_field(hood, n_fields))
        ]
        each_contrasts, each_of_trend, each_kriging = zip(*fields, strict=True)
        contrasts = np.mean(each_contrasts, axis=0)
        of_trend = list(map(np.hstack, zip(*each_of_trend, strict=True)))
        kriging = Forecast(*map(np.hstack, zip(*each_kriging, strict=True)))
    columns = [place, contrasts]
    if trend.n_features:
        columns += of_trend
    return Context(values, [*columns, kriging.prediction, kriging.v], kriging)


def _kriged(
    trend: Additive, query: Query, hood: Neighborhood, values: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray], Forecast]:
    """Return the contrasts of the numbers, the columns of `_OF_TREND`, and the kriging."""
    covariance = query.covariance
    held = trend.removed_from(query.schema)
    known, shares = covariance.known(hood, held)
    points = covariance.embedding(hood.queries.read("coords"))
    queries = Rows(points, np.empty((hood.n_queries, 0)), query.noise(hood))
    coef = None if query.coef is None else np.zeros(1 + held.n_encoded)
    arrival = hood.queries.read("arrival")
    solved = covariance.condition(known, queries, hood.sets, arrival, hood.is_new, shares, coef)
    v = solved.block[:, -1:]
    local_v = v if solved.local_v is None else solved.local_v[:, None]
    kriged_residual = solved.block[:, 1 + held.n_encoded : -1]

    n_numbers = len(trend.numbers)
    contrasts = trend.columns(values)
    alone = trend.level + contrasts[:, n_numbers:]
    contrasts -= solved.block[:, 1 : 1 + held.n_encoded]
    kriging = Forecast(alone + kriged_residual, v, local_v, np.zeros(v.shape), v[:, :0])
    return contrasts[:, :n_numbers], [alone, contrasts[:, n_numbers:], kriged_residual], kriging


def whitened_with_context(trend: Additive, query: Query, hood: Neighborhood) -> np.ndarray:
    """Return the block of ``whiten(context=True)``: X, then y (or k, for new rows), then v."""
    context = context_of(trend, query, hood)
    target, v = context.kriging.prediction, context.kriging.v
    if not hood.is_new:
        first = len(query.schema.features)
        y = context.values[:, first : first + len(query.schema.targets)]
        target = (y - target) / np.sqrt(v)
    return context.table(features_of(context.values, query.new), target, v)


def features_and_place(
    values: np.ndarray, coords: np.ndarray, n_features: int, schema: Schema
) -> np.ndarray:
    """Return the columns of a learner that has no context, with classes as their codes."""
    return side_by_side([values[:, :n_features], schema.as_given(coords)], len(values))


@record("learner with its frames")
class Framed(NamedTuple):
    """Pair a fitted learner with the form in which it takes its table."""

    learner: Predictor
    frames: Frames

    def field(
        self, table: np.ndarray, response: Response, loss: Loss, variance: np.ndarray
    ) -> np.ndarray:
        """Return the mean of fields of that ``variance``, from a learner of the raw target."""
        X = self.frames(table)
        if not isinstance(response, Latent):
            return predicted(self.learner, X)
        if isinstance(response, Positive) and loss.is_own:
            return response.field_with_mean(predicted(self.learner, X), variance)
        return response.behind(Gaussian(scores_of(self.learner, response, X), variance))


@record("learner of features and place")
@dataclasses.dataclass(frozen=True)
class OnPlace:
    """Serve as the baseline of `OnContext`: the same learner, without the context."""

    framed: Framed
    response: Response
    loss: Loss = dataclasses.field(default_factory=Loss)

    def as_baseline(self, query: Query, hood: Neighborhood, kriging: Forecast) -> np.ndarray:
        values = hood.by_arrival(hood.queries.read("values"))
        coords = hood.by_arrival(hood.queries.read("coords"))
        table = features_and_place(values, coords, len(self.framed.frames.levels), query.schema)
        return self.learnt(query, table, kriging.prediction, kriging.v)

    def learnt(
        self, query: Query, table: np.ndarray, kriged: np.ndarray, v: np.ndarray
    ) -> np.ndarray:
        """Predict from a table that starts with the features and the place."""
        field = self.framed.field(table, self.response, self.loss, query.variance_of(v))
        return _exact_on_rows(field, kriged, v)


@record("learner with context")
@dataclasses.dataclass(frozen=True)
class OnContext(Trend):
    """Krige about an additive trend, and ask a learner what that leaves."""

    additive: Additive
    framed: Framed
    response: Response
    loss: Loss = dataclasses.field(default_factory=Loss)
    learns_residuals: ClassVar = True

    @property
    def learner(self) -> Predictor:
        return self.framed.learner

    def offers(self, has_summary: bool, has_baseline: bool) -> set[Candidate]:
        """Kriging gives a mean, so it cannot be blended with a quantile."""
        names: set[Candidate] = {*super().offers(has_summary, has_baseline), "context"}
        return names if self.loss.is_mean else names & {"baseline", "context"}

    def predictions(
        self, query: Query, hood: Neighborhood, names: Collection[str], baseline: Baseline | None
    ) -> tuple[Forecast, Predictions]:
        context = context_of(self.additive, query, hood)
        kriging = context.kriging
        found = {"kernel": kriging.prediction}
        if "context" in names:
            table = self._table(context)
            found["context"] = self.learnt(query, table, kriging.prediction, kriging.v)
        return kriging, found

    def learnt(
        self, query: Query, table: np.ndarray, kriged: np.ndarray, v: np.ndarray
    ) -> np.ndarray:
        """Predict from a `learner_table`."""
        if self.response.is_measured and not self.loss.is_own:
            residual = predicted(self.learner, self.framed.frames(table), kriged.shape[1])
            return kriged + np.sqrt(v) * residual
        field = self.framed.field(table, self.response, self.loss, query.variance_of(v))
        return _exact_on_rows(field, kriged, v) if self.loss.is_own else field

    def learner_table(self, query: Query, hood: Neighborhood) -> np.ndarray:
        return self._table(context_of(self.additive, query, hood))

    def _table(self, context: Context) -> np.ndarray:
        return context.table(context.values[:, : self.additive.n_features])

    def alone(self, values: np.ndarray, schema: Schema) -> np.ndarray:
        return self.additive(values)

    def typical(self, feature: int) -> np.ndarray:
        return self.additive.typical(feature)

    def as_kriged(self, held: Schema) -> Schema:
        return self.additive.removed_from(held)

    def column_names(self, schema: Schema, has_exposure: bool) -> list[str]:
        return self.framed.frames.columns


def _exact_on_rows(field: np.ndarray, kriged: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Keep the value of a training row that has no noise, at that row's own place."""
    return np.where(v > 0, field, kriged)
