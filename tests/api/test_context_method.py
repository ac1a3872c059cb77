"""``method="context"``: what the learner is given, and what comes of it."""

from typing import ClassVar

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from lightgbm import LGBMClassifier, LGBMRegressor
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import metrics
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import dask_whiten as dw
from dask_whiten._model.predict import blend
from tests import fields

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("one_thread")]
KERNEL = dw.Exponential(0.1, 0.1)
SMALL = {"n_estimators": 40, "num_leaves": 8, "learning_rate": 0.15, "n_jobs": 1, "verbose": -1}


class Spy(DummyRegressor):
    seen: ClassVar = []

    def fit(self, X, y, sample_weight=None):
        self.seen.append(X.assign(target=y, weight=sample_weight))
        return super().fit(X, y, sample_weight)


def shown_to_a_learner(frame, fit=None, **options):
    """The tables of each fit. The first has all rows, with their context."""
    Spy.seen.clear()
    dw.SpatialRegressor(Spy(), method="context", **options).fit(frame, "z", **fit or {})
    return list(Spy.seen)


def fitted(learner, frame, **options):
    return dw.SpatialRegressor(learner, method="context", kernel=KERNEL, **options).fit(frame, "z")


def switching(n):
    """The effect of ``a`` changes its sign across the map, and that of the soil is its own."""
    frame = fields.waves(n)
    frame["soil"] = np.random.default_rng(1).choice(["clay", "loam", "sand"], n)
    frame["z"] += 3 * (frame["soil"] == "loam") - 4 * frame["a"] * (frame["lon"] > 0.5)
    return frame


def rmse(prediction, test):
    return metrics.root_mean_squared_error(test["z"], prediction)


def test_it_beats_kriging_and_the_plain_learner_with_intervals_that_hold():
    frame = switching(2500).astype({"soil": "category"})
    train, test = frame[:1500], frame[1500:]
    model = fitted(LGBMRegressor(**SMALL), train)
    plain = LGBMRegressor(**SMALL).fit(train.drop(columns="z"), train["z"])
    others = plain.predict(test.drop(columns="z")), fitted(None, train).predict(test)
    assert rmse(model.predict(test), test) < 0.93 * min(rmse(own, test) for own in others)
    assert 0.92 < test["z"].between(*model.predict_interval(test)).mean() < 0.98


@pytest.mark.slow
def test_a_classifier_beats_the_plain_one_and_the_default():
    frame = switching(1600).astype({"soil": "category"})
    X, y = frame.drop(columns="z"), pd.qcut(frame["z"], 3, ["low", "mid", "top"]).astype(str)
    ours, *others = (
        metrics.log_loss(y[1000:], model.fit(X[:1000], y[:1000]).predict_proba(X[1000:]))
        for model in (
            dw.SpatialClassifier(LGBMClassifier(**SMALL), method="context", kernel=KERNEL),
            dw.SpatialClassifier(kernel=KERNEL),
            LGBMClassifier(**SMALL),
        )
    )
    assert ours < min(others)


def test_a_learner_of_noise_does_little_harm():
    class Wild(DummyRegressor):
        def predict(self, X):
            return 10 * np.sin(1e6 * X["lon"].to_numpy())

    frame = fields.waves(1500)
    errors = [
        rmse(fitted(own, frame[:1000]).predict(frame[1000:]), frame[1000:])
        for own in (Wild(), None)
    ]
    assert errors[0] < 1.1 * errors[1]


def test_no_view_of_a_row_knows_its_target(one_trend):
    frame = fields.waves(400)
    changed = frame.assign(z=frame["z"] + 5.0 * (frame.index == 7))
    before, after = (shown_to_a_learner(own, kernel=KERNEL)[0] for own in (frame, changed))
    is_own = before["lon"] == frame["lon"][7]
    assert before["kriging_variance"][is_own].nunique() > 2
    moved = before.drop(columns="weight") != after.drop(columns="weight")
    assert list(moved.columns[moved[is_own].any()]) == ["target"]
    assert moved["kriged"][~is_own].any()


def test_a_learner_gets_names_categories_and_missing_values():
    frame = switching(600)
    frame.loc[::5, "a"] = frame.loc[3::50, "soil"] = np.nan
    model = fitted(LGBMRegressor(**SMALL), frame)
    names = list(model.get_feature_names_out())
    assert names[:5] == ["a", "soil", "lon", "lat", "a_contrast"]
    booster = model.estimator_.booster_
    assert booster.feature_name() == names
    assert booster.pandas_categorical == [["clay", "loam", "sand"]]
    assert '"missing_type": "NaN"' in str(booster.dump_model()).replace("'", '"')
    assert np.isfinite(model.predict(frame, return_std=True)).all()


def test_any_other_learner_gets_them_encoded_and_filled():
    frame = switching(300)
    frame.loc[::5, "a"] = np.nan
    table = shown_to_a_learner(frame, kernel=KERNEL)[0]
    assert list(table)[:4] == ["a", "soil_clay", "soil_loam", "soil_sand"]
    assert table["lon"].nunique() == len(frame)
    assert_array_equal(table["a"][table["lon"].isin(frame["lon"][::5])], frame["a"].median())


@pytest.mark.slow
def test_a_pipeline_picks_its_columns_by_name():
    frame = switching(500)
    steps = make_column_transformer((OneHotEncoder(), ["soil"]), ("passthrough", ["a_contrast"]))
    with pytest.warns(UserWarning, match="The blend does without that baseline"):
        model = fitted(make_pipeline(steps, Ridge()), frame[:400])
    assert list(model.estimator_[0].get_feature_names_out())[-2:] == [
        "onehotencoder__soil_sand",
        "passthrough__a_contrast",
    ]
    assert model.score(frame[400:], "z") > 0.3


@pytest.mark.slow
def test_a_row_that_lacks_a_feature_is_a_neighbour_and_is_less_certain():
    frame = fields.waves(600)
    frame.loc[::10, "a"], frame.loc[0, "z"] = np.nan, 30.0
    beside = frame[:1].assign(a=0.0, lon=frame["lon"][0] + 1e-4)
    with_it, without = (fitted(Ridge(), own) for own in (frame, frame.dropna()))
    assert with_it.predict(beside) - without.predict(beside) > 5
    known, lacking = (without.predict(beside.assign(a=a), return_std=True)[1] for a in (0, np.nan))
    assert lacking**2 - known**2 == pytest.approx(4, rel=0.25)  # the variance of 2 a


def test_a_learner_of_counts_is_weighted_by_the_exposure():
    frame, random = fields.waves(300), np.random.default_rng(0)
    frame["hours"] = random.uniform(0.1, 10, 300)
    frame["z"] = random.poisson(frame["hours"] * np.exp(frame["z"] / 5))
    table = shown_to_a_learner(frame, family="count", exposure="hours", kernel=KERNEL)[0]
    rows = frame.set_index("lon").loc[table["lon"]]
    assert "hours" not in table
    assert_allclose(table["weight"], rows["hours"])
    assert_allclose(table["target"], rows["z"] / rows["hours"])


@pytest.mark.slow
def test_workers_and_a_shuffled_frame_give_what_one_process_does(client):
    frame = switching(500).assign(w=lambda rows: 1 + rows["lat"])
    shuffled = dd.from_pandas(frame, npartitions=3).shuffle("soil").persist()
    model = dw.SpatialRegressor(Ridge(), method="context", kernel=KERNEL, tile_size=200)
    found = dask.compute(
        *model.fit(shuffled, "z", sample_weight="w").predict(shuffled, return_std=True)
    )
    frame = shuffled.compute()
    with dask.config.set(scheduler="synchronous"):
        expected = model.fit(frame, "z", sample_weight="w").predict(frame, return_std=True)
    assert_allclose(found, expected, rtol=1e-9)


def test_a_learner_out_of_core():
    from dask_ml.wrappers import Incremental
    from sklearn.linear_model import SGDRegressor

    frame = fields.waves(900)
    learner = Incremental(SGDRegressor(random_state=0, eta0=1e-3), random_state=0)
    model = fitted(learner, dd.from_pandas(frame[:600], npartitions=2), tile_size=300)
    assert rmse(model.predict(frame[600:]), frame[600:]) < 1.2


@pytest.mark.parametrize("n", [3, 12, 45])
def test_few_rows_and_no_features(n):
    frame = fields.waves(n + 20).drop(columns="a")
    mean, std = fitted(Ridge(), frame[:n]).predict(frame[n:], return_std=True)
    assert (abs(mean - frame["z"][n:]) < 5 * std).mean() > 0.8


def test_its_report_examines_the_residuals_of_the_additive_trend():
    frame = fields.waves(800).assign(soil=["clay", "loam", "sand", "silt"] * 200)
    frame["z"] += 3 * frame["a"].abs()
    model = fitted(Ridge(), frame)
    left = frame.assign(e=frame["z"] - model.predict_components(frame)[0])
    found = dw.diagnostics.report(model).moran
    expected = dw.diagnostics.moran(left, values="e", k=found.index[0], permutations=0)
    assert found["before"].iloc[0] == pytest.approx(expected.statistic, abs=0.01)


def test_a_gap_that_lacks_a_feature_is_filled():
    random, axis = np.random.default_rng(0), np.arange(15.0)
    a, z = random.normal(size=(15, 15)), np.sin(axis / 3) + np.cos(axis[:, None] / 3)
    grid = xr.Dataset({"a": (("y", "x"), a), "z": (("y", "x"), z + a / 9)}, {"y": axis, "x": axis})
    cloudy, options = grid.where(np.eye(15) == 0), {"target": "z", "features": ["a"]}
    found = dw.fill_gaps(cloudy, ("x", "y"), **options, estimator=Ridge(), method="context")
    assert_allclose(found["z"], grid["z"], atol=0.35)
    with pytest.raises(ValueError, match="pass an estimator"):
        dw.fill_gaps(cloudy, ("x", "y"), **options, context=True)


@pytest.mark.slow
@pytest.mark.parametrize(("n_stations", "n_fits"), [(16_000, 4), (16, 12)])
def test_few_stations_are_all_held_out_however_many_their_rows(n_stations, n_fits):
    frame = fields.waves(16_000).assign(day=np.arange(16_000.0) // n_stations % 1000)
    frame[["lon", "lat"]] = frame[["lon", "lat"]].to_numpy()[np.arange(16_000) % n_stations]
    frame["day"] += frame["a"] / 99
    options = {"time": "day", "kernel": dw.Exponential(0.1, 0.1, time_range=5), "n_neighbors": 3}
    assert len(shown_to_a_learner(frame, **options)) == n_fits


@pytest.mark.slow
def test_a_new_station_is_told_from_a_known_one_that_is_as_near(monkeypatch):
    """Under this kernel the next station is as near as the next day, but each has an offset."""
    random, station = np.random.default_rng(0), np.arange(3600) % 180
    frame = pd.DataFrame(random.random((180, 2))[station], columns=["lon", "lat"])
    frame = frame.assign(day=np.arange(3600.0) // 180, a=random.normal(size=3600))
    frame["z"] = frame["a"] + 3 * random.normal(size=180)[station] + random.normal(0, 0.3, 3600)
    kernel, new = dw.Exponential(0.3, 0.01, time_range=5), frame[station >= 80]

    def error():
        model = dw.SpatialRegressor(Ridge(), method="context", time="day", kernel=kernel)
        return rmse(model.fit(frame[station < 80], "z").predict(new), new)

    told = error()
    monkeypatch.setattr(
        blend.Candidates, "_at_station", lambda _, hood: np.zeros(hood.n_queries, bool)
    )
    assert told < 0.97 * error()
