"""The running options as one value, beside the reading options of `ReadOptions`."""

import contextlib
import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, Self

from dask.delayed import Delayed

from .._base.scheduler import active_client, is_local_cluster
from .._io.credentials import StorageOptions, picklable_path
from .._io.rows.table import ReadOptions, Table
from .graph import scratch
from .graph.job import Job
from .graph.pinning import pin
from .graph.scan import Scan, scan
from .settings import Settings
from .tile.schema import Schema

#: The keywords that go wherever rows are read.
ROWS = ("where", "crs", "covariates", "na_values", "read_options")
READING = (*ROWS, "categorical", "storage_options")
RUNNING = ("scratch", "storage_options", "progress")


def picked(keywords: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    return {name: keywords[name] for name in names if name in keywords}


@dataclasses.dataclass(frozen=True)
class Workplace:
    """Where jobs may keep their scratch files, and whether they show progress."""

    scratch: Any = dataclasses.field(default=None, repr=False)
    storage_options: Any = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if isinstance(self.storage_options, Mapping):
            object.__setattr__(self, "storage_options", StorageOptions(self.storage_options))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "scratch": picklable_path(self.scratch)}

    def given(self, keywords: Mapping[str, Any]) -> tuple[ReadOptions, Self]:
        """Group a caller's reading and running keywords. This place has the latter's defaults."""
        changes = {k: v for k, v in picked(keywords, RUNNING).items() if v is not None}
        place = dataclasses.replace(self, **changes)
        reading = {**picked(keywords, READING), "storage_options": place.storage_options}
        return ReadOptions.from_user(**reading), place

    def job(self, n_bytes: int | None = None) -> Job:
        """A temporary job that holds about ``n_bytes``."""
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
