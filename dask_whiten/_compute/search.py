"""Exact nearest neighbours among the points that come early enough in an order.

Neighbouring queries share one list of candidates, and each picks its own from that list with
vector operations. A query for which the list proves too short, or too full of ties, walks the tree
alone. Both ways give the brute-force answer, with a tie in distance going to the earlier point.
"""

import numpy as np

from .jit import inlined, kernel
from .simd import (
    KEY_BLOCK,
    LANES,
    aligned,
    at_most,
    bit_count,
    count_below,
    less,
    load,
    lowest_bit,
    maximum,
    splat,
    store,
    where_less,
)
from .tree import LEAF, box_gaps, build_tree, point_gaps

_INDEX_BITS = 10  # a sort key ends with the candidate's index, which bounds m
_GROUP = 32
_WINDOW = 9 * LEAF
_STACK = 16 * LANES
_WORD = 7 * LANES  # candidates to a bit mask, which keeps clear of the sign bit


def nearest(
    points: np.ndarray,
    rank: np.ndarray,
    queries: np.ndarray,
    limit: np.ndarray,
    m: int,
    bound: np.ndarray | None = None,
    own: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Find each query's ``m`` nearest points among those whose rank is below its ``limit``.

    ``points`` (n, d) and ``queries`` (q, d) should be in spatial order, with d >= 2. ``rank`` (n,)
    is a permutation. Points farther than a query's squared ``bound`` are left out. ``own`` says
    that query i is point i, which makes the search quicker where the density is uneven.

    Returns indices into ``points``, (q, m), nearest first and padded with -1, and the squared
    distance to the last of them, (q,), which is infinite for a padded row.
    """
    d = points.shape[1]
    found = np.empty((len(queries), m), np.int32)
    radius = np.full(len(queries), np.inf) if bound is None else bound.copy()
    room = _WORD * (m // 3 + 12) * min(d - 1, 3)
    work = (
        aligned((d + 2) * room).reshape(d + 2, room),
        aligned(2**_INDEX_BITS + KEY_BLOCK, np.int32),
        np.empty((4, room), np.int64),
        np.empty((4, max(m, _STACK))),
    )
    index, waiting = np.arange(len(points), dtype=np.int32), np.arange(len(queries))
    weight = -rank.astype(np.float64)  # a box's top weight then names its earliest point
    density = limit.astype(np.float64)  # of the points open to each query, up to a local factor
    while len(waiting):
        # Halving the points each round keeps at least half of a tree open to its queries.
        size = len(index) // 2 if len(index) > 4 * LEAF else -1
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
            _search(*tree, index, queries, chosen, limit, density, share, found, radius, *work)
            waiting = np.compress(~late, waiting)
        if len(waiting):
            keep = np.flatnonzero(weight > -size)
            points, weight, index = points.take(keep, axis=0), weight[keep], index[keep]
    return found, radius


@kernel
def _count_nearby(
    leaves: np.ndarray, index: np.ndarray, chosen: np.ndarray, limit: np.ndarray, counts: np.ndarray
) -> None:
    """Count the points open to each query among the _WINDOW around it in spatial order."""
    d, width, place = leaves.shape[1] - 1, _WINDOW // LEAF, 0
    for query in chosen:
        while index[place] < query:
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
    found: np.ndarray,
    radius: np.ndarray,
    pool: np.ndarray,
    keys: np.ndarray,
    integers: np.ndarray,
    reals: np.ndarray,
) -> None:
    d, m = queries.shape[1], found.shape[1]
    lower, upper, point = np.empty(d), np.empty(d), np.empty(d)
    slots, stack, hits, best = integers[0], integers[1], integers[2], integers[3]
    # Squared radius times density: on a surface it is the same for neighbouring queries.
    spread = 0.0
    start = misses = 0
    while start < len(chosen):
        stop, size, reach = start + 1, -1, 0.0
        if share and spread > 0.0 and misses < 3 and limit[chosen[start]] > m:
            stop, reach, latest = _group(
                queries, chosen, start, limit, density, m, spread, lower, upper
            )
            size = _gather(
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
                count = _rank_pool(pool, size, point, -allowed, guess, reach, m, keys, hits, best)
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
                count = _walk(
                    leaves, nodes, first_leaf, point, -allowed, radius[query], m, best, stack, reals
                )
                for k in range(m):
                    found[query, k] = index[best[k]] if k < count else -1
                radius[query] = reals[0, m - 1] if count == m else np.inf
                spread = radius[query] * density[query] if count == m else 0.0
            start += 1
            misses = 0


@inlined
def _group(
    queries: np.ndarray,
    chosen: np.ndarray,
    start: int,
    limit: np.ndarray,
    density: np.ndarray,
    m: int,
    spread: float,
    lower: np.ndarray,
    upper: np.ndarray,
) -> tuple[int, float, float]:
    """Box a run of close queries. Returns its end, a squared reach, and its largest limit."""
    least, most = density[chosen[start]], limit[chosen[start]]
    for axis in range(len(lower)):
        lower[axis] = upper[axis] = queries[chosen[start], axis]
    stop = start + 1
    while stop < min(start + _GROUP, len(chosen)):
        query = chosen[stop]
        diagonal = 0.0
        for axis in range(len(lower)):
            value = queries[query, axis]
            diagonal += (max(upper[axis], value) - min(lower[axis], value)) ** 2
        if diagonal * density[query] > 6.0 * spread or limit[query] <= m:
            break
        for axis in range(len(lower)):
            value = queries[query, axis]
            lower[axis], upper[axis] = min(lower[axis], value), max(upper[axis], value)
        least, most = min(least, density[query]), max(most, limit[query])
        stop += 1
    return stop, 1.35 * spread / least, float(most)


@inlined
def _gather(
    leaves: np.ndarray,
    nodes: np.ndarray,
    first_leaf: int,
    lower: np.ndarray,
    upper: np.ndarray,
    reach: float,
    floor: float,
    pool: np.ndarray,
    slots: np.ndarray,
    stack: np.ndarray,
) -> int:
    """Pool the points above ``floor`` within ``reach`` of a box. Returns their count, or -1."""
    d = len(lower)
    stack[0] = 0
    depth, size = 1, 0
    while depth:
        depth -= 1
        node = stack[depth]
        if node < first_leaf:
            near = at_most(box_gaps(nodes, node, lower, upper), splat(reach))
            near &= less(splat(floor), load(nodes, (node * (2 * d + 1) + 2 * d) * LANES))
            while near:
                stack[depth] = node * LANES + 1 + lowest_bit(near)
                depth += 1
                near &= near - 1
            continue
        if size + LEAF + _WORD > pool.shape[1]:
            return -1
        leaf, near = node - first_leaf, 0
        for half in range(0, LEAF, LANES):
            at = leaf * (d + 1) * LEAF + half
            total = splat(0.0)
            for axis in range(d):
                value = load(leaves, at + axis * LEAF)
                gap = maximum(value - splat(upper[axis]), splat(lower[axis]) - value)
                gap = maximum(gap, splat(0.0))
                total = total + gap * gap
            early = less(splat(floor), load(leaves, at + d * LEAF))
            near |= (at_most(total, splat(reach)) & early) << half
        while near:
            lane, place = np.uint64(lowest_bit(near)), np.uint64(size)
            pool[0, place], pool[1, place] = leaves[leaf, 0, lane], leaves[leaf, 1, lane]
            pool[2, place] = leaves[leaf, 2, lane]
            for row in range(3, d + 1):
                pool[row, place] = leaves[leaf, row, lane]
            slots[place] = leaf * LEAF + np.int64(lane)
            size += 1
            near &= near - 1
    for at in range(size, size + _WORD, LANES):
        store(pool, d * pool.shape[1] + at, splat(-np.inf))
    return size


@inlined
def _within(pool: np.ndarray, at: int, threshold: float) -> int:
    mask = 0
    for i in range(0, _WORD, LANES):
        mask |= at_most(load(pool, at + i), splat(threshold)) << i
    return mask


@inlined
def _rank_pool(
    pool: np.ndarray,
    size: int,
    point: np.ndarray,
    floor: float,
    threshold: float,
    reach: float,
    m: int,
    keys: np.ndarray,
    hits: np.ndarray,
    best: np.ndarray,
) -> int:
    """Sort the pool's nearest into ``best``, starting from a guessed squared ``threshold``.

    Returns their count, 0 if fewer than m lie within ``reach``, or -1 if ties defeat the method.
    """
    d, room = len(point), pool.shape[1]
    gaps = (d + 1) * room
    x, y = splat(point[0]), splat(point[1])
    for word in range(0, size, _WORD):
        for at in range(word, word + _WORD, LANES):
            dx, dy = load(pool, at) - x, load(pool, room + at) - y
            total = dx * dx + dy * dy
            for axis in range(2, d):
                dz = load(pool, axis * room + at) - splat(point[axis])
                total = total + dz * dz
            total = where_less(splat(floor), load(pool, d * room + at), total, splat(np.inf))
            store(pool, gaps + at, total)

    short, long, tries = 0.0, np.inf, 0
    while True:
        count = 0
        for word in range(0, size, _WORD):
            count += bit_count(_within(pool, gaps + word, threshold))
        if m <= count <= m + (m >> 2) + 8:
            break
        tries += 1
        if count < m and threshold >= reach:
            return 0
        if tries > 8:
            return -1
        short, long = (threshold, long) if count < m else (short, threshold)
        threshold *= (1.12 * m + 1.0) / (count + 1.0)
        threshold = min(threshold if short < threshold < long else (short + long) / 2, reach)
    if not 1e-290 < threshold < np.inf:
        return -1

    # Coarse distinct keys sort by counting, with no branches; one exact pass then mends them.
    count = 0
    scale = 2.0 ** (30 - _INDEX_BITS) / threshold
    for word in range(0, size, _WORD):
        mask = _within(pool, gaps + word, threshold)
        while mask:
            hit = word + lowest_bit(mask)
            hits[np.uint64(count)] = hit
            keys[np.uint64(count)] = int(pool[d + 1, np.uint64(hit)] * scale) << _INDEX_BITS | count
            count += 1
            mask &= mask - 1
    for i in range(KEY_BLOCK):
        keys[np.uint64(count + i)] = 2**31 - 1
    for i in range(count):
        place = count_below(keys, 0, keys[i])
        for block in range(KEY_BLOCK, count, KEY_BLOCK):
            place += count_below(keys, block, keys[i])
        best[np.uint64(place)] = hits[i]
    previous = -1.0
    for i in range(count):
        hit = best[i]
        gap = pool[d + 1, np.uint64(hit)]
        if gap > previous:
            previous = gap
            continue
        k = i
        while k and _closer(gap, pool[d, hit], pool[d + 1, best[k - 1]], pool[d, best[k - 1]]):
            best[k] = best[k - 1]
            k -= 1
        best[k] = hit
    return count


@inlined
def _closer(gap: float, weight: float, other_gap: float, other_weight: float) -> bool:
    return gap < other_gap or (gap == other_gap and weight > other_weight)


@inlined
def _walk(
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
        if node and not _closer(reals[2, depth], _top(nodes, node), bound, last_weight):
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
                while k > base and _closer(reals[2, k - 1], _top(nodes, stack[k - 1]), gap, weight):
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
                if not _closer(gap, weight, bound, last_weight):
                    continue
                count = min(count + 1, m)
                k = count - 1
                while k and _closer(gap, weight, reals[0, k - 1], reals[1, k - 1]):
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
