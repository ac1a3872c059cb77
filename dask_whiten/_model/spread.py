"""The variance of a prediction's error, calibrated on rows that the learner was not fitted to."""

from typing import NamedTuple

import numpy as np

from .._base.records import record
from .training_set import TrainingSet

CALIBRATION_ROWS = 50_000
_LEAST_GAIN = 2.0  # in log-likelihood, before the kernel's own shape is given up


@record("spread")
class Spread(NamedTuple):
    """The error variance is ``scale * (v + shift)``, in the target's units squared.

    The shift is above 0 where the learner adds an error of its own, and below 0 where it explains
    what the kernel took for nugget.
    """

    scale: float | np.ndarray  # or one for each target
    shift: float = 0.0

    def variance(self, v: np.ndarray) -> np.ndarray:
        """(rows, targets)."""
        v = v[:, None]
        return np.where(v > 0, self.scale * np.maximum(v + self.shift, 0.0), 0.0)


def calibrate(samples: list[np.ndarray], training: TrainingSet) -> Spread:
    """Fit by normal maximum likelihood to (rows, 2) arrays of held-out errors and their v.

    Most rows have much the same v, so a steep slope would be a guess about wide gaps. The kernel's
    variance caps it. One that the user gave is the scale, and the learner can only add to it.
    """
    error, v = np.concatenate(samples).T
    squares, v = error[v > 0] ** 2, v[v > 0]
    nugget, variance = 1 - training.covariance.sill, training.kernel.variance
    given = training.given_variance
    if not squares.any():
        return Spread(given or (0.0 if len(v) else np.nan))
    below = -min(nugget, v.min()) * np.linspace(0.05, 0.95, 19)
    shifts = np.concatenate([[0.0], below, np.median(v) * np.geomspace(0.02, 50, 36)])
    scales = np.array([(squares / (v + shift)).mean() for shift in shifts])
    costs = np.array([np.log(v + shift).sum() for shift in shifts])
    if given is None:
        costs += len(v) * np.log(scales)
        costs[(shifts < 0) & (scales > (variance or 0.0))] = np.inf
    else:
        costs += np.where(shifts < 0, np.inf, len(v) * scales / given)
        scales[:] = given
    costs[0] -= 2 * _LEAST_GAIN
    return Spread(float(scales[costs.argmin()]), float(shifts[costs.argmin()]))
