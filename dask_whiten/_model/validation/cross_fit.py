"""Fitting a learner without each fold, and the model that waits to be judged on those folds."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import numpy as np

from ..._base.errors import count, warn
from ..._engine.tile.bundle import Bundle
from ...kernels import local_of
from ..constants import FEWEST_ROWS, N_FOLDS
from ..kernel.covariance import is_uncorrelated
from ..mean.abilities import UserEstimator, is_refusal
from ..mean.context import OnContext
from ..mean.learner import Learner
from ..mean.trends import Trend
from ..response.base import Normal, Response
from ..training_set import TrainingSet
from .folds import Folds


def cross_fit(learner: Learner, n_folds: int = N_FOLDS) -> dict[int, UserEstimator]:
    """A learner without each of the first ``n_folds`` folds that it can be fitted without.

    No other learner may stand in for one that is missing, since it would have seen the fold.
    """
    fitted, errors, sizes = dict[int, UserEstimator](), [], learner.fold_sizes
    for fold in np.flatnonzero((sizes > 0) & (sizes < sizes.sum())).tolist():
        if len(fitted) == n_folds:
            break
        try:
            fitted[fold] = learner.fit(without=fold)
        except Exception as error:
            if not is_refusal(error):
                raise
            errors.append(error)
    if errors and not fitted:
        learner.fit()  # if it fails on any rows, that is the error to see
    if errors:
        warn(
            f"{learner.name} could not be fitted without {count(len(errors), 'fold')} of the rows "
            f"({type(errors[0]).__name__}: {errors[0]}). It is judged on the other "
            f"{len(fitted)}. More rows, at more places, avoid this."
        )
    return fitted


def do_without_baseline(learner: Learner, error: Exception) -> None:
    """Say that a learner refuses the baseline's columns, or raise if that is not the cause."""
    if not is_refusal(error):
        raise error
    warn(
        f"{learner.name} could not be fitted to the features without their neighbours "
        f"({type(error).__name__}: {error}). The blend does without that baseline, which helps "
        "most in wide gaps."
    )


class Untuned(NamedTuple):
    """A model before its blend and calibration, with what it takes to judge it."""

    training: TrainingSet
    trend: Trend | OnContext
    # To try on the rows of each fold. Without ``folds``, the one is tried on all rows.
    trends: Mapping[int, Trend | OnContext]
    folds: Folds | None = None
    originals: list[Bundle] | None = None  # the tiles as read, if those of `training` are not
    response: Response = Normal()
    scale: float | np.ndarray = math.nan  # what v is a share of, if no held-out row says otherwise
    coef: np.ndarray | None = None  # as in `Query`
    baselines: Mapping[int, Trend] | None = None  # beside each of ``trends``
    fit_baseline: Callable[[], Trend] | None = None  # to all rows, which is done only if it is used
    final: TrainingSet | None = None  # to predict from, if not `training`

    @property
    def raw_tiles(self) -> list[Bundle]:
        return self.originals or self.training.layout.tiles

    def with_baseline(self, trend: Trend) -> Self:
        """One for all folds."""
        return self._replace(
            baselines=dict.fromkeys(self.trends, trend), fit_baseline=lambda: trend
        )


def is_blended(training: TrainingSet) -> bool:
    """Only the default kernel is blended with others. A named one is taken at its word."""
    kernel = training.kernel
    is_adaptive = local_of(kernel) is not None and not is_uncorrelated(kernel)
    return is_adaptive and min(training.layout.sizes) >= 10 and training.n_rows >= FEWEST_ROWS
