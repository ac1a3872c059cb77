"""Rows are held out by place, and never judged by what has seen them."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.metrics import log_loss
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import dask_whiten as dw
from dask_whiten._engine.sampling import Sample, Subset
from dask_whiten._model.fit import linear
from tests import oracles
from tests.fields import field, waves

pytestmark = pytest.mark.usefixtures("one_thread")


def polygons(seed=0):
    """100 polygons of 12 like pixels with one target, and 600 rows at other places."""
    random, sites = np.random.default_rng(seed), waves(700, seed, distance=0.2)
    sites[["b", "c", "d"]] = random.normal(size=(700, 3))
    pixels = sites.loc[np.repeat(np.arange(100), 12)].reset_index(drop=True)
    pixels[["lon", "lat"]] += random.uniform(-0.004, 0.004, (1200, 2))
    pixels[list("abcd")] += 0.1 * random.normal(size=(1200, 4))
    chance = random.random(700)
    label = expit(0.6 * (sites["z"] - sites["z"].mean())) > chance
    return pixels, sites[100:], np.repeat(label[:100].to_numpy(), 12), label[100:]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["whiten", "backfit"])
def test_a_forests_intervals_hold_away_from_its_polygons(method):
    pixels, new, _, _ = polygons()
    model = dw.SpatialRegressor(RandomForestRegressor(10, random_state=0), method=method)
    assert 0.88 < new["z"].between(*model.fit(pixels, "z").predict_interval(new)).mean() < 0.995


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The estimate of the kernel has not converged")
@pytest.mark.parametrize("learner", [None, RandomForestClassifier(20, random_state=0)])
def test_all_pixels_classify_about_as_well_as_one_a_polygon(learner):
    pixels, new, labels, truth = polygons()
    X, model = pixels.drop(columns="z"), dw.SpatialClassifier(learner)
    every, one = (
        log_loss(truth, model.fit(X[::k], labels[::k]).predict_proba(new[X.columns]))
        for k in (1, 12)
    )
    assert every < one + 0.1


class Watched(DecisionTreeRegressor):
    """Its first feature numbers the places, and it notes those that each copy is fitted to."""

    seen = ()

    def fit(self, X, y):
        Watched.seen += (np.bincount(X[:, 0].astype(int), minlength=100),)
        return super().fit(X, y)


@pytest.mark.slow
@pytest.mark.parametrize("timed", [False, True])
def test_a_fold_takes_whole_places_for_any_partitioning(timed, monkeypatch):
    frame = polygons()[0].assign(a=np.repeat(np.arange(100), 12), t=np.arange(1200) % 12)
    if timed:
        frame[["lon", "lat"]] = frame.groupby("a")[["lon", "lat"]].transform("first")
    kernel = dw.Exponential(0.2, 0.2, time_range=3.0 if timed else None)
    options = {"features": ["a"], "time": "t" if timed else None, "tile_size": 400}
    model, runs = dw.SpatialRegressor(Watched(), method="backfit", kernel=kernel, **options), []
    for rows in (frame, dd.from_pandas(frame, npartitions=7)):
        monkeypatch.setattr(Watched, "seen", ())
        model.fit(rows, "z")
        runs.append(np.array(Watched.seen[:5]))
    assert np.isin(runs[0], (0, 12)).mean() > 0.98
    assert (runs[0].sum(axis=0) == 4 * 12).all()  # each row is held out once
    assert (runs[0] == runs[1]).all()


class Fussy(DecisionTreeClassifier):
    """It learns its rows by heart, and refuses any that lack the marked one."""

    def fit(self, X, y):
        if X[:, 0].max() < 50:
            raise KeyError("no marked row")
        return super().fit(X, y)


def test_a_fold_that_fails_is_not_scored_by_a_learner_that_saw_it():
    random, frame = np.random.default_rng(0), waves(900)[["lon", "lat", "a"]]
    frame.loc[0, "a"], labels = 99.0, random.random(900) < 0.5
    model = dw.SpatialClassifier(
        Fussy(random_state=0), method="backfit", kernel=dw.Exponential(0.1, variance=0.1)
    )
    with pytest.warns(UserWarning, match=r"Fussy could not be fitted without 1 fold.*KeyError"):
        model.fit(frame[:500], labels[:500])
    assert log_loss(labels[500:], model.predict_proba(frame[500:])) < np.log(2) + 0.02


class Strict(DecisionTreeClassifier):
    """As XGBoost, it takes only classes that count up from 0."""

    def fit(self, X, y):
        assert len(np.unique(y)) == y.max() + 1
        return super().fit(X, y)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_classes_of_one_row_do_not_spoil_the_others():
    frame = waves(900)
    frame["z"] = np.where(frame["z"] > frame["z"].median(), "water", "wood")
    train, test, losses = frame[:500].copy(), frame[500:], []
    model = dw.SpatialClassifier(Strict(random_state=0), kernel=dw.Exponential(0.1, variance=2.0))
    for n_rare in (0, 2):
        train.loc[: n_rare - 1, "z"] = [f"odd{k}" for k in range(n_rare)]
        chances = model.fit(train, "z").predict_proba(test)
        losses.append(log_loss(test["z"], chances, labels=model.classes_))
    assert losses[1] < losses[0] + 0.05


def test_the_baseline_has_a_level_although_its_learner_has_no_intercept(monkeypatch):
    frame, errors, fit = waves(400), [], LinearRegression.fit

    def watched(self, X, y):
        errors.append(np.sqrt(np.mean((fit(self, X, y).predict(X) - y) ** 2)))
        return self

    monkeypatch.setattr(LinearRegression, "fit", watched)
    model = dw.SpatialRegressor(LinearRegression(fit_intercept=False), method="whiten")
    model.fit(frame.eval("z = z + 300"), "z")
    assert len(errors) > 6 and max(errors) < frame["z"].std()


def test_a_store_is_calibrated_for_the_neighbours_that_it_predicts_from(tmp_path):
    frame = waves(900)
    train, new, options = frame[:800], frame[800:], {"features": ["a"], "n_neighbors": 5}
    dw.whiten(train, target="z", **options).to_zarr(tmp_path / "store.zarr")
    model = dw.SpatialRegressor(n_predict_neighbors=5, **options).fit(train, "z")
    stored = dw.load(tmp_path / "store.zarr").predict(new, return_std=True)
    assert_allclose(stored, model.predict(new, return_std=True), rtol=1e-6)
    wider = model.set_params(n_predict_neighbors=40).fit(train, "z")
    wider.set_params(n_predict_neighbors=5)
    assert abs(wider.predict(new, return_std=True)[1] / stored[1] - 1).max() > 0.005


@pytest.mark.parametrize("where", ["threads", "workers", "resumable"])
def test_a_store_takes_the_baselines_sample_as_it_writes(where, request, tmp_path, monkeypatch):
    frame, judged, passes, gather = waves(600), [], [], Sample.gather
    monkeypatch.setattr(linear, "BASELINE_ROWS", 200)
    monkeypatch.setattr(Sample, "gather", lambda *given: passes.append(1) or gather(*given))
    real = linear.validated
    monkeypatch.setattr(linear, "validated", lambda *given: judged.append(given) or real(*given))
    if where == "workers":
        request.getfixturevalue("client")
    options = {"scratch": tmp_path / "work", "resume": True} if where == "resumable" else {}
    w = dw.whiten(frame, target="z", features=["a"], n_neighbors=5, tile_size=300, **options)
    w.to_zarr(tmp_path / "store.zarr")
    rows = frame[Subset.about(200, 600, linear._SALT).holds(np.arange(600))]
    expected = np.linalg.lstsq(oracles.with_intercept(rows, "a"), rows["z"])[0]
    assert_allclose(judged[0][1].baselines.of_folds[0].coef, expected, rtol=1e-10)
    assert len(passes) == (where == "resumable")


def test_a_latent_field_that_runs_away_is_reported():
    frame = field(400)[["lon", "lat"]]
    with pytest.warns(UserWarning, match="not converged: the field's variance grows without end"):
        model = dw.SpatialClassifier().fit(frame, frame["lon"] > 0.5)
    assert list(model.predict(pd.DataFrame({"lon": [0.4, 0.6], "lat": 0.5}))) == [False, True]


def test_sweeps_that_stop_early_are_reported(monkeypatch):
    monkeypatch.setattr("dask_whiten._model.fit.sweeps.MOST_SWEEPS", 1)
    monkeypatch.setattr("dask_whiten._model.fit.sweeps.TREND_AFTER", (1,))
    frame, kernel = field(400), dw.Exponential(0.3, variance=30.0)
    with pytest.warns(UserWarning, match="latent field has not converged"):
        dw.SpatialClassifier(features=[], kernel=kernel).fit(frame, frame["z"] > 5)
