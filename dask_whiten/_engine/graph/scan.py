"""The one pass over the input."""

from typing import NamedTuple

import numpy as np

from ..._io.table import Table
from ..tile.bundle import Bundle, offsets_of
from ..tile.findings import review
from ..tile.partition import scan_partition
from ..tile.schema import Schema
from ..tile.tiles import Placement
from .job import Job


class Scan(NamedTuple):
    schema: Schema
    parts: list[Bundle]  # those with kept rows, or one empty one
    placements: list[Placement]
    box: np.ndarray  # (2, D): the lowest and highest coords
    first_rows: list[int]  # of every input partition, and the end
    first_positions: list[int]  # the same among the kept rows

    @property
    def n_rows(self) -> int:
        return self.first_rows[-1]

    @property
    def n_kept(self) -> int:
        return self.first_positions[-1]


def scan(job: Job, table: Table, schema: Schema, missing: str) -> Scan:
    """Read and check the input. With ``missing="keep"``, dropped rows keep their positions."""
    steps = [
        job.step("scan", k, scan_partition, partition, schema)
        for k, partition in enumerate(table.partitions)
    ]
    parts = job.run("Scan", steps)
    metas = [part.meta for part in parts]
    first_rows, first_positions = (
        offsets_of(meta[key] for meta in metas).tolist() for key in ("n_rows", "n_kept")
    )
    schema, codes = review(schema, metas, first_rows, missing)
    filled = [k for k, meta in enumerate(metas) if meta["n_kept"]] or [0]
    placements = [
        Placement(first_rows[k], None if missing == "keep" else first_positions[k], codes[k])
        for k in filled
    ]
    boxes = np.array([metas[k].get("box", np.zeros((2, schema.n_dimensions))) for k in filled])
    box = np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])
    return Scan(schema, [parts[k] for k in filled], placements, box, first_rows, first_positions)
