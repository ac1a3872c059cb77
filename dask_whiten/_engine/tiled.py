"""Rows in ordered tiles, and finding the neighbours of new rows among them."""

import dataclasses
import itertools
import math
import uuid
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from dask.delayed import Delayed

from .._base.errors import count, warn
from .._base.records import record
from .._base.scheduler import active_client
from .._io.roles.new_rows import open_new_rows, wrapping
from .._io.roles.schema import Schema
from .._io.rows.covariates import Covariate
from .._io.rows.table import ReadOptions, Table
from .graph import linking, tiling
from .graph.building import as_delayed
from .graph.calls import Call, Kept
from .graph.job import Job
from .graph.scan import Scan
from .graph.scratch import temporary_folder
from .graph.solving import BlockFunction, Chunked, equal_chunks, map_neighborhoods
from .graph.tiling import Layout
from .tile.bundle import Bundle
from .tile.chunks import Output
from .tile.embedding import Embedding
from .workplace import Settings, Workplace

_SMALLEST_BATCH = 20_000
_FEWEST_BATCHES = 4  # for as many threads; their own number must not change a result

# A row is far when it is beyond the kernel's reach, but never nearer to the training rows' box, or
# farther from it, than these multiples of the box's diagonal.
_NEAREST, _FARTHEST = 0.25, 3.0
_FEWEST_ROWS = 10  # whose box says something about the region that they are from

_FEW_BYTES = 2**27  # of which every worker may as well have a copy
_MEMORY_SHARE = 0.25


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
        """Apply `map_neighborhoods` to these rows."""
        arguments = function, width, outputs, self.sizes
        return map_neighborhoods(self.job, self.links, self.tiles, *arguments)


@record("tiled rows")
@dataclasses.dataclass(frozen=True)
class Tiled:
    """Hold rows in ordered tiles, among which new rows can find their neighbours."""

    schema: Schema
    settings: Settings
    layout: tiling.Layout
    # The covariates that are in no file, by name. The schema has the paths of the others.
    rasters: tuple[tuple[Hashable, Covariate], ...] = dataclasses.field(default=(), kw_only=True)

    @property
    def n_rows(self) -> int:
        return sum(self.layout.sizes)

    @property
    def chunks(self) -> tuple[int, ...]:
        return equal_chunks(self.n_rows, self.settings.tile_size)

    @property
    def reach(self) -> float:
        """Return the distance beyond which training rows say nothing about a new one."""
        return math.inf

    def gathered(self) -> Self:
        """Return a copy in this process's memory, which can be pickled."""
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
            shared_out = max(-(-scanned.n_kept // _FEWEST_BATCHES), _SMALLEST_BATCH)
            most = min(size // self.sets_a_row(m), shared_out)
            batches = tiling.batch(job, scanned, self.layout, most)
            job.release("scan")
            links = self.connect(job, batches, min(m, self.n_rows))
        chunks = equal_chunks(scanned.n_rows, size)
        return Located(job, scanned, links, schema, self.layout.tiles, chunks)

    def sets_a_row(self, m: int) -> int:
        """Say how many sets of ``m`` neighbours a new row of a large batch may take."""
        return 1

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


def warn_if_far(job: Job, scanned: Scan, layout: Layout, reach: float) -> None:
    boxes = layout.atlas.read("boxes")
    box = np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])
    diagonal = float(np.linalg.norm(box[1] - box[0]))
    if not (scanned.n_kept and diagonal and sum(layout.sizes) >= _FEWEST_ROWS):
        return
    margin = min(max(reach, _NEAREST * diagonal), _FARTHEST * diagonal)
    corners = np.array(list(itertools.product(*scanned.box.T)))
    if _outside(layout.embedding(corners), box).max() <= margin:
        return
    calls = [
        job.task("far", k, _distances, part, layout.embedding, box, margin)
        for k, part in enumerate(scanned.parts)
    ]
    numbers, farthest = zip(*job.gather("", calls), strict=True)
    if total := sum(numbers):
        warn(
            f"{total:,} of {count(scanned.n_kept, 'new row')} lie far from all the training rows, "
            f"by up to {max(farthest) / diagonal:.2g} times their extent, so those say next to "
            "nothing about them. Check that the coordinates and times have the same units, "
            "reference system and order, and that longitudes run the same way (-180 to 180, or 0 "
            "to 360). Declare the system of a table with crs=, in training too."
        )


def _outside(points: np.ndarray, box: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points - np.clip(points, *box), axis=1)


def _distances(
    part: Bundle, embedding: Embedding, box: np.ndarray, margin: float
) -> tuple[int, float]:
    distance = _outside(embedding(part.read("coords")), box)
    return int((distance > margin).sum()), float(distance.max())


def carried(tiled: Tiled) -> Delayed:
    """Make one node for many tasks. Tiles in files travel as handles, and are read when used."""
    layout, key = tiled.layout, f"tiles-{uuid.uuid4().hex}"
    bare = dataclasses.replace(tiled, layout=layout._replace(tiles=[], orders=[]))
    bundles = _out_of_memory([*layout.tiles, *layout.orders], tiled)
    tiles, orders = bundles[: len(layout.tiles)], bundles[len(layout.tiles) :]
    return as_delayed([Call((key, 0), partial(_with_tiles, bare), tiles, orders)])[0]


def _out_of_memory(bundles: list[Bundle], tiled: Tiled) -> list[Bundle]:
    """Copy large tiles from the workers to files, or the one node would hold them all."""
    client, schema = active_client(), tiled.schema
    n_bytes = tiled.n_rows * 8 * (schema.n_dimensions + len(schema.value_columns) + 4)
    on_workers = any(isinstance(b, Kept) and not isinstance(b.held, Bundle) for b in bundles)
    if client is None or not on_workers or n_bytes <= _FEW_BYTES:
        return bundles
    try:
        job = Job(temporary_folder(None, None), False)
    except ValueError:  # the workers share no disk with the client
        limits = [w["memory_limit"] for w in client.scheduler_info()["workers"].values()]
        if all(not limit or n_bytes < _MEMORY_SHARE * limit for limit in limits):
            return bundles
        raise ValueError(
            f"Every worker would need all the training rows, {n_bytes / 2**30:.1f} GiB, since they "
            "share no disk. Fit with scratch= (--scratch) a folder or URL that they all see, or "
            "save the model to one and load it."
        ) from None
    return job.run("", [job.step("copy", k, Bundle.load, b) for k, b in enumerate(bundles)])


def _with_tiles(bare: Tiled, tiles: list[Bundle], orders: list[Bundle]) -> Any:
    return dataclasses.replace(bare, layout=bare.layout._replace(tiles=tiles, orders=orders))
