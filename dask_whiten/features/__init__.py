"""Spatial features for any learner, as scikit-learn transformers that accept Dask input."""

from ._basis import Basis
from ._eigenvectors import Eigenvectors
from ._lag import SpatialLag
from ._lasso import LassoSelector

__all__ = ["Basis", "Eigenvectors", "LassoSelector", "SpatialLag"]
