"""Rasters sampled at the rows, against SciPy and rasterio."""

import pickle

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

import dask_whiten as dw
from dask_whiten._io.rows.opening import open_table
from dask_whiten._io.rows.table import ReadOptions
from dask_whiten.cli import main
from tests.io.helpers import gather, write_tiff

UTM = "EPSG:32612"
TRANSFORM = rasterio.Affine(100, 0, 300_000, 0, -100, 4_103_000)
X, Y = 300_050 + 100 * np.arange(40.0), 4_102_950 - 100 * np.arange(30.0)
CELLS = np.random.default_rng(0).integers(0, 900, (30, 40)).astype(np.int16)
KERNEL = dw.Exponential(range=1, nugget=0.1)


def sample(raster, x, y, **options):
    options = ReadOptions.from_user(covariates={"h": raster}, **options)
    table = open_table(pd.DataFrame({"x": x, "y": y}), coords=("x", "y"), options=options)
    return gather(table)["h"].to_numpy(float)


def points(n=200):
    rng = np.random.default_rng(1)
    return rng.uniform(X[0], X[-1], n), rng.uniform(Y[-1], Y[0], n)


def bilinear(x, y):
    return RegularGridInterpolator((Y, X), CELLS.astype(float))((y, x))


def in_degrees(x, y):
    return pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform(x, y)


def array():
    crs = {"spatial_ref": ((), 0, {"crs_wkt": pyproj.CRS(UTM).to_wkt()})}
    return xr.DataArray(CELLS, {"y": Y, "x": X, **crs}, ("y", "x"), name="height")


@pytest.fixture
def dem(tmp_path):
    return write_tiff(tmp_path / "dem.tif", CELLS, TRANSFORM, UTM)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["tiff", "netcdf", "array", "flipped", "lazy"])
def test_bilinear_across_windows_and_systems(form, dem, tmp_path, monkeypatch):
    monkeypatch.setattr("dask_whiten._io.rows.covariates._WINDOW", 16)
    array().to_dataset().assign(other=-array()).to_netcdf(tmp_path / "two.nc")
    raster = {
        "tiff": dem,
        "netcdf": f"{tmp_path}/two.nc:height",
        "array": array(),
        "flipped": array()[::-1, ::-1].T,
        "lazy": array().chunk(20).expand_dims("band"),
    }[form]
    x, y = points()
    np.testing.assert_allclose(sample(raster, x, y), bilinear(x, y), atol=1e-7)
    found = sample(raster, *in_degrees(x, y), crs=4326)
    np.testing.assert_allclose(found, bilinear(x, y), atol=1e-3)


def test_classes_take_the_cell_that_rasterio_does(tmp_path):
    turned = TRANSFORM @ rasterio.Affine.rotation(20)
    x, y = turned @ tuple(np.random.default_rng(2).uniform(0, 30, (2, 99)))
    path = write_tiff(tmp_path / "turned.tif", CELLS, turned, UTM)
    with rasterio.open(path) as raster:
        expected = np.ravel(list(raster.sample(zip(x, y, strict=True))))
    np.testing.assert_array_equal(sample(path, x, y, categorical="h"), expected)


def test_edges_and_empty_cells(tmp_path):
    cells = np.int16([[10, 20, -1], [30, 40, 50]])
    path = write_tiff(tmp_path / "a.tif", cells, rasterio.Affine(2, 0, 0, 0, -2, 4), UTM, nodata=-1)
    expected = {
        (0, 4): 10,  # a corner
        (6, 0): 50,
        (2, 3.9): 15,  # beyond the outer centres
        (6.01, 1): np.nan,
        (1, -0.01): np.nan,
        (4.1, 3): np.nan,  # in the empty cell
        (3.9, 3): 20,  # beside it
        (4, 1.5): (20 * 0.125 + 90 * 0.375) / 0.875,
    }
    x, y = np.transpose(list(expected))
    np.testing.assert_allclose(sample(path, x, y), list(expected.values()))
    np.testing.assert_array_equal(sample(path, [1, 2], [1, 1], na_values={"h": 30}), [np.nan, 40])


@pytest.mark.parametrize("masked", [False, True])
def test_an_array_from_a_file_stays_in_it(masked, tmp_path):
    path = write_tiff(tmp_path / "a.tif", CELLS, TRANSFORM, UTM, nodata=CELLS[0, 0])
    with rioxarray.open_rasterio(path, masked=masked, cache=False) as raster:
        options = ReadOptions.from_user(covariates={"h": raster})
        table = open_table(
            pd.DataFrame({"x": X[:2], "y": Y[0]}), coords=("x", "y"), options=options
        )
        assert table.paths == (str(path),)
        assert len(pickle.dumps(table.rasters["h"].cells)) < CELLS.nbytes
        np.testing.assert_array_equal(gather(table)["h"], [np.nan, CELLS[0, 1]])


def test_a_global_raster_has_no_seam():
    lon = np.arange(0, 360, 90.0)
    world = xr.DataArray([[0, 10, 20, 30]] * 2, {"lat": [-45, 45], "lon": lon}, ("lat", "lon"))
    found = sample(world, [-45, 315, 351, -180, 369], [0] * 5, crs=4326)
    np.testing.assert_allclose(found, [15, 15, 3, 20, 1])


@pytest.mark.parametrize("kept", [True, False])
def test_a_model_samples_again_by_itself(kept, dem, tmp_path, monkeypatch):
    x, y = points()
    lon, lat = in_degrees(x, y)
    rows = pd.DataFrame({"lon": lon, "lat": lat, "h": bilinear(x, y)})
    rows["t"] = 20 - 0.0065 * rows["h"] + np.sin(x / 900)
    by_hand = dw.SpatialRegressor(kernel=KERNEL, metric="sphere").fit(
        rows[:150].iloc[:, :3], rows["t"][:150]
    )
    expected = by_hand.predict(rows[150:].iloc[:, :3])

    monkeypatch.chdir(tmp_path)
    covariates = {"h": array() if kept else "dem.tif"}
    model = dw.SpatialRegressor(kernel=KERNEL)
    model.fit(rows[:150].drop(columns="h"), "t", crs="EPSG:4326", covariates=covariates)
    model.save("model.zarr")
    monkeypatch.chdir(tmp_path.parent)
    new = pd.DataFrame({"north": y[150:], "east": x[150:]})
    for each in (model, pickle.loads(pickle.dumps(model)), dw.load(tmp_path / "model.zarr")):
        np.testing.assert_allclose(each.predict(rows[150:][["lon", "lat"]]), expected, atol=1e-5)
        found = each.predict(new, coords=("east", "north"), crs=UTM)
        np.testing.assert_allclose(found, expected, atol=1e-5)
    found = by_hand.predict(rows[150:][["lon", "lat"]], covariates={"h": dem})
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_rows_outside_are_counted(dem):
    x, y = points(40)
    rows = pd.DataFrame({"x": x, "y": np.append(y[:-3], [0, 0, 0])})
    with pytest.warns(UserWarning, match=r"3 in 'h' \(3 outside the raster\)"):
        dw.whiten(rows, ("x", "y"), covariates={"h": dem}, kernel=KERNEL)


def test_no_command_writes_over_a_covariate(dem, tmp_path, capsys):
    scene = write_tiff(tmp_path / "scene.tif", CELLS, TRANSFORM, UTM)
    roles = ["--coords=x,y", "--target=band_1", f"--covariates=h={dem}:band_1", "--overwrite"]
    assert main(["fill", str(scene), str(dem), *roles]) != 0
    assert "overlaps the input" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("raster", "message"),
    [
        (array().expand_dims(time=2), "2 layers along 'time'"),
        (array().drop_vars(["x", "y"]), "needs an axis"),
        (array()[:, [0, 2, 1]], "only rise or fall"),
        (CELLS, "Give a path or a DataArray"),
        ("nowhere.tif", "covariate 'h'.*does not exist"),
    ],
)
def test_refusals(raster, message):
    with pytest.raises(ValueError, match=message):
        sample(raster, *points())
