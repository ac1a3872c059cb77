"""Slow, obvious versions of everything, and the point patterns to try them on."""

import dask
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

PATTERNS = ("uniform", "clustered", "grid", "tracks", "coincident", "ring", "line")


def pattern(name, n, seed=0):
    random = np.random.default_rng(seed)
    points = random.random((n, 2))
    if name == "clustered":
        points[: n * 4 // 5] = 0.3 + 1e-4 * random.normal(size=(n * 4 // 5, 2))
    elif name == "grid":
        points = np.column_stack(np.divmod(np.arange(n), int(n**0.5))).astype(float)
    elif name == "tracks":
        track = random.integers(6, size=n)
        points[:, 1] = track / 6 + (track % 2 - 0.5) * points[:, 0]
    elif name == "coincident":
        points[: n // 2] = 0.5
        points[n // 2 : n * 3 // 4] = points[-10:][random.integers(10, size=n * 3 // 4 - n // 2)]
    elif name == "ring":
        angle = 2 * np.pi * points[:, :1]
        points = (1 + 0.05 * points[:, 1:]) * np.hstack([np.cos(angle), np.sin(angle)])
    elif name == "line":
        points[:, 1] = 2.0
    return random.permutation(points)


def table(n=300, name="uniform", seed=0):
    random = np.random.default_rng(seed + 1000)
    frame = pd.DataFrame(pattern(name, n, seed), columns=["lon", "lat"])
    frame[["a", "b"]] = random.normal(size=(n, 2))
    frame["z"] = np.sin(5 * frame["lon"]) + 2 * frame["a"] + 0.3 * random.normal(size=n)
    return frame


def squared_distances(queries, points):
    return sum((queries[:, None, k] - points[None, :, k]) ** 2 for k in range(points.shape[1]))


def brute_neighbors(points, order, m, queries=None):
    """Nearest first, ties to the earlier row. Without queries, only earlier rows count."""
    distances = squared_distances(points if queries is None else queries, points[order])
    if queries is None:
        distances[np.argsort(order)[:, None] <= np.arange(len(order))] = np.inf
    nearest = np.argsort(distances, axis=1, kind="stable")[:, :m]
    found = np.where(np.take_along_axis(distances, nearest, 1) < np.inf, order[nearest], -1)
    return np.pad(found, ((0, 0), (0, m - found.shape[1])), constant_values=-1)


def textbook_maxmin(points):
    distances = squared_distances(points, points)
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    order = [squared_distances(centre[None], points).argmin()]
    gap = distances[order[0]].copy()
    while len(order) < len(points):
        gap[order] = -1
        order.append(gap.argmax())
        gap = np.minimum(gap, distances[order[-1]])
    return np.array(order)


def rho(t, smoothness):
    if smoothness is None:
        return np.where(t < 1, 1 - 1.5 * t + 0.5 * t**3, 0.0)
    with np.errstate(invalid="ignore"):
        value = 2 ** (1 - smoothness) / gamma(smoothness) * t**smoothness * kv(smoothness, t)
    return np.where(t == 0, 1.0, value)


def correlation(points, distance, nugget, smoothness=0.5):
    matrix = (1 - nugget) * rho(cdist(points, points) / distance, smoothness)
    np.fill_diagonal(matrix, 1.0)
    return matrix


def dense_whiten(matrix, order, columns):
    factor = np.linalg.cholesky(matrix[np.ix_(order, order)])
    out = np.empty(columns.shape)
    out[order] = np.linalg.solve(factor, columns[order])
    return out


def on_sphere(frame):
    lon, lat = np.radians(frame["lon"].to_numpy()), np.radians(frame["lat"].to_numpy())
    ring = np.cos(lat)
    return 6371.0 * np.column_stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)])


def with_intercept(frame, columns):
    return np.column_stack([np.ones(len(frame)), frame[list(columns)]])


def arrays(result):
    """X, y and variance side by side."""
    return np.column_stack(dask.compute(result.X, result.y, result.variance))
