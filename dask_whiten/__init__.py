"""Exact Vecchia whitening of spatially correlated data on Dask."""

import importlib
from typing import Any

from ._graph import Graph
from ._result import Whitened, open_zarr
from ._transformed import Transformed
from ._version import __version__
from ._whiten import whiten
from .kernels import Exponential, Matern, Separable, Spherical

__all__ = [
    "Exponential",
    "Graph",
    "Matern",
    "Separable",
    "Spherical",
    "Transformed",
    "Whitened",
    "__version__",
    "datasets",
    "open_zarr",
    "whiten",
]

# These load on first use, so that workers and the command line do not import scikit-learn.
_MODULES = ("datasets",)


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
