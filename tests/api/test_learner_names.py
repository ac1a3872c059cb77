"""Features and classes may have names that a booster refuses."""

import numpy as np
import pytest
from lightgbm import LGBMClassifier, LGBMRegressor
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from xgboost import XGBClassifier, XGBRegressor

import dask_whiten as dw
from tests.api.libraries import (
    FRAME,
    LEARNERS,
    LIGHTGBM,
    OPTIONS,
    TEST,
    TRAIN,
    XGBOOST,
    by_hand,
    table,
    with_copies,
)

pytestmark = [pytest.mark.usefixtures("one_thread"), pytest.mark.filterwarnings("error")]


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
