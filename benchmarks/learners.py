"""The learners of the accuracy benchmark. Their settings are fixed, and tuned on no data."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler


class BART(RegressorMixin, BaseEstimator):
    """stochtree's sampler with 50 trees: 5 grow-from-root sweeps, then 50 MCMC draws."""

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        from stochtree import BARTModel

        self.model_ = BARTModel()
        self.model_.sample(
            np.asarray(X),
            np.asarray(y),
            num_gfr=5,
            num_mcmc=50,
            general_params={"random_seed": 0, "num_threads": 1},
            mean_forest_params={"num_trees": 50},
        )
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.model_.predict(np.asarray(X), type="mean", terms="y_hat")


def boosting() -> Any:
    return HistGradientBoostingRegressor(random_state=0)


def lightgbm(classifies: bool = False, **changes: Any) -> Any:
    from lightgbm import LGBMClassifier, LGBMRegressor

    settings = {"n_estimators": 200, "learning_rate": 0.05, "max_bin": 127, "random_state": 0}
    settings |= {"subsample": 0.8, "subsample_freq": 1, "colsample_bytree": 0.8}
    kind = LGBMClassifier if classifies else LGBMRegressor
    return kind(**settings | changes, n_jobs=1, verbose=-1)


def network() -> Any:
    layers = MLPRegressor(
        hidden_layer_sizes=(32, 16), learning_rate_init=0.003, max_iter=30, random_state=0
    )
    return TransformedTargetRegressor(
        make_pipeline(StandardScaler(), layers), transformer=StandardScaler()
    )


def small_data_forest() -> Any:
    return RandomForestRegressor(50, min_samples_leaf=5, max_features=1 / 3, random_state=0)


def table_learners() -> dict[str, Any]:
    perceptron = MLPRegressor(
        hidden_layer_sizes=(11,), learning_rate_init=0.01, batch_size=500, random_state=0
    )
    return {
        "LM": LinearRegression(),
        "RF": RandomForestRegressor(
            40, min_samples_leaf=11, max_features=0.5, max_samples=0.5, random_state=0
        ),
        "SLP": TransformedTargetRegressor(perceptron, transformer=StandardScaler()),
        "Boost": boosting(),
        "BART": BART(),
        "KNN": KNeighborsRegressor(10, algorithm="brute"),
    }
