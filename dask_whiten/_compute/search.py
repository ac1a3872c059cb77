"""Exact nearest neighbours among the points that come early enough in an order.

Neighbouring queries share one list of candidates, and each picks its own from that list with
vector operations. A query for which the list proves too short, or too full of ties, walks the tree
alone. Both ways give the brute-force answer, with a tie in distance going to the earlier point.
"""

import numpy as np

from .jit import kernel
from .pool import WORD, gather_pool, group_queries, rank_pool
from .simd import KEY_BLOCK, LANES, aligned, bit_count, keep_small, less, load, splat
from .tree import LEAF, STACK, build_tree, walk

_WINDOW = 9 * LEAF


def nearest(
    points: np.ndarray,
    rank: np.ndarray,
    queries: np.ndarray,
    limit: np.ndarray,
    m: int,
    bound: np.ndarray | None = None,
    own: bool = False,
    rows: slice = slice(None),
) -> tuple[np.ndarray, np.ndarray]:
    """Find each query's ``m`` nearest points among those whose rank is below its ``limit``.

    ``points`` (n, d) and ``queries`` (q, d) should be in spatial order, with d >= 2. ``rank`` (n,)
    is a permutation. Points farther than a query's squared ``bound`` are left out. ``own`` says
    that query i is point i, which makes the search quicker where the density is uneven. Only the
    queries in ``rows`` are searched for, and returned.

    Returns indices into ``points``, (q, m), nearest first and padded with -1, and the squared
    distance to the last of them, (q,), which is infinite for a padded row.
    """
    d = points.shape[1]
    found = np.empty((len(queries), m), np.int32)
    radius = np.full(len(queries), np.inf) if bound is None else bound.copy()
    room = WORD * (m // 3 + 12) * min(d - 1, 3)
    work = (
        aligned((d + 2) * room).reshape(d + 2, room),
        aligned(room + KEY_BLOCK, np.int32),
        np.empty((4, room), np.int64),
        np.empty((4, max(m, STACK))),
        np.empty((3, d)),
    )
    index, waiting = np.arange(len(points), dtype=np.int32), np.arange(len(queries))[rows]
    weight = -rank.astype(np.float64)  # a box's top weight then names its earliest point
    density = limit.astype(np.float64)  # of the points open to each query, up to a local factor
    size = len(index)
    if (is_buried := _buried(points, rank, m)).any():
        points, weight, index = points[~is_buried], weight[~is_buried], index[~is_buried]
    while len(waiting):
        # Halving the points each round keeps at least half of a tree open to its queries.
        rank_bits = size.bit_length()
        size = size // 2 if size > 4 * LEAF else -1
        late = limit[waiting] > size
        if late.any():
            tree = build_tree(points, weight, -np.inf)
            chosen = np.compress(late, waiting)
            if own:
                _count_nearby(tree.leaves, index, chosen, limit, density)
                # Queries that see few of the points around them need their own, wider lists.
                sparsity = np.searchsorted([_WINDOW / 10, _WINDOW / 3], density[chosen])
                chosen = chosen[np.argsort(sparsity.astype(np.int8), kind="stable")]
            share = bound is None
            _search(
                *tree,
                index,
                queries,
                chosen,
                limit,
                density,
                share,
                rank_bits,
                found,
                radius,
                *work,
            )
            waiting = np.compress(~late, waiting)
        if len(waiting):
            keep = np.flatnonzero(weight > -size)
            points, weight, index = points.take(keep, axis=0), weight[keep], index[keep]
    return found[rows], radius[rows]


def _buried(points: np.ndarray, rank: np.ndarray, m: int) -> np.ndarray:
    """Mark points that lie on ``m`` earlier ones, and so are nobody's neighbours.

    Only those in large piles are looked for, which fill whole leaves in spatial order.
    """
    is_buried = np.zeros(len(points), bool)
    lasts = points[LEAF - 1 :: LEAF]
    is_piled = np.logical_and.reduce([*(points[::LEAF][: len(lasts)] == lasts).T])
    if len(piled := (LEAF * np.flatnonzero(is_piled)[:, None] + np.arange(LEAF)).ravel()) > m:
        piled = piled[np.lexsort((rank[piled], *points[piled].T))]
        is_buried[piled[m:]] = (points[piled[m:]] == points[piled[:-m]]).all(axis=1)
    return is_buried


@kernel
def _count_nearby(
    leaves: np.ndarray, index: np.ndarray, chosen: np.ndarray, limit: np.ndarray, counts: np.ndarray
) -> None:
    """Count the points open to each query among the _WINDOW around it in spatial order."""
    d, width, place = leaves.shape[1] - 1, _WINDOW // LEAF, 0
    for query in chosen:
        while place + 1 < len(index) and index[place] < query:
            place += 1
        first = max(min(place // LEAF - width // 2, len(leaves) - width), 0)
        floor, count = splat(-float(limit[query])), 1
        for leaf in range(first, min(first + width, len(leaves))):
            at = (leaf * (d + 1) + d) * LEAF
            count += bit_count(less(floor, load(leaves, at)))
            count += bit_count(less(floor, load(leaves, at + LANES)))
        counts[query] = count


@kernel
def _search(
    leaves: np.ndarray,
    nodes: np.ndarray,
    first_leaf: int,
    index: np.ndarray,
    queries: np.ndarray,
    chosen: np.ndarray,
    limit: np.ndarray,
    density: np.ndarray,
    share: bool,
    rank_bits: int,
    found: np.ndarray,
    radius: np.ndarray,
    pool: np.ndarray,
    keys: np.ndarray,
    integers: np.ndarray,
    reals: np.ndarray,
    corners: np.ndarray,
) -> None:
    keep_small()
    d, m = queries.shape[1], found.shape[1]
    lower, upper, point = corners[0], corners[1], corners[2]
    slots, stack, hits, best = integers[0], integers[1], integers[2], integers[3]
    # Squared radius times density: on a surface it is the same for neighbouring queries.
    spread = 0.0
    start, misses = min(0, m), 0  # a literal start would have `group_queries` compiled twice
    while start < len(chosen):
        stop, size, reach = start + 1, -1, 0.0
        if share and spread > 0.0 and misses < 3 and limit[chosen[start]] > m:
            stop, reach, latest = group_queries(
                queries, chosen, start, limit, density, m, spread, lower, upper
            )
            size = gather_pool(
                leaves, nodes, first_leaf, lower, upper, reach, -latest, pool, slots, stack
            )
        while start < stop:
            query = chosen[start]
            allowed = float(limit[query])
            for axis in range(d):
                point[axis] = queries[query, axis]
            count = -1
            if size >= 0:
                guess = min(1.12 * spread / density[query], reach)
                count = rank_pool(
                    pool, size, point, -allowed, guess, reach, m, rank_bits, keys, hits, best
                )
                if count == 0:
                    spread *= 1.5
                    misses += 1
                    break
            if count > 0:
                for k in range(m):
                    found[query, k] = index[slots[best[k]]]
                radius[query] = pool[d + 1, best[m - 1]]
                spread += 0.25 * (radius[query] * density[query] - spread)
            else:
                count = walk(
                    leaves, nodes, first_leaf, point, -allowed, radius[query], m, best, stack, reals
                )
                for k in range(m):
                    found[query, k] = index[best[k]] if k < count else -1
                radius[query] = reals[0, m - 1] if count == m else np.inf
                spread = radius[query] * density[query] if count == m else 0.0
            start += 1
            misses = 0
