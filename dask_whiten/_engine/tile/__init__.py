"""What one task does to one partition or one tile. Nothing here imports Dask."""
