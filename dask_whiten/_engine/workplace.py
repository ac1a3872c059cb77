"""The settings of a job, and where it keeps its work."""

import contextlib
import dataclasses
import pickle
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from .._base.checks import (
    MAX_NEIGHBORS,
    MAX_TILE_BYTES,
    MAX_TILES,
    check_choice,
    check_count,
    check_dtype,
    check_n_columns,
)
from .._base.records import record
from .._base.scheduler import active_client, is_local_cluster
from .._io.credentials import StorageOptions, picklable_path
from .._io.paths import PathLike
from .._io.roles.schema import Schema
from .._io.rows.shuffled import order_digest
from .._io.rows.table import ReadOptions, Table
from .graph import scratch
from .graph.building import as_delayed
from .graph.job import Job
from .graph.scan import Scan, scan
from .tile.bundle import Bundle, MemoryBundle
from .tile.tiles import CHANGED_INPUT

#: The keywords that go wherever rows are read.
ROWS = ("where", "crs", "covariates", "na_values", "read_options")
READING = (*ROWS, "categorical", "storage_options")
RUNNING = ("scratch", "storage_options", "progress")


@record("settings")
@dataclasses.dataclass(frozen=True)
class Settings:
    n_neighbors: int = 30
    ordering: str = "maxmin"
    tile_size: int = 250_000
    row_order: str = "input"
    dtype: str = "float64"

    def __post_init__(self) -> None:
        for name, most in (("n_neighbors", MAX_NEIGHBORS), ("tile_size", 2**31 - 1)):
            object.__setattr__(self, name, check_count(name, getattr(self, name), most))
        check_choice("ordering", self.ordering, ("maxmin", "exact", "given"))
        check_choice("row_order", self.row_order, ("input", "tile", "random"))
        object.__setattr__(self, "dtype", check_dtype(self.dtype))

    def job_bytes(self, n_rows: int, n_columns: int) -> int:
        """Reckon what a job holds at its peak: neighbour sets, and a few copies of the rows."""
        return n_rows * (4 * self.n_neighbors + 40 * (n_columns + 5))

    def check_size(self, n_rows: int, n_columns: int) -> None:
        check_n_columns(n_columns)
        row_bytes = 4 * self.n_neighbors + 8 * n_columns
        if min(self.tile_size, n_rows) * row_bytes > MAX_TILE_BYTES:
            raise ValueError(
                f"With {n_columns:,} columns and {self.n_neighbors} neighbours, a tile would take "
                f"over {MAX_TILE_BYTES >> 30} GiB. Try tile_size={2**28 // row_bytes:,} "
                f"(--tile-size {2**28 // row_bytes})."
            )
        if n_rows > MAX_TILES * self.tile_size:
            raise ValueError(
                f"{n_rows:,} rows in tiles of {self.tile_size:,} are more than {MAX_TILES:,} "
                "tiles. Pass a larger tile_size (--tile-size)."
            )


def picked(keywords: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    return {name: keywords[name] for name in names if name in keywords}


@dataclasses.dataclass(frozen=True)
class Workplace:
    """Say where jobs may keep their scratch files, and whether they show progress."""

    scratch: Any = dataclasses.field(default=None, repr=False)
    storage_options: Any = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if isinstance(self.storage_options, Mapping):
            object.__setattr__(self, "storage_options", StorageOptions(self.storage_options))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "scratch": picklable_path(self.scratch)}

    def changed(
        self,
        scratch: PathLike | None = None,
        storage_options: Mapping[str, Any] | None = None,
        progress: bool | None = None,
    ) -> Self:
        """Return this place with the options that a caller gave. None keeps what it has."""
        return dataclasses.replace(
            self,
            scratch=self.scratch if scratch is None else scratch,
            storage_options=self.storage_options if storage_options is None else storage_options,
            progress=self.progress if progress is None else progress,
        )

    def given(self, options: Mapping[str, Any]) -> tuple[ReadOptions, Self]:
        """Group the ``**options`` of a public call into how to read, and where to work."""
        place = self.changed(**picked(options, RUNNING))
        reading = {**picked(options, READING), "storage_options": place.storage_options}
        return ReadOptions.from_user(**reading), place

    def job(self, n_bytes: int | None = None) -> Job:
        """Start a temporary job that holds about ``n_bytes``."""
        return Job(
            scratch.choose_folder(n_bytes, self.scratch, self.storage_options), self.progress
        )

    def pin(self, partitions: list[Delayed]) -> list[Delayed]:
        """Compute partitions once, so that they keep one row order."""
        job = self.job()
        if self.scratch is None and is_local_cluster(active_client()):
            # A lost partition may come back in another order, and files are not lost.
            with contextlib.suppress(ValueError):  # workers from elsewhere have joined it
                job = Job(scratch.temporary_folder(None, None), self.progress)
        return pin(job, partitions)

    def scan(
        self, table: Table, schema: Schema, settings: Settings, missing: str
    ) -> tuple[Job, Scan]:
        """Start a temporary job with the scan of ``table``."""
        width = len(schema.value_columns)
        n_bytes = None if table.n_rows is None else settings.job_bytes(table.n_rows, width)
        job = self.job(n_bytes)
        scanned = scan(job, table, schema, missing)
        n_bytes = settings.job_bytes(scanned.n_kept, width + scanned.schema.n_encoded)
        if job.on_cluster:
            return job, scanned
        if self.scratch is None and scratch.fits_in_memory(n_bytes):
            job.folder = None
        elif job.folder is None:
            job.folder = scratch.choose_folder(n_bytes, None, None)
        return job, scanned


def pin(job: Job, partitions: list[Delayed]) -> list[Delayed]:
    """Return the same partitions, read from where ``job`` keeps its stages."""
    kept = job.run("Read", [job.step("pin", k, _pack, part) for k, part in enumerate(partitions)])
    return as_delayed([job.task("pinned", k, _unpack, b, b.meta) for k, b in enumerate(kept)])


def _pack(frame: pd.DataFrame) -> MemoryBundle:
    arrays = {"frame": np.frombuffer(pickle.dumps(frame, protocol=5), np.uint8)}
    return MemoryBundle(arrays, {"n": len(frame), "digest": order_digest(frame)})


def _unpack(bundle: Bundle, first_meta: dict[str, int]) -> pd.DataFrame:
    if bundle.meta != first_meta:
        raise ValueError(CHANGED_INPUT)
    return pickle.loads(bundle.read("frame").data)
