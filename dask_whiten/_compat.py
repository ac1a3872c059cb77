"""Loading the estimators of earlier releases, which had fewer parameters and other defaults.

The pickles of commit 259bcc3 also name its private modules and hold their objects. This is the one
module that knows those names. It is imported with the package, so it imports the rest only
when a pickle asks.
"""

import dataclasses
import importlib
import inspect
import sys
from collections import namedtuple
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each old class is today's, by its path, or a tuple that is gone, by its fields.
_OLD: dict[str, dict[str, str | list[str]]] = {
    "_cloud": {"Cloud": "_model.training_set.TrainingSet", "Tiled": "_engine.tiled.Tiled"},
    "_least_squares": {"LeastSquares": "_model.mean.least_squares.LeastSquares"},
    "_pipeline": {},
    "_pipeline.tiling": {"Layout": "_engine.graph.tiling.Layout"},
    "_regressor": {},
    "_regressor.estimator": {"SpatialRegressor": "_api.regressor.SpatialRegressor"},
    "_regressor.prediction": {
        "Backfitting": ["covariance", "model", "spread"],
        "Centring": "_model.mean.trends.Centring",
        "Whitening": ["schema", "covariance", "model", "centring", "spread"],
    },
    "_regressor.spread": {"Spread": ["scale", "shift"]},
    "_sampling": {"Subset": "_engine.sampling.Subset"},
    "_settings": {"Settings": "_engine.settings.Settings"},
    "_tile": {},
    "_tile.bundle": {"MemoryBundle": "_engine.tile.bundle.MemoryBundle"},
    "_tile.conditioning": {
        "Covariance": ["embedding", "height", "distance", "smoothness", "variance"]
    },
    "_tile.geometry": {"Embedding": "_engine.tile.embedding.Embedding"},
    "_tile.schema": {"Schema": "_engine.tile.schema.Schema"},
    "models._embedding": {"Embedding": "models._design.Design"},
    "models._treeges": {"Treege": "models._ensemble.Member"},
}


def _find(path: str) -> Any:
    module, _, name = f"{__package__}.{path}".rpartition(".")
    return getattr(importlib.import_module(module), name)


class _OldModules:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, rest = name.partition(".")
        known = package == __package__ and rest in _OLD
        return ModuleSpec(name, self, is_package=True) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for name, now in _OLD[module.__name__.partition(".")[2]].items():
            setattr(module, name, _find(now) if isinstance(now, str) else namedtuple(name, now))


sys.meta_path.append(_OldModules())  # type: ignore[arg-type]


def released_params(kind: type, params: dict[str, Any], fitted: Any) -> dict[str, Any]:
    """Complete the parameters of an estimator from before 0.2, so that it fits again as it did.

    ``fitted`` is what it has learnt, if anything.
    """
    taken = inspect.signature(kind).parameters
    defaults = {name: parameter.default for name, parameter in taken.items()}
    then = {"method": "whiten", "metric": "euclidean"}
    found = defaults | {name: then[name] for name in then.keys() & taken.keys()} | params
    if hasattr(fitted, "training") and found["metric"] is None:
        found["metric"] = "sphere" if fitted.training.schema.sphere else "euclidean"
    return found


def upgraded(estimator: Any, old: dict[str, Any]) -> dict[str, Any]:
    """Today's state of an estimator, from its released one."""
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


def _model(training: Any, predictor: Any) -> Any:
    from ._model.mean.trends import Linear, OnFeatures, OnWhitened
    from ._store.version_2 import upgraded_model

    trend: Any
    learner = predictor.model
    if not hasattr(predictor, "centring"):
        trend, training = OnFeatures(learner), dataclasses.replace(training, holds_residuals=True)
    elif predictor.centring is None:
        trend = Linear(learner.coef, learner.root)
    else:
        trend = OnWhitened(learner, predictor.centring)
    return upgraded_model(training, trend=trend, spread=predictor.spread)
