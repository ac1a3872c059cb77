"""Kernels of the halo exchange: walking the tile plan, and merging candidates from other tiles.

The plan is a binary tree in arrays. Node i sends a point to ``child[i]`` if its coordinate on
``axis[i]`` is below ``cut[i]``, and to ``child[i] + 1`` otherwise. At a leaf, ``axis`` is LEAF_NODE
and ``child`` is the tile. A PILE_NODE splits the rows at one location, ``pile[i]``, by lot.
"""

import numpy as np

from .jit import inlined, kernel
from .order import earlier

LEAF_NODE, PILE_NODE = -1, -2


def locate(
    axis: np.ndarray,
    cut: np.ndarray,
    child: np.ndarray,
    pile: np.ndarray,
    points: np.ndarray,
    position: np.ndarray,
) -> np.ndarray:
    """Return the tile of each point."""
    tiles = np.empty(len(points), np.int32)
    _locate(axis, cut, child, pile, points, position, tiles)
    return tiles


@kernel
def _locate(
    axis: np.ndarray,
    cut: np.ndarray,
    child: np.ndarray,
    pile: np.ndarray,
    points: np.ndarray,
    position: np.ndarray,
    tiles: np.ndarray,
) -> None:
    for i in range(len(points)):
        node = 0
        while axis[node] != LEAF_NODE:
            if axis[node] == PILE_NODE:
                right = position[i] >= cut[node]
                for k in range(points.shape[1]):
                    right = right and points[i, k] == pile[node, k]
            else:
                right = points[i, axis[node]] >= cut[node]
            node = child[node] + right
        tiles[i] = child[node]


@kernel
def find_asks(
    axis: np.ndarray,
    cut: np.ndarray,
    child: np.ndarray,
    boxes: np.ndarray,
    next_level: np.ndarray,
    next_tie: np.ndarray,
    level: np.ndarray,
    tie: np.ndarray,
    n_own: int,
    queries: np.ndarray,
    query_level: np.ndarray,
    query_tie: np.ndarray,
    is_head: np.ndarray,
    found: np.ndarray,
    radius: np.ndarray,
    is_open: np.ndarray,
    asks: np.ndarray,
    stack: np.ndarray,
) -> int:
    """List the (query, tile) pairs where the tile may hold a better neighbour than those found.

    ``next_level`` and ``next_tie`` (2, tiles) give each tile's first point that a query has not
    been compared with, in the row that ``is_head`` picks; the level is NaN if there is none.
    ``level`` and ``tie`` belong to the searched points, of which the first ``n_own`` are the home
    tile's. Sets ``is_open`` for queries that ask, or that have found another tile's point. Returns
    the number of pairs, even if ``asks`` is too short to hold them. ``stack`` has room for the
    plan's nodes and one more.
    """
    n_asks = 0
    for i in range(len(queries)):
        before, depth = n_asks, 1
        stack[0] = 0
        while depth:
            depth -= 1
            node = stack[depth]
            while axis[node] != LEAF_NODE:
                gap = 0.0 if axis[node] == PILE_NODE else queries[i, axis[node]] - cut[node]
                if gap * gap <= radius[i]:
                    stack[depth] = child[node] + (gap < 0)
                    depth += 1
                node = child[node] + (gap >= 0)
            tile = child[node]
            unseen_level, unseen_tie = next_level[is_head[i], tile], next_tie[is_head[i], tile]
            if not earlier(unseen_level, unseen_tie, query_level[i], query_tie[i]):
                continue
            total = 0.0
            for k in range(queries.shape[1]):
                gap = max(boxes[tile, 0, k] - queries[i, k], queries[i, k] - boxes[tile, 1, k], 0.0)
                total += gap * gap
            last = found[i, -1]
            if total < radius[i] or (
                total == radius[i] and earlier(unseen_level, unseen_tie, level[last], tie[last])
            ):
                if n_asks < len(asks):
                    asks[n_asks, 0], asks[n_asks, 1] = i, tile
                n_asks += 1
        highest = np.int32(0)
        for k in range(found.shape[1]):
            highest = max(highest, found[i, k])
        is_open[i] = n_asks > before or highest >= n_own
    return n_asks


@kernel
def merge_candidates(
    points: np.ndarray,
    level: np.ndarray,
    tie: np.ndarray,
    queries: np.ndarray,
    found: np.ndarray,
    asked: np.ndarray,
    answers: np.ndarray,
    held: np.ndarray,
) -> None:
    """Merge row j of ``answers`` into row ``asked[j]`` of ``found``. Both index ``points``.

    ``held`` has room for one row.
    """
    m = found.shape[1]
    for j in range(len(asked)):
        if answers[j, 0] < 0:
            continue
        i = asked[j]
        for k in range(m):
            held[k] = found[i, k]
        old = new = 0
        for k in range(m):
            a, b = held[old], answers[j, new]
            gap_a, gap_b = _gap(points, a, queries, i), _gap(points, b, queries, i)
            if a >= 0 and b >= 0 and tie[a] == tie[b]:  # a published head, seen twice
                new += 1
            elif gap_b < gap_a or (
                b >= 0 and gap_b == gap_a and earlier(level[b], tie[b], level[a], tie[a])
            ):
                found[i, k] = b
                new += 1
                continue
            found[i, k] = a
            old += 1


@inlined
def _gap(points: np.ndarray, index: int, queries: np.ndarray, query: int) -> float:
    if index < 0:
        return np.inf
    total = 0.0
    for k in range(points.shape[1]):
        gap = points[index, k] - queries[query, k]
        total += gap * gap
    return total


def group_rows(group: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return a stable argsort of small integers, given where each group starts."""
    _group_rows(group, offsets.copy(), order := np.empty(len(group), np.int64))
    return order


@kernel
def _group_rows(group: np.ndarray, cursor: np.ndarray, order: np.ndarray) -> None:
    for i in range(len(group)):
        order[cursor[group[i]]] = i
        cursor[group[i]] += 1
