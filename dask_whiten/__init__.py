"""Exact Vecchia whitening of spatially correlated data on Dask."""

import importlib
from typing import TYPE_CHECKING, Any

from ._graph import Graph
from ._kriging import fill_gaps
from ._result import Whitened, open_zarr
from ._transformed import Transformed
from ._version import __version__
from ._whiten import whiten
from .kernels import Exponential, Matern, Separable, Spherical

if TYPE_CHECKING:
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
    "datasets",
    "diagnostics",
    "fill_gaps",
    "model_selection",
    "open_zarr",
    "whiten",
]

# These load on first use, so that workers and the command line do not import scikit-learn.
_MODULES = ("datasets", "diagnostics", "model_selection")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name == "SpatialRegressor":
        return importlib.import_module(f"{__name__}._regressor.estimator").SpatialRegressor
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
