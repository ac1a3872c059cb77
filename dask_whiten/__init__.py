"""Exact Vecchia whitening of spatially correlated data on Dask."""
