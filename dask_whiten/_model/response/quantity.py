"""What counts and amounts share: a latent field, and a total that has to come out right."""

import dataclasses
import math
from collections.abc import Callable
from typing import Self

import numpy as np

from ..constants import (
    LONGEST_SHIFT,
    MISTYPED,
    OUTLIER_DEVIATIONS,
    OUTLIER_ODDS,
    OUTLIER_RATIO,
    OUTLIER_SHARE,
    TOTAL_PRIOR,
)
from .base import Gaussian, HeldOut, Latent, Numeric, Observed, Values, normal_grid

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Quantity(Latent, Numeric):
    has_exposure: bool = False
    shift: float = 0.0  # of a kriged field, in its standard deviations, from calibration
    ceiling: float = math.inf  # a greater rate is an outlier, and counts as
    most: float = math.inf  # the greatest of the others
    surges: np.ndarray | None = None

    def capped(self, rate: np.ndarray) -> np.ndarray:
        return np.where(rate > self.ceiling, self.most, rate)

    def corrected(self, field: Gaussian) -> Gaussian:
        return field._replace(mean=field.mean + self.shift * np.sqrt(field.variance))

    def is_zero(self, y: np.ndarray) -> np.ndarray:
        return y == 0

    def gives_zero(self, f: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        """Apply `is_zero` to what the model has drawn where the field is ``f``."""
        return self.is_zero(drawn)

    def is_outlier(self, seen: Observed, field: Gaussian, n_rows: int) -> np.ndarray:
        """Say which rows are so far out of line, among ``n_rows``, that the fit sets them aside."""
        raise NotImplementedError

    def calibrated(self, held: HeldOut) -> Self:
        """Make the means add up to the targets, as far as their difference is beyond chance.

        A tail of the wrong shape biases a mean by more, the less sure the field is. So the field
        is moved by a share of its deviation, and a row that is known exactly stays so.
        """
        (m, v), (y, exposure), weight = held.field, held.seen, held.weight[:, None]

        def means(shift: float) -> np.ndarray:
            return self.moments(m + shift * np.sqrt(v), v, exposure)[0]

        mean, seen = means(0.0), float((weight * y).sum())
        if not (seen > 0 and (total := float((weight * mean).sum())) > 0):
            return self
        chance = float((weight * (y / seen - mean / total) ** 2).sum())
        miss = math.log(seen / total)
        miss *= max(1 - chance / (miss**2 + 1e-300), 0.0) * TOTAL_PRIOR / (TOTAL_PRIOR + chance)
        shift = math.copysign(0.1, miss) * bool(miss)
        for _ in range(3 * bool(miss)):  # the log of the total is nearly linear in the shift
            gain = math.log((weight * means(shift)).sum() / total + 1e-300)
            shift = float(np.clip(shift * miss / (gain or miss), -LONGEST_SHIFT, LONGEST_SHIFT))
        return dataclasses.replace(self, shift=shift)


def ceiling_of(sample: np.ndarray, n_rows: int) -> float:
    """Return what none of ``n_rows`` would exceed, even if the top went on as a power law.

    Equal values count once, so a fill value is above it however often it comes.
    """
    top = np.unique(sample[sample > 0])[::-1]
    if len(top) < 10:
        return math.inf
    near, far = max(min(len(top) // 20, 5), 2), min(len(top) // 2, 50)
    exponent = math.log(top[near] / top[far]) / math.log(far / near)
    rarer = OUTLIER_ODDS * near * max(n_rows / len(sample), 1.0)
    return float(top[near]) * max(OUTLIER_RATIO, math.exp(min(exponent * math.log(rarer), 100)))


class Discrete(Quantity):
    """Let a row follow the field, be one of the `extra_zeros`, or very rarely be mistyped.

    The private methods, which a subclass supplies, are of the rows that follow the field.
    """

    extra_zeros: float = 0.0  # their share

    def _mean(self, f: np.ndarray, exposure: Values) -> np.ndarray:
        raise NotImplementedError

    def _noise(self, first: np.ndarray, second: np.ndarray, exposure: Values) -> np.ndarray:
        """Return the variance about the mean, from the first two moments of that mean."""
        raise NotImplementedError

    def _logs(self, y: np.ndarray, f: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """Return the log of the probability of ``y``."""
        raise NotImplementedError

    def _pull(self, seen: Observed, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return its gradient in the field, and a curvature that is never negative."""
        raise NotImplementedError

    def _cdf(self, k: np.ndarray, f: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _ppf(self, level: np.ndarray, f: np.ndarray, exposure: Values) -> np.ndarray:
        raise NotImplementedError

    def _field_near(self, k: np.ndarray, exposure: np.ndarray, widths: float = 0.0) -> np.ndarray:
        """Return the field whose mean is about ``k``, or so many likelihood widths above that."""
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
        """Find a quantile by bisection, between bounds from Cantelli's inequality."""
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
        """Return the chance of k or fewer, which falls from 1 to 0 as the field rises.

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
        """Return a row's log probability and the field's moments, if the row follows the field."""
        (y, exposure), m, v = seen, cavity.mean[:, 0], cavity.variance[:, 0]
        # The nodes go where the product of the cavity and the likelihood has its peak.
        likeliest = self._field_near(y - 0.5, exposure)
        f = likeliest + (m - likeliest) / (1 + v * self._pull(seen, likeliest)[1])
        f = np.where(y == 0, np.minimum(m, likeliest), f)
        f = np.where(y == self._most(exposure), np.maximum(m, likeliest), f)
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
        """Return each row's log probability and the chance that it follows, from those ``logs``."""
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
