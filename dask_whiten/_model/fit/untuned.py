"""A fitted trend that waits to be judged on held-out rows."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, Self

import numpy as np

from ..._engine.tile.bundle import Bundle
from ...kernels import local_of
from ..constants import FEWEST_ROWS
from ..kernel.covariance import is_uncorrelated
from ..predict.blend import Blend, Candidates
from ..predict.kriging import Query
from ..predict.training_set import TrainingSet
from ..predict.trends import Baseline, Trend
from ..response.base import Normal, Response
from .folds import Folds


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

    @property
    def raw_tiles(self) -> list[Bundle]:
        return self.originals or self.training.layout.tiles

    @property
    def adapts(self) -> bool:
        """Say whether held-out errors shape the blend and the intervals, by the size of the gap.

        They do for a learner with context, and for measured targets under the default kernel.
        Any other model keeps its own kriging alone, and has only its variance checked.
        """
        if self.is_prefit or "context" in self.blend.candidates:
            return True
        return is_blended(self.training) and self.response.is_measured

    def candidates(self, fold: int) -> Candidates:
        """Return the candidates that have not seen a fold."""
        training, response = self.training, self.response
        new = training.schema.for_new_rows(has_noise=not response.is_latent)
        query = Query(training.schema, new, training.covariance, self.coef)
        summary = training.exponential if self.adapts and response.is_measured else None
        baseline = None if self.baselines is None else self.baselines.of_folds[fold]
        return Candidates(query, self.of_folds[fold], summary, baseline)


def is_blended(training: TrainingSet) -> bool:
    """Say whether the kernel is the default one, with rows enough. A named one is not blended."""
    kernel = training.kernel
    is_adaptive = local_of(kernel) is not None and not is_uncorrelated(kernel)
    return is_adaptive and min(training.layout.sizes) >= 10 and training.n_rows >= FEWEST_ROWS
