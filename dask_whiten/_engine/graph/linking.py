"""The graph of the halo exchange."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from ..._io.roles.schema import Schema
from ..tile import boxes, exchange, routing
from ..tile.bundle import Bundle, MemoryBundle
from ..tile.exchange import requests_by_owner
from ..tile.neighborhood import Neighborhood, export
from ..tile.scales import (
    Scales,
    coarse_probes,
    join_scales,
    near_probes,
    pooled_tile,
    prefixes_of,
    tiles_under,
)
from .allocator import reusing_memory
from .calls import Call, Kept
from .job import Job
from .tiling import Layout

PASSES = {"Search": 8, "Halo": 1, "Link": 1}
_SMALL = 2**21  # bytes: below this, the tasks that would cut a result cost more than moving it


class Links(NamedTuple):
    """Finished neighbour sets, for each batch of queries."""

    homes: list[int]
    batches: list[Bundle | None]  # None: the home tile's own rows
    searched: list[Bundle]
    linked: list[Bundle]
    drop_self: bool
    m: int
    atlas: Bundle

    def neighborhoods(self, job: Job, tiles: list[Any]) -> list[Call]:
        """Return a call for each batch, which gives its `Neighborhood` over ``tiles``."""
        job = job.scope("halo")  # a cluster may still know another call's tasks
        owners = [[tiles[owner] for owner in linked.meta["tiles"]] for linked in self.linked]
        if job.on_cluster:
            self._cut_out(job, tiles, owners)
        parts = zip(self.searched, self.linked, self.homes, owners, self.batches, strict=True)
        return [
            job.task("halo", k, Neighborhood, k, sets, linked, tiles[t], *rest, self.drop_self)
            for k, (sets, linked, t, *rest) in enumerate(parts)
        ]

    def _cut_out(self, job: Job, tiles: list[Any], owners: list[list[Any]]) -> None:
        """Put the halo's own rows in the place of each owner that would be fetched whole."""
        starts = self.atlas.read("head_offsets")
        for number, (owner, requests) in enumerate(requests_by_owner(self.linked)):
            if not _travels_whole(tile := tiles[owner]):
                continue
            # Those that did not ask the owner have only its head, so one piece serves them all.
            asked = [(k, j) for k, j in requests if owner in self.searched[k].meta["tiles"]]
            n_rows = sum(np.diff(self.linked[k].meta["offsets"][j : j + 2]) for k, j in asked)
            is_small = isinstance(tile, Kept) and n_rows * tile.n_bytes < _SMALL * tile.meta["n"]
            groups = [asked] if is_small and asked else [[request] for request in asked]
            slots = [[_section(job, self.linked, *r, "slots") for r in group] for group in groups]
            head = self.atlas.read("head_slot", *starts[owner : owner + 2])
            rows = job.task("halo.export", number, export, tile, head, slots)
            *pieces, others = (
                Call((job.name("halo.cut"), number, n), routing.piece, rows, n)
                for n in range(len(groups) + 1)
            )
            own = {r: piece for group, piece in zip(groups, pieces, strict=True) for r in group}
            for k, j in requests:
                owners[k][j] = own.get((k, j), others)


def _is_large(bundle: Bundle) -> bool:
    return isinstance(bundle, Kept) and bundle.n_bytes >= _SMALL


def _section(job: Job, askers: list[Bundle], k: int, j: int, name: str) -> list[Any]:
    """Request j of asker k: a bundle, and where it starts and stops in the array ``name``."""
    start, stop = askers[k].meta["offsets"][j : j + 2]
    if not _is_large(askers[k]):
        return [askers[k], start, stop]
    key = job.name(f"{name}.ask"), k, j
    return [Call(key, routing.piece, askers[k], j, (name,)), 0, stop - start]


def _travels_whole(tile: Any) -> bool:
    """Say whether it is in memory. Of a file or a store, a task reads only the rows it needs."""
    if isinstance(tile, Kept):
        return getattr(tile.step, "folder", None) is None
    return isinstance(tile, Call | MemoryBundle)


def connect(
    job: Job,
    layout: Layout,
    m: int,
    queries: Literal["earlier", "others"] | list[tuple[int, Bundle]],
) -> Links:
    """Find the exact ``m`` nearest neighbours among the layout's points.

    ``queries`` is "earlier" for each point among those before it in the order, "others" for each
    point among all the rest, or batches of new points from `tiling.batch`.
    """
    atlas, tiles, orders = layout.atlas, layout.tiles, layout.orders
    batches = [(t, None) for t in range(len(tiles))] if isinstance(queries, str) else queries
    drop_self = queries == "others"
    rule = exchange.SearchRule(layout.embedding, m + drop_self, queries == "earlier")
    shares = job.small("share", exchange.share_heads, atlas, rule)
    ends = [shares.read("ends", *shares.read("offsets", t, t + 2)) for t, _ in batches]

    found, sizes = [], [(tiles[t] if rows is None else rows).meta["n"] for t, rows in batches]
    for k, ((t, rows), n) in enumerate(zip(batches, job.n_parts(sizes), strict=True)):
        arguments = tiles[t], orders[t], rows, atlas, ends[k], rule
        parts = [
            Call((job.name("nearest.part"), k, j), _reusing, exchange.search_part, j, n, *arguments)
            for j in range(n if n > 1 else 0)
        ]
        found.append(job.task("nearest", k, _reusing, exchange.search, t, *arguments, parts))
    # The sets are large, and the exchange needs only the open rows and what they ask.
    thirds = {"search": exchange.sets_of, "open": exchange.open_rows_of, "asks": exchange.asks_of}
    steps = [
        job.step(name, k, thirds[name], all_) for k, all_ in enumerate(found) for name in thirds
    ]
    with job.as_one("Neighbours", PASSES):
        bundles = job.run("Search", steps)
        searched, opened, asking = bundles[::3], bundles[1::3], bundles[2::3]

        replies = _replies(job, layout, asking, rule)
        steps = [
            job.step("link", k, exchange.link, t, tiles[t].meta["n"], opened[k], replies[k], rule.m)
            for k, (t, _) in enumerate(batches)
        ]
        linked = job.run("Link", steps)
    job.release("open", "asks", "answer")
    homes, new = [t for t, _ in batches], [rows for _, rows in batches]
    return Links(homes, new, searched, linked, drop_self, m, atlas)


def _reusing(function: Callable[..., Any], *arguments: Any) -> Any:
    with reusing_memory():
        return function(*arguments)


def _replies(
    job: Job, layout: Layout, asking: list[Bundle], rule: exchange.SearchRule
) -> list[list]:
    """Have the tiles answer. Returns the replies that each batch gets, for `exchange.link`."""
    tasks, steps = requests_by_owner(asking), []
    for number, (owner, requests) in enumerate(tasks):
        asks = [_section(job, asking, k, j, "asks") for k, j in requests]
        arguments = layout.tiles[owner], layout.orders[owner], asks, rule
        steps.append(job.step("answer", number, exchange.answer, *arguments))
    replies: list[list] = [[] for _ in asking]
    for (owner, requests), answered in zip(tasks, job.run("Halo", steps), strict=True):
        for place, (k, j) in enumerate(requests):
            cut = Call((job.name("answer.cut"), k, j), exchange.reply, answered, place)
            replies[k].append([owner, cut, 0] if _is_large(answered) else [owner, answered, place])
    return replies


class Surroundings(NamedTuple):
    """Stands in for `Links`. ``schema`` describes the values of the tiles."""

    near: Links
    coarse: Links
    batches: list[Bundle]
    sought: list[Bundle]  # the batches themselves, or the boxes that cover them
    scales: Scales
    schema: Schema

    def neighborhoods(self, job: Job, tiles: list[Any]) -> list[Call]:
        if self.scales.nugget is not None:  # only the tiles that a set reaches run
            tiles = [
                job.task("pool", t, pooled_tile, x, self.schema, self.scales)
                for t, x in enumerate(tiles)
            ]
        near = self.near.neighborhoods(job.scope("near"), tiles)
        coarse = self.coarse.neighborhoods(job.scope("coarse"), tiles)
        return [
            job.task("halo", k, join_scales, *parts, self.scales)
            for k, parts in enumerate(zip(near, coarse, self.batches, self.sought, strict=True))
        ]


def surround(
    job: Job, layout: Layout, batches: list[tuple[int, Bundle]], scales: Scales, schema: Schema
) -> Surroundings:
    homes, rows = [home for home, _ in batches], [batch for _, batch in batches]

    def search(name: str, m: int, function: Any, arguments: list[tuple]) -> Links:
        scope = job.scope(name)
        steps = [
            scope.step("probe", k, function, *some, scales) for k, some in enumerate(arguments)
        ]
        return connect(scope, layout, m, list(zip(homes, scope.run("", steps), strict=True)))

    sought = rows if scales.boxing is None else _cover(job, layout, batches, scales.boxing)
    near = search("near", scales.m, near_probes, [(points,) for points in sought])
    hoods = near.neighborhoods(job.scope("gaps"), layout.tiles)
    arguments = []
    for hood, points, home in zip(hoods, sought, homes, strict=True):
        under = tiles_under(points, home)
        prefixes = [job.task("prefixes", t, prefixes_of, layout.orders[t], scales) for t in under]
        arguments.append((hood, points, prefixes))
    coarse = search("coarse", scales.n_candidates, coarse_probes, arguments)
    return Surroundings(near, coarse, rows, sought, scales, schema)


def _cover(
    job: Job, layout: Layout, batches: list[tuple[int, Bundle]], boxing: boxes.Boxing
) -> list[Bundle]:
    tiles = layout.tiles
    others: list[list[Call]] = [[] for _ in batches]
    if len(tiles) > 1:
        steps = [
            job.step("around", k, boxes.asks_around, t, tiles[t], batch, layout.atlas, boxing)
            for k, (t, batch) in enumerate(batches)
        ]
        for k, asks in enumerate(job.run("", steps)):
            for j, owner in enumerate(asks.meta["tiles"]):
                key = job.name("around.points"), k, j
                others[k].append(
                    Call(key, boxes.points_around, tiles[owner], asks, j, boxing.embedding)
                )
    steps = [
        job.step("boxes", k, boxes.cover_batch, tiles[t], batch, others[k], layout.atlas, boxing)
        for k, (t, batch) in enumerate(batches)
    ]
    covered = job.run("", steps)
    job.release("around")
    return covered
