"""Counts: negative binomial, about a rate times each row's exposure.

The rate is ``knee * log(1 + exp(f) / knee)``: the usual exponential of the field well below the
knee, and a straight line above it. Real counts level off, and an exponential would turn the field's
uncertainty into means that are far too high. The knee is estimated, and can leave the data behind.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from ..._base.records import record
from ..constants import LEAST_RATE, RATE_PRIOR
from ..kernel.scoring import bounded_step
from .base import Gaussian, HeldOut, Latent, Numeric, Observed, Values

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_GRID = np.arange(-6, 9.1, 0.5)  # of a normal variable; an exponential draws on its upper tail
_SIZES, _KNEES = (0.02, 1e5), (0.2, 1e6)  # the latter in mean rates
_MOST_ROWS = 8_000  # that a step of the size and the knee looks at


@record("counts")
@dataclasses.dataclass(frozen=True)
class Counts(Latent, Numeric):
    rate: float  # the mean of the training rows
    knee: float
    size: float = 3.0  # the variance about a mean mu is mu + mu^2 / size
    has_exposure: bool = False
    factor: float = 1.0  # on the rate, from calibration

    @property
    def centre(self) -> np.ndarray:
        return np.log([self.rate])

    def mean(self, f: np.ndarray, exposure: Values) -> np.ndarray:
        return self.factor * self.knee * exposure * np.logaddexp(0.0, f - math.log(self.knee))

    def observe(
        self, f: np.ndarray, exposure: Values, chance: Callable[[], np.ndarray]
    ) -> np.ndarray:
        from scipy.stats import nbinom

        success = self.size / (self.size + self.mean(f, exposure))
        return np.maximum(nbinom.ppf(chance(), self.size, success), 0.0)

    def moments(self, m: np.ndarray, v: Values, exposure: Values) -> tuple[np.ndarray, np.ndarray]:
        weights = np.exp(-(_GRID**2) / 2)
        first = second = np.zeros(())
        for z, weight in zip(_GRID, weights / weights.sum(), strict=True):
            mean = self.mean(m + z * np.sqrt(v), exposure)
            first, second = first + weight * mean, second + weight * mean**2
        return first, first + second / self.size + np.maximum(second - first**2, 0.0)

    def quantile(
        self, m: np.ndarray, v: np.ndarray, exposure: np.ndarray, level: float
    ) -> np.ndarray:
        """By bisection, between bounds from Cantelli's inequality."""
        mean, variance = self.moments(m, v, exposure)
        low = np.floor(mean - np.sqrt(variance * (1 - level) / level)).clip(0) - 1
        high = np.ceil(mean + np.sqrt(variance * level / (1 - level))).clip(None, 2.0**52)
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
        from scipy.special import betainc, ndtr

        std, width = np.sqrt(v), np.sqrt(1 / self.size + 1 / (k + 1))
        turns = (self._field_at((k + 1) * np.exp(side * width) / exposure) for side in (-8, 5))
        low, high = (((turn - m) / std).clip(-5, 5) for turn in turns)
        total = ndtr(low)
        for node, weight in zip(*np.polynomial.legendre.leggauss(24), strict=True):
            z = low + (high - low) * (node + 1) / 2
            chance = self.size / (self.size + self.mean(m + z * std, exposure))
            density = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
            total += weight * (high - low) / 2 * density * betainc(self.size, k + 1, chance)
        return total + ndtr(-high) * betainc(self.size, k + 1, chance) * (high == 5)

    def _field_at(self, rate: np.ndarray) -> np.ndarray:
        x = rate / (self.factor * self.knee)
        return math.log(self.knee) + x + np.log(-np.expm1(-x))

    def tilted(self, seen: Observed, cavity: Gaussian) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's log probability, and the field's mean and variance once the row is seen."""
        from scipy.special import expit, gammaln

        (y, exposure), m, v, size = seen, cavity.mean[:, 0], cavity.variance[:, 0], self.size

        def pull(f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The gradient of the log-likelihood, and its curvature if the link were straight."""
            mean = self.mean(f, exposure) + 1e-300
            rise = self.factor * self.knee * exposure * expit(f - math.log(self.knee)) / mean
            share = size / (size + mean)
            return (y - mean) * share * rise, np.maximum(y, mean) * share * rise**2

        # The nodes go where the product of the cavity and the likelihood has its peak.
        own = self._field_at((y + 0.5) / exposure)
        f = np.where(y > 0, own + (m - own) / (1 + v * pull(own)[1]), np.minimum(m, own))
        for _ in range(6):
            gradient, curvature = pull(f)
            f = f + (gradient - (f - m) / v) / (curvature + 1 / v)
        std = (pull(f)[1] + 1 / v) ** -0.5
        shift = std[:, None] * _NODES
        mean = self.mean(f[:, None] + shift, exposure[:, None]) + 1e-300
        logs = y[:, None] * np.log(mean / size) - (y + size)[:, None] * np.log1p(mean / size)
        logs += (_NODES**2 - ((f - m)[:, None] + shift) ** 2 / v[:, None]) / 2
        top = logs.max(axis=1)
        weights = _WEIGHTS * np.exp(logs - top[:, None])
        total = weights.sum(axis=1)
        first, second = ((weights * shift**k).sum(axis=1) / total for k in (1, 2))
        value = top + np.log(total * std / np.sqrt(2 * np.pi * v))
        value += gammaln(y + size) - gammaln(size) - gammaln(y + 1)
        return value, f + first, second - first**2

    def derivatives(self, seen: Observed, cavity: Gaussian) -> tuple[np.ndarray, np.ndarray]:
        (_, mean, variance), (m, v) = self.tilted(seen, cavity), cavity
        return (mean[:, None] - m) / v, (1 - variance[:, None] / v) / v

    def refined(self, seen: Observed, cavity: Gaussian) -> Self:
        rows = slice(None, None, -(-len(seen.y) // _MOST_ROWS))
        seen, cavity, place = seen.take(rows), cavity.take(rows), np.log([self.size, self.knee])

        def at(vector: np.ndarray) -> Any:
            return dataclasses.replace(self, size=math.exp(vector[0]), knee=math.exp(vector[1]))

        here, *moved = (at(place + s).tilted(seen, cavity)[0] for s in 0.01 * np.eye(3, 2, -1))
        scores = (np.array(moved) - here) / 0.01
        information = np.einsum("ki,li->kl", scores, scores) + np.eye(2)
        bounds = np.log([_SIZES, (_KNEES[0] * self.rate, _KNEES[1] * self.rate)]).T - place
        return at(place + bounded_step(scores.sum(axis=1), information, *bounds.clip(-0.5, 0.5)))

    def calibrated(self, held: HeldOut) -> Self:
        """Make the means add up to the counts, as far as their difference is beyond chance."""
        weight, y = held.weight[:, None], held.seen.y
        mean, total = self.moments(*held.field, held.seen.exposure)[0], (weight * y).sum() + 1
        ratio = total / ((weight * mean).sum() + 1)
        chance = (weight * (y - ratio * mean) ** 2).sum() / total**2
        return dataclasses.replace(
            self, factor=float(ratio ** (RATE_PRIOR / (RATE_PRIOR + chance)))
        )

    def learner_target(self, seen: Observed) -> np.ndarray:
        return seen.y / seen.exposure

    def link(self, prediction: np.ndarray) -> np.ndarray:
        return np.log(prediction.clip(0) + LEAST_RATE * self.rate)

    def behind(self, scores: Gaussian) -> np.ndarray:
        """Uncertainty raises the mean where the link bends, which is below the knee."""
        rate = np.exp(scores.mean)
        return self._field_at(rate) - scores.variance / 2 * np.exp(-rate / self.knee)
