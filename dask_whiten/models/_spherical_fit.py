"""Fitting a spherical variogram to residuals, on a bounded set of pairs of rows."""

import functools

import numpy as np

from ..kernels import Kernel, Separable, Spherical

# Bins end at these quantiles of the lags. The narrow first ones tell the nugget from the sill.
_LEVELS = (0.01, 0.03, 0.06, 0.1, 0.17, 0.25, 0.35, 0.45, 0.55, 0.7, 0.85)
_N_RANGES = 32
_LEAST_NUGGET = 1e-3  # keeps coincident rows solvable
_LEAST_SEMIVARIANCE = 0.05  # of the mean, where it weights a bin


class SphericalFit:
    """Weighted least squares for ``gamma(h, u) = sill - partial * rho(h / a) * rho(u / b)``.

    The lag in time u is there only if ``coords`` (n, D) has a column after its ``n_space`` first.
    ``pairs`` (p, 2) index its rows. The ranges a and b come from a grid, on which the rest is
    linear. A bin's weight is its number of pairs over its squared semivariance.
    """

    def __init__(self, coords: np.ndarray, n_space: int, pairs: np.ndarray) -> None:
        step = coords[pairs[:, 0]] - coords[pairs[:, 1]]
        lags = [np.linalg.norm(step[:, :n_space], axis=1), *np.abs(step[:, n_space:]).T]
        cells = np.zeros(len(pairs), np.intp)
        for lag in lags:
            edges = np.append(0, np.quantile(lag, _LEVELS, method="lower"))
            cells = cells * (len(edges) + 1) + np.searchsorted(edges, lag)
        _, self._bins, counts = np.unique(cells, return_inverse=True, return_counts=True)
        centres = [np.bincount(self._bins, lag) / counts for lag in lags]
        grids = np.meshgrid(*map(_candidates, centres))
        self._pairs, self._ranges = pairs, np.column_stack([grid.ravel() for grid in grids])
        scaled = (centre / grid.reshape(-1, 1) for centre, grid in zip(centres, grids, strict=True))
        self._rho = functools.reduce(np.multiply, map(_spherical, scaled))  # (candidates, bins)

    def __call__(self, residual: np.ndarray) -> Kernel:
        """``residual`` (n,) is NaN outside the subsample. No correlation gives a nugget of 1."""
        halves = (residual[self._pairs[:, 0]] - residual[self._pairs[:, 1]]) ** 2 / 2
        used, n_bins = ~np.isnan(halves), self._rho.shape[1]
        if not halves[used].any():
            return self._kernel(0, 1.0)
        counts = np.bincount(self._bins[used], minlength=n_bins)
        sums = np.bincount(self._bins[used], halves[used] / halves[used].mean(), n_bins)
        gamma = sums / np.maximum(counts, 1)
        weight = counts / np.maximum(gamma, _LEAST_SEMIVARIANCE) ** 2
        weight /= weight.sum()

        rho, level = self._rho, weight @ gamma
        mean = rho @ weight
        centred = rho - mean[:, None]
        cross, spread = centred @ (weight * (level - gamma)), centred**2 @ weight
        # The best partial sill, kept between 0 and the sill, and how much of the misfit it removes.
        partial = np.clip(cross / (spread + 1e-12), 0, level / (1 - mean + 1e-12))
        best = int(np.argmax(partial * (2 * cross - partial * spread)))
        nugget = 1 - partial[best] / (level + partial[best] * mean[best])
        return self._kernel(best, max(float(nugget), _LEAST_NUGGET))

    def _kernel(self, candidate: int, nugget: float) -> Kernel:
        distance, *span = self._ranges[candidate].tolist()
        space = Spherical(distance, nugget)
        return Separable(space, Spherical(span[0])) if span else space


def _candidates(lags: np.ndarray) -> np.ndarray:
    apart = lags[lags > 0]
    return np.geomspace(apart.min(), 2 * apart.max(), _N_RANGES) if len(apart) else np.ones(1)


def _spherical(t: np.ndarray) -> np.ndarray:
    t = np.minimum(t, 1)
    return 1 - 1.5 * t + 0.5 * t**3
