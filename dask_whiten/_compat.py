"""Pickles from commit 259bcc3 name its private modules. This finds their classes again."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "_cloud": {"Cloud": "_model.training_set.TrainingSet", "Tiled": "_engine.tiled.Tiled"},
    "_least_squares": {"LeastSquares": "_model.least_squares.LeastSquares"},
    "_pipeline": {},
    "_pipeline.tiling": {"Layout": "_engine.graph.tiling.Layout"},
    "_regressor": {},
    "_regressor.estimator": {"SpatialRegressor": "_api.regressor.SpatialRegressor"},
    "_regressor.prediction": {
        name: f"_model.trends.{name}" for name in ("Backfitting", "Centring", "Whitening")
    },
    "_regressor.spread": {"Spread": "_model.spread.Spread"},
    "_sampling": {"Subset": "_engine.sampling.Subset"},
    "_settings": {"Settings": "_engine.settings.Settings"},
    "_tile": {},
    "_tile.bundle": {"MemoryBundle": "_engine.tile.bundle.MemoryBundle"},
    "_tile.conditioning": {"Covariance": "_engine.tile.conditioning.Covariance"},
    "_tile.geometry": {"Embedding": "_engine.tile.embedding.Embedding"},
    "_tile.schema": {"Schema": "_engine.tile.schema.Schema"},
    "models._embedding": {"Embedding": "models._design.Design"},
    "models._treeges": {"Treege": "models._ensemble.Treege"},
}


class _OldModules:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        known = name.removeprefix(f"{__package__}.") in _MOVED and name.startswith(__package__)
        return ModuleSpec(name, self, is_package=True) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for old, home in _MOVED[module.__name__.partition(".")[2]].items():
            path, _, name = f"{__package__}.{home}".rpartition(".")
            setattr(module, old, getattr(importlib.import_module(path), name))


sys.meta_path.append(_OldModules())  # type: ignore[arg-type]
