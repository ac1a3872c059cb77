"""A learner that was trained elsewhere on whitened rows, as the trend of a model."""

import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._base.records import record
from ..response.base import Normal
from ..training_set import TrainingSet
from .abilities import kinds_of, libraries_of
from .asking import predicted
from .context import Framed, OnContext, context_names
from .distributed import as_local, unwrapped
from .frames import Frames
from .trends import Centring, OnWhitened

_NAMES = ("feature_names_in_", "feature_names", "feature_name")  # scikit-learn, and the boosters


@record("learner that was brought")
class Brought(NamedTuple):
    """Is asked in the form that it takes."""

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


def trend_of(trained: Any, training: TrainingSet, X: np.ndarray) -> OnContext | OnWhitened:
    """``X`` has a few of the whitened rows, to try it on."""
    learner, schema = _tried(trained, training, np.asarray(X, float)), training.schema
    if training.context is None:
        return OnWhitened(
            learner, Centring(np.zeros(schema.n_encoded), np.zeros(len(schema.targets)), True)
        )
    names = context_names(training.context, schema, [*map(str, schema.features)])
    frames = Frames((*names,), schema.levels or (), (None,) * len(schema.features), False, True)
    return OnContext(training.context, Framed(learner, frames), None, Normal())


def _tried(trained: Any, training: TrainingSet, X: np.ndarray) -> Brought:
    """It has a copy, so that more training does not change the model."""
    from sklearn.base import is_classifier

    if isinstance(trained, dict):  # as xgboost.dask.train returns it
        trained = trained.get("booster", trained)
    name, names = type(trained).__name__, training.feature_names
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
            predicted(brought := Brought(learner, dtype, columns), X, len(training.schema.targets))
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
    """The part that knows the columns: the owner of a method, or what a wrapper has inside."""
    learner = unwrapped(getattr(learner, "__self__", learner))
    if "Pipeline" not in kinds_of(learner):
        return learner
    steps = [step for _, step in learner.steps if hasattr(step, "fit")]
    return _first_to_see(steps[0])


def _columns(learner: Any, names: list[str]) -> tuple[tuple[str, int], ...]:
    """One that was trained on a frame gets the columns in that order, under their names."""
    learner = _first_to_see(learner)
    own = next((x for x in (getattr(learner, n, None) for n in _NAMES) if x is not None), ())
    own = list(own() if callable(own) else own)
    name, width = type(learner).__name__, getattr(learner, "n_features_in_", len(own) or len(names))
    if width != len(names):
        raise ValueError(
            f"{name} was trained on {width} columns, and X has {len(names)}: "
            f"{', '.join(names[:12])}{', ...' * bool(names[12:])}. Train it on this result's X, "
            "or pass a function that picks its columns."
        )
    places = {column.replace(" ", "_"): j for j, column in enumerate(names)}  # as LightGBM has them
    places |= {column: j for j, column in enumerate(names)}
    strays = [column for column in own if column not in places]
    if len(strays) == len(own):  # names of its own, such as Column_0
        return tuple(zip(own, range(len(own)), strict=True))
    if strays:
        raise ValueError(
            f"{name} was trained on the column {strays[0]!r}, which X does not have. Train it on "
            "this result's X."
        )
    return tuple((column, places[column]) for column in own)
