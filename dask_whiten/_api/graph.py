"""The order and the neighbour sets, as users see them."""

import functools

import dask.array as da

from .._engine.graph import linking
from .._engine.graph.job import Job
from .._engine.graph.solving import global_order, map_neighborhoods
from .._engine.tile.chunks import Output
from .._engine.tile.neighborhood import neighbor_rows
from .._engine.workplace import Workplace
from .._model.predict.training_set import TrainingSet


class Graph:
    """The max-min order and the neighbour sets of a whitened table.

    Pass it as ``graph=`` to `whiten` for other columns or kernel parameters at the same points.
    A store keeps the order but not the sets, so its graph finds them again when first used.
    """

    def __init__(
        self, training: TrainingSet, place: Workplace, links: linking.Links | None
    ) -> None:
        self._training, self._place, self._links = training, place, links

    def _linked(self) -> linking.Links:
        """Return the neighbour sets, which a store's graph has to find first."""
        if self._links is None:
            m = self._training.settings.n_neighbors
            self._links = linking.connect(self._job(), self._training.layout, m, "earlier")
        return self._links

    def _job(self) -> Job:
        n_rows, settings = self._training.n_rows, self._training.settings
        return self._place.job(settings.job_bytes(n_rows, settings.n_neighbors // 2))

    @functools.cached_property
    def order(self) -> da.Array:
        """(n,) input positions, in max-min order."""
        return global_order(self._job(), self._training.layout)

    @functools.cached_property
    def neighbors(self) -> da.Array:
        """(n, m) input positions, nearest first and padded with -1. Rows are as in ``X``."""
        training, outputs = self._training, {"neighbors": Output(slice(None), "int64")}
        return map_neighborhoods(
            self._job(),
            self._linked(),
            training.layout.tiles,
            neighbor_rows,
            training.settings.n_neighbors,
            outputs,
            training.chunks,
            training.settings.row_order,
        )["neighbors"]

    def __repr__(self) -> str:
        training = self._training
        return (
            f"Graph(rows={training.n_rows:,}, n_neighbors={training.settings.n_neighbors}, "
            f"ordering={training.settings.ordering!r}, tiles={len(training.layout.tiles):,})"
        )
