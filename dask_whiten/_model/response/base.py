"""What every response tells, and the normal one."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from statistics import NormalDist
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..._base.records import record
from ..._engine.tile.field import bands_of
from ..constants import MARGIN_POINTS, TAIL_BANDS, TAIL_PRIOR

Values = np.ndarray | float  # they broadcast
NORMAL_QUANTILES = np.arange(1, 13) / 4
_WEAKEST, _STRONGEST = 1e-7, 1 - 1e-9  # the share of a cavity's variance that a site removes


class Observed(NamedTuple):
    y: np.ndarray  # (rows,): for classes, their numbers
    exposure: np.ndarray  # (rows,)

    def take(self, rows: slice | tuple | np.ndarray) -> "Observed":
        return Observed(self.y[rows], self.exposure[rows])


class Gaussian(NamedTuple):
    """Hold the fields at some rows, or their sites. Both arrays are (rows, fields)."""

    mean: np.ndarray
    variance: np.ndarray

    def take(self, rows: slice | tuple | np.ndarray) -> "Gaussian":
        return Gaussian(self.mean[rows], self.variance[rows])


class HeldOut(NamedTuple):
    """Hold rows that were hidden, and the fields as the other rows have them there."""

    seen: Observed
    field: Gaussian
    weight: np.ndarray  # (rows,): rows in one block err together, so each counts for less
    gap: np.ndarray  # (rows,): the log of the distance to the nearest row that was not hidden
    nodes: np.ndarray  # the gaps at which there are rows enough for an estimate each
    are_new_stations: np.ndarray = np.zeros(1, bool)  # which of those are of new stations


class Response:
    family: ClassVar = "normal"
    is_latent: ClassVar = False
    is_measured: ClassVar = True  # a row tells the field's value, unless it is censored
    has_exposure = False  # it is then the last feature, and no part of the trend

    @property
    def classes(self) -> np.ndarray | None:
        return None

    def exposure(self, features: np.ndarray) -> np.ndarray:
        """Return the (rows, 1) exposures, which are 1 if the response has none."""
        return features[:, -1:] if self.has_exposure else np.ones((len(features), 1))

    def outputs(
        self, field: Gaussian, gap: np.ndarray, exposure: np.ndarray, level: float | None
    ) -> dict[str, np.ndarray]:
        """Return each (rows, columns) output by name, where the fields are ``field``."""
        raise NotImplementedError

    def calibrated(self, held: HeldOut) -> Self:
        """Correct what the predictions of held-out rows get wrong on average."""
        return self

    def with_tails(self, held: HeldOut) -> Self:
        """Take the shape of the intervals from the errors at held-out rows."""
        return self

    def corrected(self, field: Gaussian) -> Gaussian:
        """Return the kriged fields, as far as that correction moves them."""
        return field

    @property
    def scale_of_effects(self) -> tuple[float, float]:
        """Return the offset and the factor from the field's scale to that of the effects."""
        return 0.0, 1.0


class Numeric(Response):
    """Treat an observation as a number. The methods take arrays that broadcast.

    *Surges* are rare, huge and real values that no field explains. They come on top of `mean`,
    `moments` and `observe`, at the same rate everywhere.
    """

    # For each unit of exposure: their number, their total, and the total of their squares.
    surges: np.ndarray | None = None

    def surge_moments(self, exposure: Values) -> tuple[Values, Values]:
        """Return what the surges add to the mean and to the variance."""
        return (
            (0.0, 0.0)
            if self.surges is None
            else (self.surges[1] * exposure, self.surges[2] * exposure)
        )

    def surge_draws(self, exposure: Values, chance: Callable[[], np.ndarray]) -> Values:
        """Draw their total, as so many of their mean size."""
        if self.surges is None:
            return 0.0
        from scipy.stats import poisson

        size = self.surges[1] / self.surges[0]
        size = np.rint(size) if self.family == "count" else size
        return size * poisson.ppf(chance(), self.surges[0] * exposure)

    def mean(self, f: np.ndarray, exposure: Values) -> np.ndarray:
        """Return the mean of an observation, where the field is ``f``."""
        raise NotImplementedError

    def observe(
        self, f: np.ndarray, exposure: Values, chance: Callable[[], np.ndarray]
    ) -> np.ndarray:
        """Draw an observation where the field is ``f``. ``chance`` gives uniform numbers."""
        return self.mean(f, exposure)

    def moments(self, m: np.ndarray, v: Values, exposure: Values) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance of an observation, where the field is normal."""
        raise NotImplementedError

    def quantile(
        self, m: np.ndarray, v: np.ndarray, exposure: np.ndarray, level: float
    ) -> np.ndarray:
        """Return a quantile of an observation, where the field is normal."""
        raise NotImplementedError

    def outputs(
        self, field: Gaussian, gap: np.ndarray, exposure: np.ndarray, level: float | None
    ) -> dict[str, np.ndarray]:
        if level is not None:
            ends = (self.quantile(*field, exposure, (1 + side * level) / 2) for side in (-1, 1))
            return dict(zip(("lower", "upper"), ends, strict=True))
        mean, variance = self.moments(*field, exposure)
        more, wider = self.surge_moments(exposure)
        return {"prediction": mean + more, "std": np.sqrt(variance + wider)}

    def surface(
        self, field: Gaussian, nugget: np.ndarray, exposure: np.ndarray, level: float | None
    ) -> dict[str, np.ndarray]:
        """Return `outputs` for the mean of many observations at a place, each with its nugget."""
        mean, std = field.mean, np.sqrt(np.maximum(field.variance - nugget, 0.0))
        more, _ = self.surge_moments(exposure)

        def at(z: float) -> np.ndarray:
            return self.expected(mean + z * std, nugget, exposure) + more

        if level is not None:
            z = NormalDist().inv_cdf((1 + level) / 2)
            return {"lower": at(-z), "upper": at(z)}
        prediction = self.moments(*field, exposure)[0] + more
        squares = sum(weight * (at(z) - prediction) ** 2 for z, weight in normal_grid())
        return {"prediction": prediction, "std": np.sqrt(squares)}

    def expected(self, f: np.ndarray, nugget: np.ndarray, exposure: Values) -> np.ndarray:
        """Return `mean`, where a nugget of that variance is still to be added to ``f``."""
        return self.moments(f, nugget, exposure)[0]


def normal_grid() -> Iterator[tuple[float, float]]:
    """Values of a normal variable and their weights. An exponential draws on its upper tail."""
    grid = np.arange(-6, 9.1, 0.5)
    weights = np.exp(-(grid**2) / 2)
    return zip(grid, weights / weights.sum(), strict=True)


@record("normal")
@dataclasses.dataclass(frozen=True)
class Normal(Numeric):
    """Treat an observation as the field itself, whose nugget is its noise."""

    quantiles: np.ndarray | None = None  # of |error| / std, where a normal one has NORMAL_QUANTILES
    # The tails can change with the prediction: dry days err rarely and much, and wet ones often.
    predictions: np.ndarray | None = None  # (targets, bands), ascending
    by_prediction: np.ndarray | None = None  # (targets, bands, quantiles): the same at those

    def mean(self, f: np.ndarray, exposure: Values) -> np.ndarray:
        return f

    def moments(self, m: np.ndarray, v: Values, exposure: Values) -> tuple[np.ndarray, np.ndarray]:
        return m, np.asarray(v)

    def quantile(
        self, m: np.ndarray, v: np.ndarray, exposure: np.ndarray, level: float
    ) -> np.ndarray:
        z = NormalDist().inv_cdf(max(level, 1 - level))
        if self.predictions is None or self.by_prediction is None:
            return m + math.copysign(_in_place_of(z, self.quantiles), level - 0.5) * np.sqrt(v)
        widths = np.empty(m.shape)
        for k, nodes in enumerate(self.predictions):
            at_nodes = [_in_place_of(z, quantiles) for quantiles in self.by_prediction[k]]
            widths[:, k] = np.interp(m[:, k], nodes, at_nodes)
        return m + math.copysign(1, level - 0.5) * widths * np.sqrt(v)

    def surface(
        self, field: Gaussian, nugget: np.ndarray, exposure: np.ndarray, level: float | None
    ) -> dict[str, np.ndarray]:
        """Give normal intervals, since the tails of `quantiles` are mostly those of the noise."""
        rest = Gaussian(field.mean, np.maximum(field.variance - nugget, 0.0))
        return Normal().outputs(rest, nugget, exposure, level)

    def with_tails(self, held: HeldOut) -> Self:
        """Take the quantiles of all the errors."""
        sizes = np.abs(held.seen.y - held.field.mean) / np.sqrt(held.field.variance)
        weight = held.weight.repeat(sizes.shape[1]) / sizes.shape[1]
        return type(self)(_quantiles(sizes.ravel(), weight, NORMAL_QUANTILES))

    def with_tails_by_prediction(self, held: HeldOut) -> Self:
        """Take those of each band of a target's predictions, drawn towards those of all.

        An interval has to hold in every band, and not only on average. So each quantile is taken
        one standard error higher.
        """
        assert self.quantiles is not None
        mean, weight = held.field.mean, held.weight
        sizes = np.abs(held.seen.y - mean) / np.sqrt(held.field.variance)
        middles = (np.arange(TAIL_BANDS) + 0.5) / TAIL_BANDS
        predictions = np.quantile(mean, middles, axis=0, weights=weight, method="inverted_cdf").T
        table = np.empty((*predictions.shape, len(NORMAL_QUANTILES)))
        for k, nodes in enumerate(predictions):
            for j, band in enumerate(bands_of(mean[:, k], nodes).T):
                table[k, j] = _quantiles(sizes[:, k], weight * band, self.quantiles, margin=1.0)
        return type(self)(self.quantiles, np.ascontiguousarray(predictions), table)


def _in_place_of(z: float, quantiles: np.ndarray | None) -> float:
    """Return the quantile of some errors' sizes, where a normal variable has ``z``."""
    if quantiles is None:
        return z
    if NORMAL_QUANTILES[0] <= z <= NORMAL_QUANTILES[-1]:
        return float(np.interp(z, NORMAL_QUANTILES, quantiles))
    return z * float(np.interp(z, NORMAL_QUANTILES, quantiles / NORMAL_QUANTILES))


def _quantiles(
    sizes: np.ndarray, weight: np.ndarray, prior: np.ndarray, margin: float = 0.0
) -> np.ndarray:
    """Return the quantiles of errors' sizes, drawn towards the ``prior`` where there are few."""
    order = np.flatnonzero(weight)
    if not len(order):
        return prior
    order = order[np.argsort(sizes[order], kind="stable")]
    shares = (np.cumsum(weight[order]) - weight[order] / 2) / weight.sum()
    levels = np.array([2 * NormalDist().cdf(z) - 1 for z in NORMAL_QUANTILES])
    evidence = weight.sum() * np.minimum(levels, 1 - levels)
    trust = evidence / (evidence + TAIL_PRIOR)
    levels += margin * np.sqrt(levels * (1 - levels) / (weight.sum() + MARGIN_POINTS))
    found = trust * np.interp(levels, shares, sizes[order]) + (1 - trust) * prior
    # Out in the tail there are few points, and no reason to think that it thins again.
    ratios = found / NORMAL_QUANTILES
    ratios[7:] = np.maximum.accumulate(ratios[7:])
    return np.maximum.accumulate(ratios * NORMAL_QUANTILES)


class Latent(Response):
    """Treat the fields as unobserved. The tiles then hold their sites."""

    is_latent: ClassVar = True
    is_measured: ClassVar = False
    has_nugget: ClassVar = False  # otherwise an observation's noise is the response's own

    @property
    def centre(self) -> np.ndarray:
        """Return each field's level, as the targets alone suggest it."""
        raise NotImplementedError

    def observed(self, values: np.ndarray) -> Observed:
        """Return the targets and exposures of rows as they were read, which end in the target."""
        return Observed(values[:, -1], self.exposure(values[:, :-1])[:, 0])

    def without_exposure(self, features: np.ndarray) -> np.ndarray:
        return features[:, : features.shape[1] - self.has_exposure]

    def derivatives(self, seen: Observed, cavity: Gaussian) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and curvature of each row's log probability, in the cavity's mean."""
        raise NotImplementedError

    def sites(self, seen: Observed, cavity: Gaussian) -> Gaussian:
        """Return the observations that would move the cavities' two moments as the rows do."""
        (gradient, curvature), (m, v) = self.derivatives(seen, cavity), cavity
        curvature = np.clip(curvature, _WEAKEST / v, _STRONGEST / v)
        return Gaussian(m + gradient / curvature, 1 / curvature - v)

    def refined(self, seen: Observed, cavity: Gaussian) -> Self:
        """Take one step of the response's own parameters towards the highest likelihood."""
        return self

    def learner_target(self, seen: Observed) -> np.ndarray:
        raise NotImplementedError

    def link(self, prediction: np.ndarray) -> np.ndarray:
        """Take a learner's prediction of that, or its probabilities, to the fields' scale."""
        return prediction

    def behind(self, scores: Gaussian) -> np.ndarray:
        """Return the mean of fields of that variance, whose expected outcome has that `link`."""
        return scores.mean
