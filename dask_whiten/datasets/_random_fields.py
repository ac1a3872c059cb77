"""Gaussian random fields by circulant embedding.

Simulated data are used to judge the Vecchia approximation, so nothing here relies on it.
"""

import numpy as np
from scipy import fft, ndimage, special

_PERIOD = 2048
_NODES = _PERIOD // 2


def matern_field(
    points: np.ndarray, rng: np.random.Generator, *, scale: float, smoothness: float, extent: float
) -> np.ndarray:
    """Draw a Matern field of mean 0 and variance 1, and return its values at `points`.

    The field is drawn on a torus, of which one quarter is used: 1,025 nodes a side, centred on
    the origin. Each point takes the value of the nearest node, or, if the field is
    differentiable, the bilinear interpolation of four.

    Parameters
    ----------
    points : ndarray of shape (n, 2)
        Locations within ``extent / 2`` of the origin along each axis.
    rng : numpy.random.Generator
    scale, smoothness : float
        The correlation at distance d is ``2**(1 - nu) / Gamma(nu) * t**nu * K_nu(t)``, where
        ``t = d / scale`` and nu is the smoothness.
    extent : float
        Side of the square. The correlation must have all but vanished at this distance.

    Returns
    -------
    ndarray of shape (n,)
    """
    spacing = extent / _NODES
    lags = np.arange(_NODES + 1) * (spacing / scale)
    correlation = _matern(np.hypot(lags[:, None], lags), smoothness)
    # The correlation is even in both axes, so its Fourier transform is a cosine transform of
    # one quadrant. Wrapping it round a torus leaves a few eigenvalues slightly below zero.
    amplitude = np.sqrt(np.maximum(fft.dctn(correlation, type=1), 0))
    spectrum = fft.rfft2(rng.standard_normal((_PERIOD, _PERIOD)))
    spectrum *= np.concatenate([amplitude, amplitude[-2:0:-1]])
    grid = fft.irfft2(spectrum)
    position = points.T / spacing + _NODES / 2
    return ndimage.map_coordinates(grid, position, order=int(smoothness > 1), mode="grid-wrap")


def _matern(t: np.ndarray, nu: float) -> np.ndarray:
    if nu == 0.5:
        return np.exp(-t)
    # A table is far cheaper than a million Bessel functions, and is right to about 1e-8.
    knots = np.linspace(0, t.max(), 100_001)
    table = np.ones_like(knots)
    table[1:] = 2 ** (1 - nu) / special.gamma(nu) * knots[1:] ** nu * special.kv(nu, knots[1:])
    return np.interp(t, knots, table)
