"""A map with dates, written as a folder of GeoTIFFs and opened by rasterio."""

import os
import stat
from collections import Counter
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dask_whiten as dw
from dask_whiten._io.formats.kinds import find
from dask_whiten._io.formats.raster_cubes import open_cube
from dask_whiten._io.options import ReadOptions
from dask_whiten._io.output import rasters, staging, swap
from dask_whiten.cli import main
from tests.store.storages import Bucket

DAYS = pd.to_datetime(["2020-01-01", "2020-01-17", "2020-02-02"])
NAMES = [f"{day:%Y-%m-%d}.tif" for day in DAYS]
CELLS = np.random.default_rng(0).normal(size=(3, 6, 8))
TRANSFORM = rasterio.Affine(30, 0, 5e5, 0, -30, 5e6)
MODEL = "--coords x,y --target band_1 --time time --range 90 --nugget 0.1 --time-range 30 --quiet"


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch, one_thread):
    monkeypatch.chdir(tmp_path)


def cube(cells=CELLS, times=DAYS):
    axes = {"time": times, "lat": 46 - np.arange(6) / 4, "lon": 14 + np.arange(8) / 4}
    return xr.Dataset({"v": (("time", "lat", "lon"), cells, {"units": "K"})}, axes)


def scenes():
    """Write packed scenes with gaps, and return their codes."""
    codes = np.where(CELLS > 1, -9999, CELLS * 1000).astype("i2")
    Path("in").mkdir()
    for day, cells in zip(DAYS, codes, strict=True):
        place = {"crs": 32633, "transform": TRANSFORM, "nodata": -9999, "dtype": "int16"}
        with rasterio.open(f"in/v_{day:%Y%m%d}.tif", "w", "GTiff", 8, 6, 1, **place) as raster:
            raster.write(cells, 1)
            raster.scales = [1e-4]
    return codes


def first_bands(folder):
    layers = []
    for path in sorted(Path(folder).glob("*.tif")):
        with rasterio.open(path) as raster:
            layers.append(raster.read(1))
    return np.stack(layers)


def read_back(path, storage_options=None):
    options = ReadOptions(storage_options)
    return open_cube(find([path], options).files, options)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("dims", [("time", "lat", "lon"), ("lon", "time", "lat")])
@pytest.mark.parametrize("chunks", [(3, 4, 4), (2, 6, 8), (1, 2, 8)])
def test_each_date_is_a_file_and_each_chunk_is_computed_once(chunks, dims):
    calls = Counter()

    def counted(block, block_id):
        calls[block_id] += 1
        return block

    lazy = da.from_array(CELLS, chunks).map_blocks(counted, meta=CELLS[:0])
    grid = cube(lazy).assign(twice=lambda grid: 2 * grid["v"]).transpose(*dims)
    assert dw.write_map(grid, Path("out/v_{time}.tif")) == ["v", "twice"]
    assert list(calls.values()) == [1] * lazy.npartitions
    assert os.listdir() == ["out"]
    for name, day, cells in zip(NAMES, DAYS, CELLS, strict=True):
        with rasterio.open(f"out/v_{name}") as raster:
            assert_array_equal(raster.read(), [cells, 2 * cells])
            assert (raster.descriptions, raster.xy(1, 2)) == (("v", "twice"), (14.5, 45.75))
            assert pd.Timestamp(raster.tags()["time"]) == day


@pytest.mark.parametrize(
    ("times", "name"),
    [
        (DAYS[::-1], "2020-01-01"),
        (DAYS[0] + pd.to_timedelta(["0s", "36199.25s", "2D"]), "2020-01-01T100319"),
        (DAYS[0] + pd.to_timedelta(["0s", "0.5s", "2D"]), "2020-01-01T000000.500000"),
        ([2019, 2020, 2021], "2020"),
        ([-1.5, 2.25, 10.0], "2.25"),
    ],
)
def test_the_folder_reads_back_as_the_same_cube(times, name):
    dw.write_map(cube(times=times), "out/", dtype="float32")
    assert Path(f"out/{name}.tif").exists()
    expected = cube(CELLS.astype("f4"), times)["v"].sortby("time").rename(lon="x", lat="y")
    found = read_back("out")["v"]
    xr.testing.assert_equal(found.drop_vars("spatial_ref"), expected)
    assert (found.dtype, found.units) == ("f4", "K")


def test_a_second_band_that_was_filled_reads_back_under_its_name():
    dw.write_map(cube().rename(v="band_2").assign(std=cube()["v"] ** 2), "out/")
    found = read_back("out")
    assert_array_equal([found["band_2"], found["std"]], [CELLS, CELLS**2])


def test_one_date_goes_in_a_file_or_a_folder_and_other_folders_keep_their_format():
    for grid in (cube().isel(time=1), cube().isel(time=[1])):
        dw.write_map(grid, "one.tif", overwrite=True)
        dw.write_map(grid, "out/", overwrite=True)
        assert_array_equal([first_bands("."), first_bands("out")], [CELLS[1:2]] * 2)
        assert_array_equal(read_back("out")["time"], DAYS[1:2])
    dw.write_map(cube(), "cube.zarr/")
    assert_array_equal(xr.open_zarr("cube.zarr")["v"], CELLS)


@pytest.mark.parametrize(
    ("grid", "path", "cause"),
    [
        (cube(), "cube.tif", r"two dimensions.*maps/\{time\}.tif"),
        (cube(), "out", r"Cannot tell the format.*\{time\}"),
        (cube(), "{time}.tif", "folder of their own"),
        (cube().isel(time=0, drop=True), "out/", "no dates"),
        (cube().expand_dims(level=[1, 2]), "out/", "two dimensions"),
        (cube(times=DAYS[[0, 0, 1]]), "out/", "repeat or are missing"),
        (cube(times=xr.date_range("2020", periods=3, calendar="360_day")), "out/", "calendar"),
    ],
)
def test_what_a_folder_cannot_hold_is_refused(grid, path, cause):
    with pytest.raises(ValueError, match=cause):
        dw.write_map(grid, path)
    assert not os.listdir()


@pytest.mark.parametrize("can_exchange", [True, False])
def test_an_old_folder_goes_whole_and_only_for_a_whole_one(can_exchange, monkeypatch):
    if not can_exchange:
        monkeypatch.setattr(swap, "_exchange", lambda *_: False)
    os.mkdir("out", 0o700)
    dw.write_map(cube(), "out/")
    Path(f"out/{NAMES[0]}.aux.xml").write_text("<PAMDataset/>")
    before, later = contents(), cube(CELLS + 1).isel(time=[1, 2])
    with pytest.raises(ValueError, match="overwrite=True"):
        dw.write_map(later, "out/")
    with monkeypatch.context() as patch:
        patch.setattr(rasters, "count_cells", lambda path, _: 48 * (path.name == NAMES[1]))
        with pytest.raises(OSError, match="reads back with 48 of its 96"):
            dw.write_map(later, "out/", overwrite=True)
    assert contents() == before
    dw.write_map(later, "out/", overwrite=True)
    assert sorted(os.listdir("out")) == [".dask-whiten.json", *NAMES[1:]]
    assert_array_equal(first_bands("out"), CELLS[1:] + 1)
    assert {stat.S_IMODE(path.stat().st_mode) for path in Path().rglob("*")} == {0o700, 0o600}


def test_no_file_of_the_user_is_lost():
    scenes()
    dw.write_map(cube(), "added/")
    Path("added/2021-01-01.tif").write_bytes(b"precious")
    dw.write_map(cube(), "own/")
    kernel = dw.Exponential(range=30, nugget=0.1, time_range=30)
    filled = dw.fill_gaps("own/*.tif", ("x", "y"), target="v", time="time", kernel=kernel)
    before = contents()
    causes = {"in/": "never replaced", "added/": "holds '2021", "own/": "overlaps the input"}
    for path, cause in causes.items():
        with pytest.raises(ValueError, match=cause):
            dw.write_map(filled, path, overwrite=True)
    assert contents() == before


@pytest.mark.parametrize("place", ["/maps/", "/"])
def test_a_folder_is_replaced_on_an_object_store(place, monkeypatch):
    bucket = Bucket(monkeypatch)
    url = bucket.url + place
    dw.write_map(cube(), url, storage_options=bucket.options)
    dw.write_map(cube(CELLS + 1).isel(time=[2]), url, True, storage_options=bucket.options)
    assert sorted(bucket.files()) == [place[1:] + name for name in (".dask-whiten.json", NAMES[2])]
    assert_array_equal(read_back(url, bucket.options)["v"], CELLS[2:] + 1)


def test_the_command_fills_scenes_in_their_type_and_resumes(monkeypatch):
    codes, saved, save = scenes(), [], staging._save

    def saving(file, table):
        saved.append(file.name)
        if len(saved) == 3:
            raise KeyboardInterrupt
        save(file, table)

    assert main(f"fill in whole/ {MODEL} --keep-type".split()) == 0
    monkeypatch.setattr(staging, "_save", saving)
    words = f"fill in/*.tif out/{{time}}.tif {MODEL} --keep-type --preview".split()
    assert main(words) == 130 and not Path("out").exists()
    assert main([*words, "--resume"]) == 0
    assert not set(saved[:2]) & set(saved[2:])
    assert sorted(os.listdir()) == ["in", "out", "out.png", "whole"]
    filled = first_bands("out")
    assert_array_equal(filled, first_bands("whole"))
    assert_array_equal(filled[codes != -9999], codes[codes != -9999])
    assert filled.dtype == "i2" and ((filled != -9999) == (codes != -9999).any(axis=0)).all()
    with rasterio.open(f"out/{NAMES[1]}") as raster:
        assert (raster.transform, raster.crs, raster.scales[0]) == (TRANSFORM, "EPSG:32633", 1e-4)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_the_command_maps_several_dates():
    scenes()
    for output in ("maps/{time}.tif", "maps.nc"):
        cells = "--resolution 60 --at 2020-01-05,2020-01-20"
        assert main(f"grid in {output} {MODEL} {cells}".split()) == 0
    assert Path("maps/2020-01-20.tif").exists()
    assert_allclose(first_bands("maps"), xr.load_dataset("maps.nc")["prediction"])
