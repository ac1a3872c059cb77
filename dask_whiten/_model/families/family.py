"""What a family of targets has to tell."""

from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

_WEAKEST, _STRONGEST = 1e-7, 1 - 1e-9  # the share of a cavity's variance that a site removes


class Observed(NamedTuple):
    y: np.ndarray  # (rows,): for classes, their numbers
    exposure: np.ndarray  # (rows,)

    def take(self, rows: Any) -> "Observed":
        return Observed(self.y[rows], self.exposure[rows])


class Normal(NamedTuple):
    """The fields at some rows, or their sites. Both arrays are (rows, fields)."""

    mean: np.ndarray
    variance: np.ndarray

    def take(self, rows: Any) -> "Normal":
        return Normal(self.mean[rows], self.variance[rows])


class Family:
    has_nugget: ClassVar = False  # otherwise an observation's noise is the family's own
    has_exposure = False  # it is then the last feature, and no part of the trend

    @property
    def classes(self) -> np.ndarray | None:
        return None

    @property
    def centre(self) -> np.ndarray:
        """(fields,): their level, as the targets alone suggest it."""
        raise NotImplementedError

    def exposure(self, features: np.ndarray) -> np.ndarray:
        return features[:, -1] if self.has_exposure else np.ones(len(features))

    def slopes(self, seen: Observed, cavity: Normal) -> tuple[np.ndarray, np.ndarray]:
        """The slope of the log of each row's probability in the cavity's mean, and its fall."""
        raise NotImplementedError

    def sites(self, seen: Observed, cavity: Normal) -> Normal:
        """The observations that would move the cavities' two moments as the rows do."""
        (slope, fall), (m, v) = self.slopes(seen, cavity), cavity
        fall = np.clip(fall, _WEAKEST / v, _STRONGEST / v)
        return Normal(m + slope / fall, 1 / fall - v)

    def refined(self, seen: Observed, cavity: Normal) -> Self:
        """One step of the family's own parameters towards the highest likelihood."""
        return self

    def calibrated(self, seen: Observed, cavity: Normal) -> Self:
        """Correct what the cavities, which have not seen their own rows, get wrong on average."""
        return self

    def lesson(self, seen: Observed) -> np.ndarray:
        """What a learner is fitted to."""
        raise NotImplementedError

    def scores(self, learner: Any, X: np.ndarray) -> np.ndarray:
        """(rows, fields): what a learner predicts, on the scale of the fields."""
        raise NotImplementedError


class Amounts(Family):
    """A family of numbers from 0 up, with one field. Its methods take arrays that broadcast."""

    def mean(self, f: np.ndarray, exposure: Any) -> np.ndarray:
        """Of an observation, where the field is ``f``."""
        raise NotImplementedError

    def observe(self, f: np.ndarray, exposure: Any, u: np.ndarray) -> np.ndarray:
        """The ``u``-quantile of an observation, where the field is ``f``."""
        raise NotImplementedError

    def moments(self, m: np.ndarray, v: Any, exposure: Any) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of an observation, where the field is normal."""
        raise NotImplementedError

    def quantile(
        self, m: np.ndarray, v: np.ndarray, exposure: np.ndarray, level: float
    ) -> np.ndarray:
        """Of an observation, where the field is normal. The arrays are (rows,)."""
        raise NotImplementedError
