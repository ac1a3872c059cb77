"""The fits of a search share their spatial work, and give what they would alone."""

import copy
import os

import joblib
import numpy as np
import pytest
from catboost import CatBoostRegressor
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.tree import DecisionTreeRegressor

import dask_whiten as dw
from dask_whiten._api import recipe
from dask_whiten._model.fit import held_out, in_context, shared_work
from tests.fields import waves

pytestmark = pytest.mark.usefixtures("one_thread")
FRAME = waves(500)
X, Y, NEW = FRAME[["lon", "lat", "a"]][:400], FRAME["z"][:400], FRAME[["lon", "lat", "a"]][400:]
GIVEN = {"kernel": dw.Exponential(), "n_neighbors": 8}


@pytest.fixture(autouse=True)
def shelf():
    found = shared_work.shelf_of(os.getpid())
    found.clear()
    yield found
    found.clear()


@pytest.fixture
def steps(monkeypatch):
    """Note each time that a kernel, a table of context or the held-out kriging is worked out."""
    noted = []

    def note(module, name):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given: noted.append(name) or original(*given))

    note(recipe, "fit_field")
    note(in_context, "_context_chunks")
    note(held_out, "_hide_in_tiles")
    return noted


@pytest.mark.parametrize("n_threads", [1, 2])
def test_a_search_works_once_for_each_fold_and_scores_as_separate_fits_do(steps, n_threads):
    def model(alpha):
        return dw.SpatialRegressor(Ridge(alpha), **GIVEN)

    alphas, folds = [0.1, 10, 1000], list(KFold(2, shuffle=True, random_state=0).split(X))
    search = GridSearchCV(model(1), {"estimator__alpha": alphas}, cv=folds, refit=False)
    with joblib.parallel_config("threading", n_jobs=n_threads):
        results = search.fit(X, Y).cv_results_
    assert sorted(steps) == sorted(["fit_field", "_context_chunks", "_hide_in_tiles"] * 2)
    for k, (train, test) in enumerate(folds):
        fits = [model(alpha).fit(X.iloc[train], Y.iloc[train]) for alpha in alphas]
        scores = [each.score(X.iloc[test], Y.iloc[test]) for each in fits]
        assert_array_equal(results[f"split{k}_test_score"], scores)


TREE = DecisionTreeRegressor(max_depth=3, random_state=0)
CHANGES = {
    "no trees": {"estimator": Ridge()},
    "a constraint": {"estimator": clone(TREE).set_params(monotonic_cst=[-1])},
    "a loss": {"estimator": PoissonRegressor()},
    "a sample": {"max_learner_rows": 100},
    "neighbours": {"n_neighbors": 5},
    "neighbours of new rows": {"n_predict_neighbors": 4},
    "a kernel": {"kernel": dw.Exponential(0.05)},
    "a metric": {"metric": "euclidean"},
    "a family": {"family": "positive"},
    "backfit": {"method": "backfit"},
    "whiten": {"method": "whiten"},
}


@pytest.mark.filterwarnings("ignore:family=")
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_no_earlier_fit_changes_a_later_one(change):
    settings, y = {"estimator": TREE, **GIVEN}, Y - Y.min() + 1
    before = clone(dw.SpatialRegressor(**settings)).fit(X, y).predict(NEW)
    changed = dw.SpatialRegressor(**settings | change)
    assert_array_equal(clone(changed).fit(X, y).predict(NEW), changed.fit(X, y).predict(NEW))
    assert_array_equal(clone(dw.SpatialRegressor(**settings)).fit(X, y).predict(NEW), before)


def test_rows_that_differ_in_one_value_or_weight_share_nothing(steps):
    model, X_changed = dw.SpatialRegressor(Ridge(), **GIVEN), X.copy()
    clone(model).fit(X_changed, Y)
    X_changed.loc[7, "a"] += 1
    clone(model).fit(X_changed, Y)
    clone(model).fit(X, Y.mask(Y.index == 7, 0.0))
    clone(model).fit(X, Y, sample_weight=1 + X["lon"])
    clone(model).fit(X, Y, where="lon > 0.1")
    assert steps.count("fit_field") == 5
    clone(model).fit(X.copy(), Y.copy())
    assert steps.count("fit_field") == 5


def test_classifiers_share_their_latent_field(steps):
    models = [dw.SpatialClassifier(LogisticRegression(C=C), **GIVEN) for C in (0.01, 1.0)]
    found = [clone(model).fit(X, Y.median() < Y).predict_proba(NEW) for model in models]
    assert steps.count("fit_field") == 1
    assert_array_equal(found[1], models[1].fit(X, Y.median() < Y).predict_proba(NEW))


def test_fits_that_keep_their_stages_in_files_share_none(tmp_path):
    model = dw.SpatialRegressor(Ridge(), method="backfit", scratch=tmp_path, **GIVEN)
    clone(model).fit(X, Y)
    model.set_params(estimator=TREE)
    assert_array_equal(clone(model).fit(X, Y).predict(NEW), model.fit(X, Y).predict(NEW))


def test_little_is_kept_and_not_for_long(steps, shelf, monkeypatch):
    model = dw.SpatialRegressor(Ridge(), **GIVEN)

    def is_shared():
        steps.clear()
        clone(model).fit(X, Y)
        return not steps

    model.fit(X, Y)  # a fit of the user's own object keeps nothing
    assert not is_shared()
    monkeypatch.setattr(shared_work, "IDLE_SECONDS", 0.0)
    assert is_shared()
    shelf._timer.join()
    monkeypatch.setattr(shared_work, "IDLE_SECONDS", 60.0)
    assert not is_shared()
    monkeypatch.setattr(shared_work, "MOST_BYTES", 1000)
    is_shared()
    assert not is_shared()


def test_a_learner_that_scikit_learn_cannot_clone_can_be_searched():
    learner = CatBoostRegressor(iterations=3, cat_features=["soil"], verbose=0, thread_count=1)
    learner.set_params(allow_writing_files=False)
    model = dw.SpatialRegressor(learner, **GIVEN)
    rows = X.assign(soil=np.where(X["a"] > 0, "clay", "sand"))
    search = GridSearchCV(model, {"estimator__depth": [2]}, cv=2, error_score="raise").fit(rows, Y)
    assert search.best_estimator_.estimator_.get_cat_feature_indices() == [1]
    assert "depth" not in learner.get_params()
    twin = copy.deepcopy(search.best_estimator_)
    assert_array_equal(twin.predict(rows), search.predict(rows))
