"""The variance of a prediction's error, as held-out rows have shown it.

It starts from the kriging variance, and follows the size of the gap. A factor then adapts it to the
kind of row, and a last term allows for features that are beyond their training range.
"""

from typing import NamedTuple, Self

import numpy as np

from ..._base.records import record
from ..._engine.tile.field import between
from ..response.base import Values
from .blend import Trial
from .context import Additive

_FARTHEST = 50.0  # in the log of a gap


def damping(variance: np.ndarray, ceiling: np.ndarray) -> np.ndarray:
    """Return the factor that keeps a variance below a ceiling, and hardly changes a small one.

    A rough place, rough neighbours and a rough kind of row are often one cause, told three times.
    """
    return 1 / np.hypot(1, variance / ceiling)


@record("spread")
class Spread(NamedTuple):
    """Say by what factor a kind of row's variance differs from that of others in a like gap."""

    logs: Additive  # of the factor, in the features and then the prediction
    strengths: np.ndarray  # (gaps,): how much of that log holds in rows that it was not fitted to

    def factor(self, trial: Trial, prediction: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        logs = self.logs(np.column_stack([trial.values, prediction]))[:, 0]
        return np.exp(logs * np.interp(trial.gap, gaps, self.strengths))


@record("reach of the features")
class Reach(NamedTuple):
    """Take an effect beyond a feature's training range to be as unsure as it is large within."""

    spans: np.ndarray  # (2, features): the lowest and highest values; infinite for classes
    slopes: np.ndarray  # (features, columns): the change of the trend across that, for each unit

    def variance(self, values: np.ndarray) -> np.ndarray:
        """Return the (points, columns) variance, which is 0 within the range."""
        variance = np.zeros((len(values), self.slopes.shape[1]))
        low, high = self.spans
        rows, columns = np.divmod(np.flatnonzero((values < low) | (values > high)), values.shape[1])
        outside = values[rows, columns]
        excess = outside - outside.clip(*self.spans[:, columns])
        np.add.at(variance, rows, (excess[:, None] * self.slopes[columns]) ** 2)
        return variance

    def loadings(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split the first column's `variance` into a deviation for each end that a point passes.

        Returns the numbers of those ends, and the (points, ends) deviations.
        """
        low, high = self.spans
        ends = np.flatnonzero(np.append((values < low).any(axis=0), (values > high).any(axis=0)))
        is_high, columns = np.divmod(ends, len(low))
        excess = (values[:, columns] - self.spans[is_high, columns]) * (2 * is_high - 1)
        return ends, np.nan_to_num(excess).clip(0) * self.slopes[columns, 0]


@record("calibration")
class Calibration(NamedTuple):
    """Give an error the variance ``factor * scale * ((a v + b local v) (1 + leverage) + c)``.

    It is in the target's units squared. The constant is a learner's own error, or that of a trend
    in a wide gap.
    """

    scale: float | np.ndarray  # or one for each target
    shares: np.ndarray = np.array([[1.0, 0.0, 0.0]])  # a, b and c, at each of the gaps
    gaps: np.ndarray = np.zeros(1)
    coef: np.ndarray | None = None  # as in `Query`
    lacks_learner: bool = False  # nothing has told the error of one that was trained elsewhere
    spreads: tuple[Spread | None, ...] = ()  # one for each target, or none if no target has one
    ceilings: np.ndarray | None = None  # for each target, within the gaps that were tried
    reach: Reach | None = None

    @property
    def is_known(self) -> bool:
        """Say whether there is a variance. A stored model may have the kernel's in its place."""
        return not (self.lacks_learner and np.isnan(self.scale).all())

    def factor(self, trial: Trial, mean: np.ndarray, plain: np.ndarray) -> Values:
        """Return the (points, columns) factor for the kind of row. ``mean`` is the blend's."""
        if not self.spreads and self.ceilings is None:
            return 1.0
        factor = np.ones(mean.shape)
        for k, spread in enumerate(self.spreads):
            if spread is not None:
                factor[:, k] = spread.factor(trial, mean[:, k], self.gaps)
        if self.ceilings is not None:
            farther = np.exp((trial.gap - self.gaps[-1]).clip(0, _FARTHEST))[:, None]
            factor *= damping(factor * plain, self.ceilings * farther)
        return factor

    def times(self, factors: np.ndarray) -> Self:
        """Multiply the variance in each of the gaps."""
        ceilings = None if self.ceilings is None else self.ceilings * factors.max()
        return self._replace(shares=self.shares * factors[:, None], ceilings=ceilings)

    def beyond(self, trial: Trial) -> Values:
        """Return what features outside their training range add to the variance."""
        return 0.0 if self.reach is None else self.reach.variance(trial.values)

    def _parts(self, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance of kriging, before the leverage, and the constant."""
        a, b, c = between(trial.gap, self.gaps)(self.shares.copy()).T[..., None]
        return self.scale * (a * trial.v + b * trial.local_v), self.scale * c

    def plain(self, trial: Trial) -> np.ndarray:
        """Return it without the factor. A point on a row with no noise is known exactly."""
        kriging, constant = self._parts(trial)
        variance = kriging * (1 + trial.leverage) + constant
        return np.where(trial.v > 0, np.maximum(variance, 0.0), 0.0)

    def noise(self, trial: Trial, share: np.ndarray, factor: Values) -> np.ndarray:
        """Return the part of it that is no part of the surface. ``share`` is in the units of v.

        A quiet kind of row has the same neighbours as any other. So a ``factor`` below 1 comes off
        its noise first.
        """
        kriging, constant = self._parts(trial)
        noise = kriging * np.minimum(share / np.maximum(trial.v, 1e-300), 1.0)
        surface = kriging * (1 + trial.leverage) + constant - noise
        return np.maximum(factor * noise - np.maximum(1 - factor, 0.0) * surface, 0.0)
