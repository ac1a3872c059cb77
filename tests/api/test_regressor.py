import contextlib
import gc
import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, Ridge, SGDRegressor
from sklearn.metrics import r2_score
from sklearn.tree import DecisionTreeRegressor

import dask_whiten as dw
from dask_whiten._learners import fitting
from dask_whiten.diagnostics import scores
from tests.fields import field, gls, waves
from tests.oracles import correlation, with_intercept

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
KERNEL = dw.Exponential(0.2, 0.15)
KINDS = [(None, "whiten"), (Ridge(), "whiten"), (Ridge(), "backfit")]
every_kind = pytest.mark.parametrize(("estimator", "method"), KINDS)


def halves(frame, n_train):
    return frame.iloc[:n_train], frame.iloc[n_train:]


@pytest.mark.parametrize("noisy", [False, True])
def test_the_default_is_universal_kriging(noisy):
    frame = field(100)
    noise = np.random.default_rng(0).random(100) * noisy
    train, test = halves(frame.assign(noise=noise) if noisy else frame, 80)
    kernel = dw.Exponential(0.2, 0.15, variance=4.0 if noisy else None)
    model = dw.SpatialRegressor(kernel=kernel, n_neighbors=79, noise="noise" if noisy else None)
    prediction, std = model.fit(train, "z").predict(test, return_std=True)

    matrix = correlation(frame[["lon", "lat"]].to_numpy(), 0.2, 0.15) + np.diag(noise / 4)
    known, cross = matrix[:80, :80], matrix[80:, :80]
    X, X_new, y = with_intercept(train, "a"), with_intercept(test, "a"), train["z"].to_numpy()
    coef, information = gls(known, X, y)
    weights, residual = np.linalg.solve(known, cross.T).T, y - X @ coef
    gap = X_new - weights @ X
    share = np.diag(
        matrix[80:, 80:] - weights @ cross.T + gap @ np.linalg.solve(information, gap.T)
    )
    variance = 4.0 if noisy else residual @ np.linalg.solve(known, residual) / 78
    np.testing.assert_allclose(prediction, X_new @ coef + weights @ residual, rtol=1e-8)
    np.testing.assert_allclose(std, np.sqrt(variance * share), rtol=1e-8)
    np.testing.assert_allclose(model.predict_components(test), [X_new @ coef, weights @ residual])
    np.testing.assert_allclose(model.estimator_.predict(X_new[:, 1:]), X_new @ coef)
    np.testing.assert_allclose(
        model.predict_interval(test, 0.9),
        prediction + np.outer([-1, 1], 1.6448536 * std),
        atol=1e-6,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "method", "tolerance"),
    [(LinearRegression(fit_intercept=False), "whiten", 1e-9), (LinearRegression(), "backfit", 0.1)],
)
@pytest.mark.parametrize("noise", [None, "noise"])
def test_a_linear_learner_agrees_with_the_default(estimator, method, tolerance, noise):
    frame = field(700)
    train, test = halves(frame.assign(noise=frame["lon"] / 2) if noise else frame, 600)
    options = {"kernel": dw.Exponential(0.2, 0.15, variance=4.0), "tile_size": 200, "noise": noise}
    expected = dw.SpatialRegressor(**options).fit(train, "z")
    model = dw.SpatialRegressor(estimator, method=method, **options).fit(train, "z")
    for name in ("predict", "predict_components"):
        found = getattr(model, name)(test)
        np.testing.assert_allclose(found, getattr(expected, name)(test), atol=tolerance)
    np.testing.assert_allclose(
        model.predict(test, True)[1], expected.predict(test, True)[1], rtol=0.25
    )


def test_backfit_is_the_learner_plus_kriged_residuals():
    train, test = halves(field(70), 60)
    kernel = dw.Exponential(0.2, 0.0)
    model = dw.SpatialRegressor(Ridge(), method="backfit", kernel=kernel).fit(train, "z")
    trend, spatial = model.predict_components(test)
    points, new = (rows[["lon", "lat"]].to_numpy() for rows in (train, test))
    residual = train["z"] - model.estimator_.predict(train[["a"]].to_numpy())
    weights = np.linalg.solve(correlation(points, 0.2, 0), np.exp(-cdist(points, new) / 0.2))
    np.testing.assert_allclose(trend, model.estimator_.predict(test[["a"]].to_numpy()))
    np.testing.assert_allclose(spatial, weights.T @ residual)


@pytest.mark.slow
def test_backfit_learns_a_curved_trend():
    frame = waves(3_000)
    curve = 3 * np.sin(3 * frame["a"])
    train, test = halves(frame.assign(z=frame["z"] + curve), 2_500)
    oracle = dw.SpatialRegressor().fit(frame[:2_500], "z")
    best = scores(frame["z"][2_500:], oracle.predict(test))["rmse"]
    boosting = HistGradientBoostingRegressor(max_iter=20, learning_rate=0.3, min_samples_leaf=40)
    model = dw.SpatialRegressor(boosting, method="backfit").fit(train, "z")
    assert scores(test["z"], model.predict(test))["rmse"] < 1.1 * best
    assert model.kernel_.nugget < 1.5 * oracle.kernel_.nugget


@pytest.mark.slow
@pytest.mark.parametrize("method", ["whiten", "backfit"])
def test_intervals_include_the_error_of_a_learner_that_overfits(method):
    train, test = halves(waves(5_000), 3_000)
    model = dw.SpatialRegressor(DecisionTreeRegressor(random_state=0), method=method)
    lower, upper = model.fit(train, "z").predict_interval(test)
    assert 0.92 < test["z"].between(lower, upper).mean() < 0.98


@every_kind
def test_training_locations_give_back_their_values_without_a_nugget(estimator, method):
    frame = field(100)
    model = dw.SpatialRegressor(estimator, method=method, kernel=dw.Exponential(0.2, 0))
    prediction, std = model.fit(frame, "z").predict(frame, return_std=True)
    np.testing.assert_allclose(prediction, frame["z"], rtol=1e-12)
    assert not std.any()


@every_kind
@pytest.mark.slow
def test_every_input_form_gives_the_same_numbers(estimator, method):
    train, test = halves(field(400), 300)
    model = dw.SpatialRegressor(estimator, (0, 1), method=method, tile_size=120, metric="sphere")
    X, y, new = train.drop(columns="z"), train["z"], test.drop(columns="z")
    expected = clone(model).fit(X, y).predict(new, return_std=True)
    for arguments, rows, kind in [
        ((X.to_numpy(), y.to_numpy()), new.to_numpy(), np.ndarray),
        ((dd.from_pandas(train, 3), "z"), dd.from_pandas(new, 2), da.Array),
        (
            (da.from_array(X.to_numpy(), 70), da.from_array(y.to_numpy(), 90)),
            da.from_array(new.to_numpy(), 30),
            da.Array,
        ),
    ]:
        found = clone(model).fit(*arguments).predict(rows, return_std=True)
        assert all(isinstance(array, kind) for array in found)
        np.testing.assert_array_equal(found, expected)


@every_kind
@pytest.mark.slow
def test_pickles_and_lazy_results_outlive_the_model(estimator, method, tmp_path):
    train, test = halves(field(400), 300)
    model = dw.SpatialRegressor(estimator, method=method, tile_size=120, scratch=tmp_path)
    expected = model.fit(dd.from_pandas(train, 3), "z").predict(test)
    saved, lazy = pickle.dumps(model), model.predict(dd.from_pandas(test, 2))
    del model
    gc.collect()
    np.testing.assert_array_equal(lazy, expected)
    del lazy
    gc.collect()
    assert not list(tmp_path.iterdir())
    np.testing.assert_array_equal(pickle.loads(saved).predict(test), expected)


@every_kind
def test_text_features_and_missing_values(estimator, method):
    frame = field(400).assign(soil=np.resize(["clay", "sand", "peat"], 400))
    frame["z"] += 10 * (frame["soil"] == "sand")
    frame.loc[[5, 350], "a"] = np.nan
    train, test = halves(frame, 300)
    model = dw.SpatialRegressor(estimator, method=method)
    with pytest.warns(UserWarning, match="Dropped 1 of 300"):
        model.fit(train, "z")
    prediction, std = model.predict(test, return_std=True)
    assert (
        np.flatnonzero(np.isnan(prediction)).tolist()
        == np.flatnonzero(np.isnan(std)).tolist()
        == [50]
    )
    assert np.nanstd(prediction - test["z"]) < 1.6
    assert np.isnan(model.predict(test.assign(lon=np.nan))).all()
    assert model.predict(test[:0]).shape == (0,)
    with pytest.warns(UserWarning, match="unseen in training"):
        assert np.isfinite(model.predict(test[:9].assign(soil="loam"))).all()


@every_kind
@pytest.mark.parametrize("n", [1, 2, 7])
def test_a_few_rows(estimator, method, n):
    train, test = halves(field(20), n)
    model = dw.SpatialRegressor(estimator, method=method, kernel=KERNEL).fit(train, "z")
    is_far = n == 1 and estimator is not None  # a learner has seen one value of the feature
    with pytest.warns(UserWarning, match="far outside") if is_far else contextlib.nullcontext():
        assert np.isfinite(model.predict(test)).all()


def test_backfit_with_a_learner_that_leaves_no_residuals():
    frame = field(300).assign(a=np.arange(300) % 3 - 1.0, z=lambda f: f["a"] ** 2)
    model = dw.SpatialRegressor(DecisionTreeRegressor(), method="backfit")
    with pytest.warns(UserWarning, match="nearly all nugget"):
        model.fit(frame, "z")
    np.testing.assert_array_equal(model.predict(frame), frame["z"])


def test_time_is_no_feature():
    frame = field(300).assign(day=pd.date_range("2021-01-01", periods=300))
    kernel = dw.Exponential(30.0, 0.1, time_range=900)
    model = dw.SpatialRegressor(kernel=kernel, metric="sphere", time="day").fit(frame[:250], "z")
    assert model.estimator_.coef_ == pytest.approx([2], abs=0.2)
    assert model.score(frame[250:], "z") > 0.6


@pytest.mark.slow
@pytest.mark.parametrize("method", ["whiten", "backfit"])
@pytest.mark.parametrize("name", ["default", "LinearRegression", "Incremental"])
def test_out_of_core_learners_pass_the_memory_limit(monkeypatch, method, name):
    from dask_ml import linear_model, wrappers

    estimator = {
        "default": None,
        "LinearRegression": linear_model.LinearRegression(
            solver="newton", fit_intercept=method == "backfit"
        ),
        "Incremental": wrappers.Incremental(SGDRegressor(random_state=0), random_state=0),
    }[name]
    train, test = halves(waves(3_200), 3_000)
    expected = dw.SpatialRegressor(kernel=KERNEL).fit(train, "z").predict(test)
    monkeypatch.setattr(fitting, "MAX_GATHERED_BYTES", 1000)
    monkeypatch.delattr(fitting.Learner, "_loaded")
    model = dw.SpatialRegressor(estimator, method=method, kernel=KERNEL, tile_size=1_600)
    found = model.fit(dd.from_pandas(train, 2), "z").predict(dd.from_pandas(test, 2))
    np.testing.assert_allclose(found, expected, atol=0.3)


@pytest.mark.parametrize(
    ("estimator", "method"),
    [KINDS[0], *(pytest.param(*k, marks=pytest.mark.slow) for k in KINDS[1:])],
)
def test_on_a_cluster(client, estimator, method):
    train, test = halves(field(400), 300)
    model = dw.SpatialRegressor(estimator, method=method, tile_size=160)
    found = model.fit(dd.from_pandas(train, 3), "z").predict(dd.from_pandas(test, 2)).compute()
    with dask.config.set(scheduler="synchronous"):
        np.testing.assert_allclose(found, clone(model).fit(train, "z").predict(test), rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "krige"}, "method must be one of"),
        ({"estimator": Ridge}, "must be a regressor"),
        ({"kernel": "exponential"}, "kernel must be an instance"),
        ({"n_predict_neighbors": 0}, "n_predict_neighbors must be"),
        ({"time": "day"}, "no column 'day'"),
        ({"estimator": Ridge(), "method": "backfit", "coords": (0, 1, 2)}, "X has none"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        dw.SpatialRegressor(**options).fit(field(30), "z")


def test_a_score_takes_options_and_leaves_out_rows_with_nan():
    train, test = halves(field(100), 80)
    model, weights = dw.SpatialRegressor(kernel=KERNEL).fit(train, "z"), np.arange(20.0)
    expected = r2_score(test["z"][2:], model.predict(test[2:]), sample_weight=weights[2:])
    X, y = test.drop(columns="z"), test["z"].copy()
    X.iloc[0, 2], y.iloc[1] = -9999, np.nan
    with pytest.warns(UserWarning, match="leaves out 2 rows"):
        assert model.score(X, y, weights, na_values=-9999) == pytest.approx(expected)
    with pytest.raises(ValueError, match="No row has both"):
        model.score(X[2:], y[2:] * np.nan)


def test_a_level_in_percent_is_refused():
    model = dw.SpatialRegressor(kernel=KERNEL).fit(field(30), "z")
    with pytest.raises(ValueError, match="between 0 and 1"):
        model.predict_interval(field(30), 95)
