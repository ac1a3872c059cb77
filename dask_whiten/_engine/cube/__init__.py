"""Cutting a cube into overlapping windows, and joining their results. Nothing here knows Dask."""
