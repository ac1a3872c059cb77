"""The one pass over the input, and later changes to the rows that it staged."""

import dataclasses
import sys
import zlib
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._base.progress import is_shown
from ..._base.scheduler import active_client, in_worker, is_local_cluster, n_threads
from ..._compute.solve import prepare
from ..._io.roles.chart import Chart
from ..._io.roles.schema import Schema
from ..._io.rows.shuffled import order_digest
from ..._io.rows.table import Table
from ..tile.bundle import Bundle, MemoryBundle, offsets_of
from ..tile.findings import check_directions, review
from ..tile.partition import scan_partition, used_columns
from ..tile.tiles import Placement, positions_of, sample_part
from .calls import Call
from .job import Job
from .second_look import check_dimensions, check_table, settled, sketch_of

_FILL_ROWS = 5_000
_has_said = False


class Scan(NamedTuple):
    schema: Schema
    parts: list[Bundle]  # those with kept rows, or one empty one
    placements: list[Placement]
    box: np.ndarray  # (2, D): the lowest and highest coords
    first_rows: list[int]  # of every input partition, and the end
    first_positions: list[int]  # the same among the kept rows
    n_missing: dict[
        Hashable, int
    ]  # by column; a target is also missing in the rows that fail ``where``
    digests: list[int | None]  # of the row order of every partition of a Dask frame

    @property
    def n_rows(self) -> int:
        return self.first_rows[-1]

    @property
    def sizes(self) -> list[int]:
        """Count the rows of each input partition."""
        return np.diff(self.first_rows).tolist()

    @property
    def n_kept(self) -> int:
        return self.first_positions[-1]

    def samples(self, job: Job, name: str, size: int) -> list[Call]:
        """Return each part's share of about ``size`` rows of an array, with their positions."""
        stride, parts = max(1, self.n_kept // size), zip(self.parts, self.placements, strict=True)
        return [
            job.task(f"sample.{name}", k, sample_part, part, at.first_position, stride, name)
            for k, (part, at) in enumerate(parts)
        ]


def scan(
    job: Job,
    table: Table,
    schema: Schema,
    missing: str,
    stage: str = "scan",
    keeps_rows: bool = True,
) -> Scan:
    """Read and check the input. With ``missing="keep"``, dropped rows keep their positions."""
    is_training = missing != "keep"
    if is_training and not table.may_pool:
        check_dimensions(table, schema, missing)
    may_hide_layers = is_training and not (table.may_pool or table.grid) and schema.time is None
    compile_kernels(job)
    notes = _Notes(table.n_rows is None, not job.in_memory, may_hide_layers, keeps_rows)
    steps = [
        job.step(stage, k, _scan, partition, schema, notes)
        for k, partition in enumerate(table.partitions)
    ]
    parts = job.run("Read", steps)
    metas = [part.meta for part in parts]
    if is_training:
        schema, must_read_again = settled(table, schema, metas)
        if must_read_again:
            del parts
            job.release(stage)
            return scan(job, table, schema, missing, f"{stage}.again", keeps_rows)
    first_rows, first_positions = (
        offsets_of(meta[key] for meta in metas).tolist() for key in ("n_rows", "n_kept")
    )
    schema, codes = review(schema, metas, first_rows, missing, table.categorical)
    if is_training:
        check_directions(schema, metas, table.periods)
    if may_hide_layers:
        check_table(table, schema, [meta["places"] for meta in metas])
    filled = [k for k, meta in enumerate(metas) if meta["n_kept"]] or [0]
    placements = [
        Placement(
            first_rows[k],
            None if missing == "keep" else first_positions[k],
            codes[k],
            metas[k]["checksum"],
        )
        for k in filled
    ]
    boxes = np.array([metas[k].get("box", np.zeros((2, schema.n_dimensions))) for k in filled])
    box = np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])
    if schema.longitude is not None and is_training:
        west, east = box[:, schema.longitude].tolist()
        meridian = (west + east) / 2 if east - west <= 360 else None
        schema = dataclasses.replace(schema, meridian=meridian)
    n_missing = {
        name: sum(meta["columns"][k].get("missing", 0) for meta in metas)
        for k, name in enumerate(used_columns(schema))
    }
    for name in schema.targets:
        n_missing[name] += sum(meta["n_excluded"] for meta in metas)
    lacking = {
        name
        for k, name in enumerate(used_columns(schema))
        if any(meta["columns"][k].get("lacking") for meta in metas)
    }
    counts = first_rows, first_positions, n_missing, [meta["digest"] for meta in metas]
    scanned = Scan(schema, [parts[k] for k in filled], placements, box, *counts)
    return _with_fills(job, scanned, lacking) if lacking and is_training else scanned


def compile_kernels(job: Job) -> None:
    """Compile what this machine has not yet, and say so. Other machines have their own caches."""
    global _has_said
    if in_worker() or (job.on_cluster and not is_local_cluster(active_client())):
        return
    if prepare(not job.on_cluster and n_threads() > 1) and is_shown(job.progress) and not _has_said:
        _has_said = True
        print(
            "Compiling for this machine, which takes a few seconds and is done once.",
            file=sys.stderr,
        )


def _with_fills(job: Job, scanned: Scan, lacking: set[Hashable]) -> Scan:
    """A number's fill is its median in a sample, and a class's is no class."""
    schema, fills = scanned.schema, dict(scanned.schema.fills)
    found = job.gather("", scanned.samples(job, "values", _FILL_ROWS))
    columns = np.concatenate([values for values, _ in found]).T
    for name, levels, column in zip(schema.features, schema.levels or (), columns, strict=False):
        if name in lacking:
            there = column[~np.isnan(column)]
            fills[name] = -1.0 if levels else float(np.median(there)) if len(there) else 0.0
    return scanned._replace(schema=dataclasses.replace(schema, fills=tuple(fills.items())))


class _Notes(NamedTuple):
    """What to note of each partition, beyond its columns."""

    digest: bool  # of its row order, which may change
    checksum: bool  # since it may be read a second time
    places: bool  # to tell whether they repeat
    rows: bool  # without which the scan only checks and counts them


def _scan(frame: pd.DataFrame, schema: Schema, notes: _Notes) -> MemoryBundle:
    part = scan_partition(frame, schema)
    part.meta["digest"] = order_digest(frame) if notes.digest else None
    part.meta["checksum"] = _checksum(part) if notes.checksum else None
    part.meta["places"] = sketch_of(part.read("coords")) if notes.places else None
    return part if notes.rows else MemoryBundle({}, part.meta)


def _checksum(part: MemoryBundle) -> int:
    levels = [column.get("levels") for column in part.meta["columns"]]
    checksum = zlib.crc32(repr((part.meta["n_rows"], levels)).encode())
    for array in part.arrays.values():
        checksum = zlib.crc32(array.reshape(-1).view(np.uint8).data, checksum)
    return checksum


def on_chart(job: Job, scanned: Scan, chart: Chart) -> Scan:
    """Return the scan of rows on the sphere, with their places on a flat map of their region."""
    steps = [job.step("flat", k, _flattened, part, chart) for k, part in enumerate(scanned.parts)]
    parts = job.run("", steps)
    job.release("scan")
    boxes = np.array([part.meta["box"] for part in parts])
    return scanned._replace(
        schema=dataclasses.replace(scanned.schema, chart=tuple(chart)),
        parts=parts,
        box=np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)]),
    )


def _flattened(part: Bundle, chart: Chart) -> MemoryBundle:
    arrays = {name: part.read(name) for name in part.names}
    arrays["coords"] = coords = chart.flattened(arrays["coords"])
    box = [[float(end(column)) for column in coords.T] for end in (np.min, np.max)]
    return MemoryBundle(arrays, {**part.meta, "box": box})


def without_rows(job: Job, scanned: Scan, rows: np.ndarray) -> Scan:
    """Return the scan without some of its kept ``rows``, which count in the input and ascend."""
    stage = f"scan.without{scanned.schema.n_outliers}"
    parts, steps, placements = list(scanned.parts), {}, []
    for k, (part, placement) in enumerate(zip(scanned.parts, scanned.placements, strict=True)):
        ends = placement.first_row, placement.first_row + part.meta["n_rows"]
        start, stop = np.searchsorted(rows, ends).tolist()
        if stop > start:
            steps[k] = job.step(stage, k, _without, part, placement, rows[start:stop])
        assert placement.first_position is not None
        placements.append(placement._replace(first_position=placement.first_position - start))
    for k, part in zip(steps, job.run("", list(steps.values())), strict=True):
        parts[k] = part
    filled = [k for k, part in enumerate(parts) if part.meta["n_kept"]]
    n_outliers = scanned.schema.n_outliers + len(rows)
    first_positions = scanned.first_positions - np.searchsorted(rows, scanned.first_rows)
    return scanned._replace(
        schema=dataclasses.replace(scanned.schema, n_outliers=n_outliers),
        parts=[parts[k] for k in filled],
        placements=[placements[k] for k in filled],
        first_positions=first_positions.tolist(),
    )


def _without(part: Bundle, placement: Placement, rows: np.ndarray) -> MemoryBundle:
    own = positions_of(part, placement)[0]
    stays = ~np.isin(own, rows)
    arrays = {name: part.read(name)[stays] for name in part.names if name != "kept"}
    arrays["kept"] = own[stays] - placement.first_row
    return MemoryBundle(arrays, {**part.meta, "n_kept": int(stays.sum())})
