"""The objects that `whiten`, `open_zarr` and `Whitened.transform` return."""
