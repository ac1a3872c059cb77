"""Exact Vecchia whitening of spatially correlated data on Dask."""

import importlib
from typing import TYPE_CHECKING, Any

from ._kriging import fill_gaps
from ._results.graph import Graph
from ._results.transformed import Transformed
from ._results.whitened import Whitened, open_zarr
from ._version import __version__
from ._whiten import whiten
from .kernels import Exponential, Matern, Separable, Spherical

if TYPE_CHECKING:
    from . import datasets, diagnostics, features, model_selection, models
    from ._comparison import compare
    from ._regressor.estimator import SpatialRegressor

__all__ = [
    "Exponential",
    "Graph",
    "Matern",
    "Separable",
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
    "model_selection",
    "models",
    "open_zarr",
    "whiten",
]

# These load on first use, so that workers and the command line do not import scikit-learn.
_MODULES = ("datasets", "diagnostics", "features", "model_selection", "models")
_HOMES = {"SpatialRegressor": "_regressor.estimator", "compare": "_comparison"}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
