"""A prediction leaves no team of OpenMP threads behind, which would slow all later training."""

import threading

import dask
from sklearn.linear_model import Ridge

import dask_whiten as dw
from tests.fields import waves


def test_a_learner_is_never_asked_on_a_thread_of_dasks_pool(monkeypatch):
    rows, asked_on, predict = waves(300), set(), Ridge.predict
    model = dw.SpatialRegressor(Ridge(), features=["a"], kernel=dw.Exponential(0.1, 0.2))
    model.fit(rows, "z")

    def noting(self, X):
        asked_on.add(threading.current_thread())
        return predict(self, X)

    monkeypatch.setattr(Ridge, "predict", noting)
    with dask.config.set(scheduler="threads"):
        model.predict(rows)
    assert asked_on
    assert not any(thread.is_alive() for thread in asked_on)
