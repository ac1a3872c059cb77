"""Asking a fitted learner about rows, in the form that it takes, and checking its answers.

The learner may have been fitted here, or trained elsewhere.
"""

import copy
import re
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._base.fork import clear_of_forks
from .._base.records import record
from .._io.roles.schema import unused
from .abilities import Predictor, UserEstimator, as_local, kinds_of, libraries_of, unwrapped
from .constraints import Columns

LearnerInput: TypeAlias = pd.DataFrame | np.ndarray
_REFUSED_IN_NAMES = re.compile(r'[][<{}":,]')  # by LightGBM or XGBoost

_NAMES = ("feature_names_in_", "feature_names", "feature_name")  # scikit-learn, and the boosters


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
    respelled: Literal["none", "added", "all"] = "none"  # the names that are cleaned for a booster

    @property
    def columns(self) -> list[str]:
        """Name the columns as the learner gets them. No name comes twice."""
        described = self.described()
        names = list(described.names)
        if self.respelled == "none":
            return names
        for j, name in enumerate(described.names):
            cleaned = _REFUSED_IN_NAMES.sub("_", re.sub(r"\s", "_", name))
            is_kept = self.respelled == "added" and name in described.features
            if cleaned != name and not is_kept:
                names[j] = unused(cleaned, names)
        return names

    def spellings(self) -> list[Self]:
        """List this form, then with the added names cleaned, and then with the features' too.

        A pipeline may pick a column by any of its names, so none changes unless it is refused.
        """
        forms = [self]
        for form in (self._replace(respelled="added"), self._replace(respelled="all")):
            if not self.is_array and form.columns != forms[-1].columns:
                forms.append(form)
        return forms

    def described(self) -> Columns:
        """Say which feature each column is, under the names that the learner's settings use."""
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
                frame[frame.columns[j]] = pd.Categorical.from_codes(codes, list(levels))
        return frame


@record("learner that was brought")
class PrefitLearner(NamedTuple):
    """Wrap a trained model, and cast X to the type and the columns that it was trained on."""

    learner: Any
    dtype: str
    columns: tuple[tuple[str, int], ...]  # if it takes a frame: their names, and places in X

    def predict(self, X: np.ndarray) -> Any:
        learner, given = self.learner, X.astype(self.dtype, copy=False)
        if self.columns:
            given = pd.DataFrame({name: given[:, j] for name, j in self.columns})
        if _is_network(learner):
            import torch

            with torch.no_grad():
                return learner(torch.from_numpy(np.ascontiguousarray(given))).numpy()
        # XGBoost's own Booster wants a DMatrix in predict.
        method = getattr(learner, "inplace_predict", None) or getattr(learner, "predict", learner)
        return method(given)


def _is_network(learner: Any) -> bool:
    is_module = "torch" in libraries_of(learner) and "Module" in kinds_of(learner)
    return is_module and not hasattr(learner, "predict")


def prefit_learner(trained: Any, names: list[str], X: np.ndarray, n_targets: int) -> PrefitLearner:
    """Wrap a copy of a trained learner, in the first form in which it can predict ``X``."""
    from sklearn.base import is_classifier

    if isinstance(trained, dict):  # as xgboost.dask.train returns it
        trained = trained.get("booster", trained)
    name = type(trained).__name__
    if isinstance(trained, type) or not (hasattr(trained, "predict") or callable(trained)):
        raise ValueError(
            "to_model takes a trained learner with a predict method, or a function from an array "
            f"to an array. Got {trained if isinstance(trained, type) else name!r}."
        )
    if hasattr(trained, "__sklearn_tags__") and is_classifier(trained):
        raise ValueError(f"The whitened y is a number, and {name} is a classifier.")
    learner = copy.deepcopy(as_local(trained))
    if _is_network(learner):
        learner = learner.cpu().eval()
    columns, errors = _columns(learner, names), []
    for dtype in ("float64", "float32"):  # a network takes only the type of its weights
        try:
            predicted(brought := PrefitLearner(learner, dtype, columns), X, n_targets)
            return brought
        except MemoryError:
            raise
        except Exception as error:  # a learner raises errors of its own kind
            errors.append(error)
    raise ValueError(
        f"{name} could not predict from rows of X, which has {len(names)} columns "
        f"({type(errors[-1]).__name__}: {errors[-1]}). Train it on this result's X and y."
    ) from errors[-1]


def _first_to_see(learner: Any) -> Any:
    """Find the part that knows the columns: a method's owner, or what a wrapper has inside."""
    learner = unwrapped(getattr(learner, "__self__", learner))
    if "Pipeline" not in kinds_of(learner):
        return learner
    steps = [step for _, step in learner.steps if hasattr(step, "fit")]
    return _first_to_see(steps[0])


def _columns(learner: Any, names: list[str]) -> tuple[tuple[str, int], ...]:
    """Return the names and the places in X of the columns, if it was trained on a frame."""
    learner = _first_to_see(learner)
    trained_on = next((x for x in (getattr(learner, n, None) for n in _NAMES) if x is not None), ())
    trained_on = list(trained_on() if callable(trained_on) else trained_on)
    name, width = (
        type(learner).__name__,
        getattr(learner, "n_features_in_", len(trained_on) or len(names)),
    )
    if width != len(names):
        raise ValueError(
            f"{name} was trained on {width} columns, and X has {len(names)}: "
            f"{', '.join(names[:12])}{', ...' * bool(names[12:])}. Train it on this result's X, "
            "or pass a function that picks its columns."
        )
    places = {column.replace(" ", "_"): j for j, column in enumerate(names)}  # as LightGBM has them
    places |= {column: j for j, column in enumerate(names)}
    strays = [column for column in trained_on if column not in places]
    if len(strays) == len(trained_on):  # names of its own, such as Column_0
        return tuple(zip(trained_on, range(len(trained_on)), strict=True))
    if strays:
        raise ValueError(
            f"{name} was trained on the column {strays[0]!r}, which X does not have. Train it on "
            "this result's X."
        )
    return tuple((column, places[column]) for column in trained_on)
