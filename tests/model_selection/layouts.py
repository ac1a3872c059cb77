"""Ways to lay rows out in the unit square."""

import numpy as np


def scattered(n, seed=0):
    return np.random.default_rng(seed).random((n, 2))


def tracks(n, n_tracks=8, seed=0):
    """Lines from south to north, the first and the last on the square's edges."""
    points = scattered(n, seed)
    points[:, 0] = np.arange(n) % n_tracks / (n_tracks - 1)
    return points


def clusters(n, n_clusters=20, seed=0):
    random = np.random.default_rng(seed)
    centres = random.random((n_clusters, 2))
    return centres[np.arange(n) % n_clusters] + random.normal(0, 0.005, (n, 2))


def stations(n, n_stations=40, seed=0):
    return scattered(n_stations, seed)[np.arange(n) % n_stations]
