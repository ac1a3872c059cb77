"""Measures of spatial correlation, and of how well a spatial model did."""

from ._local_moran import local_moran
from ._moran import moran
from ._report import report
from ._scores import scores
from ._variogram import variogram

__all__ = ["local_moran", "moran", "report", "scores", "variogram"]
