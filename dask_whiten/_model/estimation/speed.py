"""A first guess at how much distance a unit of time is worth."""

import math

import numpy as np

from ..._engine.graph.job import Job
from ..._engine.graph.scan import Scan
from ..._engine.tile.bundle import MemoryBundle
from ..._engine.tile.tiles import sample_part

_SAMPLE_ROWS = 20_000


def guess_speed(job: Job, scanned: Scan) -> float:
    """Return a speed at which neighbour sets hold both other places and other times.

    Sets from one station, or from one instant, would leave one of the two ranges unidentified.
    """
    stride = max(1, scanned.n_kept // _SAMPLE_ROWS)
    samples = [
        job.task("speed.sample", k, sample_part, part, placement.first_position, stride)
        for k, (part, placement) in enumerate(zip(scanned.parts, scanned.placements, strict=True))
    ]
    d = 2 if scanned.schema.sphere else scanned.schema.n_space
    return job.small("speed", _balance, samples, scanned.n_kept, d).meta["speed"]


def _balance(samples: list[tuple[np.ndarray, np.ndarray]], n: int, d: int) -> MemoryBundle:
    """Think of the rows as a lattice, and make its steps in space and in time equal."""
    coords = np.concatenate([coords for coords, _ in samples])
    n_places, n_times = _n_distinct(coords[:, :-1], n), _n_distinct(coords[:, -1:], n)
    across = min(n_places, max(n / n_times, n ** (d / (d + 1)))) ** (1 / d)
    along = min(n_times, max(n / n_places, n ** (1 / (d + 1))))
    spans = np.ptp(np.quantile(coords, [0.02, 0.98], axis=0), axis=0)
    spans = np.where(spans > 0, spans, np.ptp(coords, axis=0))
    side, duration = math.hypot(*spans[:-1]) / math.sqrt(d) or 1.0, float(spans[-1]) or 1.0
    return MemoryBundle({}, {"speed": (side / across) / (duration / along)})


def _n_distinct(sample: np.ndarray, n: int) -> float:
    """Estimate the distinct rows among ``n`` from those seen once and twice (Chao, 1984)."""
    counts = np.unique(sample, axis=0, return_counts=True)[1]
    once, twice = (int((counts == k).sum()) for k in (1, 2))
    unseen = once * (once - 1) / (2 * (twice + 1)) * (1 - len(sample) / n)
    return min(n, len(counts) + unseen)
