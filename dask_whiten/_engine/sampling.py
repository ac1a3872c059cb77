"""Random subsets of tiled rows, which follow from a row's position and so from no tiling."""

from typing import NamedTuple, Self

import numpy as np

from .._base.records import record
from .._compute.order import scramble
from .graph.job import Job
from .tile.bundle import Bundle
from .tiled import Tiled


@record("subset")
class Subset(NamedTuple):
    """The positions whose salted hash is at most ``highest``. By default, all of them."""

    salt: int = 0
    highest: int = 2**63 - 1

    @classmethod
    def exactly(cls, size: int, n_rows: int, salt: int) -> Self:
        hashes = scramble(np.arange(n_rows) + salt)
        return cls(salt, int(np.partition(hashes, size - 1)[size - 1]))

    @classmethod
    def about(cls, size: int, n_rows: int, salt: int) -> Self:
        """Needs no memory for the ``n_rows``."""
        return cls(salt, 2**64 * min(size, n_rows) // n_rows - 2**63 - 1)

    def holds(self, position: np.ndarray) -> np.ndarray:
        return scramble(position + self.salt) <= self.highest


def gather_rows(job: Job, tiled: Tiled, subset: Subset) -> tuple[np.ndarray, np.ndarray]:
    """Bring a subset's ``coords`` and ``values`` to the client, in input order."""
    calls = [job.task("subset", t, _take, x, subset) for t, x in enumerate(tiled.layout.tiles)]
    position, coords, values = map(np.concatenate, zip(*job.gather("", calls), strict=True))
    order = np.argsort(position)
    return coords[order], values[order]


def _take(tile: Bundle, subset: Subset) -> list[np.ndarray]:
    held = subset.holds(tile.read("position"))
    return [tile.read(name)[held] for name in ("position", "coords", "values")]
