"""The graph of the halo exchange."""

from collections import defaultdict
from typing import Literal, NamedTuple

from ..tile import exchange
from ..tile.bundle import Bundle
from ..tile.neighborhood import Neighborhood
from .calls import Call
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

    def neighborhoods(self, job: Job, tiles: list[Bundle]) -> list[Call]:
        """One call for each batch, giving its `Neighborhood` over ``tiles``."""
        return [
            job.task(
                "halo",
                k,
                Neighborhood,
                k,
                self.searched[k],
                linked,
                tiles[self.homes[k]],
                [tiles[owner] for owner in linked.meta["tiles"]],
                self.batches[k],
                self.drop_self,
            )
            for k, linked in enumerate(self.linked)
        ]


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

    steps = [
        job.step("search", k, exchange.search, t, tiles[t], orders[t], rows, atlas, ends[k], rule)
        for k, (t, rows) in enumerate(batches)
    ]
    searched = job.run("Neighbours", steps)

    steps, replies = [], defaultdict(list)
    for owner, requests in _requests(searched):
        senders = [searched[k] for k, _ in requests]
        spans = tuple(span for _, span in requests)
        for place, (k, _) in enumerate(requests):
            replies[k].append((owner, len(steps), place))
        arguments = tiles[owner], orders[owner], senders, spans, rule
        steps.append(job.step("answer", len(steps), exchange.answer, *arguments))
    answers = job.run("Halo", steps)

    steps = []
    for k, (t, _) in enumerate(batches):
        mine = [[owner, answers[number], place] for owner, number, place in replies[k]]
        linking = tiles[t], orders[t], searched[k], mine, atlas, ends[k], rule
        steps.append(job.step("link", k, exchange.link, *linking))
    linked = job.run("Link", steps)
    job.release("answer")
    return Links(
        [t for t, _ in batches], [rows for _, rows in batches], searched, linked, drop_self
    )


def _requests(searched: list[Bundle]) -> list[tuple[int, list[tuple[int, tuple[int, int]]]]]:
    """Group the requests by the tile asked, and cut each tile's into tasks of bounded size."""
    by_owner = defaultdict(list)
    for k, bundle in enumerate(searched):
        offsets = bundle.meta["offsets"]
        for owner, start, stop in zip(bundle.meta["tiles"], offsets, offsets[1:], strict=False):
            by_owner[owner].append((k, (start, stop)))
    tasks: list[tuple[int, list]] = []
    for owner in sorted(by_owner):
        room = 0
        for k, (start, stop) in by_owner[owner]:
            if stop - start > room:
                tasks.append((owner, []))
                room = _ASKS_PER_TASK
            tasks[-1][1].append((k, (start, stop)))
            room -= stop - start
    return tasks
