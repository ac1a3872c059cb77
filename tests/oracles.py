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


def local_kernel(field, point, gap):
    """The parameters at one point, and what multiplies its v, by the field's definition."""
    squares = ((field.knots - point[: field.n_space]) ** 2).sum(axis=1)
    weights = np.maximum(1 - squares / np.sort(squares)[5], 0) ** 2
    weights /= weights.sum()
    factor = np.interp(np.log(gap), field.gaps, weights @ field.factors)
    return weights @ field.kernels, np.exp(factor)


def local_covariance(numbers, points, sphere):
    """The dense matrix of one row's kernel over ``points``, of which that row is the last."""
    d = points.shape[1]
    frame = np.eye(d)
    if sphere:
        up = points[-1, :3] / np.linalg.norm(points[-1, :3])
        east = np.cross([0, 0, 1], up) / np.hypot(*up[:2])
        frame[:3, :3] = east, np.cross(up, east), up
    matrix = numbers[0] * np.eye(len(points))
    for height, smooth, c2, *entries in numbers[1:].reshape(-1, 3 + d * d):
        mapped = points @ frame.T @ np.reshape(entries, (d, d)).T
        t = cdist(mapped, mapped)
        shares = {0.5: 1 - smooth, 1.5: smooth - 3 * c2, 2.5: 3 * c2}
        matrix += height * sum(share * rho(t, nu) for nu, share in shares.items())
    return matrix


def dissimilarity_index(known, new, weights, folds):
    """The index of new rows and its threshold, as Meyer and Pebesma (2021) define them.

    ``weights`` has one for each column of the frames. Text and categories are classes.
    """
    trained, asked = [], []
    for name, weight in weights.items():
        if pd.api.types.is_numeric_dtype(known[name]):
            columns = [(known[name], new[name])]
        else:
            columns = [(known[name] == each, new[name] == each) for each in known[name].unique()]
        for own, other in ((a.to_numpy(float), b.to_numpy(float)) for a, b in columns):
            trained.append(weight * (own - own.mean()) / own.std(ddof=1))
            asked.append(weight * (other - own.mean()) / own.std(ddof=1))
    trained, asked = np.column_stack(trained), np.column_stack(asked)
    between = np.sqrt(squared_distances(trained, trained))
    mean = between[np.triu_indices(len(trained), 1)].mean()
    own = np.where(folds[:, None] != folds, between, np.inf).min(axis=1) / mean
    lower, upper = np.quantile(own, [0.25, 0.75])
    threshold = own[own <= upper + 1.5 * (upper - lower)].max()
    return np.sqrt(squared_distances(asked, trained)).min(axis=1) / mean, threshold
