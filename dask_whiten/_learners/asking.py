"""Asking a fitted learner about rows, in the form that it takes, and checking its answers."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._base.fork import clear_of_forks
from .._base.records import record
from .._io.roles.schema import unused
from .abilities import Predictor, UserEstimator, unwrapped
from .constraints import Columns

LearnerInput: TypeAlias = pd.DataFrame | np.ndarray
_REFUSED_IN_NAMES = re.compile(r'[][<{}":,]')  # by LightGBM or XGBoost


@record("classifier of some classes")
class OfSomeClasses(NamedTuple):
    """Wrap a classifier whose rows lacked a class. It numbers the others from 0, as some must."""

    learner: UserEstimator
    classes: np.ndarray

    def predict(self, X: Any) -> np.ndarray:
        return self.classes[np.asarray(self.learner.predict(X)).astype(np.intp)]


@clear_of_forks
def predicted(learner: Predictor, X: LearnerInput, n_targets: int = 1) -> np.ndarray:
    """Return a fitted learner's (rows, targets) predictions."""
    if not len(X):
        return np.empty((0, n_targets))
    prediction = np.asarray(learner.predict(X), float)
    is_shaped = (
        prediction.size == len(X) if n_targets == 1 else prediction.shape == (len(X), n_targets)
    )
    if not (is_shaped and np.isfinite(prediction).all()):
        name = type(getattr(learner, "learner", learner)).__name__  # of one that was brought
        raise ValueError(
            f"{name} did not predict one finite number for each row"
            f"{' and target' * (n_targets > 1)}. Check that it is a regressor, and that its fit "
            "converged; scaling the features often helps."
        )
    return prediction.reshape(-1, n_targets)


@clear_of_forks
def class_probabilities(learner: Any, X: LearnerInput, n_classes: int) -> np.ndarray:
    """Return (rows, classes) probabilities, from the best that a fitted classifier can tell."""
    from scipy.special import softmax

    found = np.zeros((len(X), n_classes))
    if isinstance(learner, OfSomeClasses):
        found[:, learner.classes] = class_probabilities(learner.learner, X, len(learner.classes))
        return found
    learner = unwrapped(learner)
    known = np.asarray(getattr(learner, "classes_", range(n_classes))).astype(np.intp)
    if hasattr(learner, "predict_proba"):
        if (given := _by_class(learner.predict_proba(X), 1.0)).shape[1] != len(known):
            raise ValueError(
                f"{type(learner).__name__} gives the probabilities of {given.shape[1]} classes, "
                f"and there are {len(known)}. Choose a learner of several classes."
            )
        found[:, known] = given
    elif hasattr(learner, "decision_function") and (
        (margins := _by_class(learner.decision_function(X), 0.0)).shape[1] == len(known)
    ):
        found[:, known] = softmax(margins, axis=1)
    else:
        found[np.arange(len(X)), np.asarray(learner.predict(X)).astype(np.intp).ravel()] = 1.0
    if not np.isfinite(found).all():
        raise ValueError(
            f"{type(learner).__name__} did not give finite probabilities. Check that its fit "
            "converged; scaling the features often helps."
        )
    return found


def _by_class(given: ArrayLike, total: float) -> np.ndarray:
    """Add the first of two classes' columns, which some learners leave out."""
    given = np.asarray(given, float)
    return np.column_stack([total - given, given]) if given.ndim == 1 else given


@record("frames")
class Frames(NamedTuple):
    """Turn a table of numbers and codes into the frame or the array that a learner takes.

    The first columns of a table are the user's features. Any beyond ``names`` are left out.
    """

    names: tuple[str, ...]
    levels: tuple[tuple[str, ...] | None, ...]  # of each feature
    fills: tuple[float | None, ...]  # what a missing value or an unseen class becomes, if not NaN
    has_categories: bool  # or else indicators
    is_array: bool = False

    @property
    def columns(self) -> list[str]:
        return list(self.described().names)

    def described(self) -> Columns:
        """Say which feature each of the learner's columns is."""
        names, sources, is_indicator = list[str](), list[int](), list[bool]()
        for j, name in enumerate(self.names):
            if (levels := self._encoded(j)) is None:
                names.append(name)
            for level in levels or ():
                spelled = _REFUSED_IN_NAMES.sub("_", f"{name}_{level}")
                names.append(unused(spelled, {*names, *self.names}))
            n_added = len(names) - len(sources)
            sources += [j if j < len(self.levels) else -1] * n_added
            is_indicator += [levels is not None] * n_added
        return Columns(self.names[: len(self.levels)], names, sources, is_indicator)

    def _encoded(self, j: int) -> Sequence[str] | None:
        return None if self.has_categories or j >= len(self.levels) else self.levels[j]

    def __call__(self, table: np.ndarray) -> LearnerInput:
        return self.around(self.matrix(table))

    def matrix(self, table: np.ndarray) -> np.ndarray:
        """Return the learner's columns, with a category as its code."""
        columns = []
        for j, (levels, fill) in enumerate(zip(self.levels, self.fills, strict=True)):
            column = table[:, j : j + 1]
            if levels is not None and not self.has_categories:
                columns.append(column == np.arange(len(levels)))
                continue
            column = column if levels is None else np.where(column < 0, np.nan, column)
            columns.append(column if fill is None else np.nan_to_num(column, nan=fill))
        return np.hstack([*columns, table[:, len(self.levels) : len(self.names)]], dtype=float)

    def around(self, matrix: np.ndarray) -> LearnerInput:
        """Wrap a `matrix` as the learner takes it, in the same memory."""
        if self.is_array:
            return matrix
        frame = pd.DataFrame(matrix, columns=self.columns, copy=False)
        for j, levels in enumerate(self.levels if self.has_categories else ()):
            if levels is not None:
                codes = np.nan_to_num(matrix[:, j], nan=-1).astype(np.int16)
                frame[self.names[j]] = pd.Categorical.from_codes(codes, list(levels))
        return frame
