"""The steps of expectation propagation, on the arrays of one neighbourhood."""

from typing import NamedTuple

import numpy as np

from ..._compute.solve import Rows, with_padding
from ..._engine.tile.conditioning import Covariance
from ..constants import SITE_DAMPING
from ..kernel.terms import Terms
from .base import Gaussian

SITES = "site variance"  # the name of a model's noise column, which new rows therefore lack


class Sets(NamedTuple):
    """Hold rows, the first of which have neighbours among them all."""

    coords: np.ndarray
    neighbors: np.ndarray

    def terms(self, columns: np.ndarray, noise: np.ndarray) -> Terms:
        """Return a term of the likelihood for each of the first rows."""
        first, ones = np.arange(len(self.neighbors), dtype=np.int32), np.ones(len(self.neighbors))
        rows = self.coords, columns, noise, np.arange(len(self.coords))
        return Terms(*rows, np.column_stack([first, self.neighbors]), ones, ones, ones)

    def cavities(self, kernel: Covariance, sites: Gaussian, trend: np.ndarray) -> Gaussian:
        n, points, unit = len(self.neighbors), kernel.embedding(self.coords), kernel.variance
        queries, found = Rows(points[:n], np.empty((n, 0)), np.empty(0)), []
        for residual, noise in zip((sites.mean - trend).T, sites.variance.T, strict=True):
            known = Rows(points, with_padding(residual[:, None]), noise / unit)
            found.append(kernel.condition(known, queries, self.neighbors))
        _, kriged, v = np.transpose([each.block for each in found])
        return Gaussian(trend[:n] + kriged, v * unit)


def damped(old: Gaussian, new: Gaussian) -> Gaussian:
    weights = (1 - SITE_DAMPING) / old.variance, SITE_DAMPING / new.variance
    variance = 1 / (weights[0] + weights[1])
    return Gaussian((weights[0] * old.mean + weights[1] * new.mean) * variance, variance)


def movement(cavity: Gaussian, old: Gaussian, new: Gaussian) -> float:
    """Return the sum of the squared changes of the rows' means, in variances of their cavities."""
    m, v = cavity
    before, after = ((site.mean - m) / (site.variance + v) for site in (old, new))
    return float((v * (after - before) ** 2).mean(axis=1).sum())


def packed(features: np.ndarray, sites: Gaussian) -> np.ndarray:
    """Make a tile's values: the features, then the mean and variance of each field's site."""
    return np.column_stack([features, np.stack(sites, axis=2).reshape(len(features), -1)])


def unpacked(values: np.ndarray, n_fields: int) -> tuple[np.ndarray, Gaussian]:
    at = values.shape[1] - 2 * n_fields
    return values[:, :at], Gaussian(values[:, at::2], values[:, at + 1 :: 2])
