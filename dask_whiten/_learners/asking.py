"""Asking a fitted learner about rows, in the form that it takes, and checking its answers.

The learner may have been fitted here, or trained elsewhere.
"""

import itertools
from contextlib import AbstractContextManager, suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._base.errors import ignoring
from .._base.fork import with_passing_team
from .._base.records import record
from .abilities import Predictor, UserEstimator, as_local, unwrapped
from .copies import copied, end_training, is_network, networks_behind, networks_in
from .frames import LearnerInput
from .trained_on import FrameColumns, agree, trained_columns


@record("classifier of some classes")
class OfSomeClasses(NamedTuple):
    """Wrap a classifier whose rows lacked a class. It numbers the others from 0, as some must."""

    learner: UserEstimator
    classes: np.ndarray

    def predict(self, X: Any) -> np.ndarray:
        return self.classes[np.asarray(self.learner.predict(X)).astype(np.intp)]


def remember_output(fitted: Any, output: str) -> None:
    """Note on a learner what scikit-learn's transformers gave while it was fitted.

    That setting belongs to one thread, and the learner is asked on others and in other processes.
    """
    with suppress(AttributeError):  # its class has slots
        fitted.transform_output_ = output


def _as_when_fitted(learner: Any) -> AbstractContextManager[None]:
    """Bring back what `remember_output` noted. A learner of an earlier release has no note."""
    from sklearn import config_context

    return config_context(transform_output=getattr(learner, "transform_output_", None))


@with_passing_team
def predicted(learner: Predictor, X: LearnerInput, n_targets: int = 1) -> np.ndarray:
    """Return a fitted learner's (rows, targets) predictions."""
    if not len(X):
        return np.empty((0, n_targets))
    with _as_when_fitted(learner):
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


@with_passing_team
def class_probabilities(learner: Any, X: LearnerInput, n_classes: int) -> np.ndarray:
    """Return (rows, classes) probabilities, from the best that a fitted classifier can tell."""
    if isinstance(learner, OfSomeClasses):
        found = np.zeros((len(X), n_classes))
        found[:, learner.classes] = class_probabilities(learner.learner, X, len(learner.classes))
        return found
    with _as_when_fitted(learner):
        return _probabilities(unwrapped(learner), X, n_classes)


def _probabilities(learner: Any, X: LearnerInput, n_classes: int) -> np.ndarray:
    from scipy.special import softmax

    found = np.zeros((len(X), n_classes))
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


@record("learner that was brought")
class PrefitLearner(NamedTuple):
    """Wrap a trained model, and cast X to the type and the columns that it was trained on."""

    learner: Any
    dtype: str
    columns: FrameColumns
    takes_tensor: bool = False  # as a network with no predict method always does
    transform_output_: str | None = None  # see `remember_output`

    def predict(self, X: np.ndarray) -> Any:
        learner, given = self.learner, X.astype(self.dtype, copy=False)
        if self.columns:
            given = pd.DataFrame({name: given[:, j] for name, j in self.columns})
        # XGBoost's own Booster wants a DMatrix in predict.
        method = getattr(learner, "inplace_predict", None) or getattr(learner, "predict", learner)
        if self.takes_tensor or is_network(method):
            import torch

            with torch.no_grad():
                found = method(torch.from_numpy(np.array(given, order="C")))
        else:
            found = method(given)
        return found.detach().cpu().numpy() if hasattr(found, "detach") else found


def prefit_learner(trained: Any, names: list[str], X: np.ndarray, y: np.ndarray) -> PrefitLearner:
    """Wrap a copy of a trained learner, in the first form in which it can predict ``X``.

    ``y`` has a column for each target.
    """
    n_targets = y.shape[1]
    if isinstance(trained, dict):  # as xgboost.dask.train returns it
        trained = trained.get("booster", trained)
    _check_kind(trained)
    original = as_local(trained)
    try:
        learner = copied(original)
    except MemoryError:
        raise
    except Exception as error:  # a formula may call a function that its copy cannot find
        raise ValueError(
            f"{type(trained).__name__} could not be copied ({type(error).__name__}: {error}). "
            "Pass a function that calls it."
        ) from error
    end_training(learner, original)
    if is_network(owner := getattr(learner, "__self__", learner)):
        owner.cpu()

    def trial(columns: FrameColumns) -> np.ndarray | None:
        try:
            with ignoring(""):  # any warning is about a form that it will not get
                return _first_form(learner, columns, X, n_targets)[1]
        except _NoFormError:
            return None

    columns = trained_columns(learner, names, trial, y)
    try:
        brought, answers = _first_form(learner, columns, X, n_targets)
    except _NoFormError as error:
        raise ValueError(
            f"{type(trained).__name__} could not predict from rows of X, which has {len(names)} "
            f"columns ({error}). Train it on this result's X and y."
        ) from error.__cause__
    _check_faithful(brought, original, X, answers)
    return brought


def _check_kind(trained: Any) -> None:
    from sklearn.base import is_classifier

    name = type(trained).__name__
    if isinstance(trained, type) or not (hasattr(trained, "predict") or callable(trained)):
        raise ValueError(
            "to_model takes a trained learner with a predict method, or a function from an array "
            f"to an array. Got {trained if isinstance(trained, type) else name!r}."
        )
    if hasattr(trained, "__sklearn_tags__") and is_classifier(trained):
        raise ValueError(f"The whitened y is a number, and {name} is a classifier.")


class _NoFormError(Exception):
    """Say that a learner took some columns in no form, and what it said of them."""


def _first_form(
    learner: Any, columns: FrameColumns, X: np.ndarray, n_targets: int
) -> tuple[PrefitLearner, np.ndarray]:
    """Return a learner in the first form in which it predicts ``X``, and its predictions."""
    from sklearn import get_config

    # It may have been trained under a setting that is no longer in force.
    outputs = dict.fromkeys([get_config()["transform_output"], "default", "pandas"])
    tensors = [False, True] if not columns and networks_in(learner) else [False]
    dtypes = ["float64", "float32"]  # a network takes only the type of its weights
    errors = []
    for output, takes_tensor, dtype in itertools.product(outputs, tensors, dtypes):
        brought = PrefitLearner(learner, dtype, columns, takes_tensor, output)
        try:
            return brought, predicted(brought, X, n_targets)
        except MemoryError:
            raise
        except Exception as error:  # a learner raises errors of its own kind
            errors.append(error)
    said = dict.fromkeys(f"{type(error).__name__}: {error}" for error in errors)
    raise _NoFormError("; or ".join(said)) from errors[0]


def _check_faithful(
    brought: PrefitLearner, original: Any, X: np.ndarray, answers: np.ndarray
) -> None:
    """Refuse a copy whose ``answers`` for ``X`` are not those of a finished ``original``."""
    name, n_targets = type(original).__name__, answers.shape[1]
    if any(network.training for network in networks_behind(original)):
        half = max(len(X) // 2, 2)
        if not agree(answers[:half], predicted(brought, X[:half], n_targets)):
            raise ValueError(
                f"{name} refers to a PyTorch module in training mode, so it gives the same row "
                "different predictions. Call the module's eval() first."
            )
    # Asking the user's own network could change it, and its mode may differ from the copy's.
    if brought.learner is original or networks_in(original):
        return
    expected = predicted(brought._replace(learner=original), X, n_targets)
    is_random = not np.array_equal(answers, predicted(brought, X, n_targets))
    if not (is_random or agree(expected, answers)):
        raise ValueError(
            f"A copy of {name} predicts up to {np.abs(expected - answers).max():.3g} away from "
            f"{name} itself, so workers and saved models would be wrong. Have its __getstate__ "
            "keep all that predict needs."
        )
