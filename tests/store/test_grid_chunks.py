"""Chunks that hold only the fill value, which Zarr leaves out unless it is told otherwise."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import dask_whiten as dw
from dask_whiten._io.grid import EVERY_CHUNK, Grid

CELLS = xr.Dataset(
    {"t": (("lat", "lon"), np.random.default_rng(0).normal(size=(4, 5)))},
    {"lat": np.arange(4), "lon": np.arange(5.0)},
)
GRID = CELLS.expand_dims(level=[0]).assign_coords(
    member=0, c=("lon", np.full(5, np.nan)), land=(("lat", "lon"), np.zeros((4, 5), bool))
)


def whiten(grid):
    return dw.whiten(grid, target="t", kernel=dw.Exponential(2, 0.1))


def assert_has_the_grid(path):
    xr.testing.assert_equal(
        dw.open_zarr(path).to_grid().coords.to_dataset(), GRID.coords.to_dataset()
    )


@pytest.fixture
def path(tmp_path):
    whiten(GRID).to_zarr(tmp_path / "w.zarr")
    return tmp_path / "w.zarr"


def test_they_are_written_and_their_loss_is_an_error(path):
    assert_has_the_grid(path)
    (path / "grid/level/c/0").unlink()
    with pytest.raises(ValueError, match="is damaged"):
        dw.open_zarr(path)


def test_an_early_store_opens_without_them_but_not_without_an_axis(path):
    path = path.rename(path.with_name("early.zarr"))  # this process has seen the other's root
    for file in (path / "zarr.json", path / "grid/zarr.json"):
        root = json.loads(file.read_text())
        members = (root.get("consolidated_metadata") or {}).get("metadata", {})
        del members.get("grid", root)["attributes"][EVERY_CHUNK]
        root["attributes"].get("dask_whiten", {})["format_version"] = 3
        file.write_text(json.dumps(root))
    for chunk in ("level/c/0", "member/c", "c/c/0", "land/c/0/0"):
        (path / "grid" / chunk).unlink()
    assert_has_the_grid(path)
    (path / "grid/lat/c/0").unlink()
    with pytest.raises(ValueError, match="is damaged"):
        dw.open_zarr(path)


def test_a_store_that_does_not_open_replaces_nothing(path, monkeypatch):
    def unreadable(*_):
        raise ValueError("no such calendar")

    with monkeypatch.context() as patch, pytest.raises(ValueError, match="no such calendar"):
        patch.setattr(Grid, "load", unreadable)
        whiten(-CELLS).to_zarr(path, overwrite=True)
    assert_array_equal(dw.open_zarr(path).y, whiten(GRID).y)
