"""Every input cell is kept once, or dropped for a reason that is counted and named."""

import dask.array as da
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dask_whiten as dw
from dask_whiten._io.output.columns import write_predictions
from dask_whiten._io.rows.opening import open_table
from dask_whiten.diagnostics import moran
from dask_whiten.models import DeepKriging
from tests.io.helpers import assert_same, gather

KERNEL = dw.Exponential(5, 0.05)
ROLES = {"coords": ("lon", "lat"), "numbers": ["t"]}
PACKED = {"dtype": "i2", "scale_factor": 0.5, "add_offset": 273.0, "_FillValue": -32767}


def field(values=None, **attrs):
    values = 285 + np.arange(48.0).reshape(6, 8) % 5 if values is None else values
    axes = {"lat": np.arange(6.0), "lon": np.arange(8.0)}
    return xr.Dataset({"t": (("lat", "lon"), values, attrs)}, axes)


def orbit(number, n_lines, **coords):
    lon, lat, t = np.random.default_rng(number).uniform(0, 50, (3, n_lines, 3))
    dims = ("line", "pixel")
    coords = {"line": np.arange(n_lines), "lon": (dims, lon), "lat": (dims, lat), **coords}
    return xr.Dataset({"t": (dims, t)}, coords)


def rows_of(datasets):
    return pd.concat(each.to_dataframe().reset_index()[["lon", "lat", "t"]] for each in datasets)


@pytest.mark.parametrize("lengths", [(4, 5, 6), (4, 4)])
def test_orbits_that_form_no_grid_are_read_one_after_another(tmp_path, lengths):
    orbits = [orbit(k, n) for k, n in enumerate(lengths)]
    for k, each in enumerate(orbits):
        each.to_netcdf(tmp_path / f"{k}.nc")
    table = open_table(tmp_path, **ROLES)
    assert (table.n_rows, table.grid, table.repeats) == (3 * sum(lengths), None, ())
    assert_same(gather(table), rows_of(orbits))


def test_joined_files_may_have_text_and_scan_times(tmp_path):
    seconds = 1.4e9 + 3.0 * np.arange(8)
    whole = orbit(0, 8, time=("line", seconds, {"units": "seconds since 1980-01-06"}))
    (tmp_path / "in").mkdir()
    for k in range(2):
        whole.isel(line=slice(4 * k, 4 * k + 4)).to_netcdf(tmp_path / f"in/{k}.nc")
        with netCDF4.Dataset(tmp_path / f"in/{k}.nc", "a") as file:
            file.createDimension("letter", 2)
            file.createVariable("ship", "S1", ("line", "letter"), fill_value=b" ")[:] = b"1"
    table = open_table(tmp_path / "in", **ROLES)
    assert_same(gather(table), rows_of([whole]))
    write_predictions(tmp_path / "out.nc", {"p": da.arange(24.0)}, grid=table.grid)
    assert_array_equal(xr.load_dataset(tmp_path / "out.nc").time, xr.decode_cf(whole).time)


def test_files_in_other_systems_do_not_join(tmp_path):
    for k, epsg in enumerate([4326, 4267]):
        mapping = ((), 0, {"crs_wkt": f"EPSG:{epsg}"})
        field().expand_dims(time=[k]).assign(spatial_ref=mapping).to_netcdf(tmp_path / f"crs{k}.nc")
    assert open_table(tmp_path / "crs*", **ROLES).grid is None  # and so they can be projected


def test_variables_that_share_no_dimension_are_not_crossed(tmp_path):
    with h5py.File(tmp_path / "shots.h5", "w") as file:
        file["lon"] = file["lat"] = np.arange(5.0)
        file["t"] = np.arange(6.0)
        file.create_dataset("grown", data=np.arange(5.0), maxshape=(None,))
    assert open_table(tmp_path / "shots.h5", coords=("lon", "lat"), numbers=["grown"]).n_rows == 5
    with pytest.raises(ValueError, match=r"share no dimension.*'t'"):
        open_table(tmp_path / "shots.h5", **ROLES)
    for apart in ("lat", "t", "day"):
        names = ("lon", "lat", "t", "day")
        data = xr.Dataset({name: ("b" if name == apart else "a", np.ones(3)) for name in names})
        with pytest.raises(ValueError, match="share no dimension"):
            open_table(data, **ROLES, time="day")
    template = field().assign_coords(day=[1, 2])
    assert open_table(template, **ROLES, time="day").n_rows == 96


@pytest.mark.parametrize("lazy", [False, True])
def test_masked_cells_are_missing(lazy):
    rows = np.random.default_rng(0).uniform(0, 9, (40, 3))
    hidden = np.zeros((40, 3), bool)
    hidden[::10, 2] = hidden[5, 0] = True
    masked = np.ma.array(rows, mask=hidden)
    masked = da.from_array(masked, (15, 2)) if lazy else masked
    kept = rows[~hidden.any(axis=1)]
    with pytest.warns(UserWarning, match=r"Dropped 5 .* 1 in 0 \(1 masked\), 4 in 2 \(4 masked"):
        w = dw.whiten(masked, (0, 1), target=2, kernel=KERNEL)
    assert_array_equal(w.y, dw.whiten(kept, (0, 1), target=2, kernel=KERNEL).y)
    assert np.flatnonzero(np.isnan(w.transform(masked).variance.compute())).tolist() == [5]
    with pytest.warns(UserWarning, match="4 masked"):
        found = moran(masked, (0, 1), 2, permutations=0)
    assert found.statistic == moran(kept, (0, 1), 2, permutations=0).statistic


@pytest.mark.parametrize("n_files", [1, 2])
def test_each_reason_is_counted(tmp_path, n_files):
    data = field(valid_range=np.int16([0, 100]))
    data["t"][0, :2], data["t"][3, :3], data["t"][5, 7] = np.nan, 250, 300
    for k, lines in enumerate(np.array_split(np.arange(6), n_files)):
        data.isel(lat=lines).to_netcdf(tmp_path / f"{k}.nc", encoding={"t": PACKED})
    said = r"6 in 't' \(1 listed in na_values, 3 outside its valid range.*, 2 with the fill value\)"
    with pytest.warns(UserWarning, match=said):
        w = dw.whiten(tmp_path, target="t", kernel=KERNEL, na_values=300)
    assert sorted({*range(48)} - {*w.row.compute()}) == [0, 1, 24, 25, 26, 47]


@pytest.mark.slow
def test_reasons_come_back_from_worker_processes(client):
    data = field().chunk(3)
    with pytest.warns(UserWarning, match=r"10 in 't' \(10 listed in na_values\)"):
        dw.whiten(data, target="t", kernel=KERNEL, na_values=285)


def test_listed_text_is_counted_in_csv(tmp_path):
    (tmp_path / "a.csv").write_text("lon,lat,t\n0,0,n.d.\n1,0,-9\n2,0,\n3,0,1\n4,0,2\n")
    with pytest.warns(UserWarning, match=r"3 in 't' \(2 listed in na_values, 1 NaN\)"):
        dw.whiten(tmp_path / "a.csv", target="t", kernel=KERNEL, na_values=["n.d.", -9])


def test_a_valid_range_never_acts_or_lapses_in_silence(tmp_path):
    data = field(valid_min=np.int16(0))
    data["t"][3, :3] = 250
    data.to_netcdf(tmp_path / "packed.nc", encoding={"t": PACKED})
    opened = xr.load_dataset(tmp_path / "packed.nc")
    with pytest.warns(UserWarning, match="3 cells of 't' outside its valid range"):
        assert dw.fill_gaps(opened, target="t", kernel=KERNEL).t.min() > 280
    changed = (
        (opened + 0.5).where(opened.lat >= 0).assign(t=lambda d: d.t.assign_attrs(opened.t.attrs))
    )
    with pytest.raises(
        ValueError, match=r"valid range of 't' may count in packed units.*na_values"
    ):
        dw.whiten(changed, target="t", kernel=KERNEL)
    assert len(dw.whiten(changed, target="t", kernel=KERNEL, na_values={"t": []}).y) == 48
    opened["t"] -= 273
    with pytest.raises(ValueError, match=r"48 outside its valid range.*change of units"):
        dw.whiten(opened, target="t", kernel=KERNEL)
    plain = data.assign(t=data.t.assign_attrs(valid_min=273.0))
    with pytest.warns(UserWarning, match=r"Dropped 3 .* outside its valid range of 273 to inf"):
        assert len(dw.whiten(plain, target="t", kernel=KERNEL).y) == 45
    noise = np.random.default_rng(0).normal(size=data.t.shape)
    anomalies = plain.assign(t=(plain.t * 0 + noise).assign_attrs(valid_min=0.0))
    with pytest.raises(ValueError, match="valid range of 't' leaves out much of it"):
        dw.whiten(anomalies, target="t", kernel=KERNEL)
    whole_type = {"valid_min": np.int16(-32767), "valid_max": np.int16(32767)}
    anomalies["t"].attrs = whole_type
    assert len(dw.whiten(anomalies, target="t", kernel=KERNEL).y) == 48


def test_a_dimension_that_locates_nothing_is_named(tmp_path):
    days = xr.DataArray([0.0, 20], {"day": pd.date_range("2024-01-01", periods=2)})
    stack = (field() + days).where(lambda data: (data.lon != 3) | (data.lat != 3))
    with pytest.raises(ValueError, match=r"dimension 'day'.*2 layers.*time='day'"):
        dw.fill_gaps(stack, target="t", kernel=KERNEL)
    in_time = dw.Exponential(5, 0.05, time_range=0.01)
    filled = dw.fill_gaps(stack, target="t", time="day", kernel=in_time, mask="lon >= 0").t
    assert_allclose(filled.sel(lon=3, lat=3), [287, 307], atol=3)
    dw.whiten(field().expand_dims("level"), target="t", kernel=KERNEL)
    dw.whiten(orbit(0, 5), target="t", kernel=KERNEL, metric="euclidean")
    members = field().expand_dims(member=3)
    with pytest.raises(ValueError, match=r"dimension 'member'.*replicates"):
        dw.whiten(members, target="t", kernel=KERNEL)
    assert len(dw.whiten(members, target="t", kernel=KERNEL, read_options={"pool": True}).y) == 144

    for k in range(2):
        (field() + k).assign_coords(day=days.day[k]).to_netcdf(tmp_path / f"{k}.nc")
    with pytest.raises(ValueError, match=r"files.*time='day'"):
        moran(tmp_path, values="t", permutations=0)
    assert gather(open_table(tmp_path, **ROLES, time="day"))["day"].nunique() == 2


def test_a_column_of_sample_names_is_named():
    rows = field().to_dataframe().reset_index().assign(sample=[f"S{i}" for i in range(48)])
    for model in (dw.SpatialRegressor(kernel=KERNEL), DeepKriging()):
        with pytest.raises(ValueError, match="'sample' has 48 different values in 48 rows"):
            model.fit(rows, "t")
    rows.loc[0, "sample"] = "S1"
    with pytest.raises(ValueError, match=r"'sample' has 47 different values.*categorical"):
        dw.whiten(rows, target="t", features=["sample"], kernel=KERNEL)
    with pytest.warns(UserWarning, match="'sample' has 47 different values"):
        dw.whiten(rows, target="t", features=["sample"], categorical=["sample"], kernel=KERNEL)


def test_real_granules(shared):
    if not (shared / "files").is_dir():
        pytest.skip("the real product files are absent")
    winds = open_table(shared / "files/ascat", coords=("lon", "lat"), numbers=["wind_speed"])
    assert gather(winds)["wind_speed"].count() == 80_721
    place = ("LONGITUDE", "LATITUDE")
    floats = open_table(shared / "files/argo", coords=place, numbers=["TEMP"])
    assert len(gather(floats)) == 51 * 115 + 80 * 71
    assert "N_LEVELS" in floats.repeats[0].what
