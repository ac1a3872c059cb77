"""Counts: negative binomial about a rate times each row's exposure, with extra zeros.

The rate is ``knee * log(1 + exp(f) / knee)``: the usual exponential of the field well below the
knee, and a straight line above it. Real counts level off, and an exponential would turn the field's
uncertainty into means that are far too high. The knee is estimated, and can leave the data behind.
"""

import dataclasses
import math
from typing import Any, ClassVar, Self

import numpy as np

from ..._base.records import record
from ..constants import KNEE_COST, LEAST_RATE, ZEROS_COST
from ..kernel.scoring import bounded_step
from .base import Gaussian, Observed, Values
from .quantity import Discrete, ceiling_of

_SIZES, _KNEES, _ODDS = (0.02, 1e5), (0.2, 1e6), (1e-5, 50.0)  # the knees are in mean rates
_MOST_ROWS = 8_000  # that a step of these looks at
_DIFFERENCE = 0.01
_SMALL_COUNTS = np.arange(1, 11)  # are never outliers, however few distinct ones there are


@record("counts")
@dataclasses.dataclass(frozen=True)
class Counts(Discrete):
    family: ClassVar = "count"
    rate: float  # the mean of the training rows
    knee: float
    size: float = 3.0  # the variance about a mean mu is mu + mu^2 / size
    extra_zeros: float = 0.0
    factor: float = 1.0  # on the rate: how models of store version 2 were calibrated
    tangent: tuple[float, float] = (0.0, 1.0)  # `scale_of_effects`

    @classmethod
    def of(cls, sample: Observed, rate: float, n_rows: int, has_exposure: bool) -> Self:
        """Choose a start. ``rate``, of all ``n_rows``, stands if the sample has too few counts."""
        rates, small = sample.y / sample.exposure, _SMALL_COUNTS / np.median(sample.exposure)
        ceiling = ceiling_of(np.append(rates, small), n_rows)
        y, exposure = sample.take(rates <= ceiling)
        if (y > 0).sum() >= 30:
            rate = float(y.sum() / exposure.sum())
        knee = max(float(np.quantile(y / exposure, 0.99)), 10 * rate)
        unexplained = float((y == 0).mean() - np.exp(-rate * exposure).mean())
        first = cls(rate, knee, extra_zeros=max(unexplained / 4, 1e-3), has_exposure=has_exposure)
        return dataclasses.replace(first, ceiling=ceiling, most=float((y / exposure).max()))

    @property
    def centre(self) -> np.ndarray:
        return np.log([self.rate])

    @property
    def scale_of_effects(self) -> tuple[float, float]:
        """Return the line that best gives the log of the rate, over the training rows."""
        return self.tangent

    def _mean(self, f: np.ndarray, exposure: Values) -> np.ndarray:
        return self.factor * self.knee * exposure * np.logaddexp(0.0, f - math.log(self.knee))

    def _field_at(self, rate: np.ndarray) -> np.ndarray:
        x = rate / (self.factor * self.knee)
        return math.log(self.knee) + x + np.log(-np.expm1(-x))

    def _field_near(self, k: np.ndarray, exposure: np.ndarray, widths: float = 0.0) -> np.ndarray:
        width = np.sqrt(1 / self.size + 1 / (k + 1))
        return self._field_at((k + 1) * np.exp(min(widths, 5.0) * width) / exposure)

    def _noise(self, first: np.ndarray, second: np.ndarray, exposure: Values) -> np.ndarray:
        return first + second / self.size

    def _logs(self, y: np.ndarray, f: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        from scipy.special import gammaln

        odds, size = self._mean(f, exposure) / self.size + 1e-300, self.size
        ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
        return ways + y * np.log(odds) - (y + size) * np.log1p(odds)

    def _rise(self, f: np.ndarray) -> np.ndarray:
        """Return the slope of the log of the rate."""
        x = np.maximum(f - math.log(self.knee), -30.0)
        return 1 / ((1 + np.exp(-x)) * np.logaddexp(0.0, x))

    def _pull(self, seen: Observed, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, rise = self._mean(f, seen.exposure), self._rise(f)
        share = self.size / (self.size + mean)
        return (seen.y - mean) * share * rise, np.maximum(seen.y, mean) * share * rise**2

    def _cdf(self, k: np.ndarray, f: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        from scipy.special import betainc

        return betainc(self.size, k + 1, self.size / (self.size + self._mean(f, exposure)))

    def _ppf(self, level: np.ndarray, f: np.ndarray, exposure: Values) -> np.ndarray:
        from scipy.stats import nbinom

        return nbinom.ppf(level, self.size, self.size / (self.size + self._mean(f, exposure)))

    def refined(self, seen: Observed, cavity: Gaussian) -> Self:
        """Take a step in the logs of the size, of the knee, and of the odds of an extra zero."""
        rows = slice(None, None, -(-len(seen.y) // _MOST_ROWS))
        seen, cavity = seen.take(rows), cavity.take(rows)
        place = np.log([self.size, self.knee, self.extra_zeros / (1 - self.extra_zeros)])

        def at(vector: np.ndarray) -> Any:
            size, knee, odds = np.exp(vector).tolist()
            return dataclasses.replace(self, size=size, knee=knee, extra_zeros=odds / (1 + odds))

        (logs, f, _), moved = self.tilted(seen, cavity), [*map(at, place + _DIFFERENCE * np.eye(3))]
        each = [trial.tilted(seen, cavity)[0] for trial in moved[:2]] + [logs]
        here, follows = self.mixed(seen.y, logs)
        scores = np.array([trial.mixed(seen.y, x)[0] for trial, x in zip(moved, each, strict=True)])
        scores = (scores - here) / _DIFFERENCE
        gradient = scores.sum(axis=1) + np.array([0.0, KNEE_COST, -ZEROS_COST])
        information = np.einsum("ki,li->kl", scores, scores) + np.eye(3)
        bounds = np.log([_SIZES, _KNEES, _ODDS]).T + np.log([1.0, self.rate, 1.0]) - place
        found = at(place + bounded_step(gradient, information, *bounds.clip(-0.5, 0.5)))
        return dataclasses.replace(found, tangent=self._tangent(f, seen.exposure, follows))

    def _tangent(self, f: np.ndarray, exposure: np.ndarray, weight: np.ndarray) -> tuple:
        """Fit a line to the log of the rate, in which a row counts as much as it tells of that."""
        rate = self._mean(f, 1.0) + 1e-300
        weight = weight / (1 / self.size + 1 / (rate * exposure)) + 1e-300
        slope = float(np.average(self._rise(f), weights=weight))
        offset = np.average(np.log((1 - self.extra_zeros) * rate) - slope * f, weights=weight)
        return float(offset), slope

    def link(self, prediction: np.ndarray) -> np.ndarray:
        return np.log(prediction.clip(0) + LEAST_RATE * self.rate)

    def behind(self, scores: Gaussian) -> np.ndarray:
        """Uncertainty raises the mean where the link bends, which is below the knee."""
        rate = np.exp(scores.mean) / (1 - self.extra_zeros)
        return self._field_at(rate) - scores.variance / 2 * np.exp(-rate / self.knee)
