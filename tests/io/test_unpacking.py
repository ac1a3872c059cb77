"""Scales, offsets and fill values as products state them, rightly or not."""

import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr

from dask_whiten._base.errors import ignoring
from dask_whiten._io.rows.opening import open_table
from dask_whiten._io.rows.table import ReadOptions
from dask_whiten._io.rows.tally import EXCLUDED
from tests.io.hdf4_files import write_hdf4
from tests.io.helpers import gather

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::xarray.SerializationWarning")
STORED = np.int16([[10, -1, 30], [40, 500, 60]])
VALID = np.where((STORED < 0) | (STORED > 100), np.nan, STORED)
LIMITS = {"_FillValue": -1, "valid_range": [0, 100]}


def values(path, name="v", where=None, na_values=None, **read_options):
    options = ReadOptions.from_user(where=where, na_values=na_values, read_options=read_options)
    return gather(open_table(path, coords=("x", "y"), numbers=[name], options=options))


@pytest.mark.parametrize(
    ("name", "product", "scale", "offset", "expected"),
    [
        ("a.hdf", "MOD11A1", 0.002, 0.49, VALID * 0.002 + 0.49),
        ("a.hdf", "MYD21A2", 1.0, -65.0, VALID - 65),
        ("MYD11_L2.A2020001.hdf", None, 0.002, 0.49, VALID * 0.002 + 0.49),
        ("MOD11A1.of.another.hdf", "MOD07_L2", 0.01, -15000.0, (VALID + 15000) * 0.01),
        ("a.hdf", "MOD13A2", 10.0, 10.0, (VALID - 10) / 10),
        ("a.hdf", "MOD09GA", "0.0001", 0.0, VALID * 0.0001),
    ],
)
def test_each_modis_product_has_its_own_rule(name, product, scale, offset, expected, tmp_path):
    packing = {**LIMITS, "scale_factor": scale, "add_offset": offset}
    path = write_hdf4(tmp_path / name, product, {"v": (STORED, packing)})
    np.testing.assert_allclose(values(path)["v"], expected.ravel())


def test_an_offset_that_could_follow_either_rule_needs_the_option(tmp_path):
    path = write_hdf4(tmp_path / "a.hdf", None, {"v": (STORED, {**LIMITS, "add_offset": 5.0})})
    with pytest.raises(ValueError, match=r"'v' states add_offset = 5, but not how.*--packing"):
        values(path)
    for packing, shift in {"hdf4": -5, "cf": 5, "none": 0}.items():
        np.testing.assert_allclose(values(path, packing=packing)["v"], VALID.ravel() + shift)


@pytest.mark.parametrize(
    ("attrs", "expected"),
    [
        ({"Slope": 0.5, "Intercept": -2.0}, VALID * 0.5 - 2),
        ({"Slope": 4.0, "Offset": 3.0}, VALID * 4 + 3),
        ({"SCALE FACTOR": "0.25"}, VALID / 4),
        ({"Slope": [0.5, 0.5], "Intercept": [0.0, 0.0]}, VALID / 2),
        ({"Slope": 1.0, "Intercept": 0.0}, VALID),
    ],
)
def test_packing_under_other_names_is_applied(tmp_path, attrs, expected):
    path = write(tmp_path / "a.nc", {"v": (STORED, {**LIMITS, **attrs})})
    np.testing.assert_allclose(values(path)["v"], expected.ravel())
    np.testing.assert_allclose(values(xr.load_dataset(path))["v"], expected.ravel())


@pytest.mark.parametrize(
    ("stored", "attrs", "packing", "expected"),
    [
        (STORED, {"SCALING_FACTOR": 100.0}, "divide", VALID / 100),
        (STORED, {"scale": 0.5, "offset": 2.0}, "hdf4", (VALID - 2) / 2),
        (STORED.astype("f4"), {"Slope": 0.5}, "cf", VALID / 2),
        (STORED, {"Slope": 0.5, "Scaling": "logarithmic"}, "none", VALID),
        (STORED, {"reflectance_scales": [0.1, 0.2]}, "none", VALID),
    ],
)
def test_packing_that_is_left_open_needs_the_option(tmp_path, stored, attrs, packing, expected):
    path = write(tmp_path / "a.nc", {"v": (stored, {**LIMITS, **attrs})})
    with pytest.raises(ValueError, match=rf"'v' states {next(iter(attrs))} = .*--packing"):
        values(path)
    np.testing.assert_allclose(values(path, packing=packing)["v"], expected.ravel())


def test_files_that_join_each_keep_their_own_slope(tmp_path):
    for k, slope in enumerate((0.5, 0.25)):
        tile = {"v": (("y", "x"), STORED, {**LIMITS, "Slope": slope})}
        xr.Dataset(tile, {"x": [0.0, 1, 2], "y": [2.0 * k, 2 * k + 1]}).to_netcdf(
            tmp_path / f"{k}.nc"
        )
    np.testing.assert_allclose(values(tmp_path)["v"], np.ravel([VALID / 2, VALID / 4]))


@pytest.mark.parametrize("dtype", ["i2", "u2", "i4", "u4", "i8", "f4", "u1"])
@pytest.mark.parametrize("packing", [{}, {"scale_factor": 0.01, "add_offset": 280.0}])
@pytest.mark.parametrize("n_files", [1, 2])
def test_cells_that_were_never_written_are_missing(tmp_path, dtype, packing, n_files):
    expected = []
    for k in range(n_files):
        xr.Dataset(coords={"x": [0.0, 1, 2], "y": [2.0 * k, 2 * k + 1]}).to_netcdf(
            tmp_path / f"{k}.nc"
        )
        with netCDF4.Dataset(tmp_path / f"{k}.nc", "a") as file:
            file.createVariable("v", dtype, ("y", "x"))[0] = [1, 2, 3]
            file["v"].setncatts(packing)
            file["v"].set_auto_mask(dtype != "u1")  # a byte has no such value
            expected.append(np.ma.filled(file["v"][:].astype(float), np.nan))
    assert np.isnan(expected).sum() == 3 * n_files * (dtype != "u1")
    np.testing.assert_allclose(values(tmp_path)["v"], np.ravel(expected), rtol=1e-6)


def test_hdf4_tiles_on_the_sinusoidal_grid(tmp_path):
    for name, west in (("a.hdf", 0), ("b.hdf", -3000)):
        arrays = {"v": (STORED, {**LIMITS, "scale_factor": 0.5 if west else 2.0})}
        write_hdf4(tmp_path / name, "MOD15A2", arrays, (west, 5000, west + 3000, 3000))
    table = open_table(tmp_path, coords=("x", "y"), numbers=["v"])
    assert pyproj.CRS(table.crs).equals("+proj=sinu +R=6371007.181")
    x, y = np.meshgrid(np.arange(-2500, 3000, 1000), [4500, 3500])
    expected = [x.ravel(), y.ravel(), np.hstack([VALID / 2, VALID * 2]).ravel()]
    np.testing.assert_allclose(gather(table).T, expected)


def write(path, arrays):
    if path.suffix == ".hdf":
        return write_hdf4(path, "MOD11A2", arrays)
    variables = {name: (("y", "x"), *pair) for name, pair in arrays.items()}
    dataset = xr.Dataset(variables, {"x": [0.0, 1, 2], "y": [0.0, 1]})
    if path.suffix == ".zarr":
        dataset.to_zarr(path, consolidated=False)
    else:
        dataset.to_netcdf(path)
    return path


@pytest.mark.parametrize("name", ["a.hdf", "a.nc", "a.zarr"])
def test_the_best_flag_is_no_fill_value(name, tmp_path):
    flags = np.int16([[0, 1, 64], [2, 0, 65]])
    zero = {"_FillValue": 0}
    path = write(
        tmp_path / name,
        {"v": (STORED, {}), **dict.fromkeys(("QC_Day", "quality", "cover"), (flags, zero))},
    )
    passed = ~values(path, where="QC_Day & 3 == 0")[EXCLUDED]
    assert passed.tolist() == (flags & 3 == 0).ravel().tolist()

    def n_passing(where, **more):
        return (~values(path, where=where, **more)[EXCLUDED]).sum()

    assert n_passing("quality <= 1") == 3
    with pytest.raises(ValueError, match=r"'cover' declares 0 as its fill value.*na_values"):
        n_passing("cover <= 1")
    assert n_passing("cover <= 1", na_values={"cover": []}) == 3
    assert n_passing("cover <= 1 and cover != 0") == 1
    assert n_passing("cover >= 2") == 3


@pytest.mark.parametrize(("meaning", "n_missing"), [("best", 0), ("no_data", 2)])
def test_a_flags_own_legend_says_whether_0_is_a_value(tmp_path, meaning, n_missing):
    attrs = {"_FillValue": 0, "flag_values": [0, 1, 2], "flag_meanings": f"{meaning} fair poor"}
    path = write(tmp_path / "a.nc", {"v": (np.int16([[0, 1, 2], [2, 0, 1]]), attrs)})
    assert values(path)["v"].isna().sum() == n_missing


@pytest.mark.parametrize("name", ["a.hdf", "a.nc", "a.zarr"])
def test_a_faulty_layer_stops_only_its_own_reading(name, tmp_path):
    arrays = {
        "v": (STORED, {"scale_factor": "0.5f", "missing_value": "-1"}),
        "odd": (STORED, {"scale_factor": "N/A", "add_offset": "see the guide"}),
        "month": (STORED, {"units": "months since 1960-01-01"}),
        "other": (STORED, {"Slope": 0.01, "Intercept": 0.0}),
    }
    path = write(tmp_path / name, arrays)
    assert np.array_equal(values(path)["v"], [5, np.nan, 15, 20, 250, 30], equal_nan=True)
    assert values(path, "month")["month"].tolist() == STORED.ravel().tolist()
    with pytest.raises(
        ValueError, match="'odd' cannot be unpacked, because its scale_factor is 'N/A'"
    ):
        values(path, "odd")
    np.testing.assert_allclose(values(path, "other")["other"], STORED.ravel() / 100)


def test_two_fill_values_and_a_square_variable_give_no_warning(tmp_path):
    with netCDF4.Dataset(write(path := tmp_path / "a.nc", {}), "a") as file:
        file.createVariable("kernel", "f4", ("x", "x"))
        file.createVariable("v", "i2", ("y", "x"), fill_value=-1)[:] = STORED
        file["v"].missing_value = np.int16(500)
    np.testing.assert_array_equal(values(path)["v"], VALID.ravel())


@pytest.mark.parametrize(
    "attrs",
    [
        {"missing_value": -999.9},
        {"missing_value": "-999.9f"},
        {"missing_value": "-5, -999.9"},
        {"FillValue": -999.9},
        {"valid_range": "0, 200"},
    ],
)
def test_fill_values_in_another_type_than_the_cells(attrs, tmp_path):
    path = write(tmp_path / "a.nc", {})
    with netCDF4.Dataset(path, "a") as file, ignoring("WARNING: .* cannot be safely cast"):
        file.createVariable("v", "f4", ("y", "x"))[:] = np.nan_to_num(VALID, nan=-999.9)
        file["v"].setncatts(attrs)
    np.testing.assert_array_equal(values(path)["v"], VALID.ravel())


def test_times_that_count_as_dates_are_written(tmp_path):
    time = ("x", [20200131.5, 20200201.0, 20200201.25], {"units": "day as %Y%m%d.%f"})
    xr.Dataset(coords={"x": [0, 1, 2], "time": time}).to_netcdf(tmp_path / "a.nc")
    found = gather(open_table(tmp_path / "a.nc", coords="x", time="time"))["time"]
    assert found.dt.strftime("%m-%d %H").tolist() == ["01-31 12", "02-01 00", "02-01 06"]


def test_such_times_follow_their_calendar(tmp_path):
    days, attrs = [19700230.5, 19700301.0, 19710101.0], {"units": "day as %Y%m%d.%f"}
    for name, calendar in (("a.nc", {"calendar": "360_day"}), ("b.nc", {})):
        time = ("x", days, attrs | calendar)
        xr.Dataset(coords={"x": [0, 1, 2], "time": time}).to_netcdf(tmp_path / name)
    found = gather(open_table(tmp_path / "a.nc", coords="x", time="time"))["time"]
    assert found.tolist() == [59.5, 60, 360]
    with pytest.raises(ValueError, match="'time' has days that the standard calendar lacks"):
        open_table(tmp_path / "b.nc", coords="x", time="time")
