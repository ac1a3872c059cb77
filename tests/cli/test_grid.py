"""``dask-whiten grid``, with its outputs opened by GDAL."""

import shlex

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from matplotlib.image import imread

import dask_whiten as dw
from dask_whiten.cli import main

GIVEN = "--target t --range 400 --nugget 0.01 --n-neighbors 5 --quiet"
DEGREES = f"rows.nc {{}} --coords lon,lat --metric sphere {GIVEN}"


def grid(words):
    return main(["grid", *shlex.split(words)])


@pytest.fixture(autouse=True)
def rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lon, lat = np.random.default_rng(0).uniform([-125, 40], [-120, 43], (150, 2)).T
    x, y = pyproj.Transformer.from_crs(4326, 32610, always_xy=True).transform(lon, lat)
    frame = pd.DataFrame({"lon": lon, "lat": lat, "x": x, "y": y, "t": lon + 3 * lat})
    frame.assign(day=np.arange(150) % 5).to_csv("rows.csv", index=False)
    dataset = frame.to_xarray()
    dataset["t"].attrs["units"] = "K"
    dataset.to_netcdf("rows.nc")
    return frame


@pytest.fixture
def model(rows):
    model = dw.SpatialRegressor(kernel=dw.Exponential(400, 0.01), n_neighbors=5, metric="sphere")
    return model.fit("rows.nc", "t")


def test_a_geotiff_is_tiled_and_compressed_with_overviews_and_a_preview(model):
    flags = "--resolution 0.01 --bounds -125,40,-119,43 --max-distance 10 --preview"
    assert grid(f"{DEGREES.format('map.tif')} {flags} --dtype float32") == 0
    with rasterio.open("map.tif") as raster:
        assert raster.crs == "EPSG:4326" and raster.bounds == (-125, 40, -119, 43)
        assert raster.descriptions == ("prediction", "std") and raster.units == ("K", "K")
        assert raster.profile["tiled"] and raster.profile["compress"] == "deflate"
        assert raster.overviews(2) == [2, 4] and np.isnan(raster.nodata)
        cells, halved = raster.read(), raster.read(1, out_shape=(150, 300))
    expected = model.predict_grid(0.01, (-125, 40, -119, 43), max_distance=10).to_array()
    np.testing.assert_array_equal(cells, expected.astype("float32"))
    means = xr.DataArray(cells[0]).coarsen(dim_0=2, dim_1=2).mean()
    np.testing.assert_allclose(halved, means, atol=1e-5)
    assert len(np.unique(imread("map.png").reshape(-1, 4)[::7], axis=0)) > 200


@pytest.mark.slow
@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3413", "EPSG:2226"])
def test_each_format_of_a_saved_model_lies_in_the_same_place(model, crs):
    model.save("model.zarr")
    size = 0.5 if crs == "EPSG:4326" else 50_000
    expected = model.predict_grid(size, crs=crs).compute()
    for name in ("map.tif", "map.nc", "map.zarr"):
        assert grid(f"model.zarr {name} --resolution {size} --crs {crs} --quiet") == 0
    xr.testing.assert_equal(xr.open_zarr("map.zarr").set_coords("spatial_ref"), expected)
    project = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    for name in ("map.tif", "netcdf:map.nc:prediction"):
        with rasterio.open(name) as raster:
            assert raster.crs == crs and raster.units[0] == "K" and np.isnan(raster.nodata)
            np.testing.assert_array_equal(raster.read(1), expected["prediction"])
            lon, lat = project(*raster.xy(2, 3), direction="INVERSE")
        at_centre = model.predict(pd.DataFrame({"lon": [lon], "lat": [lat]}))
        np.testing.assert_allclose(expected["prediction"][2, 3], at_centre, rtol=1e-7)


def test_crs_also_declares_a_table_that_names_none(rows, capsys):
    flags = "--target t --kernel matern --n-neighbors 5 --quiet --crs EPSG:32610 --resolution 5e4"
    assert grid(f"rows.csv a.tif --coords x,y {flags}") == 0
    assert grid(f"rows.csv b.tif --coords lat,lon {flags}") == 0
    with rasterio.open("a.tif") as a, rasterio.open("b.tif") as b:
        assert a.crs == b.crs == "EPSG:32610" and a.bounds == b.bounds
        np.testing.assert_allclose(a.read(1)[1:-1, 1:-1], b.read(1)[1:-1, 1:-1], atol=0.1)
    rows.assign(x=rows["lon"], y=rows["lat"]).to_csv("unclear.csv")
    assert grid(f"unclear.csv c.tif --coords x,y {flags}") == 1
    assert "--input-crs EPSG:4326" in capsys.readouterr().err
    assert grid(f"unclear.csv c.tif --coords x,y {flags} --input-crs EPSG:4326") == 0
    with rasterio.open("b.tif") as b, rasterio.open("c.tif") as c:
        np.testing.assert_array_equal(b.read(), c.read())


def test_times_and_several_targets_from_a_whitened_store():
    fit = f"--coords lon,lat --metric sphere --time day --time-range 3 {GIVEN} --target t,x"
    assert main(["run", "rows.csv", "w.zarr", *fit.split()]) == 0
    assert grid(f"rows.csv a.nc {fit} --resolution 1 --at 1,2.5 --n-predict-neighbors 5") == 0
    assert grid("w.zarr b.nc --resolution 1 --time 2.5 --quiet") == 0
    a, b = xr.load_dataset("a.nc"), xr.load_dataset("b.nc")
    assert {"prediction_t", "std_t", "prediction_x", "std_x"} <= {*a}
    xr.testing.assert_allclose(a.sel(time=2.5), b)
    assert grid("w.zarr b.tif --resolution 1 --at 2.5 --quiet") == 0
    with rasterio.open("b.tif") as raster:
        assert raster.count == 4 and raster.tags()["time"] == "2.5"


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("rows.nc map.tif --resolution 1", "needs --coords and --target"),
        (DEGREES.format("map.tif"), "resolution= must be"),
        (DEGREES.format("map.csv --resolution 1"), "End it in .tif"),
        (DEGREES.format("rows.nc --resolution 1 --overwrite"), "overlaps the input"),
        (DEGREES.format("map.tif --resolution 1 --features x"), "--covariates NAME=PATH"),
        (DEGREES.format("map.tif --resolution 1 --time x"), "pass time= (--at TIME)"),
        (DEGREES.format("map.tif --resolution 1 --bounds 4e5,4e6,5e5,5e6"), "in degrees"),
        (DEGREES.format("map.tif --resolution 1 --preview old.png"), "old.png exists"),
        ("model.zarr map.tif --resolution 1 --where 't > 0'", "--where would change nothing"),
        ("model.zarr model.zarr --resolution 1 --overwrite", "overlaps the input"),
    ],
)
def test_refusals(words, said, capsys, tmp_path, request):
    if "model" in words:
        request.getfixturevalue("model").save("model.zarr")
    (tmp_path / "old.png").write_text("precious")
    before = sorted(tmp_path.iterdir())
    assert grid(words) == 1
    assert said in capsys.readouterr().err and sorted(tmp_path.iterdir()) == before
