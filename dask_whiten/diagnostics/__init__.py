"""Measures of spatial correlation, and of how well a spatial model did."""

from dask_whiten.diagnostics._local_moran import local_moran
from dask_whiten.diagnostics._moran import moran
from dask_whiten.diagnostics._report import report
from dask_whiten.diagnostics._scores import scores
from dask_whiten.diagnostics._variogram import variogram

__all__ = ["local_moran", "moran", "report", "scores", "variogram"]
