"""The fitted model, and the one function from places and values to its predictions."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np
import pandas as pd

from ..._base.errors import count, warn
from ..._base.records import record
from ..._engine.graph.solving import Chunked
from ..._engine.tile.chunks import Output
from ..._engine.tile.neighborhood import Neighborhood
from ..._engine.tiled import Located
from ..._engine.workplace import Workplace
from ..._io.roles.describing import Array, class_columns, number_columns
from ..._io.roles.schema import Schema
from ..._learners.asking import PrefitLearner
from ..._learners.frames import Frames
from ..._learners.trained_on import FrameColumns
from ..constants import FEWEST_GIVEN_ROWS
from ..response.base import Gaussian, Normal, Numeric, Response, Values
from ..response.positive import Positive
from .blend import Blend, Candidates, Trial
from .calibration import Calibration
from .context import OnContext
from .kriging import Query
from .training_set import TrainingSet
from .trends import Linear, Trend

SCORES = ("block_rows", "n", "gap", "rmse", "rmse_exponential", "rmse_baseline", "crps", "coverage")
_PARTS = ("trend", "calibration", "response", "blend", "scores")


class Forecaster(NamedTuple):
    """Predict from the arrays of one neighbourhood. Rows, maps, fills and draws all call this.

    ``names`` are the outputs that are wanted. Numbers have a "prediction", the "std" of a new
    observation, and the "trend" from the features alone; or, given a ``level``, the "lower" and
    "upper" end of an interval. Classes have "probabilities", and a class's number as their
    "prediction". The Gaussian field has its "field" and "field_std".
    """

    candidates: Candidates
    blend: Blend
    calibration: Calibration
    response: Response
    include_noise: bool
    names: Sequence[str]
    level: float | None

    def _width_of(self, name: str) -> int:
        schema = self.candidates.query.schema
        return len(schema.classes or ()) if name == "probabilities" else len(schema.targets)

    @property
    def width(self) -> int:
        return sum(map(self._width_of, self.names))

    @property
    def outputs(self) -> dict[str, Output]:
        """Say where in a block each output lies. One of a single column has one dimension."""
        outputs, start = {}, 0
        for name in self.names:
            width = self._width_of(name)
            outputs[name] = Output(start if width == 1 else slice(start, start + width))
            start += width
        return outputs

    def __call__(self, hood: Neighborhood) -> np.ndarray:
        """Return the (queries, `width`) block of the outputs, in order of arrival."""
        query, response = self.candidates.query, self.response
        asked = hood if self.include_noise else query.without_noise(hood)
        trial = self.candidates(asked, self.blend.candidates, self.blend)
        field = field_of(trial, self.blend, self.calibration, response)
        exposure = np.ones((hood.n_queries, 1))
        if response.has_exposure:
            exposure = _checked(response.exposure(query.features(hood)), query.new.features[-1])
        if "field" in self.names:
            found = {"field": field.mean, "field_std": np.sqrt(field.variance)}
        elif not self.include_noise and isinstance(response, Numeric):
            plain = self.calibration.plain(trial)
            factor = self.calibration.factor(trial, self.blend.mean(trial), plain)
            nugget = self.calibration.noise(trial, query.nugget(hood, trial.nearest), factor)
            found = response.surface(field, nugget, exposure, self.level)
        else:
            found = response.outputs(field, trial.gap, exposure, self.level)
        if "trend" in self.names and isinstance(response, Numeric):
            values = hood.by_arrival(hood.queries.read("values"))
            mean = self.blend.far_away(self.candidates, values)
            far = Gaussian(mean, np.full(mean.shape, query.covariance.variance or 0.0))
            more, _ = response.surge_moments(exposure)
            found["trend"] = response.moments(*response.corrected(far), exposure)[0] + more
        return np.hstack([found[name] for name in self.names], dtype=float)


@record("model with one baseline", "training", *_PARTS)
@dataclasses.dataclass(frozen=True)
class Model:
    """Hold all that a fit has learnt.

    With a latent response, the training tiles hold each field's sites as a target and its noise.
    """

    training: TrainingSet
    trend: Trend
    calibration: Calibration
    response: Response = dataclasses.field(default_factory=Normal)
    blend: Blend = dataclasses.field(default_factory=Blend)
    scores: np.ndarray | None = None  # in block cross-validation: (sizes of block, SCORES)
    # These are never stored: where jobs run, and the files that the rows are from.
    place: Workplace = dataclasses.field(default_factory=Workplace)
    paths: tuple[str, ...] = ()
    include_noise: bool = True  # see `with_noise`

    def with_noise(self, include_noise: bool) -> Self:
        """Choose whether "std" and intervals are those of an observation, or of the surface."""
        if not isinstance(include_noise, bool | np.bool_):
            raise ValueError(f"include_noise must be True or False. Got {include_noise!r}.")
        if not (include_noise or isinstance(self.response, Numeric)):
            raise ValueError(
                "include_noise=False (--no-include-noise) is for numbers, and this model "
                "predicts classes."
            )
        return dataclasses.replace(self, include_noise=bool(include_noise))

    @property
    def parts(self) -> tuple[object, ...]:
        """Return what a store keeps beside the training rows."""
        return tuple(getattr(self, name) for name in _PARTS)

    @property
    def learner(self) -> Any:
        """Return the user's fitted estimator, if the trend has one."""
        learner = getattr(self.trend, "learner", None)
        return learner.learner if isinstance(learner, PrefitLearner) else learner

    @property
    def learner_columns(self) -> list[str]:
        """Name the columns that the learner, or the linear trend, was given."""
        return self.trend.column_names(self.training.schema, self.response.has_exposure)

    def learner_table(self, rows: Located) -> Chunked:
        """Return the lazy ``X`` of located rows, which `learner_framer` makes the learner's."""
        query = Query(self.training.schema, rows.schema, self.training.covariance)
        width = len(self._frames.names)
        shared = rows.job.task("tabulator", 0, partial, _learner_table, self.trend, query, width)
        return rows.map(shared, width, {"X": Output(slice(None))})

    @property
    def learner_framer(self) -> Callable[[np.ndarray], pd.DataFrame]:
        """Return the function from a `learner_table` to a frame. It holds no training rows."""
        learner = getattr(self.trend, "learner", None)
        columns = learner.columns if isinstance(learner, PrefitLearner) else ()
        return partial(_learner_frame, self._frames._replace(is_array=False), columns)

    @property
    def _frames(self) -> Frames:
        if isinstance(self.trend, OnContext):
            return self.trend.framed.frames
        return Frames(tuple(self.learner_columns), (), (), has_categories=False)

    def effects(self, trend: Linear) -> tuple[np.ndarray, np.ndarray]:
        """Return a linear trend's coefficients as users read them, and their standard errors.

        Both start with the intercept. A class's effect is its lead over its feature's average
        class. A number that the other columns determine has no standard error.
        """
        offset, factor = self.response.scale_of_effects
        width = len(trend.coef) - self.response.has_exposure
        coef = factor * trend.coef[:width]
        coef[0] += offset
        root = trend.root[:width].copy()
        each_levels = self.training.schema.levels or ()
        is_known = _is_determined(root, sum(map(bool, each_levels)))
        start = 1
        for levels in each_levels:
            rows = slice(start, start + (len(levels) if levels else 1))
            is_known[rows] |= len(levels or ()) > 1
            if levels and self.response.is_latent:  # what they share is only their prior's
                root[rows] -= root[rows].mean(axis=0)
            start = rows.stop
        inverse = np.where(is_known, (root**2).sum(axis=1), np.nan)
        return coef, factor * np.sqrt(np.multiply.outer(inverse, trend.variance)).reshape(
            coef.shape
        )

    def check_variance(self) -> None:
        """Refuse a variance that nothing has told. A stored model keeps the one that it had."""
        if not self.calibration.is_known:
            raise ValueError(
                "This model has no standard deviations, intervals, draws or averages, because "
                "nothing has told the error of its learner. Give to_model at least "
                f"{FEWEST_GIVEN_ROWS} rows that were held out of whiten, as validation=."
            )
        if self.calibration.lacks_learner:
            warn(
                "These standard deviations and intervals are the kernel's, and the learner's own "
                "error is not in them. Give to_model held-out rows as validation=."
            )

    def forecaster(
        self, new: Schema, names: Sequence[str], level: float | None = None
    ) -> Forecaster:
        """Return the function that predicts the outputs ``names`` of rows like ``new``."""
        training = self.training
        # The variance of a latent field moves the mean too.
        needs_variance = self.response.is_latent or not {*names} <= {"prediction", "trend"}
        if needs_variance:
            self.check_variance()
        # Without a variance to give, the costly parts of one are left out.
        calibration = self.calibration if needs_variance else Calibration(self.calibration.scale)
        query = Query(training.schema, new, training.covariance, calibration.coef)
        blend = self.blend
        candidates = Candidates(
            query, self.trend, training.exponential, blend.baseline, blend.station_step
        )
        parts = blend, calibration, self.response, self.include_noise
        return Forecaster(candidates, *parts, names, level)

    def predict(self, rows: Located, names: Sequence[str], level: float | None = None) -> Chunked:
        """Apply the `forecaster` to located rows. The lazy arrays are (n,) or (n, columns)."""
        forecaster = self.forecaster(rows.schema, names, level)
        shared = rows.job.task("predictor", 0, partial, forecaster)
        return rows.map(shared, forecaster.width, forecaster.outputs)

    @property
    def column_outputs(self) -> tuple[str, ...]:
        """Name the outputs from which `as_columns` makes those of a file."""
        if self.training.schema.classes:
            return ("probabilities",)
        return ("prediction", "std") if self.calibration.is_known else ("prediction",)

    def columns(self, rows: Located) -> dict[str, da.Array]:
        """Predict the lazy columns of a file, as `as_columns` names them."""
        arrays = self.predict(rows, self.column_outputs)
        outputs = {name: arrays[name] for name in self.column_outputs}
        return as_columns(outputs, self.training.schema)


def _learner_table(trend: Trend, query: Query, width: int, hood: Neighborhood) -> np.ndarray:
    return trend.learner_table(query, hood)[:, :width]  # an exposure is the last feature


def _learner_frame(frames: Frames, columns: FrameColumns, table: np.ndarray) -> pd.DataFrame:
    """Frame a table. A learner that was trained elsewhere may take its own ``columns``."""
    frame = pd.DataFrame(frames(table))
    if not columns:
        return frame
    return pd.DataFrame({name: frame.iloc[:, place] for name, place in columns})


def field_of(trial: Trial, blend: Blend, calibration: Calibration, response: Response) -> Gaussian:
    """Return the Gaussian field, or fields, at the points of a trial."""
    mean, beyond = blend.mean(trial), calibration.beyond(trial)
    if response.is_latent:
        # Far outside the features seen, a trend's variance would blow up a mean through the link.
        v = np.maximum(calibration.scale * trial.v, 1e-300)
        trial = trial._replace(leverage=np.minimum(trial.leverage, np.maximum(1, 1 / v)))
        beyond = np.minimum(beyond, 1.0)
    plain, others = calibration.plain(trial), trial.unknown + beyond
    factor = calibration.factor(trial, mean, plain)
    if not response.is_latent:
        return Gaussian(mean, factor * plain + others)

    def with_factor(factor: Values) -> Gaussian:
        return Gaussian(mean, np.maximum(factor * plain + others, 1e-300))

    field = response.corrected(with_factor(factor))
    if calibration.spreads and isinstance(response, Positive) and response.has_exposure:
        # A longer exposure narrows a rate, and leaves its expected value as it is.
        return response.with_rate_of(field, response.corrected(with_factor(1.0)))
    return field


def as_columns(outputs: Mapping[str, Array], schema: Schema) -> dict[str, Array]:
    """Turn a model's `column_outputs` into the named columns of a file."""
    if schema.classes:
        return class_columns(schema.classes, outputs["probabilities"])
    return number_columns(schema.targets, outputs["prediction"], outputs.get("std"))


def _is_determined(root: np.ndarray, n_class_features: int) -> np.ndarray:
    """Say which coefficients the rows tell apart. The others' rows of ``root`` are dependent.

    Each feature of classes costs one rank, and involves no number.
    """
    norms = np.linalg.norm(root, axis=1, keepdims=True)
    if len(root) - root.shape[1] <= n_class_features:
        return norms[:, 0] > 0
    left, singular, _ = np.linalg.svd(root / np.where(norms > 0, norms, 1), full_matrices=False)
    return (left[:, singular > 0] ** 2).sum(axis=1) > 1 - 1e-6


def _checked(exposure: np.ndarray, name: Hashable) -> np.ndarray:
    if len(negative := exposure[exposure < 0]):
        raise ValueError(
            f"The exposure {name!r} is negative in at least {count(len(negative), 'row')}, "
            f"such as {negative[0]:g}. If that means missing, list it in na_values (--na-values)."
        )
    return exposure
