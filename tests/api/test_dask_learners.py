"""Learners that are trained on Dask arrays."""

from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression, Ridge, SGDClassifier, SGDRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import dask_whiten as dw
from dask_whiten._learners import fitting
from tests.fields import waves
from tests.isolation import run_isolated

pytestmark = pytest.mark.usefixtures("one_thread")
FRAME = waves(900)
OPTIONS = {"kernel": dw.Exponential(0.1, 0.2, variance=4.0), "tile_size": 320, "n_neighbors": 10}


@pytest.mark.slow
def test_the_boosters_train_across_workers(tmp_path):
    assert run_isolated(Path(__file__).with_name("dask_boosters.py"), tmp_path).endswith("passed\n")


def test_a_booster_without_a_cluster_is_refused_at_once():
    import lightgbm

    with pytest.raises(ValueError, match=r"Start a distributed.Client first, or use LGBMRegressor"):
        dw.SpatialRegressor(lightgbm.DaskLGBMRegressor()).fit("no such file.csv", "z")


@pytest.mark.slow
@pytest.mark.parametrize(("method", "loss"), [("whiten", "hinge"), ("context", "log_loss")])
def test_an_incremental_classifier_in_a_pipeline(monkeypatch, method, loss):
    from dask_ml.preprocessing import StandardScaler
    from dask_ml.wrappers import Incremental

    monkeypatch.delattr(fitting.Learner, "_loaded")
    online = Incremental(SGDClassifier(loss=loss, alpha=0.01, random_state=0), random_state=0)
    rows = FRAME.assign(z=np.where(FRAME["z"] > 5, "wet", "dry"))
    model = dw.SpatialClassifier(make_pipeline(StandardScaler(), online), method=method, **OPTIONS)
    found = model.fit(dd.from_pandas(rows[:600], 2), "z").score(rows[600:], "z")
    assert found > LogisticRegression().fit(rows[["a"]], rows["z"]).score(rows[["a"]], rows["z"])


@pytest.mark.parametrize("method", ["whiten", "context"])
def test_incremental_gets_every_row_once_in_fair_chunks(monkeypatch, tmp_path, method):
    from dask_ml.wrappers import Incremental

    seen, rows = [], FRAME.sort_values("lon").assign(east=lambda x: 100.0 * (x["lon"] > 0.5))
    monkeypatch.setattr(fitting, "fit_to", lambda _, rows, *others: seen.append(rows.X) or 1 / 0)
    options = OPTIONS | {"kernel": dw.Exponential(0.1, 1.0), "features": ["east", "a"]}
    found = []
    for own in (Ridge(), Incremental(SGDRegressor())):
        with pytest.raises(ZeroDivisionError):
            dw.SpatialRegressor(own, method=method, scratch=tmp_path, **options).fit(rows, "z")
        found.append(np.asarray(seen[-1]))
    assert_array_equal(*(X[np.lexsort(X.T)] for X in found))
    shares = [[(part > 0).mean() for part in np.array_split(X[:, 0], 9)] for X in found]
    assert np.ptp(shares[0]) > 0.9 and np.ptp(shares[1]) < 0.3


@pytest.mark.slow
def test_a_step_from_scikit_learn_brings_the_rows_into_memory(monkeypatch):
    from dask_ml import preprocessing, wrappers

    online = wrappers.Incremental(SGDClassifier(random_state=0), shuffle_blocks=False)
    rows, found = FRAME.assign(z=FRAME["z"] > 5), []
    for scaler in (preprocessing.StandardScaler(), StandardScaler()):
        model = dw.SpatialClassifier(make_pipeline(scaler, online), **OPTIONS)
        found.append(model.fit(dd.from_pandas(rows, 2), "z").estimator_[-1].coef_)
    assert_allclose(*found)
    monkeypatch.setattr(fitting, "MAX_GATHERED_BYTES", 10_000)
    with pytest.warns(UserWarning, match="fitted to a sample"):
        model.fit(dd.from_pandas(rows, 2), "z")


def test_a_learner_of_two_classes_is_refused_for_three():
    from dask_ml import linear_model

    model = dw.SpatialClassifier(linear_model.LogisticRegression(max_iter=1), **OPTIONS)
    with pytest.raises(ValueError, match="probabilities of 2 classes, and there are 3"):
        model.fit(FRAME[:200].assign(z=np.arange(200) % 3), "z")


@pytest.mark.parametrize("classifies", [False, True])
@pytest.mark.slow
def test_parallel_post_fit_is_its_estimator_and_has_the_same_limit(monkeypatch, classifies):
    from dask_ml.wrappers import ParallelPostFit

    monkeypatch.setattr(fitting, "MAX_GATHERED_BYTES", 30_000)
    kind, inner, rows = dw.SpatialRegressor, Ridge(), FRAME
    if classifies:
        kind, rows = dw.SpatialClassifier, rows.assign(z=rows["z"] > 5)
        inner = RandomForestClassifier(3, random_state=0)  # which has an estimator_ of its own
    found = []
    for own in (inner, make_pipeline(ParallelPostFit(inner))):
        with pytest.warns(UserWarning, match="fitted to a sample"):
            model = kind(own, method="context", **OPTIONS).fit(dd.from_pandas(rows[:600], 2), "z")
        found.append((model.predict_proba if classifies else model.predict)(rows[600:]))
    assert_allclose(*found, rtol=1e-9)


def test_incremental_cannot_take_weights():
    from dask_ml.wrappers import Incremental

    with pytest.raises(ValueError, match="Incremental takes no sample_weight"):
        dw.SpatialRegressor(Incremental(SGDRegressor())).fit(FRAME, "z", sample_weight=np.ones(900))
