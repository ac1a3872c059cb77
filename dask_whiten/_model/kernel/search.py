"""Neighbours depend on the kernel's distance, and its estimate on them. So the two alternate."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..._engine.graph import linking, tiling
from ..._engine.graph.job import Job
from ..._engine.graph.linking import Links
from ..._engine.graph.scan import Scan, without_rows
from ..._engine.graph.tiling import Layout
from ..._engine.tile.bundle import MemoryBundle
from ..._engine.tile.embedding import Embedding
from ..._engine.workplace import Settings
from .sampling import Linked

State = TypeVar("State")
_SAMPLE_ROWS = 20_000


def search_until_settled(
    search: Callable[[Embedding], None],
    fit: Callable[[State, bool], tuple[State, Embedding | None]],
    state: State,
    n_searches: int,
) -> State:
    """Fit on the neighbours at hand, and ``search`` again while the fit wants another distance.

    ``fit`` is told whether it is the last, and must then make do with the distance that it has.
    """
    for number in range(1, n_searches + 1):
        state, better = fit(state, number == n_searches)
        if better is None or number == n_searches:
            break
        search(better)
    return state


class Search:
    """All rows, tiled, ordered and searched under one embedding at a time.

    Those of a user's ``graph`` are fixed, unless rows must be dropped. ``outliers`` says what to do
    with gross ones: "keep", "drop" or "raise".
    """

    layout: Layout

    def __init__(
        self,
        job: Job,
        scanned: Scan,
        settings: Settings,
        graph: tuple[Layout, Links] | None = None,
        outliers: str = "keep",
    ) -> None:
        self.job, self.scanned, self.settings, self.is_fixed = job, scanned, settings, bool(graph)
        self.scope, self._number, self.outliers = job, 0, outliers
        if graph is not None:
            self.layout, self.links = graph

    def move(self, embedding: Embedding) -> None:
        if self._number:  # the old tiles go first, so that there are never two sets
            self._forget()
            self.scope.release("tile", "order", "search", "link")
        self._number += 1
        self.scope, how = self.job.scope(f"pass{self._number}"), self.settings
        self.layout = tiling.arrange(
            self.scope, self.scanned, embedding, how.ordering, how.tile_size
        )

    def drop(self, rows: np.ndarray) -> None:
        """Tile and search again without some rows, which count in the input and ascend."""
        embedding = self.layout.embedding
        self.scanned = without_rows(self.job, self.scanned, rows)
        if self.is_fixed:
            self._forget()
            self.is_fixed = False
        self.move(embedding)

    def release_scan(self) -> None:
        """Free the staged input, once the rows will not be tiled again."""
        self.job.release("scan", "flat")

    def _forget(self) -> None:
        self.forget_samples()
        del self.layout
        vars(self).pop("links", None)

    @functools.cached_property
    def links(self) -> Links:
        return linking.connect(self.scope, self.layout, self.settings.n_neighbors, "earlier")

    def connect(self) -> Links:
        """Search now, and not when the neighbours are first needed."""
        return self.links

    @property
    def rows(self) -> Linked:
        return Linked(self.scope, self.scanned.schema, self.layout, self.links, self.scanned.box)

    @functools.cached_property
    def sampled(self) -> Linked:
        """The same, for a fit that takes several samples."""
        return self.rows.with_terms()

    def forget_samples(self) -> None:
        if vars(self).pop("sampled", None) is not None:
            self.scope.release("drawn")

    def speed(self) -> float:
        """Guess how much distance a unit of time is worth.

        Neighbour sets from one station, or from one instant, would leave a range unidentified.
        """
        job, scanned = self.job, self.scanned
        if scanned.schema.time is None:
            return 1.0
        samples = scanned.samples(job, "coords", _SAMPLE_ROWS)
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
    """Estimate the distinct rows among ``n`` from those seen once and twice, after Chao (1984)."""
    counts = np.unique(sample, axis=0, return_counts=True)[1]
    once, twice = (int((counts == k).sum()) for k in (1, 2))
    unseen = once * (once - 1) / (2 * (twice + 1)) * (1 - len(sample) / n)
    return min(n, len(counts) + unseen)
