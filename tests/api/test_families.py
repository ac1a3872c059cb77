"""Classes, counts and positive amounts as a user meets them: inputs, errors, stores and maps."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import metrics
from sklearn.linear_model import LogisticRegression, RidgeClassifier, SGDClassifier
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor
from sklearn.utils.estimator_checks import parametrize_with_checks

import dask_whiten as dw
from dask_whiten.cli import main
from dask_whiten.diagnostics import scores

pytestmark = pytest.mark.usefixtures("one_thread")
KERNEL = dw.Exponential(0.3, 0.01, variance=2.0)
QUICK = {"kernel": KERNEL, "n_neighbors": 10}
FLAGS = ["--range", "0.3", "--nugget", "0.01", "--variance", "2", "--quiet"]


def make(n=400):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.random((n, 2)), columns=["x", "y"])
    frame["a"], frame["area"] = random.normal(size=n), random.uniform(0.5, 4, n)
    f = np.sin(6 * frame["x"]) + np.cos(5 * frame["y"])
    frame["n"] = random.poisson(frame["area"] * np.exp(f + 0.5 * frame["a"]))
    frame["rain"] = np.maximum(f + 0.2 * random.normal(size=n), 0) ** 2
    which = np.digitize(f + 0.2 * random.normal(size=n), [-0.5, 0.5])
    return frame.assign(cover=np.array(["wood", "open water", "crop"])[which], code=5 - 4 * which)


FRAME = make()
TRAIN, TEST = FRAME[:300], FRAME[300:]


def classifier(estimator=None, **options):
    return dw.SpatialClassifier(estimator, ["x", "y"], **{"features": ["a"], **QUICK, **options})


def regressor(family, estimator=None, **options):
    options = {"features": ["a"], **QUICK, **options}
    return dw.SpatialRegressor(estimator, ["x", "y"], family=family, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks([dw.SpatialClassifier(coords=[0], kernel=KERNEL, n_neighbors=4)])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "labels",
    [
        np.array([10, -1, 2], "i1"),
        np.array([3.0, 1.0, 20.0]),
        np.array(["10", "9", "other"], object),
        np.array([True, False, False]),
        pd.Categorical([30, 4, 100]),
        np.array(["2020-01-01", "2019-06-01", "2021-01-01"], "M8[us]"),
    ],
    ids=str,
)
def test_labels_keep_their_type_and_order(labels):
    y = pd.Series(labels[(5 - FRAME["code"].to_numpy()) // 4])
    model = classifier().fit(TRAIN, y[:300])
    assert_array_equal(model.classes_, np.unique(np.asarray(labels)), strict=True)
    assert (model.predict(TEST) == y[300:]).mean() == model.score(TEST, y[300:]) > 0.7


def test_rows_that_lack_a_value():
    with pytest.warns(UserWarning, match="cover"):
        model = classifier().fit(TRAIN.assign(cover=TRAIN["cover"].mask(TRAIN.index < 3)), "cover")
    new = TEST[:2].assign(a=[np.nan, 0])
    assert model.predict(new)[0] is None
    assert np.isnan(model.predict_proba(new)).tolist() == [[True] * 3, [False] * 3]


@pytest.mark.slow
def test_the_same_bits_from_workers_files_stores_and_pickles(client, tmp_path):
    options = {"kernel": None, "tile_size": 150}
    lazy = classifier(**options).fit(dd.from_pandas(TRAIN, npartitions=3), "cover")
    lazy.save(tmp_path / "model.zarr")
    found = lazy.predict_proba(dd.from_pandas(TEST, npartitions=2)).compute()
    TRAIN.to_csv(tmp_path / "train.csv", index=False, float_format="%.17g")
    with dask.config.set(scheduler="threads"):
        read = classifier(**options).fit(tmp_path / "train.csv", "cover")
        loaded = dw.load(tmp_path / "model.zarr")
        for model in (read, loaded, pickle.loads(pickle.dumps(loaded))):
            assert_array_equal(model.predict_proba(TEST), found)
            assert model.classes_.tolist() == ["crop", "open water", "wood"]
        assert loaded.score(tmp_path / "train.csv", "cover") == read.score(TRAIN, "cover")


@pytest.mark.parametrize("learner", [DecisionTreeClassifier(max_depth=2), RidgeClassifier()])
def test_a_learner_is_trusted_as_far_as_it_earns(learner, tmp_path):
    is_tree, frame = hasattr(learner, "max_depth"), FRAME.assign(z=FRAME["a"].abs() > 0.7)
    model = classifier(learner).set_params(method="backfit").fit(frame[:300], "z")
    loss = metrics.log_loss(frame["z"][300:], found := model.predict_proba(TEST))
    assert loss < 0.1 if is_tree else 0.6 < loss < 0.8  # no line separates these
    model.save(tmp_path / "model.zarr")
    loaded = dw.load(tmp_path / "model.zarr", allow_pickle=True)
    assert_array_equal(loaded.predict_proba(TEST), found)
    assert type(loaded.estimator_) is type(learner)


def test_class_weights_by_label_and_a_learner_of_chunks():
    from dask_ml.wrappers import Incremental

    learner = Incremental(SGDClassifier(loss="log_loss", class_weight={5: 3.0}, random_state=0))
    model = classifier(learner).fit(TRAIN, "code")
    assert model.estimator_.estimator.class_weight == {0: 1.0, 1: 1.0, 2: 3.0}
    assert model.score(TEST, "code") > 0.7


def test_the_default_is_a_logistic_regression_where_place_says_nothing():
    random = np.random.default_rng(1)
    z = random.random(len(FRAME)) < 1 / (1 + np.exp(-0.5 - 1.5 * FRAME["a"]))
    ours = classifier(kernel=dw.Exponential(0.1, variance=1e-4)).fit(FRAME, z).estimator_
    plain = LogisticRegression(C=np.inf).fit(FRAME[["a"]], z)
    assert_allclose([ours.intercept_, ours.coef_[0]], [plain.intercept_, plain.coef_[0]], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("learner", [None, DecisionTreeRegressor(max_depth=2)])
def test_counts_follow_their_exposure(learner, tmp_path):
    model = regressor("count", learner, exposure="area", method="whiten").fit(TRAIN, "n")
    mean, (lower, upper) = model.predict(TEST), model.predict_interval(TEST, 0.8)
    assert metrics.d2_tweedie_score(TEST["n"], mean, power=1) > 0.6
    assert TEST["n"].between(lower, upper).mean() >= 0.8 and lower.min() == 0
    assert_allclose(model.predict(TEST.assign(area=3 * TEST["area"])), 3 * mean)
    trend, far = model.predict_components(TEST)[0], TEST.assign(x=TEST["x"] + 2.5)
    assert_allclose(trend, model.predict(far), rtol=0.2)  # which has the trend's own variance too
    with pytest.raises(ValueError, match="exposure 'area' is negative"):
        model.predict(TEST.assign(area=-9.0))
    model.save(tmp_path / "model.zarr")
    assert_array_equal(dw.load(tmp_path / "model.zarr", allow_pickle=True).predict(TEST), mean)


@pytest.mark.slow
def test_a_map_of_counts_is_for_an_exposure_of_one():
    model = regressor("count", features=[], exposure="area").fit(TRAIN, "n")
    cells = model.predict_grid(0.25).to_dataframe().reset_index()
    assert_allclose(cells["prediction"], model.predict(cells[["x", "y"]].assign(area=1)))
    axis = np.linspace(0, 1, 3)
    raster = xr.DataArray(np.full((3, 3), 2.0), {"y": axis, "x": axis}, ("y", "x"))
    model.set_params(exposure="size").fit(TRAIN, "n", covariates={"size": raster})
    twice = model.predict_grid(0.25)["prediction"]
    assert_allclose(twice, 2 * model.predict_grid(0.25, covariates={"size": raster / 2}).prediction)


@pytest.mark.parametrize(
    ("model", "target", "message"),
    [
        (regressor("count"), "rain", r"'rain' is not a whole number in \d+ rows, such as row \d"),
        (regressor("count"), "code", "'code' is negative"),
        (regressor("positive"), "code", "'code' is negative"),
        (regressor("positive"), "zero", "is 0 in every row"),
        (regressor("count", exposure="rain"), "n", "'rain' is not above 0"),
        (regressor("count", exposure="cover"), "n", "holds text"),
        (regressor("count", exposure=np.ones(300)), "n", "must name one column"),
        (regressor("normal", exposure="area"), "rain", "exposure= is for family="),
        (regressor("positive", exposure="rain"), "area", "'rain' is not above 0"),
        (regressor("binomial"), "n", "'n' is above the number of trials"),
        (regressor("binomial", exposure="area"), "zero", "'area' is not a whole number"),
        (regressor("count", noise="area"), "n", "noise= is for"),
        (regressor("poisson"), "n", "family must be one of"),
        (regressor("class"), "n", "SpatialClassifier"),
        (regressor("count", LogisticRegression()), "n", "takes a regressor"),
        (classifier(), "zero", "only one class"),
        (classifier(), "area", "continuous"),
        (classifier(DecisionTreeRegressor()), "cover", "must be a classifier"),
    ],
)
def test_a_target_outside_the_family(model, target, message):
    with pytest.raises(ValueError, match=message):
        model.fit(TRAIN.assign(zero=0), target)


@pytest.fixture
def scene():
    axis = np.arange(16) / 16
    f = np.sin(6 * axis) + np.cos(5 * axis)[:, None]
    layers = {"rain": np.maximum(f, 0) ** 2, "cover": np.digitize(f, [-0.5, 0.5]) * 10.0 + 10}
    return xr.Dataset({k: (("y", "x"), v) for k, v in layers.items()}, {"x": axis, "y": axis})


@pytest.mark.slow
def test_gaps_in_rain_and_land_cover(scene, tmp_path):
    is_gap = np.random.default_rng(0).random((16, 16)) < 0.3
    holed = scene.where(~is_gap)
    rain = dw.fill_gaps(holed, ["x", "y"], target="rain", family="positive", **QUICK)["rain"]
    assert rain.min() == 0 and abs(rain - scene["rain"]).to_numpy()[is_gap].mean() < 0.15

    holed.to_netcdf(tmp_path / "in.nc")
    paths = [str(tmp_path / name) for name in ("in.nc", "out.nc")]
    words = ["--coords", "x,y", "--target", "cover", "--family", "class", "--n-neighbors", "10"]
    assert main(["fill", *paths, *words, *FLAGS]) == 0
    filled = xr.load_dataset(paths[1])
    rows = holed.to_dataframe(["y", "x"]).reset_index()
    model = classifier(features=[]).fit(rows.dropna(), "cover")
    chances = np.stack([filled[f"probability_{k}"] for k in (10, 20, 30)], axis=2)
    assert_allclose(chances[is_gap], model.predict_proba(rows[is_gap.ravel()]))
    assert_array_equal(chances[~is_gap], scene["cover"].to_numpy()[~is_gap, None] == [10, 20, 30])
    assert_array_equal(filled["cover"], 10 + 10 * chances.argmax(axis=2))


def test_the_commands_map_and_name_classes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TRAIN.to_parquet("train.parquet")
    model = classifier(features=[]).fit(TRAIN, "cover")
    model.save("model.zarr")
    assert main(["predict", "model.zarr", "train.parquet", "out.csv", "--quiet"]) == 0
    assert_array_equal(pd.read_csv("out.csv")["prediction"], model.predict(TRAIN))

    words = ["--coords", "x,y", "--target", "cover", "--family", "class", "--n-neighbors", "10"]
    assert main(["grid", "train.parquet", "map.nc", "--resolution", "0.2", *words, *FLAGS]) == 0
    found = xr.load_dataset("map.nc")
    assert found["prediction"].attrs["flag_meanings"] == "crop open_water wood"
    cells = found.to_dataframe().reset_index()
    assert_array_equal(model.classes_[cells["prediction"].astype(int)], model.predict(cells))
    assert_allclose(cells["probability_open_water"], model.predict_proba(cells)[:, 1])
    assert main(["grid", "model.zarr", "map.tif", "--resolution", "0.2", "--quiet"]) == 0
    with rasterio.open("map.tif") as raster:
        assert raster.tags(1)["flag_meanings"] == "crop open_water wood"


def test_scores_of_classes_and_counts():
    from scipy.stats import nbinom

    chances, y = np.random.default_rng(0).dirichlet([1, 1, 1], len(FRAME)), FRAME["cover"]
    expected = {
        "brier": ((chances - pd.get_dummies(y)) ** 2).sum(axis=1).mean(),
        "log_loss": metrics.log_loss(y, chances),
        "accuracy": (np.unique(y)[chances.argmax(axis=1)] == y).mean(),
    }
    assert scores(y, chances) == pytest.approx(expected)
    lazy = dd.from_pandas(y, npartitions=3)
    assert scores(lazy, chances[:, ::-1], classes=np.unique(y)[::-1]) == pytest.approx(expected)
    brier = scores(y == "wood", chances[:, 0], family="class")["brier"]
    assert brier == pytest.approx(metrics.brier_score_loss(y == "wood", chances[:, 0]))
    for arguments, message in [
        ((y, chances / 2), "add up to 1"),
        ((y, chances[:, :2]), "of 2 classes, and there are 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            scores(*arguments)
    with pytest.raises(ValueError, match="not among the classes"):
        scores(y, chances, classes=["crop", "wood", "ice"])

    n, mean = FRAME["n"], 2 * FRAME["area"]
    found, counts = scores(n, mean, np.sqrt(3 * mean), family="count"), nbinom(mean / 2, 1 / 3)
    assert found["deviance"] == pytest.approx(metrics.mean_poisson_deviance(n, mean))
    assert found["log_loss"] == pytest.approx(-counts.logpmf(n).mean())
    assert found["coverage"] == pytest.approx(n.between(*counts.interval(0.95)).mean())
    with pytest.raises(ValueError, match="not a whole number"):
        scores(FRAME["rain"], mean, family="count")


@pytest.mark.slow
def test_compare_classes_and_counts():
    options = {"coords": ["x", "y"], "features": ["a"], "n_splits": 2}
    tree = DecisionTreeClassifier(max_depth=1)
    table = dw.compare(
        TRAIN, target="cover", methods=["kriging", "whiten", ("stump", tree)], **options
    )
    assert table["brier"]["kriging"] < table["brier"]["stump"] / 1.5
    assert table["note"]["whiten"] == "Skipped: It does not apply to 3 classes."
    assert "accuracy" in dw.compare(TRAIN, target="cover", methods="plain", **options)

    options |= {"family": "count", "exposure": "area", "methods": ["kriging", "plain"]}
    table = dw.compare(TRAIN, target="n", estimator=DecisionTreeRegressor(max_depth=1), **options)
    assert table["deviance"]["kriging"] < 2 < table["deviance"]["plain"]
