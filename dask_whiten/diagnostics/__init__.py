"""Measures of how well a spatial model did."""

from dask_whiten.diagnostics._scores import scores

__all__ = ["scores"]
