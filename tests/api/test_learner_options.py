"""What users bring with their learner, under every method, and what they are warned of."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import sklearn
from lightgbm import LGBMRegressor
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import cross_validate
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor
from xgboost import XGBRegressor

import dask_whiten as dw
from tests import fields

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("one_thread")]
KERNEL = dw.Exponential(0.1, 0.1)
METHODS = ["context", "whiten", "backfit"]
QUIET = {"n_jobs": 1, "verbose": -1, "num_leaves": 8}


def model_of(learner, method="context", **options):
    return dw.SpatialRegressor(learner, method=method, kernel=KERNEL, **options)


def slope_of(model, frame):
    high, low = (model.predict(frame[["lon", "lat"]].assign(a=a)) for a in (1.0, -1.0))
    return np.mean(high - low) / 2


def with_soil(n):
    frame = fields.waves(n)
    frame.insert(2, "soil", np.random.default_rng(1).choice(["clay", "loam", "sand"], n))
    return frame.assign(z=frame["z"] + 6 * (frame["soil"] == "loam"))


def test_weights_give_weighted_least_squares_of_the_whitened_rows():
    frame, weight = fields.field(200), np.random.default_rng(0).exponential(size=200)
    w = dw.whiten(frame, target="z", features=["a"], kernel=KERNEL)
    expected = LinearRegression(fit_intercept=False).fit(w.X, w.y, weight).coef_
    lazy = dd.from_pandas(frame.assign(w=weight), npartitions=3)
    for rows, given in ((frame, weight), (frame, 1e9 * weight), (lazy, "w")):
        model = model_of(None).fit(rows, "z", sample_weight=given)
        assert_allclose([model.estimator_.intercept_, *model.estimator_.coef_], expected)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_learner_follows_the_rows_that_have_weight(method):
    frame = fields.waves(800)
    is_east = frame["lon"] > 0.5
    frame["z"] -= 4 * frame["a"] * is_east
    for kept, slope in ((is_east, -2), (~is_east, 2)):
        model = model_of(make_pipeline(StandardScaler(), Ridge()), method)
        model.fit(frame, "z", sample_weight=1.0 * kept)
        assert slope_of(model, frame[kept] + 1e-2) == pytest.approx(slope, abs=0.3)


@pytest.mark.slow
def test_weights_are_routed():
    frame = fields.waves(300)
    X, y, weight = frame.drop(columns="z"), frame["z"], 1 + 9 * frame["lon"]
    by_hand = model_of(Ridge()).fit(X[150:], y[150:], sample_weight=weight[150:]).predict(X[:9])
    with sklearn.config_context(enable_metadata_routing=True):
        model = model_of(Ridge().set_fit_request(sample_weight=True))
        model.set_fit_request(sample_weight=True).set_score_request(sample_weight=False)
        found = cross_validate(
            model, X, y, cv=2, params={"sample_weight": weight}, return_estimator=True
        )
    assert_allclose(found["estimator"][0].predict(X[:9]), by_hand)


@pytest.mark.parametrize(
    ("learner", "weight", "message"),
    [
        (KNeighborsRegressor(), np.ones(50), "KNeighborsRegressor takes no sample_weight"),
        (Ridge(), np.zeros(50), "0 in every row"),
        (Ridge(), np.linspace(-1, 1, 50), "is negative"),
        (Ridge(), np.ones(49), "sample_weight"),
        (Ridge(), "absent", "absent"),
    ],
)
def test_bad_weights(learner, weight, message):
    with pytest.raises(ValueError, match=message):
        model_of(learner).fit(fields.waves(50), "z", sample_weight=weight)


STOPPING = {
    "lightgbm": (
        LGBMRegressor(n_estimators=900, early_stopping_round=3, **QUIET),
        lambda own: own.best_iteration_,
    ),
    "xgboost": (
        XGBRegressor(n_estimators=900, early_stopping_rounds=3, n_jobs=1),
        lambda own: own.best_iteration + 1,
    ),
    "pipeline": (
        make_pipeline(StandardScaler(), LGBMRegressor(n_iter_no_change=3, **QUIET)),
        lambda own: own[-1].best_iteration_,
    ),
    "histogram": (
        HistGradientBoostingRegressor(max_iter=900, early_stopping=True, n_iter_no_change=3),
        lambda own: own.n_iter_,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [*((name, "context") for name in STOPPING), ("lightgbm", "backfit"), ("xgboost", "whiten")],
)
def test_a_learner_stops_early_without_rows_of_its_own(name, method):
    (learner, rounds), frame = STOPPING[name], fields.waves(700)
    model = model_of(learner, method).fit(frame[:500], "z")
    assert 0 < rounds(model.estimator_) < 100
    assert model.score(frame[500:], "z") > 0.6


@pytest.mark.slow
def test_an_eval_set_is_raw_rows_that_get_their_context():
    frame = with_soil(700)
    train, valid = frame[:500], frame[500:]
    learner = LGBMRegressor(n_estimators=1, learning_rate=1e-9, **QUIET)
    losses = []
    for pair in ((valid, "z"), (valid.drop(columns="z"), valid["z"].to_numpy())):
        model = model_of(learner, n_predict_neighbors=30).fit(train, "z", eval_set=[pair])
        losses += model.estimator_.evals_result_["valid_0"]["l2"]
    w = dw.whiten(train, target="z", features=["soil", "a"], kernel=KERNEL, context=True)
    new = w.transform(valid)
    expected = np.mean((valid["z"] - new.recorrelate(np.zeros(200))) ** 2 / new.variance.compute())
    assert_allclose(losses, expected, rtol=0.01)


@pytest.mark.parametrize(("learner", "method"), [(Ridge(), "context"), (XGBRegressor(), "whiten")])
def test_an_eval_set_that_would_go_unused_is_refused(learner, method):
    frame = fields.waves(50)
    with pytest.raises(ValueError, match="eval_set needs method='context', and an estimator"):
        model_of(learner, method).fit(frame, "z", eval_set=[(frame, "z")])


@pytest.mark.parametrize(
    ("method", "names"),
    [
        ("whiten", ["intercept", "soil_clay", "soil_loam", "soil_sand", "a"]),
        ("backfit", ["soil_clay", "soil_loam", "soil_sand", "a"]),
    ],
)
def test_the_names_of_a_learners_columns(method, names):
    model = model_of(Ridge(), method).fit(with_soil(400), "z")
    coef = pd.Series(model.estimator_.coef_, model.get_feature_names_out())
    assert list(coef.index) == names
    assert coef["a"] == pytest.approx(2, abs=0.2)
    assert coef["soil_loam"] - coef["soil_clay"] == pytest.approx(6, abs=0.4)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("method", METHODS)
def test_a_monotone_constraint_stays_with_its_feature(method):
    model = model_of(DecisionTreeRegressor(max_depth=3, monotonic_cst=[0, 1]), method)
    names = model.fit(with_soil(300), "z").get_feature_names_out()
    rising = ["a", "a_contrast", "trend", "trend_contrast", "kriged"]
    assert_array_equal(model.estimator_.monotonic_cst, np.isin(names, rising))
    assert model.estimator.monotonic_cst == [0, 1]


def test_groups_of_features_become_groups_of_columns():
    learner = HistGradientBoostingRegressor(max_iter=2, interaction_cst=[[0], [1]])
    model = model_of(learner, "whiten").fit(with_soil(200), "z")
    names = model.get_feature_names_out()
    assert [list(names[group]) for group in model.estimator_.interaction_cst] == [
        ["intercept", "soil_clay", "soil_loam", "soil_sand"],
        ["intercept", "a"],
    ]


def test_positions_that_cannot_be_moved_are_refused():
    learner = make_pipeline(make_column_transformer((StandardScaler(), [1])), Ridge())
    with pytest.raises(ValueError, match=r"picks columns by position.*method='context'"):
        model_of(learner, "whiten").fit(with_soil(200), "z")


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_features_far_outside_their_range_are_warned_of(method, tmp_path):
    frame = fields.waves(600)
    model_of(DecisionTreeRegressor(max_depth=3), method).fit(frame[:300], "z").save(tmp_path / "m")
    model = dw.load(tmp_path / "m", allow_pickle=True)
    model.predict(frame[300:])
    with pytest.warns(UserWarning, match="'a' is far outside its training range .* 300 of 300"):
        model.predict(frame[300:].eval("a = a + 20"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("learner", "method"), [(None, "whiten"), *((Ridge(), method) for method in METHODS)]
)
def test_an_unseen_class_widens_std_by_the_spread_of_the_classes(learner, method):
    frame = with_soil(500)
    model = model_of(learner, method).fit(frame[:400], "z")
    known = model.predict(frame[400:], return_std=True)[1]
    with pytest.warns(UserWarning, match="unseen in training"):
        unseen = model.predict(frame[400:].assign(soil="peat"), return_std=True)[1]
    assert np.mean(unseen**2 - known**2) == pytest.approx(np.var([0, 6, 0], ddof=1), rel=0.4)


class RefusalError(Exception):
    pass


class Choosy(Ridge):
    """It needs some number of columns that vary, which only the method's own table has."""

    def fit(self, X, y):
        if np.count_nonzero(np.ptp(np.asarray(X), axis=0)) < self.max_iter:
            raise RefusalError
        return super().fit(X, y)


@pytest.mark.parametrize(("method", "width"), [("context", 4), ("whiten", 2)])
def test_a_learners_own_error_in_a_fallback_does_not_end_the_fit(method, width):
    frame = fields.waves(500)
    with pytest.warns(UserWarning, match="could not be fitted to the features.*RefusalError"):
        model = dw.SpatialRegressor(Choosy(max_iter=width), method=method).fit(frame[:300], "z")
    assert model.score(frame[300:], "z") > 0.7
    with pytest.raises(RefusalError):
        model_of(Choosy(max_iter=99), method).fit(frame, "z")


@pytest.mark.slow
def test_a_rare_class_in_one_place():
    frame = fields.waves(300)
    y = np.where(frame["lon"] + frame["lat"] < 0.15, "rare", np.where(frame["z"] > 5, "hi", "lo"))
    model = dw.SpatialClassifier(LogisticRegression(max_iter=999), method="context", kernel=KERNEL)
    chances = model.fit(frame.drop(columns="z"), y).predict_proba(frame.drop(columns="z") + 1e-3)
    assert 0 < (y == "rare").sum() < 6
    assert_allclose(chances.sum(axis=1), 1)
    assert chances[y == "rare", 2].mean() > 10 * chances[y != "rare", 2].mean()


def test_a_class_with_no_weight_is_refused():
    frame = with_soil(90)
    with pytest.raises(ValueError, match="0 in every row of the class 'loam'"):
        dw.SpatialClassifier().fit(frame, "soil", sample_weight=1.0 * (frame["soil"] != "loam"))
