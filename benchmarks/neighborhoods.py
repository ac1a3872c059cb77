"""Lags and Moran's I of 10,000,000 points from Parquet, on two workers of 2 GB.

python -m benchmarks.neighborhoods
"""

import tempfile
from pathlib import Path

import dask.dataframe as dd

from dask_whiten import diagnostics
from dask_whiten.features import SpatialLag

from .cluster import measured, small_workers, write_parquet
from .scale import N

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary, small_workers() as client:
        folder = Path(temporary)
        source = write_parquet(client, folder / "points", N, 1)
        with measured(client, "SpatialLag, k = 5, 10 and 15, to Parquet", N):
            lags = SpatialLag(k=(5, 10, 15)).fit_transform(dd.read_parquet(source), "y")
            lags.to_parquet(folder / "lags")
        with measured(client, "moran", N):
            print(diagnostics.moran(source, values="y"))
        with measured(client, "local_moran", N):
            marked = (diagnostics.local_moran(source, values="y").cluster > 0).mean().compute()
        print(f"{marked:.1%} of rows are in a local cluster")
