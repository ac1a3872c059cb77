"""The empirical variogram, from a bounded number of pairs at every scale."""

import itertools
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist

from .._base.checks import check_count
from .._base.errors import check_options
from .._engine.column import COLUMN_OPTIONS, tile_column
from .._engine.graph.job import Job
from .._engine.graph.tiling import Layout
from .._engine.tile.bundle import Bundle
from . import _pairs

_ANCHORS, _PILOT_ROWS, _PAIRS_PER_BAND = 50_000, 2_500, 1_000_000
_MOST_BINS = 1_000


def variogram(
    data: Any,
    coords: Hashable | Sequence[Hashable] = ("lon", "lat"),
    values: Hashable = None,
    *,
    bins: int | Sequence[float] = 15,
    max_distance: float | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Estimate half the mean squared difference of two values, by the distance between them.

    ``gamma = sum((y_i - y_j)**2) / (2 * n_pairs)`` over the pairs in each bin (Matheron, 1963). Up
    to 1,400 rows, every pair is used. With more, a bin that holds too many pairs uses a random
    share of them, which is the same in every run.

    Parameters
    ----------
    data, coords, values, **options
        As for `moran`.
    bins : int or sequence of float
        The number of equal bins from 0 to ``max_distance``, or their rising edges. A bin includes
        its upper edge, and the first its lower edge too.
    max_distance : float, optional
        In the coordinates' units, or km of chord on the sphere. Like edges, it counts as a given
        range does in `whiten`'s ``metric``. The default is a third of the bounding box's diagonal.

    Returns
    -------
    pandas.DataFrame
        One row for each bin: ``lower``, ``upper``, the pairs' mean ``distance``, ``semivariance``
        in the values' units squared, and ``n_pairs`` used. An empty bin has NaN.
    """
    edges = _check_bins(bins, max_distance)
    check_options(options, variogram, COLUMN_OPTIONS)
    longest = float(edges[-1]) if np.ndim(bins) else max_distance
    job, tiled = tile_column(data, coords, values, 1, options, longest)
    if tiled.n_rows < 2:
        raise ValueError("A variogram needs at least 2 rows, and the input keeps 1.")
    if np.ndim(bins) == 0:
        edges = edges * (max_distance or diagonal(tiled.layout) / 3)
        if not edges[-1]:
            raise ValueError("Every row is at one location, so there are no distances to bin.")
    sample = sample_rows(job, tiled.layout.tiles)
    return semivariances(job, tiled.layout, sample, edges, ["semivariance"])


def _check_bins(bins: Any, max_distance: Any) -> np.ndarray:
    """The edges, which run from 0 to 1 if ``bins`` is a number."""
    if np.ndim(bins) == 0:
        if not (
            max_distance is None
            or (isinstance(max_distance, Real) and 0 < float(max_distance) < np.inf)
        ):
            raise ValueError(f"max_distance must be a distance above 0. Got {max_distance!r}.")
        return np.linspace(0, 1, check_count("bins", bins, _MOST_BINS) + 1)
    if max_distance is not None:
        raise ValueError("The last edge of bins is the largest distance. Leave out max_distance.")
    edges = np.asarray(bins, float)
    shaped = edges.ndim == 1 and 2 <= len(edges) <= _MOST_BINS + 1 and np.isfinite(edges).all()
    if not (shaped and edges[0] >= 0 and (np.diff(edges) > 0).all()):
        raise ValueError(f"bins must be 2 to {_MOST_BINS + 1:,} rising distances, from 0 or above.")
    return edges


def diagonal(layout: Layout) -> float:
    """The length of the diagonal of the points' bounding box."""
    boxes = layout.atlas.read("boxes")
    return float(np.linalg.norm(boxes[:, 1].max(axis=0) - boxes[:, 0].min(axis=0)))


def sample_rows(job: Job, tiles: list[Bundle]) -> Bundle:
    """About 50,000 rows at most, in random order, with the tiles' arrays and ``tile``."""
    share = _ANCHORS / sum(tile.meta["n"] for tile in tiles)
    calls = [
        job.task("pick", t, _pairs.sample_tile, tile, t, share) for t, tile in enumerate(tiles)
    ]
    return job.small("anchors", _pairs.join_samples, calls)


def semivariances(
    job: Job, layout: Layout, sample: Bundle, edges: np.ndarray, names: list[str]
) -> pd.DataFrame:
    """The variogram of the tiles' first columns, under ``names``."""
    pilot = layout.embedding(sample.read("coords", 0, _PILOT_ROWS))
    bands = _plan_bands(sum(layout.sizes), pdist(pilot), edges)
    calls = [
        job.task("pairs", t, _pairs.bin_pairs, tile, sample, layout.embedding, edges, bands)
        for t, tile in enumerate(layout.tiles)
    ]
    n_pairs, *totals = np.sum(job.gather("Variogram", calls), axis=0)
    distance, *squares = totals / np.where(n_pairs > 0, n_pairs, np.nan)
    halves = {name: mean / 2 for name, mean in zip(names, squares, strict=False)}
    bounds = {"lower": edges[:-1], "upper": edges[1:], "distance": distance}
    return pd.DataFrame({**bounds, **halves, "n_pairs": n_pairs.astype(np.int64)})


def _plan_bands(n: int, pilot: np.ndarray, edges: np.ndarray) -> tuple[_pairs.Band, ...]:
    """Thin each bin by a power of 4, until few enough pairs lie within its upper edge."""
    anchored = min(_ANCHORS / n, 1.0)
    within = np.cumsum(np.bincount(np.searchsorted(edges[1:], pilot), minlength=len(edges)))[:-1]
    fraction = np.minimum((within + 3) / len(pilot), 1.0)  # 3 covers what the pilot may miss
    expected = fraction * anchored * (2 - anchored) * n * (n - 1) / 2
    powers = np.ceil(np.log2(np.maximum(expected / _PAIRS_PER_BAND, 1.0)) / 2)
    bands, first = [], 0
    for power, run in itertools.groupby(powers.tolist()):
        # Groups keep many different rows in play, where fewer rows would make a noisy estimate.
        rate, stop = 4.0**-power, first + len(list(run))
        share = max(rate, anchored)
        bands.append(_pairs.Band(first, stop, share, round(share / rate)))
        first = stop
    return tuple(bands)
