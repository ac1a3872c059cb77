"""Classes: a logistic model of one field for two classes, and of one each for more.

The chance that one class beats another is the logistic function of the difference of their fields,
averaged over its uncertainty. A class's probability is ``1 / (1 + the odds of each other class
against it)`` (Price, Knerr, Personnaz and Dreyfus, 1995), which for known fields is the softmax.
"""

import dataclasses
from typing import Any, ClassVar, Self

import numpy as np

from ..._base.records import record
from ..._compute.columns import solve_normal
from ..._engine.tile.field import bands_of
from ..constants import (
    CLASS_OPTIMISM,
    CLASS_PRIOR,
    LEAST_CHANCE,
    RUNAWAY_VARIANCE,
    STATION_CLASS_PRIOR,
)
from .base import Gaussian, HeldOut, Latent, Observed

# The logistic function as a mixture of normal ones, within 5e-5 (Monahan and Stefanski, 1989).
_MIXTURE = (
    (0.252201578098282, 0.907930837449693),
    (0.585225059235736, 0.577787276140136),
    (0.162573362665982, 0.364037729479770),
)
_FARTHEST = 25.0  # standard deviations, within which squared odds are finite


@record("classes")
@dataclasses.dataclass(frozen=True)
class Classes(Latent):
    family: ClassVar = "class"
    labels: tuple[Any, ...]
    dtype: str
    shares: np.ndarray  # of the training rows
    # (gaps, 1 + classes): the logs of the probabilities are multiplied by the first, and the rest
    # are added. Predictions far from all rows can need another correction than those beside one.
    correction: np.ndarray | None = None
    gaps: np.ndarray | None = None

    @property
    def classes(self) -> np.ndarray:
        return np.array(self.labels, self.dtype)

    @property
    def centre(self) -> np.ndarray:
        return self._as_fields(np.log(self.shares)[None])[0]

    def as_labels(self, numbers: np.ndarray, has_gaps: bool) -> np.ndarray:
        """Look up these numbers' classes. A gap is NaN among numbers, and otherwise None."""
        labels = self.classes
        if has_gaps and labels.dtype.kind in "iuf":
            labels = np.append(labels, np.nan)
        elif has_gaps:
            labels = np.array([*self.labels, None], object)
        return labels[np.nan_to_num(numbers, nan=-1).astype(np.intp)]

    def _as_fields(self, logs: np.ndarray) -> np.ndarray:
        if len(self.labels) == 2:
            return logs[:, 1:] - logs[:, :1]
        return logs - logs.mean(axis=1, keepdims=True)

    def _of_each(self, fields: Gaussian) -> Gaussian:
        """Return a field for each class. The first of two classes has one of 0."""
        if len(self.labels) > 2:
            return fields
        return Gaussian(*(np.pad(array, ((0, 0), (1, 0))) for array in fields))

    def derivatives(self, seen: Observed, cavity: Gaussian) -> tuple[np.ndarray, np.ndarray]:
        (m, v), seen_class = self._of_each(cavity), (np.arange(len(seen.y)), seen.y.astype(np.intp))
        odds, first, second = _odds_against(m[seen_class][:, None] - m, v[seen_class][:, None] + v)
        odds[seen_class], first[seen_class], second[seen_class] = 1.0, 0.0, 0.0
        first[seen_class], second[seen_class] = -first.sum(axis=1), second.sum(axis=1)
        total = odds.sum(axis=1, keepdims=True)
        gradient, fields = first / total, slice(-cavity.mean.shape[1], None)
        return gradient[:, fields], (second / total - gradient**2)[:, fields]

    def _logs(self, fields: Gaussian) -> np.ndarray:
        m, v = self._of_each(fields)
        totals = np.ones(m.shape)
        for k in range(1, m.shape[1]):
            lead, spread = m[:, k : k + 1] - m[:, :k], v[:, k : k + 1] + v[:, :k]
            behind = sum(weight * _normal(x) for weight, _, x in _components(-abs(lead), spread))
            odds = np.where(lead > 0, behind / (1 - behind), (1 - behind) / behind)
            totals[:, k] += odds.sum(axis=1)
            totals[:, :k] += 1 / odds
        return -np.log(totals)

    def probabilities(self, fields: Gaussian, gap: np.ndarray) -> np.ndarray:
        """Return the (rows, classes) probabilities, where the fields are normal."""
        correction = np.eye(1, 1 + len(self.labels))
        if self.correction is not None:
            correction = np.atleast_2d(self.correction)
        if self.gaps is not None:
            correction = np.einsum("ib,bk->ik", bands_of(gap, self.gaps), correction)
        return _corrected(self._logs(fields), correction)

    def outputs(
        self, field: Gaussian, gap: np.ndarray, exposure: np.ndarray, level: float | None
    ) -> dict[str, np.ndarray]:
        """Return the probabilities, and the number of the most probable class as the prediction."""
        found = self.probabilities(field, gap)
        return {"prediction": found.argmax(axis=1)[:, None], "probabilities": found}

    def calibrated(self, held: HeldOut) -> Self:
        """Correct the probabilities. Those of hidden rows are too good, since the sites saw them.

        That counts as far as the fields decide the class, and not chance. At new stations, the
        classes' shares stand until the few hidden ones show that the fields know better.
        """
        logs, v = self._logs(held.field).clip(-20.0), held.field.variance.mean(axis=1)
        truth = np.eye(len(self.labels))[held.seen.y.astype(np.intp).ravel()]
        optimism, found = CLASS_OPTIMISM * v / (v + RUNAWAY_VARIANCE / 4), []
        bands = bands_of(held.gap, held.nodes).T * held.weight + 1e-300
        for weight, is_new in zip(bands, held.are_new_stations, strict=True):
            mean = (weight * optimism).sum() / weight.sum()
            shares = self.shares if is_new else None
            found.append(_regression(logs, truth, weight[:, None], mean, shares))
        return dataclasses.replace(self, correction=np.array(found), gaps=held.nodes)

    def learner_target(self, seen: Observed) -> np.ndarray:
        return seen.y

    def link(self, prediction: np.ndarray) -> np.ndarray:
        return self._as_fields(np.log(prediction + LEAST_CHANCE * self.shares))

    def behind(self, scores: Gaussian) -> np.ndarray:
        """Uncertainty flattens the log odds (MacKay, 1992)."""
        v = scores.variance.mean(axis=1, keepdims=True) * (1 if len(self.labels) == 2 else 2)
        return scores.mean * np.sqrt(1 + np.pi * v / 8)


def _regression(
    logs: np.ndarray,
    truth: np.ndarray,
    weight: np.ndarray,
    optimism: float,
    shares: np.ndarray | None,
) -> np.ndarray:
    """Return the correction of a multinomial logistic regression on the logs of the probabilities.

    It never sharpens them, nor reverses the classes' order. Its prior leaves them as they are or,
    given ``shares``, puts those in their place.
    """
    expected = np.eye(1, 1 + logs.shape[1])[0]
    precision, guess = np.full(len(expected), CLASS_PRIOR), np.zeros(logs.shape[1])
    if shares is not None:
        expected[0], precision[0], guess = 0.0, STATION_CLASS_PRIOR, np.log(shares)
    correction, logs = expected, logs - guess
    for _ in range(12):
        p = _corrected(logs, (correction + np.append(0.0, guess))[None])
        centred = logs - (p * logs).sum(axis=1, keepdims=True)
        missed, share = weight * (truth - p), weight * p
        gradient = np.append((missed * centred).sum() - optimism, missed.sum(axis=0))
        information = np.diag(np.append((share * centred**2).sum(), share.sum(axis=0)))
        information[0, 1:] = (share * centred).sum(axis=0)
        information[1:, 1:] -= np.einsum("ij,ik->jk", share, p)
        gradient -= precision * (correction - expected)
        system = np.column_stack([information + np.diag(precision), gradient])
        correction = correction + solve_normal(system)[:, 0].clip(-0.2, 0.2)
        correction[0] = np.clip(correction[0], 0.01, 1.0)
    return correction + np.append(0.0, (1 - correction[0]) * guess)


def _corrected(logs: np.ndarray, correction: np.ndarray) -> np.ndarray:
    logs = correction[:, :1] * logs + correction[:, 1:]
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def _normal(x: np.ndarray) -> np.ndarray:
    from scipy.special import ndtr

    return ndtr(x)


def _components(lead: np.ndarray, v: np.ndarray) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """Return the weight of each normal function, its rate, and its argument."""
    farthest = _FARTHEST * np.sqrt(_MIXTURE[-1][1] ** -2 + v)
    lead = np.clip(lead, -farthest, farthest)
    rates = [(weight, (rate**-2 + v) ** -0.5) for weight, rate in _MIXTURE]
    return [(weight, rate, rate * lead) for weight, rate in rates]


def _odds_against(lead: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the odds against a class whose lead is normal, and two derivatives in its mean."""
    chance, rise, bend = np.zeros((3, *lead.shape))
    for weight, rate, x in _components(lead, v):
        density = weight * rate * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
        chance += weight * _normal(x)
        rise += density
        bend -= density * rate * x
    rise, bend = rise / chance, bend / chance
    return 1 / chance - 1, -rise / chance, (2 * rise**2 - bend) / chance
