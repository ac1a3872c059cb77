"""Values are converted to one unit, across files and from training to new rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dask_whiten as dw
from dask_whiten._io.meaning import conversion
from dask_whiten._io.rows.opening import open_table
from dask_whiten._io.rows.table import ReadOptions
from tests.io.helpers import gather
from tests.io.scenes import GAPS, GIVEN, WAVE, XY, X, regressor, scene

pytestmark = pytest.mark.usefixtures("one_thread")


@pytest.mark.parametrize(
    ("stated", "wanted", "value", "expected"),
    [
        ("K", "degC", 300, 26.85),
        ("degrees_Celsius", "kelvin", 0, 273.15),
        ("°F", "deg C", 212, 100),
        ("hPa", "Pa", 1013, 101_300),
        ("knots", "m s**-1", 3600, 1852),
        ("km/h", "meters per second", 36, 10),
        ("feet", "Metres", 10, 3.048),
        ("%", "1", 50, 0.5),
        ("kg/m2", "kg m-2", 7, 7),
        ("mol m^-2", "mol.m-2", 7, 7),
        ("", "K", 7, 7),
        ("mm/day", "mm d-1", 7, 7),
        ("\N{MICRO SIGN}g/m³", "ug m-3", 7, 7),
        ("degrees_north", "degree_N", 7, 7),
        ("K2", "degC2", 7, 7),
        ("psu", "1e-3", 7, 7),
        ("none", "1", 7, 7),
    ],
)
def test_units_are_converted_or_known_to_be_the_same(stated, wanted, value, expected):
    convert = conversion("v", {"units": stated}, wanted) or np.asarray
    assert_allclose(convert(np.array([value], float)), expected)


@pytest.mark.parametrize(("stated", "wanted"), [("Mg/ha", "mg/ha"), ("none", "%"), ("m", "K")])
def test_units_that_only_look_alike_are_refused(stated, wanted):
    with pytest.raises(ValueError, match="no way to convert"):
        conversion("v", {"units": stated}, wanted)


@pytest.mark.parametrize(
    ("name", "attrs", "kelvins", "celsius"),
    [
        ("sst_anomaly", {}, 2, 2),
        ("t_std", {}, 0.3, 0.3),
        ("v", {"long_name": "Retrieval error"}, 0.3, 0.3),
        ("v", {"long_name": "Bias-corrected air temperature"}, 300, 26.85),
        ("v", {"long_name": "ESA Climate Change Initiative SST"}, 300, 26.85),
        ("v", {"units_metadata": "temperature: difference"}, 2, 2),
        ("v_bias", {"units_metadata": "temperature: on_scale"}, 300, 26.85),
        ("v", {}, 2, None),
        ("v_bias", {}, 300, None),
    ],
)
def test_a_difference_of_temperatures_is_not_shifted(name, attrs, kelvins, celsius):
    convert, values = conversion(name, {"units": "K", **attrs}, "degC"), np.array([kelvins], float)
    if celsius is None:
        with pytest.raises(ValueError, match="units_metadata"):
            convert(values)
    else:
        assert_allclose(convert(values), celsius)


@pytest.mark.parametrize("is_coordinate", [False, True])
def test_an_axis_in_other_units_is_converted(tmp_path, is_coordinate):
    for k, (units, depths) in enumerate((("m", [1.0, 2.0]), ("cm", [300.0, 400.0]))):
        data = scene(z=WAVE).expand_dims(depth=depths).copy()
        data["depth"].attrs["units"] = units
        data.to_netcdf(tmp_path / f"{k}.nc")
    coords = (*XY, "depth") if is_coordinate else XY
    rows = gather(open_table(tmp_path, coords=coords, numbers=["z", "depth"]))
    assert_allclose(rows["depth"].unique(), [1, 2, 3, 4])


@pytest.mark.parametrize("joins", [True, False])
def test_files_in_other_units_are_converted_to_the_firsts(tmp_path, joins):
    celsius = np.where(GAPS, -9999, 15 + WAVE)
    kelvin = np.where(GAPS, -9999, celsius + 273.15)
    kelvin[-1, -1] = 400
    halves = [
        scene(t=(celsius, {"units": "degC"})).isel(y=slice(6)),
        scene(t=(kelvin, {"units": "K", "valid_max": 350.0})).isel(y=slice(6, None)),
    ]
    for k, half in enumerate(halves):
        half = half if joins else half.stack(n=("y", "x")).reset_index("n")
        half.to_netcdf(tmp_path / f"{k}.nc")
    table = open_table(
        tmp_path, coords=XY, numbers=["t"], options=ReadOptions.from_user(None, -9999)
    )
    expected = np.where(GAPS | (kelvin == 400), np.nan, celsius)
    assert_allclose(gather(table)["t"], expected.ravel())
    assert table.units["t"] == "degC" and (table.grid is not None or not joins)


def test_units_that_cannot_be_converted_are_refused(tmp_path):
    for k, units in enumerate(("mm", "kg m-2")):
        scene(rain=(WAVE, {"units": units})).isel(y=[k]).to_netcdf(tmp_path / f"{k}.nc")
    with pytest.raises(ValueError, match=r"'rain' are 'kg m-2' here, and 'mm'.*as-numbers.*1\.nc"):
        dw.whiten(tmp_path, XY, target="rain", **GIVEN)
    plain = {"read_options": {"as_numbers": True}}
    assert len(dw.whiten(tmp_path, XY, target="rain", **GIVEN, **plain).y) == 24


@pytest.mark.parametrize("is_covariate", [False, True])
def test_new_rows_are_converted_to_the_units_of_training(tmp_path, is_covariate):
    def with_air(shift, units):
        return scene(z=2 * WAVE + X / 9, air=(WAVE + 15 + shift, {"units": units}))

    def sampled(data):
        return {"covariates": {"air": data["air"]}} if is_covariate else {}

    def rows(data):
        return data[["z"]] if is_covariate else data

    celsius, kelvin, other = with_air(0, "degC"), with_air(273.15, "K"), with_air(0, "W m-2")
    model = regressor(features=["air"]).fit(rows(celsius), "z", **sampled(celsius))
    model.save(tmp_path / "model.zarr")
    expected = model.predict(rows(celsius))
    for each in (model, dw.load(tmp_path / "model.zarr")):
        assert_allclose(each.predict(rows(kelvin), **sampled(kelvin)), expected, atol=1e-9)
        with pytest.raises(ValueError, match="'W m-2' here, and 'degC' in the first file or in"):
            each.predict(rows(other), **sampled(other))


def test_a_stale_unit_does_not_convert_new_rows():
    model = regressor(features=["air"]).fit(scene(z=X, air=(15 + WAVE, {"units": "K"})), "z")
    with pytest.raises(ValueError, match=r"'air' states other units.*stale"):
        model.predict(scene(air=(15 + WAVE, {"units": "degC"})))
