"""Rows to neighbourhoods and back: ``tile`` is one task with no Dask, ``graph`` is the stages."""
