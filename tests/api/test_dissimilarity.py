"""``dissimilarity``, against the definition of Meyer and Pebesma (2021) in dense matrices."""

import copy
import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeRegressor

import dask_whiten as dw
from dask_whiten._api.applicability import area
from dask_whiten._api.applicability.search import NearestPoint
from dask_whiten._engine.graph.job import Job
from dask_whiten._model.fit.folds import Folds
from tests import oracles

GIVEN = {"kernel": dw.Exponential(0.3, 0.1), "metric": "euclidean", "n_neighbors": 5}
FEATURES = ["a", "b", "soil"]
COLUMNS = ["lon", "lat", *FEATURES]

pytestmark = pytest.mark.usefixtures("one_thread")


def table(n=300, seed=0):
    """Make rows in which a matters most, then the soil, and b not at all."""
    rows, random = oracles.table(n, seed=seed), np.random.default_rng(seed)
    rows["b"] = 5000 + 1000 * rows["b"]
    rows["soil"] = random.choice(["clay", "loam", "sand"], n, p=[0.6, 0.3, 0.1])
    rows["z"] += rows["soil"] == "loam"
    rows["hours"] = random.uniform(1, 3, n)
    rows["count"] = random.poisson(rows["hours"] * np.exp(rows["z"] / 3))
    rows["kind"] = pd.qcut(rows["z"], 3, labels=["low", "middle", "high"]).astype(str)
    return rows


ROWS = table()
NEW = table(200, seed=1).assign(a=lambda rows: 2 * rows["a"])


def regressor(estimator=None, **params):
    return dw.SpatialRegressor(estimator, **{"features": FEATURES, **GIVEN, **params})


def by_definition(model, rows, new):
    training = model._fitted.training
    folds = Folds.of(Job(None, False), training.layout, training.schema)
    weights = dict(zip(training.schema.features, model._area().space.weights, strict=False))
    return oracles.dissimilarity_index(rows, new, weights, folds(rows[["lon", "lat"]].to_numpy()))


@pytest.fixture(scope="module")
def model():
    return regressor().fit(ROWS, "z")


TREE = DecisionTreeRegressor(min_samples_leaf=10, random_state=0)
FITS = {
    "kriging": lambda: regressor(tile_size=70).fit(ROWS, "z"),
    "default kernel": lambda: regressor(kernel=None).fit(ROWS, "z"),
    "context": lambda: regressor(TREE).fit(ROWS, "z"),
    "whiten": lambda: regressor(LinearRegression(), method="whiten").fit(ROWS, "z"),
    "backfit": lambda: regressor(LinearRegression(), method="backfit", tile_size=70).fit(ROWS, "z"),
    "scores of counts": lambda: regressor(LinearRegression(), method="whiten", family="count").fit(
        ROWS, "count"
    ),
    "noise": lambda: regressor(noise="hours", kernel=None).fit(ROWS.eval("hours = 0.01"), "z"),
    "counts": lambda: regressor(family="count", exposure="hours").fit(ROWS, "count"),
    "classes": lambda: dw.SpatialClassifier(features=FEATURES, **GIVEN).fit(ROWS, "kind"),
    "classes in context": lambda: dw.SpatialClassifier(
        LogisticRegression(solver="newton-cholesky"), features=FEATURES, **GIVEN
    ).fit(ROWS, "kind"),
}


@pytest.mark.parametrize("name", FITS)
def test_it_is_the_index_over_its_threshold(name):
    fitted = FITS[name]()
    index, threshold = by_definition(fitted, ROWS, NEW)
    found = fitted.dissimilarity(NEW)
    assert_allclose(found, index / threshold, rtol=1e-9)
    assert 0.05 < (found > 1).mean() < 0.6
    a, b, soil = fitted._area().space.weights
    assert a == 1 and b < 0.2 and soil < 0.6
    assert_array_equal(fitted.dissimilarity(ROWS.assign(hours=100.0)), 0)


def test_a_number_in_a_linear_trend_counts_by_its_standardised_coefficient():
    rows = ROWS.assign(z=ROWS["z"] + ROWS["b"] / 1000)
    fitted = regressor(features=["a", "b"]).fit(rows, "z")
    effects = abs(fitted.estimator_.coef_) * rows[["a", "b"]].std()
    assert_allclose(fitted._area().space.weights, effects / effects.max(), rtol=0.05)


def test_the_next_value_of_a_rounded_number_is_inside():
    rows = table(1500).assign(a=lambda rows: (5 * rows["a"]).round())
    fitted = regressor(features=["a"]).fit(rows.query("a != 1"), "z")
    between, beyond = fitted.dissimilarity(rows[:2].assign(a=[0.5, 60.0]))
    assert between <= 1 < beyond


def test_features_that_only_interact_count_under_context():
    rows = table(1500).assign(c=np.random.default_rng(5).normal(size=1500))
    rows["z"] += 3 * np.sign(rows["b"] - 5000) * np.sign(rows["c"])
    learner = DecisionTreeRegressor(min_samples_leaf=5, random_state=0)
    fitted = regressor(learner, features=["a", "b", "c", "hours"]).fit(rows, "z")
    a, b, c, hours = fitted._area().space.weights
    assert min(b, c) > 0.3 * a and min(b, c) > 2 * hours
    assert (fitted.dissimilarity(rows.assign(c=10.0)) > 1).all()


def test_several_targets_count_alike_whatever_their_units(tmp_path):
    other = 1000 * (ROWS["z"] - 2 * ROWS["a"] + ROWS["b"] / 500)
    ROWS.assign(other=other).to_parquet(path := tmp_path / "rows.parquet")
    a, b, _ = regressor().fit(path, ["z", "other"])._area().space.weights
    assert min(a, b) > 0.8


def test_features_count_alike_for_a_model_that_heeds_none():
    fitted = regressor(DummyRegressor(), method="whiten", kernel=dw.Exponential(0.3, 1.0))
    assert_array_equal(fitted.fit(ROWS, "z")._area().space.weights, 1)


def test_an_unseen_class_sets_no_indicator(model):
    new = NEW.assign(soil="peat")
    index, threshold = by_definition(model, ROWS, new)
    with pytest.warns(UserWarning, match="unseen in training"):
        found = model.dissimilarity(new)
    assert_allclose(found, index / threshold, rtol=1e-9)
    assert (found > 1).all()


def test_a_constant_feature_is_left_out(model):
    fitted = regressor(features=[*FEATURES, "depth"]).fit(ROWS.assign(depth=0.3), "z")
    assert_allclose(fitted.dissimilarity(NEW.assign(depth=7.0)), model.dissimilarity(NEW), 1e-6)


def test_with_a_threshold_of_0_only_combinations_that_were_seen_are_inside():
    rows = ROWS.assign(use=np.where((ROWS["soil"] == "clay") & (ROWS["a"] > 0), "crop", "grass"))
    fitted = regressor(features=["soil", "use"]).fit(rows, "z")
    new = rows[:4].assign(soil=["clay", "clay", "sand", "sand"], use=["crop", "grass"] * 2)
    index, threshold = by_definition(fitted, rows, new)
    found = fitted.dissimilarity(new)
    assert threshold == 0 and np.isfinite(found).all()
    assert (found > 1).tolist() == (index > 0).tolist() == [False, False, True, False]


def test_rows_at_one_place_are_held_out_in_turn():
    fitted = regressor().fit(ROWS.assign(lon=0.5, lat=0.5), "z", read_options={"pool": True})
    assert 0.05 < (fitted.dissimilarity(NEW) > 1).mean() < 0.6


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("learner", [None, TREE])
def test_it_is_missing_where_a_prediction_is(learner):
    rows = ROWS.assign(b=ROWS["b"].mask(ROWS.index % 9 == 0))
    fitted = regressor(learner).fit(rows, "z")
    new = NEW.copy()
    for k, name in enumerate(COLUMNS):
        new.loc[k::20, name] = None
    found = fitted.dissimilarity(new)
    assert_array_equal(np.isnan(found), np.isnan(fitted.predict(new)))
    if learner:  # no training row lacks a, which matters most
        assert (found[2::20] > 1).all()
        assert_array_equal(fitted.dissimilarity(rows), 0)


def test_values_far_out_get_no_warning_and_stay_finite(recwarn):
    fitted = regressor(TREE).fit(ROWS, "z")
    recwarn.clear()
    found = fitted.dissimilarity(NEW[:3].assign(a=[30, 1e12, -1e200]), na_values=[])
    assert 1 < found[0] < found[1] < found[2] < np.inf and not recwarn.list


def test_every_kind_of_input_gives_the_same_bits(model, tmp_path):
    new = NEW.assign(a=NEW["a"].mask((NEW.index < 50) | (NEW.index // 50 == 2)))
    expected = model.dissimilarity(new)
    new.to_parquet(path := tmp_path / "new.parquet")
    frame = dd.from_pandas(new, 4)
    for lazy in (model.dissimilarity(frame), model.dissimilarity(path, scratch=tmp_path / "s")):
        assert isinstance(lazy, da.Array)
        assert_array_equal(lazy, expected)
    assert_array_equal(model.dissimilarity(frame[frame["hours"] > 9]), [])
    assert_array_equal(model.dissimilarity(frame.assign(a=np.nan)), np.full(200, np.nan))
    numbers = ["lon", "lat", "a", "b"]
    fitted = dw.SpatialRegressor(coords=(0, 1), **GIVEN).fit(ROWS[numbers].to_numpy(), ROWS["z"])
    lazy = fitted.dissimilarity(da.from_array(new[numbers].to_numpy(), (70, 4)))
    assert lazy.chunks == ((70, 70, 60),)
    assert_array_equal(lazy, fitted.dissimilarity(new[numbers].to_numpy()))


@settings(max_examples=4, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 6), st.integers(1, 6))
def test_a_sample_stands_for_many_rows_however_they_are_split(n_training, n_new):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(area, "MOST_ROWS", 100)
        whole = regressor(tile_size=100).fit(ROWS, "z")
        split = regressor(tile_size=100).fit(dd.from_pandas(ROWS, n_training), "z")
        found = split.dissimilarity(dd.from_pandas(NEW, n_new))
        assert_array_equal(found, whole.dissimilarity(NEW))
        assert 70 < (whole.dissimilarity(ROWS) == 0).sum() < 130


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    n=st.sampled_from([1, 2, 255, 257, 1500]),
    width=st.sampled_from([1, 2, 7, 30]),
    decimals=st.sampled_from([0, 12]),
    spread=st.integers(0, 9),
    seed=st.integers(0, 99),
)
def test_the_search_is_exact(n, width, decimals, spread, seed):
    """Columns of very different scales make ties that single precision cannot tell apart."""
    random = np.random.default_rng(seed)
    scales = 10.0 ** -random.uniform(0, spread, width)
    points, queries = (random.standard_t(2, (k, width)).round(decimals) * scales for k in (n, 90))
    queries = np.vstack([queries, points[:20], points[:20] + 1e-9, 1e20 * queries[:5]])
    search = NearestPoint(points)
    found = search(queries)
    assert_allclose(found, np.sqrt(oracles.squared_distances(queries, points).min(axis=1)), 1e-13)
    assert_array_equal(found[::-7], search(queries[::-7]))


def test_it_is_worked_out_once_a_fit_and_never_stored(tmp_path):
    fitted = regressor().fit(ROWS, "z")
    before = len(pickle.dumps(fitted))
    expected = fitted.dissimilarity(NEW)
    assert fitted._area() is fitted._area() and len(pickle.dumps(fitted)) == before
    fitted.save(tmp_path / "model.zarr")
    for other in (copy.deepcopy(fitted), dw.load(tmp_path / "model.zarr")):
        assert other._known_area is None
        assert_array_equal(other.dissimilarity(NEW), expected)
    assert_array_equal(fitted.fit(NEW, "z").dissimilarity(NEW), 0)


def test_on_worker_processes(model, client):
    fitted = regressor().fit(dd.from_pandas(ROWS, 3), "z")
    assert_allclose(fitted.dissimilarity(dd.from_pandas(NEW, 3)), model.dissimilarity(NEW), 1e-9)
    fitted = regressor(features=["lon"]).fit(dd.from_pandas(ROWS, 3), "z")
    grid = fitted.predict_grid(0.5, (0, 0, 2, 1), dissimilarity=True)
    assert (grid["dissimilarity"].to_numpy()[:, 2:] > 1).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("params", "target", "words"),
    [
        ({"features": []}, "z", "this model has none"),
        ({"features": [], "family": "count", "exposure": "hours"}, "count", "this model has none"),
        ({"features": ["depth"]}, "z", "Every feature is constant"),
    ],
)
def test_a_model_that_cannot_tell_says_why(params, target, words):
    rows = ROWS.assign(depth=1.0)
    with pytest.raises(ValueError, match=words):
        regressor(**params).fit(rows, target).dissimilarity(rows)


def test_few_stations_are_measured_against_each_other_and_not_themselves():
    random = np.random.default_rng(0)
    stations = pd.DataFrame(random.uniform(size=(6, 2)), columns=["x", "y"])
    stations["height"] = 10.0 * np.arange(6)
    rows = stations.merge(pd.DataFrame({"day": np.arange(20.0)}), how="cross")
    kernel = dw.Exponential(0.3, 0.1, time_range=5)
    model = dw.SpatialRegressor(coords=("x", "y"), time="day", kernel=kernel)
    model.fit(rows, rows["height"] + random.normal(size=len(rows)))
    new = rows[:3].assign(height=[20.0, 24.0, 80.0])
    np.testing.assert_allclose(model.dissimilarity(new), [0, 0.4, 3], atol=1e-9)
