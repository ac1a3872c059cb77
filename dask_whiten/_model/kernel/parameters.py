"""A kernel's open parameters as a vector without units, in which the likelihood is near quadratic.

`Stationary` is that of a named kernel, and `parts.Parts` that of the adaptive one. The former has:

================  ===============================================================================
range             log of the range over the extent; the geometric mean of both axes' ranges
nugget            log of the nugget over the spatial variation between adjacent points
time_range        log of the speed, range / time_range, over the first guess at it
anisotropy        two entries: log(ratio) times the cosine and the sine of twice the angle
smoothness        its log
variance          log of the variance over that of the uncorrelated residuals
================  ===============================================================================

Dense data fix variance / range far better than either. On these axes that ridge runs along
``range`` alone.
"""

import abc
import copy
import math
from typing import Any, NamedTuple, Self

import numpy as np

from ..._engine.tile.conditioning import Covariance
from ..._io.roles.schema import Schema
from ...kernels import Kernel, Separable, changed
from .covariance import covariance_of, open_parameters

_LONGEST_RANGE = 30.0  # extents
_SMALLEST_NUGGET = 1e-9
_LIMITS = {
    "nugget": (1e-7, 1e7),
    "time_range": (1e-6, 1e6),
    "anisotropy": (1e-2, 1e2),
    "smoothness": (0.1, 6.0),
    "variance": (1e-8, 1e8),
}


class Prior(NamedTuple):
    """Independent normal distributions along the axes."""

    centre: np.ndarray
    precision: np.ndarray
    slope: np.ndarray | float = 0.0  # of the log density: 1 is flat in a value, and not in its log


class Parameters(abc.ABC):
    """One point among the kernels that an estimate may reach. It never changes."""

    names: tuple[str, ...]  # of the axes
    vector: np.ndarray
    low: np.ndarray
    high: np.ndarray
    prior: Prior | None = None
    freedom = math.inf  # of the errors' Student's t. It is held while the vector moves

    @property
    @abc.abstractmethod
    def covariance(self) -> Covariance: ...

    @abc.abstractmethod
    def at(self, vector: np.ndarray) -> Self: ...

    def replace(self, **changes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def are(self, *names: str) -> np.ndarray:
        """Say which axes have one of the names."""
        return np.array([name in names for name in self.names], bool)

    @property
    def penalty(self) -> float:
        """Minus the log of the prior."""
        if self.prior is None:
            return 0.0
        centre, precision, slope = self.prior
        return float((precision * (self.vector - centre) ** 2 / 2 - slope * self.vector).sum())


class Magnitudes(NamedTuple):
    """Of the data, in its own units."""

    extent: float  # the diagonal of the box, in space
    spacing: float  # a typical distance to the nearest other location
    closest: float  # a small one
    speed: float  # the distance that a unit of time counts as, at first
    variance: float


def with_neutral_values(kernel: Kernel, schema: Schema) -> Kernel:
    """Fill what is open, except the variance, with values that claim nothing."""
    neutral = {"range": 0.0, "nugget": 1.0, "time_range": 1.0, "anisotropy": None, "variance": None}
    return changed(kernel, **{n: neutral.get(n, 0.5) for n in open_parameters(kernel, schema)})


class Stationary(Parameters):
    """With ``held``, the kernels keep that one's distance, and so its neighbour sets."""

    def __init__(
        self,
        template: Kernel,
        schema: Schema,
        scales: Magnitudes,
        origin: np.ndarray,
        held: Kernel | None = None,
    ) -> None:
        self._speed: float | None = None
        if held is not None:
            template = changed(template, anisotropy=held.anisotropy)
            if schema.time is not None and template.time_range is None:
                self._speed = held.range / held.time_range  # type: ignore[operator]
            elif schema.time is not None:
                template = changed(template, range=held.range)
        self._template, self._schema, self._scales, self._origin = template, schema, scales, origin
        self.names = ()
        for name in open_parameters(template, schema):
            if name != "time_range" or self._speed is None:
                self.names += (name,) * (2 if name == "anisotropy" else 1)
        limits = {**_LIMITS, "range": (scales.closest / 10 / scales.extent, _LONGEST_RANGE)}
        bounds = [limits[name.rpartition("__")[2]] for name in self.names]
        self.low, self.high = np.log(bounds).reshape(-1, 2).T
        self.vector = np.zeros(len(self.names))

    @property
    def covariance(self) -> Covariance:
        return covariance_of(self.kernel, self._schema, self._origin)

    def at(self, vector: np.ndarray) -> Self:
        return self.replace(vector=vector)

    def _variation(self, kernel: Kernel, mean_range: float) -> float:
        """About 1 - rho(spacing / range)."""
        space = kernel.space if isinstance(kernel, Separable) else kernel
        power = 2 * min(getattr(space, "smoothness", 0.5), 1.0)
        return 1 / (1 + (mean_range / self._scales.spacing) ** power)

    @property
    def kernel(self) -> Any:
        scales, template, vector = self._scales, self._template, self.vector
        found: dict[str, Any] = {n: math.exp(x) for n, x in zip(self.names, vector, strict=True)}
        if "anisotropy" in found:
            at = self.names.index("anisotropy")
            a, b = vector[at : at + 2]
            angle = math.degrees(math.atan2(b, a)) / 2 % 180
            found["anisotropy"] = (angle, math.exp(math.hypot(a, b)))
        stretch = _stretch(found.get("anisotropy", template.anisotropy))
        if "range" in found:
            found["range"] *= scales.extent * stretch
        distance: Any = found.get("range", template.range)
        if "time_range" in found:
            found["time_range"] = distance / stretch / (found["time_range"] * scales.speed)
        elif self._speed is not None:
            found["time_range"] = distance / self._speed
        if "variance" in found:
            found["variance"] *= scales.variance
        noisiness = found.pop("nugget", None)
        kernel = changed(template, **found)
        if noisiness is None:
            return kernel
        odds = _SMALLEST_NUGGET + noisiness * self._variation(kernel, distance / stretch)
        return changed(kernel, nugget=odds / (1 + odds))

    def near(self, kernel: Any) -> Self:
        """Return the nearest point to a correlated ``kernel`` of the template's kind."""
        scales, entries = self._scales, []
        mean_range = kernel.range / _stretch(kernel.anisotropy)
        for name in dict.fromkeys(self.names):
            if name == "anisotropy":
                angle, ratio = kernel.anisotropy or (0.0, 1.0)
                turn = math.radians(2 * angle)
                entries += [ratio ** math.cos(turn), ratio ** math.sin(turn)]
            elif name == "range":
                entries.append(mean_range / scales.extent)
            elif name == "nugget":
                odds = kernel.nugget / (1 - kernel.nugget)
                entries.append(odds / self._variation(kernel, mean_range))
            elif name == "time_range":
                entries.append(mean_range / kernel.time_range / scales.speed)
            elif name == "variance":
                entries.append(kernel.variance / scales.variance)
            else:
                entries.append(kernel.get_params()[name])
        return self.at(np.clip(np.log(entries), self.low, self.high))

    def starts(self) -> list[Self]:
        """Points to try first: short to long ranges, with little noise and with much."""
        shortest = min(2 * self._scales.spacing / self._scales.extent, 0.1)
        ranges = np.geomspace(shortest, 0.3, 3).repeat(2)
        pairs = zip(ranges, (0.3, 5, 0.3, 30, 0.3, 100), strict=True)
        choices = [{"range": math.log(a), "nugget": math.log(b)} for a, b in pairs]
        distinct = dict.fromkeys(tuple(c.get(name, 0.0) for name in self.names) for c in choices)
        return [self.at(np.clip(vector, self.low, self.high)) for vector in distinct]


def _stretch(anisotropy: Any) -> float:
    """Return the range along the angle, over the geometric mean of both ranges."""
    return 1.0 if anisotropy is None else math.sqrt(anisotropy[1])
