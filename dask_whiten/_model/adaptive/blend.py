"""A prediction as a blend of candidates, with weights and a variance that follow the gap's size."""

from collections.abc import Collection
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._base.records import record
from ..._engine.tile.conditioning import Covariance
from ..._engine.tile.field import bands_of, log_gaps
from ..._engine.tile.neighborhood import Neighborhood
from ..trends import Linear, OnFeatures, OnWhitened, Query, Trend

if TYPE_CHECKING:
    import pandas as pd

# A kernel with the fitted trend, the same with the plain trend, and the plain trend alone.
CANDIDATES = ("adaptive", "exponential", "adaptive, plain", "exponential, plain", "plain")
NORMAL_QUANTILES = np.arange(1, 13) / 4
SCORES = ("hole_rows", "n", "gap", "rmse", "rmse_exponential", "rmse_plain", "crps", "coverage")


class Trial(NamedTuple):
    """What the candidates say of some points, in order of arrival."""

    predictions: np.ndarray  # (points, candidates, targets)
    variances: np.ndarray  # (points, 3): the kernel's v; v as the neighbours' values have it; 1
    gap: np.ndarray  # the log of the distance to the nearest row


class Candidates(NamedTuple):
    query: Query
    exponential: Covariance | None  # None if the kernel is that already
    trend: Trend
    plain: Linear | OnFeatures  # fitted with no regard to place
    n_rows: int

    @property
    def distinct(self) -> list[int]:
        """A learner of whitened rows is tied to its kernel. Only a line is cheap to krige about."""
        second = self.exponential is not None and not isinstance(self.trend, OnWhitened)
        linear = isinstance(self.trend, Linear)
        return np.flatnonzero([True, second, linear, second and linear, True]).tolist()

    def __call__(self, hood: Neighborhood, wanted: Collection[int]) -> Trial:
        """A candidate that is not ``wanted`` repeats the first."""
        query, trend, plain = self.query, self.trend, self.plain
        first = second = trend.forecast(query, hood)
        predictions = np.repeat(first.prediction[:, None], len(CANDIDATES), axis=1)
        if self.exponential is not None and {1, 3} & set(wanted):
            second = trend.forecast(query._replace(covariance=self.exponential, coef=None), hood)
            predictions[:, 1] = second.prediction
        if isinstance(trend, Linear) and isinstance(plain, Linear):
            change = (plain.coef - trend.coef).reshape(len(trend.coef), -1)
            for k, found in ((2, first), (3, second)):
                shift = np.einsum("ij,jk->ik", found.design, change) * np.sqrt(found.v)[:, None]
                predictions[:, k] = found.prediction + shift
        if 4 in wanted:
            predictions[:, 4] = plain.alone(query.features(hood)).reshape(hood.n_queries, -1)
        own = hood.queries.read("coords")
        embed, closest = query.covariance.embedding, hood.known("coords")[hood.neighbors[:, 0]]
        gap = hood.by_arrival(log_gaps(embed(closest), embed(own), np.arange(len(own))[:, None]))
        seen = first.v if first.seen is None else first.seen
        variances = np.column_stack([first.v, seen]) * np.reshape(1 + first.leverage, (-1, 1))
        return Trial(predictions, np.column_stack([variances, np.ones(len(own))]), gap)


@record("practice")
class Practice(NamedTuple):
    """What the practice gaps decided. Tables have a row for each of ``gaps``."""

    plain: Linear | OnFeatures
    coef: np.ndarray | None  # a line that takes the trend out of the neighbours' values
    gaps: np.ndarray
    weights: np.ndarray  # of the candidates
    mixture: np.ndarray  # of a trial's variances
    scale: np.ndarray  # (targets,)
    quantiles: np.ndarray  # of |error| / std, where a normal one has NORMAL_QUANTILES
    scores: np.ndarray  # (sizes of hole, SCORES), of the first target

    @property
    def wanted(self) -> list[int]:
        return np.flatnonzero(self.weights.any(axis=0)).tolist()

    def predict(self, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        """The prediction and its variance, both (points, targets)."""
        bands = bands_of(trial.gap, self.gaps)
        prediction = np.einsum(
            "ic,ict->it", np.einsum("ib,bc->ic", bands, self.weights), trial.predictions
        )
        variance = (np.einsum("ib,bk->ik", bands, self.mixture) * trial.variances).sum(axis=1)
        return prediction, variance[:, None] * self.scale

    def half_width(self, level: float) -> float:
        """Of an interval, in standard deviations."""
        normal = NormalDist().inv_cdf((1 + level) / 2)
        if NORMAL_QUANTILES[0] <= normal <= NORMAL_QUANTILES[-1]:
            return float(np.interp(normal, NORMAL_QUANTILES, self.quantiles))
        return normal * float(
            np.interp(normal, NORMAL_QUANTILES, self.quantiles / NORMAL_QUANTILES)
        )

    def table(self) -> "pd.DataFrame":
        import pandas as pd

        frame = pd.DataFrame(self.scores, columns=list(SCORES))
        return frame.astype(dict.fromkeys(SCORES[:2], int)).set_index(SCORES[0])
