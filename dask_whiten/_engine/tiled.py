"""Rows in ordered tiles, and finding the neighbours of new rows among them."""

import dataclasses
from typing import Any, Self

import numpy as np

from .._base.scheduler import active_client
from .._io.table import ReadOptions, Table, open_table
from .graph import linking, scratch, tiling
from .graph.job import Job
from .graph.scan import Scan, scan
from .graph.solving import equal_chunks
from .settings import Settings, wrapping
from .tile.embedding import Embedding
from .tile.schema import Schema

_SMALLEST_BATCH = 20_000


@dataclasses.dataclass(frozen=True)
class Workplace:
    """Where jobs may keep their scratch files, and whether they show progress."""

    scratch: Any = None
    storage_options: Any = dataclasses.field(default=None, repr=False)
    progress: bool | None = None

    def scan(
        self, table: Table, schema: Schema, settings: Settings, missing: str
    ) -> tuple[Job, Scan]:
        """Start a temporary job with the scan of ``table``."""
        width = len(schema.value_columns)
        n_bytes = None if table.n_rows is None else settings.job_bytes(table.n_rows, width)
        job = Job(scratch.choose_folder(n_bytes, self.scratch, self.storage_options), self.progress)
        scanned = scan(job, table, schema, missing)
        n_bytes = settings.job_bytes(scanned.n_kept, width + scanned.schema.n_encoded)
        if active_client() is not None:
            if job.folder is None:
                scratch.check_cluster_memory(n_bytes)
        elif self.scratch is None and scratch.fits_in_memory(n_bytes):
            job.folder = None
        elif job.folder is None:
            job.folder = scratch.choose_folder(n_bytes, None, None)
        return job, scanned


@dataclasses.dataclass(frozen=True)
class Tiled:
    """Rows in ordered tiles, among which new rows can find their neighbours."""

    schema: Schema
    settings: Settings
    layout: tiling.Layout

    @property
    def n_rows(self) -> int:
        return sum(self.layout.sizes)

    @property
    def chunks(self) -> tuple[int, ...]:
        return equal_chunks(self.n_rows, self.settings.tile_size)

    def gathered(self) -> Self:
        """A copy in this process's memory, which can be pickled."""
        return dataclasses.replace(self, layout=self.layout.gathered())

    def open_new(self, data: Any, options: ReadOptions) -> tuple[Table, Schema]:
        """Open new rows, which need the training rows' coordinates and features."""
        schema = self.schema
        classes = [
            n for n, levels in zip(schema.features, schema.levels or (), strict=True) if levels
        ]
        table = open_table(
            data,
            coords=schema.given_coords,
            numbers=[n for n in schema.features if n not in classes and n != schema.time],
            others=schema.features,
            time=schema.time,
            optional=[] if schema.noise is None else [schema.noise],
            text=classes,
            crs=schema.crs,
            options=dataclasses.replace(options, na_values=schema.na_values + options.na_values),
        )
        if len(table.coords) != len(schema.coords):
            raise ValueError(
                f"The new points have {len(table.coords)} coordinates, and the training points "
                f"had {len(schema.coords)}."
            )
        schema = schema.for_new_rows(schema.noise in table.columns)
        schema = wrapping(schema, table, self.layout.embedding.origin)
        return table, dataclasses.replace(schema, coords=table.coords)

    def locate(
        self, place: Workplace, table: Table, schema: Schema, m: int
    ) -> tuple[Job, Scan, linking.Links, tuple[int, ...]]:
        """Find the ``m`` nearest training rows of new rows. Also returns their row chunks."""
        size = max(self.settings.tile_size, _SMALLEST_BATCH)
        size = min(size, max(size * 60 // m, _SMALLEST_BATCH))  # more neighbours, fewer rows
        settings = dataclasses.replace(self.settings, n_neighbors=m, tile_size=size)
        job, scanned = place.scan(table, schema, settings, "keep")
        settings.check_size(scanned.n_kept, schema.n_encoded)
        batches = tiling.batch(job, scanned, self.layout, size)
        job.release("scan")
        links = linking.connect(job, self.layout, min(m, self.n_rows), batches)
        return job, scanned, links, equal_chunks(scanned.n_rows, size)


def tile_by_hash(job: Job, scanned: Scan, settings: Settings, speed: float = 1.0) -> Tiled:
    """Tile rows that need no max-min order. A unit of time counts as ``speed`` of distance."""
    matrix = np.eye(scanned.schema.n_dimensions)
    if scanned.schema.time is not None:
        matrix[-1, -1] = speed
    embedding = Embedding(matrix, scanned.box.mean(axis=0))
    layout = tiling.arrange(job, scanned, embedding, "hash", settings.tile_size)
    return Tiled(scanned.schema, settings, layout)
