"""A small learner from each library, rows for them, and their predictions by hand."""

import copy
import pickle

import dask
import numpy as np
import pandas as pd
import pytest
from catboost import CatBoostRegressor
from lightgbm import LGBMRegressor
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from xgboost import XGBRegressor

import dask_whiten as dw
from tests.fields import waves

FRAME = waves(400).assign(b=np.random.default_rng(1).normal(size=400))
FRAME["z"] += 3 * FRAME["a"] * (FRAME["b"] > 0)
TRAIN, TEST = FRAME[:300], FRAME[300:]
OPTIONS = {"kernel": dw.Exponential(0.1, 0.15), "n_neighbors": 10}
LIGHTGBM = {"n_estimators": 10, "n_jobs": 1, "verbose": -1}
XGBOOST = {"n_estimators": 10, "n_jobs": 1, "max_depth": 3}
CATBOOST = {"iterations": 10, "depth": 3, "thread_count": 1, "allow_writing_files": False}


def tensor(values):
    import torch

    return torch.tensor(np.array(values, np.float32))


def network(width):
    """It is left in training mode, where its answers are random and depend on the other rows."""
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    nn = torch.nn
    return nn.Sequential(nn.Linear(width, 16), nn.BatchNorm1d(16), nn.Dropout(), nn.Linear(16, 1))


class Wrapped(RegressorMixin, BaseEstimator):
    """A network that reads its columns by position, and keeps their names in its own way."""

    def fit(self, X, y):
        self.seen_ = {"inputs": list(X)}
        self.network_ = network(X.shape[1])
        for _ in range(20):
            ((self.network_(tensor(X))[:, 0] - tensor(y)) ** 2).mean().backward()
            for weights in self.network_.parameters():
                weights.data -= 0.02 * weights.grad
            self.network_.zero_grad()
        return self

    def predict(self, X):
        return self.network_(tensor(X))[:, 0].detach().numpy()


def by_name(last):
    """Its second step finds a column only if the first gives a frame."""
    return make_pipeline(
        StandardScaler(),
        make_column_transformer(("drop", ["lon"]), remainder="passthrough"),
        last,
    )


LEARNERS = {
    "LightGBM": lambda: LGBMRegressor(**LIGHTGBM),
    "XGBoost": lambda: XGBRegressor(**XGBOOST),
    "CatBoost": lambda: CatBoostRegressor(custom_metric=["MAE"], verbose=0, **CATBOOST),
    "pipeline": lambda: by_name(Ridge()),
    "PyTorch": Wrapped,
}


def whitened():
    with dask.config.set(scheduler="synchronous"):
        return dw.whiten(TRAIN, target="z", features=["a", "b"], context=True, **OPTIONS)


def table(w, rows=None):
    """Return X as a frame, for the training rows or for new ones."""
    X = (w if rows is None else w.transform(rows)).X.compute()
    return pd.DataFrame(X, columns=w.feature_names)


def by_hand(w, predict, rows=TEST):
    return np.asarray(w.transform(rows).recorrelate(np.ravel(predict(table(w, rows)))))


def with_copies(model, folder):
    model.save(folder / "model.zarr")
    loaded = dw.load(folder / "model.zarr", allow_pickle=True)
    return model, loaded, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)
