"""``row_order="random"``."""

import dask
import dask.dataframe as dd
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import dask_whiten as dw
from dask_whiten._engine.tile import routing
from tests.fields import waves

FRAME = waves(1_500).sort_values("lon", ignore_index=True)
FRAME.loc[::7, "z"] = np.nan
OPTIONS = {"target": "z", "features": ["a"], "kernel": dw.Exponential(0.1, 0.2), "tile_size": 200}
pytestmark = pytest.mark.filterwarnings("ignore:.*ropped")


@pytest.mark.parametrize("context", [False, True])
def test_it_has_the_same_rows_and_every_slice_is_a_fair_sample(one_thread, context):
    ordered = dw.whiten(FRAME, context=context, **OPTIONS)
    w = dw.whiten(FRAME, context=context, row_order="random", **OPTIONS)
    row = w.row.compute()
    back = np.argsort(row)
    for name in ("X", "y", "variance", "row"):
        assert_array_equal(getattr(w, name).compute()[back], getattr(ordered, name))
    assert_array_equal(w.graph.neighbors.compute()[back], ordered.graph.neighbors)
    assert w.X.chunks == ordered.X.chunks
    assert_array_equal(w.to_dataframe().compute().index, row)
    assert abs(FRAME["lon"].to_numpy()[row[:1_200]].reshape(12, 100).mean(axis=1) - 0.5).max() < 0.1


def test_the_order_is_the_same_for_any_partitioning_and_tiling(client, tmp_path, monkeypatch):
    stored = dw.whiten(dd.from_pandas(FRAME, 7), row_order="random", **OPTIONS)
    stored.to_zarr(tmp_path / "w.zarr")
    monkeypatch.setattr(routing, "FAN", 3)  # so that the rows go through relays
    with dask.config.set(scheduler="synchronous"):
        w = dw.whiten(FRAME, row_order="random", scratch=tmp_path, **OPTIONS)
        assert_array_equal(xr.open_zarr(tmp_path / "w.zarr")["X"], w.X)
        assert_array_equal(dw.open_zarr(tmp_path / "w.zarr").row, w.row)
        one_tile = dw.whiten(FRAME, target="z", kernel=w.kernel, row_order="random")
        assert_array_equal(one_tile.row, w.row)
