"""Rows in ordered tiles, and finding the neighbours of new rows among them."""

import dataclasses
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from .._base.records import record
from .._io.rows.covariates import Raster
from .._io.rows.table import ReadOptions, Table
from .graph import linking, tiling
from .graph.calls import Call
from .graph.job import Job
from .graph.reach import warn_if_far
from .graph.scan import Scan
from .graph.solving import BlockFunction, Chunked, equal_chunks, map_neighborhoods
from .new_rows import open_new_rows
from .settings import Settings, wrapping
from .tile.bundle import Bundle
from .tile.chunks import Output
from .tile.embedding import Embedding
from .tile.schema import Schema
from .workplace import Workplace

_SMALLEST_BATCH = 20_000


class Located(NamedTuple):
    """New rows with their nearest training rows."""

    job: Job
    scanned: Scan
    links: linking.Links
    schema: Schema
    tiles: list[Bundle]  # of the training rows
    sizes: tuple[int, ...]  # the row chunks of a result

    def map(
        self, function: BlockFunction | Call, width: int, outputs: dict[str, Output]
    ) -> Chunked:
        """`map_neighborhoods` over these rows."""
        arguments = function, width, outputs, self.sizes
        return map_neighborhoods(self.job, self.links, self.tiles, *arguments)


@record("tiled rows")
@dataclasses.dataclass(frozen=True)
class Tiled:
    """Rows in ordered tiles, among which new rows can find their neighbours."""

    schema: Schema
    settings: Settings
    layout: tiling.Layout
    # The covariates that are in no file, by name. The schema has the paths of the others.
    rasters: tuple[tuple[Hashable, Raster], ...] = dataclasses.field(default=(), kw_only=True)

    @property
    def n_rows(self) -> int:
        return sum(self.layout.sizes)

    @property
    def chunks(self) -> tuple[int, ...]:
        return equal_chunks(self.n_rows, self.settings.tile_size)

    @property
    def reach(self) -> float:
        """The distance beyond which training rows say nothing about a new one."""
        return math.inf

    def gathered(self) -> Self:
        """A copy in this process's memory, which can be pickled."""
        return dataclasses.replace(self, layout=self.layout.gathered())

    def open_new(
        self, data: Any, options: ReadOptions, also: Sequence[Hashable] = (), coords: Any = None
    ) -> tuple[Table, Schema]:
        """Open new rows, which need the training rows' features, and coordinates.

        ``coords`` names those if they are called otherwise here, x before y. Covariates are
        sampled again. The table can ``also`` have the targets, which the schema leaves out.
        """
        table, schema = open_new_rows(data, options, self.schema, dict(self.rasters), also, coords)
        return table, wrapping(schema, table, self.layout.embedding.origin)

    def locate(
        self, place: Workplace, table: Table, schema: Schema, m: int, is_foreign: bool = True
    ) -> Located:
        """Find the ``m`` nearest training rows of new rows.

        Rows from another source than the training rows are checked for lying near them.
        """
        size = max(self.settings.tile_size, _SMALLEST_BATCH)
        size = min(size, max(size * 60 // m, _SMALLEST_BATCH))  # more neighbours, fewer rows
        settings = dataclasses.replace(self.settings, n_neighbors=m, tile_size=size)
        job, scanned = place.scan(table, schema, settings, "keep")
        settings.check_size(scanned.n_kept, schema.n_encoded)
        if is_foreign:
            warn_if_far(job, scanned, self.layout, self.reach)
        with job.as_one("Neighbours", {"Split": 1, "Tile": 2, **linking.PASSES}):
            batches = tiling.batch(job, scanned, self.layout, size)
            job.release("scan")
            links = self.connect(job, batches, min(m, self.n_rows))
        chunks = equal_chunks(scanned.n_rows, size)
        return Located(job, scanned, links, schema, self.layout.tiles, chunks)

    def connect(self, job: Job, batches: list[tuple[int, Any]], m: int) -> Any:
        return linking.connect(job, self.layout, m, batches)


def tile_by_hash(job: Job, scanned: Scan, settings: Settings, speed: float = 1.0) -> Tiled:
    """Tile rows that need no max-min order. A unit of time counts as ``speed`` of distance."""
    matrix = np.eye(scanned.schema.n_dimensions)
    if scanned.schema.time is not None:
        matrix[-1, -1] = speed
    embedding = Embedding(matrix, scanned.box.mean(axis=0))
    layout = tiling.arrange(job, scanned, embedding, "hash", settings.tile_size)
    return Tiled(scanned.schema, settings, layout)
