"""A learner that was trained elsewhere, and the form in which it takes its rows."""

import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.records import record
from .abilities import as_local, kinds_of, libraries_of, unwrapped
from .asking import predicted

_NAMES = ("feature_names_in_", "feature_names", "feature_name")  # scikit-learn, and the boosters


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
