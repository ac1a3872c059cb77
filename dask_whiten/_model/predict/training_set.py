"""Training rows in ordered tiles with their kernel: all that prediction needs."""

import dataclasses
import math
import zlib
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from ..._base.checks import AtScales
from ..._base.records import record
from ..._engine import direct
from ..._engine.graph import linking
from ..._engine.graph.job import Job
from ..._engine.graph.linking import surround
from ..._engine.graph.solving import BlockFunction, Chunked, RowWise, map_neighborhoods, whitening
from ..._engine.sampling import mean_weight
from ..._engine.tile.boxes import BOXES_A_POINT, Boxing
from ..._engine.tile.bundle import Bundle
from ..._engine.tile.chunks import Output
from ..._engine.tile.conditioning import Covariance
from ..._engine.tile.neighborhood import Neighborhood
from ..._engine.tile.scales import FEWEST_NEIGHBORS, Scales
from ..._engine.tiled import Located, Tiled
from ..._io.roles.schema import Schema
from ...kernels import Kernel, Kilometres, changed, local_of
from ..kernel.covariance import covariance_of, is_uncorrelated, kernel_to_json, summary_of
from ..least_squares import LeastSquares, fit_least_squares
from .context import Additive, context_names, whitened_with_context
from .kriging import Query

_RANGES_OF_REACH = 10


@record("training set")
@dataclasses.dataclass(frozen=True)
class TrainingSet(Tiled):
    """Add the kernel to tiled rows, and say which of them a new row takes as neighbours."""

    kernel: Kernel
    holds_variance: bool = False  # the kernel's variance was given, and not estimated
    holds_residuals: bool = False  # the tiles' values are those, without the features
    context: Additive | None = None  # the trend behind the context columns, if there are those
    is_estimated: bool = False  # the kernel's shape was, so held-out rows must check its variance

    @property
    def held(self) -> Schema:
        """Return the schema that encodes the values of the tiles as they are kriged."""
        return (
            self.schema.without_features() if self.holds_residuals else self.detrended(self.schema)
        )

    def detrended(self, schema: Schema) -> Schema:
        return schema if self.context is None else self.context.removed_from(schema)

    @property
    def feature_names(self) -> list[str]:
        """Name the columns of X."""
        if self.context is None:
            return self.schema.feature_names
        return context_names(self.context, self.schema, self.schema.encoded_names())

    @property
    def exponential(self) -> Covariance | None:
        """Return the one exponential that sums up the kernel, unless the kernel is just that."""
        covariance, origin = self.covariance, self.layout.embedding.origin
        if covariance.field is None:
            return None
        summary = covariance_of(summary_of(self.kernel), self.schema, origin)
        return summary._replace(is_single=covariance.is_single)

    def scales(self, m: int) -> Scales | None:
        """Say how a new point's neighbours are chosen, unless they are just the nearest."""
        kernel: Any = self.kernel
        local = local_of(kernel)
        if is_uncorrelated(kernel) or (local is None and not isinstance(m, AtScales)):
            return None
        if self.settings.ordering == "given" or not FEWEST_NEIGHBORS <= m < self.n_rows:
            return None
        if local is None:
            return Scales(int(m), self.layout.embedding)
        nugget = kernel.nugget * kernel.variance if local.has_repeats or local.has_spikes else None
        scales = Scales(int(m), self.layout.embedding, nugget, doubts_spikes=local.has_spikes)
        if not local.has_boxes:
            return scales
        embeddings = self.layout.embedding, self.covariance.embedding
        boxing = Boxing.of(self.layout.atlas, self.schema, *embeddings, m)
        return scales._replace(boxing=boxing)

    def sets_a_row(self, m: int) -> int:
        """In space alone, a tile has fewer boxes than rows. With time, rows may share none."""
        scales = self.scales(m)
        return BOXES_A_POINT if scales and scales.boxing and self.schema.time is not None else 1

    def connect(self, job: Job, batches: list[tuple[int, Bundle]], m: int) -> Any:
        if (scales := self.scales(m)) is None:
            return super().connect(job, batches, m)
        return surround(job, self.layout, batches, scales, self.held)

    def neighborhoods_of(self, rows: direct.NewRows, m: int) -> Iterator[Neighborhood]:
        """Find the neighbours that `locate` would, here and now, for rows that are in memory."""
        m = min(m, self.n_rows)
        if (scales := self.scales(m)) is None:
            return direct.nearest(self.layout, rows, m)
        return direct.at_scales(self.layout, rows, scales, self.held)

    @property
    def covariance(self) -> Covariance:
        return covariance_of(self.kernel, self.schema, self.layout.embedding.origin)

    def digest(self) -> str:
        """Return a checksum of all that was estimated."""
        local = local_of(self.kernel)
        text = repr((kernel_to_json(self.kernel), local and local.digest()))
        trend = self.context.heights.tobytes() if self.context else b""
        return f"{zlib.crc32(text.encode() + trend):08x}"

    def copy_kernel(self) -> Kernel:
        """Return the kernel as the user gets it."""
        if self.schema.sphere and self.kernel.range:
            return changed(self.kernel, range=Kilometres(self.kernel.range))
        return changed(self.kernel)

    @property
    def reach(self) -> float:
        return _RANGES_OF_REACH * (self.kernel.range or math.inf)

    @property
    def given_variance(self) -> float | None:
        return self.kernel.variance if self.holds_variance else None

    def error_variance(self, residual_variance: np.ndarray) -> np.ndarray:
        """Return what v is a share of, for each target."""
        if self.schema.noise is None and not self.holds_variance:
            return residual_variance
        # Noise variances were scaled by the kernel's variance, so the same one has to undo that.
        variance = np.full_like(residual_variance, self.kernel.variance)
        if self.schema.noise is None and variance.ndim and residual_variance.mean() > 0:
            variance *= residual_variance / residual_variance.mean()  # it is the targets' mean
        return variance

    @property
    def _width(self) -> int:
        """Count the columns of X. Rows `as_held` under context have no names for them."""
        return 1 + self.schema.n_encoded if self.context is None else len(self.feature_names)

    def _outputs(self, target_name: str, dtype: str) -> dict[str, Output]:
        width, n_targets = self._width, len(self.schema.targets)
        outputs = {"X": Output(slice(0, width), dtype), "variance": Output(-1, dtype)}
        if n_targets:
            columns = width if n_targets == 1 else slice(width, width + n_targets)
            outputs[target_name] = Output(columns, dtype)
        return outputs

    def _solving(self, new: Schema | None) -> tuple[BlockFunction, int]:
        """Return the block function of the training rows or of ``new`` ones, and its width."""
        if self.context is None:
            return whitening(self.schema, new, self.covariance)
        query = Query(self.schema, new or self.schema.for_new_rows(True), self.covariance)
        return RowWise(whitened_with_context, self.context, query), self._width + len(
            self.schema.targets
        ) + 1

    def as_held(self) -> Self:
        """Return the values of the tiles as a table of their own, to be whitened in tile order."""
        settings = dataclasses.replace(self.settings, row_order="tile", dtype="float64")
        return dataclasses.replace(self, schema=self.held, settings=settings, context=None)

    def whitened(self, job: Job, links: linking.Links | None = None) -> Chunked:
        """Return the lazy ``X``, ``y``, ``variance`` and ``row`` of the training rows.

        Weighted rows are scaled, so that their least squares is weighted.
        """
        function, width = self._solving(None)
        if self.schema.weight is not None:
            function = RowWise(_weighted, function, mean_weight(job.scope("weight"), self.layout))
        links = links or linking.connect(job, self.layout, self.settings.n_neighbors, "earlier")
        return map_neighborhoods(
            job,
            links,
            self.layout.tiles,
            function,
            width,
            self._outputs("y", self.settings.dtype),
            self.chunks,
            self.settings.row_order,
        )

    def least_squares(self, job: Job, links: linking.Links | None = None) -> LeastSquares:
        """Fit a linear trend to the whitened rows."""
        arrays = self.whitened(job, links)
        return fit_least_squares(arrays["X"], arrays["y"], job.progress)

    def conditioned(self, rows: Located) -> Chunked:
        """Return the lazy ``X``, ``neighbor_term``, ``variance`` and ``row`` of new rows."""
        return rows.map(*self._solving(rows.schema), self._outputs("neighbor_term", "float64"))


def _weighted(whiten: BlockFunction, mean: float, hood: Neighborhood) -> np.ndarray:
    block = whiten(hood)
    block[:, :-1] *= np.sqrt(hood.by_arrival(hood.queries.read("weight")) / mean)[:, None]
    return block
