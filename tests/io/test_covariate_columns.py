"""In new rows, a column with a covariate's name stands in for the raster."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.linear_model import Ridge

import dask_whiten as dw
from dask_whiten.cli import main

pytestmark = pytest.mark.usefixtures("one_thread")
XY, AXIS = ["x", "y"], np.arange(24.0)
GIVEN = {"kernel": dw.Exponential(8, 0.1), "n_neighbors": 8}
SLOPE, STEP = 0.02, 1.0  # what a metre of height adds to z, and what cover 50 does


def _scene():
    random = np.random.default_rng(0)
    shape = len(AXIS), len(AXIS)
    layers = {
        "height": random.normal(500, 50, shape),
        "idle": random.normal(size=shape),
        "cover": random.choice([10, 50, 80], shape),
    }
    return xr.Dataset({k: (("y", "x"), v) for k, v in layers.items()}, {"y": AXIS, "x": AXIS})


SCENE = _scene()
NAMES = list(SCENE.data_vars)
SAMPLING = {"covariates": dict(SCENE.data_vars), "categorical": ["cover"]}
# The rows are the cells' centres, so their columns hold just what the rasters give.
ROWS = SCENE.to_dataframe().reset_index().sample(frac=1, random_state=0, ignore_index=True)
ROWS["z"] = SLOPE * ROWS["height"] + STEP * (ROWS["cover"] == 50) + np.sin(ROWS["x"] / 4) / 2
ROWS["z"] += np.random.default_rng(1).normal(0, 0.1, len(ROWS))
TRAIN, TEST = ROWS[:476], ROWS[476:]
PLACES, COLUMNS = TEST[XY], TEST[XY + NAMES]
HIGHER = COLUMNS.assign(height=COLUMNS["height"] + 50)


def fitted(estimator=None):
    return dw.SpatialRegressor(estimator, XY, **GIVEN).fit(TRAIN[XY], TRAIN["z"], **SAMPLING)


@pytest.fixture(scope="module")
def model():
    return fitted()


@pytest.fixture(scope="module")
def raised(model):
    """Return what the model must predict for `HIGHER`, without giving it any column."""
    return model.predict(PLACES, covariates={"height": SCENE["height"] + 50})


@pytest.mark.parametrize(
    "columns",
    [["x", "y", "height"], ["height", "x", "y"], ["cover", "x", "idle", "y", "height"]],
)
def test_any_columns_anywhere_give_what_their_rasters_would(model, raised, columns):
    expected = model.predict(PLACES)
    assert_array_equal(model.predict(COLUMNS[columns]), expected)
    assert_allclose(model.predict(HIGHER[columns]), raised)
    assert_allclose(raised - expected, 50 * SLOPE, rtol=0.05)


@pytest.mark.parametrize("dtype", [int, float, str, "category"])
def test_classes_may_be_codes_or_labels(model, dtype):
    expected = model.predict(PLACES, covariates={"cover": SCENE["cover"] * 0 + 50})
    assert_array_equal(model.predict(PLACES.assign(cover=50).astype({"cover": dtype})), expected)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("source", ["memory", "cover.nc", "cover.tif", "grid"])
def test_classes_may_be_named_as_in_the_legend(source, tmp_path):
    legend = {"flag_values": [10, 50, 80], "flag_meanings": "grass mixed_forest water"}
    cover = SCENE["cover"].astype("int16").assign_attrs(legend)
    model = dw.SpatialRegressor(coords=XY, features=["cover"] * (source == "grid"), **GIVEN)
    if source == "grid":
        model.fit(ROWS.set_index(["y", "x"])[["z"]].to_xarray().assign(cover=cover), "z")
    else:
        if source != "memory":
            pytest.importorskip("rioxarray")
            (cover.to_netcdf if source == "cover.nc" else cover.rio.to_raster)(tmp_path / source)
            cover = tmp_path / source
        model.fit(TRAIN[XY], TRAIN["z"], covariates={"cover": cover}, categorical="cover")
    model.save(tmp_path / "model.zarr")
    expected = model.predict(TEST[[*XY, "cover"]])
    named = PLACES.assign(cover=TEST["cover"].map({10: "grass", 50: "Mixed forest", 80: "80"}))
    named.to_csv(tmp_path / "new.csv", index=False)
    assert_array_equal(model.predict(named), expected)
    assert_allclose(dw.load(tmp_path / "model.zarr").predict(tmp_path / "new.csv"), expected)
    with pytest.warns(UserWarning, match="unseen in training, such as 'ice'"):
        model.predict(PLACES.assign(cover="ice"))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_map_of_classes_is_a_covariate_that_knows_its_labels(tmp_path):
    names = TRAIN["cover"].map({10: "bare / rock", 50: "forêt", 80: "water"})
    classifier = dw.SpatialClassifier(coords=XY, kernel=dw.Exponential(0.5, variance=9.0))
    cover = classifier.fit(TRAIN[XY], names).predict_grid(like=SCENE["cover"])
    dw.write_map(cover[["prediction"]], tmp_path / "cover.tif")
    model = dw.SpatialRegressor(coords=XY, **GIVEN)
    model.fit(
        TRAIN[XY], TRAIN["z"], covariates={"cover": tmp_path / "cover.tif"}, categorical="cover"
    )
    named = PLACES.assign(cover=classifier.predict(PLACES))
    assert_array_equal(model.predict(named), model.predict(PLACES))


def test_intervals_scores_draws_and_averages_read_the_columns(model):
    raster = {"covariates": {"height": SCENE["height"] + 50}}
    for ask in (
        model.predict_interval,
        lambda X, **options: model.score(X, TEST["z"], **options),
        lambda X, **options: model.sample(X, 3, **options),
        lambda X, **options: model.predict_average(X, TEST["x"] > 9, **options),
    ):
        assert_allclose(ask(HIGHER), ask(PLACES, **raster))
    assert_allclose(
        model.predict_average(HIGHER, "cover"), model.predict_average(PLACES, "cover", **raster)
    )


@pytest.mark.parametrize("form", ["dask", "index", "csv", "parquet"])
def test_every_form_of_table_has_such_columns(model, raised, form, tmp_path):
    HIGHER.rename(columns=str.title).to_csv(tmp_path / "new.csv", index=False)
    HIGHER.to_parquet(tmp_path / "new.parquet")
    frames = {"dask": dd.from_pandas(HIGHER, 2), "index": HIGHER.set_index("height")}
    assert_allclose(model.predict(frames.get(form, tmp_path / f"new.{form}")), raised)


@pytest.mark.parametrize("in_file", [False, True])
def test_a_grids_variable_stands_in_and_its_axes_do_not(model, in_file, tmp_path):
    def predicted(grid, **options):
        grid.to_netcdf(tmp_path / "new.nc")
        return np.asarray(model.predict(tmp_path / "new.nc" if in_file else grid, **options))

    bare, higher = SCENE[["idle"]], SCENE["height"] + 50
    assert_allclose(
        predicted(bare.assign(height=higher)), predicted(bare, covariates={"height": higher})
    )
    for grid in (bare.assign_coords(height=2.0), bare.expand_dims(height=[2.0])):
        assert_array_equal(predicted(grid), predicted(bare))


def test_a_column_is_tested_by_where_and_its_gaps_stay_gaps(model, raised):
    found = model.predict(HIGHER, where="height > 550")
    assert_allclose(found, np.where(HIGHER["height"] > 550, raised, np.nan))
    is_gap = np.arange(len(HIGHER)) == 3
    found = model.predict(HIGHER.assign(height=HIGHER["height"].mask(is_gap)))
    assert_allclose(found, np.where(is_gap, np.nan, raised))


def test_no_raster_is_needed_once_all_are_columns(raised, tmp_path):
    SCENE.to_netcdf(path := tmp_path / "scene.nc")
    model = dw.SpatialRegressor(coords=XY, **GIVEN)
    model.fit(TRAIN[XY], TRAIN["z"], covariates=dict.fromkeys(NAMES, path), categorical=["cover"])
    model.save(store := tmp_path / "model.zarr")
    path.unlink()
    for each in (model, pickle.loads(pickle.dumps(model)), dw.load(store)):
        assert_allclose(each.predict(HIGHER), raised)
    with pytest.raises(ValueError, match=r"covariate 'idle'.*does not exist"):
        model.predict(HIGHER.drop(columns="idle"))

    HIGHER.to_csv(new := tmp_path / "new.csv", index=False)
    out = tmp_path / "out.csv"
    assert main(["predict", str(store), str(new), str(out), "--keep=height,cover", "--quiet"]) == 0
    written = pd.read_csv(out)
    assert_allclose(written["prediction"], raised)
    assert_allclose(written[["height", "cover"]], HIGHER[["height", "cover"]])


def test_whitened_rows_and_their_model_read_the_columns():
    w = dw.whiten(TRAIN[[*XY, "z"]], XY, target="z", **SAMPLING, **GIVEN)
    raster = {"covariates": {"height": SCENE["height"] + 50}}
    assert_allclose(w.transform(HIGHER).X, w.transform(PLACES, **raster).X)
    model = w.to_model(Ridge(fit_intercept=False).fit(w.X.compute(), w.y.compute()))
    assert_allclose(model.predict(HIGHER), model.predict(PLACES, **raster))


def test_a_model_of_an_array_takes_named_columns_beside_the_numbered(raised):
    model = dw.SpatialRegressor(coords=(0, 1), **GIVEN)
    model.fit(TRAIN[XY].to_numpy(), TRAIN["z"].to_numpy(), **SAMPLING)
    assert_allclose(model.predict(HIGHER.rename(columns={"x": 0, "y": 1})), raised)


def test_an_exposure_may_be_a_column_and_a_map_still_samples_it():
    area = SCENE["height"] / 100
    counts = np.random.default_rng(2).poisson(TRAIN["height"] / 50)
    model = dw.SpatialRegressor(coords=XY, family="count", exposure="area", n_neighbors=8)
    model.fit(TRAIN[XY], counts, covariates={"area": area})
    sampled = model.predict(PLACES)
    assert_allclose(model.predict(PLACES.assign(area=TEST["height"] / 50)), 2 * sampled)
    cells = model.predict_grid(like=area)["prediction"].compute()
    at_places = cells.sel(x=xr.DataArray(TEST["x"]), y=xr.DataArray(TEST["y"]))
    assert_allclose(at_places, sampled, rtol=0.01)


def test_the_rows_of_eval_set_may_have_the_columns():
    lightgbm = pytest.importorskip("lightgbm")

    def losses(X):
        learner = lightgbm.LGBMRegressor(n_estimators=3, verbose=-1)
        model = dw.SpatialRegressor(learner, XY, **GIVEN)
        model.fit(TRAIN[XY], TRAIN["z"], eval_set=[(X, TEST["z"])], **SAMPLING)
        return model.estimator_.evals_result_["valid_0"]["l2"]

    assert losses(PLACES) == losses(COLUMNS) != losses(HIGHER)


def test_a_covariate_that_is_given_twice_is_refused(model):
    with pytest.raises(ValueError, match=r"'height' is given twice.*column.*--covariates"):
        model.predict(COLUMNS, covariates={"height": SCENE["height"]})


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_column_that_only_some_files_have_is_refused(model, form, tmp_path):
    for name, rows in (("a", PLACES), ("b", COLUMNS)):
        getattr(rows, f"to_{form}")(tmp_path / f"{name}.{form}", index=False)
    with pytest.raises(ValueError, match=rf"'height' stands in.*1 file, such as .*a\.{form}"):
        model.predict(tmp_path)


def test_a_raster_replaces_a_feature_that_came_from_the_table():
    model = dw.SpatialRegressor(coords=XY, **GIVEN).fit(TRAIN[[*XY, "height"]], TRAIN["z"])
    found = model.predict(HIGHER[[*XY, "height"]], covariates={"height": SCENE["height"]})
    assert_array_equal(found, model.predict(COLUMNS[[*XY, "height"]]))


@pytest.mark.parametrize("is_file", [False, True])
def test_a_raster_that_replaced_a_column_in_training_does_so_in_new_rows(is_file, tmp_path):
    train, new = (rows[[*XY, "height", "z"]].assign(height=1.5) for rows in (TRAIN, TEST))
    if is_file:
        train.rename(columns={"height": "Height"}).to_csv(tmp_path / "a.csv", index=False)
    model = dw.SpatialRegressor(coords=XY, **GIVEN)
    model.fit(tmp_path / "a.csv" if is_file else train, "z", covariates={"height": SCENE["height"]})
    of_table = dw.SpatialRegressor(coords=XY, **GIVEN).fit(TRAIN[[*XY, "height"]], TRAIN["z"])
    assert_allclose(model.predict(new), of_table.predict(TEST[[*XY, "height"]]))


def test_other_columns_are_still_refused(model):
    with pytest.raises(ValueError, match=r"unseen at fit time:\n- depth\n"):
        model.predict(COLUMNS.assign(depth=1.0))
    with pytest.raises(ValueError, match="same order"):
        model.predict(COLUMNS[["y", "height", "x"]])


def importances(model, y):
    found = permutation_importance(model, COLUMNS, y, n_repeats=2, random_state=0)
    return dict(zip(COLUMNS, found.importances_mean, strict=True))


def dependence(model, name, values, **options):
    found = partial_dependence(model, COLUMNS, [name], custom_values={name: values}, **options)
    return found["average"][0]


@pytest.mark.parametrize("learner", ["kriging", "lightgbm"])
def test_scikit_learn_finds_what_a_regressor_has_learnt(model, learner):
    if learner == "lightgbm":
        lightgbm = pytest.importorskip("lightgbm")
        model = fitted(estimator=lightgbm.LGBMRegressor(n_estimators=30, verbose=-1))
    found = importances(model, TEST["z"])
    # Shuffling a term adds twice its variance to the squared error.
    terms = {"height": SLOPE * TEST["height"], "cover": STEP * (TEST["cover"] == 50)}
    for name, term in terms.items():
        assert found[name] == pytest.approx(2 * term.var() / TEST["z"].var(), rel=0.25)
    assert abs(found["idle"]) < 0.01
    assert_allclose(np.diff(dependence(model, "height", [450.0, 550.0])), 100 * SLOPE, rtol=0.1)
    by_cover = dependence(model, "cover", [10, 50, 80], categorical_features=["cover"])
    assert_allclose(np.diff(by_cover), [STEP, -STEP], rtol=0.1)


def test_scikit_learn_finds_what_a_classifier_has_learnt():
    def chance(height):
        return expit((height - 500) / 20)

    is_wet = np.random.default_rng(3).random(len(ROWS)) < chance(ROWS["height"])
    labels = np.where(is_wet, "wet", "dry")
    model = dw.SpatialClassifier(coords=XY, n_neighbors=8)
    model.fit(TRAIN[XY], labels[TRAIN.index], **SAMPLING)
    assert_array_equal(model.predict_proba(COLUMNS), model.predict_proba(PLACES))
    found = importances(model, labels[TEST.index])
    assert found["height"] > 0.2 and abs(found["idle"]) < 0.05
    heights = np.array([450.0, 500.0, 550.0])
    assert_allclose(dependence(model, "height", heights), chance(heights), atol=0.08)
