"""Classes: a logistic model of one field for two classes, and of one each for more.

The chance that one class beats another is the logistic function of the difference of their fields,
averaged over its uncertainty. A class's probability is ``1 / (1 + the odds of each other class
against it)`` (Price, Knerr, Personnaz and Dreyfus, 1995), which for known fields is the softmax.
"""

import dataclasses
from typing import Any, Self

import numpy as np

from ..._base.records import record
from ..._compute.normal import solve_normal
from .family import Family, Normal, Observed

# The logistic function as a mixture of normal ones, within 5e-5 (Monahan and Stefanski, 1992).
_MIXTURE = (
    (0.252201578098282, 0.907930837449693),
    (0.585225059235736, 0.577787276140136),
    (0.162573362665982, 0.364037729479770),
)
_FARTHEST = 25.0  # standard deviations, within which squared odds are finite
_LEAST_CHANCE = 0.01  # that a learner's probability is taken to mean, times the class's share
_CALIBRATION_PRIOR = 25.0  # the precision with which no correction is expected


@record("classes")
@dataclasses.dataclass(frozen=True)
class Classes(Family):
    labels: tuple[Any, ...]
    dtype: str
    shares: np.ndarray  # of the training rows
    # Calibration: the logs of the probabilities are multiplied by the first, and the rest added.
    correction: np.ndarray | None = None

    @property
    def classes(self) -> np.ndarray:
        return np.array(self.labels, self.dtype)

    @property
    def centre(self) -> np.ndarray:
        return self._as_fields(np.log(self.shares)[None])[0]

    def as_labels(self, numbers: np.ndarray, has_gaps: bool) -> np.ndarray:
        """The classes of these numbers. A gap is NaN among numbers, and None among other labels."""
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

    def _of_each(self, fields: Normal) -> Normal:
        """The first of two classes has a field of 0."""
        if len(self.labels) > 2:
            return fields
        return Normal(*(np.pad(array, ((0, 0), (1, 0))) for array in fields))

    def slopes(self, seen: Observed, cavity: Normal) -> tuple[np.ndarray, np.ndarray]:
        (m, v), own = self._of_each(cavity), (np.arange(len(seen.y)), seen.y.astype(np.intp))
        odds, first, second = _odds_against(m[own][:, None] - m, v[own][:, None] + v)
        odds[own], first[own], second[own] = 1.0, 0.0, 0.0
        first[own], second[own] = -first.sum(axis=1), second.sum(axis=1)
        total = odds.sum(axis=1, keepdims=True)
        slope, fields = first / total, slice(-cavity.mean.shape[1], None)
        return slope[:, fields], (second / total - slope**2)[:, fields]

    def _logs(self, fields: Normal) -> np.ndarray:
        m, v = self._of_each(fields)
        totals = np.ones(m.shape)
        for k in range(1, m.shape[1]):
            lead, spread = m[:, k : k + 1] - m[:, :k], v[:, k : k + 1] + v[:, :k]
            behind = sum(weight * _normal(x) for weight, _, x in _components(-abs(lead), spread))
            odds = np.where(lead > 0, behind / (1 - behind), (1 - behind) / behind)
            totals[:, k] += odds.sum(axis=1)
            totals[:, :k] += 1 / odds
        return -np.log(totals)

    def probabilities(self, fields: Normal) -> np.ndarray:
        """(rows, classes)."""
        return _corrected(self._logs(fields), self.correction)

    def calibrated(self, seen: Observed, cavity: Normal) -> Self:
        """A multinomial logistic regression on the logs of the probabilities."""
        logs, unit = np.maximum(self._logs(cavity), -20.0), np.eye(1 + len(self.labels))
        truth, correction = unit[1:, 1:][seen.y.astype(np.intp)], unit[0]
        for _ in range(12):
            p = _corrected(logs, correction)
            centred = logs - (p * logs).sum(axis=1, keepdims=True)
            gradient = np.append(((truth - p) * centred).sum(), (truth - p).sum(axis=0))
            information = np.diag(np.append((p * centred**2).sum(), p.sum(axis=0)))
            information[0, 1:] = (p * centred).sum(axis=0)
            information[1:, 1:] -= np.einsum("ij,ik->jk", p, p)
            gradient -= _CALIBRATION_PRIOR * (correction - unit[0])
            system = np.column_stack([information + _CALIBRATION_PRIOR * unit, gradient])
            correction = correction + solve_normal(system)[:, 0].clip(-0.2, 0.2)
        return dataclasses.replace(self, correction=correction)

    def lesson(self, seen: Observed) -> np.ndarray:
        return seen.y

    def scores(self, learner: Any, X: np.ndarray) -> np.ndarray:
        """A fold of the rows may lack a class, of which its learner then says nothing."""
        n_classes = len(self.labels)
        known = np.asarray(getattr(learner, "classes_", range(n_classes))).astype(np.intp)
        found = np.zeros((len(X), n_classes))
        if hasattr(learner, "predict_proba"):
            found[:, known] = _by_class(learner.predict_proba(X), 1.0)
        elif hasattr(learner, "decision_function") and (
            (margins := _by_class(learner.decision_function(X), 0.0)).shape[1] == len(known)
        ):
            found[:, known] = _corrected(margins, None)
        else:
            found[np.arange(len(X)), np.asarray(learner.predict(X)).astype(np.intp).ravel()] = 1.0
        if not np.isfinite(found).all():
            raise ValueError(
                f"{type(learner).__name__} did not give finite probabilities. Check that its fit "
                "converged; scaling the features often helps."
            )
        return self._as_fields(np.log(found + _LEAST_CHANCE * self.shares))


def _by_class(given: Any, total: float) -> np.ndarray:
    """Of two classes, some learners give only the second's column."""
    given = np.asarray(given, float)
    return np.column_stack([total - given, given]) if given.ndim == 1 else given


def _corrected(logs: np.ndarray, correction: np.ndarray | None) -> np.ndarray:
    if correction is not None:
        logs = correction[0] * logs + correction[1:]
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def _normal(x: np.ndarray) -> np.ndarray:
    from scipy.special import ndtr

    return ndtr(x)


def _components(lead: np.ndarray, v: np.ndarray) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """The weight of each normal function, its rate, and its argument."""
    farthest = _FARTHEST * np.sqrt(_MIXTURE[-1][1] ** -2 + v)
    lead = np.clip(lead, -farthest, farthest)
    rates = [(weight, (rate**-2 + v) ** -0.5) for weight, rate in _MIXTURE]
    return [(weight, rate, rate * lead) for weight, rate in rates]


def _odds_against(lead: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The odds against a class whose lead is normal, and two derivatives in the mean lead."""
    chance, rise, bend = np.zeros((3, *lead.shape))
    for weight, rate, x in _components(lead, v):
        density = weight * rate * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
        chance += weight * _normal(x)
        rise += density
        bend -= density * rate * x
    rise, bend = rise / chance, bend / chance
    return 1 / chance - 1, -rise / chance, (2 * rise**2 - bend) / chance
