"""Asking a fitted learner about rows, and checking its answers."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._base.fork import clear_of_forks
from ..._base.records import record
from .abilities import Predictor, UserEstimator
from .distributed import unwrapped


@record("classifier of some classes")
class OfSomeClasses(NamedTuple):
    """A classifier whose rows lacked a class. It numbers the others from 0, as some have to."""

    learner: UserEstimator
    classes: np.ndarray

    def predict(self, X: Any) -> np.ndarray:
        return self.classes[np.asarray(self.learner.predict(X)).astype(np.intp)]


@clear_of_forks
def predicted(learner: Predictor, X: Any, n_targets: int = 1) -> np.ndarray:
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
def class_probabilities(learner: Any, X: Any, n_classes: int) -> np.ndarray:
    """(rows, classes), from the best that a fitted classifier can tell."""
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
    """Of two classes, some learners give only the second's column."""
    given = np.asarray(given, float)
    return np.column_stack([total - given, given]) if given.ndim == 1 else given
