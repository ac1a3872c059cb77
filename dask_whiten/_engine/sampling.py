"""Random subsets of tiled rows, which follow from a row's position and so from no tiling."""

from typing import NamedTuple, Self

import numpy as np

from .._base.records import record
from .._compute.order import scramble
from .._compute.random import shuffled
from .graph.job import Job
from .graph.tiling import Layout
from .tile.bundle import Bundle
from .tile.neighborhood import Neighborhood, Part, some_rows
from .tile.tiles import weights_of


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


class Quota(NamedTuple):
    """The first ``most`` of ``n_rows`` in the random row order. Unlike a subset, it is exact."""

    most: int
    n_rows: int

    def rows(self, position: np.ndarray) -> np.ndarray:
        return np.flatnonzero(shuffled(position, self.n_rows) < self.most)

    def of(self, tile: Bundle) -> Bundle:
        if self.most >= self.n_rows:
            return tile
        return some_rows(tile, self.rows(tile.read("position")))

    def among(self, hood: Neighborhood) -> Neighborhood:
        """The other rows are still their neighbours."""
        if self.most >= self.n_rows:
            return hood
        return Part(hood.index, hood, self.rows(hood.queries.read("position")))


def gather(job: Job, layout: Layout, subset: Subset, *names: str) -> list[np.ndarray]:
    """Bring some arrays of a subset to the client, in input order."""
    calls = [job.task("subset", t, _take, x, subset, names) for t, x in enumerate(layout.tiles)]
    position, *arrays = map(np.concatenate, zip(*job.gather("", calls), strict=True))
    order = np.argsort(position)
    return [array[order] for array in arrays]


def mean_weight(job: Job, layout: Layout, power: int = 1) -> float:
    name = f"weight{power}"
    calls = [job.task(name, t, _total_weight, x, power) for t, x in enumerate(layout.tiles)]
    return sum(job.gather("", calls)) / sum(layout.sizes)


def design_effect(job: Job, layout: Layout) -> float:
    """The factor by which uneven weights raise the variance of a mean (Kish, 1965)."""
    return mean_weight(job, layout, 2) / mean_weight(job, layout) ** 2


def _total_weight(tile: Bundle, power: int) -> float:
    return float((weights_of(tile) ** power).sum())


def _take(tile: Bundle, subset: Subset, names: tuple[str, ...]) -> list[np.ndarray]:
    held = subset.holds(tile.read("position"))
    return [tile.read(name)[held] for name in ("position", *names)]
