"""A learner gets context by default, and the model keeps what the learner was told."""

import numpy as np
import pytest
from lightgbm import LGBMRegressor
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, QuantileRegressor, Ridge
from sklearn.metrics import mean_pinball_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from xgboost import XGBRegressor

import dask_whiten as dw
from dask_whiten._learners.abilities import loss_of
from tests.fields import waves

pytestmark = pytest.mark.usefixtures("one_thread")
FRAME = waves(1600).assign(b=np.random.default_rng(1).random(1600))
FRAME["z"] += 3 * np.sin(9 * FRAME["b"]) + 2 * FRAME["b"]  # which falls over much of b
TRAIN, NEW = FRAME[:600], FRAME[600:]
KERNEL = dw.Exponential(0.1, 0.2)


def lightgbm(**settings):
    return LGBMRegressor(n_estimators=40, n_jobs=1, verbose=-1, **settings)


def boosting(**settings):
    return HistGradientBoostingRegressor(max_iter=30, **settings)


def fitted(learner, train=TRAIN, **options):
    return dw.SpatialRegressor(learner, kernel=KERNEL, **options).fit(train, "z")


def test_the_default_is_context():
    assert_array_equal(fitted(Ridge()).predict(NEW), fitted(Ridge(), method="context").predict(NEW))
    model = dw.SpatialClassifier(LogisticRegression(max_iter=999), features=["a"])
    assert "kriged" in model.fit(TRAIN[:150], TRAIN["z"][:150] > 6).get_feature_names_out()


@pytest.mark.parametrize(
    ("learner", "level"),
    [
        (boosting(loss="quantile", quantile=0.2), 0.2),
        (make_pipeline(StandardScaler(), QuantileRegressor(quantile=0.7)), 0.7),
        (lightgbm(objective="quantile"), 0.9),
        (lightgbm(objective="l1"), 0.5),
        (XGBRegressor(objective="reg:quantileerror", quantile_alpha=0.1), 0.1),
        (boosting(), None),
        (lightgbm(objective="huber", alpha=0.3), None),
    ],
)
def test_a_quantiles_level_is_read(learner, level):
    assert loss_of(learner).quantile == level


@pytest.mark.parametrize("level", [0.05, 0.95])
def test_a_quantile_holds_its_level_and_beats_the_plain_learner(level, tmp_path):
    learner = lightgbm(objective="quantile", alpha=level)
    model = fitted(learner)
    found = model.predict(NEW)
    assert (NEW["z"] < found).mean() == pytest.approx(level, abs=0.03)
    plain = learner.fit(TRAIN.drop(columns="z"), TRAIN["z"]).predict(NEW.drop(columns="z"))
    losses = [mean_pinball_loss(NEW["z"], own, alpha=level) for own in (found, plain)]
    assert losses[0] < losses[1]
    model.save(tmp_path / "model.zarr")
    assert_array_equal(dw.load(tmp_path / "model.zarr", allow_pickle=True).predict(NEW), found)
    with pytest.raises(ValueError, match=f"{level} quantile"):
        model.predict_average(NEW)


def test_a_median_is_not_blended_with_the_mean():
    skewed = FRAME.assign(z=FRAME["b"] + np.random.default_rng(0).lognormal(0, 1.2, 1600))
    model = dw.SpatialRegressor(lightgbm(objective="l1"), kernel=KERNEL)
    found = model.fit(skewed[:600], "z", na_values=[]).predict(NEW)
    assert (skewed["z"][600:] < found).mean() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    ("learner", "family"),
    [
        (lightgbm(objective="tweedie"), "normal"),
        (lightgbm(objective="tweedie"), "positive"),
        (boosting(loss="poisson"), "normal"),
        (TransformedTargetRegressor(lightgbm(), func=np.log1p, inverse_func=np.expm1), "normal"),
    ],
)
def test_a_loss_of_its_own_gets_the_target_as_it_is(learner, family, monkeypatch):
    frame, seen, fit = FRAME.assign(z=(FRAME["z"] - 4).clip(0).round()), [], type(learner).fit

    def watched(self, X, y):
        seen.append(set(y))
        return fit(self, X, y)

    monkeypatch.setattr(type(learner), "fit", watched)
    model = fitted(learner, frame[:600], family=family)
    assert seen and set().union(*seen) == set(frame["z"][:600])
    found = model.predict(NEW)
    assert found.min() > 0 and found.mean() == pytest.approx(frame["z"][600:].mean(), rel=0.1)
    assert model.score(frame[600:], "z") > 0.7


@pytest.mark.parametrize(
    ("objective", "options", "message"),
    [
        ("quantile", {"method": "whiten"}, "quantile.*residuals"),
        ("poisson", {"method": "backfit"}, "'poisson'.*residuals"),
        ("quantile", {"family": "positive"}, "quantile.*predicts means"),
    ],
)
def test_a_loss_that_cannot_be_kept_is_refused(objective, options, message):
    with pytest.raises(ValueError, match=message):
        fitted(lightgbm(objective=objective), **options)


def curves(predict):
    """Predictions at 30 places, as b rises."""
    rows = NEW[:30].loc[lambda own: own.index.repeat(25)]
    return predict(rows.assign(b=np.tile(np.linspace(-0.1, 1.1, 25), 30))).reshape(30, 25)


@pytest.mark.parametrize(
    ("learner", "options"),
    [
        (boosting(monotonic_cst={"b": 1}), {}),
        (boosting(monotonic_cst={"b": 1}), {"method": "backfit"}),
        (XGBRegressor(n_estimators=20, n_jobs=1, monotone_constraints="(0,1)"), {}),
        (make_pipeline(StandardScaler(), lightgbm(monotone_constraints=[0, 1])), {}),
        (boosting(loss="quantile", quantile=0.8, monotonic_cst=[0, 0]), None),
        (lightgbm(objective="poisson", monotone_constraints=[0, 1]), {}),
        (lightgbm(objective="gamma", monotone_constraints=[0, 1]), {"family": "positive"}),
        (lightgbm(monotone_constraints=[0, 1]), {"family": "count"}),
    ],
)
def test_monotone_constraints_hold_for_the_predictions(learner, options):
    train = TRAIN.assign(z=(TRAIN["z"] + 9).round())
    steps = np.diff(curves(fitted(learner, train, **options or {}).predict))
    if options is None:  # with no constraint, the target does fall
        assert steps.min() < -0.1
    else:
        assert steps.min() > -1e-9 and steps.max() > 0


def test_a_falling_constraint_holds_for_a_classifier():
    learner = HistGradientBoostingClassifier(max_iter=20, monotonic_cst=[0, -1])
    model = dw.SpatialClassifier(learner).fit(TRAIN.assign(z=TRAIN["z"] < 6), "z")
    steps = np.diff(curves(lambda rows: model.predict_proba(rows)[:, 1]))
    assert steps.max() < 1e-9 and steps.min() < 0


@pytest.mark.parametrize(
    "learner",
    [
        LinearRegression(positive=True),
        boosting(interaction_cst="no_interactions"),
        XGBRegressor(n_estimators=20, n_jobs=1, interaction_constraints=[["a"], ["b"]]),
        make_pipeline(make_column_transformer(("passthrough", [1])), boosting(monotonic_cst=[1])),
    ],
)
def test_constraints_that_only_backfitting_keeps_choose_it(learner):
    found = curves(fitted(learner).predict)
    assert_allclose(np.diff(found), np.diff(found)[[0] * 30], atol=1e-4)  # b has one effect
    with pytest.raises(ValueError, match="method='backfit'"):
        fitted(learner, method="context")


def test_a_constraint_that_cannot_be_meant_is_refused():
    with pytest.raises(ValueError, match="cannot be monotone in 'lat'"):
        fitted(boosting(monotonic_cst={"lat": 1}))
    with pytest.raises(ValueError, match=r"4 values.*\['a', 'b'\]"):
        fitted(boosting(monotonic_cst=[0, 0, 0, 1]))


@pytest.mark.parametrize("method", ["context", "whiten", "backfit"])
@pytest.mark.parametrize("error", [MemoryError, OSError])
def test_a_failure_in_any_fit_of_the_learner_ends_the_fit(method, error, monkeypatch):
    calls, fit, failing = [], Ridge.fit, None

    def watched(self, X, y):
        calls.append(len(calls))
        if calls[-1] == failing:
            raise error
        return fit(self, X, y)

    monkeypatch.setattr(Ridge, "fit", watched)
    model = dw.SpatialRegressor(Ridge(), method=method).fit(TRAIN[:120], "z")
    n_fits = len(calls)
    for failing in (0, 1, n_fits // 2, n_fits - 1):  # noqa: B007
        calls.clear()
        with pytest.raises(error):
            model.fit(TRAIN[:120], "z")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(
    [
        dw.SpatialRegressor(Ridge(), coords=[0], n_neighbors=8),
        dw.SpatialRegressor(HistGradientBoostingRegressor(max_iter=5), coords=[0], n_neighbors=8),
        dw.SpatialClassifier(LogisticRegression(), coords=[0], n_neighbors=4),
    ]
)
def test_scikit_learns_checks_with_a_learner(estimator, check):
    check(estimator)
