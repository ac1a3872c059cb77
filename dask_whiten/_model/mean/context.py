"""A row's context: what its neighbours and an additive trend say of it, as a learner's columns.

With b the kriging weights, x a number, t the trend and r = y - t, they are the contrasts x - b.x
and t - b.t, the trend t, the kriged residual b.r, the kriged value k = t + b.r, and v. The target
is (y - k) / sqrt(v). A row's own y takes no part in its columns.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.records import record
from ..._compute.solve import Rows
from ..._engine.tile.chunks import side_by_side
from ..._engine.tile.neighborhood import Neighborhood
from ..._engine.tile.schema import Schema, unused
from ..response.base import Gaussian, Latent, Response
from ..response.positive import Positive
from .abilities import Predictor
from .additive import Additive
from .asking import predicted
from .frames import Frames
from .losses import Loss
from .trends import Forecast, Query, features_of, of_each_field, scores_of

_OF_EACH = ("trend", "trend_contrast", "kriged_residual", "kriged")


def context_names(
    trend: Additive, schema: Schema, features: Sequence[str], fields: Sequence[str] = ()
) -> list[str]:
    """The ``features``, the place, and the context. ``fields`` name several latent ones."""
    suffixes = [f"_{name}" for name in fields or schema.targets] if trend.level[1:].size else [""]
    added = [*schema.coords, *[schema.time] * (schema.time is not None)]
    added += [f"{schema.features[j]}_contrast" for j in trend.numbers]
    added += [name + end for name in _OF_EACH[0 if trend.n_features else -1 :] for end in suffixes]
    added += [f"kriging_variance{end}" for end in (suffixes if fields else [""])]
    names = list(features)
    for name in added:
        names.append(unused(str(name), names))
    return names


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
    own_trend, trend_contrast, _, kriged = names[first + len(trend.numbers) : -1]
    return found | {own_trend: 1, trend_contrast: 1, kriged: 1}


def own_columns(trend: Additive, schema: Schema, values: np.ndarray, coords: np.ndarray) -> list:
    return [values[:, : trend.n_features], schema.as_given(coords)]


class Context(NamedTuple):
    """Of some rows, in order of arrival."""

    values: np.ndarray  # their own
    coords: np.ndarray
    columns: list[np.ndarray]
    kriging: Forecast

    def table(self, trend: Additive, schema: Schema) -> np.ndarray:
        """With classes as their codes."""
        own = own_columns(trend, schema, self.values, self.coords)
        return side_by_side([*own, *self.columns], len(self.values))


def context_of(trend: Additive, query: Query, hood: Neighborhood) -> Context:
    """Training rows and new rows alike. ``query.new`` says if their noise is to be used."""
    values, coords = (hood.by_arrival(hood.queries.read(name)) for name in ("values", "coords"))
    n_fields = len(trend.level) // len(query.schema.targets)
    if n_fields == 1:
        contrasts, each, kriging = _kriged(trend, query, hood, values)
    else:
        hoods = enumerate(of_each_field(hood, n_fields))
        found = [_kriged(trend.of_field(k), query, own, values) for k, own in hoods]
        contrasts = np.mean([own[0] for own in found], axis=0)
        each = list(map(np.hstack, zip(*(own[1] for own in found), strict=True)))
        kriging = Forecast(*map(np.hstack, zip(*(own[2] for own in found), strict=True)))
    columns = [contrasts, *each[: len(each) * bool(trend.n_features)], *kriging[:2]]
    return Context(values, coords, columns, kriging)


def _kriged(
    trend: Additive, query: Query, hood: Neighborhood, values: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray], Forecast]:
    """The contrasts of the numbers; the trend, its contrast and the kriged residual; and k."""
    covariance, queries, held = query.covariance, hood.queries, trend.removed_from(query.schema)
    known, shares = covariance.known(hood, held)
    noise = np.empty(0)
    if query.new.noise is not None:
        noise = queries.read("values")[:, -1] / covariance.variance
    bare = Rows(covariance.embedding(queries.read("coords")), np.empty((hood.n_queries, 0)), noise)
    coef = None if query.coef is None else np.zeros(1 + held.n_encoded)
    sets = hood.neighbors, queries.read("arrival")
    solved = covariance.condition(known, bare, *sets, hood.is_new, shares, coef)
    block, local_v = solved.block, solved.local_v
    own, p, v = trend.columns(values), len(trend.numbers), block[:, -1:]
    alone, residual = trend.level + own[:, p:], block[:, 1 + held.n_encoded : -1]
    own -= block[:, 1 : 1 + held.n_encoded]
    local_v = v if local_v is None else local_v[:, None]
    kriging = Forecast(alone + residual, v, local_v, np.zeros(v.shape), v[:, :0])
    return own[:, :p], [alone, own[:, p:], residual], kriging


def widened(trend: Additive, query: Query, hood: Neighborhood) -> np.ndarray:
    """The block of ``whiten(context=True)``: X, then y or for new rows k, then v."""
    (values, coords, columns, kriging), schema = context_of(trend, query, hood), query.schema
    last, first = kriging.prediction, len(schema.features)
    if not hood.is_new:
        last = (values[:, first : first + len(schema.targets)] - last) / np.sqrt(kriging.v)
    own = features_of(values, query.new), schema.as_given(coords)
    return side_by_side([*own, *columns, last, kriging.v], hood.n_queries)


@record("learner with its frames")
class Framed(NamedTuple):
    learner: Predictor
    frames: Frames

    def field(
        self, table: np.ndarray, response: Response, variance: np.ndarray, loss: Loss
    ) -> np.ndarray:
        """The mean of fields of that ``variance``, from a learner of the target as it is."""
        X = self.frames(table)
        if not isinstance(response, Latent):
            return predicted(self.learner, X)
        if isinstance(response, Positive) and loss.is_own:
            return response.field_with_mean(predicted(self.learner, X), variance)
        return response.behind(Gaussian(scores_of(self.learner, response, X), variance))


@record("learner of context")
class OnContext(NamedTuple):
    """Kriging about an additive trend, a learner of what that leaves, and the plain learner."""

    additive: Additive
    of_context: Framed
    plain: Framed | None  # of the features and the place, unless it could not be fitted to those
    response: Response
    loss: Loss = Loss()

    @property
    def learner(self) -> Predictor:
        return self.of_context.learner

    def forecast(self, query: Query, hood: Neighborhood) -> Forecast:
        return context_of(self.additive, query, hood).kriging

    def forecasts(
        self, query: Query, hood: Neighborhood, names: Sequence[str]
    ) -> tuple[Forecast, dict[str, np.ndarray]]:
        """That of kriging, and what the learners among ``names`` predict."""
        context, found = context_of(self.additive, query, hood), {}
        table, kriging = context.table(self.additive, query.schema), context.kriging
        variance = kriging.v * (query.covariance.variance or 1.0)
        if "context" in names and self.response.is_measured and not self.loss.is_own:
            residual = predicted(
                self.learner, self.of_context.frames(table), kriging.prediction.shape[1]
            )
            found["context"] = kriging.prediction + np.sqrt(kriging.v) * residual
        elif "context" in names:
            found["context"] = self.of_context.field(table, self.response, variance, self.loss)
        if "context" in names and self.loss.is_own:
            found["context"] = np.where(kriging.v > 0, found["context"], kriging.prediction)
        if "baseline" in names and self.plain is not None:
            plain = self.plain.field(table, self.response, variance, self.loss)
            found["baseline"] = np.where(kriging.v > 0, plain, kriging.prediction)
        return kriging, found
