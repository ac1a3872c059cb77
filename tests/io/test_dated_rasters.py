"""Rasters that rasterio wrote, with their dates in their names, tags or bands."""

import pickle
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_array_equal

import dask_whiten as dw
from dask_whiten._io.formats.date_names import dates_in
from dask_whiten._io.formats.kinds import find
from dask_whiten._io.formats.raster_cubes import open_cube
from dask_whiten._io.rows.opening import open_table
from dask_whiten._io.rows.table import ReadOptions
from dask_whiten.cli import main
from tests.io.helpers import gather, options

CELLS = np.random.default_rng(0).normal(size=(6, 4, 6)).astype("f4")
DAYS = pd.to_datetime(["2019-12-25", "2020-01-17", "2020-02-02"])
KERNEL = dw.Exponential(range=90, nugget=0.1, time_range=30)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch, one_thread):
    monkeypatch.chdir(tmp_path)


def write(name, cells=CELLS[0], left=0, tags=None, descriptions=None, units=None, **profile):
    cells = cells.reshape(-1, *cells.shape[-2:])
    path = Path("in", name)
    path.parent.mkdir(parents=True, exist_ok=True)
    transform = rasterio.Affine(30, 0, 5e5 + 30 * left, 0, -30, 5e6)
    profile = {"driver": "GTiff", "crs": 32633, "transform": transform, **profile}
    sizes = dict(zip(("count", "height", "width"), cells.shape, strict=True))
    with rasterio.open(path, "w", dtype=cells.dtype, **sizes, **profile) as raster:
        raster.write(cells)
        raster.update_tags(**tags or {})
        if descriptions:
            raster.descriptions = descriptions
        if units:
            raster.units = units


def opened(numbers=("band_1",), time="time", **read_options):
    roles = {"coords": ("x", "y"), "numbers": numbers, "time": time}
    return open_table("in", **roles, options=options(**read_options))


def times_of(table, name="time"):
    return gather(table)[name].drop_duplicates().tolist()


def assert_cube(table, cells, name="band_1"):
    assert table.grid.dims == ("time", "y", "x")
    assert_array_equal(table.grid.frame["time"], DAYS)
    rows = gather(table)
    assert_array_equal(rows["time"], DAYS.repeat(cells[0].size))
    assert_array_equal(rows[name], cells.ravel())
    assert_array_equal(rows["x"][:6], 5e5 + 15 + 30 * np.arange(6))


@pytest.mark.parametrize(
    ("name", "date"),
    [
        ("ndvi_20200117.tif", "2020-01-17"),
        ("2020-01-17.tif", "2020-01-17"),
        ("ndvi_2020_01_17_10m.tif", "2020-01-17"),
        ("chirps-v2.0.2020.01.17.tif", "2020-01-17"),
        ("ndvi_17012020.tif", "2020-01-17"),
        ("ndvi_01-17-2020.tif", "2020-01-17"),
        ("MOD13Q1.A2020017.h19v04.061.2020328150437.tif", "2020-01-17"),
        ("MOD04_L2.A2020011.1005.061.2020012150437.tif", "2020-01-11 10:05"),
        ("MOD13Q1.006__250m_16_days_NDVI_doy2020017_aid0001.tif", "2020-01-17"),
        ("MOD11A1.061_LST_Day_1km_doy2020366000000_aid0001.tif", "2020-12-31"),
        ("S2A_MSIL2A_20200117T100319_N0213_R122_T33TVM_20200118T113714.tif", "2020-01-17 10:03:19"),
        ("T33TVM_20200117T100319_B04_10m.jp2", "2020-01-17 10:03:19"),
        ("LC08_L2SP_195012_20200117_20200823_02_T1_SR_B4.TIF", "2020-01-17"),
        ("LC81900282020017LGN00_B4.TIF", "2020-01-17"),
        ("HLS.S30.T33TVM.2020017T100319.v2.0.B04.tif", "2020-01-17 10:03:19"),
        ("20200117_100319_0f4e_3B_AnalyticMS.tif", "2020-01-17 10:03:19"),
        ("3B-HHR.MS.MRG.3IMERG.20200117-S103000-E105959.0630.V07B.tif", "2020-01-17 10:30"),
        ("c_gls_NDVI300_202001110000_GLOBE_PROBAV_V1.0.1.tif", "2020-01-11"),
        ("2020-01-17-00_00_2020-01-17-23_59_Sentinel-2_L2A_B04.tiff", "2020-01-17"),
        ("ndvi_2020-01-17T10:03:19Z.tif", "2020-01-17 10:03:19"),
        ("ndvi_20200117-0000000000-0000023296.tif", "2020-01-17"),
        ("ndvi_20200117_1000m.tif", "2020-01-17"),
        ("mean_20200101_20200131.tif", "2020-01-01"),
        ("survey2020_ndvi_20200117.tif", "2020-01-17"),
        ("wc2.1_2.5m_prec_2020-02.tif", "2020-02-01"),
        ("ndvi_2020_02_10m.tif", "2020-02-01"),
        ("ndvi_202002.tif", "2020-02-01"),
        ("cover_2020_10m.tif", "2020-01-01"),
        ("dem_2000m_2019.tif", "2019-01-01"),
    ],
)
def test_names_as_products_write_them(name, date):
    assert dates_in([name], options())[0].start == pd.Timestamp(date)


@pytest.mark.parametrize("numbers", ["0001 0002", "0000 0001", "0059 0060"])
def test_numbers_that_count_tiles_are_no_time_of_day(numbers):
    for day, cells in zip(DAYS, CELLS, strict=False):
        for left, number in zip((0, 3), numbers.split(), strict=True):
            write(f"v_{day:%Y%m%d}_{number}.tif", cells[:, left : left + 3], left)
    assert_cube(opened(), CELLS[:3])


@pytest.mark.parametrize("clocks", ["0000 0030", "0030", "1003 1004", "0001 0002 1200"])
def test_other_numbers_are_a_time_of_day(clocks):
    found = dates_in([f"v_20200117_{clock}.tif" for clock in clocks.split()], options())
    assert [f"{date.start:%H%M}" for date in found] == clocks.split()


@pytest.mark.parametrize(
    ("names", "cause", "remedy", "dates"),
    [
        ("01022020 01032020", "day or the month first", {"dayfirst": True}, "20200201 20200301"),
        ("01022020 01032020", "day or the month first", {"dayfirst": False}, "20200102 20200103"),
        ("200105 200112", "more than one way", {"date_format": "%y%m%d"}, "20200105 20200112"),
        ("200105 200112", "more than one way", {"date_format": "%Y%m"}, "20010501 20011201"),
        ("2020011 2020012", "more than one way", {"date_format": "%Y%j"}, "20200111 20200112"),
        ("2019_Jun 2020_Jul", "more than its year", {"date_format": "%Y_%b"}, "20190601 20200701"),
        ("17Jan2020 02Feb2021", "its year", {"date_format": "%d%b%Y"}, "20200117 20210202"),
        ("2020_017 2020_033", "has no date", {"date_format": "%Y_%j"}, "20200117 20200202"),
        ("2020_1_5 2020_1_15", "has no date", {"date_format": "%Y_%m_%d"}, "20200105 20200115"),
        ("p20210305_a20200117", "two dates", {"date_format": "_a%Y%m%d"}, "20200117"),
        ("2020-01_c20210305", "two dates", {"date_format": "%Y-%m"}, "20200101"),
        (
            "20200117_06 20200117_18",
            "same date, 2020-01-17,",
            {"date_format": "%Y%m%d_%H"},
            "20200117T06 20200117T18",
        ),
    ],
)
def test_names_in_doubt_are_refused_until_an_option_settles_them(names, cause, remedy, dates):
    for name in names.split():
        write(f"v_{name}.tif")
    with pytest.raises(ValueError, match=f"{cause}.*{next(iter(remedy))}"):
        opened()
    assert times_of(opened(**remedy)) == list(map(pd.Timestamp, dates.split()))


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ("v_20200117 dem", "dem.tif has no date.*glob"),
        ("v_2020-01-17 v_2020-02-30", "02-30.tif has no date"),
        ("v_20200117 v_2020", "named for a year.*for a day"),
        ("v_13012020 v_01142020", "no date with the"),
        ("v_20200117 v_20200117_copy v_20200202", "same date.*pool"),
        ("B04_20200117 B08_20200117 B04_20200202", "every date needs all of them"),
    ],
)
def test_files_that_are_no_series_are_refused(names, cause):
    for name in names.split():
        write(f"{name}.tif")
    with pytest.raises(ValueError, match=cause):
        opened()


@pytest.mark.parametrize(
    "spelling", ["v_%Y%m%d.tif", "v_%d%m%Y.tif", "%Y/%m/%d/v.tif", "A%Y%j.img", "%Y%m%d/v.tif"]
)
def test_files_on_one_grid_are_a_cube_in_the_order_of_their_dates(spelling, monkeypatch):
    monkeypatch.setattr("dask_whiten._io.grid.PARTITION_ROWS", 12 if "/" in spelling else 50)
    driver = "HFA" if spelling.endswith("img") else "GTiff"
    for day, cells in zip(DAYS, CELLS, strict=False):
        write(f"{day:{spelling}}", cells, driver=driver)
    assert_cube(opened(), CELLS[:3])
    assert_array_equal(dw.whiten("in", ("x", "y"), time="time", kernel=KERNEL).row, range(72))


def test_the_cube_is_lazy_and_keeps_how_its_bands_are_stored():
    codes = (CELLS * 100).astype("i2")
    codes[1, 2, 3] = -9999
    for k, day in enumerate(DAYS):
        bands = {"red": codes[k], "nir": codes[k + 3]}
        order = sorted(bands, reverse=k == 1)
        cells = np.stack([bands[name] for name in order])
        write(f"{day:%Y%m%d}.tif", cells, descriptions=order, nodata=-9999, tags={"k": k, "a": 1})
    stored = opened(["red"]).grid.stored["red"]
    assert (stored["dtype"], stored["_FillValue"]) == ("i2", -9999)
    cube = pickle.loads(pickle.dumps(open_cube(find(["in"], options()).files, options())))
    assert cube.attrs["a"] == "1" and "k" not in cube.attrs
    Path("in/20191225.tif").unlink()
    assert_array_equal(cube["red"][1:, 1:], np.where(codes == -9999, np.nan, codes)[1:3, 1:])
    assert_array_equal(cube["nir"].sel(time="2020-02-02"), codes[5])


def test_each_date_may_be_tiles():
    for day, cells in zip(DAYS, CELLS, strict=False):
        write(f"a_{day:%Y%m%d}.tif", cells[:, 2:], left=2)
        write(f"b_{day:%Y%m%d}.tif", cells[:, :2])
    assert_cube(opened(), CELLS[:3])


@pytest.mark.parametrize(
    "spelling", ["{0}_{1:%Y%m%d}.tif", "HLS.S30.T33TVM.{1:%Y%j}.v2.0.{0}.tif", "{1:%Y%m%d}/{0}.tif"]
)
def test_each_band_may_be_a_file(spelling):
    for k, day in enumerate(DAYS):
        write(spelling.format("B04", day), CELLS[k])
        write(spelling.format("B08", day), CELLS[k + 3])
    table = opened(["B04", "B08"], skip_broken=True)
    assert_cube(table, CELLS[:3], "B04")
    assert_cube(table, CELLS[3:], "B08")


def test_the_bands_of_one_file_may_be_the_dates():
    write("stack_2021.tif", CELLS[2::-1], descriptions=[f"X{day:%Y.%m.%d}" for day in DAYS[::-1]])
    assert_cube(opened(), CELLS[:3])
    write("two.tif", CELLS[3:5], left=9, descriptions=["2021-01-01", "2021-01-02"])
    assert times_of(opened()) == [*DAYS, *pd.date_range("2021-01-01", periods=2)]


@pytest.mark.parametrize("how", ["shifted", "beside", "units"])
def test_files_that_do_not_stack_are_rows_with_their_dates(how):
    write("v_20191225.tif", units=["m"])
    left = {"shifted": 0.5, "beside": 6, "units": 0}[how]
    write("v_20200117.tif", CELLS[1], left, units=["km" if how == "units" else "m"])
    rows = gather(table := opened())
    assert table.grid is None
    assert_array_equal(rows["time"], DAYS[:2].repeat(24))
    assert rows["x"].iloc[24] == 5e5 + 15 + 30 * left
    assert rows["band_1"].iloc[-1] == pytest.approx(CELLS[1, -1, -1] * (1000 if not left else 1))


@pytest.mark.parametrize(
    ("tag", "spelling"),
    [
        ("time", "%Y-%m-%d"),
        ("SENSING_TIME", "%Y-%m-%dT00:00:00.000Z; %Y-%m-%dT00:00:09Z"),
        ("ACQUISITION_DATE", "%Y%m%d"),
        ("NC_GLOBAL#time_coverage_start", "%Y-%m-%dT02:00+02:00"),
    ],
)
def test_a_tag_may_state_the_acquisition(tag, spelling):
    for k, day in enumerate(DAYS):
        tags = {tag: f"{day:{spelling}}", "TIFFTAG_DATETIME": "2024:05:05 10:00:00"}
        write(f"scene{9 - k}.tif", CELLS[k], tags=tags)
    assert_cube(opened(), CELLS[:3])


def test_the_time_of_writing_counts_only_if_it_is_named():
    for k, day in enumerate(DAYS):
        write(f"scene{k}.tif", tags={"TIFFTAG_DATETIME": f"{day:%Y:%m:%d %H:%M:%S}"})
    with pytest.raises(ValueError, match=r"has no date.*time='TIFFTAG_DATETIME'"):
        opened()
    assert times_of(opened(time="TIFFTAG_DATETIME"), "TIFFTAG_DATETIME") == list(DAYS)


def test_a_tag_refines_a_name_and_may_not_contradict_it():
    write("v_20200117.tif", tags={"ACQUISITION_TIME": "2020-01-17 10:03"})
    assert times_of(opened()) == [pd.Timestamp("2020-01-17 10:03")]
    write("v_20200202.tif", tags={"ACQUISITION_TIME": "2020-01-17 10:03"})
    with pytest.raises(ValueError, match=r"says 2020-02-02, and its tag .* says 2020-01-17"):
        opened()
    assert times_of(opened(date_format="%Y%m%d")) == list(DAYS[1:])


def test_a_band_may_be_the_time_and_a_mistyped_name_is_none():
    for day in DAYS:
        write(f"{day:%Y%m%d}.tif", CELLS[:2], descriptions=["v", "time"])
    assert_array_equal(gather(opened())["time"], np.tile(CELLS[1].ravel(), 3))
    with pytest.raises(ValueError, match="no column 'tme'"):
        opened(time="tme")


def test_replicates_and_broken_files_take_their_options():
    for name in ("a_01022020", "b_01022020", "a_13022020", "b_13022020"):
        write(f"{name}.tif")
    Path("in/c_14022020.tif").write_bytes(Path("in/a_01022020.tif").read_bytes()[:20])
    with pytest.raises(ValueError, match=r"c_14022020.*skip_broken"):
        opened()
    with pytest.warns(UserWarning, match="Skipped 1 of 5"):
        rows = gather(opened(skip_broken=True, pool=True))
    assert rows["time"].dt.strftime("%m-%d").value_counts().to_dict() == {"02-01": 48, "02-13": 48}


def test_without_a_time_the_refusal_names_it_and_a_condition_selects_a_date():
    for day, cells in zip(DAYS, CELLS, strict=False):
        write(f"v_{day:%Y%m%d}.tif", cells)
    with pytest.raises(ValueError, match=r"date in the files' names or tags.*time='time'"):
        dw.whiten("in", ("x", "y"), target="band_1", kernel=dw.Exponential(90, 0.1))
    one = ReadOptions.from_user(where="time == '2020-01-17'")
    table = open_table("in", coords=("x", "y"), numbers=["band_1"], targets=["band_1"], options=one)
    assert_array_equal(gather(table)["band_1"].dropna(), CELLS[1].ravel())


@pytest.mark.parametrize("bands", [["v"], ["B04", "B08"]])
def test_info_suggests_a_command_with_the_time(bands, capsys):
    for k, day in enumerate(DAYS):
        for band in bands:
            write(f"{band}_{day:%Y%m%d}.tif", CELLS[k])
    assert main(["info", "in"]) == 0
    printed = capsys.readouterr().out
    assert "2019-12-25 to 2020-02-02" in printed
    words = shlex.split(printed.splitlines()[-1])
    assert words[-4:] == ["--target", "B04" if bands[1:] else "band_1", "--time", "time"]
    assert main([*words[1:], "--range=90", "--nugget=0.1", "--time-range=30", "--quiet"]) == 0


def test_real_scenes_read_as_their_netcdf_cube_does(shared):
    cube = xr.load_dataset(shared / "data/cubes/slovenia_ndvi.nc")
    dx, dy = (np.diff(cube[axis]).mean() for axis in "xy")
    transform = rasterio.Affine(dx, 0, cube.x[0].item() - dx / 2, 0, dy, cube.y[0].item() - dy / 2)
    for time, cells in zip(cube.indexes["time"], cube["ndvi"].values, strict=True):
        write(f"S2_{time:%Y%m%dT%H%M%S}_20240101T000000.tif", cells, transform=transform)
    expected = gather(open_table(cube, coords=("x", "y"), numbers=["ndvi"], time="time"))
    pd.testing.assert_frame_equal(gather(opened()).rename(columns={"band_1": "ndvi"}), expected)
