"""Models, maps, stores and commands follow a covariate through time, against a sampled column."""

import pickle

import netCDF4  # noqa: F401  (its first import warns, which must not fall inside a test)
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge

import dask_whiten as dw
from dask_whiten.cli import main
from tests.io.timed_covariates import (
    DAYS,
    GIVEN,
    ROWS,
    TRAIN,
    XY,
    by_xarray,
    cube,
    fitted,
    saved,
)

pytestmark = pytest.mark.usefixtures("one_thread")
NEW = ROWS[:30].assign(x=ROWS["y"][:30], y=ROWS["x"][:30])


@pytest.fixture(scope="module")
def by_column():
    """Fit on a column that xarray has sampled."""
    rows = TRAIN.assign(air=by_xarray(cube(), ROWS))
    return dw.SpatialRegressor(None, XY, **GIVEN).fit(rows, "z")


@pytest.fixture(scope="module")
def expected(by_column):
    return by_column.predict(NEW.assign(air=by_xarray(cube(), NEW)))


def test_a_constant_does_not_replace_a_training_column():
    with pytest.raises(ValueError, match=r"'air' is a constant.*when you predict"):
        fitted(1.0, TRAIN.assign(air=TRAIN["x"] ** 2))


def test_rows_with_no_layer_are_counted_and_get_no_prediction(expected):
    counted = r"20 in 'air' \(20 at a time outside its 5 layers of a day each, 2021-01-01 to"
    with pytest.warns(UserWarning, match=counted):
        model = fitted(cube()[:5])
    with pytest.warns(UserWarning, match="'air' is missing in 5 of 30 rows, at a time outside"):
        assert_array_equal(np.isnan(model.predict(NEW)), NEW["time"] == DAYS[5])
    with pytest.raises(ValueError, match="no layer for the map of 2021-01-06"):
        model.predict_grid(resolution=2, time=DAYS[4:])


@pytest.mark.parametrize("form", ["file", "array", "lazy"])
def test_a_saved_model_follows_time(form, expected, tmp_path):
    rasters = {"file": saved(cube(), tmp_path / "a.nc"), "array": cube(), "lazy": cube().chunk()}
    model = fitted(rasters[form])
    model.save(tmp_path / "model.zarr")
    for each in (model, pickle.loads(pickle.dumps(model)), dw.load(tmp_path / "model.zarr")):
        assert_allclose(each.predict(NEW), expected)


def test_each_date_of_a_map_has_its_layer(by_column):
    grid = fitted(cube()).predict_grid(like=cube()[0], time=DAYS[[4, 1]])["prediction"]
    cells = grid.to_dataframe().reset_index()
    rows = cells[[*XY, "time"]].assign(air=by_xarray(cube(), cells))
    assert_allclose(cells["prediction"], by_column.predict(rows))


def test_a_store_transforms_new_rows(tmp_path):
    roles = {"coords": XY, "target": "z", **GIVEN}
    dw.whiten(TRAIN, covariates={"air": cube()}, **roles).to_zarr(tmp_path / "w.zarr")
    plain = dw.whiten(TRAIN.assign(air=by_xarray(cube(), ROWS)), features=["air"], **roles)
    found = dw.open_zarr(tmp_path / "w.zarr").transform(NEW)
    assert_allclose(found.X, plain.transform(NEW.assign(air=by_xarray(cube(), NEW))).X, atol=1e-9)


def test_gaps_are_filled_from_their_own_layer():
    is_gap = np.random.default_rng(3).random(cube().shape) < 0.2
    scene = xr.Dataset({"z": (2 * cube() + np.sin(cube()["x"])).where(~is_gap), "air": cube()})
    found = dw.fill_gaps(scene[["z"]], XY, target="z", covariates={"air": cube()}, **GIVEN)
    assert_allclose(found["z"], dw.fill_gaps(scene, XY, target="z", features="air", **GIVEN)["z"])


def test_a_learner_that_keeps_rows_with_no_layer_says_so():
    with pytest.warns(UserWarning, match="'air' is missing in 20 of 120 rows, at a time outside"):
        fitted(cube()[:5], estimator=Ridge())
    with pytest.raises(ValueError, match="'air' has no layer for any row"):
        fitted(cube(DAYS + pd.Timedelta("365D")), estimator=Ridge())


def test_a_learner_gets_each_rows_layer():
    by_learner = fitted(cube(), estimator=Ridge()).learner_input(NEW)
    assert_allclose(by_learner["air"], by_xarray(cube(), NEW))


@pytest.mark.slow
def test_worker_processes_follow_time(expected, tmp_path, client):
    for k in range(2):
        saved(cube()[3 * k : 3 * k + 3], tmp_path / f"{k}.nc")
    for raster in (str(tmp_path / "*.nc"), cube()):
        model = fitted(raster)
        assert_allclose(model.predict(NEW), expected)
    assert np.isfinite(model.predict_grid(like=cube()[0], time=DAYS[:2])["prediction"]).all()


def test_the_commands_follow_time(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(cube(), "a.nc")
    TRAIN.to_csv("train.csv", index=False)
    roles = ["--coords=x,y", "--target=z", "--time=time", "--covariates=a.nc", "--quiet"]
    assert main(["fit", "train.csv", "model.zarr", *roles]) == 0
    assert main(["grid", "model.zarr", "map.nc", "--like=a.nc", "--at=2021-01-02,2021-01-05"]) == 0
    with xr.open_dataset("map.nc") as grid:
        cells = grid["prediction"].to_dataframe().reset_index()
    rows = cells[[*XY, "time"]].assign(air=by_xarray(cube(), cells))
    assert_allclose(cells["prediction"], dw.load("model.zarr").predict(rows), rtol=1e-5)
