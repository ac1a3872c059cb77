"""Flag values and text are read as classes or as numbers, and a map names its classes."""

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
from dask_whiten.cli import main
from tests.io.scenes import (
    COVER,
    FLAGS,
    GAPS,
    GIVEN,
    LEGEND,
    WAVE,
    XY,
    X,
    halves,
    regressor,
    scene,
    soil_rows,
)

pytestmark = pytest.mark.usefixtures("one_thread")


def test_an_amount_with_a_few_flags_stays_one_when_files_join(tmp_path):
    attrs = {"flag_values": np.uint8([200, 250]), "valid_range": np.uint8([0, 100])}
    data = scene(z=X, snow=(np.rint(50 + 10 * WAVE).astype("uint8"), attrs), cover=(COVER, LEGEND))
    w = dw.whiten(halves(tmp_path, data, data), XY, target="z", features=["snow", "cover"], **GIVEN)
    assert w.feature_names[1:] == ["snow", "cover_10", "cover_50", "cover_80"]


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
