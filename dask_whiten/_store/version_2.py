"""Today's model, from the records that commit 0b36180 wrote to stores and pickles."""

from typing import Any, NamedTuple

import numpy as np

from .._base.records import retired
from .._model.kernel.local import LocalKernel
from .._model.mean.learner import UserEstimator
from .._model.mean.trends import LinearFields, OnFeatures, OnScores, Trend
from .._model.model import Model
from .._model.response.base import Latent, Normal
from .._model.training_set import TrainingSet
from .._model.validation.blend import CANDIDATES, Blend
from .._model.validation.calibration import Calibration


@retired("spread")
class _Spread(NamedTuple):
    """The error variance was ``scale * (v + shift)``."""

    scale: float | np.ndarray
    shift: float = 0.0


@retired("practice")
class _Practice(NamedTuple):
    """The results of block cross-validation. The weights are those of all `CANDIDATES`."""

    plain: Trend
    coef: np.ndarray | None
    gaps: np.ndarray
    weights: np.ndarray
    mixture: np.ndarray
    scale: np.ndarray
    quantiles: np.ndarray
    scores: np.ndarray


@retired("local kernel")
def _local_kernel(flattery: float = 0.0, **fields: Any) -> LocalKernel:
    return LocalKernel(**fields, optimism=flattery)


@retired("scored learner")
def _scored_learner(learner: UserEstimator, family: Latent, coef: np.ndarray) -> OnScores:
    return OnScores(learner, family, coef)


@retired("learner of features")
def _learner_of_features(learner: UserEstimator) -> Trend:
    return learner if isinstance(learner, OnScores) else OnFeatures(learner)


@retired("model")
def upgraded_model(training: TrainingSet, **parts: Any) -> Model:
    return Model(training, *upgraded_parts(**parts))


def upgraded_parts(
    trend: Any, spread: _Spread, practice: _Practice | None = None, family: Latent | None = None
) -> tuple[Any, ...]:
    """`Model.parts`."""
    trend = LinearFields(trend) if type(trend) is tuple else trend
    if practice is None:
        calibration = Calibration(spread.scale, np.array([[1.0, 0.0, spread.shift]]))
        return trend, calibration, family or Normal(), Blend(), None
    blend = Blend(CANDIDATES, practice.weights, practice.gaps).without_idle()
    blend = blend._replace(baseline=practice.plain) if blend.needs_baseline else blend
    calibration = Calibration(practice.scale, practice.mixture, practice.gaps, practice.coef)
    return trend, calibration, Normal(practice.quantiles), blend, practice.scores
