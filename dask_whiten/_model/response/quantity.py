"""What counts and amounts share: a latent field, and a total that has to come out right."""

import dataclasses
import math
from typing import Self

import numpy as np

from ..constants import LONGEST_SHIFT, OUTLIER_ODDS, OUTLIER_RATIO, TOTAL_PRIOR
from .base import Gaussian, HeldOut, Latent, Numeric, Observed


@dataclasses.dataclass(frozen=True, kw_only=True)
class Quantity(Latent, Numeric):
    has_exposure: bool = False
    shift: float = 0.0  # of a kriged field, in its standard deviations, from calibration
    ceiling: float = math.inf  # a greater rate is an outlier, and counts as
    most: float = math.inf  # the greatest of the others

    def capped(self, rate: np.ndarray) -> np.ndarray:
        return np.where(rate > self.ceiling, self.most, rate)

    def corrected(self, field: Gaussian) -> Gaussian:
        return field._replace(mean=field.mean + self.shift * np.sqrt(field.variance))

    def is_zero(self, y: np.ndarray) -> np.ndarray:
        return y == 0

    def gives_zero(self, f: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        """`is_zero`, for what the model has drawn where the field is ``f``."""
        return self.is_zero(drawn)

    def is_outlier(self, seen: Observed, field: Gaussian, n_rows: int) -> np.ndarray:
        """(rows,): so far out of line, in a table of ``n_rows``, that the fit sets it aside."""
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
    """What none of ``n_rows`` would exceed, even if the sample's top went on as a power law.

    Equal values count once, so a fill value is above it however often it comes.
    """
    top = np.unique(sample[sample > 0])[::-1]
    if len(top) < 10:
        return math.inf
    near, far = max(min(len(top) // 20, 5), 2), min(len(top) // 2, 50)
    exponent = math.log(top[near] / top[far]) / math.log(far / near)
    rarer = OUTLIER_ODDS * near * max(n_rows / len(sample), 1.0)
    return float(top[near]) * max(OUTLIER_RATIO, math.exp(min(exponent * math.log(rarer), 100)))
