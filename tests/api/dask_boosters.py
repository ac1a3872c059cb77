"""XGBoost and LightGBM, trained across two workers. test_dask_learners.py runs this, isolated."""

import pickle
import sys

import dask.dataframe as dd
import lightgbm
import numpy as np
import pytest
import xgboost
import xgboost.dask
from distributed import Client
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

import dask_whiten as dw
from dask_whiten._model.fit.folds import Folds
from tests.fields import waves

FRAME = waves(1_500).assign(z=lambda rows: rows["z"] + 3 * abs(rows["a"]))
FRAME.loc[::30, "a"] = np.nan
TRAIN, TEST = FRAME[:1_200], FRAME[1_200:].dropna()
TREES = {"n_estimators": 20, "learning_rate": 0.3, "max_depth": 3}
OPTIONS = {"kernel": dw.Exponential(0.1, 0.2, variance=4.0), "tile_size": 300, "n_neighbors": 10}


def regressors(client, folder):
    """Each is about as good as the same booster in one process."""
    rows, stopping = dd.from_pandas(TRAIN, 3), {**TREES, "early_stopping_rounds": 3}
    valid = {"eval_set": [(TEST[:100], "z")]}
    for distributed, local, method, options in [
        (
            xgboost.dask.DaskXGBRegressor(**stopping),
            xgboost.XGBRegressor(**stopping),
            "context",
            valid,
        ),
        (
            make_pipeline(lightgbm.DaskLGBMRegressor(**TREES, client=client, verbose=-1)),
            lightgbm.LGBMRegressor(**TREES, verbose=-1),
            "whiten",
            {},
        ),
    ]:
        model = dw.SpatialRegressor(distributed, method=method, **OPTIONS).fit(rows, "z", **options)
        peer = dw.SpatialRegressor(local, method=method, **OPTIONS).fit(TRAIN, "z", **options)
        assert model.score(dd.from_pandas(TEST, 2), "z") > peer.score(TEST, "z") - 0.03
        model.save(f"{folder}/{method}.zarr")
        yield f"{folder}/{method}.zarr", model.predict(TEST)


def classifiers():
    """Each class is in one part of the map, and the first in one corner, so workers lack some."""
    label = np.where(
        FRAME["lon"] + FRAME["lat"] < 0.3, "bog", np.where(FRAME["a"] > 0, "fen", "wood")
    )
    rows = FRAME.assign(z=label).dropna()
    for learner in (
        xgboost.dask.DaskXGBClassifier(**TREES),
        lightgbm.DaskLGBMClassifier(**TREES, verbose=-1),
    ):
        model = dw.SpatialClassifier(learner, method="context", **OPTIONS)
        model = pickle.loads(pickle.dumps(model.fit(dd.from_pandas(rows[:1_200], 3), "z")))
        assert list(model.estimator_.classes_) == [0, 1, 2]
        assert model.score(rows[1_200:], "z") > 0.95


if __name__ == "__main__":
    Folds.to_try = lambda *_: 1  # every fit of XGBoost waits for a second or two
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, **loopback) as client:
        saved = list(regressors(client, sys.argv[1]))
        classifiers()
        with pytest.raises(ValueError, match="cannot stop early"):
            dw.SpatialRegressor(lightgbm.DaskLGBMRegressor(early_stopping_round=3)).fit(TRAIN, "z")
    for path, expected in saved:  # with no cluster
        assert_allclose(dw.load(path, allow_pickle=True).predict(TEST), expected, rtol=1e-6)
    print("passed")
