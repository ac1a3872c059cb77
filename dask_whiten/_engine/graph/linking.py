"""The graph of the halo exchange."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from ..tile import exchange, routing
from ..tile.bundle import Bundle, MemoryBundle
from ..tile.neighborhood import Neighborhood, export
from .allocator import reusing_memory
from .calls import Call, Kept
from .job import Job
from .tiling import Layout

_ASKS_PER_TASK = 250_000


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
        """One call for each batch, giving its `Neighborhood` over ``tiles``."""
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
        ask, cut = job.name("halo.ask"), job.name("halo.cut")
        for number, (owner, requests) in enumerate(_requests(self.linked)):
            if not _travels_whole(tiles[owner]):
                continue
            # Those that did not ask the owner have only its head, so one piece serves them all.
            asked = [(k, j) for k, j in requests if owner in self.searched[k].meta["tiles"]]
            slots: list[Any] = [
                Call((ask, k, j), routing.piece, self.linked[k], j, ("slots",)) for k, j in asked
            ]
            slots.append(np.sort(self.atlas.read("head_slot", *starts[owner : owner + 2])))
            rows = job.task("halo.export", number, export, tiles[owner], slots)
            pieces = [Call((cut, number, n), routing.piece, rows, n) for n in range(len(slots))]
            own = dict(zip(asked, pieces, strict=False))
            for k, j in requests:
                owners[k][j] = own.get((k, j), pieces[-1])


def _travels_whole(tile: Any) -> bool:
    """Whether it is in memory. Of a file or a store, a task reads just the rows that it needs."""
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
    rule = exchange.Rule(layout.embedding, m + drop_self, queries == "earlier")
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
    # The sets are large, and the exchange needs only the open rows.
    halves = ("search", exchange.sets_of), ("open", exchange.open_rows_of)
    steps = [job.step(name, k, half, both) for k, both in enumerate(found) for name, half in halves]
    bundles = job.run("Neighbours", steps)
    searched, opened = bundles[::2], bundles[1::2]

    replies = _replies(job, layout, opened, rule)
    steps = [
        job.step("link", k, exchange.link, t, tiles[t].meta["n"], opened[k], replies[k], rule.m)
        for k, (t, _) in enumerate(batches)
    ]
    linked = job.run("Link", steps)
    job.release("open", "answer")
    homes, rows = [t for t, _ in batches], [rows for _, rows in batches]
    return Links(homes, rows, searched, linked, drop_self, m, atlas)


def _reusing(function: Callable[..., Any], *arguments: Any) -> Any:
    with reusing_memory():
        return function(*arguments)


def _replies(job: Job, layout: Layout, opened: list[Bundle], rule: exchange.Rule) -> list[list]:
    """Have the tiles answer. Returns the replies that each batch gets, for `exchange.link`."""
    tasks, steps = _requests(opened), []
    for number, (owner, requests) in enumerate(tasks):
        askers: list[Any] = [opened[k] for k, _ in requests]
        spans = [opened[k].meta["offsets"][j : j + 2] for k, j in requests]
        if job.on_workers:
            name = job.name("answer.ask")
            askers = [
                Call((name, k, j), routing.piece, opened[k], j, ("asks",)) for k, j in requests
            ]
            spans = [(0, stop - start) for start, stop in spans]
        arguments = layout.tiles[owner], layout.orders[owner], askers, tuple(map(tuple, spans))
        steps.append(job.step("answer", number, exchange.answer, *arguments, rule))
    replies: list[list] = [[] for _ in opened]
    for (owner, requests), answered in zip(tasks, job.run("Halo", steps), strict=True):
        for place, (k, j) in enumerate(requests):
            if job.on_workers:
                cut = Call((job.name("answer.cut"), k, j), exchange.reply, answered, place)
            replies[k].append([owner, cut, 0] if job.on_workers else [owner, answered, place])
    return replies


def _requests(askers: list[Bundle]) -> list[tuple[int, list[tuple[int, int]]]]:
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
