"""``write_map``, with its outputs opened by xarray and GDAL."""

import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dask_whiten as dw
from dask_whiten._model.predict import map_blocks
from tests import oracles

GIVEN = {"kernel": dw.Exponential(0.3, 0.1), "metric": "euclidean", "n_neighbors": 5}
BOUNDS = (0, 0, 1, 1)
AXIS = np.linspace(0, 1, 12)
SELECTIONS = {
    "whole": lambda grid: grid,
    "computed": lambda grid: grid.compute(),
    "one variable": lambda grid: grid[["std"]],
    "an array": lambda grid: grid["std"],
    "some cells": lambda grid: grid.isel(lat=slice(3, 17), lon=slice(1, None, 2)),
    "turned": lambda grid: grid.transpose().isel(lat=slice(None, None, -1)),
    "derived": lambda grid: (2 * grid).where(grid["lat"] > 0.5).astype("float32"),
}


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch, one_thread):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(map_blocks, "_LARGEST_SIDE", 8)


@pytest.fixture(scope="module")
def model():
    return dw.SpatialRegressor(features=[], **GIVEN).fit(oracles.table(80), "z")


def scene(path="scene.nc"):
    """Write whole numbers with gaps, packed into bytes."""
    codes = np.random.default_rng(0).integers(1, 200, (12, 12)).astype("u1")
    codes[4:7, 3:9] = 0
    attrs = {"_FillValue": np.uint8(0), "scale_factor": 0.5}
    xr.Dataset({"z": (("lat", "lon"), codes, attrs)}, {"lat": AXIS, "lon": AXIS}).to_netcdf(path)
    return codes


@pytest.mark.parametrize("how", SELECTIONS)
def test_every_format_holds_the_values_at_their_places(model, how):
    grid = SELECTIONS[how](model.predict_grid(0.05, BOUNDS))
    names = [grid.name] if how == "an array" else list(grid)
    for path in ("map.tif", "map.nc", "map.zarr"):
        assert dw.write_map(grid, path) == names
    expected = (grid if how == "an array" else grid["std"]).compute()
    for path in ("map.nc", "map.zarr"):
        xr.testing.assert_equal(xr.load_dataset(path, decode_coords="all")["std"], expected)
    for path in ["map.tif"] if how == "turned" else ["map.tif", "netcdf:map.nc:std"]:
        with rasterio.open(path) as raster:
            assert raster.crs == "EPSG:4326"
            cells = raster.read(raster.count)
            lon, lat = raster.xy(2, 3)
        assert cells.shape == (expected.sizes["lat"], expected.sizes["lon"])
        assert cells[2, 3] == expected.sel(lon=lon, lat=lat, method="nearest", tolerance=1e-9)
    assert sorted(os.listdir()) == ["map.nc", "map.tif", "map.zarr"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("how", SELECTIONS)
def test_a_map_never_replaces_what_it_is_made_from(how):
    for name in ("scene", "height", "other", "like", "mask"):
        scene(f"{name}.nc")
    model = dw.SpatialRegressor(**GIVEN).fit("scene.nc", "z", covariates={"h": "height.nc"})
    mask = xr.load_dataset("mask.nc")["z"]
    grid = model.predict_grid(like="like.nc", mask=mask, covariates={"h": "other.nc:z"})
    filled = dw.fill_gaps("scene.nc", target="z", mask="mask.nc", **GIVEN)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for made, paths in ((grid, before), (filled, ["scene.nc", "mask.nc"])):
        for path in paths:
            with pytest.raises(ValueError, match="overlaps the input"):
                dw.write_map(SELECTIONS[how](made), path, overwrite=True)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_filled_dataset_stays_out_of_the_file_that_it_was_opened_from():
    scene()
    with xr.open_dataset("scene.nc") as opened:
        for data in (opened, opened["z"]):
            filled = dw.fill_gaps(data, target="z", **GIVEN)
            with pytest.raises(ValueError, match="overlaps the input"):
                dw.write_map(filled, "scene.nc", overwrite=True)
    dw.write_map(filled, "filled.nc")
    assert b"scene.nc" not in Path("filled.nc").read_bytes()


def test_a_map_stays_out_of_its_saved_model(model):
    model.save("model.zarr")
    grid = dw.load("model.zarr").predict_grid(0.1)
    for path in ("model.zarr", "model.zarr/map.tif"):
        with pytest.raises(ValueError, match="overlaps the input"):
            dw.write_map(grid, path, overwrite=True)


def test_an_old_map_goes_only_when_asked_and_when_the_new_one_is_whole(model):
    grid = model.predict_grid(0.1, BOUNDS)
    dw.write_map(grid, "map.nc", preview="map.png")
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(ValueError, match="overwrite=True"):
        dw.write_map(grid + 1, "map.nc")
    with pytest.raises(ValueError, match="too large for float32"):
        dw.write_map(grid * 1e300, "map.nc", overwrite=True, dtype="float32")
    assert_array_equal(xr.load_dataset("map.nc")["std"], grid["std"])
    dw.write_map(grid + 1, "map.nc", overwrite=True, dtype="float32")
    assert_array_equal(xr.load_dataset("map.nc")["std"], (grid["std"] + 1).astype("float32"))
    assert sorted(os.listdir()) == ["map.nc", "map.png"]


def test_a_map_that_cannot_fit_is_refused_unless_it_is_mostly_empty(model, monkeypatch):
    monkeypatch.setattr(map_blocks, "_LARGEST_SIDE", 512)
    usage = shutil.disk_usage(".")._replace(free=100_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(ValueError, match="A map of 100 by 100 cells needs at least 240 kB"):
        dw.write_map(model.predict_grid(0.01, BOUNDS), "map.nc")
    assert not os.listdir()
    dw.write_map(model.predict_grid(0.05, (0, 0, 5, 5), max_distance=0.05), "map.nc")


def test_a_filled_scene_keeps_its_packing():
    codes = scene()
    filled = dw.fill_gaps("scene.nc", target="z", keep_type=True, **GIVEN).compute()
    dw.write_map(filled, "filled.nc")
    stored = xr.load_dataset("filled.nc", mask_and_scale=False)
    assert (stored["z"].dtype, stored["std"].dtype) == ("u1", "f8")
    assert_array_equal(stored["z"].values[codes > 0], codes[codes > 0])
    dw.write_map(filled, "filled.tif")
    with rasterio.open("filled.tif") as raster:
        assert raster.dtypes == ("uint8", "uint8")
        assert_array_equal(raster.read(1)[::-1], stored["z"])
        assert_array_equal(raster.read(2)[::-1], np.ceil(filled["std"] / 0.5) + 1)
    dw.write_map(filled[["std"]], "std.tif")
    with rasterio.open("std.tif") as raster:
        assert_array_equal(raster.read(1)[::-1], filled["std"])
    filled["z"][0, 0] = 500
    with pytest.raises(ValueError, match="Storing 'z' as uint8 would change 1 cell"):
        dw.write_map(filled, "changed.nc")


def test_part_of_a_rotated_raster_is_not_put_in_the_wrong_place():
    transform = rasterio.Affine(0.08, 0.02, 0, 0.02, -0.08, 1)
    profile = {"crs": "EPSG:32610", "transform": transform, "dtype": "uint8", "nodata": 0}
    with rasterio.open("scene.tif", "w", "GTiff", 12, 12, 1, **profile) as raster:
        raster.write(scene(), 1)
    filled = dw.fill_gaps("scene.tif", ("x", "y"), target="band_1", **GIVEN)
    dw.write_map(filled, "whole.tif")
    with rasterio.open("whole.tif") as raster:
        assert_allclose(raster.transform, transform)
    for moved in (filled["std"][2:, 3:], filled["std"][::-1], filled["std"].T):
        with pytest.raises(ValueError, match="could not place them"):
            dw.write_map(moved, "part.tif")


def test_a_pickled_models_map_does_not_replace_its_covariate():
    xr.Dataset({"h": (("lat", "lon"), np.outer(AXIS, AXIS))}, {"lat": AXIS, "lon": AXIS}).to_netcdf(
        "h.nc"
    )
    before = Path("h.nc").read_bytes()
    model = dw.SpatialRegressor(features=[], **GIVEN)
    model.fit(oracles.table(80), "z", covariates={"h": "h.nc"})
    with pytest.raises(ValueError, match="input"):
        dw.write_map(pickle.loads(pickle.dumps(model)).predict_grid(0.25, BOUNDS), "h.nc", True)
    assert Path("h.nc").read_bytes() == before


def test_a_map_of_truth_values_has_a_preview(model):
    dw.write_map(model.predict_grid(0.25, BOUNDS)["prediction"] > 0, "a.nc", preview="a.png")
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


def test_a_computed_map_is_pickled_without_its_model(model):
    grid = model.predict_grid(0.1, BOUNDS).compute()
    pickled = pickle.dumps(grid)
    assert b"dask_whiten." not in pickled
    dw.write_map(pickle.loads(pickled), "map.nc")
    grid.to_netcdf("by_xarray.nc")
    assert_array_equal(xr.load_dataset("map.nc")["std"], xr.load_dataset("by_xarray.nc")["std"])


@pytest.mark.parametrize(
    ("change", "path", "said"),
    [
        (lambda grid: grid, "map.csv", r"End it in \.tif"),
        (lambda grid: grid["std"].values, "map.nc", "must be an xarray Dataset"),
        (lambda grid: grid["std"].rename(None), "map.nc", "has no name"),
        (lambda grid: grid[[]], "map.nc", "no variable"),
        (lambda grid: grid.isel(lat=slice(0)), "map.nc", "no cells"),
        (lambda grid: grid.assign(mean=grid["std"].mean("lat")), "map.nc", "two maps"),
        (lambda grid: grid.astype(str), "map.nc", "holds numbers"),
        (lambda grid: grid.isel(lat=[0, 1, 5]), "map.tif", "evenly spaced"),
    ],
)
def test_refusals(model, change, path, said):
    with pytest.raises(ValueError, match=said):
        dw.write_map(change(model.predict_grid(0.1, BOUNDS)), path)
    assert not os.listdir()
