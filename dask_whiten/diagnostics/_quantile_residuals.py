"""A report's residuals for classes, counts and amounts, one tile at a time.

Each row is predicted twice: from its features alone, and also from the rows before it in the order,
as whitening does. Its *quantile residual* is the normal quantile of the chance of a lower outcome.
Where outcomes tie, a random share of the tie's chance is added (Dunn and Smyth, 1996). If the model
is right, the second residuals are independent and standard normal.
"""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from .._api.observations import OBSERVED
from .._compute.random import normals
from .._engine.tile.bundle import Bundle, MemoryBundle
from .._engine.tile.conditioning import Covariance
from .._engine.tile.neighborhood import Neighborhood
from .._io.roles.schema import Schema
from .._model.predict.context import Additive
from .._model.predict.model import Model
from .._model.predict.trends import Trend
from .._model.response.base import Gaussian, Latent, Observed
from .._model.response.binomial import Binomial
from .._model.response.classes import Classes
from .._model.response.positive import Positive
from .._model.response.quantity import Discrete
from .._model.response.sites import Sets, packed, unpacked

STAGES = ("before", "after")
_SEED = np.uint64(0x9D2C5680)
_LEAST_CHANCE = 1e-6  # the sums over the field tell no smaller one


class LatentModel(NamedTuple):
    """Hold what predicts the latent fields of training rows. It has no learner."""

    response: Latent
    schema: Schema
    covariance: Covariance
    trend: Trend | Additive

    @classmethod
    def of(cls, model: Model) -> Self:
        """Leave out the correction of probabilities, which was made for the whole blend."""
        training, response = model.training, model.response
        assert isinstance(response, Latent)
        if training.holds_residuals:
            raise ValueError(
                "Under method='whiten' or 'backfit', the trend of classes, counts or amounts is "
                "the learner's, and a report runs no learner. Report on a fit with "
                "method='context' (--method context), or judge this one on held-out rows, with "
                "scores or compare."
            )
        if OBSERVED not in training.layout.tiles[0].names:
            raise ValueError(
                "This model is from an earlier release, which did not keep the observed classes, "
                "counts or amounts that a report needs. Fit it again."
            )
        if isinstance(response, Classes):
            response = dataclasses.replace(response, correction=None, gaps=None)
        trend = model.trend if training.context is None else training.context
        return cls(response, training.schema, training.covariance, trend)

    @property
    def n_fields(self) -> int:
        return len(self.response.centre)

    def trend_of(self, values: np.ndarray) -> np.ndarray:
        """Return the (rows, fields) trend of rows whose ``values`` end in their sites."""
        if isinstance(self.trend, Additive):
            return self.trend(values)
        return self.trend.alone(values, self.schema)


def residual_tile(hood: Neighborhood, order: Bundle, model: LatentModel) -> MemoryBundle:
    """Return a tile as `_residuals.join` does. ``hood`` has each row's earlier neighbours.

    It also has the observations, and the fields as each of the `STAGES` predicts them.
    """
    tile, n = hood.queries, hood.n_queries
    values = hood.known("values")[: hood.n_known]
    sites = unpacked(values, model.n_fields)[1]
    trend = model.trend_of(values)
    fields = [
        Sets(hood.known("coords"), neighbors).cavities(model.covariance, sites, trend)
        for neighbors in (np.full((n, 1), -1, hood.neighbors.dtype), hood.neighbors)
    ]
    seen = Observed(*tile.read(OBSERVED).T)
    share = ndtr(normals(tile.read("row").astype(np.uint64), _SEED)[:, 0])
    residuals = [quantile_residuals(model.response, seen, field, share) for field in fields]
    arrays = {
        **tile.load(("coords", "position", OBSERVED)).arrays,
        "values": np.column_stack(residuals),
        "target": seen.y / seen.exposure,
        "variance": (fields[1].variance / fields[0].variance).mean(axis=1),
        "level": order.read("level"),
    }
    for stage, field in zip(STAGES, fields, strict=True):
        arrays[stage] = packed(np.empty((n, 0)), field)
    return MemoryBundle(arrays, {"n": n})


def quantile_residuals(
    response: Latent, seen: Observed, field: Gaussian, share: np.ndarray
) -> np.ndarray:
    """Return the rows' residuals. ``share`` has a uniform number for each, which breaks a tie."""
    if isinstance(response, Classes):
        below, at_most = _class_chances(response, seen, field)
    elif isinstance(response, Positive):
        below, at_most = _amount_chances(response, seen, field)
    else:
        assert isinstance(response, Discrete)
        below, at_most = (_count_chance(response, y, seen, field) for y in (seen.y - 1, seen.y))
    chance = below + share * (at_most - below)
    return ndtri(chance.clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE))


def class_probabilities(response: Classes, field: Gaussian) -> np.ndarray:
    return response.probabilities(field, np.zeros(len(field.mean)))


def _class_chances(
    response: Classes, seen: Observed, field: Gaussian
) -> tuple[np.ndarray, np.ndarray]:
    """Return the chance of a class before each row's, in their labels' order, and up to it."""
    chances = class_probabilities(response, field)
    own = np.arange(len(chances)), seen.y.astype(np.intp)
    at_most = chances.cumsum(axis=1)[own]
    return at_most - chances[own], at_most


def _amount_chances(
    response: Positive, seen: Observed, field: Gaussian
) -> tuple[np.ndarray, np.ndarray]:
    """Return the chance of less than each amount, and of no more. All on the floor tie."""
    error = response.learner_target(seen) - field.mean[:, 0]
    at_most = ndtr(error / np.sqrt(field.variance[:, 0]))
    return np.where(response.is_zero(seen.y), 0.0, at_most), at_most


def _count_chance(response: Discrete, y: np.ndarray, seen: Observed, field: Gaussian) -> np.ndarray:
    """Return the chance of a count of ``y`` or less."""
    most = seen.exposure if isinstance(response, Binomial) else np.inf
    chance = (y >= most).astype(float)
    rows = (y >= 0) & (y < most)
    mean, variance = field.take(rows)
    following = response._at_most(y[rows], mean[:, 0], variance[:, 0], seen.exposure[rows])
    chance[rows] = response.extra_zeros + (1 - response.extra_zeros) * following
    return chance
