"""An eight-way tree of bounding boxes over points in spatial order, and one query's walk of it.

Leaf j holds points 16j to 16j + 15. Nodes are numbered as a heap: the children of node i are
8i + 1 to 8i + 8, and leaf j has the number ``first_leaf + j``. A node stores the boxes of its
eight children side by side, so one vector operation tests them all. Any order of the points gives
right answers; a spatial one makes them quick.
"""

from typing import NamedTuple

import numpy as np

from .jit import inlined, kernel
from .simd import LANES, Vector, aligned, at_most, less, load, lowest_bit, maximum, splat, store

LEAF = 2 * LANES
STACK = 16 * LANES  # nodes that a walk of the tree may have waiting


class KdTree(NamedTuple):
    leaves: np.ndarray  # (leaf, d + 1, 16): coordinates, then each point's weight
    nodes: np.ndarray  # (node, 2d + 1, 8): lower corners, upper corners, each child's top weight
    first_leaf: int


def build_tree(points: np.ndarray, weight: np.ndarray, absent: float) -> KdTree:
    """Index ``points`` (n, d). Places that hold no point get the weight ``absent``."""
    n, d = points.shape
    n_leaves = -(-n // LEAF)
    first_leaf, width = 1, LANES
    while width < n_leaves:
        first_leaf, width = first_leaf + width, width * LANES
    n_nodes = (first_leaf + n_leaves - 2) // LANES + 1
    leaves = aligned(n_leaves * (d + 1) * LEAF).reshape(n_leaves, d + 1, LEAF)
    nodes = aligned(n_nodes * (2 * d + 1) * LANES).reshape(n_nodes, 2 * d + 1, LANES)
    nodes[:, :d], nodes[:, d:], nodes[:, -1] = np.inf, -np.inf, absent
    _fill(points, weight, absent, leaves, nodes, first_leaf)
    return KdTree(leaves, nodes, first_leaf)


@kernel
def _fill(
    points: np.ndarray,
    weight: np.ndarray,
    absent: float,
    leaves: np.ndarray,
    nodes: np.ndarray,
    first_leaf: int,
) -> None:
    n, d = points.shape
    for leaf in range(len(leaves)):
        parent, lane = divmod(first_leaf + leaf - 1, LANES)
        for axis in range(d):
            lower, upper = np.inf, -np.inf
            for i in range(LEAF):
                value = points[min(leaf * LEAF + i, n - 1), axis]
                leaves[leaf, axis, i] = value
                lower, upper = min(lower, value), max(upper, value)
            nodes[parent, axis, lane], nodes[parent, d + axis, lane] = lower, upper
        top = absent
        for i in range(LEAF):
            value = weight[leaf * LEAF + i] if leaf * LEAF + i < n else absent
            leaves[leaf, d, i] = value
            top = max(top, value)
        nodes[parent, 2 * d, lane] = top
    for node in range(len(nodes) - 1, 0, -1):
        parent, lane = divmod(node - 1, LANES)
        for row in range(2 * d + 1):
            extreme = nodes[node, row, 0]
            for i in range(1, LANES):
                value = nodes[node, row, i]
                extreme = min(extreme, value) if row < d else max(extreme, value)
            nodes[parent, row, lane] = extreme


@inlined
def box_gaps(nodes: np.ndarray, node: int, lower: np.ndarray, upper: np.ndarray) -> Vector:
    """Squared distances from a box to each child of ``node``.

    Rounding is monotone, so none exceeds the computed distance between any two points inside.
    """
    d = len(lower)
    at = node * (2 * d + 1) * LANES
    total = splat(0.0)
    for axis in range(d):
        below = load(nodes, at + axis * LANES) - splat(upper[axis])
        above = splat(lower[axis]) - load(nodes, at + (d + axis) * LANES)
        gap = maximum(maximum(below, above), splat(0.0))
        total = total + gap * gap
    return total


@inlined
def point_gaps(leaves: np.ndarray, at: int, point: np.ndarray) -> Vector:
    """Squared distances from ``point`` to the eight points at offset ``at`` of the leaves."""
    total = splat(0.0)
    for axis in range(len(point)):
        gap = load(leaves, at + axis * LEAF) - splat(point[axis])
        total = total + gap * gap
    return total


def spatial_order(points: np.ndarray) -> np.ndarray:
    """Return the permutation that lays ``points`` out as a k-d tree aligned with `KdTree`."""
    items = np.arange(len(points), dtype=np.int64)
    keys = np.empty(len(points), np.float32)
    _sort_spatially(points, items, keys, keys.view(np.int32), np.empty((64, 2), np.int64))
    return items & 0xFFFFFFFF


@kernel
def _sort_spatially(
    points: np.ndarray, items: np.ndarray, keys: np.ndarray, bits: np.ndarray, stack: np.ndarray
) -> None:
    # An item packs a sortable 32-bit coordinate above its index. Items are then all different,
    # and a split moves one array with no branches.
    stack[0, 0], stack[0, 1] = 0, len(items)
    depth = 1
    while depth:
        depth -= 1
        start, stop = stack[depth, 0], stack[depth, 1]
        if stop - start <= LEAF:
            continue
        widest, extent, origin = 0, 0.0, 0.0
        for axis in range(points.shape[1]):
            lower, upper = np.inf, -np.inf
            for i in range(start, stop, max(2, (stop - start) >> 5)):
                value = points[items[i] & 0xFFFFFFFF, axis]
                lower, upper = min(lower, value), max(upper, value)
            if axis == 0 or upper - lower > extent:
                widest, extent, origin = axis, upper - lower, lower
        scale = 1.0 / extent if extent > 1e-300 else 1.0
        part, part_keys, part_bits = items[start:stop], keys[start:stop], bits[start:stop]
        for i in range(stop - start):
            part_keys[i] = (points[part[i] & 0xFFFFFFFF, widest] - origin) * scale
        for i in range(stop - start):
            key = np.int64(part_bits[i])
            part[i] = ((key ^ ((key >> 31) & 0x7FFFFFFF)) << 32) | (part[i] & 0xFFFFFFFF)
        left = LEAF
        while 2 * left < stop - start:
            left *= 2
        _select(part, left)
        stack[depth, 0], stack[depth, 1] = start + left, stop
        stack[depth + 1, 0], stack[depth + 1, 1] = start, start + left
        depth += 2


@inlined
def _select(items: np.ndarray, count: int) -> None:
    """Move the ``count`` smallest of the distinct ``items`` to the front."""
    start, stop, draw = 0, len(items), 12345
    while start < count < stop:
        draw = (draw * 1103515245 + 12345) & 0x7FFFFFFF
        size = stop - start
        a = items[start + (draw * size >> 31)]
        b, c = items[start + (size >> 1)], items[stop - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        pivot += draw >> 16 & 1  # falling on either side of the pivot guarantees progress
        split = np.uint64(start)
        for i in range(np.uint64(start), np.uint64(stop)):
            item = items[i]
            items[i] = items[split]
            items[split] = item
            split += np.uint64(item < pivot)
        if np.int64(split) <= count:
            start = np.int64(split)  # type: ignore[assignment]
        else:
            stop = np.int64(split)  # type: ignore[assignment]


@inlined
def closer(gap: float, weight: float, other_gap: float, other_weight: float) -> bool:
    return gap < other_gap or (gap == other_gap and weight > other_weight)


@inlined
def walk(
    leaves: np.ndarray,
    nodes: np.ndarray,
    first_leaf: int,
    point: np.ndarray,
    floor: float,
    bound: float,
    m: int,
    best: np.ndarray,
    stack: np.ndarray,
    reals: np.ndarray,
) -> int:
    """Search for one query, nearest box first. Fills ``best`` and returns the count.

    The rows of ``reals`` hold the squared distances of ``best``, its weights, the squared
    distances of ``stack``, and one vector of distances.
    """
    d = len(point)
    spare = 3 * reals.shape[1]
    stack[0], reals[2, 0] = 0, 0.0
    depth, count, last_weight = 1, 0, -np.inf
    while depth:
        depth -= 1
        node = stack[depth]
        if node and not closer(reals[2, depth], _top(nodes, node), bound, last_weight):
            continue
        if node < first_leaf:
            gaps = box_gaps(nodes, node, point, point)
            near = at_most(gaps, splat(bound))
            near &= less(splat(floor), load(nodes, (node * (2 * d + 1) + 2 * d) * LANES))
            store(reals, spare, gaps)
            base = depth
            while near:
                lane = lowest_bit(near)
                near &= near - 1
                gap, weight, k = reals[3, lane], nodes[node, 2 * d, lane], depth
                while k > base and closer(reals[2, k - 1], _top(nodes, stack[k - 1]), gap, weight):
                    stack[k], reals[2, k] = stack[k - 1], reals[2, k - 1]
                    k -= 1
                stack[k], reals[2, k] = node * LANES + 1 + lane, gap
                depth += 1
            continue
        leaf = node - first_leaf
        for half in range(0, LEAF, LANES):
            at = leaf * (d + 1) * LEAF + half
            gaps = point_gaps(leaves, at, point)
            near = at_most(gaps, splat(bound)) & less(splat(floor), load(leaves, at + d * LEAF))
            store(reals, spare, gaps)
            while near:
                lane = lowest_bit(near)
                near &= near - 1
                gap, weight = reals[3, lane], leaves[leaf, d, half + lane]
                if not closer(gap, weight, bound, last_weight):
                    continue
                count = min(count + 1, m)
                k = count - 1
                while k and closer(gap, weight, reals[0, k - 1], reals[1, k - 1]):
                    best[k], reals[0, k], reals[1, k] = (
                        best[k - 1],
                        reals[0, k - 1],
                        reals[1, k - 1],
                    )
                    k -= 1
                best[k], reals[0, k], reals[1, k] = leaf * LEAF + half + lane, gap, weight
                if count == m:
                    bound, last_weight = reals[0, m - 1], reals[1, m - 1]
    return count


@inlined
def _top(nodes: np.ndarray, node: int) -> float:
    return nodes[(node - 1) >> 3, nodes.shape[1] - 1, (node - 1) & 7]
