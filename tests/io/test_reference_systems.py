"""Degrees, axes in km, and what a GeoTIFF keeps of where it lies."""

import dataclasses

import dask.array as da
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC

import dask_whiten as dw
from dask_whiten._io.output.columns import write_predictions
from dask_whiten._io.reference import Wanted
from dask_whiten._io.rows.opening import open_table
from dask_whiten.cli import main
from dask_whiten.diagnostics import moran, variogram
from tests.io.helpers import gather

KERNEL = dw.Exponential(100, 0.01)
FLAGS = ["--range", "100", "--nugget", "0.01", "--quiet"]
TWINS = pd.DataFrame({"lon": [220.0, -140.0], "lat": 5.0})


@pytest.fixture
def globe():
    lon, lat = np.arange(0, 360, 30.0), np.arange(-40, 41, 20.0)
    sst = np.sin(np.radians(lon)) + np.random.default_rng(0).normal(0, 0.1, (5, 12))
    coords = {
        "lon": ("lon", lon, {"units": "degrees_east", "bounds": "lon_bnds"}),
        "lat": ("lat", lat, {"units": "degrees_north"}),
    }
    return xr.Dataset({"sst": (("lat", "lon"), sst, {"units": "K"})}, coords)


def table_of(dataset):
    return dataset.to_dataframe(["lat", "lon"]).reset_index()


def kriged(w, new):
    new = w.transform(new)
    return new.recorrelate(np.zeros(len(new.X))).compute()


@pytest.mark.parametrize("coords", [("lon", "lat"), ("lat", "lon")])
def test_cf_degrees_select_the_sphere(globe, coords):
    rows = table_of(globe)
    w = dw.whiten(globe, coords, target="sst", kernel=dw.Exponential(nugget=0.1))
    expected = dw.whiten(rows, target="sst", kernel=dw.Exponential(nugget=0.1), metric="sphere")
    assert_array_equal(w.y, expected.y)
    assert_array_equal(kriged(w, TWINS), kriged(expected, TWINS))
    assert_array_equal(dw.whiten(globe, coords, target="sst", kernel=w.kernel).y, w.y)
    found = moran(globe, coords, "sst", permutations=0)
    assert found.statistic == moran(rows, values="sst", metric="sphere", permutations=0).statistic


@pytest.mark.parametrize("coords", [("lon", "lat"), ("lat", "lon")])
def test_a_range_in_degrees_keeps_its_numbers_and_wraps_new_longitudes(globe, coords, tmp_path):
    options = {"target": "sst", "kernel": KERNEL, "metric": "euclidean"}
    planar = dw.whiten(table_of(globe), coords, **options)
    w = dw.whiten(globe, coords, **options).to_zarr(tmp_path / "s.zarr")
    assert_array_equal(w.y, planar.y)
    assert_array_equal(kriged(w, TWINS), kriged(planar, TWINS)[[0, 0]])
    with pytest.raises(ValueError, match=r"metric='sphere'.*metric='euclidean'"):
        dw.whiten(globe, coords, target="sst", kernel=KERNEL)
    with pytest.raises(ValueError, match=r"metric='sphere'.*metric='euclidean'"):
        variogram(globe, coords, "sst", bins=[0, 25, 50])


def test_a_store_that_records_no_meridian_wraps_by_its_crs(globe):
    globe["spatial_ref"] = ((), 0, {"crs_wkt": pyproj.CRS(4326).to_wkt()})
    w = dw.whiten(globe, target="sst", kernel=KERNEL, metric="euclidean")
    expected = kriged(w, TWINS)
    assert expected[0] == expected[1]
    older = dataclasses.replace(w._training.schema, longitude=None, meridian=None)
    w._training = dataclasses.replace(w._training, schema=older)
    assert_array_equal(kriged(w, TWINS), expected)


@pytest.mark.parametrize("false_easting", [700.0, 700_000.0])
def test_axes_in_km_stay_in_km_and_in_place(tmp_path, false_easting):
    mapping = pyproj.CRS(2154).to_cf() | {"false_easting": false_easting}
    mapping["false_northing"] = false_easting / 700 * 6600
    del mapping["crs_wkt"]
    axes = {"x": 600.0 + np.arange(4), "y": 6800.0 + np.arange(3)}
    coords = {name: (name, values, {"units": "km"}) for name, values in axes.items()}
    t = (("y", "x"), np.ones((3, 4)), {"grid_mapping": "lambert"})
    scene = xr.Dataset({"t": t, "lambert": ((), 0, mapping)}, coords)
    table = open_table(scene, coords=("x", "y"))
    assert gather(table).iloc[0].tolist() == [600, 6800]
    in_metres = open_table(scene, coords=("x", "y"), wanted=Wanted(pyproj.CRS(2154).to_wkt()))
    assert_allclose(gather(in_metres), gather(table) * 1000, atol=0.01)
    write_predictions(tmp_path / "t.tif", {"p": da.arange(12.0)}, grid=table.grid)
    with rasterio.open(tmp_path / "t.tif") as raster:
        to_national = pyproj.Transformer.from_crs(raster.crs.to_wkt(), 2154, always_xy=True)
        assert_allclose(to_national.transform(*raster.xy(2, 0)), [600e3, 6800e3], atol=0.01)
        assert raster.read(1)[2, 0] == 0


def test_outputs_of_cf_degrees(globe, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    globe.isel(lon=slice(None, None, -1)).to_netcdf("in.nc")
    roles = ["--coords", "lon,lat", "--target", "sst", "--metric", "euclidean", *FLAGS]
    assert main(["fill", "in.nc", "out.tif", *roles]) == 0
    with rasterio.open("out.tif") as raster:
        assert (raster.crs.to_epsg(), raster.units) == (4326, ("K", "K"))
        assert raster.transform[:6] == (30, 0, -15, 0, -20, 50)
        assert_array_equal(raster.read(1), globe["sst"][::-1])
    assert open_table("out.tif", coords=("x", "y"), numbers=["sst"]).units == {"sst": "K"}
    assert main(["run", "in.nc", "s.zarr", *roles]) == 0
    assert main(["predict", "s.zarr", "in.nc", "out.nc", "--quiet"]) == 0
    predicted = xr.load_dataset("out.nc")
    assert predicted["prediction"].units == predicted["std"].units == "K"
    assert "bounds" not in predicted["lon"].attrs


def test_a_template_with_no_crs_takes_that_of_training(globe, tmp_path):
    scene = globe.rename(lon="x", lat="y").drop_attrs()
    template = xr.Dataset(coords={"x": [0.0, 10, 20], "y": [0.0, 10]})
    scene["spatial_ref"] = ((), 0, {"crs_wkt": pyproj.CRS(32610).to_wkt()})
    new = dw.whiten(scene, ("x", "y"), target="sst", kernel=KERNEL).transform(template)
    write_predictions(tmp_path / "v.tif", {"v": new.variance}, grid=new._grid)
    with rasterio.open(tmp_path / "v.tif") as raster:
        assert (raster.crs.to_epsg(), raster.shape) == (32610, (2, 3))


def test_a_template_in_cf_degrees_is_projected_to_the_training_crs(globe):
    template = globe.isel(lon=[0, 1], lat=[2, 3])
    table = open_table(template, coords=("lon", "lat"), wanted=Wanted(pyproj.CRS(3857).to_wkt()))
    to_mercator = pyproj.Transformer.from_crs(4326, 3857, always_xy=True)
    assert_allclose(gather(table).iloc[-1], to_mercator.transform(30, 20))


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_control_points_and_rpcs_are_kept(tmp_path):
    one, points = [1.0] + [0.0] * 19, [(0, 0, 10, 50), (0, 4, 10.2, 50), (3, 0, 10, 49.8)]
    rpcs = RPC(0, 100, 50, 0.1, one, np.roll(one, 2), 9, 9, 10, 0.1, one, np.roll(one, 1), 9, 9)
    located = {"gcps": [GroundControlPoint(*point) for point in points], "crs": 4326, "rpcs": rpcs}
    cells = np.arange(12, dtype="uint8").reshape(1, 3, 4)
    with rasterio.open(
        tmp_path / "a.tif", "w", "GTiff", 4, 3, 1, dtype="uint8", **located
    ) as raster:
        raster.write(cells)
    grid = open_table(tmp_path / "a.tif", coords=("x", "y")).grid
    write_predictions(tmp_path / "b.tif", {"p": da.arange(12.0)}, grid=grid)
    with rasterio.open(tmp_path / "a.tif") as before, rasterio.open(tmp_path / "b.tif") as after:
        assert [(p.row, p.col, p.x, p.y) for p in after.gcps[0]] == points
        assert (after.gcps[1].to_epsg(), after.rpcs) == (4326, before.rpcs)
        assert_array_equal(after.read(), cells)
