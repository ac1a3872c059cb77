"""The variance of a prediction's error: the kernel's, corrected by the errors of held-out rows."""

from typing import NamedTuple

import numpy as np

from ..._base.records import record
from ..._engine.tile.field import bands_of
from ..constants import LARGEST_SQUARE, VARIANCE_PRIOR, VARIANCE_SHARES
from .blend import Trial, robust_mean


@record("calibration")
class Calibration(NamedTuple):
    """It is ``scale * ((a v + b local v) (1 + leverage) + c)``, in the target's units squared.

    The constant is a learner's own error, or that of a trend in a wide gap.
    """

    scale: float | np.ndarray  # or one for each target
    shares: np.ndarray = np.array([[1.0, 0.0, 0.0]])  # a, b and c, at each of the gaps
    gaps: np.ndarray = np.zeros(1)
    coef: np.ndarray | None = None  # as in `Query`
    lacks_learner: bool = False  # nothing has told the error of one that was trained elsewhere

    def _parts(self, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        """That of kriging, before the leverage, and the constant."""
        a, b, c = np.einsum("ib,bk->ki", bands_of(trial.gap, self.gaps), self.shares)[..., None]
        return self.scale * (a * trial.v + b * trial.local_v), self.scale * c

    def variance(self, trial: Trial) -> np.ndarray:
        """(rows, columns). A point on a row that has no noise is known exactly."""
        kriging, constant = self._parts(trial)
        found = kriging * (1 + trial.leverage) + constant
        return np.where(trial.v > 0, np.maximum(found, 0.0), 0.0) + trial.unknown

    def noise(self, trial: Trial, share: np.ndarray) -> np.ndarray:
        """What of that is no part of the surface. ``share`` is in the units of v."""
        return self._parts(trial)[0] * np.minimum(share / np.maximum(trial.v, 1e-300), 1.0)


def scale_of(error: np.ndarray, trial: Trial, weight: np.ndarray) -> np.ndarray:
    """What v is a share of, for each column of ``error``."""
    return np.array(
        [robust_mean(x, weight) for x in (error**2 / (trial.v * (1 + trial.leverage))).T]
    )


def fit_calibration(
    error: np.ndarray, trial: Trial, weight: np.ndarray, gaps: np.ndarray
) -> Calibration:
    """Normal maximum likelihood, by steps that keep every share above 0."""
    scale, raised = scale_of(error, trial, weight), 1 + trial.leverage
    squares, unknown = ((each / scale).mean(axis=1) for each in (error**2, trial.unknown))
    variances = np.column_stack([trial.v * raised, trial.local_v * raised, np.ones(len(error))])
    terms = bands_of(trial.gap, gaps)[:, :, None] * variances[:, None, :]
    typical = np.einsum("i,ibk->bk", weight, terms) + 1e-300
    typical = typical[:, :1] / typical  # makes the three alike in size
    prior = np.array(VARIANCE_SHARES) * typical
    shares, strength = prior, VARIANCE_PRIOR * np.array(VARIANCE_SHARES)
    for _ in range(40):
        fitted = np.einsum("ibk,bk->i", terms, shares) + unknown
        ratio = np.minimum(squares / fitted, LARGEST_SQUARE)
        wanted, given = (
            np.einsum("i,ibk->bk", weight * x / fitted, terms) * shares for x in (ratio, 1)
        )
        pull = np.sqrt(prior / shares)
        shares = shares * (wanted + strength * pull) / (given + strength / pull)
    return Calibration(scale, shares, gaps)
