"""Cutting scanned rows into ordered tiles, and sending other rows to existing tiles."""

from typing import Any, NamedTuple

from ..._base.records import record
from ..tile import ordering, tiles
from ..tile.bundle import Bundle, offsets_of
from ..tile.embedding import Embedding
from ..tile.tiles import PLAN_ARRAYS, sample_stride
from .calls import Call
from .job import Job, revive
from .scan import Scan
from .shuffle import shuffle

_COUNTS_PER_TASK = 8


@record("layout")
class Layout(NamedTuple):
    """Ordered tiles."""

    embedding: Embedding
    atlas: Bundle  # on the client
    tiles: list[Bundle]
    orders: list[Bundle]

    @property
    def sizes(self) -> list[int]:
        return [tile.meta["n"] for tile in self.tiles]

    def gathered(self) -> "Layout":
        """Return a copy in this process's memory, which can be pickled."""
        revive([*self.tiles, *self.orders])
        return self._replace(
            tiles=[tile.load() for tile in self.tiles],
            orders=[order.load(("level", "order")) for order in self.orders],
        )


def arrange(job: Job, scanned: Scan, embedding: Embedding, how: str, tile_size: int) -> Layout:
    """Tile the rows and order them. ``how`` is "maxmin", "exact", "given" or "hash"."""
    n_tiles = -(-scanned.n_kept // tile_size)
    stride = sample_stride(scanned.n_kept, n_tiles)
    samples = [
        job.task("sample", k, tiles.sample_part, part, placement.first_position, stride)
        for k, (part, placement) in enumerate(zip(scanned.parts, scanned.placements, strict=True))
    ]
    with job.as_one("Order", {"Split": 1, "Tile": 2, "Order": 3}):
        plan = job.small("plan", tiles.plan_from_samples, samples, embedding, n_tiles)
        steps = [
            job.step("tile", t, tiles.build_tile, *receiver, embedding)
            for t, receiver in enumerate(_route(job, scanned, plan, embedding))
        ]
        # An offer or a head is taken while its tile is at hand, and not fetched from disk again.
        n = len(steps)
        if how == "maxmin" and n > 1:
            steps += [
                job.step("tile.offer", t, ordering.offer, steps[t], embedding) for t in range(n)
            ]
        built = job.run("Tile", steps)
        job.release("split")
        steps = _order_steps(job, built[:n], built[n:], embedding, how)
        steps += [job.step("order.head", t, ordering.publish, steps[t]) for t in range(n)]
        orders = job.run("Order", steps)
        atlas = job.small("atlas", ordering.make_atlas, plan, orders[n:])
    job.release("tile.offer", "order.head", "exact")
    return Layout(embedding, atlas, built[:n], orders[:n])


def _route(job: Job, scanned: Scan, plan: Bundle, embedding: Embedding) -> list[tuple[Any, int]]:
    steps = [
        job.step("split", k, tiles.split_part, part, placement, plan, embedding)
        for k, (part, placement) in enumerate(zip(scanned.parts, scanned.placements, strict=True))
    ]
    n = plan.meta["n_tiles"]
    # Workers would spill whole senders, if those had to wait for a later graph to cut them up.
    senders = steps if job.on_workers else job.run("Split", steps)
    width = scanned.schema.n_dimensions + len(scanned.schema.value_columns) + 1
    return shuffle(job, "split", senders, n, n_bytes=8 * width * scanned.n_kept)


def _order_steps(
    job: Job, built: list[Bundle], offers: list[Bundle], embedding: Embedding, how: str
) -> list[Call]:
    extra: list[tuple] = [()] * len(built)
    if how == "given":
        function = ordering.order_as_given
    elif how == "hash":
        function = ordering.order_by_hash
    elif len(built) == 1:
        function = ordering.order_alone
    elif how == "exact":
        (levels,) = job.run("", [job.step("exact", 0, ordering.exact_levels, built, embedding)])
        function = ordering.order_from_levels  # type: ignore[assignment]
        extra = [(levels, int(start)) for start in offsets_of(t.meta["n"] for t in built)[:-1]]
    else:
        skeleton = job.small("skeleton", ordering.make_skeleton, offers)
        function = ordering.order_from_skeleton  # type: ignore[assignment]
        extra = [(skeleton, t) for t in range(len(built))]
    return [job.step("order", t, function, b, embedding, *extra[t]) for t, b in enumerate(built)]


def _plan_of(layout: Layout) -> Bundle:
    return layout.atlas.load(PLAN_ARRAYS)


def retile(job: Job, scanned: Scan, layout: Layout) -> Layout | None:
    """Put other columns into an existing layout. Returns None if the points are not the same."""
    receivers = _route(job, scanned, _plan_of(layout), layout.embedding)
    steps = [
        job.step("tile", t, tiles.rebuild_tile, *receiver, tile)
        for t, (receiver, tile) in enumerate(zip(receivers, layout.tiles, strict=True))
    ]
    built = job.run("Tile", steps)
    job.release("split")
    return layout._replace(tiles=built) if all(tile.meta["same"] for tile in built) else None


def batch(job: Job, scanned: Scan, layout: Layout, batch_size: int) -> list[tuple[int, Bundle]]:
    """Send new points to their home tiles, in batches of about ``batch_size`` rows at most.

    A batch is a box in space, so that its points can share their neighbours.
    """
    if not scanned.n_kept:
        return []
    plan, step = _plan_of(layout), _COUNTS_PER_TASK
    counts = [
        job.task("count", k, tiles.count_by_tile, part, placement, plan, layout.embedding)
        for k, (part, placement) in enumerate(zip(scanned.parts, scanned.placements, strict=True))
    ]
    while len(counts) > 1:
        counts = [
            job.task(f"count.{len(counts)}", k, sum, counts[k : k + step])
            for k in range(0, len(counts), step)
        ]
    n_batches = -(-job.gather("", counts)[0] // batch_size)
    samples = [
        job.task("sample", k, tiles.sample_by_hash, part, placement, batch_size)
        for k, (part, placement) in enumerate(zip(scanned.parts, scanned.placements, strict=True))
        if n_batches.max() > 1
    ]
    plan = job.small("batches", tiles.plan_batches, plan, n_batches, samples, layout.embedding)
    steps = [
        job.step("tile", k, tiles.build_tile, *receiver, layout.embedding)
        for k, receiver in enumerate(_route(job, scanned, plan, layout.embedding))
    ]
    built = job.run("Tile", steps)
    job.release("split")
    return [
        (home, rows) for home, rows in zip(plan.meta["homes"], built, strict=True) if rows.meta["n"]
    ]
