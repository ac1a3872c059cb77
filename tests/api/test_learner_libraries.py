"""Each library's learner, through `fit` and `to_model`, predicts what it does by itself."""

import copy
import pickle
import threading
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import sklearn
from catboost import CatBoostRegressor
from lightgbm import LGBMClassifier, LGBMRegressor
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression, Ridge, SGDRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from xgboost import XGBClassifier, XGBRegressor

import dask_whiten as dw
from tests.fields import waves

pytestmark = [pytest.mark.usefixtures("one_thread"), pytest.mark.filterwarnings("error")]
FRAME = waves(400).assign(b=np.random.default_rng(1).normal(size=400))
FRAME["z"] += 3 * FRAME["a"] * (FRAME["b"] > 0)
TRAIN, TEST = FRAME[:300], FRAME[300:]
OPTIONS = {"kernel": dw.Exponential(0.1, 0.15), "n_neighbors": 10}
LIGHTGBM = {"n_estimators": 10, "n_jobs": 1, "verbose": -1}
XGBOOST = {"n_estimators": 10, "n_jobs": 1, "max_depth": 3}
CATBOOST = {"iterations": 10, "depth": 3, "thread_count": 1, "allow_writing_files": False}


def tensor(values):
    import torch

    return torch.tensor(np.array(values, np.float32))


def network(width):
    """It is left in training mode, where its answers are random and depend on the other rows."""
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    nn = torch.nn
    return nn.Sequential(nn.Linear(width, 16), nn.BatchNorm1d(16), nn.Dropout(), nn.Linear(16, 1))


class Wrapped(RegressorMixin, BaseEstimator):
    """A network that reads its columns by position, and keeps their names in its own way."""

    def fit(self, X, y):
        self.seen_ = {"inputs": list(X)}
        self.network_ = network(X.shape[1])
        for _ in range(20):
            ((self.network_(tensor(X))[:, 0] - tensor(y)) ** 2).mean().backward()
            for weights in self.network_.parameters():
                weights.data -= 0.02 * weights.grad
            self.network_.zero_grad()
        return self

    def predict(self, X):
        return self.network_(tensor(X))[:, 0].detach().numpy()


def by_name(last):
    """Its second step finds a column only if the first gives a frame."""
    return make_pipeline(
        StandardScaler(),
        make_column_transformer(("drop", ["lon"]), remainder="passthrough"),
        last,
    )


LEARNERS = {
    "LightGBM": lambda: LGBMRegressor(**LIGHTGBM),
    "XGBoost": lambda: XGBRegressor(**XGBOOST),
    "CatBoost": lambda: CatBoostRegressor(custom_metric=["MAE"], verbose=0, **CATBOOST),
    "pipeline": lambda: by_name(Ridge()),
    "PyTorch": Wrapped,
}


@pytest.fixture(scope="module")
def w():
    with dask.config.set(scheduler="synchronous"):
        return dw.whiten(TRAIN, target="z", features=["a", "b"], context=True, **OPTIONS)


def table(w, rows=None):
    """Return X as a frame, for the training rows or for new ones."""
    X = (w if rows is None else w.transform(rows)).X.compute()
    return pd.DataFrame(X, columns=w.feature_names)


def by_hand(w, predict, rows=TEST):
    return np.asarray(w.transform(rows).recorrelate(np.ravel(predict(table(w, rows)))))


def with_copies(model, folder):
    model.save(folder / "model.zarr")
    loaded = dw.load(folder / "model.zarr", allow_pickle=True)
    return model, loaded, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)


@pytest.mark.parametrize("library", LEARNERS)
def test_to_model_predicts_what_the_learner_does(library, w, tmp_path):
    names = w.feature_names[::-1]
    with sklearn.config_context(transform_output="pandas"):
        learner = LEARNERS[library]().fit(table(w)[names], w.y.compute())
        own_before = pickle.loads(pickle.dumps(learner))
        model = w.to_model(learner)
        if library == "PyTorch":
            assert learner.network_.training
            assert learner.network_[1].num_batches_tracked == 20
            own_before.network_.eval()
        expected = by_hand(w, lambda X: own_before.predict(X[names]))
    assert not hasattr(learner, "transform_output_")
    for each in with_copies(model, tmp_path):
        assert_allclose(each.predict(TEST), expected, atol=1e-5)


@pytest.mark.parametrize("library", LEARNERS)
def test_fit_asks_the_learner_as_it_was_fitted(library, tmp_path, monkeypatch):
    learner = LEARNERS[library]()
    before = repr(learner), set(vars(learner))
    with sklearn.config_context(transform_output="pandas"):
        model = dw.SpatialRegressor(learner, **OPTIONS).fit(TRAIN, "z")
    assert (repr(learner), set(vars(learner))) == before
    expected = model.predict(TEST)
    kriging = dw.SpatialRegressor(**OPTIONS).fit(TRAIN, "z")
    assert model.score(TEST, "z") > kriging.score(TEST, "z") - 0.03
    for each in with_copies(model, tmp_path):
        assert_allclose(each.predict(TEST[:7]), expected[:7], atol=1e-5)

    asked, predict = [], type(learner).predict

    def watched(self, X):
        asked.append((self, X.copy(), predict(self, X)))
        return asked[-1][2]

    with monkeypatch.context() as patch:
        patch.setattr(type(learner), "predict", watched)
        model.predict(TEST)
    X, answer = next((X, answer) for own, X, answer in asked if own is model.estimator_)
    assert list(X) == list(model.get_feature_names_out())
    assert_array_equal(X[["a", "b", "lon"]], TEST[["a", "b", "lon"]])
    with sklearn.config_context(transform_output="pandas"):
        assert_array_equal(answer, model.estimator_.predict(X))


def test_a_classifier_keeps_the_output_setting_on_other_threads():
    X, y = TRAIN.drop(columns="z"), TRAIN["z"] > 5
    pinned = by_name(LogisticRegression()).set_output(transform="pandas")
    expected = dw.SpatialClassifier(pinned, **OPTIONS).fit(X, y).predict_proba(X[:20] + 0.01)
    with dask.config.set(scheduler="threads"):
        with sklearn.config_context(transform_output="pandas"):
            model = dw.SpatialClassifier(by_name(LogisticRegression()), **OPTIONS).fit(X, y)
        assert_allclose(model.predict_proba(X[:20] + 0.01), expected)


def test_a_setting_that_comes_after_the_fit_changes_nothing():
    model = dw.SpatialRegressor(make_pipeline(StandardScaler(), Ridge()), **OPTIONS)
    expected = model.fit(TRAIN, "z").predict(TEST)
    with sklearn.config_context(transform_output="pandas"):  # Ridge would warn of the names
        assert_array_equal(model.predict(TEST), expected)


def test_a_dask_learner_gets_arrays_whatever_the_setting():
    from dask_ml.wrappers import Incremental

    learner = make_pipeline(
        StandardScaler(), Incremental(SGDRegressor(random_state=0), shuffle_blocks=False)
    )
    model = dw.SpatialRegressor(learner, **OPTIONS)
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # Dask's, of the scaler
        expected = model.fit(TRAIN, "z").predict(TEST)
        with sklearn.config_context(transform_output="pandas"):
            assert_allclose(model.fit(TRAIN, "z").predict(TEST), expected)


@pytest.mark.slow
def test_worker_processes_get_the_output_setting(w, client):
    with sklearn.config_context(transform_output="pandas"):
        learner = by_name(Ridge()).fit(table(w), w.y.compute())
        expected = by_hand(w, learner.predict)
        fitted = dw.SpatialRegressor(by_name(Ridge()), **OPTIONS).fit(dd.from_pandas(TRAIN, 2), "z")
    lazy = dd.from_pandas(TEST, 2)
    assert_allclose(w.to_model(learner).predict(lazy).compute(), expected)
    pinned = dw.SpatialRegressor(by_name(Ridge()).set_output(transform="pandas"), **OPTIONS)
    assert_allclose(fitted.predict(lazy).compute(), pinned.fit(TRAIN, "z").predict(TEST))


def stopped(library, X, y):
    """Return a booster that keeps trees after its best, and the way to ask it."""
    import catboost
    import lightgbm
    import xgboost

    train, valid = (X[:200], y[:200]), (X[200:], y[200:])
    if library == "lightgbm.train":
        booster = lightgbm.train(
            {"verbose": -1, "num_threads": 1, "learning_rate": 0.9, "min_data_in_leaf": 2},
            lightgbm.Dataset(*train),
            valid_sets=[lightgbm.Dataset(*valid)],
            callbacks=[lightgbm.early_stopping(5, verbose=False)],
            keep_training_booster=True,
        )
        assert booster.best_iteration < booster.num_trees()
        return booster, booster.predict
    if library == "xgboost.train":
        stopping = {"evals": [(xgboost.DMatrix(*valid), "valid")], "early_stopping_rounds": 5}
        settings = {"nthread": 1, "eta": 0.9}
        booster = xgboost.train(settings, xgboost.DMatrix(*train), 99, verbose_eval=0, **stopping)
        return booster, lambda X: booster.predict(xgboost.DMatrix(X))
    if library == "XGBRegressor":
        booster = XGBRegressor(n_jobs=1, learning_rate=0.9, early_stopping_rounds=5)
        booster.fit(*train, eval_set=[valid], verbose=False)
        assert booster.best_iteration + 1 < booster.get_booster().num_boosted_rounds()
        return booster, booster.predict
    settings = CATBOOST | {"iterations": 99, "learning_rate": 0.9, "od_wait": 5, "verbose": 0}
    booster = catboost.train(catboost.Pool(*train), settings, eval_set=catboost.Pool(*valid))
    return booster, booster.predict


@pytest.mark.parametrize(
    "library", ["lightgbm.train", "xgboost.train", "XGBRegressor", "catboost.train"]
)
def test_a_booster_that_stopped_early_uses_the_trees_that_it_would(library, w, tmp_path):
    booster, predict = stopped(library, table(w).to_numpy(), w.y.compute())
    expected = by_hand(w, lambda X: predict(X.to_numpy()))
    for each in with_copies(w.to_model(booster), tmp_path):
        assert_allclose(each.predict(TEST), expected, atol=1e-5)


def test_a_network_is_asked_in_evaluation_mode_however_it_is_brought(w):
    layers = network(len(w.feature_names))

    class OfArrays(type(layers)):
        def predict(self, X):
            return self(tensor(X))

    class OfTensors(type(layers)):
        def predict(self, X):
            return self(X)

    expected = by_hand(w, lambda X: network(X.shape[1]).eval()(tensor(X)).detach().numpy())
    of_arrays = OfArrays(*layers)
    for brought in (layers, layers.forward, of_arrays, of_arrays.predict, OfTensors(*layers)):
        assert_allclose(w.to_model(brought).predict(TEST), expected, atol=1e-5)
    assert all(layer.training for layer in layers) and layers[1].num_batches_tracked == 0


def test_a_function_of_a_network_that_is_still_training_is_refused(w):
    layers = network(len(w.feature_names))

    def predict(X):
        return layers(tensor(X)).detach().numpy()

    with pytest.raises(ValueError, match=r"training mode.*eval\(\)"):
        w.to_model(predict)
    layers[1:3].eval()  # the mode of its other layers changes nothing
    assert_allclose(w.to_model(predict).predict(TEST), by_hand(w, predict), atol=1e-5)


def test_statsmodels_gets_its_columns_by_name(w, tmp_path):
    import statsmodels.api as sm

    X, y, names = table(w), w.y.compute(), sorted(w.feature_names)
    X += np.random.default_rng(0).normal(0, 0.1, X.shape)  # or kriged is a sum of two columns
    of_frame, of_array = sm.OLS(y, X[names]).fit(), sm.OLS(y, X.to_numpy()).fit()
    of_formula = sm.OLS.from_formula("y ~ kriged + a * np.tanh(b)", X.assign(y=y)).fit()
    for k, (fitted, predict) in enumerate(
        [
            (of_frame, lambda X: of_frame.predict(X[names])),
            (of_frame.predict, lambda X: of_frame.predict(X[names])),
            (of_array, of_array.predict),
            (of_formula, of_formula.predict),
        ]
    ):
        for each in with_copies(w.to_model(fitted), tmp_path / str(k)):
            assert_allclose(each.predict(TEST), by_hand(w, predict), atol=1e-6)
    with pytest.raises(ValueError, match="column 'const', which X does not have"):
        w.to_model(sm.OLS(y, sm.add_constant(X.drop(columns="trend"))).fit())


class Positional:
    def __init__(self, *orders):
        self.orders = orders

    def predict(self, X):
        return np.asarray(X)[:, 0]


class Listing:
    """Hold the columns' names in reverse, whatever the order that it was trained in."""

    def __init__(self, w, order):
        self.names = w.feature_names[::-1]
        self.coef = np.linalg.lstsq(w.X.compute()[:, order], w.y.compute())[0]

    def predict(self, X):
        return np.asarray(X) @ self.coef


class Secretive:
    """It takes an array by position and a frame by name, and holds no list of names."""

    def predict(self, X):
        return X["b"] if isinstance(X, pd.DataFrame) else X[:, 0]


class Forgetful(Positional):
    factor = 1.0

    def __getstate__(self):
        return {}

    def predict(self, X):
        return self.factor * super().predict(X)


class Unpicklable(Positional):
    def __deepcopy__(self, memo):
        return Unpicklable(threading.Lock())


def test_a_learner_of_an_unknown_library_is_judged_by_what_it_holds_and_does(w):
    names = w.feature_names
    for learner, column in [
        (Positional(), "a"),
        (Secretive(), "b"),
        (Unpicklable(threading.Lock()), "a"),
    ]:
        expected = by_hand(w, lambda X, column=column: X[column])
        assert_allclose(w.to_model(learner).predict(TEST), expected)
    with pytest.raises(ValueError, match="in another order"):
        w.to_model(Positional(names, names[::-1]))
    with pytest.raises(ValueError, match=r"could not be copied.*Pass a function"):
        w.to_model(Positional(threading.Lock()))
    forgetful = Forgetful()
    forgetful.factor = 2.0
    with pytest.raises(ValueError, match="A copy of Forgetful predicts up to"):
        w.to_model(forgetful)


def test_a_list_of_names_is_believed_only_if_that_order_fits_the_target(w):
    in_reverse = Listing(w, slice(None, None, -1))
    expected = by_hand(w, lambda X: in_reverse.predict(X[in_reverse.names]))
    assert_allclose(w.to_model(in_reverse).predict(TEST), expected, atol=1e-6)
    with pytest.raises(ValueError, match=r"in another order.*Pass a function"):
        w.to_model(Listing(w, slice(None)))


def test_columns_that_are_named_by_their_positions_are_found(w):
    def shuffled(X):
        return pd.DataFrame(X.to_numpy()).iloc[:, ::-1]

    learner = XGBRegressor(**XGBOOST).fit(shuffled(table(w)), w.y.compute())
    expected = by_hand(w, lambda X: learner.predict(shuffled(X)))
    assert_allclose(w.to_model(learner).predict(TEST), expected, atol=1e-5)


def test_to_model_finds_columns_whose_names_were_cleaned():
    def trained(names, cleaned):
        rows = FRAME.rename(columns=dict(zip("ab", names, strict=True)))
        w = dw.whiten(rows[:300], target="z", features=names, **OPTIONS)

        def form(X):
            return X.set_axis(["intercept", *cleaned], axis=1).iloc[:, ::-1]

        learner = LGBMRegressor(**LIGHTGBM).fit(form(table(w)), w.y.compute())
        expected = by_hand(w, lambda X: learner.predict(form(X)), rows[300:])
        assert_allclose(w.to_model(learner).predict(rows[300:]), expected)

    trained(["t{2}", "wind: u"], ["t_2_", "windu"])
    trained(["t{2}", "t_2_"], ["t2", "t_2_"])
    with pytest.raises(ValueError, match="the same once cleaned"):
        trained(["t{2}", "t:2"], ["t2", "t__2"])


@pytest.mark.parametrize(
    ("library", "names", "cleaned"),
    [
        ("LightGBM", ["t{2}", "t:2,"], ["t_2_", "t_2__"]),
        ("LightGBM", ["t 2", "t_2"], ["t 2_", "t_2"]),
        ("XGBoost", ["t<2", "t_2"], ["t_2_", "t_2"]),
        ("CatBoost", ["t<2", "t{2}"], ["t<2", "t{2}"]),
    ],
)
def test_names_are_cleaned_only_where_they_are_refused(library, names, cleaned, tmp_path):
    renamed = FRAME.rename(columns=dict(zip("ab", names, strict=True)))
    model = dw.SpatialRegressor(LEARNERS[library](), **OPTIONS)
    expected = model.fit(TRAIN, "z").predict(TEST)
    for each in with_copies(model.fit(renamed[:300], "z"), tmp_path):
        assert list(each.get_feature_names_out()[:2]) == cleaned
        assert_allclose(each.predict(renamed[300:]), expected)


def test_a_cleaned_name_keeps_its_classes_and_its_constraint(capfd):
    def predictions(number, kind):
        rows = FRAME.assign(b=np.where(FRAME["b"] > 0, "clay", "sand"))
        rows = rows.rename(columns={"a": number, "b": kind})
        learner = LGBMRegressor(monotone_constraints={number: 1}, **LIGHTGBM)
        model = dw.SpatialRegressor(learner, **OPTIONS).fit(rows[:300], "z")
        assert model.estimator_.monotone_constraints[0] == 1
        return model.predict(rows[300:])

    assert_allclose(predictions("a:1", "b:1"), predictions("a", "b"))
    assert "Fatal" not in capfd.readouterr().err


def test_a_pipeline_picks_a_column_by_its_own_name_while_added_names_are_cleaned():
    def predictions(name):
        rows = FRAME.rename(columns={"b": name})
        drop = make_column_transformer(("drop", [name]), remainder="passthrough")
        learner = make_pipeline(drop, XGBRegressor(**XGBOOST)).set_output(transform="pandas")
        return dw.SpatialRegressor(learner, **OPTIONS).fit(rows[:300], "z").predict(rows[300:])

    assert_allclose(predictions("b<1"), predictions("b"))


@pytest.mark.parametrize("learner", [LGBMClassifier(**LIGHTGBM), XGBClassifier(**XGBOOST)])
def test_classes_may_have_any_labels(learner):
    def chances(labels):
        y = np.array(labels)[np.digitize(TRAIN["z"], [4, 6])]
        model = dw.SpatialClassifier(learner, **OPTIONS).fit(TRAIN.drop(columns="z"), y)
        return model.predict_proba(TEST.drop(columns="z"))

    assert_allclose(chances(["a, <1", "a[ [1", "b"]), chances(["a1", "a2", "b"]))
