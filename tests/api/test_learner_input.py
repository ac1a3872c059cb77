"""`learner_input` gives the frame that `estimator_` is asked about."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from lightgbm import LGBMClassifier, LGBMRegressor
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge

import dask_whiten as dw
from tests.fields import waves

pytestmark = pytest.mark.usefixtures("one_thread")
FRAME = waves(700)[["lon", "lat", "a", "z"]]
FRAME["soil"] = np.array(["clay", "loam", "sand"])[np.arange(700) % 3]
TRAIN, NEW = FRAME[:600], FRAME[600:].drop(columns="z").sample(frac=1, random_state=0)
GIVEN = {"kernel": dw.Exponential(0.1, 0.15), "n_neighbors": 10, "tile_size": 250}
SMALL = {"n_estimators": 10, "n_jobs": 1, "verbose": -1}


def asked_about(model, monkeypatch, method="predict"):
    """Return the rows that `estimator_` gets in a prediction, in the order of the feature a."""
    seen, kind = [], type(model.estimator_)
    original = getattr(kind, method)

    def spy(self, X):
        if self is model.estimator_:
            seen.append(pd.DataFrame(X))
        return original(self, X)

    with monkeypatch.context() as patch:
        patch.setattr(kind, method, spy)
        model.predict(NEW)
    return by_feature(pd.concat(seen), model)


def by_feature(frame, model):
    column = list(model.get_feature_names_out()).index("a")
    return frame.iloc[np.argsort(frame.iloc[:, column].to_numpy())].to_numpy()


@pytest.mark.parametrize("method", ["context", "backfit", "whiten"])
@pytest.mark.parametrize("learner", [Ridge(), LGBMRegressor(**SMALL)], ids=["Ridge", "LightGBM"])
def test_it_is_what_a_prediction_gives_the_learner(learner, method, monkeypatch):
    model = dw.SpatialRegressor(learner, method=method, **GIVEN).fit(TRAIN, "z")
    frame = model.learner_input(NEW)
    assert list(frame) == list(model.get_feature_names_out())
    assert frame.index.equals(NEW.index)
    assert_array_equal(by_feature(frame, model), asked_about(model, monkeypatch))
    if method != "whiten":
        assert_array_equal(frame["a"], NEW["a"])
    lazy = model.learner_input(dd.from_pandas(NEW, 3, sort=False))
    pd.testing.assert_frame_equal(lazy.compute().set_axis(NEW.index), frame)


def test_a_classifiers_has_the_columns_of_each_class(monkeypatch):
    classes = pd.qcut(TRAIN["z"], 3, ["low", "mid", "high"])
    model = dw.SpatialClassifier(LGBMClassifier(**SMALL), **GIVEN)
    frame = model.fit(TRAIN.drop(columns="z"), classes).learner_input(NEW)
    assert {"kriged_low", "kriged_high"} < {*frame}
    assert_array_equal(by_feature(frame, model), asked_about(model, monkeypatch, "predict_proba"))


def test_the_default_estimator_gives_the_trend_from_it_and_a_raster_is_sampled():
    axis = np.linspace(-0.1, 1.1, 25)
    ramp = xr.DataArray(np.add.outer(axis, 2 * axis), {"lat": axis, "lon": axis})
    model = dw.SpatialRegressor(**GIVEN).fit(TRAIN, "z", covariates={"ramp": ramp})
    frame = model.learner_input(NEW)
    assert_allclose(frame["ramp"], NEW["lat"] + 2 * NEW["lon"])
    assert_allclose(model.estimator_.predict(frame.to_numpy()), model.predict_components(NEW)[0])


def test_an_exposure_is_not_among_the_columns_and_a_row_with_no_place_is_missing():
    rows = TRAIN.assign(z=np.random.default_rng(0).poisson(3, 600), hours=2.0)
    model = dw.SpatialRegressor(Ridge(), method="backfit", family="count", exposure="hours")
    new = NEW.assign(hours=1.0, lon=NEW["lon"].mask(NEW.index == 650))
    frame = model.set_params(**GIVEN).fit(rows, "z").learner_input(new)
    assert list(frame) == ["a", "soil_clay", "soil_loam", "soil_sand"]
    assert_array_equal(frame["a"], NEW["a"].mask(NEW.index == 650))


@pytest.mark.parametrize("context", [False, True])
def test_a_learner_that_was_brought_gets_its_own_order(context):
    w = dw.whiten(TRAIN, target="z", features=["a", "soil"], context=context, **GIVEN)
    names = w.feature_names[::-1]
    learner = Ridge().fit(w.to_dataframe().compute()[names], w.y.compute())
    frame = w.to_model(learner).learner_input(NEW)
    assert list(frame) == names
    assert_allclose(frame, w.transform(NEW).X.compute()[:, ::-1])
