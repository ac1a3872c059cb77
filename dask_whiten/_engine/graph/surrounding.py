"""The graph of a search at several scales: the nearest rows, then those of each prefix."""

from typing import Any, NamedTuple

from ..tile.bundle import Bundle
from ..tile.scales import Scales, coarse_probes, join_scales, near_probes, pooled_tile
from ..tile.schema import Schema
from .calls import Call
from .job import Job
from .linking import Links, connect
from .tiling import Layout


class Surroundings(NamedTuple):
    """Stands in for `Links`. ``schema`` describes the values of the tiles."""

    near: Links
    coarse: Links
    batches: list[Bundle]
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
            for k, parts in enumerate(zip(near, coarse, self.batches, strict=True))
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

    near = search("near", scales.m, near_probes, [(batch,) for batch in rows])
    hoods = near.neighborhoods(job.scope("gaps"), layout.tiles)
    pairs = [(hood, layout.orders[home]) for hood, home in zip(hoods, homes, strict=True)]
    coarse = search("coarse", scales.n_candidates, coarse_probes, pairs)
    return Surroundings(near, coarse, rows, scales, schema)
