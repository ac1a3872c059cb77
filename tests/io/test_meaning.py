"""What a file says of its values is honoured: their unit, and that they are classes or angles."""

import dataclasses
import json

import dask.dataframe as dd
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge

import dask_whiten as dw
from dask_whiten._io.meaning import conversion
from dask_whiten._io.roles.schema import Schema
from dask_whiten._io.rows.table import ReadOptions, open_table
from dask_whiten.cli import main
from tests.io.helpers import gather

pytestmark = pytest.mark.usefixtures("one_thread")
AXIS, XY = np.arange(12.0), ("x", "y")
X, Y = np.meshgrid(AXIS, AXIS)
WAVE = np.sin(X / 3) * np.cos(Y / 4)
GAPS = np.random.default_rng(0).random(X.shape) < 0.25
GIVEN = {"kernel": dw.Exponential(8, 0.01), "n_neighbors": 8}
FLAGS = ["--coords=x,y", "--range=8", "--nugget=0.01", "--quiet"]
LEGEND = {"flag_values": np.int16([10, 50, 80]), "flag_meanings": "forest urban water"}
COVER = np.select([X < 4, X < 8], [10, 80], 50).astype("int16")
WIND = {"standard_name": "wind_from_direction", "units": "degree"}


def scene(**variables):
    """Each variable is its cells, or its cells and its attributes."""
    pairs = {k: v if isinstance(v, tuple) else (v, {}) for k, v in variables.items()}
    return xr.Dataset({k: (("y", "x"), *v) for k, v in pairs.items()}, {"x": AXIS, "y": AXIS})


def regressor(**more):
    return dw.SpatialRegressor(coords=XY, **GIVEN, **more)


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


def halves(folder, first, second, **options):
    """Write the upper half of one scene and the lower half of another, which join."""
    first.isel(y=slice(6)).to_netcdf(folder / "0.nc", **options)
    second.isel(y=slice(6, None)).to_netcdf(folder / "1.nc", **options)
    return folder


@pytest.mark.parametrize("is_coordinate", [False, True])
def test_an_axis_in_other_units_is_converted(tmp_path, is_coordinate):
    for k, (units, depths) in enumerate((("m", [1.0, 2.0]), ("cm", [300.0, 400.0]))):
        data = scene(z=WAVE).expand_dims(depth=depths).copy()
        data["depth"].attrs["units"] = units
        data.to_netcdf(tmp_path / f"{k}.nc")
    coords = (*XY, "depth") if is_coordinate else XY
    rows = gather(open_table(tmp_path, coords=coords, numbers=["z", "depth"]))
    assert_allclose(rows["depth"].unique(), [1, 2, 3, 4])


def test_a_stale_unit_does_not_convert_new_rows():
    model = regressor(features=["air"]).fit(scene(z=X, air=(15 + WAVE, {"units": "K"})), "z")
    with pytest.raises(ValueError, match=r"'air' states other units.*stale"):
        model.predict(scene(air=(15 + WAVE, {"units": "degC"})))


def test_an_amount_with_a_few_flags_stays_one_when_files_join(tmp_path):
    attrs = {"flag_values": np.uint8([200, 250]), "valid_range": np.uint8([0, 100])}
    data = scene(z=X, snow=(np.rint(50 + 10 * WAVE).astype("uint8"), attrs), cover=(COVER, LEGEND))
    w = dw.whiten(halves(tmp_path, data, data), XY, target="z", features=["snow", "cover"], **GIVEN)
    assert w.feature_names[1:] == ["snow", "cover_10", "cover_50", "cover_80"]


@pytest.mark.parametrize(("name", "attrs"), [("air_quality", {}), ("cover", LEGEND)])
def test_a_targets_fill_value_of_0_is_a_gap(tmp_path, name, attrs):
    data = scene(**{name: (np.where(GAPS, np.nan, COVER), attrs)})
    data.to_netcdf(tmp_path / "a.nc", encoding={name: {"dtype": "int16", "_FillValue": 0}})
    filled = dw.fill_gaps(tmp_path / "a.nc", XY, target=name, where=f"{name} < 99", **GIVEN)
    assert_array_equal(filled[name], dw.fill_gaps(data, XY, target=name, **GIVEN)[name])


@pytest.mark.parametrize("form", ["file", "joined", "covariate"])
def test_real_zeros_do_not_bring_invalid_cells_back(tmp_path, form):
    cloud = np.select([X < 4, X < 8], [0.0, 1.0], 99.0)
    data = scene(z=WAVE, cloud=(cloud, {"valid_max": np.int16(3)}))
    stored = {"encoding": {"cloud": {"dtype": "int16", "_FillValue": 0}}}
    roles = {"target": "z", "where": "cloud < 2", "na_values": {"cloud": []}, **GIVEN}
    if form == "joined":
        given = halves(tmp_path, data, data, **stored)
    else:
        data.to_netcdf(given := tmp_path / "a.nc", **stored)
    if form == "covariate":
        given, roles["covariates"] = data[["z"]], {"cloud": given}
    assert_array_equal(dw.whiten(given, XY, **roles).row, np.flatnonzero(X < 8))


@pytest.mark.parametrize("is_clean", [True, False])
def test_a_packed_range_after_where_is_refused_only_if_a_value_stands_out(tmp_path, is_clean):
    cells = np.where(GAPS & (not is_clean), 100.0, 288 + WAVE)
    stored = {"t": {"dtype": "int16", "scale_factor": 0.01, "add_offset": 273.15, "_FillValue": -1}}
    data = scene(t=(cells, {"valid_range": np.int16([-5000, 5000])}))
    data.to_netcdf(tmp_path / "a.nc", encoding=stored)
    chosen = xr.load_dataset(tmp_path / "a.nc").where(lambda opened: opened["x"] > 0)
    table = open_table(chosen, coords=XY, numbers=["t"])
    if is_clean:
        assert_array_equal(gather(table)["t"], chosen["t"].values.ravel())
    else:
        with pytest.raises(ValueError, match="may count in packed units"):
            gather(table)


@pytest.mark.parametrize("form", ["path", "undecoded"])
@pytest.mark.parametrize("attrs", [{"missing_value": np.int16(-999)}, {"scale_factor": 0.01}])
def test_unwritten_cells_are_those_that_netcdf4_masks(tmp_path, form, attrs):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as root:
        for name in XY:
            root.createDimension(name, 12)
            root.createVariable(name, "f8", (name,))[:] = AXIS
        root.createVariable("v", "i2", ("y", "x"))[:11] = COVER[:11]
        root["v"].setncatts(attrs)
        expected = root["v"][:].astype(float).filled(np.nan).ravel()
    with xr.open_dataset(path, mask_and_scale=False) as undecoded:
        table = open_table(path if form == "path" else undecoded, coords=XY, numbers=["v"])
        assert_allclose(gather(table)["v"], expected)
    assert np.isnan(expected).sum() == 12


def test_a_saturated_cell_of_plain_hdf5_is_data(tmp_path):
    cells = np.where(GAPS, 65535, COVER).astype("uint16").ravel()
    with pytest.importorskip("h5py").File(tmp_path / "a.h5", "w") as root:
        root["x"], root["y"], root["v"] = X.ravel(), Y.ravel(), cells
    assert_array_equal(gather(open_table(tmp_path / "a.h5", coords=XY, numbers=["v"]))["v"], cells)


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


def test_a_model_of_an_earlier_release_reads_new_rows_as_it_did():
    counts = np.rint(100 * WAVE).astype("int16")
    model = regressor(features=["band"]).fit(scene(z=WAVE + X / 9, band=counts), "z")
    expected, fitted = model.predict(scene(band=counts)), model._fitted
    stored = {k: v for k, v in fitted.training.schema.to_json().items() if k != "reading"}
    training = dataclasses.replace(fitted.training, schema=Schema.from_json(stored))
    packed = scene(band=(counts, {"Slope": 0.01}))
    assert not np.allclose(model.predict(packed), expected)
    model._fitted = dataclasses.replace(fitted, training=training)
    assert_array_equal(model.predict(packed), expected)


@pytest.mark.parametrize("n_files", [1, 2])
def test_a_fill_stays_within_the_valid_range(tmp_path, n_files):
    ice = np.where(GAPS, np.nan, np.clip(50 + 300 * WAVE, 0, 100))
    data = scene(ice=(ice, {"valid_range": np.int16([0, 200])}))
    packing = {"ice": {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -1}}
    for k, lines in enumerate(np.array_split(np.arange(12), n_files)):
        data.isel(y=lines).to_netcdf(tmp_path / f"{k}.nc", encoding=packing)
    smooth = {"target": "ice", "kernel": dw.Matern(range=8, nugget=1e-6, smoothness=2.5)}
    filled = dw.fill_gaps(tmp_path, XY, **smooth)["ice"].values
    free = dw.fill_gaps(scene(ice=np.round(2 * ice) / 2), XY, **smooth)["ice"].values
    assert free.min() < -1 and free.max() > 101
    assert_allclose(filled, np.clip(free, 0, 100), atol=1e-6)


def test_a_target_with_flag_values_is_filled_with_classes(tmp_path):
    data = scene(cover=(np.where(GAPS, np.nan, COVER), LEGEND), t=np.where(GAPS, np.nan, WAVE))
    filled = dw.fill_gaps(data, XY, target=["cover", "t"], **GIVEN)
    named = dw.fill_gaps(data, XY, target="cover", family="class", **GIVEN)
    assert_array_equal(filled["cover"], named["cover"])
    assert filled["cover"].attrs["flag_meanings"] == LEGEND["flag_meanings"]
    assert (filled["cover"] == COVER).values[GAPS].mean() > 0.9 and "std_t" in filled
    for refused in (
        lambda: dw.fill_gaps(data, XY, target="cover", family="normal", **GIVEN),
        lambda: dw.fill_gaps(data, XY, target="cover", estimator=Ridge(), **GIVEN),
        lambda: regressor().fit(data, "cover"),
    ):
        with pytest.raises(ValueError, match=r"stand for classes.*SpatialClassifier.*as_numbers"):
            refused()
    amounts = dw.fill_gaps(data, XY, target="cover", read_options={"as_numbers": True}, **GIVEN)
    assert not np.isin(amounts["cover"], [10, 50, 80]).all()

    assert "log_loss" in dw.compare(data, XY, target="cover", methods=["kriging"], n_splits=2)
    data.to_netcdf(path := tmp_path / "cover.nc")
    words = [
        "grid",
        str(path),
        str(tmp_path / "map.nc"),
        "--target=cover",
        "--resolution=2",
        *FLAGS,
    ]
    assert main([*words, "--family=normal"]) == 1 and main(words) == 0
    assert set(xr.load_dataset(tmp_path / "map.nc")["prediction"].values.flat) == {10, 50, 80}


@pytest.mark.parametrize(
    ("attrs", "is_class"),
    [
        (LEGEND, True),
        ({**LEGEND, "units": "1", "valid_range": np.int16([10, 80])}, True),
        ({"flag_values": np.int16([251, 254]), "valid_range": np.int16([0, 100])}, False),
        ({"flag_values": np.int16([251]), "units": "%"}, False),
        ({**LEGEND, "flag_masks": np.int16([1, 2, 4])}, False),
    ],
)
def test_a_feature_with_flag_values_is_classes_unless_they_only_mark_an_amount(attrs, is_class):
    data = scene(z=WAVE + (COVER == 50), cover=(COVER, attrs))
    w = dw.whiten(data, XY, target="z", features=["cover"], **GIVEN)
    sampled = dw.whiten(data[["z"]], XY, target="z", covariates={"cover": data["cover"]}, **GIVEN)
    expected = ["cover_10", "cover_50", "cover_80"] if is_class else ["cover"]
    assert w.feature_names[1:] == sampled.feature_names[1:] == expected
    assert_array_equal(w.transform(data).X, w.transform(scene(cover=COVER)).X)


def apart(a, b):
    return abs((np.asarray(a) - b + 180) % 360 - 180)


@pytest.mark.parametrize("lowest", [0, -180])
def test_a_direction_is_filled_across_its_wrap(lowest):
    truth = 30 * WAVE % 360 + lowest
    data = scene(wind=(np.where(GAPS, np.nan, truth), WIND))
    filled = dw.fill_gaps(data, XY, target="wind", **GIVEN)
    wind, std = filled["wind"].values, filled["std"].values
    # Turned away from the wrap, the same field is an ordinary one.
    turned = dw.fill_gaps(scene(wind=np.where(GAPS, np.nan, 30 * WAVE)), XY, target="wind", **GIVEN)
    assert apart(wind, turned["wind"].values + lowest).max() < 0.5
    assert_allclose(std, turned["std"], rtol=0.15)
    assert lowest <= wind.min() and wind.max() <= lowest + 360
    assert_array_equal(wind[~GAPS], truth[~GAPS])
    with pytest.raises(ValueError, match=r"'wind' is a direction.*sine and its cosine"):
        regressor().fit(data.fillna(lowest), "wind")
    regressor().fit(scene(wind=(90 + 30 * WAVE, WIND)), "wind")  # which wraps nowhere


@pytest.mark.parametrize("middle", [45, 90, 200])
@pytest.mark.parametrize(
    "given",
    [{"kernel": dw.Exponential(8, 0.01, variance=200)}, {"noise": "v", **GIVEN}, GIVEN],
    ids=["variance", "noise", "estimated"],
)
def test_a_direction_that_wraps_nowhere_is_filled_as_an_amount_would_be(middle, given):
    data = scene(wind=(np.where(GAPS, np.nan, middle + 20 * WAVE), WIND), v=0.25 + 0 * WAVE)
    filled, plain = (
        dw.fill_gaps(data, XY, target="wind", read_options={"as_numbers": each}, **given)
        for each in (False, True)
    )
    assert_allclose(filled["wind"], plain["wind"], atol=0.2)
    assert_allclose(filled["std"], plain["std"], rtol=0.05)


def test_a_direction_wraps_into_its_valid_range():
    truth = np.clip(30 * WAVE + 5, 0, None)
    data = scene(wind=(np.where(GAPS, np.nan, truth), {**WIND, "valid_range": [-180.0, 180.0]}))
    smooth = dw.Matern(range=8, nugget=1e-4, smoothness=1.5)
    filled = dw.fill_gaps(data, XY, target="wind", kernel=smooth)["wind"].values
    assert filled.min() < 0 and abs(filled - truth).max() < 2


@pytest.mark.parametrize("code", [-9999, -1])
def test_a_code_does_not_hide_in_a_direction(code):
    data = scene(wind=(np.where(GAPS, code, 270 + WAVE), WIND))
    with pytest.raises(ValueError, match=rf"holds {code}\..*na_values"):
        dw.fill_gaps(data, XY, target="wind", **GIVEN)


@pytest.mark.parametrize(
    ("cells", "expected"), [((350, 10), [355, 0, 5]), ((170, -170), [175, -180, -175])]
)
def test_a_direction_is_sampled_the_short_way_round(cells, expected):
    raster = scene(wind=(np.where(X < 6, *cells), WIND))["wind"]
    rows = pd.DataFrame({"x": [5.25, 5.5, 5.75], "y": 3.0})
    table = open_table(rows, coords=XY, options=ReadOptions.from_user(covariates={"w": raster}))
    assert_allclose(gather(table)["w"], expected)


def soil_rows(spellings):
    frame = scene(z=WAVE + 3 * (X % 2)).to_dataframe().reset_index()
    choices = np.random.default_rng(0).choice(spellings, len(frame))
    return frame.assign(soil=np.where(frame["x"] % 2, choices, "sand"))


@pytest.mark.parametrize("lazy", [False, True])
def test_spellings_of_one_class_are_one_class(lazy):
    clean, typed = soil_rows(["clay"]), soil_rows(["clay", "Clay", " clay", "CLAY ", "clay."])
    given = dd.from_pandas(typed, npartitions=5) if lazy else typed
    expected = regressor().fit(clean, "z").predict(clean)
    assert_allclose(regressor().fit(given, "z").predict(clean), expected)
    assert_allclose(regressor().fit(clean, "z").predict(given), expected)
    with pytest.warns(UserWarning, match="another spelling of 'clay'.*scorers"):
        classifier = dw.SpatialClassifier(coords=XY, **GIVEN).fit(given, "soil")
    assert classifier.classes_.tolist() == ["clay", "sand"]
    assert classifier.score(given, "soil") == classifier.score(clean, "soil") == 1


@pytest.mark.slow
def test_a_network_reads_spellings_and_numbers_as_the_others_do():
    pytest.importorskip("torch")
    clean, typed = soil_rows(["clay"]), soil_rows(["clay", "Clay", " clay"])
    network = dw.models.DeepKriging(coords=XY, n_epochs=2, random_state=0)
    expected = network.fit(clean, "z").predict(clean)
    assert_array_equal(network.fit(typed, "z").predict(typed), expected)
    text = soil_rows(["1.5", "4"]).replace("sand", "2.5")
    numbers = text.astype({"soil": float})
    expected = network.fit(numbers, "z").predict(numbers)
    assert_array_equal(network.fit(text, "z").predict(text), expected)


def test_short_codes_that_differ_in_case_are_left_to_the_caller():
    rows = soil_rows(["Pz", "PZ"])
    with pytest.raises(ValueError, match=r"codes 'P[zZ]' and 'P[zZ]'.*categorical"):
        regressor().fit(rows, "z")
    w = dw.whiten(rows, XY, target="z", features=["soil"], categorical=["soil"], **GIVEN)
    assert w.feature_names[1:] == ["soil_PZ", "soil_Pz", "soil_sand"]
    classifier = dw.SpatialClassifier(coords=XY, **GIVEN).fit(rows, "soil", categorical=["soil"])
    assert classifier.classes_.tolist() == ["PZ", "Pz", "sand"]


@pytest.mark.parametrize("lazy", [False, True])
def test_numbers_as_text_are_numbers(lazy):
    axis = np.arange(40.0)  # more values than a category may have
    rows = pd.DataFrame({"x": np.tile(axis, 40), "y": np.repeat(axis, 40)})
    rows["depth"], rows["z"] = np.random.default_rng(0).normal(size=(2, 1600))
    text = rows.astype({"depth": str})
    text.loc[5, "depth"], rows.loc[5, "depth"] = "NA", np.nan
    given = dd.from_pandas(text, npartitions=3) if lazy else text
    with pytest.warns(UserWarning, match="Dropped 1 of"):
        models = [regressor().fit(each, "z") for each in (rows, given)]
    assert_array_equal(models[1].predict(given), models[0].predict(rows))


@pytest.mark.parametrize("typed", [["1.5", "2.5", "3.5", "n.d."], ["5 m", "10 m", "15 m"]])
def test_numbers_gone_wrong_do_not_become_classes(typed):
    with pytest.raises(ValueError, match=r"'soil' is not a number in .*categorical"):
        regressor().fit(soil_rows(typed).replace("sand", typed[0]), "z")


@pytest.mark.parametrize("codes", [("02134", "10115"), ("11 Water", "21 Urban")])
def test_codes_and_numbered_labels_stay_classes(codes):
    rows = soil_rows(codes[:1]).replace("sand", codes[1])
    w = dw.whiten(rows, XY, target="z", features=["soil"], **GIVEN)
    assert w.feature_names[1:] == [f"soil_{code}" for code in codes]


@pytest.mark.parametrize("name", ["XLONG[1]", "corners[1]"])
def test_a_coordinates_bare_level_is_its_time_or_else_its_corner(name):
    def layers(cells, axis):
        return np.stack([cells + 0.25 * k for k in range(3)], axis)

    moving, cornered = ("Time", "row", "column"), ("row", "column", "corner")
    data = xr.Dataset(
        {
            "XLONG": (moving, layers(X, 0)),
            "XLAT": (moving, layers(Y, 0)),
            "corners": (cornered, layers(X, -1)),
            "T2": (moving, layers(WAVE, 0)),
        }
    )
    found = gather(open_table(data, coords=(name, "XLAT[1]"), numbers=["T2[1]"]))
    assert_array_equal(found.T, np.reshape([X, Y, WAVE], (3, -1)) + 0.25)


def test_a_map_keeps_the_cf_rules_that_it_claims(tmp_path):
    rows = soil_rows(["mixed/forest", "mixed forest", "żwir"]).assign(day="2024-05-01")
    rows.loc[::2, "day"] = "2024-05-03"
    rows.to_parquet(source := tmp_path / "rows.parquet")
    words = ["--target=soil", "--family=class", "--time=day", "--time-range=3", "--resolution=3"]
    words += ["--at=2024-05-01,2024-05-02T06:00", "--dtype=float32", *FLAGS]
    assert main(["grid", str(source), str(tmp_path / "map.nc"), *words]) == 0
    with netCDF4.Dataset(tmp_path / "map.nc") as root:
        assert root.Conventions == "CF-1.8"
        assert {each.dtype.name for each in root.variables.values()} <= {
            "int32",
            "float32",
            "float64",
        }
        legend = root["prediction"]
        assert legend.flag_meanings == "mixed_forest mixed_forest_ sand _wir"
        assert json.loads(legend.flag_labels) == ["mixed forest", "mixed/forest", "sand", "żwir"]
        assert legend.flag_values.dtype == legend.dtype
    times = xr.load_dataset(tmp_path / "map.nc")["time"].values
    assert_array_equal(times, np.array(["2024-05-01", "2024-05-02T06"], "M8[ns]"))
