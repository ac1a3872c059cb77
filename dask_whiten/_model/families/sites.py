"""The steps of expectation propagation, on the arrays of one neighbourhood."""

from typing import Any, NamedTuple

import numpy as np

from ..._compute.solve import Rows, with_padding
from ..._engine.tile.bundle import Bundle, MemoryBundle
from ..._engine.tile.conditioning import Covariance
from ..._engine.tile.scales import Gathered
from .family import Normal

SITES = "site variance"  # the name of a model's noise column, which new rows therefore lack
_DAMPING = 0.75  # all rows move at once, so a whole step would overshoot
_NONE = np.empty(0)


class Sets(NamedTuple):
    """Rows, the first of which have neighbours among them all."""

    coords: np.ndarray
    neighbors: np.ndarray

    def solve(
        self, covariance: Covariance, columns: np.ndarray, noise: np.ndarray, whitens: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Krige ``columns``, or else whiten them and an intercept. Also gives the variance."""
        n, points = len(self.neighbors), covariance.embedding(self.coords)
        unit = covariance.variance or 1.0
        known = Rows(points, with_padding(columns), noise / unit)
        own = Rows(points[:n], np.empty((n, 0)), _NONE)
        if whitens:
            own = Rows(points[:n], known.values[:n], known.noise[:n])
        places = MemoryBundle({"arrival": np.arange(n, dtype=np.int32)}, {"n": n})
        hood = Gathered(0, places, MemoryBundle({"coords": self.coords}), self.neighbors)
        block = covariance.solve(hood, known, None, own, False).block
        return block[:, :-1] / unit**0.5 if whitens else block[:, 1:-1], block[:, -1] * unit

    def cavities(self, covariance: Covariance, sites: Normal, trend: np.ndarray) -> Normal:
        residuals = sites.mean - trend
        found = [
            self.solve(covariance, residuals[:, [k]], noise, False)
            for k, noise in enumerate(sites.variance.T)
        ]
        kriged, v = (np.column_stack(arrays) for arrays in zip(*found, strict=True))
        return Normal(trend[: len(v)] + kriged, v)


def damped(old: Normal, new: Normal) -> Normal:
    weights = (1 - _DAMPING) / old.variance, _DAMPING / new.variance
    variance = 1 / (weights[0] + weights[1])
    return Normal((weights[0] * old.mean + weights[1] * new.mean) * variance, variance)


def movement(cavity: Normal, old: Normal, new: Normal) -> float:
    """The sum of the squared changes of the rows' means, in variances of their cavities."""
    m, v = cavity
    before, after = ((site.mean - m) / (site.variance + v) for site in (old, new))
    return float((v * (after - before) ** 2).mean(axis=1).sum())


def packed(features: np.ndarray, sites: Normal) -> np.ndarray:
    """A tile's values: the features, then the mean and variance of each field's site."""
    return np.column_stack([features, np.stack(sites, axis=2).reshape(len(features), -1)])


def unpacked(values: np.ndarray, n_fields: int) -> tuple[np.ndarray, Normal]:
    at = values.shape[1] - 2 * n_fields
    return values[:, :at], Normal(values[:, at::2], values[:, at + 1 :: 2])


def with_values(tile: Bundle, values: np.ndarray, **meta: Any) -> MemoryBundle:
    kept = {name: tile.read(name) for name in tile.names if name != "values"}
    return MemoryBundle({**kept, "values": values}, {**tile.meta, **meta})
