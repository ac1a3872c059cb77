"""The Zarr store: its contents, and writing it safely. docs/store.md gives the format."""
