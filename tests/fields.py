"""Gaussian data and its likelihood, by dense algebra."""

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve

from dask_whiten._api.stores import stored_model
from dask_whiten._io.rows.table import ReadOptions
from tests.oracles import correlation


def draw(matrix, seed=0):
    return np.linalg.cholesky(matrix) @ np.random.default_rng(seed).normal(size=len(matrix))


def field(n, seed=0, stretch=(1, 1), distance=0.2, nugget=0.15, smoothness=0.5):
    """``z`` is 5 + 2 a, plus a field of variance 4."""
    random = np.random.default_rng(seed + 500)
    frame = pd.DataFrame(random.random((n, 2)), columns=["lon", "lat"])
    matrix = correlation(frame.to_numpy() * stretch, distance, nugget, smoothness)
    frame["a"] = random.normal(size=n)
    frame["z"] = 5 + 2 * frame["a"] + 2 * draw(matrix, seed)
    return frame


def waves(n, seed=0, stretch=(1, 1), distance=0.1):
    """Like `field` for any n, from random Fourier features of the exponential kernel."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.random((n, 2)), columns=["lon", "lat"])
    frequency = random.normal(size=(2, 200)) / np.abs(random.normal(size=200)) / distance
    phase = (frame.to_numpy() * stretch) @ frequency + random.uniform(0, 2 * np.pi, 200)
    frame["a"] = random.normal(size=n)
    frame["z"] = 5 + 2 * frame["a"] + 0.2 * np.cos(phase).sum(axis=1) + random.normal(0, 0.7, n)
    return frame


def gls(matrix, X, y):
    """The coefficients, and X' R^-1 X."""
    weighted = np.linalg.solve(matrix, X)
    return np.linalg.solve(X.T @ weighted, weighted.T @ y), X.T @ weighted


def kriging_covariance(covariance, X, is_new):
    """Of the errors of universal kriging at the rows ``is_new``, from all the others."""
    old, between = ~is_new, covariance[np.ix_(~is_new, is_new)]
    factor = cho_factor(covariance[np.ix_(old, old)])
    weights = cho_solve(factor, between)
    left = X[is_new] - weights.T @ X[old]
    trend = left @ np.linalg.solve(X[old].T @ cho_solve(factor, X[old]), left.T)
    return covariance[np.ix_(is_new, is_new)] - between.T @ weights + trend


def log_likelihood(covariance, X, y):
    """With the mean profiled out."""
    factor, residual = cho_factor(covariance), y - X @ gls(covariance, X, y)[0]
    log_determinant = 2 * np.log(np.diag(factor[0])).sum()
    return (
        -(len(y) * np.log(2 * np.pi) + log_determinant + residual @ cho_solve(factor, residual)) / 2
    )


def krige(whitened, new, n_neighbors=None):
    """What ``dask-whiten predict`` gives from a result, with or without a store."""
    contents = whitened._contents
    training = contents.training
    m = n_neighbors or training.settings.n_neighbors
    rows = training.locate(contents.place, *training.open_new(new, ReadOptions()), m)
    return stored_model(contents)[0].columns(rows)


def patchy(n, seed=0):
    """Quiet in the west and four times as rough in the east, with grains that cross."""
    random = np.random.default_rng(seed)
    points, a = random.random((n, 2)), random.normal(size=n)

    def grained(sign):
        turned = points @ np.array([[1, -3], [sign, 3 * sign]]) / np.sqrt(2)
        frequencies = 6 * random.normal(size=(2, 600)) / np.abs(random.normal(size=600))
        return np.cos(turned @ frequencies + random.uniform(0, 7, 600)).sum(axis=1) / np.sqrt(300)

    turn = np.pi / 2 * np.clip((points[:, 0] - 0.3) / 0.4, 0, 1)
    z = np.cos(turn) * grained(1) + 4 * np.sin(turn) * grained(-1) + 0.05 * random.normal(size=n)
    return pd.DataFrame({"lon": points[:, 0], "lat": points[:, 1], "a": a, "z": 2 * a + z})


def random_kernels(n, d, scale, random):
    """A rough part and a smooth one for each of n rows."""
    parts = [
        np.column_stack(
            [
                random.uniform(0.2, 2, n),
                np.full(n, smooth),
                smooth * random.uniform(0, 1 / 3, n),
                (np.eye(d).ravel() + random.uniform(-0.3, 0.3, (n, d * d))) / scale / (1 + smooth),
            ]
        )
        for smooth in (0, 1)
    ]
    return np.column_stack([random.uniform(0.01, 0.3, n), *parts])
