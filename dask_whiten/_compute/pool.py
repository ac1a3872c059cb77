"""The quick way to search: one pool of candidates for a run of neighbouring queries.

The rows of ``pool`` are the candidates' coordinates, their weights, and their squared distances to
the current query. A weight is minus the rank, so a query may use those above its ``floor``.
"""

import numpy as np

from .jit import inlined
from .simd import (
    KEY_BLOCK,
    LANES,
    at_most,
    bit_count,
    count_below,
    keep_small,
    less,
    load,
    lowest_bit,
    maximum,
    splat,
    store,
    where_less,
)
from .tree import LEAF, box_gaps, closer

_GROUP = 32
_RANK_BITS = 9  # of a sort key
WORD = 7 * LANES  # candidates to a bit mask, which keeps clear of the sign bit


@inlined
def group_queries(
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
    keep_small()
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
def gather_pool(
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
        if size + LEAF + WORD > pool.shape[1]:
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
    for at in range(size, size + WORD, LANES):
        store(pool, d * pool.shape[1] + at, splat(-np.inf))
    return size


@inlined
def _within(pool: np.ndarray, at: int, threshold: float) -> int:
    mask = 0
    for i in range(0, WORD, LANES):
        mask |= at_most(load(pool, at + i), splat(threshold)) << i
    return mask


@inlined
def rank_pool(
    pool: np.ndarray,
    size: int,
    point: np.ndarray,
    floor: float,
    threshold: float,
    reach: float,
    m: int,
    rank_bits: int,
    keys: np.ndarray,
    hits: np.ndarray,
    best: np.ndarray,
) -> int:
    """Sort the pool's nearest into ``best``, starting from a guessed squared ``threshold``.

    Returns their count, 0 if fewer than m lie within ``reach``, or -1 if ties defeat the method.
    Every rank fits in ``rank_bits``.
    """
    d, room = len(point), pool.shape[1]
    gaps = (d + 1) * room
    x, y = splat(point[0]), splat(point[1])
    for word in range(0, size, WORD):
        for at in range(word, word + WORD, LANES):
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
        for word in range(0, size, WORD):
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

    # Distinct keys sort by counting, with no branches; one exact pass then mends them. A key has a
    # coarse distance, a coarse rank for the many ties of a grid, and a serial number.
    serial_bits = 0
    while count >> serial_bits:
        serial_bits += 1
    count, rank_shift = 0, max(rank_bits - _RANK_BITS, 0)
    scale = (1 << (31 - _RANK_BITS - serial_bits)) * 0.999 / threshold
    for word in range(0, size, WORD):
        mask = _within(pool, gaps + word, threshold)
        while mask:
            hit = word + lowest_bit(mask)
            hits[np.uint64(count)] = hit
            coarse = int(pool[d + 1, np.uint64(hit)] * scale)
            rank = int(-pool[d, np.uint64(hit)]) >> rank_shift
            keys[np.uint64(count)] = (coarse << _RANK_BITS | rank) << serial_bits | count
            count += 1
            mask &= mask - 1
    for i in range(KEY_BLOCK):
        keys[np.uint64(count + i)] = 2**31 - 1
    for i in range(count):
        place = count_below(keys, 0, keys[i])
        for block in range(KEY_BLOCK, count, KEY_BLOCK):
            place += count_below(keys, block, keys[i])
        best[np.uint64(place)] = hits[i]
    previous = previous_weight = -1.0
    for i in range(count):
        hit = best[i]
        gap, weight = pool[d + 1, np.uint64(hit)], pool[d, np.uint64(hit)]
        if (gap > previous) | ((gap == previous) & (weight < previous_weight)):
            previous, previous_weight = gap, weight
            continue
        k = i
        while k and closer(gap, weight, pool[d + 1, best[k - 1]], pool[d, best[k - 1]]):
            best[k] = best[k - 1]
            k -= 1
        best[k] = hit
    return count
