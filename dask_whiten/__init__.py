"""Exact Vecchia whitening of spatially correlated data on Dask."""

import importlib
from typing import TYPE_CHECKING, Any

from . import _legacy  # noqa: F401
from ._api.fill import fill_gaps
from ._api.graph import Graph
from ._api.transformed import Transformed
from ._api.whiten import whiten
from ._api.whitened import Whitened, open_zarr
from ._base.fork import survive_forks as _survive_forks
from ._base.version import __version__
from .kernels import Adaptive, Exponential, Matern, Separable, Spherical

if TYPE_CHECKING:
    from . import datasets, diagnostics, features, model_selection, models
    from ._api.classifier import SpatialClassifier
    from ._api.regressor import SpatialRegressor, load
    from ._api.write_map import write_map
    from .model_selection._compare import compare

_survive_forks()

__all__ = [
    "Adaptive",
    "Exponential",
    "Graph",
    "Matern",
    "Separable",
    "SpatialClassifier",
    "SpatialRegressor",
    "Spherical",
    "Transformed",
    "Whitened",
    "__version__",
    "compare",
    "datasets",
    "diagnostics",
    "features",
    "fill_gaps",
    "load",
    "model_selection",
    "models",
    "open_zarr",
    "whiten",
    "write_map",
]

# These load on first use, so that workers and the command line do not import scikit-learn.
_MODULES = ("datasets", "diagnostics", "features", "model_selection", "models")
_HOMES = {
    "load": "_api.regressor",
    "SpatialClassifier": "_api.classifier",
    "SpatialRegressor": "_api.regressor",
    "write_map": "_api.write_map",
    "compare": "model_selection._compare",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
