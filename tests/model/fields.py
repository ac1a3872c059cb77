"""Simulated fields and networks of stations, whose truth is known."""

import numpy as np
import pandas as pd


def waves(points, scale, seed=0):
    """Return a smooth random field of variance 1, whose features are about ``scale`` wide."""
    random, points = np.random.default_rng([seed, 1]), np.asarray(points, float)
    frequencies = random.normal(size=(points.shape[1], 200)) / scale
    return np.cos(points @ frequencies + random.uniform(0, 2 * np.pi, 200)).sum(axis=1) / 10


def scattered(n, seed=0):
    """Return a generator, and rows in the unit square."""
    random = np.random.default_rng(seed)
    return random, pd.DataFrame(random.random((n, 2)), columns=["x", "y"])


def network(n_known, n_days, seed):
    """Return the readings z of some stations, and those of 60 others.

    Each has a lasting level of its own, and four features that say nothing.
    """
    n = n_known + 60
    random, places = scattered(n, seed)
    places[["a", "b", "c", "d"]] = random.normal(size=(n, 4))
    places["z"] = 0.5 * waves(places[["x", "y"]], 0.2, seed) + random.normal(size=n)
    rows = places.loc[places.index.repeat(n_days)].assign(day=np.tile(np.arange(n_days), n))
    drift = np.cumsum(random.normal(0, 0.08, (n, n_days)), axis=1).ravel()
    rows["z"] += np.sin(rows["day"] / 5) + drift + random.normal(0, 0.05, len(rows))
    return rows[rows.index < n_known], rows[rows.index >= n_known]


def is_covered(model, rows, truth, **options):
    lower, upper = model.predict_interval(rows, **options)
    return np.asarray((lower <= truth) & (truth <= upper))
