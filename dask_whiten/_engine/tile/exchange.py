"""The halo exchange, one tile at a time: search, answer, link.

A tile searches its own points and its share of the heads, which bounds every query's radius. A
query asks each tile that its ball touches and that holds an unseen point early enough to count.
The true neighbours lie inside that ball, so merging the answers is exact after one round.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from ..._compute.columns import renumber
from ..._compute.halo import find_asks, merge_candidates
from ..._compute.order import count_earlier, scramble, sort_keys
from ..._compute.search import nearest
from ..._compute.tree import spatial_order
from .bundle import Bundle, MemoryBundle, Section, join, offsets_of
from .embedding import Embedding
from .neighborhood import part_of
from .ordering import N_PUBLISHED

_ASKS_PER_TASK = 250_000


class SearchRule(NamedTuple):
    embedding: Embedding
    m: int
    earlier: bool  # only points before the query count, and the queries are the tile's own


class _Points(NamedTuple):
    points: np.ndarray
    level: np.ndarray
    position: np.ndarray


def _own(tile: Bundle, order: Bundle, rule: SearchRule) -> _Points:
    return _Points(rule.embedding(tile.read("coords")), order.read("level"), tile.read("position"))


def _heads(atlas: Bundle, index: np.ndarray) -> _Points:
    return _Points(*(atlas.read(f"head_{name}")[index] for name in _Points._fields))


def _joined(*sets: _Points) -> _Points:
    return _Points(*(np.concatenate(columns) for columns in zip(*sets, strict=True)))


def _inverse(order: np.ndarray) -> np.ndarray:
    rank = np.empty(len(order), np.int64)
    rank[order] = np.arange(len(order))
    return rank


def _owners(atlas: Bundle, heads: np.ndarray) -> np.ndarray:
    return np.searchsorted(atlas.read("head_offsets"), heads, side="right") - 1


def share_heads(atlas: Bundle, rule: SearchRule) -> MemoryBundle:
    """Give each tile a prefix of the head of every tile that is near to its own head."""
    offsets = atlas.read("head_offsets")
    owner = _owners(atlas, np.arange(offsets[-1]))
    published = np.flatnonzero(np.arange(offsets[-1]) - offsets[owner] < N_PUBLISHED)
    published = published[spatial_order(atlas.read("head_points")[published])]
    heads = _heads(atlas, published)
    rank = _inverse(sort_keys(heads.level, heads.position))
    limit = rank if rule.earlier else np.full(len(rank), len(rank))
    found, _ = nearest(heads.points, rank, heads.points, limit, rule.m, own=rule.earlier)
    by_tile = np.argsort(published)
    shares = []
    for tile, rows in enumerate(
        np.split(by_tile, np.searchsorted(published[by_tile], offsets[1:-1]))
    ):
        near = np.unique(found[rows])
        near = np.sort(published[near[near >= 0]])
        near = near[owner[near] != tile]
        shares.append(near[np.diff(owner[near], append=-1) != 0])  # the last of each prefix
    return MemoryBundle({"ends": np.concatenate(shares), "offsets": offsets_of(map(len, shares))})


def _share(atlas: Bundle, ends: np.ndarray) -> np.ndarray:
    starts = atlas.read("head_offsets")[_owners(atlas, ends)]
    lengths = ends + 1 - starts
    return np.repeat(starts - offsets_of(lengths)[:-1], lengths) + np.arange(lengths.sum())


def _first_unseen(atlas: Bundle, ends: np.ndarray, home: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the keys of each tile's first point outside the share, and first unpublished one.

    The second is for the home tile's head, which `share_heads` compared with every published point.
    """
    offsets = atlas.read("head_offsets")
    unseen = np.array([offsets[:-1], offsets[:-1] + N_PUBLISHED])
    unseen[0, _owners(atlas, ends)] = ends + 1
    exhausted = unseen >= offsets[1:]
    exhausted[:, home] = True
    keys = _heads(atlas, np.where(exhausted, 0, unseen))
    return np.where(exhausted, np.nan, keys.level), scramble(keys.position)


class _Posed(NamedTuple):
    """The points that a tile has seen, its own first, and the queries with their keys."""

    seen: _Points
    tie: np.ndarray
    rank: np.ndarray
    queries: _Points
    limit: np.ndarray

    def nearest(self, rule: SearchRule, rows: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        arguments = self.seen.points, self.rank, self.queries.points, self.limit, rule.m
        return nearest(*arguments, own=rule.earlier, rows=rows)


def _pose(
    tile: Bundle,
    order: Bundle,
    batch: Bundle | None,
    atlas: Bundle,
    ends: np.ndarray,
    rule: SearchRule,
) -> _Posed:
    own, heads = _own(tile, order, rule), _heads(atlas, _share(atlas, ends))
    seen, n = _joined(own, heads), len(own.points)
    tie = scramble(seen.position)
    own_order, head_order = order.read("order"), sort_keys(heads.level, heads.position)
    places = count_earlier(
        own.level[own_order], tie[own_order], heads.level[head_order], tie[n:][head_order]
    )
    rank = _inverse(np.insert(own_order, places, n + head_order))

    queries = own.points if batch is None else rule.embedding(batch.read("coords"))
    q = len(queries)
    if rule.earlier:
        limit, level, position = rank[:n], own.level, own.position
    else:
        limit, level, position = np.full(q, len(rank)), np.full(q, -np.inf), np.zeros(q, np.int64)
        if batch is not None and "floor" in batch.names:  # only the points above a level count
            level, first = batch.read("floor"), scramble(position)
            limit = count_earlier(own.level[own_order], tie[own_order], level, first)
            limit += count_earlier(heads.level[head_order], tie[n:][head_order], level, first)
    return _Posed(seen, tie, rank, _Points(queries, level, position), limit)


def search_part(k: int, n_parts: int, *problem: Any) -> tuple[np.ndarray, np.ndarray]:
    """Do the first half of `search`, for a part of the queries."""
    posed = _pose(*problem)
    return posed.nearest(problem[-1], part_of(len(posed.limit), k, n_parts))


def search(
    home: int,
    tile: Bundle,
    order: Bundle,
    batch: Bundle | None,
    atlas: Bundle,
    ends: np.ndarray,
    rule: SearchRule,
    parts: list[tuple[np.ndarray, np.ndarray]],
) -> MemoryBundle:
    """Search at home for ``batch``, or for the tile's own points, and write down what to ask.

    ``parts`` has the results of `search_part`, if that has done the searching.
    """
    if parts and len(atlas.read("boxes")) == 1:
        return _alone(np.concatenate([found for found, _ in parts]))
    posed, share, n = (
        _pose(tile, order, batch, atlas, ends, rule),
        _share(atlas, ends),
        tile.meta["n"],
    )
    seen, tie, rank, (queries, level, position), _ = posed
    found, radius = map(np.concatenate, zip(*parts, strict=True)) if parts else posed.nearest(rule)
    if len(atlas.read("boxes")) == 1:
        return _alone(found)

    q = len(queries)
    is_head = np.zeros(q, np.uint8)
    if rule.earlier:
        is_head[order.read("order", 0, N_PUBLISHED)] = 1
    is_open, asks = np.empty(q, bool), np.empty((q // 2 + 1024, 2), np.int64)
    query_tie = tie[:n] if rule.earlier else scramble(position)
    arguments = (
        *(atlas.read(name) for name in ("axis", "cut", "child", "boxes")),
        *(*_first_unseen(atlas, ends, home), seen.level, tie, n),
        *(queries, level, query_tie, is_head, found, radius, is_open),
    )
    stack = np.empty(len(atlas.read("axis")) + 1, np.int64)
    while (n_asks := find_asks(*arguments, asks, stack)) > len(asks):
        asks = np.empty((n_asks, 2), np.int64)
    asker, asked = asks[np.argsort(asks[:n_asks, 1], kind="stable")].T
    tiles, counts = np.unique(asked, return_counts=True)
    rows = np.flatnonzero(is_open)
    # The open rows take the points that they have found along, so that `link` needs no tile.
    picks = found[rows]
    used = renumber(picks, len(rank))
    theirs = share[used[used >= n] - n]
    address = _owners(atlas, theirs) << 32 | atlas.read("head_slot")[theirs]
    arrays = {
        "neighbors": found,
        **{f"table_{name}": column[used] for name, column in seen._asdict().items()},
        "table_address": np.append(home << 32 | used[used < n], address),
        "open_rows": rows,
        "open_points": queries[rows],
        "open_neighbors": picks,
        "askers": np.searchsorted(rows, asker),
        "asks": np.column_stack([queries[asker], radius[asker], level[asker], position[asker]]),
    }
    return MemoryBundle(arrays, {"tiles": tiles.tolist(), "offsets": offsets_of(counts).tolist()})


def _alone(found: np.ndarray) -> MemoryBundle:
    """The only tile has nobody to ask."""
    return MemoryBundle({"neighbors": found}, {"tiles": [], "offsets": [0]})


def sets_of(searched: Bundle) -> MemoryBundle:
    return searched.load(["neighbors"])


def open_rows_of(searched: Bundle) -> MemoryBundle:
    names = (name for name in searched.names if name not in ("neighbors", "asks"))
    return MemoryBundle({name: searched.read(name) for name in names}, searched.meta)


def asks_of(searched: Bundle) -> MemoryBundle:
    arrays = {"asks": searched.read("asks")} if "asks" in searched.names else {}
    return MemoryBundle(arrays, searched.meta)


def answer(tile: Bundle, order: Bundle, requests: list[Section], rule: SearchRule) -> MemoryBundle:
    """Answer each request with a table of candidate points, and each query's picks from it."""
    asks = join(requests, "asks")
    radius, level, position = (np.ascontiguousarray(column) for column in asks[:, -3:].T)
    if (near := tile.near(rule.embedding, asks[:, :-3], radius)) is None:
        own, own_order = _own(tile, order, rule), order.read("order")
    else:
        points = rule.embedding(tile.take("coords", near))
        own = _Points(points, order.take("level", near), tile.take("position", near))
        own_order = sort_keys(own.level, own.position)
    own_tie, tie = scramble(own.position[own_order]), scramble(position.astype(np.int64))
    limit = count_earlier(own.level[own_order], own_tie, level, tie)
    queries = np.ascontiguousarray(asks[:, :-3])
    found, _ = nearest(own.points, _inverse(own_order), queries, limit, rule.m, radius)

    offsets = offsets_of(stop - start for _, start, stop in requests)
    tables = [renumber(picks, len(own_order)) for picks in np.split(found, offsets[1:-1])]
    slot = np.concatenate(tables)
    columns = (column[slot] for column in own)
    table = np.column_stack([*columns, slot if near is None else near[slot]])
    meta = {"picks": offsets.tolist(), "table": offsets_of(map(len, tables)).tolist()}
    return MemoryBundle({"picks": found, "table": table}, meta)


def reply(answered: Bundle, k: int) -> MemoryBundle:
    """Return the answer to request ``k`` alone."""
    arrays = {
        name: answered.read(name, *answered.meta[name][k : k + 2]).copy() for name in answered.names
    }
    return MemoryBundle(arrays, {name: [0, len(array)] for name, array in arrays.items()})


def link(
    home: int, n: int, searched: Bundle, replies: list[tuple[int, Bundle, int]], m: int
) -> MemoryBundle:
    """Merge the answers into the open rows. ``replies`` are (tile, its answer, which request).

    Their neighbours then count through the tile's ``n`` rows and on through its *halo*: the rows
    ``slots[offsets[k]:offsets[k + 1]]`` of ``tiles[k]``, for each k in turn.
    """
    if not searched.names:
        nothing = np.empty(0, np.int64)
        return MemoryBundle({"rows": nothing, "slots": nothing}, searched.meta)
    sets = [_Points(*(searched.read(f"table_{name}") for name in _Points._fields))]
    addresses = [searched.read("table_address")]
    answers, size = [np.empty((0, m), np.int32)], len(addresses[0])
    for owner, answered, k in replies:
        table, picks = (
            answered.read(name, *answered.meta[name][k : k + 2]) for name in ("table", "picks")
        )
        sets.append(_Points(table[:, :-3], table[:, -3], table[:, -2].astype(np.int64)))
        addresses.append(owner << 32 | table[:, -1].astype(np.int64))
        answers.append(np.where(picks < 0, picks, picks + np.int32(size)))
        size += len(table)
    known, found = _joined(*sets), searched.read("open_neighbors").copy()
    merge_candidates(
        np.ascontiguousarray(known.points),
        known.level,
        scramble(known.position),
        searched.read("open_points"),
        found,
        searched.read("askers"),
        np.concatenate(answers),
        np.empty(m, np.int32),
    )

    address = np.concatenate(addresses)[renumber(found, size)]
    foreign, index = address >> 32 != home, address & 0xFFFFFFFF
    halo, number = np.unique(address[foreign], return_inverse=True)
    index[foreign] = n + number
    found = np.append(index, -1).astype(np.int32)[found]
    tiles, counts = np.unique(halo >> 32, return_counts=True)
    arrays = {"rows": searched.read("open_rows"), "neighbors": found, "slots": halo & 0xFFFFFFFF}
    return MemoryBundle(arrays, {"tiles": tiles.tolist(), "offsets": offsets_of(counts).tolist()})


def requests_by_owner(askers: list[Bundle]) -> list[tuple[int, list[tuple[int, int]]]]:
    """Group the requests by the tile asked, and cut each tile's into tasks of bounded size.

    A request is (k, j): the j-th of asker k.
    """
    by_owner = defaultdict(list)
    for k, bundle in enumerate(askers):
        offsets = bundle.meta["offsets"]
        for j, owner in enumerate(bundle.meta["tiles"]):
            by_owner[owner].append((k, j, offsets[j + 1] - offsets[j]))
    tasks: list[tuple[int, list]] = []
    for owner in sorted(by_owner):
        room = 0
        for k, j, size in by_owner[owner]:
            if size > room:
                tasks.append((owner, []))
                room = _ASKS_PER_TASK
            tasks[-1][1].append((k, j))
            room -= size
    return tasks
