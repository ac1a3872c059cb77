"""Changing the scanned rows where they are staged, without reading the input again."""

import dataclasses

import numpy as np

from ..._io.roles.chart import Chart
from ..tile.bundle import Bundle, MemoryBundle
from ..tile.tiles import Placement, positions_of
from .job import Job
from .scan import Scan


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
