"""Random subsets of tiled rows, which follow from a row's position and so from no tiling."""

from typing import NamedTuple, Self

import numpy as np

from .._base.records import record
from .._compute.order import scramble
from .._compute.random import shuffled
from .graph.job import Job
from .graph.tiling import Layout
from .tile.bundle import Bundle, MemoryBundle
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


class Sample(NamedTuple):
    """Some arrays of a subset."""

    subset: Subset
    names: tuple[str, ...]

    def share_of(self, tile: Bundle) -> MemoryBundle:
        held = self.subset.holds(tile.read("position"))
        return MemoryBundle({name: tile.read(name)[held] for name in ("position", *self.names)})

    def joined(self, shares: list[Bundle]) -> list[np.ndarray]:
        """Return the arrays of all tiles' shares, in input order."""
        position, *arrays = (
            np.concatenate([share.read(name) for share in shares])
            for name in ("position", *self.names)
        )
        order = np.argsort(position)
        return [array[order] for array in arrays]

    def gather(self, job: Job, layout: Layout) -> list[np.ndarray]:
        calls = [
            job.task("subset", t, Sample.share_of, self, x) for t, x in enumerate(layout.tiles)
        ]
        return self.joined(job.gather("", calls))


def gather(job: Job, layout: Layout, subset: Subset, *names: str) -> list[np.ndarray]:
    """Bring some arrays of a subset to the client, in input order."""
    return Sample(subset, names).gather(job, layout)


def mean_weight(job: Job, layout: Layout, power: int = 1) -> float:
    name = f"weight{power}"
    calls = [job.task(name, t, _total_weight, x, power) for t, x in enumerate(layout.tiles)]
    return sum(job.gather("", calls)) / sum(layout.sizes)


def design_effect(job: Job, layout: Layout) -> float:
    """Return the factor by which uneven weights raise the variance of a mean (Kish, 1965)."""
    return mean_weight(job, layout, 2) / mean_weight(job, layout) ** 2


def _total_weight(tile: Bundle, power: int) -> float:
    return float((weights_of(tile) ** power).sum())
