"""The stages as Dask computations over tiles."""
