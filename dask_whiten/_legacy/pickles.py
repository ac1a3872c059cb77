"""The steps from the pickled estimators of earlier releases to today's.

The first release's pickles name its private modules and hold their objects, and later ones name
one private class. Pickle finds those names through `_OldModules`.
"""

import dataclasses
import importlib
import inspect
import sys
from collections import namedtuple
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from .._base.records import from_plain

_PACKAGE = __name__.partition(".")[0]
# Each old class is today's, by its path, or a tuple that is gone, by its fields.
_OLD: dict[str, dict[str, str | list[str]]] = {
    "_cloud": {"Cloud": "_model.predict.training_set.TrainingSet", "Tiled": "_engine.tiled.Tiled"},
    "_engine.settings": {"Kilometres": "kernels.Kilometres"},
    "_least_squares": {"LeastSquares": "_model.least_squares.LeastSquares"},
    "_pipeline": {},
    "_pipeline.tiling": {"Layout": "_engine.graph.tiling.Layout"},
    "_regressor": {},
    "_regressor.estimator": {"SpatialRegressor": "_api.regressor.SpatialRegressor"},
    "_regressor.prediction": {
        "Backfitting": ["covariance", "model", "spread"],
        "Centring": "_model.predict.trends.Centring",
        "Whitening": ["schema", "covariance", "model", "centring", "spread"],
    },
    "_regressor.spread": {"Spread": ["scale", "shift"]},
    "_sampling": {"Subset": "_engine.sampling.Subset"},
    "_settings": {"Settings": "_engine.workplace.Settings"},
    "_tile": {},
    "_tile.bundle": {"MemoryBundle": "_engine.tile.bundle.MemoryBundle"},
    "_tile.conditioning": {
        "Covariance": ["embedding", "height", "distance", "smoothness", "variance"]
    },
    "_tile.geometry": {"Embedding": "_engine.tile.embedding.Embedding"},
    "_tile.schema": {"Schema": "_io.roles.schema.Schema"},
    "models._embedding": {"Embedding": "models._design.Design"},
    "models._treeges": {"Treege": "models._ensemble.Member"},
}


def _find(path: str) -> Any:
    module, _, name = f"{_PACKAGE}.{path}".rpartition(".")
    return getattr(importlib.import_module(module), name)


class _OldModules:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, rest = name.partition(".")
        known = package == _PACKAGE and rest in _OLD
        return ModuleSpec(name, self, is_package=True) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for name, now in _OLD[module.__name__.partition(".")[2]].items():
            setattr(module, name, _find(now) if isinstance(now, str) else namedtuple(name, now))


sys.meta_path.append(_OldModules())  # type: ignore[arg-type]


def released_params(params: dict[str, Any], is_sphere: bool | None) -> dict[str, Any]:
    """Name the method and the metric that were the defaults before 0.2, so a new fit is the same.

    ``is_sphere`` says where the estimator was fitted, if it holds a model.
    """
    params = {"method": "whiten", "metric": "euclidean", **params}
    if is_sphere is not None and params["metric"] is None:
        params["metric"] = "sphere" if is_sphere else "euclidean"
    return params


def upgraded_state(kind: type, state: dict[str, Any], version: int | None) -> dict[str, Any]:
    """Return today's state of an estimator that an earlier release pickled.

    The first release wrote no ``version``.
    """
    if version is None:
        state = _from_first_release(state)
    state = {name: from_plain(value) for name, value in state.items()}
    training = getattr(state.get("_fitted"), "training", None)
    taken = inspect.signature(kind).parameters
    released = released_params(state, training and training.schema.sphere)
    defaults = {name: parameter.default for name, parameter in taken.items()}
    return defaults | {name: value for name, value in released.items() if name in {*taken, *state}}


def _from_first_release(old: dict[str, Any]) -> dict[str, Any]:
    """Gather what an estimator had learnt into the one record that it has today."""
    state = dict(old)
    if "_input_roles" in state:
        state["_roles"] = _find("_api.estimators.columns.Roles")(*state.pop("_input_roles"))
    state.pop("_folder", None)
    if "_predictor" in state:
        state["_fitted"] = _model(state.pop("_cloud"), state.pop("_predictor"))
    for path, names in (
        ("models._ensemble.Ensemble", ("_tiled", "_members")),
        ("features._lag.Lagged", ("_tiled", "_digest", "_unordered")),
        ("models._deepkriging.Trained", ("_embedding", "_network", "_scaling", "_histograms")),
    ):
        if names[1] in state:
            state["_fitted"] = _find(path)(*(state.pop(name, None) for name in names))
    for name in {"_grids", "_map", "_support"} & state.keys():
        state["_fitted"] = state.pop(name)
    return state


def _model(training: Any, predictor: Any) -> dict[str, Any]:
    """Return the plain record that the second release had for the same model."""
    learner = predictor.model
    if not hasattr(predictor, "centring"):
        trend = {"record": "learner of raw features", "learner": learner}
        training = dataclasses.replace(training, holds_residuals=True)
    elif predictor.centring is None:
        trend = {"record": "linear trend", "coef": learner.coef, "root": learner.root}
    else:
        trend = {"record": "learner of whitened rows", "learner": learner}
        trend["centring"] = predictor.centring
    spread = predictor.spread._asdict()
    return {"record": "model", "training": training, "trend": trend, "spread": spread}
