"""A learner that was trained on whitened rows, as a model."""

import functools
import pickle

import cloudpickle
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, Ridge, RidgeClassifier
from sklearn.pipeline import make_pipeline

import dask_whiten as dw
from dask_whiten.cli import main
from tests.fields import waves

pytestmark = [pytest.mark.usefixtures("one_thread"), pytest.mark.filterwarnings("error")]
FRAME = waves(2_400)
FRAME["kind of soil"] = np.array(["clay", "loam", "sand"])[np.arange(2_400) % 3]
FRAME["other"] = 10 * waves(2_400, distance=0.3)["z"]
TRAIN, VALID, TEST = FRAME[:800], FRAME[800:1_600], FRAME[1_600:]
KERNEL = dw.Exponential(0.1, 0.15)
OPTIONS = {"target": "z", "features": ["a", "kind of soil"], "kernel": KERNEL, "tile_size": 300}


@pytest.fixture(scope="module", params=[False, True], ids=["plain", "context"])
def w(request, tmp_path_factory):
    found = dw.whiten(TRAIN, context=request.param, row_order="random", **OPTIONS)
    return found.to_zarr(tmp_path_factory.mktemp("store") / "w.zarr")


def fitted(w, learner=None):
    return (Ridge() if learner is None else learner).fit(w.X.compute(), w.y.compute())


def by_hand(w, predict, rows=TEST):
    new = w.transform(rows)
    return new.recorrelate(predict(new.X.compute())).compute()


def covered(model, rows=TEST, target="z"):
    lower, upper = model.predict_interval(rows, 0.9)
    return ((lower <= rows[target]) & (rows[target] <= upper)).mean(axis=0)


def test_it_predicts_what_transform_and_recorrelate_do(w, tmp_path):
    model = w.to_model(learner := fitted(w))
    expected = by_hand(w, learner.predict)
    assert list(model.get_feature_names_out()) == w.feature_names
    assert_array_equal(model.estimator_.coef_, learner.coef_)
    learner.coef_ *= 0  # the model has its own copy
    assert_allclose(model.predict(TEST), expected, rtol=1e-12)

    model = w.to_model(learner, VALID)  # which is now blended with kriging
    model.save(tmp_path / "m.zarr")
    with pytest.raises(ValueError, match="allow_pickle"):
        dw.load(tmp_path / "m.zarr")
    for other in (
        dw.load(tmp_path / "m.zarr", allow_pickle=True),
        pickle.loads(pickle.dumps(model)),
    ):
        assert_allclose(other.predict(TEST, return_std=True), model.predict(TEST, return_std=True))


def test_validation_rows_put_the_learners_error_into_the_intervals(w):
    learner = fitted(w)

    def poor(X):
        return learner.predict(X) + 4 * np.sin(1e4 * X.sum(axis=1))

    for own in (poor, learner):
        assert 0.87 < covered(model := w.to_model(own, VALID)) < 0.93
    assert model.sample(TEST[:5], 300).std(axis=1) == pytest.approx(
        model.predict(TEST[:5], return_std=True)[1], rel=0.2
    )


def test_validation_rows_guard_against_a_poor_learner_and_keep_a_good_one(w):
    def error(prediction):
        return np.sqrt(np.mean((prediction - TEST["z"]) ** 2))

    learner = fitted(w)

    def poor(X):
        return learner.predict(X) + 4 * np.sin(1e4 * X.sum(axis=1))

    good = error(by_hand(w, learner.predict))
    assert error(by_hand(w, poor)) > 1.5 * good
    for trained in (poor, learner):
        assert error(w.to_model(trained, VALID).predict(TEST)) < 1.02 * good


def test_a_learner_that_beats_kriging_keeps_its_gain():
    rows = FRAME.assign(z=FRAME["z"] + 4 * FRAME["a"] * np.sign(FRAME["lon"] - 0.5))
    w = dw.whiten(rows[:800], context=True, **OPTIONS)
    learner, test = fitted(w, HistGradientBoostingRegressor(max_iter=40)), rows[1_600:]
    kriged, alone, blended = (
        np.std(prediction - test["z"])
        for prediction in (
            by_hand(w, lambda X: 0 * X[:, 0], test),
            by_hand(w, learner.predict, test),
            w.to_model(learner, rows[800:1_600]).predict(test),
        )
    )
    assert alone < 0.7 * kriged
    assert blended < 1.02 * alone


def test_without_them_there_are_no_intervals(w, tmp_path):
    w.to_model(learner := fitted(w)).save(tmp_path / "m.zarr")
    model = dw.load(tmp_path / "m.zarr", allow_pickle=True)
    assert_allclose(model.predict(TEST), by_hand(w, learner.predict))
    with_std = functools.partial(model.predict, return_std=True)
    for ask in (with_std, model.predict_interval, model.sample, model.predict_average):
        with pytest.raises(ValueError, match=r"error of its learner.*validation="):
            ask(TEST)

    TEST.to_parquet(new := tmp_path / "new.parquet")
    main(["predict", str(tmp_path / "m.zarr"), str(new), f"{tmp_path}/out.csv", "--allow-pickle"])
    written = pd.read_csv(tmp_path / "out.csv")
    assert "std" not in written
    assert_allclose(written["prediction"], model.predict(TEST))


def test_training_rows_among_them_are_counted_and_left_out(w):
    learner = fitted(w)
    with pytest.warns(UserWarning, match="holds training rows: 300 of the 1,100"):
        mixed = w.to_model(learner, FRAME[500:1_600])
    clean = w.to_model(learner, VALID)
    assert_allclose(mixed.predict(TEST, return_std=True), clean.predict(TEST, return_std=True))
    with pytest.warns(UserWarning, match="holds training rows: 800 of the 800"):
        model = w.to_model(learner, TRAIN)
    with pytest.raises(ValueError, match="validation="):
        model.predict_interval(TEST)
    w.to_model(learner, TRAIN.assign(z=TRAIN["z"] + 1))  # new readings at the same places
    numbers = dict.fromkeys(["lon", "lat", "a", "z"], "float32")
    for rounded in (TRAIN.astype(numbers), TRAIN.round(6)):
        with pytest.warns(UserWarning, match="holds training rows: 800 of the 800"):
            w.to_model(learner, rounded)
    with pytest.warns(UserWarning, match="19 usable rows, and it takes 20"):
        w.to_model(learner, VALID[:19])


def test_close_rows_with_one_value_are_not_taken_for_training_rows():
    places = 5e6 + np.random.default_rng(0).random((900, 2)).round(2) * 9.01
    rows = pd.DataFrame(np.unique(places, axis=0), columns=["lon", "lat"])
    rows["z"] = np.sin(rows["lon"]).round(1)
    w = dw.whiten(rows[::2], target="z", kernel=dw.Exponential(2.0, 0.1))
    w.to_model(fitted(w), rows[1::2]).predict_interval(rows[:3])


@pytest.mark.parametrize("context", [False, True])
def test_several_targets(context):
    w = dw.whiten(TRAIN, context=context, **OPTIONS | {"target": ["z", "other"]})
    model = w.to_model(learner := fitted(w), VALID)
    assert_allclose(w.to_model(learner).predict(TEST), by_hand(w, learner.predict), rtol=1e-12)
    assert_allclose(covered(model, target=["z", "other"]), 0.9, atol=0.04)
    with pytest.raises(ValueError, match="each row and target"):
        w.to_model(lambda X: X[:, 0])


def test_the_default_kernel_with_noise_and_a_map():
    rows = FRAME.assign(error=0.05 + np.arange(2_400) % 2 / 5)
    w = dw.whiten(rows[:800], target="z", noise="error", context=True)
    model = w.to_model(learner := fitted(w), rows[800:1_600])
    alone = w.to_model(learner).predict(rows[1_600:])
    assert_allclose(alone, by_hand(w, learner.predict, rows[1_600:]))
    assert 0.86 < covered(model, rows[1_600:]) < 0.94
    grid = model.predict_grid(0.1, (0, 0, 1, 1))
    cells = grid["prediction"].to_dataframe().reset_index()
    assert_allclose(cells["prediction"], model.predict(cells[["lon", "lat"]].assign(error=0.0)))
    assert list(grid.data_vars) == ["prediction", "std"]
    assert list(w.to_model(learner).predict_grid(0.1, (0, 0, 1, 1)).data_vars) == ["prediction"]


@pytest.mark.slow
def test_networks_and_boosters_are_asked_in_their_own_form(w):
    import lightgbm
    import torch
    import xgboost
    from dask_ml.wrappers import ParallelPostFit

    X, y, frame = w.X.compute(), w.y.compute(), w.to_dataframe().compute()
    network = torch.nn.Sequential(torch.nn.Linear(X.shape[1], 1), torch.nn.Dropout(0.5))
    weight, bias = (own.detach().numpy() for own in network.parameters())
    found = w.to_model(network).predict(TEST)
    assert_allclose(found, by_hand(w, lambda X: X @ weight.T + bias), atol=1e-4)
    assert network.training

    booster = xgboost.train({"nthread": 1}, xgboost.DMatrix(X, y), 3)
    expected = by_hand(w, lambda X: booster.predict(xgboost.DMatrix(X)))
    assert_allclose(w.to_model(booster).predict(TEST), expected, rtol=1e-6)

    named = frame[w.feature_names[::-1]]
    for learner in (Ridge(), lightgbm.LGBMRegressor(n_estimators=3, verbose=-1, n_jobs=1)):
        learner.fit(named, y)
        new = pd.DataFrame(w.transform(TEST).X.compute(), columns=w.feature_names)[list(named)]
        expected = w.transform(TEST).recorrelate(learner.predict(new))
        assert_allclose(w.to_model(learner).predict(TEST), expected, rtol=1e-12)
        for wrapped in (
            learner.predict,
            ParallelPostFit(learner),
            make_pipeline("passthrough", learner),
        ):
            assert_allclose(w.to_model(wrapped).predict(TEST), expected, rtol=1e-12)
    native = lightgbm.train({"verbose": -1, "num_threads": 1}, lightgbm.Dataset(X, y), 3)
    assert_allclose(w.to_model(native).predict(TEST), by_hand(w, native.predict), rtol=1e-12)


def test_what_cannot_be_the_learner_of_these_rows_is_refused(w):
    X, y, width = w.X.compute(), w.y.compute(), len(w.feature_names)
    frame = w.to_dataframe().compute().drop(columns="z")
    for learner, message in [
        (Ridge().fit(X[:, :2], y), f"trained on 2 columns, and X has {width}"),
        (Ridge().fit(TRAIN[["a"]], TRAIN["z"]), "trained on 1 columns"),  # on the raw rows
        (Ridge().fit(frame.drop(columns="a"), y), "column 'variance', which X does not have"),
        (lambda X: X @ np.ones(2), f"could not predict from rows of X, which has {width} columns"),
        (lambda X: X, "function did not predict one finite number for each row"),
        (LinearRegression(), "not fitted"),
        (RidgeClassifier().fit(X, y > 0), "is a classifier"),
        (Ridge, "takes a trained learner"),
        ({"booster": None}, "takes a trained learner"),
    ]:
        with pytest.raises(ValueError, match=message):
            w.to_model(learner)
    with pytest.raises(ValueError, match="'z'"):
        w.to_model(fitted(w), VALID.drop(columns="z"))
    with pytest.raises(ValueError, match="no row with"):
        w.to_model(fitted(w), VALID.assign(z=np.nan))
    with pytest.raises(ValueError, match="no target"):
        dw.whiten(TRAIN, kernel=KERNEL).to_model(np.sum)


@pytest.mark.slow
@pytest.mark.filterwarnings("default")
def test_the_workers_predict_with_one_copy_of_the_learner(w, client):
    learner, ballast = fitted(w), np.arange(100_000.0)
    model = w.to_model(lambda X: learner.predict(X) + ballast[0], dd.from_pandas(VALID, 2))
    lazy = model.predict(dd.from_pandas(TEST, 3))
    sizes = [len(cloudpickle.dumps(task)) for task in dict(lazy.dask).values()]
    assert (
        sum(size > ballast.nbytes for size in sizes) == 1 < sum("solve" in k[0] for k in lazy.dask)
    )
    assert_allclose(lazy.compute(), w.to_model(learner, VALID).predict(TEST), rtol=1e-9)
