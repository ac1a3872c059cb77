"""The empirical variogram, from a bounded number of pairs at every scale.

Each row has a random *key* between 0 and 1. The rows of lowest key are the *anchors*, and every
tile pairs its own rows with them. A run of bins that would still hold too many pairs is thinned
further, as its `Band` says.
"""

import itertools
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from .._base.checks import check_count
from .._base.errors import check_options
from .._compute.order import scramble
from .._engine.column import COLUMN_OPTIONS, tile_column
from .._engine.graph.job import Job
from .._engine.graph.tiling import Layout
from .._engine.tile.bundle import Bundle, MemoryBundle
from .._engine.tile.embedding import Embedding

_ANCHORS = 50_000
_PILOT_ROWS = 2_500  # whose distances tell how many pairs each bin would hold
_PAIRS_PER_BAND = 1_000_000
_MOST_BINS = 1_000
_SALT = 0x5DEECE66D  # keeps the sample apart from the hash that breaks ties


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
    """Return the edges of the bins. They run from 0 to 1 if ``bins`` is a number."""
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
    """Return the length of the diagonal of the points' bounding box."""
    boxes = layout.atlas.read("boxes")
    return float(np.linalg.norm(boxes[:, 1].max(axis=0) - boxes[:, 0].min(axis=0)))


def sample_rows(job: Job, tiles: list[Bundle]) -> Bundle:
    """Sample up to about 50,000 rows, in random order, with the tiles' arrays and ``tile``."""
    share = _ANCHORS / sum(tile.meta["n"] for tile in tiles)
    calls = [job.task("pick", t, _sample_tile, tile, t, share) for t, tile in enumerate(tiles)]
    return job.small("anchors", _join_samples, calls)


def _sample_tile(tile: Bundle, index: int, share: float) -> dict[str, np.ndarray]:
    """Return the rows of one tile whose key is below ``share``."""
    rows = np.flatnonzero(_keys(tile.read("position"))[0] < share)
    sample = {name: tile.read(name)[rows] for name in tile.names}
    return {**sample, "tile": np.full(len(rows), index)}


def _join_samples(samples: list[dict[str, np.ndarray]]) -> MemoryBundle:
    """Join the tiles' samples in the order of their keys, so that any prefix is random too."""
    arrays = {name: np.concatenate([sample[name] for sample in samples]) for name in samples[0]}
    order = np.argsort(_keys(arrays["position"])[0])
    return MemoryBundle({name: array[order] for name, array in arrays.items()})


def _keys(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's key, and an independent whole number from which its group follows."""
    bits = scramble(position + _SALT)
    return (bits.view(np.uint64) >> np.uint64(11)) * 2.0**-53, scramble(bits) & (2**62 - 1)


def semivariances(
    job: Job, layout: Layout, sample: Bundle, edges: np.ndarray, names: list[str]
) -> pd.DataFrame:
    """Return the variogram of the tiles' first columns, under ``names``."""
    pilot = layout.embedding(sample.read("coords", 0, _PILOT_ROWS))
    bands = _plan_bands(sum(layout.sizes), pdist(pilot), edges)
    calls = [
        job.task("pairs", t, _bin_pairs, tile, sample, layout.embedding, edges, bands)
        for t, tile in enumerate(layout.tiles)
    ]
    n_pairs, *totals = np.sum(job.gather("Variogram", calls), axis=0)
    distance, *squares = totals / np.where(n_pairs > 0, n_pairs, np.nan)
    halves = {name: mean / 2 for name, mean in zip(names, squares, strict=False)}
    bounds = {"lower": edges[:-1], "upper": edges[1:], "distance": distance}
    return pd.DataFrame({**bounds, **halves, "n_pairs": n_pairs.astype(np.int64)})


class Band(NamedTuple):
    """Say how the pairs of the bins from ``first`` to before ``stop`` are thinned."""

    first: int
    stop: int
    share: float  # only rows of lower key take part
    n_groups: int  # only rows of the same random group are paired


def _plan_bands(n: int, pilot: np.ndarray, edges: np.ndarray) -> tuple[Band, ...]:
    """Thin each bin by a power of 4, until few enough pairs lie within its upper edge."""
    anchored = min(_ANCHORS / n, 1.0)
    within = np.cumsum(np.bincount(np.searchsorted(edges[1:], pilot), minlength=len(edges)))[:-1]
    fraction = np.minimum((within + 3) / len(pilot), 1.0)  # 3 covers what the pilot may miss
    expected = fraction * anchored * (2 - anchored) * n * (n - 1) / 2
    powers = np.ceil(np.log2(np.maximum(expected / _PAIRS_PER_BAND, 1.0)) / 2)
    bands = []
    first = 0
    for power, run in itertools.groupby(powers.tolist()):
        # Groups keep many different rows in play, where fewer rows would make a noisy estimate.
        rate = 4.0**-power
        stop = first + len(list(run))
        share = max(rate, anchored)
        bands.append(Band(first, stop, share, round(share / rate)))
        first = stop
    return tuple(bands)


def _bin_pairs(
    tile: Bundle, anchors: Bundle, embedding: Embedding, edges: np.ndarray, bands: tuple[Band, ...]
) -> np.ndarray:
    """Pair one tile's rows with the anchors, and sum over the pairs in each bin.

    The result has shape (2 + columns, bins): the number of pairs, their total distance, and their
    total squared difference in each column.
    """
    points = embedding(tile.read("coords"))
    anchor_points = embedding(anchors.read("coords"))
    values = tile.read("values")
    anchor_values = anchors.read("values")
    key, group = _keys(tile.read("position"))
    anchor_key, anchor_group = _keys(anchors.read("position"))
    outside = np.maximum(points.min(axis=0) - anchor_points, anchor_points - points.max(axis=0))
    gap = outside.max(axis=1)
    sums = np.zeros((2 + values.shape[1], len(edges) - 1))
    for band in bands:
        reach = edges[band.stop] * (1 + 1e-9)  # the bins decide, not the tree's rounding
        sampled = np.flatnonzero(key < band.share)
        near = np.flatnonzero(gap <= reach)
        anchor_tree = _tree(anchor_points[near], anchor_group[near] % band.n_groups, reach)
        row_tree = _tree(points[sampled], group[sampled] % band.n_groups, reach)
        found = anchor_tree.sparse_distance_matrix(row_tree, reach, output_type="ndarray")
        anchor = near[found["i"]]
        row = sampled[found["j"]]
        distance = found["v"]
        bin_index = np.searchsorted(edges, distance) - 1
        bin_index[distance == edges[0]] += 1  # the first bin includes its lower edge
        kept = (anchor_key[anchor] < key[row]) & (bin_index >= band.first) & (bin_index < band.stop)
        squares = (anchor_values[anchor[kept]] - values[row[kept]]) ** 2
        for total, weight in zip(sums, [None, distance[kept], *squares.T], strict=True):
            total += np.bincount(bin_index[kept], weight, len(total))
    return sums


def _tree(points: np.ndarray, group: np.ndarray, reach: float) -> KDTree:
    """Build a search tree, with an extra axis that sets the groups out of each other's reach."""
    return KDTree(np.column_stack([points, group * (2 * reach)]), balanced_tree=False)
