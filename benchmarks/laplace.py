"""Simulated classes, counts and rain, with dense Laplace fits that know the true model."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import linalg, special, stats
from scipy.spatial.distance import cdist

from dask_whiten.datasets._scenarios import matern_field

RANGE, SIZE, NOISE = 0.15, 4.0, 0.3
# For each family: the fields' standard deviation, and each one's intercept and slope.
TRUTH = {
    "class": (2.0, [[0.5, 0.8], [0.0, -0.5], [-0.5, 0.0]]),
    "count": (1.0, [[0.5, 0.4]]),
    "positive": (1.0, [[0.0, 0.3]]),
}


def simulate(family: str, n: int, seed: int) -> pd.DataFrame:
    """Exponential fields on a unit square, a feature ``a``, and an exposure ``area``."""
    random, (std, trends) = np.random.default_rng(seed), TRUTH[family]
    places = random.random((n, 2)) - 0.5
    frame = pd.DataFrame(places, columns=["x", "y"])
    frame["a"], frame["area"] = random.normal(size=n), random.uniform(0.5, 2, n)
    fields = [matern_field(places, random, scale=RANGE, smoothness=0.5, extent=1) for _ in trends]
    f = _design(frame) @ np.transpose(trends) + std * np.transpose(fields)
    if family == "class":
        return frame.assign(z=(f + random.gumbel(size=f.shape)).argmax(axis=1))
    if family == "count":
        mean = frame["area"] * np.exp(f[:, 0])
        return frame.assign(z=random.negative_binomial(SIZE, SIZE / (SIZE + mean)))
    return frame.assign(z=np.maximum(f[:, 0] + NOISE * random.normal(size=n), 0) ** 2)


def _design(frame: pd.DataFrame) -> np.ndarray:
    return np.column_stack([np.ones(len(frame)), frame["a"]])


def _covariance(first: pd.DataFrame, second: pd.DataFrame, std: float) -> np.ndarray:
    """The trend's coefficients are unknown, with a wide prior."""
    distance = cdist(first[["x", "y"]], second[["x", "y"]])
    return std**2 * np.exp(-distance / RANGE) + 25 * _design(first) @ _design(second).T


def laplace(
    train: pd.DataFrame, test: pd.DataFrame, std: float, derivatives: Callable, k: int
) -> tuple[np.ndarray, np.ndarray]:
    """The means (rows, k) and covariances (rows, k, k) of k fields at the test rows.

    ``derivatives`` gives the log-likelihood's gradient (n, k) and its negative Hessians (n, k, k).
    """
    n, prior = len(train), _covariance(train, train, std)
    precision, f, rows = np.kron(np.eye(k), linalg.inv(prior)), np.zeros((n, k)), np.arange(n)
    for _ in range(50):
        gradient, curvature = derivatives(f)
        posterior = precision.copy()
        posterior.reshape(k, n, k, n)[:, rows, :, rows] += curvature
        lower = linalg.cholesky(posterior, lower=True, overwrite_a=True)
        step = linalg.cho_solve((lower, True), gradient.T.ravel() - precision @ f.T.ravel())
        f += step.reshape(k, n).T / max(1, abs(step).max() / 3)
        if abs(step).max() < 1e-3:
            break
    inverse = linalg.cho_solve((lower, True), np.eye(k * n)).reshape(k, n, k, n)
    cross = _covariance(train, test, std)
    weights = precision[:n, :n] @ cross
    v = std**2 + 25 * (_design(test) ** 2).sum(axis=1) - (weights * cross).sum(axis=0)
    spread = [
        [(weights * (inverse[i, :, j] @ weights)).sum(axis=0) + v * (i == j) for i in range(k)]
        for j in range(k)
    ]
    return weights.T @ f, np.transpose(spread)


def dense_logs(family: str, train: pd.DataFrame, test: pd.DataFrame) -> Callable:
    """Gives the log of the dense fit's probability, or density, of a value at each test row."""
    y, std = train["z"].to_numpy(), TRUTH[family][0]
    contrasts = linalg.helmert(3)  # a shift that all three classes share changes nothing

    def of_classes(f: np.ndarray) -> tuple:
        p = special.softmax(f @ contrasts, axis=1)
        curvature = p[:, :, None] * (np.eye(3) - p[:, None])
        return (np.eye(3)[y] - p) @ contrasts.T, contrasts @ curvature @ contrasts.T

    def of_counts(f: np.ndarray) -> tuple:
        p = special.expit(f[:, 0] + np.log(train["area"].to_numpy() / SIZE))
        return (y - (y + SIZE) * p)[:, None], ((y + SIZE) * p * (1 - p))[:, None, None]

    def of_rain(f: np.ndarray) -> tuple:
        x = -f[:, 0] / NOISE
        hazard = np.exp(stats.norm.logpdf(x) - special.log_ndtr(x))
        gradient = np.where(y > 0, np.sqrt(y) / NOISE + x, -hazard) / NOISE
        curvature = np.where(y > 0, 1, hazard * (hazard + x)) / NOISE**2
        return gradient[:, None], curvature[:, None, None]

    derivatives = {"class": of_classes, "count": of_counts, "positive": of_rain}[family]
    m, v = laplace(train, test, std, derivatives, 2 if family == "class" else 1)
    if family == "class":
        nodes, weights = np.polynomial.hermite_e.hermegauss(10)
        f = m[:, :, None] + np.linalg.cholesky(v) @ np.reshape(np.meshgrid(nodes, nodes), (2, -1))
        p = special.softmax(contrasts.T @ f, axis=1) @ np.outer(weights, weights).ravel()
        return lambda y: np.log(p[np.arange(len(y)), y] / (2 * np.pi))
    if family == "count":
        area = test[["area"]].to_numpy()
        return lambda y: count_logs(y, m[:, 0], v[:, 0, 0], lambda f: area * np.exp(f), SIZE)
    return lambda y: censored_logs(y, m[:, 0], v[:, 0, 0] + NOISE**2, np.sqrt, 0.0)


def count_logs(y: np.ndarray, m: np.ndarray, v: np.ndarray, link: Callable, size: float):
    z = np.linspace(-6, 6, 241)
    mean = link(m[:, None] + np.sqrt(v)[:, None] * z)
    logs = stats.nbinom.logpmf(y[:, None], size, size / (size + mean))
    return special.logsumexp(logs + special.log_softmax(-(z**2) / 2), axis=1)


def censored_logs(y: np.ndarray, m: np.ndarray, v: np.ndarray, field: Callable, threshold: float):
    wet, normal = np.where(y > 0, y, 1.0), stats.norm(m, np.sqrt(v))
    stretch = (field(wet * (1 + 1e-6)) - field(wet)) / (1e-6 * wet)
    return np.where(y > 0, normal.logpdf(field(wet)) + np.log(stretch), normal.logcdf(threshold))
