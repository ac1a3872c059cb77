"""Each row gets the layer of its own time, against xarray's sel and pandas' periods."""

import netCDF4  # noqa: F401  (its first import warns, which must not fall inside a test)
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from dask_whiten._io.options import ONLY_HDF4
from dask_whiten._io.rows.covariate_cells import Cells
from dask_whiten._io.rows.opening import open_table
from dask_whiten._io.rows.table import ReadOptions
from tests.io.helpers import gather
from tests.io.timed_covariates import AXIS, DAYS, ROWS, XY, by_xarray, cube, rows_at, sample, saved

pytestmark = pytest.mark.usefixtures("one_thread")
NONE = np.nan


def numbered(times, dim="time"):
    """Return a cube whose layer k holds k everywhere."""
    return cube(times, dim) * 0 + xr.DataArray(np.arange(len(times)), dims=dim)


def dates(*texts):
    return pd.to_datetime(list(texts), format="ISO8601")


@pytest.mark.parametrize("form", ["array", "lazy", "shuffled", "netcdf", "zarr", "glob", "singles"])
def test_every_form_of_cube(form, tmp_path, monkeypatch):
    monkeypatch.setattr("dask_whiten._io.rows.covariates._WINDOW", 4)
    monkeypatch.setattr("dask_whiten._io.rows.covariates._MOST_CELLS", 64)
    raster = cube()
    if form == "lazy":
        raster = raster.chunk(time=2)
    elif form == "shuffled":
        raster = raster[[3, 0, 5, 1, 2, 4]].transpose("x", "time", "y")
    elif form == "netcdf":
        raster = saved(xr.Dataset({"t": raster, "u": -raster}), tmp_path / "a.nc") + ":t"
    elif form == "zarr":
        raster.to_zarr(tmp_path / "a.zarr", consolidated=False)
        raster = tmp_path / "a.zarr"
    elif form != "array":
        for k, part in enumerate([slice(3, 6), slice(0, 3)] if form == "glob" else range(6)):
            saved(raster[part], tmp_path / f"{k}.nc")
        raster = str(tmp_path / "*.nc")
    assert_allclose(sample(raster, ROWS), by_xarray(cube(), ROWS))


def test_hours_take_the_nearest_step_and_do_not_bridge_a_gap():
    hours = pd.date_range("2021-01-01", periods=60, freq="h").delete([20, 21, 22, 59])
    seconds = np.random.default_rng(2).uniform(-5e3, 62 * 3600, 400)
    rows = rows_at(hours[0] + pd.to_timedelta(seconds.round(), "s"))
    nearest = hours.get_indexer(rows["time"], "nearest", tolerance="30min")
    assert (nearest < 0).any()
    assert_array_equal(sample(numbered(hours), rows), np.where(nearest < 0, NONE, nearest))


@pytest.mark.parametrize(
    ("start", "step", "shift", "period"),
    [
        ("2020-01-01", "D", "0h", "D"),
        ("2020-01-01", "D", "12h", "D"),
        ("2020-01-01", "16D", "0h", "D"),
        ("2020-01-01", "MS", "0h", "M"),
        ("2020-01-01", "ME", "0h", "M"),
        ("2020-01-01", "MS", "348h", "M"),
        ("2020-01-01", "MS", "96h", "D"),
        ("2019-01-01", "YS", "0h", "Y"),
        ("2019-01-01", "YE", "0h", "Y"),
        ("2019-01-01", "YS-JUL", "0h", "Y"),
    ],
)
def test_a_layer_serves_its_day_month_or_year(start, step, shift, period):
    stamps = pd.date_range(start, periods=5, freq=step).delete(2) + pd.Timedelta(shift)
    margin = (stamps[-1] - stamps[0]) / 2
    times = pd.date_range(stamps[0] - margin, stamps[-1] + margin, 300).round("s")
    edges = stamps.to_period(period).to_timestamp()
    times = times.append([stamps, edges, edges - pd.Timedelta("1s")])
    layer = stamps.to_period(period).get_indexer(times.to_period(period))
    assert_array_equal(sample(numbered(stamps), rows_at(times)), np.where(layer < 0, NONE, layer))


def test_scenes_serve_their_day_and_the_nearer_of_two():
    scenes = dates("2021-03-01T10:04", "2021-03-01T10:11", "2021-03-11T10:05", "2021-04-02T10:00")
    times = dates("2021-03-01", "2021-03-01T10:09", "2021-03-02", "2021-03-11T23:59", None)
    assert_array_equal(sample(numbered(scenes), rows_at(times)), [0, 1, NONE, 2, NONE])


@pytest.mark.parametrize("form", ["file", "dataset"])
def test_bounds_come_before_any_other_rule(form, tmp_path):
    edges = pd.date_range("2021-01-01", periods=4, freq="MS")
    means = numbered(edges[1:]).to_dataset(name="air")  # each is stamped with its month's end
    means["time_bnds"] = ("time", "two"), np.column_stack([edges[:-1], edges[1:]])
    means["time"].attrs["bounds"] = "time_bnds"
    means["time"].encoding["units"] = "days since 2000-01-01"
    raster = means if form == "dataset" else saved(means, tmp_path / "a.nc")
    times = dates("2020-12-31", "2021-01-01", "2021-02-01", "2021-02-02", "2021-04-02")
    assert_array_equal(sample(raster, rows_at(times)), [NONE, 0, 0, 1, NONE])
    with pytest.raises(ValueError, match="name bounds that it lacks"):
        sample(means["air"], rows_at(times))


def test_numbers_match_exactly():
    rows = rows_at([2019, 2020, 2020.9, 2021, 2022]).rename(columns={"time": "year"})
    found = sample(numbered([2020, 2021], "year"), rows, "year")
    assert_array_equal(found, [NONE, 0, NONE, 1, NONE])
    tenths = numbered(np.float32([0.1, 0.2, 0.3]))
    assert_array_equal(sample(tenths, rows_at([0.3, 0.1, 0.25])), [2, 0, NONE])


def test_time_zones():
    evening = dates("2021-01-02T20:00").tz_localize("America/New_York")
    assert sample(numbered(DAYS), rows_at(evening)) == [2]  # which is the 3rd in UTC
    assert sample(numbered(DAYS.tz_localize("America/New_York")), rows_at(evening)) == [1]
    months = pd.date_range("2021-01-01", periods=4, freq="MS", tz="Europe/Berlin")
    times = dates("2021-01-31T22:59", "2021-01-31T23:00", "2021-03-31T22:00")
    assert_array_equal(sample(numbered(months), rows_at(times)), [0, 1, 3])


def test_model_calendars_match_by_year_month_and_day():
    def steps(start, step, calendar):
        return numbered(xr.date_range(start, periods=4, freq=step, calendar=calendar))

    rows = rows_at(dates("2020-01-31", "2020-02-28T18:00", "2020-02-29", "2020-03-01"))
    assert_array_equal(sample(steps("2020-02-27", "D", "noleap"), rows), [NONE, 1, NONE, 2])
    assert_array_equal(sample(steps("2020-01-01", "MS", "360_day"), rows), [0, 1, 1, 2])
    days = steps("2020-02-28", "D", "360_day")
    grid = days[1:].to_dataset(name="z")
    assert_array_equal(sample(days, grid), grid["z"].to_numpy().ravel())
    with pytest.raises(ValueError, match=r"360_day calendar.*noleap calendar"):
        sample(steps("2020-02-27", "D", "noleap"), grid)
    with pytest.raises(ValueError, match=r"holds numbers.*360_day calendar"):
        sample(days, rows_at([2020.0]))


def test_a_forecast_is_of_its_valid_time():
    forecast = numbered(DAYS).assign_coords(valid_time=("time", DAYS + pd.Timedelta("1D")))
    forecast["time"].attrs["standard_name"] = "forecast_reference_time"
    forecast["valid_time"].attrs["standard_name"] = "time"
    assert_array_equal(sample(forecast, rows_at(DAYS[:3])), [NONE, 0, 1])
    with pytest.raises(ValueError, match="forecast's start"):
        sample(forecast.drop_vars("valid_time"), ROWS)


@pytest.mark.parametrize("layer", [[0], 0])
def test_one_dated_layer_serves_other_dates_only_if_chosen(layer, tmp_path):
    path = saved(cube()[layer], tmp_path / "one.nc")
    first = by_xarray(cube(), ROWS.assign(time=DAYS[0]))
    with pytest.raises(ValueError, match=r"one layer, of 2021-01-01.*2021-01-02.*VARIABLE\[0\]"):
        sample(path, ROWS)
    assert_allclose(sample(path, ROWS[::6]), first[::6])
    marked = ROWS.assign(day=ROWS["time"].dt.day)
    assert_allclose(sample(path, marked, where="day == 1")[::6], first[::6])
    assert_allclose(sample(path, ROWS, None), first)
    assert_allclose(sample(f"{path}:air[0]", ROWS), first)
    assert_allclose(sample(cube()[0], ROWS), first)
    as_released = ReadOptions(covariates=(("air", path),), packing=ONLY_HDF4)
    table = open_table(ROWS, coords=XY, time="time", options=as_released)
    assert_allclose(gather(table)["air"], first)


def test_a_level_is_chosen_and_the_time_followed(tmp_path):
    levels = xr.concat([cube(), -cube()], pd.Index([850, 500], name="level"))
    path = saved(levels.transpose("time", ...), tmp_path / "a.nc")
    assert_allclose(sample(f"{path}:air[level=500]", ROWS), -by_xarray(cube(), ROWS))
    third = by_xarray(cube(), ROWS.assign(time=DAYS[2]))
    assert_allclose(sample(f"{path}:air[time=2021-01-03][level=850]", ROWS), third)
    with pytest.raises(ValueError, match=r"2 layers along 'level'.*air\[level=#0\]"):
        sample(path, ROWS)


@pytest.mark.parametrize(
    ("raster", "rows", "time", "message"),
    [
        (cube(), ROWS, None, r"6 layers along 'time'. Choose one.*time= \(--time\)"),
        (cube(), rows_at([1.0, 2.0]), "time", "holds numbers, and the covariate 'air' has dates"),
        (cube([1, 2]), ROWS, "time", "holds dates, and the covariate 'air' has numbers"),
        (cube().drop_vars("time"), ROWS, "time", "give that dimension its times"),
        (cube(DAYS[[0, 1, 1]]), ROWS, "time", "Several of its layers have the time 2021-01-02"),
    ],
)
def test_refusals(raster, rows, time, message):
    with pytest.raises(ValueError, match=message):
        sample(raster, rows, time)


def test_files_that_are_not_one_cube_are_refused(tmp_path):
    saved(cube()[:3].assign_attrs(units="K"), tmp_path / "a.nc")
    for other, message in [
        (cube()[3:].assign_attrs(units="degC"), "different units"),
        (cube()[3:].assign_coords(x=AXIS + 1), "different grids"),
        (cube()[3].drop_vars("time"), "each with its time"),
    ]:
        saved(other, tmp_path / "b.nc")
        with pytest.raises(ValueError, match=message):
            sample(str(tmp_path / "*.nc"), ROWS)


def test_only_the_needed_layers_are_read(tmp_path, monkeypatch):
    read, original = [], Cells.__getitem__

    def noted(cells, key):
        read.extend(range(len(DAYS))[key[0]])
        return original(cells, key)

    monkeypatch.setattr(Cells, "__getitem__", noted)
    sample(saved(cube(), tmp_path / "a.nc"), rows_at(DAYS[[4, 0, 1, 4]]))
    assert sorted(read) == [0, 1, 4]


def test_a_fingerprint_tells_variables_and_times_apart(tmp_path):
    path = saved(xr.Dataset({"a": cube(), "b": cube() ** 2}), tmp_path / "a.nc")

    def fingerprint(raster):
        options = ReadOptions.from_user(covariates={"air": raster})
        return open_table(ROWS, coords=XY, time="time", options=options).fingerprint()

    later = cube(DAYS + pd.Timedelta("1D"))
    rasters = [
        f"{path}:a",
        f"{path}:b",
        f"{path}:a[0]",
        cube(),
        later,
        later.chunk(),
        cube().chunk(),
    ]
    assert len(set(map(fingerprint, rasters))) == len(rasters)


@pytest.mark.parametrize(
    ("file", "variable", "period"),
    [
        ("files/era5.grib", "t2m", "h"),
        ("files/bcsd_obs_1999.nc", "tas", "M"),
        ("data/cubes/alboran_sst.nc", "sst", "D"),
    ],
)
def test_real_cubes(shared, file, variable, period):
    options = {"backend_kwargs": {"indexpath": ""}} if file.endswith("grib") else {}
    with xr.open_dataset(shared / file, **options) as dataset:
        array = dataset[variable].load()
    random, stamps = np.random.default_rng(0), array.indexes["time"]
    k, i, j = (random.integers(size, size=300) for size in array.shape)
    times = stamps[k].to_period(period).to_timestamp() + pd.Timedelta("20min")
    y, x = (array[dim].to_numpy().astype(float) for dim in array.dims[1:])
    rows = pd.DataFrame({"lon": x[j], "lat": y[i], "time": times})
    found = sample(f"{shared / file}:{variable}", rows, coords=("lon", "lat"))
    assert_allclose(found, array.to_numpy()[k, i, j], rtol=1e-6)
