"""Positive amounts, such as rain: each row's rate is a rising function of the field.

A rate tells the field exactly, so all noise is in the kernel's nugget. But amounts on the *floor*
are censored: zeros, a pile at a detection limit, or traces. They only tell that the field is below
a threshold.

The function is a Box-Cox transform that suits the histogram, and then a broken line that suits the
likelihood. One power alone would take the shape of the upper tail from the lower one.
"""

import dataclasses
import math
from typing import Any, ClassVar, Self

import numpy as np

from ..._base.records import record
from ..._compute.columns import solve_normal
from ..constants import (
    BEND_PRIORS,
    BENDS_AT,
    MOST_CENSORED,
    PILE_SHARE,
    SETTLED_STEP,
    STRAIGHT_BEYOND,
    TRACE,
)
from .base import Gaussian, HeldOut, Normal, Observed, Values
from .quantity import Quantity, ceiling_of

_POWERS = np.arange(21) / 20
_HIGHEST = 9.0  # standard deviations that a mean draws on
_CLEAR = 2.0  # deviations above the threshold, at which hardly any error is censored
_SECANT_STEPS = 3
_FAR = 1e3  # where the broken line ends, in deviations of the transformed sample


@record("positive amounts")
@dataclasses.dataclass(frozen=True)
class Positive(Quantity):
    """Before the broken line, the field is ``((rate / typical) ** power - 1) / (power * unit)``."""

    family: ClassVar = "positive"
    is_measured: ClassVar = True
    has_nugget: ClassVar = True
    typical: float
    least: float  # the rate at the threshold
    power: float = 1.0
    unit: float = 1.0
    level: float = 0.0
    line: np.ndarray | None = None  # (2, corners): before and after it
    floor: float = 0.0  # the greatest amount that is censored
    censored: tuple[float, float, float] = (0.0, 0.0, 0.0)  # the least, mean and greatest such rate
    quantiles: np.ndarray | None = None  # of the field's errors, as in `Normal`

    @classmethod
    def of(cls, sample: Observed, most: float, n_rows: int, has_exposure: bool) -> Self:
        """Choose a start from a sample. ``most`` is the greatest rate in all ``n_rows``."""
        rate, floor = sample.y / sample.exposure, _floor_of(sample.y)
        low, above = sample.take(sample.y <= floor), rate[sample.y > floor]
        ceiling = ceiling_of(rate * (sample.y > floor), n_rows)
        if most > ceiling:
            above = np.minimum(above, most := float(above[above <= ceiling].max()))
        above = above if np.ptp(above.tolist() or 0) else np.append(above, most)
        least = float(above.min()) / (1 if len(low.y) else 100)
        censored = (least,) * 3
        if len(rates := low.y / low.exposure):
            censored = (
                float(rates.min()),
                float(low.y.sum() / low.exposure.sum()),
                float(rates.max()),
            )
        typical, fits = float(np.exp(np.log(above).mean())), []  # so that the Jacobian is 1
        for power in _POWERS.tolist():
            plain = cls(typical, least, power)
            value, mean, std = fit_censored(plain.field(above), len(rates), plain.threshold)
            fits.append((value, power, std, mean / std))
        _, power, unit, level = max(fits)
        plain = cls(typical, least, power, unit, level, has_exposure=has_exposure)
        line = np.tile(_corners(plain.field(above)), (2, 1))
        return dataclasses.replace(
            plain, line=line, floor=floor, censored=censored, ceiling=ceiling, most=most
        )

    @property
    def centre(self) -> np.ndarray:
        return np.array([self.level])

    def _box_cox(self, rate: Any) -> Any:
        if not self.power:
            return np.log(rate / self.typical) / self.unit
        return ((rate / self.typical) ** self.power - 1) / (self.power * self.unit)

    def field(self, rate: Any) -> Any:
        plain = self._box_cox(rate)
        return plain if self.line is None else np.interp(plain, *self.line)

    @property
    def threshold(self) -> float:
        return float(self.field(self.least))

    def _rate(self, f: np.ndarray) -> np.ndarray:
        """Far above the data it grows no faster than the field, so no mean rests on that tail."""
        if self.line is not None:
            f = np.interp(f, *self.line[::-1])
        if self.power:
            rate = self.typical * np.maximum(1 + self.power * self.unit * f, 0.0) ** (
                1 / self.power
            )
        else:
            rate = self.typical * np.exp(np.minimum(self.unit * f, 200.0))
        if (is_far := rate > (bend := STRAIGHT_BEYOND * self.most)).any():
            rate[is_far] = bend * (1 + np.log(rate[is_far] / bend))
        return rate

    def mean(self, f: np.ndarray, exposure: Values) -> np.ndarray:
        return exposure * np.where(f < self.threshold, self.censored[1], self._rate(f))

    def moments(self, m: np.ndarray, v: Values, exposure: Values) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import ndtr

        std = np.sqrt(v) + 1e-150
        low = ((self.threshold - m) / std).clip(-_HIGHEST, _HIGHEST)
        # Sums about a value near the mean keep the digits of a small variance.
        origin, half = self.mean(m, 1.0), (_HIGHEST - low) / 2
        first, second = ((self.censored[1] - origin) ** k * ndtr(low) for k in (1, 2))
        for node, weight in zip(*np.polynomial.legendre.leggauss(40), strict=True):
            z = low + half * (node + 1)
            share = weight * half * np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
            excess = self._rate(m + z * std) - origin
            first, second = first + share * excess, second + share * excess**2
        mean, variance = np.maximum(origin + first, 0.0), np.maximum(second - first**2, 0.0)
        return exposure * mean, exposure**2 * variance

    def quantile(
        self, m: np.ndarray, v: np.ndarray, exposure: np.ndarray, level: float
    ) -> np.ndarray:
        """Return a quantile, such that an interval that reaches the floor holds all of it."""
        f = Normal(self.quantiles).quantile(m, v, exposure, level)
        rate, end = self._rate(f), self.censored[2 * (level > 0.5)]
        if level > 0.5:
            rate = np.maximum(rate, end)
        return exposure * np.where(f < self.threshold, end, rate)

    def with_tails(self, held: HeldOut) -> Self:
        """Take the tails from rows that are predicted well above the floor, if those are most."""
        (y, exposure), (m, v) = held.seen, held.field
        if (rows := (m - _CLEAR * np.sqrt(v) > self.threshold)[:, 0]).mean() < 1 - MOST_CENSORED:
            return self
        seen = Observed(self.learner_target(Observed(y[rows], exposure[rows])), exposure[rows])
        clear = held._replace(seen=seen, field=held.field.take(rows), weight=held.weight[rows])
        return dataclasses.replace(self, quantiles=Normal().with_tails(clear).quantiles)

    def is_zero(self, y: np.ndarray) -> np.ndarray:
        return y <= self.floor

    def gives_zero(self, f: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        return f < self.threshold

    def is_outlier(self, seen: Observed, field: Gaussian, n_rows: int) -> np.ndarray:
        return (seen.y > self.floor) & (seen.y / seen.exposure > self.ceiling)

    def _counted(self, seen: Observed) -> np.ndarray:
        """Return the rates as the fit takes them."""
        return self.capped(np.where(self.is_zero(seen.y), self.least, seen.y / seen.exposure))

    def field_with_mean(self, rate: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return the mean of a field of that ``variance`` whose expected rate is about ``rate``."""
        tiny = TRACE * self.least
        found = wanted = self.field(np.maximum(rate, tiny))
        for _ in range(2):
            expected = self.moments(found, variance, 1.0)[0]
            found = found + wanted - self.field(np.maximum(expected, tiny))
        return found

    def with_rate_of(self, field: Gaussian, other: Gaussian) -> Gaussian:
        """Move a field until its expected rate is that of another, by the secant method."""

        def log_rate(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
            return np.log(self.moments(mean, variance, 1.0)[0] + TRACE * self.least)

        wanted = log_rate(*other)
        longest = np.sqrt(np.maximum(field.variance, other.variance))
        mean, miss = other.mean, log_rate(other.mean, field.variance) - wanted
        step = -0.1 * longest * np.sign(miss)
        for _ in range(_SECANT_STEPS):
            mean, before = mean + step, miss
            miss = log_rate(mean, field.variance) - wanted
            step = np.divide(-miss * step, miss - before, out=0 * step, where=miss != before)
            step = step.clip(-2 * longest, 2 * longest)
        return Gaussian(mean + step, field.variance)

    def learner_target(self, seen: Observed) -> np.ndarray:
        return self.field(self._counted(seen))

    def derivatives(self, seen: Observed, cavity: Gaussian) -> tuple[np.ndarray, np.ndarray]:
        (m, v), is_low = cavity, self.is_zero(seen.y)[:, None]
        x = (self.learner_target(seen)[:, None] - m) / np.sqrt(v)
        hazard = hazard_of(x)
        gradient = np.where(is_low, -hazard, x) / np.sqrt(v)
        return gradient, np.where(is_low, hazard * (hazard + x), 1.0) / v

    def segments(self, seen: Observed) -> np.ndarray:
        """Return how far each of the line's slopes moves each row's field."""
        assert self.line is not None
        corners, plain = self.line[0], self._box_cox(self._counted(seen))[:, None]
        ends = corners[:-1], corners[1:]
        return np.clip(plain, *ends) - np.clip(corners[len(corners) // 2], *ends)

    def bent(self, seen: Observed, gram: np.ndarray) -> Self:
        """Take one Newton step in the logs of the slopes, at a constant Jacobian.

        ``gram`` has the products of the whitened `segments` with themselves and the residuals.
        """
        assert self.line is not None
        before, after = self.line
        slopes, k = np.diff(after) / np.diff(before), len(gram)
        plain = self._box_cox(self._counted(seen)[~self.is_zero(seen.y)])
        n = np.bincount(np.searchsorted(before[1:-1], plain), minlength=k)
        prior = 1e3 * np.outer(n, n) / max(n.sum(), 1)  # the kernel's variance sets the scale
        for order, deviation in enumerate(BEND_PRIORS, 1):
            steps = np.diff(np.eye(k), order, axis=0)
            prior += np.einsum("ij,ik->jk", steps, steps) / deviation**2
        gradient = n - slopes * gram[:, -1] - np.einsum("ij,j->i", prior, np.log(slopes))
        curvature = np.outer(slopes, slopes) * gram[:, :-1] + np.diag(n + 1.0) + prior
        step = solve_normal(np.column_stack([curvature, gradient]))[:, 0]
        if abs(step).max() < SETTLED_STEP / 2:
            return self
        slopes = slopes * np.exp(step / max(1.0, 3 * abs(step).max()))
        after = np.append(0.0, np.cumsum(slopes * np.diff(before)))
        after += (before - after)[len(before) // 2]
        return dataclasses.replace(self, line=np.array([before, after]))


def _floor_of(y: np.ndarray) -> float:
    """Traces are on it, and so is the least amount if many rows hold that."""
    top, least = np.sort(y)[-min(10, 1 + len(y) // 10)], float(y.min())
    is_pile = max(5, PILE_SHARE * len(y)) <= (y == least).sum() < len(y)
    return max(float(y[y <= TRACE * top].max(initial=0.0)), least * is_pile)


def _corners(plain: np.ndarray) -> np.ndarray:
    """Place corners between distinct values, so that each rounded amount is within one segment."""
    distinct = np.unique(plain)
    above = np.searchsorted(distinct, np.quantile(plain, BENDS_AT, method="higher"))
    above = np.unique(above[above > 0])
    return np.hstack([distinct[0] - _FAR, (distinct[above - 1] + distinct[above]) / 2, _FAR])


def hazard_of(x: Any) -> Any:
    """Return the normal density over the normal distribution function."""
    from scipy.special import erfcx

    return math.sqrt(2 / math.pi) / erfcx(-np.minimum(x, 30.0) / math.sqrt(2))


def fit_censored(seen: np.ndarray, n_below: int, threshold: float) -> tuple[float, float, float]:
    """Return the log-likelihood, mean and deviation of a normal sample that is censored below.

    It is Newton's method in mean / std and 1 / std, where the likelihood is concave (Olsen, 1978).
    """
    from scipy.special import log_ndtr

    n, centre, spread = len(seen), seen.mean(), seen.std() or 1.0
    cut, a, b = (threshold - centre) / spread, 0.0, 1.0
    for _ in range(40):
        hazard = hazard_of(x := b * cut - a)
        pull, curvature = n_below * hazard, n_below * hazard * (hazard + x)
        gradient_a, gradient_b = -n * a - pull, n / b - n * b + pull * cut
        aa, ab, bb = n + curvature, -curvature * cut, n / b**2 + n + curvature * cut**2
        a += (bb * gradient_a - ab * gradient_b) / (aa * bb - ab**2)
        b = max(b + (aa * gradient_b - ab * gradient_a) / (aa * bb - ab**2), b / 2)
    value = n * (math.log(b / spread) - (a**2 + b**2) / 2) + n_below * log_ndtr(b * cut - a)
    return float(value), float(centre + spread * a / b), float(spread / b)
