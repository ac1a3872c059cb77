"""The sure way to search: one query walks the tree alone."""

import numpy as np

from .jit import inlined
from .simd import LANES, at_most, less, load, lowest_bit, splat, store
from .tree import LEAF, box_gaps, point_gaps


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
