"""Successes out of trials: binomial, with the field as the log odds.

The exposure is the number of trials. Rows that vary more than that allows get a nugget.
"""

import dataclasses
from typing import ClassVar

import numpy as np

from ..._base.records import record
from ..constants import LEAST_RATE
from .base import Gaussian, Observed, Values
from .quantity import Discrete


@record("successes")
@dataclasses.dataclass(frozen=True)
class Binomial(Discrete):
    family: ClassVar = "binomial"
    has_nugget: ClassVar = True
    rate: float  # the share of successes in the training rows

    @property
    def centre(self) -> np.ndarray:
        return np.log([self.rate / (1 - self.rate)])

    def _mean(self, f: np.ndarray, exposure: Values) -> np.ndarray:
        return exposure * _logistic(f)

    def _most(self, exposure: Values) -> Values:
        if len(broken := np.extract(exposure != np.rint(exposure), exposure)):
            raise ValueError(
                f"Intervals and draws of successes need whole numbers of trials, and the exposure "
                f"has values such as {broken[0]:g}. Round them, or ask for the mean alone."
            )
        return exposure

    def _field_near(self, k: np.ndarray, exposure: np.ndarray, widths: float = 0.0) -> np.ndarray:
        successes, failures = k + 1, exposure - k
        return np.log(successes / failures) + widths * np.sqrt(1 / successes + 1 / failures)

    def _noise(self, first: np.ndarray, second: np.ndarray, exposure: Values) -> np.ndarray:
        return np.maximum(first - second / np.maximum(exposure, 1e-300), 0.0)

    def _logs(self, y: np.ndarray, f: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        from scipy.special import gammaln

        ways = gammaln(exposure + 1) - gammaln(y + 1) - gammaln(exposure - y + 1)
        return ways + y * f - exposure * np.logaddexp(0.0, f)

    def _pull(self, seen: Observed, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self._mean(f, seen.exposure)
        return seen.y - mean, mean * _logistic(-f)

    def _cdf(self, k: np.ndarray, f: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        from scipy.special import betainc

        return betainc(exposure - k, k + 1, _logistic(-f))

    def _ppf(self, level: np.ndarray, f: np.ndarray, exposure: Values) -> np.ndarray:
        from scipy.stats import binom

        return binom.ppf(level, self._most(exposure), _logistic(f))

    def link(self, prediction: np.ndarray) -> np.ndarray:
        share = prediction.clip(0, 1)
        return np.log((share + LEAST_RATE * self.rate) / (1 - share + LEAST_RATE * (1 - self.rate)))

    def behind(self, scores: Gaussian) -> np.ndarray:
        """Uncertainty flattens the log odds (MacKay, 1992)."""
        return scores.mean * np.sqrt(1 + np.pi * scores.variance / 8)


def _logistic(f: np.ndarray) -> np.ndarray:
    from scipy.special import expit

    return expit(f)
