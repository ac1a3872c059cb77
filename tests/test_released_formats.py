"""Stores from earlier releases open whole and predict the same. Never rewrite the fixture."""

import json
import shutil
from pathlib import Path

import pandas as pd
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dask_whiten as dw
from dask_whiten._kriging import krige


def test_format_version_1(tmp_path):
    """The store has several tiles, a split pile, dates, a category, noise and a dropped row."""
    shutil.unpack_archive(Path(__file__).parent / "data/format_1.zip", tmp_path)
    expected = json.loads((tmp_path / "expected.json").read_text())
    w = dw.open_zarr(tmp_path / "store.zarr")
    assert w.feature_names == expected["feature_names"]
    assert w.kernel == dw.Separable(
        dw.Matern(smoothness=1.2, range=0.4, nugget=0.1, anisotropy=(30, 2), variance=3),
        dw.Exponential(range=5),
    )
    for name in ("X", "y", "variance", "row"):
        assert_array_equal(getattr(w, name), expected[name])
        assert_array_equal(xr.open_zarr(tmp_path / "store.zarr")[name], expected[name])
    assert_array_equal(w.graph.order, expected["order"])
    assert_array_equal(w.graph.neighbors, expected["neighbors"])
    for name, values in krige(w, w.transform(pd.DataFrame(expected["new"]))).items():
        assert_allclose(values, expected[name], rtol=1e-9)
