"""Compiled kernels. Arrays in, arrays out; nothing here imports Dask."""
