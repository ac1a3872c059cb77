"""Spatial features for any learner, as scikit-learn transformers that accept Dask input."""

from dask_whiten.features._basis import Basis
from dask_whiten.features._eigenvectors import Eigenvectors
from dask_whiten.features._lag import SpatialLag
from dask_whiten.features._lasso import LassoSelector

__all__ = ["Basis", "Eigenvectors", "LassoSelector", "SpatialLag"]
