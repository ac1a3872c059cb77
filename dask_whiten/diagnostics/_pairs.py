"""Sampled pairs of rows, binned by distance, for the variogram.

Every row has a random *key* from 0 to 1, which is a hash of its position. A pair joins an *anchor*,
one of the rows of lowest key, to a row of higher key in any tile. Within a bin, every pair of rows
has the same chance of being taken.
"""

from typing import Any, NamedTuple

import numpy as np

from .._compute.order import scramble
from .._engine.tile.bundle import Bundle, MemoryBundle
from .._engine.tile.embedding import Embedding

_SALT = 0x5DEECE66D  # keeps the sample apart from the hash that breaks ties


class Band(NamedTuple):
    """Consecutive bins that share a sampling rate."""

    first: int
    stop: int
    share: float  # only rows of lower key take part
    n_groups: int  # only rows of the same random group are paired


def _keys(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The key, and an independent whole number that gives the group."""
    bits = scramble(position + _SALT)
    return (bits.view(np.uint64) >> np.uint64(11)) * 2.0**-53, scramble(bits) & (2**62 - 1)


def sample_tile(tile: Bundle, index: int, share: float) -> dict[str, np.ndarray]:
    rows = np.flatnonzero(_keys(tile.read("position"))[0] < share)
    sample = {name: tile.read(name)[rows] for name in tile.names}
    return {**sample, "tile": np.full(len(rows), index)}


def join_samples(samples: list[dict[str, np.ndarray]]) -> MemoryBundle:
    """Sort by key, so that any prefix is a random sample too."""
    arrays = {name: np.concatenate([sample[name] for sample in samples]) for name in samples[0]}
    order = np.argsort(_keys(arrays["position"])[0])
    return MemoryBundle({name: array[order] for name, array in arrays.items()})


def bin_pairs(
    tile: Bundle, anchors: Bundle, embedding: Embedding, edges: np.ndarray, bands: tuple[Band, ...]
) -> np.ndarray:
    """(2 + columns, bins): the pairs, their total distance, and their squared differences."""
    points, anchor_points = embedding(tile.read("coords")), embedding(anchors.read("coords"))
    values, anchor_values = tile.read("values"), anchors.read("values")
    (key, group), (anchor_key, anchor_group) = (_keys(b.read("position")) for b in (tile, anchors))
    outside = np.maximum(points.min(axis=0) - anchor_points, anchor_points - points.max(axis=0))
    gap, sums = outside.max(axis=1), np.zeros((2 + values.shape[1], len(edges) - 1))
    for band in bands:
        reach = edges[band.stop] * (1 + 1e-9)  # the bins decide, not the tree's rounding
        own, near = np.flatnonzero(key < band.share), np.flatnonzero(gap <= reach)
        left = _tree(anchor_points[near], anchor_group[near] % band.n_groups, reach)
        right = _tree(points[own], group[own] % band.n_groups, reach)
        found = left.sparse_distance_matrix(right, reach, output_type="ndarray")
        a, b, distance = near[found["i"]], own[found["j"]], found["v"]
        place = np.searchsorted(edges, distance) - 1 + (distance == edges[0])
        kept = (anchor_key[a] < key[b]) & (place >= band.first) & (place < band.stop)
        squares = (anchor_values[a[kept]] - values[b[kept]]) ** 2
        for total, weight in zip(sums, [None, distance[kept], *squares.T], strict=True):
            total += np.bincount(place[kept], weight, len(total))
    return sums


def _tree(points: np.ndarray, group: np.ndarray, reach: float) -> Any:
    """An extra axis sets the groups out of each other's reach."""
    from scipy.spatial import KDTree

    return KDTree(np.column_stack([points, group * (2 * reach)]), balanced_tree=False)
