"""The boosters' settings, as their own manuals spell them, hold for the columns that they get."""

import numpy as np
import pytest
import sklearn
from catboost import CatBoostClassifier, CatBoostRegressor
from lightgbm import LGBMRegressor
from numpy.testing import assert_allclose
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from xgboost import XGBRegressor
from xgboost.callback import EarlyStopping

import dask_whiten as dw
from tests.fields import waves

pytestmark = [pytest.mark.usefixtures("one_thread"), pytest.mark.filterwarnings("error")]
FRAME = waves(250)
FRAME.insert(2, "soil", np.random.default_rng(1).choice(["clay", "loam", "sand"], 250))
FRAME["z"] += 6 * (FRAME["soil"] == "loam") + 3 * np.sin(3 * FRAME["a"])
OPTIONS = {"kernel": dw.Exponential(0.1, 0.15), "n_neighbors": 10}
QUIET = {"depth": 3, "thread_count": 1, "allow_writing_files": False, "verbose": 0}


def catboost(**settings):
    return CatBoostRegressor(**{"iterations": 10, "learning_rate": 0.5} | QUIET | settings)


def lightgbm(**settings):
    return LGBMRegressor(n_estimators=5, n_jobs=1, verbose=-1, **settings)


def fitted(learner, method="context", rows=FRAME, **options):
    return dw.SpatialRegressor(learner, method=method, **OPTIONS).fit(rows, "z", **options)


@pytest.mark.parametrize("settings", [{"od_type": "Iter", "od_wait": 3}, {"use_best_model": True}])
def test_catboost_gets_rows_to_stop_on(settings):
    assert fitted(catboost(iterations=40, learning_rate=1, **settings)).estimator_.tree_count_ < 40


def test_a_callback_of_xgboost_gets_rows_to_stop_on():
    callback = EarlyStopping(rounds=3)
    model = fitted(XGBRegressor(n_estimators=500, n_jobs=1, callbacks=[callback]))
    assert model.estimator_.get_booster().num_boosted_rounds() < 500
    assert not callback.stopping_history


def test_catboost_stops_on_weighted_rows():
    is_ignored = np.arange(len(FRAME)) % 10 == 0
    rows = FRAME.assign(z=FRAME["z"] + 300 * is_ignored)
    learner = catboost(od_wait=3, cat_features=["soil"])
    own = fitted(learner, rows=rows, sample_weight=1.0 * ~is_ignored).estimator_
    scores = own.get_best_score()
    assert scores["validation"]["RMSE"] < 2 * scores["learn"]["RMSE"]


@pytest.mark.parametrize("in_pipeline", [False, True])
def test_catboost_takes_a_list_of_categories(in_pipeline):
    learner = catboost(cat_features=["soil"])
    if in_pipeline:
        assert fitted(make_pipeline(FunctionTransformer(), learner)).estimator_[-1].is_fitted()
    else:
        assert fitted(learner).estimator_.get_cat_feature_indices() == [0]
    assert not learner.is_fitted()


def test_catboost_gets_indicators_as_numbers():
    expected = fitted(catboost(), "backfit").predict(FRAME[:9])
    assert_allclose(fitted(catboost(cat_features=["soil"]), "backfit").predict(FRAME[:9]), expected)


def test_catboost_weighs_classes_by_their_labels():
    learner = CatBoostClassifier(iterations=5, class_weights={"low": 1, "high": 7}, **QUIET)
    y = np.where(FRAME["z"] > 7, "high", "low")
    model = dw.SpatialClassifier(learner, **OPTIONS).fit(FRAME.drop(columns="z"), y)
    assert list(model.classes_) == ["high", "low"]
    assert model.estimator_.get_all_params()["class_weights"] == [7, 1]


@pytest.mark.parametrize(
    ("learner", "method"),
    [
        (catboost(monotone_constraints="1:1"), "backfit"),
        (catboost(monotone_constraints=[0, 1]), "context"),
        (TransformedTargetRegressor(catboost(monotone_constraints="a:1")), "backfit"),
    ],
)
def test_catboost_is_monotone_in_the_feature_that_it_was_told(learner, method):
    line = FRAME.iloc[[0] * 41].assign(lon=0.5, a=np.linspace(-2, 2, 41))
    steps = np.diff(fitted(learner, method).predict(line))
    assert steps.min() > -1e-9 and steps.max() > 0


@pytest.mark.parametrize(
    ("learner", "method"),
    [
        (lightgbm(feature_penalty=[0, 1]), "backfit"),
        (lightgbm(fc="0,0.5"), "whiten"),
        (lightgbm(cegb_penalty_feature_coupled=[1e9, 0]), "context"),
        (catboost(per_object_feature_penalties={"soil": 1e9}), "backfit"),
        (catboost(first_feature_use_penalties="0:1e9"), "whiten"),
        (catboost(ignored_features=[0]), "backfit"),
    ],
)
def test_a_feature_that_is_ruled_out_is_not_used_in_any_of_its_columns(learner, method):
    model = fitted(learner, method)
    used = model.get_feature_names_out()[model.estimator_.feature_importances_ > 0]
    assert "a" in used and not [name for name in used if name.startswith("soil")]


def test_added_columns_get_the_ordinary_bins_and_type():
    own = fitted(lightgbm(max_bin_by_feature=[9, 4], max_bin=63)).estimator_
    assert own.max_bin_by_feature == (9, 4, *[63] * (own.n_features_in_ - 2))
    learner = XGBRegressor(n_estimators=2, enable_categorical=True, feature_types=["c", "q"])
    assert fitted(learner, "backfit").estimator_.get_booster().feature_types == ["q"] * 4


@pytest.mark.parametrize("last_asks", [True, False])
def test_each_step_that_asks_gets_the_weights_when_the_last_stops_early(last_asks):
    rows = FRAME.drop(columns="soil")
    with sklearn.config_context(enable_metadata_routing=True):
        learner = make_pipeline(
            StandardScaler().set_fit_request(sample_weight=True),
            lightgbm(early_stopping_round=3).set_fit_request(sample_weight=last_asks),
        )
        own = fitted(learner, rows=rows, sample_weight=1.0 * (rows["a"] > 0)).estimator_
    assert own[0].mean_[0] == pytest.approx(rows["a"][rows["a"] > 0].mean(), abs=0.15)
    root = own[-1].booster_.dump_model()["tree_info"][0]["tree_structure"]
    assert (root["internal_weight"] < root["internal_count"]) == last_asks
