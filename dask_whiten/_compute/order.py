"""Max-min ordering, and the keys that put points of different tiles in one order.

A point's *level* is its squared distance to the nearest point picked before it. The order is by
descending level, then by a hash of the point's position among the kept rows.
"""

import numpy as np

from .jit import inlined, kernel
from .simd import LANES, at_most, largest, less, load, lowest_bit, maximum, minimum, splat, store
from .tree import LEAF, box_gaps, build_tree, point_gaps


def scramble(position: np.ndarray) -> np.ndarray:
    """Hash int64 values one-to-one, with the finaliser of SplitMix64 (Steele et al., 2014)."""
    bits = position.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return bits.view(np.int64)


def uniform(keys: np.ndarray) -> np.ndarray:
    """Return a number from 0 to 1 for each int64 key, which looks random."""
    return scramble(keys) / 2.0**64 + 0.5


def sort_keys(level: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Return the indices that put points in the order."""
    order = np.argsort(-level)
    ordered = level[order]
    same = np.concatenate([[False], ordered[1:] == ordered[:-1], [False]])
    tied = np.flatnonzero(same[1:] | same[:-1])
    if len(tied):
        by_hash = np.argsort(scramble(position[order[tied]]))
        run = np.cumsum(~same[tied])[by_hash]
        order[tied] = order[tied[by_hash[np.sort(run << 32 | np.arange(len(run))) & 0xFFFFFFFF]]]
    return order


@inlined
def earlier(level: float, tie: int, other_level: float, other_tie: int) -> bool:
    return level > other_level or (level == other_level and tie < other_tie)


def count_earlier(
    level: np.ndarray, tie: np.ndarray, query_level: np.ndarray, query_tie: np.ndarray
) -> np.ndarray:
    """For each query key, count the keys before it. ``level`` and ``tie`` are in the order."""
    counts = np.empty(len(query_level), np.int64)
    _count_earlier(level, tie, query_level, query_tie, counts)
    return counts


@kernel
def _count_earlier(
    level: np.ndarray,
    tie: np.ndarray,
    query_level: np.ndarray,
    query_tie: np.ndarray,
    counts: np.ndarray,
) -> None:
    for i in range(len(counts)):
        start, stop = 0, len(level)
        while start < stop:
            middle = (start + stop) >> 1
            if earlier(level[middle], tie[middle], query_level[i], query_tie[i]):
                start = middle + 1
            else:
                stop = middle
        counts[i] = start


def textbook_levels(
    points: np.ndarray, position: np.ndarray, n_picks: int | None = None
) -> np.ndarray:
    """Exact max-min, started nearest the centre of the bounding box. See `continue_levels`."""
    distance = np.zeros(len(points))
    for column in points.T:
        distance += (column - (column.min() + column.max()) / 2) ** 2
    central = np.flatnonzero(distance == distance.min())
    first = central[np.argmin(position[central])]
    n_more = None if n_picks is None else n_picks - 1
    level = continue_levels(points, points[first : first + 1], np.inf, n_more)
    level[first] = np.inf
    return level


def continue_levels(
    points: np.ndarray, seeds: np.ndarray, cap: float, n_picks: int | None = None
) -> np.ndarray:
    """Run exact max-min over ``points`` (n, d), with ``seeds`` (s, d) already picked.

    Returns each point's level, which is at most ``cap``. Points that repeat a picked location, and
    points left after ``n_picks``, get 0.
    """
    n = len(points)
    tree = build_tree(points, np.full(n, cap), 0.0)
    level = np.zeros(n)
    queue = np.empty(len(tree.nodes) + len(tree.leaves), np.int64)
    point = np.empty(points.shape[1])
    _pick(*tree, seeds, n if n_picks is None else n_picks, level, queue, point)
    return level


@kernel
def _pick(
    leaves: np.ndarray,
    nodes: np.ndarray,
    first_leaf: int,
    seeds: np.ndarray,
    n_picks: int,
    level: np.ndarray,
    queue: np.ndarray,
    point: np.ndarray,
) -> None:
    # A point's weight is its squared distance to the nearest pick, so a new pick can only change
    # the boxes that are nearer to it than their top weight.
    d = len(point)
    node_size, node_top = (2 * d + 1) * LANES, 2 * d * LANES
    leaf_size, leaf_top = (d + 1) * LEAF, d * LEAF
    for step in range(len(seeds) + n_picks):
        if step < len(seeds):
            for axis in range(d):
                point[axis] = seeds[step, axis]
        else:
            top = largest(load(nodes, node_top))
            if top == 0.0:
                return
            node = 0
            while node < first_leaf:
                found = at_most(splat(top), load(nodes, node * node_size + node_top))
                node = node * LANES + 1 + lowest_bit(found)
            leaf = node - first_leaf
            at = leaf * leaf_size + leaf_top
            found = at_most(splat(top), load(leaves, at))
            lane = lowest_bit(found | at_most(splat(top), load(leaves, at + LANES)) << LANES)
            level[leaf * LEAF + lane] = top
            for axis in range(d):
                point[axis] = leaves[leaf, axis, lane]

        queue[0] = 0
        done, size = 0, 1
        while done < size and queue[done] < first_leaf:
            node = queue[done]
            done += 1
            gaps = box_gaps(nodes, node, point, point)
            reached = less(gaps, load(nodes, node * node_size + node_top))
            while reached:
                queue[size] = node * LANES + 1 + lowest_bit(reached)
                size += 1
                reached &= reached - 1
        for i in range(size - 1, 0, -1):
            node = queue[i]
            if i >= done:
                at = (node - first_leaf) * leaf_size
                low = minimum(point_gaps(leaves, at, point), load(leaves, at + leaf_top))
                store(leaves, at + leaf_top, low)
                at += LANES
                high = minimum(point_gaps(leaves, at, point), load(leaves, at + leaf_top))
                store(leaves, at + leaf_top, high)
                weights = maximum(low, high)
            else:
                weights = load(nodes, node * node_size + node_top)
            nodes[(node - 1) >> 3, 2 * d, (node - 1) & 7] = largest(weights)
