"""What a written map says of its own accuracy: the error to expect, and where it applies."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from matplotlib.image import imread
from numpy.testing import assert_array_equal
from sklearn.linear_model import LinearRegression

import dask_whiten as dw
from dask_whiten._model.predict import map_blocks
from dask_whiten.cli import main
from tests import oracles

GIVEN = {"kernel": dw.Exponential(0.3, 0.1), "metric": "euclidean", "n_neighbors": 5}
FLAGS = "--coords x,y --range 0.3 --nugget 0.1 --n-neighbors 5 --resolution 0.1 --quiet"
FORMATS = ("map.tif", "map.nc", "map.zarr")
AXIS = np.linspace(-0.5, 2.5, 31)


@pytest.fixture(autouse=True)
def rows(tmp_path, monkeypatch, one_thread):
    """Write rows in the unit square, and a slope that goes on rising to the east of them."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(map_blocks, "_LARGEST_SIDE", 8)
    frame = oracles.table(120).rename(columns={"lon": "x", "lat": "y"})
    frame["kind"] = np.array(["low", "middle", "high"])[np.digitize(frame["x"], [0.3, 0.7])]
    frame.to_parquet("rows.parquet")
    slope = xr.DataArray(np.tile(AXIS, (31, 1)), {"y": AXIS, "x": AXIS}, name="slope")
    slope.where(slope["y"] < 0.85).to_netcdf("slope.nc")
    return frame


@pytest.fixture
def model(rows):
    return dw.SpatialRegressor(coords=("x", "y"), features=[], **GIVEN).fit(rows, "z")


def grid(words):
    return main(["grid", *words.split()])


def stored(path):
    """Return the attributes or tags of a map that tell of its error."""
    if path.endswith(".tif"):
        with rasterio.open(path) as raster:
            attrs = raster.tags()
    else:
        attrs = xr.load_dataset(path).attrs
    found = {name: value for name, value in attrs.items() if name.startswith("expected")}
    return {name: value if name.endswith("_of") else float(value) for name, value in found.items()}


def root_mean_square(std):
    return pytest.approx(np.sqrt(np.nanmean(np.square(std.to_numpy()))), rel=1e-5)


@pytest.mark.parametrize("path", FORMATS)
def test_the_command_stores_and_says_the_error_to_expect(path, capsys):
    assert grid(f"rows.parquet {path} --target z --bounds 0,0,2,1 --max-distance 0.5 {FLAGS}") == 0
    fitted = dw.SpatialRegressor(coords=("x", "y"), **GIVEN).fit("rows.parquet", "z")
    std = fitted.predict_grid(0.1, (0, 0, 2, 1), max_distance=0.5)["std"]
    assert std.isnull().any()
    found = stored(path)
    assert found == {
        "expected_rmse": root_mean_square(std),
        "expected_rmse_of": "a new observation",
    }
    assert f"RMSE of {found['expected_rmse']:.4g} over the map" in capsys.readouterr().out


def test_it_says_so_if_the_error_is_that_of_the_surface(capsys):
    assert grid(f"rows.parquet map.nc --target z --no-include-noise {FLAGS}") == 0
    std = xr.load_dataset("map.nc")["std"]
    expected = {"expected_rmse": root_mean_square(std), "expected_rmse_of": "the surface itself"}
    assert stored("map.nc") == expected
    assert "for the surface itself" in capsys.readouterr().out


@pytest.mark.parametrize("path", FORMATS)
def test_each_target_has_its_own(rows, path):
    rows.rename(columns={"a": "a=b/c"}).to_parquet("rows.parquet")
    fitted = dw.SpatialRegressor(coords=("x", "y"), **GIVEN).fit("rows.parquet", ["z", "a=b/c"])
    dw.write_map(cells := fitted.predict_grid(0.2), path)
    assert stored(path) == {
        "expected_rmse_z": root_mean_square(cells["std_z"]),
        "expected_rmse_a_b_c": root_mean_square(cells["std_a=b/c"]),
        "expected_rmse_of": "a new observation",
    }


def test_a_map_of_classes_has_the_share_of_wrong_cells(capsys):
    assert grid(f"rows.parquet map.nc --target kind --family class {FLAGS}") == 0
    cells = xr.load_dataset("map.nc", decode_coords="all")
    highest = cells.drop_vars("prediction").to_array().max("variable")
    expected = {"expected_error_rate": pytest.approx(1 - highest.mean().item(), rel=1e-5)}
    assert stored("map.nc") == expected
    assert f"wrong class in {1 - highest.mean():.1%} of the map" in capsys.readouterr().out
    dw.write_map(cells, "map.tif")
    assert stored("map.tif") == expected
    dw.write_map(cells.drop_vars("probability_low"), "some.nc")
    assert not stored("some.nc")


def test_cells_in_degrees_count_by_their_area(rows):
    rows = rows.assign(lon=20 * rows["x"], lat=30 * rows["y"], day=rows.index % 3)
    kernel = dw.Exponential(2000, 0.01, time_range=5)
    fitted = dw.SpatialRegressor(features=[], kernel=kernel, time="day", metric="sphere").fit(
        rows, "z"
    )
    cells = fitted.predict_grid(5, (0, 0, 20, 90), time=[0, 4])
    dw.write_map(cells.transpose("lon", "time", "lat"), "map.nc")
    mean = (cells["std"] ** 2).weighted(np.cos(np.radians(cells["lat"]))).mean()
    found = stored("map.nc")["expected_rmse"]
    assert found == pytest.approx(float(mean) ** 0.5, rel=2e-3)  # the Earth is no exact sphere
    assert found != root_mean_square(cells["std"])


def test_the_figure_is_that_of_the_cells_that_are_written(model):
    dw.write_map(cells := model.predict_grid(0.1, (0, 0, 2, 1)), "map.nc")
    assert not [name for name in cells.attrs if name.startswith("expected")]
    again = xr.load_dataset("map.nc")
    for part in (cells["std"][:, :5], cells.where(cells["x"] > 1), again.isel(x=slice(5))):
        dw.write_map(part, "part.nc", overwrite=True, dtype="float32")
        std = xr.load_dataset("part.nc")["std"]
        assert stored("part.nc")["expected_rmse"] == root_mean_square(std)
    for part in (again[["prediction"]], again.where(again["x"] > 9)):
        dw.write_map(part, "part.nc", overwrite=True)
        assert not stored("part.nc")


def test_each_block_is_predicted_once_and_only_when_it_is_written(model, monkeypatch):
    calls, block = [], map_blocks.Mapper.block
    monkeypatch.setattr(map_blocks.Mapper, "block", lambda *x: calls.append(1) or block(*x))
    cells = model.predict_grid(0.1, (0, 0, 1.6, 1.6))
    assert not calls
    dw.write_map(cells, "map.zarr")
    assert len(calls) == 4 and stored("map.zarr")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("target", ["z", "kind --family class"])
def test_the_band_of_dissimilarity_is_that_of_the_cells_as_rows(target, capsys):
    fitting = FLAGS.replace("--resolution 0.1", f"--covariates slope=slope.nc --target {target}")
    assert main(f"fit rows.parquet model.zarr {fitting}".split()) == 0
    cells = "--resolution 0.1 --bounds 0,0,2,1 --dissimilarity --quiet"
    assert grid(f"rows.parquet map.tif {fitting} {cells} --preview") == 0
    assert "and dissimilarity on 10 by 20 cells" in capsys.readouterr().out
    assert len(np.unique(imread("map.png").reshape(-1, 4)[::7], axis=0)) > 20
    for path in FORMATS[1:]:
        assert grid(f"model.zarr {path} {cells}") == 0
        found = xr.load_dataset(path)
        band = found["dissimilarity"]
        assert "area of applicability" in band.attrs["long_name"]
        places = band.to_dataframe().reset_index()[["x", "y"]]
        assert_array_equal(band.to_numpy().ravel(), dw.load("model.zarr").dissimilarity(places))
        assert_array_equal(band.isnull(), found["prediction"].isnull())
    assert band.isnull().any() and (band[3:, 11:] > 1).all() and (band[3:, :10] < 1).mean() > 0.5
    with rasterio.open("map.tif") as raster:
        assert raster.descriptions[-1] == "dissimilarity"
        assert_array_equal(raster.read(raster.count), band)
        assert raster.tags(raster.count)["long_name"] == band.attrs["long_name"]


def test_a_preview_of_many_classes_keeps_the_panel_of_dissimilarity():
    names = [*(f"probability_{k}" for k in range(9)), "dissimilarity"]
    cells = xr.Dataset(dict.fromkeys(names, (("y", "x"), np.eye(31))), {"y": AXIS, "x": AXIS})
    dw.write_map(cells, "inside.nc", preview="inside.png")
    dw.write_map(cells.assign(dissimilarity=cells[names[0]] + 2), "out.nc", preview="out.png")
    assert not np.array_equal(imread("inside.png"), imread("out.png"))


def test_a_map_without_features_is_refused_before_the_fit(monkeypatch, model, capsys):
    monkeypatch.setattr(dw.SpatialRegressor, "fit", None)
    assert grid(f"rows.parquet map.nc --target z --dissimilarity {FLAGS}") == 1
    assert "--covariates" in capsys.readouterr().err and not Path("map.nc").exists()
    with pytest.raises(ValueError, match="this model has none"):
        model.predict_grid(0.1, dissimilarity=True)
    with pytest.raises(ValueError, match="True or False"):
        model.predict_grid(0.1, dissimilarity="no")


def test_a_variable_that_is_derived_from_std_has_no_error_of_its_own(model):
    cells = model.predict_grid(0.2)
    with xr.set_options(keep_attrs=True):
        cells["upper"] = 2 * cells["std"] + cells["prediction"]
    dw.write_map(cells, "map.nc")
    assert stored("map.nc") == {
        "expected_rmse": root_mean_square(cells["std"]),
        "expected_rmse_of": "a new observation",
    }


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("target", ["z", "z,a", "kind --family class"])
def test_predict_adds_the_dissimilarity_to_a_table_and_to_a_grid(target):
    fitting = FLAGS.replace("--resolution 0.1", f"--covariates slope=slope.nc --target {target}")
    assert main(f"fit rows.parquet model.zarr {fitting}".split()) == 0
    fitted = dw.load("model.zarr")
    flags = ["--dissimilarity", "--quiet"]
    assert main(["predict", "model.zarr", "rows.parquet", "out.parquet", "--keep=x", *flags]) == 0
    found = pd.read_parquet("out.parquet")
    assert found.columns[-1] == "dissimilarity"
    assert_array_equal(found["dissimilarity"], fitted.dissimilarity("rows.parquet"))
    assert main(["predict", "model.zarr", "slope.nc", "out.nc", *flags]) == 0
    band = xr.load_dataset("out.nc")["dissimilarity"]
    assert "area of applicability" in band.attrs["long_name"]
    assert_array_equal(band.to_numpy().ravel(), fitted.dissimilarity("slope.nc"))


@pytest.mark.parametrize(
    ("flags", "message"), [("", "has none"), ("--average", "Drop"), ("--n-draws 2", "Drop")]
)
def test_predict_refuses_a_dissimilarity_that_it_cannot_give(model, flags, message, capsys):
    model.save("model.zarr")
    assert main(f"predict model.zarr rows.parquet out.csv --dissimilarity {flags}".split()) == 1
    assert message in capsys.readouterr().err and not Path("out.csv").exists()


def test_predict_writes_no_std_for_a_learner_whose_error_is_not_known(rows):
    whitened = dw.whiten(rows, coords=("x", "y"), target="z", features=["a"], **GIVEN)
    learner = LinearRegression().fit(np.asarray(whitened.X), np.asarray(whitened.y))
    fitted = whitened.to_model(learner)
    fitted.save("model.zarr")
    assert main(["predict", "model.zarr", "rows.parquet", "out.parquet", "--allow-pickle"]) == 0
    found = pd.read_parquet("out.parquet")
    assert list(found) == ["prediction"]
    assert_array_equal(found["prediction"], fitted.predict(rows))


def test_the_error_to_expect_is_the_same_across_the_date_line():
    rows = oracles.table(120)
    rows = rows.assign(lon=176 + 8 * rows["lon"], lat=8 * rows["lat"])
    fitted = dw.SpatialRegressor(features=[], kernel=dw.Exponential(300, 0.1), metric="sphere")
    onwards = fitted.fit(rows, "z").predict_grid(1, (176, 0, 190, 8)).compute()
    wrapped = onwards.assign_coords(
        lon=onwards["lon"].copy(data=(onwards["lon"] + 180) % 360 - 180)
    )
    dw.write_map(onwards, "onwards.nc")
    dw.write_map(wrapped, "wrapped.nc")
    assert stored("wrapped.nc") == stored("onwards.nc")


def test_a_warning_from_a_block_points_at_the_call_that_made_the_map(rows):
    fitted = dw.SpatialRegressor(LinearRegression(), ("x", "y"), features=[], **GIVEN)
    fitted.fit(rows[rows["y"] < 0.8], "z", covariates={"slope": "slope.nc"})
    lazy = fitted.predict_grid(0.1, (0, 0, 2.4, 0.8))
    with pytest.warns(UserWarning, match="'slope' is far outside") as caught:
        lazy.compute(scheduler="threads")
    assert {warning.filename for warning in caught} == {__file__}
