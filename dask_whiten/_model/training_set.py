"""Training rows in ordered tiles with their kernel: all that prediction needs."""

import dataclasses

import numpy as np

from .._base.errors import count
from .._engine.graph import linking
from .._engine.graph.job import Job
from .._engine.graph.solving import Chunked, map_neighborhoods, whitening
from .._engine.tile.chunks import Output
from .._engine.tile.conditioning import Covariance, find_repeats
from .._engine.tile.partition import N_EXAMPLES
from .._engine.tile.schema import Schema
from .._engine.tiled import Tiled
from ..kernels import Kernel
from .covariance import covariance_of, is_uncorrelated


@dataclasses.dataclass(frozen=True)
class TrainingSet(Tiled):
    kernel: Kernel

    @property
    def covariance(self) -> Covariance:
        return covariance_of(self.kernel, self.schema, self.layout.embedding.origin)

    def error_variance(self, residual_variance: np.ndarray) -> np.ndarray:
        """What v is a share of, for each target."""
        if self.schema.noise is None:
            return residual_variance
        # Noise variances were scaled by the kernel's variance, so the same one has to undo that.
        return np.full_like(residual_variance, self.kernel.variance)

    def _outputs(self, target_name: str, dtype: str) -> dict[str, Output]:
        width, n_targets = 1 + self.schema.n_encoded, len(self.schema.targets)
        outputs = {"X": Output(slice(0, width), dtype), "variance": Output(-1, dtype)}
        if n_targets:
            columns = width if n_targets == 1 else slice(width, width + n_targets)
            outputs[target_name] = Output(columns, dtype)
        return outputs

    def whitened(self, job: Job, links: linking.Links) -> Chunked:
        """The lazy ``X``, ``y``, ``variance`` and ``row`` of the training rows."""
        return map_neighborhoods(
            job,
            links,
            self.layout.tiles,
            *whitening(self.schema, None, self.covariance),
            self._outputs("y", self.settings.dtype),
            self.chunks,
            in_input_order=self.settings.row_order == "input",
        )

    def check_repeats(self, job: Job, links: linking.Links) -> None:
        """Coincident rows make the correlation matrix singular unless there is a nugget."""
        if self.kernel.nugget or is_uncorrelated(self.kernel) or self.schema.noise is not None:
            return
        hoods = links.neighborhoods(job, self.layout.tiles)
        calls = [job.task("repeats", k, find_repeats, hood) for k, hood in enumerate(hoods)]
        found = [bundle.meta for bundle in job.gather("", calls)]
        if total := sum(meta["count"] for meta in found):
            pairs = sorted(pair for meta in found for pair in meta["pairs"])[:N_EXAMPLES]
            raise ValueError(
                f"The location of another row is repeated in {count(total, 'row')}, such as rows "
                f"{'; '.join(f'{a} and {b}' for a, b in pairs)}. Coincident points need a nugget "
                "above 0. Pass one, or leave it to be estimated."
            )

    def conditioned(
        self, job: Job, links: linking.Links, schema: Schema, sizes: tuple[int, ...]
    ) -> Chunked:
        """The lazy ``X``, ``neighbor_term``, ``variance`` and ``row`` of located new rows."""
        function = whitening(self.schema, schema, self.covariance)
        outputs = self._outputs("neighbor_term", np.dtype(float).name)
        return map_neighborhoods(job, links, self.layout.tiles, *function, outputs, sizes)
