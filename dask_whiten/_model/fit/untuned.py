"""A fitted trend that waits to be judged on held-out rows, and what those may then set."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, Self

import numpy as np

from ..._engine.tile.bundle import Bundle
from ...kernels import local_of
from ..constants import (
    FEWEST_ROWS,
    STATION_STEP,
)
from ..kernel.covariance import is_uncorrelated
from ..predict.blend import Blend, Candidates
from ..predict.kriging import Query
from ..predict.training_set import TrainingSet
from ..predict.trends import Baseline, Candidate, Trend
from ..response.base import Normal, Response
from .blur import Blur
from .folds import Folds
from .shared_work import Work


class Baselines(NamedTuple):
    """Hold the baseline without each fold. That of all rows is fitted only if the blend uses it."""

    of_folds: Mapping[int, Baseline]
    fit_whole: Callable[[], Baseline]

    @classmethod
    def same(cls, baseline: Baseline, folds: Iterable[int]) -> Self:
        """Let one baseline serve for every fold, and for all rows."""
        return cls(dict.fromkeys(folds, baseline), lambda: baseline)


class Untuned(NamedTuple):
    """Hold a model before its blend and calibration, with what it takes to judge it."""

    training: TrainingSet
    trend: Trend
    # The trend to try on the rows of each fold. Without ``folds``, the one is tried on all rows.
    of_folds: Mapping[int, Trend]
    folds: Folds | None = None
    originals: list[Bundle] | None = None  # the tiles as read, if those of `training` are not
    response: Response = Normal()
    # These two stand if no held-out row says otherwise. The scale is what v is a share of.
    scale: float | np.ndarray = math.nan
    blend: Blend = Blend()
    coef: np.ndarray | None = None  # as in `Query`
    baselines: Baselines | None = None
    final: TrainingSet | None = None  # to predict from, if not `training`
    is_prefit: bool = False  # the learner was trained elsewhere, and is judged on the user's rows
    work: Work = Work()  # shared with the fits that have the same trend, but for its learners
    blur: Blur | None = None  # of the coordinates that those were fitted to
    is_constrained: bool = False  # the learner was told to keep its predictions in some order
    # The rows are from an earlier release's store, which holds no model but has to predict as it
    # did. Its stations are then as any other place, and its variance follows the gap alone.
    is_released: bool = False

    @property
    def raw_tiles(self) -> list[Bundle]:
        return self.originals or self.training.layout.tiles

    @property
    def blends(self) -> bool:
        """Say whether held-out errors weigh several candidates, by the size of the gap.

        They do for a learner with context, and for measured targets under the default kernel.
        Any other model keeps its own kriging alone.
        """
        if self.is_prefit or "context" in self.blend.candidates:
            return True
        return is_blended(self.training) and self.response.is_measured

    @property
    def calibrates(self) -> bool:
        """Say whether they shape the intervals too. If not, only the variance is checked."""
        return self.blends or (is_calibrated(self.training) and self.response.is_measured)

    @property
    def follows_rows(self) -> bool:
        """Say whether the variance may depend on the features and on the prediction.

        That of a latent field moves the prediction, which could break a learner's constraints.
        """
        if self.is_released or self.response.classes is not None:
            return False
        return not (self.response.is_latent and self.is_constrained)

    @property
    def tried(self) -> tuple[Candidate, ...]:
        """Name the candidates that block cross-validation tries."""
        return self.candidates(next(iter(self.of_folds))).distinct if self.of_folds else ()

    def candidates(self, fold: int) -> Candidates:
        """Return the candidates that have not seen a fold."""
        training, response = self.training, self.response
        new = training.schema.for_new_rows(has_noise=not response.is_latent)
        query = Query(training.schema, new, training.covariance, self.coef)
        summary = training.exponential if self.blends and response.is_measured else None
        baseline = None if self.baselines is None else self.baselines.of_folds[fold]
        step = 0.0 if self.is_released else STATION_STEP
        return Candidates(query, self.of_folds[fold], summary, baseline, step)


def is_blended(training: TrainingSet) -> bool:
    """Say whether the kernel is the default one, with rows enough. A named one is not blended."""
    kernel = training.kernel
    is_adaptive = local_of(kernel) is not None and not is_uncorrelated(kernel)
    return is_adaptive and _has_rows_to_hide(training)


def is_calibrated(training: TrainingSet) -> bool:
    """Say whether the kernel was estimated, from rows enough. One that was given is trusted."""
    return is_blended(training) or (training.is_estimated and _has_rows_to_hide(training))


def _has_rows_to_hide(training: TrainingSet) -> bool:
    return min(training.layout.sizes) >= 10 and training.n_rows >= FEWEST_ROWS
