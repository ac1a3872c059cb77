"""Constants and whole stacks as covariates, against the same values in columns."""

import pickle
from pathlib import Path

import netCDF4  # noqa: F401  (its first import warns, which must not fall inside a test)
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

import dask_whiten as dw
from dask_whiten._io.rows.opening import open_table, with_bands
from dask_whiten._io.rows.table import ReadOptions
from dask_whiten.cli import main
from dask_whiten.cli._flags import _covariates
from tests.io.helpers import gather

pytestmark = pytest.mark.usefixtures("one_thread")
XY, AXIS = ["x", "y"], np.arange(12) + 0.5
GIVEN = {"coords": XY, "kernel": dw.Exponential(3, 0.1), "n_neighbors": 6}
RANDOM = np.random.default_rng(0)
SCENE = xr.Dataset(
    {name: (("y", "x"), RANDOM.normal(size=(12, 12))) for name in ("red", "nir", "depth")},
    {"y": AXIS[::-1], "x": AXIS},
)
ROWS = SCENE.to_dataframe().reset_index()
ROWS["soil"], ROWS["code"] = RANDOM.choice(["clay", "sand/silt"], 144), RANDOM.choice([3, 7], 144)
ROWS["z"] = ROWS["red"] + 2 * ROWS["depth"] + (ROWS["soil"] == "clay") + np.sin(ROWS["x"] / 2)
ROWS["z"] += ROWS["code"] / 4
PLACES = ROWS[XY][::7] + 0.1


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_bands(path, names, descriptions=None):
    transform = rasterio.Affine(1, 0, 0, 0, -1, 12)
    with rasterio.open(path, "w", "GTiff", 12, 12, len(names), None, transform, "float64") as file:
        file.write(np.stack([SCENE[name] for name in names]))
        file.descriptions = descriptions or names
    return path


def sampled(covariates):
    options = with_bands(ReadOptions.from_user(covariates=covariates))
    return gather(open_table(ROWS[XY], coords=XY, options=options)).drop(columns=XY)


@pytest.fixture(scope="module")
def model():
    regressor = dw.SpatialRegressor(features=["depth", "soil", "code"], **GIVEN)
    return regressor.fit(ROWS, "z", categorical=["code"])


@pytest.mark.parametrize(
    "held",
    [
        {"depth": 1.5, "soil": "clay", "code": 7},
        {"depth": np.float32(0), "soil": "sand/silt", "code": "3"},
    ],
)
def test_constants_give_what_columns_would(model, held):
    expected = model.predict(PLACES.assign(**held))
    assert_allclose(model.predict(PLACES, covariates=held), expected)
    assert_allclose(model.predict(ROWS[::7].assign(**PLACES), covariates=held), expected)
    cells = model.predict_grid(resolution=3, covariates=held).to_dataframe().reset_index()
    assert_allclose(cells["prediction"], model.predict(cells[XY].assign(**held)))


def test_constants_that_cannot_be_meant_are_refused(model):
    Path("clay").touch()
    for held, message in [
        ({"soil": "peat"}, "neither a file nor one of that feature's classes: 'clay'"),
        ({"code": 4}, "classes: '3', '7'"),
        ({"soil": "clay"}, "both a class and a file"),
        ({"depth": np.nan}, "must be finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict(ROWS, covariates=held)


def test_a_model_keeps_a_constant_of_its_fit():
    counts = ROWS[["x"]].assign(n=RANDOM.poisson(6, len(ROWS)))
    regressor = dw.SpatialRegressor(coords=["x"], family="count", exposure="hours")
    expected = regressor.fit(counts.assign(hours=2.0), "n").predict(PLACES[["x"]].assign(hours=2.0))
    regressor.fit(counts, "n", covariates={"hours": 2}).save("model.zarr")
    for each in (regressor, pickle.loads(pickle.dumps(regressor)), dw.load("model.zarr")):
        assert_allclose(each.predict(PLACES[["x"]]), expected)


def test_every_band_has_its_own_name():
    write_bands("stack.tif", ["red", "nir"])
    write_bands("bare.tif", ["red", "nir"], [None, "2m: a/b [K]"])
    write_bands("dem.tif", ["depth"], [None])
    odd = SCENE.rename(depth="2m_depth").assign(edges=(("x", "two"), np.zeros((12, 2))))
    odd.to_netcdf("scene.nc")
    odd.to_zarr("scene.zarr", consolidated=False)
    for covariates, names in [
        (["stack.tif", Path("dem.tif")], ["red", "nir", "dem"]),
        (("bare.tif", SCENE["depth"]), ["band_1", "2m: a/b [K]", "depth"]),
        ([{"r": "stack.tif:red"}, "scene.nc:nir", "dem.tif"], ["r", "nir", "dem"]),
        *((each, ["red", "nir", "2m_depth"]) for each in ("scene.nc", odd)),
    ]:
        found = sampled(covariates)
        assert list(found) == names
        assert_allclose(found, ROWS[["red", "nir", "depth"]])
    assert_allclose(sampled("scene.zarr"), ROWS[["depth", "nir", "red"]])  # by name


def test_stacks_that_cannot_be_named_are_refused():
    write_bands("a.tif", ["red", "nir"])
    write_bands("b.tif", ["depth", "nir"])
    write_bands("one_1.tif", ["red"], [None])
    write_bands("one_2.tif", ["nir"], [None])
    for covariates, message in [
        (["a.tif", "b.tif"], "Two covariates are called 'nir': one in a.tif, and one in b.tif"),
        (["a.tif", {"red": 1}], "Two covariates are called 'red'"),
        ("one_*.tif", "If each is a covariate, list them"),
        (SCENE["red"].rename(None), "has no name"),
        ("nowhere.tif", "does not exist"),
        (1.0, "must be a dict, a path"),
    ]:
        with pytest.raises(ValueError, match=message):
            sampled(covariates)


def test_a_model_of_a_stack_finds_its_bands_again_by_name():
    new = ROWS[::7]
    expected = dw.SpatialRegressor(**GIVEN).fit(ROWS[[*XY, "red", "depth"]], ROWS["z"])
    expected = expected.predict(new[[*XY, "red", "depth"]])
    stack = write_bands("stack.tif", ["red", "depth"])
    model = dw.SpatialRegressor(**GIVEN).fit(ROWS[XY], ROWS["z"], covariates=stack)
    write_bands("stack.tif", ["depth", "red"])
    assert_allclose(model.predict(new[XY]), expected)
    Path("stack.tif").unlink()
    assert_allclose(model.predict(new[XY], covariates=SCENE), expected)
    with pytest.raises(ValueError, match="None of the covariates 'nir' is one of the model's"):
        model.predict(new[XY], covariates=SCENE[["nir"]])
    learner = dw.SpatialRegressor(Ridge(), features=["red"], **GIVEN)
    learner.fit(ROWS[XY], ROWS["z"], covariates=SCENE)
    assert_allclose(learner.learner_input(new[XY])[list(SCENE)], new[list(SCENE)])


@pytest.mark.parametrize(
    ("text", "pairs"),
    [
        ("a.tif,2020.nc:t,d=-1.5", [(None, "a.tif"), (None, "2020.nc:t"), ("d", -1.5)]),
        ("h=dem.tif,s.tif", [("h", "dem.tif"), (None, "s.tif")]),
        ("h=a,b/dem.tif,soil=clay", [("h", "a,b/dem.tif"), ("soil", "clay")]),
        ("a.nc:t[level=850]", [(None, "a.nc:t[level=850]")]),
        ("h=s3://b/a.tif?k=1,2", [("h", "s3://b/a.tif?k=1,2")]),
        ("data/year=2020/a.tif", [(None, "data/year=2020/a.tif")]),
    ],
)
def test_the_flag_is_split(text, pairs):
    assert _covariates(text) == pairs


def test_the_commands_take_stacks_and_constants(capsys):
    ROWS[[*XY, "z", "depth", "soil"]].to_csv("rows.csv", index=False)
    ROWS[XY].to_csv("sites.csv", index=False)
    write_bands("stack.tif", ["red", "nir"])
    roles = ["--coords=x,y", "--target=z", "--features=depth,soil", "--covariates=stack.tif"]
    held = ["--covariates=depth=1.5,soil=clay", "--quiet"]
    assert main(["fit", "rows.csv", "model.zarr", *roles]) == 0
    expected = dw.load("model.zarr").predict(ROWS.assign(depth=1.5, soil="clay"))
    assert main(["predict", "model.zarr", "sites.csv", "out.csv", *held]) == 0
    assert_allclose(pd.read_csv("out.csv")["prediction"], expected, rtol=1e-5)
    assert main(["grid", "rows.csv", "direct.tif", "--like=stack.tif", *roles, *held]) == 0
    Path("stack.tif").rename("moved.tif")
    moved = ["--like=moved.tif", "--covariates=moved.tif", *held]
    assert main(["grid", "model.zarr", "saved.tif", *moved]) == 0
    for path in ("direct.tif", "saved.tif"):
        with rasterio.open(path) as raster:
            assert_allclose(raster.read(1).ravel(), expected, atol=1e-5)
    assert main(["grid", "model.zarr", "moved.tif", "--resolution=1", *moved[1:], "--overwrite"])
    assert "overlaps the input" in capsys.readouterr().err
