"""The sums over a normal field that whole numbers need, whatever their distribution."""

import math
from collections.abc import Callable

import numpy as np

from ..constants import MISTYPED, OUTLIER_DEVIATIONS, OUTLIER_SHARE
from .base import Gaussian, Observed, Values, normal_grid
from .quantity import Quantity

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)


class Discrete(Quantity):
    """A row follows the field, or is one of the `extra_zeros`, or very rarely is mistyped.

    The private methods, which a subclass supplies, are of the rows that follow the field.
    """

    extra_zeros: float = 0.0  # their share

    def _mean(self, f: np.ndarray, exposure: Values) -> np.ndarray:
        raise NotImplementedError

    def _noise(self, first: np.ndarray, second: np.ndarray, exposure: Values) -> np.ndarray:
        """The variance about the mean, from the first two moments of that mean."""
        raise NotImplementedError

    def _logs(self, y: np.ndarray, f: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """The log of the probability of ``y``."""
        raise NotImplementedError

    def _pull(self, seen: Observed, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its gradient in the field, and a curvature that is never negative."""
        raise NotImplementedError

    def _cdf(self, k: np.ndarray, f: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _ppf(self, level: np.ndarray, f: np.ndarray, exposure: Values) -> np.ndarray:
        raise NotImplementedError

    def _field_near(self, k: np.ndarray, exposure: np.ndarray, widths: float = 0.0) -> np.ndarray:
        """Where the mean is about ``k``, or so many widths of its likelihood above that."""
        raise NotImplementedError

    def _most(self, exposure: np.ndarray) -> Values:
        return 2.0**52

    def mean(self, f: np.ndarray, exposure: Values) -> np.ndarray:
        return (1 - self.extra_zeros) * self._mean(f, exposure)

    def observe(
        self, f: np.ndarray, exposure: Values, chance: Callable[[], np.ndarray]
    ) -> np.ndarray:
        level = (chance() - self.extra_zeros) / (1 - self.extra_zeros)
        return np.maximum(self._ppf(level.clip(0), f, exposure), 0.0)

    def moments(self, m: np.ndarray, v: Values, exposure: Values) -> tuple[np.ndarray, np.ndarray]:
        first = second = np.zeros(())
        for z, weight in normal_grid():
            mean = self._mean(m + z * np.sqrt(v), exposure)
            first, second = first + weight * mean, second + weight * mean**2
        variance = self._noise(first, second, exposure) + np.maximum(second - first**2, 0.0)
        kept = 1 - self.extra_zeros
        return kept * first, kept * (variance + self.extra_zeros * first**2)

    def expected(self, f: np.ndarray, nugget: np.ndarray, exposure: Values) -> np.ndarray:
        is_slight = nugget.max(initial=0) < 1e-4
        return self.mean(f, exposure) if is_slight else super().expected(f, nugget, exposure)

    def quantile(
        self, m: np.ndarray, v: np.ndarray, exposure: np.ndarray, level: float
    ) -> np.ndarray:
        """By bisection, between bounds from Cantelli's inequality."""
        mean, variance = self.moments(m, v, exposure)
        low = np.floor(mean - np.sqrt(variance * (1 - level) / level)).clip(0) - 1
        high = np.ceil(mean + np.sqrt(variance * level / (1 - level)))
        high = np.minimum(high, self._most(exposure))
        level = (level - self.extra_zeros) / (1 - self.extra_zeros)
        while len((rows := np.nonzero(high - low > 1))[0]):
            middle = np.floor(np.sqrt((low[rows] + 2) * (high[rows] + 2))) - 2
            middle = middle.clip(low[rows] + 1, high[rows] - 1)
            enough = self._at_most(middle, m[rows], v[rows], exposure[rows]) >= level
            high[rows] = np.where(enough, middle, high[rows])
            low[rows] = np.where(enough, low[rows], middle)
        return high

    def _at_most(
        self, k: np.ndarray, m: np.ndarray, v: np.ndarray, exposure: np.ndarray
    ) -> np.ndarray:
        """The chance of k or fewer, which falls from 1 to 0 as the field rises.

        The nodes cover only that fall, since it can be far narrower than the field's own spread.
        """
        from scipy.special import ndtr

        std, turns = np.sqrt(v), (self._field_near(k, exposure, side) for side in (-8, 8))
        low, high = (((turn - m) / std).clip(-5, 5) for turn in turns)
        total = ndtr(low)
        for node, weight in zip(*np.polynomial.legendre.leggauss(28), strict=True):
            z = low + (high - low) * (node + 1) / 2
            density = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
            chance = self._cdf(k, m + z * std, exposure)
            total += weight * (high - low) / 2 * density * chance
        return total + ndtr(-high) * chance * (high == 5)

    def tilted(self, seen: Observed, cavity: Gaussian) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """If a row follows the field: its log probability, and the field's mean and variance."""
        (y, exposure), m, v = seen, cavity.mean[:, 0], cavity.variance[:, 0]
        # The nodes go where the product of the cavity and the likelihood has its peak.
        own = self._field_near(y - 0.5, exposure)
        f = own + (m - own) / (1 + v * self._pull(seen, own)[1])
        f = np.where(y == 0, np.minimum(m, own), f)
        f = np.where(y == self._most(exposure), np.maximum(m, own), f)
        for _ in range(6):
            gradient, curvature = self._pull(seen, f)
            f = f + (gradient - (f - m) / v) / (curvature + 1 / v)
        std = (self._pull(seen, f)[1] + 1 / v) ** -0.5
        shift = std[:, None] * _NODES
        logs = self._logs(y[:, None], f[:, None] + shift, exposure[:, None])
        logs += (_NODES**2 - ((f - m)[:, None] + shift) ** 2 / v[:, None]) / 2
        top = logs.max(axis=1)
        weights = _WEIGHTS * np.exp(logs - top[:, None])
        total = weights.sum(axis=1)
        first, second = ((weights * shift**k).sum(axis=1) / total for k in (1, 2))
        return top + np.log(total * std / np.sqrt(2 * np.pi * v)), f + first, second - first**2

    def mixed(self, y: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From those ``logs``: each row's log probability, and the chance that it follows."""
        logs = logs + math.log1p(-self.extra_zeros)
        whole = np.logaddexp(logs, np.log(MISTYPED / (1 + y) + self.extra_zeros * (y == 0)))
        return whole, np.exp(logs - whole)

    def derivatives(self, seen: Observed, cavity: Gaussian) -> tuple[np.ndarray, np.ndarray]:
        (logs, mean, variance), (m, v) = self.tilted(seen, cavity), cavity
        gradient, curvature = (mean[:, None] - m) / v, (1 - variance[:, None] / v) / v
        follows = self.mixed(seen.y, logs)[1][:, None]
        return follows * gradient, follows * (curvature - (1 - follows) * gradient**2)

    def is_outlier(self, seen: Observed, field: Gaussian, n_rows: int) -> np.ndarray:
        mean, variance = self.moments(field.mean[:, 0], field.variance[:, 0], seen.exposure)
        found = (seen.y - mean) ** 2 > variance * max(OUTLIER_DEVIATIONS**2, OUTLIER_SHARE * n_rows)
        seen, field = seen.take(found), field.take(found)
        found[found] = self.mixed(seen.y, self.tilted(seen, field)[0])[1] < 0.5
        return found

    def learner_target(self, seen: Observed) -> np.ndarray:
        return self.capped(seen.y / seen.exposure)
