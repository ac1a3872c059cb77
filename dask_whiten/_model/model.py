"""The fitted model, and the one route from new rows to its predictions."""

import dataclasses
import itertools
import re
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from .._base.errors import count, warn
from .._base.records import record
from .._base.scheduler import in_task
from .._engine.graph.solving import Chunked
from .._engine.prediction_grid import class_numbers
from .._engine.tile.chunks import Output
from .._engine.tile.neighborhood import Neighborhood
from .._engine.tile.schema import unused
from .._engine.tiled import Located
from .._engine.workplace import Workplace
from .mean.brought import Brought
from .mean.context import OnContext
from .mean.trends import Linear, OnWhitened, Query, Trend
from .response.base import Gaussian, Normal, Numeric, Response
from .training_set import TrainingSet
from .validation.blend import Blend, Candidates, Trial
from .validation.calibration import Calibration

SCORES = ("block_rows", "n", "gap", "rmse", "rmse_exponential", "rmse_baseline", "crps", "coverage")
_PARTS = ("trend", "calibration", "response", "blend", "scores")


@record("fitted model", "training", *_PARTS)
@dataclasses.dataclass(frozen=True)
class Model:
    """With a latent response, the tiles hold each field's sites as a target and its noise."""

    training: TrainingSet
    trend: Trend | OnContext
    calibration: Calibration
    response: Response = dataclasses.field(default_factory=Normal)
    blend: Blend = dataclasses.field(default_factory=Blend)
    scores: np.ndarray | None = None  # in block cross-validation: (sizes of block, SCORES)
    # Of this process alone, so never stored: where jobs run, and the files that the rows are from.
    place: Workplace = dataclasses.field(default_factory=Workplace)
    paths: tuple[str, ...] = ()
    include_noise: bool = True  # in "std" and intervals; see `asked`

    def asked(self, include_noise: bool) -> "Model":
        """Without noise, "std" and intervals are of the surface, and not of an observation."""
        if not isinstance(include_noise, bool | np.bool_):
            raise ValueError(f"include_noise must be True or False. Got {include_noise!r}.")
        if not (include_noise or isinstance(self.response, Numeric)):
            raise ValueError("include_noise=False is for numbers, and this model predicts classes.")
        return dataclasses.replace(self, include_noise=bool(include_noise))

    @property
    def parts(self) -> tuple[Any, ...]:
        """What a store keeps beside the training rows."""
        return tuple(getattr(self, name) for name in _PARTS)

    @property
    def learner(self) -> Any:
        """The user's fitted estimator, if the trend has one."""
        found = getattr(self.trend, "learner", None)
        return found.learner if isinstance(found, Brought) else found

    @property
    def quantile(self) -> float | None:
        """The level of the quantile that is predicted, or None for a mean."""
        return self.trend.loss.quantile if isinstance(self.trend, OnContext) else None

    @property
    def learner_columns(self) -> list[str]:
        """The names of what the learner, or the linear trend, was given."""
        trend, schema = self.trend, self.training.schema
        if isinstance(trend, OnContext):
            return trend.of_context.frames.columns
        if isinstance(trend, OnWhitened) and trend.centring.has_intercept:
            return schema.feature_names
        return schema.encoded_names()[: schema.n_encoded - self.response.has_exposure]

    def effects(self, trend: Linear) -> tuple[np.ndarray, np.ndarray]:
        """A linear trend's coefficients as users read them, and their standard errors.

        Both start with the intercept. A class's effect is its lead over its feature's average
        class. A number that the other columns determine has no standard error.
        """
        (offset, factor), variance = self.response.scale_of_effects, trend.variance
        if variance is None:  # store version 2 did not keep it, and a latent root was absolute
            variance = 1.0 if self.response.is_latent else self.calibration.scale
        width, levels = len(trend.coef) - self.response.has_exposure, self.training.schema.levels
        coef, root, at = factor * trend.coef[:width], trend.root[:width].copy(), 1
        coef[0] += offset
        is_known = _is_determined(root, sum(map(bool, levels or ())))
        for own in levels or ():
            rows = slice(at, at := at + (len(own) if own else 1))
            is_known[rows] |= len(own or ()) > 1
            if own and self.response.is_latent:  # what they share is only their prior's
                root[rows] -= root[rows].mean(axis=0)
        squares = np.multiply.outer(np.where(is_known, (root**2).sum(axis=1), np.nan), variance)
        return coef, factor * np.sqrt(squares).reshape(coef.shape)

    def predict(self, rows: Located, names: Sequence[str], level: float | None = None) -> Chunked:
        """Lazy arrays, which are (n,), or (n, columns) if there are several.

        Numbers have a "prediction", the "std" of a new observation, and the "trend" from the
        features alone; or, given a ``level``, the "lower" and "upper" end of an interval. Classes
        have "probabilities", and a class's number as their "prediction". The Gaussian field has
        its "field" and "field_std".
        """
        training, schema, outputs, at = self.training, self.training.schema, {}, 0
        has_spread = self.response.is_latent or not {*names} <= {"prediction", "trend"}
        coef = self.calibration.coef if has_spread else None  # a latent field's moves the mean
        if self.calibration.lacks_learner and has_spread and not in_task():
            warn(
                "These standard deviations and intervals are the kernel's, and the learner's own "
                "error is not in them. Give to_model held-out rows as validation=."
            )
        query = Query(schema, rows.schema, training.covariance, coef)
        candidates = Candidates(query, self.trend, training.exponential, self.blend.baseline)
        for name in names:
            width = len(schema.classes or () if name == "probabilities" else schema.targets)
            outputs[name], at = Output(at if width == 1 else slice(at, at + width)), at + width
        parts = candidates, self.blend, self.calibration, self.response, self.include_noise
        function = rows.job.task("predictor", 0, partial, _predict, *parts, names, level)
        return rows.map(function, at, outputs)

    def columns(self, rows: Located, as_text: bool = False) -> dict[str, da.Array]:
        """``prediction`` and ``std`` for a file. Several targets add their names to these.

        Classes have a ``probability_NAME`` each in the place of ``std``. Their prediction is
        one of `class_numbers`, or ``as_text`` a name where that number is only its place.
        """
        names, targets = ("prediction", "std"), self.training.schema.targets
        if classes := self.training.schema.classes:
            return _class_columns(
                self.predict(rows, ("prediction", "probabilities")), classes, as_text
            )
        arrays = self.predict(rows, names)
        if len(targets) == 1:
            return {name: arrays[name] for name in names}
        pairs = itertools.product(enumerate(targets), names)
        return {f"{name}_{target}": arrays[name][:, k] for (k, target), name in pairs}


def _is_determined(root: np.ndarray, n_class_features: int) -> np.ndarray:
    """Which numbers' coefficients the rows tell apart. The others' rows of ``root`` are dependent.

    Each feature of classes costs one rank, and involves no number.
    """
    norms = np.linalg.norm(root, axis=1, keepdims=True)
    if len(root) - root.shape[1] <= n_class_features:
        return norms[:, 0] > 0
    left, singular, _ = np.linalg.svd(root / np.where(norms > 0, norms, 1), full_matrices=False)
    return (left[:, singular > 0] ** 2).sum(axis=1) > 1 - 1e-6


def field_of(trial: Trial, blend: Blend, calibration: Calibration, response: Response) -> Gaussian:
    """The Gaussian field, or fields, at the points of a trial."""
    if not response.is_latent:
        return Gaussian(blend.mean(trial), calibration.variance(trial))
    # Far outside the features seen, a trend's own variance would blow up a mean through the link.
    v = np.maximum(calibration.scale * trial.v, 1e-300)
    trial = trial._replace(leverage=np.minimum(trial.leverage, np.maximum(1, 1 / v)))
    variance = np.maximum(calibration.variance(trial), 1e-300)
    return response.corrected(Gaussian(blend.mean(trial), variance))


def _predict(
    candidates: Candidates,
    blend: Blend,
    calibration: Calibration,
    response: Response,
    include_noise: bool,
    names: Sequence[str],
    level: float | None,
    hood: Neighborhood,
) -> np.ndarray:
    query = candidates.query
    trial = candidates(
        hood if include_noise else query.without_noise(hood), blend.candidates, blend
    )
    field, exposure = field_of(trial, blend, calibration, response), np.ones((hood.n_queries, 1))
    if response.has_exposure:
        exposure = _checked(response.exposure(query.features(hood)), query.new.features[-1])
    if "field" in names:
        found = {"field": field.mean, "field_std": np.sqrt(field.variance)}
    elif not include_noise and isinstance(response, Numeric):
        nugget = calibration.noise(trial, query.nugget(hood, trial.nearest))
        found = response.surface(field, nugget, exposure, level)
    else:
        found = response.outputs(field, trial.gap, exposure, level)
    if "trend" in names and isinstance(response, Numeric):
        alone = blend.alone(candidates, hood.by_arrival(hood.queries.read("values")))
        far = Gaussian(alone, np.full(alone.shape, query.covariance.variance or 0.0))
        found["trend"] = response.moments(*response.corrected(far), exposure)[0]
    return np.hstack([found[name] for name in names], dtype=float)


def _checked(exposure: np.ndarray, name: Hashable) -> np.ndarray:
    if len(negative := exposure[exposure < 0]):
        raise ValueError(
            f"The exposure {name!r} is negative in at least {count(len(negative), 'row')}, "
            f"such as {negative[0]:g}. If that means missing, list it in na_values."
        )
    return exposure


def _class_columns(arrays: Chunked, classes: Sequence[str], as_text: bool) -> dict[str, da.Array]:
    """Under names that every format takes."""
    numbers = class_numbers(classes)
    legend = np.array([*numbers, np.nan])
    if as_text and list(map(str, numbers)) != list(classes):
        legend = np.array([*classes, None], object)
    chosen = arrays["prediction"].map_blocks(partial(_looked_up, legend), meta=legend[:0])
    columns = {"prediction": chosen}
    for k, label in enumerate(classes):
        name = unused("probability_" + re.sub(r"[^\w.-]", "_", label), columns)
        columns[name] = arrays["probabilities"][:, k]
    return columns


def _looked_up(legend: np.ndarray, places: np.ndarray) -> np.ndarray:
    return legend[np.nan_to_num(places, nan=-1).astype(np.intp)]
