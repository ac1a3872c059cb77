"""``weights`` in an average, and the areas of a grid's cells."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import dask_whiten as dw
from dask_whiten.cli import main
from tests.fields import field, kriging_covariance
from tests.oracles import correlation, with_intercept

pytestmark = pytest.mark.usefixtures("one_thread")
ROWS = field(160)
TRAIN, NEW = ROWS[:100], ROWS[100:].drop(columns="z")
WEIGHTS = np.random.default_rng(0).gamma(0.5, size=60)
LON, LAT = np.arange(0.0, 360, 30), np.array([80.0, 60, 30, 10, 0, -5])


@pytest.fixture(scope="module")
def model():
    kernel = dw.Exponential(0.2, 0.15, variance=4)
    return dw.SpatialRegressor(kernel=kernel, n_neighbors=100).fit(TRAIN, "z")


@pytest.fixture(scope="module")
def globe():
    rows = TRAIN.assign(lon=360 * TRAIN["lon"], lat=180 * TRAIN["lat"] - 90)
    kernel = dw.Exponential(5000, 0.1)
    model = dw.SpatialRegressor(features=[], kernel=kernel, metric="sphere")
    return model.fit(rows, rows["lat"] / 10 + rows["z"])


def grid(lat=LAT):
    return xr.Dataset({"a": (("lat", "lon"), np.ones((len(lat), 12)))}, {"lat": lat, "lon": LON})


def areas(south, north):
    """Measure cells between these parallels, a degree wide, by geodesics."""
    outlines = shapely.segmentize(shapely.box(0, south, 1, north), 0.01)
    return [pyproj.Geod(ellps="WGS84").geometry_area_perimeter(each)[0] for each in outlines]


def test_a_weighted_average_is_that_of_dense_algebra(model):
    dense = 4 * correlation(ROWS[["lon", "lat"]].to_numpy(), 0.2, 0.15)
    errors = kriging_covariance(dense, with_intercept(ROWS, "a"), ROWS.index >= 100)
    side = np.where(NEW["lon"] < 0.5, "west", "east")
    found = model.predict_average(NEW.assign(side=side, area=WEIGHTS), "side", weights="area")
    for name, (mean, std) in found[["mean", "std"]].iterrows():
        w = WEIGHTS * (side == name) / WEIGHTS[side == name].sum()
        assert mean == pytest.approx(w @ model.predict(NEW))
        assert std == pytest.approx((w @ errors @ w) ** 0.5, rel=0.04)

    wide = NEW.assign(side=side, people=WEIGHTS)
    for X, by, weights in (
        (NEW, side, WEIGHTS),
        (wide, side, "people"),
        (wide, "side", WEIGHTS),
        (dd.from_pandas(wide, npartitions=3), "side", "people"),
    ):
        assert_allclose(model.predict_average(X, by, weights=weights), found)


def test_weights_may_be_a_feature_and_bad_ones_are_named(model):
    new = NEW.assign(a=WEIGHTS)
    expected = np.average(model.predict(new), weights=WEIGHTS)
    assert model.predict_average(new, weights="a")["mean"].item() == pytest.approx(expected)
    with pytest.warns(UserWarning, match="leave out 1 row with no weight"):
        found = model.predict_average(NEW, weights=np.append(np.nan, WEIGHTS[1:]))
    assert_allclose(found, model.predict_average(NEW[1:], weights=WEIGHTS[1:]))
    with pytest.warns(UserWarning, match="Every weight is 0 in 1 group"):
        found = model.predict_average(NEW, WEIGHTS > 1, weights=WEIGHTS > 1)
    assert found["mean"].isna().tolist() == [True, False]
    for weights, message in [
        (-WEIGHTS, "is negative"),
        (0 * WEIGHTS, "0 in every row"),
        (WEIGHTS[1:], "one number for each row"),
        (pd.Series(WEIGHTS, NEW.index[::-1]), "same index in different orders"),
        (np.full(60, "big"), "'big'"),
        ("aera", "no column 'aera'"),
        ("area", "no column 'area', and is no grid in a known reference system"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict_average(NEW, weights=weights)


def test_a_grid_in_degrees_is_weighted_by_area(globe):
    cells = globe.predict(grid()).reshape(6, 12).mean(axis=1)
    bands = areas([70, 45, 20, 5, -2.5, -7.5], [90, 70, 45, 20, 5, -2.5])
    found = globe.predict_average(grid(), weights="area")["mean"].item()
    assert found == pytest.approx(np.average(cells, weights=bands))
    even = np.arange(75.0, -30, -20)
    table = grid(even).to_dataframe().reset_index()
    expected = np.average(globe.predict(table), weights=np.repeat(areas(even - 10, even + 10), 12))
    for X in (grid(even), table):
        assert globe.predict_average(X, weights="area")["mean"].item() == pytest.approx(expected)
        assert globe.predict_average(X)["mean"].item() == pytest.approx(expected)
    equal = globe.predict_average(table, weights=np.ones(len(table)))["mean"].item()
    assert equal == pytest.approx(globe.predict(table).mean()) != expected
    scattered = NEW.assign(lon=360 * NEW["lon"], lat=80 * NEW["lat"])
    found = globe.predict_average(scattered)["mean"].item()
    assert found == pytest.approx(globe.predict(scattered).mean())


def test_a_grid_in_degrees_under_a_projected_model():
    rows = pd.DataFrame({"x": 4e6 * TRAIN["lon"], "y": 4e6 + 6e6 * TRAIN["lat"], "z": TRAIN["z"]})
    model = dw.SpatialRegressor(coords=("x", "y"), kernel=dw.Exponential(1e6, 0.1))
    model.fit(rows, "z", crs="EPSG:3857")
    lat = xr.Variable("lat", [40.0, 50, 60], {"units": "degrees_north"})
    lon = xr.Variable("lon", [5.0, 15, 25], {"units": "degrees_east"})
    cells = xr.Dataset({"a": (("lat", "lon"), np.ones((3, 3)))}, {"lat": lat, "lon": lon})
    expected = np.average(
        model.predict(cells), weights=np.repeat(areas([35, 45, 55], [45, 55, 65]), 3)
    )
    assert model.predict_average(cells, weights="area")["mean"].item() == pytest.approx(expected)


def test_the_command_takes_a_column_a_raster_or_the_cells(globe, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    people = np.random.default_rng(1).random((6, 12))
    cells = grid(np.arange(75.0, -30, -20)).assign(people=(("lat", "lon"), people))
    cells.to_netcdf("cells.nc")
    cells[["people"]].to_netcdf("people.nc")
    globe.save("m.zarr")
    weighted = np.average(globe.predict(cells), weights=people.ravel())
    by_area = globe.predict_average(cells, weights="area")["mean"].item()
    words = ["predict", "m.zarr", "cells.nc", "out.csv", "--overwrite", "--quiet", "--weights"]
    for weights, expected in (("people", weighted), ("people.nc", weighted), ("area", by_area)):
        assert main([*words, weights, "--average"]) == 0
        assert pd.read_csv("out.csv")["mean"].item() == pytest.approx(expected)
    assert main([*words, "area"]) != 0
    assert "Give --average or --by" in capsys.readouterr().err
