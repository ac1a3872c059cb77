"""The graph of estimation for any kernel. An adaptive one grows out of an exponential."""

from typing import Any, NamedTuple

import numpy as np

from ..._base.errors import warn
from ..._engine.graph import linking, tiling
from ..._engine.graph.job import Job
from ..._engine.graph.scan import Scan
from ..._engine.settings import Settings
from ..._engine.tile.embedding import Embedding
from ..._engine.tile.field import Field
from ..._engine.tile.schema import Schema
from ...kernels import Adaptive, Kernel, changed
from .. import estimation
from ..covariance import embedding_of, is_uncorrelated, local_of, summary_of
from ..estimation import advice, sampled_columns
from . import tasks
from .axes import ROUGH, Space
from .fitted import Local
from .overall import HEAD

FEWEST_ROWS = 50  # below this, there is only the exponential
FIELD_TERMS = 100_000  # which bounds the knots, and so what the client holds
_MOST_SEARCHES = 2  # after those of the exponential
_ROUND = 1.2  # a ratio below this is summarised as no anisotropy


class _Rows(NamedTuple):
    schema: Schema
    layout: tiling.Layout
    links: linking.Links


def _adapts(kernel: Kernel | None) -> bool:
    return kernel is None or (isinstance(kernel, Adaptive) and kernel.range is None)


def arrange_and_estimate(
    job: Job, scanned: Scan, given: Kernel | None, settings: Settings
) -> tuple[Kernel, tiling.Layout, linking.Links]:
    """Fill in the kernel, and tile, order and search the points under its own distance."""
    schema, adapts = scanned.schema, _adapts(given)
    found, notes, scope, layout, links = estimation.search_and_estimate(
        job, scanned, None if adapts else given, settings
    )
    if not adapts:
        return _told(found, notes), layout, links
    m = settings.n_neighbors
    for number in range(1 + _MOST_SEARCHES):
        embedding, trial = layout.embedding, job.scope(f"overall{number}")
        overall = _fit_overall(trial, _Rows(schema, layout, links), found, embedding)
        if overall is None or overall.meta["matrix"] is None or number == _MOST_SEARCHES:
            break
        del layout, links
        scope.release("tile", "order", "search", "link")
        scope = job.scope(f"again{number}")
        embedding = Embedding(overall.meta["matrix"], embedding.origin)
        layout = tiling.arrange(scope, scanned, embedding, settings.ordering, settings.tile_size)
        links = linking.connect(scope, layout, m, "earlier")
        found = _shaped_like(found, schema, embedding)
        found = estimation.reestimate(scope, schema, scanned.box, None, found, layout, links, m)
    found = _completed(job.scope("field"), _Rows(schema, layout, links), found, embedding, overall)
    return _told(found, notes), layout, links


def _shaped_like(summary: Any, schema: Schema, embedding: Embedding) -> Kernel:
    """The exponential whose own distance is nearest to that of ``embedding``."""
    matrix, shape, unit = embedding.matrix, dict[str, Any](), 1.0
    if len(schema.coords) == 2 and not schema.sphere:
        _, (across, unit), (_, along) = np.linalg.svd(matrix[:2, :2])
        angle = float(np.degrees(np.arctan2(along[1], along[0])) % 180)
        shape["anisotropy"] = (angle, float(across / unit)) if across > _ROUND * unit else None
    if schema.time is not None:
        shape["time_range"] = float(summary.range * unit / matrix[-1, -1])
    return changed(summary, **shape)


def estimate_on_graph(
    job: Job, scanned: Scan, given: Kernel | None, layout: tiling.Layout, links: linking.Links
) -> Kernel:
    """Fill in the kernel, with neighbour sets that exist already."""
    adapts, schema = _adapts(given), scanned.schema
    found, notes = estimation.estimate_on(job, scanned, None if adapts else given, layout, links)
    if adapts:
        embedding = embedding_of(found, schema, layout.embedding.origin)
        found = _adapted(job, _Rows(schema, layout, links), found, embedding)
    return _told(found, notes)


def reestimate(
    job: Job,
    schema: Schema,
    box: np.ndarray,
    given: Kernel | None,
    previous: Kernel,
    layout: tiling.Layout,
    links: linking.Links,
    m: int,
    roughly: bool,
) -> Kernel:
    """Fill in ``given`` again, quietly, from new values in the tiles of an earlier estimate.

    ``roughly`` stops an adaptive kernel at its exponential.
    """
    adapts, previous = _adapts(given), summary_of(previous)
    found = estimation.reestimate(
        job, schema, box, None if adapts else given, previous, layout, links, m
    )
    if roughly or not adapts:
        return found
    return _adapted(job, _Rows(schema, layout, links), found, layout.embedding)


def _told(kernel: Kernel, notes: list[str]) -> Kernel:
    """Doubts about the exponential's shape are beside the point once the kernel has outgrown it."""
    local = local_of(kernel)
    for note in notes:
        if local is None or local.is_exponential or note not in advice.ABOUT_SHAPE:
            warn(note)
    return kernel


def _adapted(job: Job, rows: _Rows, summary: Kernel, embedding: Embedding) -> Adaptive:
    overall = _fit_overall(job.scope("overall"), rows, summary, embedding)
    return _completed(job.scope("field"), rows, summary, embedding, overall)


def _space(schema: Schema) -> Space:
    return Space(schema.n_space, schema.time is not None, schema.sphere)


def _start(schema: Schema, summary: Any, embedding: Embedding) -> np.ndarray:
    """The exponential, as the solve takes it under ``embedding``."""
    own, matrix = embedding_of(summary, schema, embedding.origin).matrix, np.eye(_space(schema).d)
    if not np.array_equal(own, embedding.matrix):
        matrix = np.einsum("ij,jk->ik", own, np.linalg.inv(embedding.matrix))
    head = [max(summary.nugget, 1e-10), 1 - summary.nugget, 0.0, 0.0]
    return np.append(head, matrix / (summary.range or 1.0))[None]


def _samples(job: Job, rows: _Rows, trend: Any, budget: int, head: int | None) -> list[Any]:
    schema, layout, links = rows
    tiles = zip(links.neighborhoods(job, layout.tiles), layout.orders, strict=True)
    common = schema, trend, budget, sum(layout.sizes), head
    return [job.task("terms", k, tasks.sample_tile, *tile, *common) for k, tile in enumerate(tiles)]


def _setting(schema: Schema, summary: Any, embedding: Embedding) -> tasks.Setting:
    n_targets, start = len(sampled_columns.used_targets(schema)), _start(schema, summary, embedding)
    return tasks.Setting(_space(schema), embedding, summary.variance, n_targets, start)


def _fit_overall(job: Job, rows: _Rows, summary: Any, embedding: Embedding) -> Any:
    schema, n_rows = rows.schema, sum(rows.layout.sizes)
    if is_uncorrelated(summary) or n_rows < FEWEST_ROWS:
        return None
    trend = None
    if schema.n_encoded > sampled_columns.MAX_FEATURES or (schema.n_encoded and schema.targets[1:]):
        tiles = list(
            zip(rows.links.neighborhoods(job, rows.layout.tiles), rows.layout.orders, strict=True)
        )
        trend = estimation.fit_trend(
            job, schema, embedding.origin, summary, tiles, estimation.BUDGET, n_rows
        )
    samples = _samples(job, rows, trend, 16 * HEAD, HEAD)
    return job.small("fit", tasks.overall, samples, _setting(schema, summary, embedding), trend)


def _completed(job: Job, rows: _Rows, summary: Any, embedding: Embedding, overall: Any) -> Adaptive:
    schema, setting = rows.schema, _setting(rows.schema, summary, embedding)
    local = Local(schema.coords, embedding, setting.field(setting.start), (ROUGH,), True, False)
    if schema.longitude is not None and schema.meridian is not None:
        local = local._replace(longitude=(schema.longitude, schema.meridian))
    if overall is not None:
        samples = _samples(job, rows, overall, FIELD_TERMS, None)
        fitted = job.small("fit", tasks.field, samples, setting, overall)
        repeats, spikes = fitted.meta["has_repeats"], overall.meta["has_spikes"]
        local = local._replace(has_repeats=repeats, has_spikes=spikes)
        if not overall.meta["is_exponential"] or len(fitted.read("knots")) > 1:
            local = local._replace(
                field=Field(*local.field[:2], *map(fitted.read, Field._fields[2:])),
                kinds=tuple(overall.meta["kinds"]),
                is_exponential=False,
                span=fitted.meta["span"],
                flattery=max(fitted.meta["flattery"], 0.0) / sum(rows.layout.sizes),
            )
    return Adaptive.__fitted__(summary.get_params(), local)
