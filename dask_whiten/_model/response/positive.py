"""Positive amounts with exact zeros, such as rain: a censored Box-Cox transform of the field.

An amount is 0 where the field is below a threshold, which is that of the least amount seen.
Elsewhere it tells the field exactly, so all noise is in the kernel's nugget.
"""

import dataclasses
import math
from statistics import NormalDist
from typing import Any, ClassVar, Self

import numpy as np

from ..._base.records import record
from .base import Gaussian, Latent, Numeric, Observed, Values

_POWERS = np.arange(1, 21) / 20
_HIGHEST = 9.0  # standard deviations that a mean draws on


@record("positive amounts")
@dataclasses.dataclass(frozen=True)
class Positive(Latent, Numeric):
    """The field is ``((y / typical) ** power - 1) / (power * unit)``."""

    has_nugget: ClassVar = True
    typical: float
    least: float  # or 0, if no zero was seen
    power: float = 1.0
    unit: float = 1.0
    level: float = 0.0

    @classmethod
    def of(cls, y: np.ndarray, least: float) -> Self:
        """The transform under which a sample is most nearly a censored normal one."""
        wet = y[y > 0]
        typical, fits = float(np.exp(np.log(wet).mean())), []  # so that the Jacobian is 1
        for power in _POWERS.tolist():
            family = cls(typical, least, power)
            value, mean, std = _censored(family.field(wet), len(y) - len(wet), family.threshold)
            fits.append((value, power, std, mean / std))
        return cls(typical, least, *max(fits)[1:])

    @property
    def centre(self) -> np.ndarray:
        return np.array([self.level])

    def field(self, y: Any) -> Any:
        return ((y / self.typical) ** self.power - 1) / (self.power * self.unit)

    @property
    def threshold(self) -> float:
        return float(self.field(self.least))

    def _amount(self, f: np.ndarray) -> np.ndarray:
        return self.typical * np.maximum(1 + self.power * self.unit * f, 0.0) ** (1 / self.power)

    def mean(self, f: np.ndarray, exposure: Values) -> np.ndarray:
        return np.where(f < self.threshold, 0.0, self._amount(f))

    def moments(self, m: np.ndarray, v: Values, exposure: Values) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import ndtr

        std = np.sqrt(v) + 1e-150
        low = ((self.threshold - m) / std).clip(-_HIGHEST, _HIGHEST)
        # Sums about a value near the mean keep the digits of a small variance.
        origin, half = self.mean(m, exposure), (_HIGHEST - low) / 2
        first, second = -origin * ndtr(low), origin**2 * ndtr(low)
        for node, weight in zip(*np.polynomial.legendre.leggauss(40), strict=True):
            z = low + half * (node + 1)
            share = weight * half * np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
            excess = self._amount(m + z * std) - origin
            first, second = first + share * excess, second + share * excess**2
        return np.maximum(origin + first, 0.0), np.maximum(second - first**2, 0.0)

    def quantile(
        self, m: np.ndarray, v: np.ndarray, exposure: np.ndarray, level: float
    ) -> np.ndarray:
        return self.mean(m + NormalDist().inv_cdf(level) * np.sqrt(v), exposure)

    def derivatives(self, seen: Observed, cavity: Gaussian) -> tuple[np.ndarray, np.ndarray]:
        (m, v), y = cavity, seen.y[:, None]
        x = (self.threshold - m) / np.sqrt(v)
        hazard = _hazard(x)
        gradient = np.where(y > 0, (self.field(y) - m) / v, -hazard / np.sqrt(v))
        return gradient, np.where(y > 0, 1.0, hazard * (hazard + x)) / v

    def learner_target(self, seen: Observed) -> np.ndarray:
        return self.field(np.maximum(seen.y, self.least))


def _hazard(x: Any) -> Any:
    """The normal density over the normal distribution function."""
    from scipy.special import erfcx

    return math.sqrt(2 / math.pi) / erfcx(-np.minimum(x, 30.0) / math.sqrt(2))


def _censored(seen: np.ndarray, n_below: int, threshold: float) -> tuple[float, float, float]:
    """The log-likelihood, mean and deviation of a normal sample with more values below these.

    It is Newton's method in mean / std and 1 / std, where the likelihood is concave (Olsen, 1978).
    """
    from scipy.special import log_ndtr

    n, centre, spread = len(seen), seen.mean(), seen.std() or 1.0
    cut, a, b = (threshold - centre) / spread, 0.0, 1.0
    for _ in range(40):
        hazard = _hazard(x := b * cut - a)
        pull, curvature = n_below * hazard, n_below * hazard * (hazard + x)
        gradient_a, gradient_b = -n * a - pull, n / b - n * b + pull * cut
        aa, ab, bb = n + curvature, -curvature * cut, n / b**2 + n + curvature * cut**2
        a += (bb * gradient_a - ab * gradient_b) / (aa * bb - ab**2)
        b = max(b + (aa * gradient_b - ab * gradient_a) / (aa * bb - ab**2), b / 2)
    value = n * (math.log(b / spread) - (a**2 + b**2) / 2) + n_below * log_ndtr(b * cut - a)
    return float(value), float(centre + spread * a / b), float(spread / b)
