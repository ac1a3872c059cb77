"""Each library's learner, through `fit` and `to_model`, predicts what it does by itself."""

import pickle
import warnings

import dask
import dask.dataframe as dd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression, Ridge, SGDRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import dask_whiten as dw
from tests.api.libraries import (
    LEARNERS,
    OPTIONS,
    TEST,
    TRAIN,
    by_hand,
    by_name,
    table,
    whitened,
    with_copies,
)

pytestmark = [pytest.mark.usefixtures("one_thread"), pytest.mark.filterwarnings("error")]


@pytest.fixture(scope="module")
def w():
    return whitened()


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
