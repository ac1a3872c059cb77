"""Arranging the points for a kernel."""

from ._covariance import embedding_of, open_parameters
from ._pipeline import halo, tiling
from ._pipeline.job import Job
from ._pipeline.scan import Scan
from ._settings import Settings
from .kernels import Kernel


def _complete(kernel: Kernel | None, scanned: Scan) -> Kernel:
    if kernel is None or open_parameters(kernel, scanned.schema):
        raise ValueError("Give a kernel with all its parameters, such as Exponential(0.3, 0.1).")
    return kernel


def arrange_and_estimate(
    job: Job, scanned: Scan, kernel: Kernel | None, settings: Settings
) -> tuple[Kernel, tiling.Layout, halo.Links]:
    """Tile, order and search the points under the kernel's own distance."""
    kernel = _complete(kernel, scanned)
    embedding = embedding_of(kernel, scanned.schema, scanned.box.mean(axis=0))
    layout = tiling.arrange(job, scanned, embedding, settings.ordering, settings.tile_size)
    return kernel, layout, halo.connect(job, layout, settings.n_neighbors, "earlier")


def estimate_on_graph(
    job: Job, scanned: Scan, kernel: Kernel | None, layout: tiling.Layout, links: halo.Links
) -> Kernel:
    """Return the kernel to use with neighbour sets that exist already."""
    return _complete(kernel, scanned)
