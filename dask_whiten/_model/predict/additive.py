"""An additive trend: piecewise linear in each number, with an effect for each class."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from ..._base.records import record
from ..._compute.piecewise import add_piecewise
from ..._io.roles.schema import Schema


@record("additive trend")
class Additive(NamedTuple):
    """Hold the trend. Each part has mean 0, and a last axis for the targets or the fields."""

    level: np.ndarray
    numbers: np.ndarray  # which features are numbers
    centres: np.ndarray  # their medians
    knots: np.ndarray  # these two as `add_piecewise` takes them
    heights: np.ndarray
    classes: np.ndarray  # which features are classes
    effects: tuple[np.ndarray, ...]  # of each one's classes, then of a missing and an unseen one

    @property
    def n_features(self) -> int:
        """Count the features, of which an exposure is none."""
        return len(self.numbers) + len(self.classes)

    def of_field(self, k: int) -> Self:
        effects = tuple(each[:, [k]] for each in self.effects)
        return self._replace(level=self.level[[k]], heights=self.heights[..., [k]], effects=effects)

    def monotone(self, signs: Mapping[int, int]) -> Self:
        """Return the nearest trend that rises (1) or falls (-1) in some features, by position."""
        from scipy.optimize import isotonic_regression

        heights = self.heights.copy()
        for k, feature in enumerate(self.numbers.tolist()):
            for curve in heights[k, :-1].T if feature in signs else ():
                curve[:] = isotonic_regression(curve, increasing=signs[feature] > 0).x
        return self._replace(heights=heights)

    def typical(self, feature: int) -> np.ndarray:
        """Return equally likely values of a number."""
        inner = self.knots[np.searchsorted(self.numbers, feature), 1:-1]
        return (inner[:-1] + inner[1:]) / 2

    def columns(self, values: np.ndarray, n_targets: int = 0) -> np.ndarray:
        """Return the centred numbers, the trend less its level, and room for some more."""
        p, n = len(self.numbers), len(self.level)
        out, heights = np.empty((len(values), p + n + n_targets)), self.heights.copy()
        tables = self.numbers, self.centres, self.knots, heights
        add_piecewise(np.require(values, float, ["C", "W"]), *tables, out)
        for feature, effects in zip(self.classes, self.effects, strict=True):
            out[:, p : p + n] += effects[np.nan_to_num(values[:, feature], nan=-2).astype(np.intp)]
        return out

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self.level + self.columns(values)[:, len(self.numbers) :]

    def removed_from(self, schema: Schema) -> "Detrended":
        fields = {field.name: getattr(schema, field.name) for field in dataclasses.fields(Schema)}
        return Detrended(**fields, trend=self)


@dataclasses.dataclass(frozen=True)
class Detrended(Schema):
    """Encode rows as `Additive.columns`, with their residuals in the place of their targets."""

    trend: Additive = dataclasses.field(kw_only=True)

    @property
    def n_encoded(self) -> int:
        return len(self.trend.numbers) + len(self.trend.level)

    def encode(self, values: np.ndarray) -> np.ndarray:
        n, first = len(self.targets), len(self.features)
        out = self.trend.columns(values, n)
        if n:
            out[:, -n:] = values[:, first : first + n] - self.trend.level - out[:, -2 * n : -n]
        return out
