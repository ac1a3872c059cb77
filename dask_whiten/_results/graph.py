"""The order and the neighbour sets, as users see them."""

import functools

import dask.array as da

from .._cloud import Cloud, Workplace
from .._pipeline import halo, scratch
from .._pipeline.job import Job
from .._pipeline.solving import map_neighborhoods
from .._pipeline.sorting import global_order
from .._tile.chunks import Output
from .._tile.neighborhood import neighbor_rows


class Graph:
    """The max-min order and the neighbour sets of a whitened table.

    Pass it as ``graph=`` to `whiten` for other columns or kernel parameters at the same points.
    A store keeps the order but not the sets, so its graph finds them again when first used.
    """

    def __init__(self, cloud: Cloud, place: Workplace, links: halo.Links | None) -> None:
        self._cloud, self._place, self._found = cloud, place, links

    def _job(self) -> Job:
        cloud, place = self._cloud, self._place
        n_bytes = cloud.settings.job_bytes(cloud.n_rows, cloud.settings.n_neighbors // 2)
        folder = scratch.choose_folder(n_bytes, place.scratch, place.storage_options)
        return Job(folder, place.progress)

    @property
    def _links(self) -> halo.Links:
        if self._found is None:
            cloud = self._cloud
            self._found = halo.connect(
                self._job(), cloud.layout, cloud.settings.n_neighbors, "earlier"
            )
        return self._found

    @functools.cached_property
    def order(self) -> da.Array:
        """(n,) input positions, in max-min order."""
        return global_order(self._job(), self._cloud.layout)

    @functools.cached_property
    def neighbors(self) -> da.Array:
        """(n, m) input positions, nearest first and padded with -1. Rows are as in ``X``."""
        cloud, outputs = self._cloud, {"neighbors": Output(slice(None), "int64")}
        return map_neighborhoods(
            self._job(),
            self._links,
            cloud.layout.tiles,
            neighbor_rows,
            cloud.settings.n_neighbors,
            outputs,
            cloud.chunks,
            in_input_order=cloud.settings.row_order == "input",
        )["neighbors"]

    def __repr__(self) -> str:
        cloud = self._cloud
        return (
            f"Graph(rows={cloud.n_rows:,}, n_neighbors={cloud.settings.n_neighbors}, "
            f"ordering={cloud.settings.ordering!r}, tiles={len(cloud.layout.tiles):,})"
        )
