"""`to_model` asks a trained learner as it would answer by itself, or refuses it."""

import threading

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from xgboost import XGBRegressor

from tests.api.libraries import (
    CATBOOST,
    TEST,
    XGBOOST,
    by_hand,
    network,
    table,
    tensor,
    whitened,
    with_copies,
)

pytestmark = [pytest.mark.usefixtures("one_thread"), pytest.mark.filterwarnings("error")]


@pytest.fixture(scope="module")
def w():
    return whitened()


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
