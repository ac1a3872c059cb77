"""Simulated tables with a known mean and covariance, and the random fields behind them."""

import numpy as np
import pandas as pd
from scipy import fft, ndimage, special

_SCENARIOS = {1: "independent", 2: "linear", 3: "nonlinear"}
_N_FEATURES = 10
_SIGMA = 10.0
_SIGMA_F = 10.0
_NUGGET = 0.25

_PERIOD = 2048  # nodes around the torus on which a field is drawn
_NODES = _PERIOD // 2  # steps along a side of the square that is used


def make_scenario(
    scenario: str | int,
    n: int = 50_000,
    *,
    random_state: int | np.random.Generator | None = None,
    annotate: bool = False,
) -> pd.DataFrame:
    """Simulate one of the three scenarios of Heaton, Millane and Rhodes (2025), section 3.1.

    Locations are uniform on the unit square, the ten features are independent standard normals,
    and ``y = f(x) + e``, where e has variance 100.

    Parameters
    ----------
    scenario : {"independent", "linear", "nonlinear"} or {1, 2, 3}
        - ``"independent"``: f is linear and e is uncorrelated. Each coefficient is 0 with
          probability one half, and otherwise normal with standard deviation 5.
        - ``"linear"``: the same f, and e has an exponential correlation with range 0.236 and
          nugget 0.25.
        - ``"nonlinear"``: the same e, and f is a Gaussian process in ``x1`` and ``x2``, Matern
          with smoothness 2.1, range 0.842 and standard deviation 10.
    n : int
        Number of rows.
    random_state : int or numpy.random.Generator, optional
        One seed gives the same locations and features in all three scenarios.
    annotate : bool
        Add the columns ``f`` and ``split``. They are left out by default, because a model takes
        every column that is not a coordinate or the target as a feature.

    Returns
    -------
    pandas.DataFrame of shape (n, 13), or (n, 15) if annotated
        Planar coordinates ``lon`` and ``lat``, features ``x1`` to ``x10``, and the target ``y``.
        ``f`` is the true mean. ``split`` is ``"train"`` for the first 80% of the rows and
        ``"test"`` for the rest; the rows are in random order, so this is the paper's split.

    Notes
    -----
    The paper does not state the standard deviation of the non-linear f; 10 is inferred from its
    Table 1. There the linear model's squared error exceeds BART's by 22 to 25, and a plane
    leaves about 23% of this process's variance unexplained.

    Both fields are drawn by circulant embedding, with no Vecchia approximation. A location takes
    the spatial error of the nearest node of a grid of spacing 1/1024, so the correlation of any
    two rows is within 0.005 of the stated one. Far beyond a million rows, many share a node.
    The correlation of f is within 0.001 of the stated one.

    Examples
    --------
    >>> data = make_scenario("linear", 1000, random_state=0, annotate=True)
    >>> f, is_train = data.pop("f"), data.pop("split") == "train"
    >>> train, test = data[is_train], data[~is_train]
    """
    name = _SCENARIOS.get(scenario) if isinstance(scenario, int | np.integer) else scenario
    if name not in _SCENARIOS.values():
        choices = ", ".join(f"{known!r} (or {number})" for number, known in _SCENARIOS.items())
        raise ValueError(f"There is no scenario {scenario!r}. Choose one of {choices}.")
    if not isinstance(n, int | np.integer) or n < 1:
        raise ValueError(f"n is the number of rows: give an integer of at least 1, not {n!r}.")

    rng = np.random.default_rng(random_state)
    locations = rng.random((n, 2))
    features = rng.standard_normal((n, _N_FEATURES))
    coefficients = rng.normal(0, 5, _N_FEATURES) * (rng.random(_N_FEATURES) < 0.5)
    error = rng.standard_normal(n)
    if name != "independent":
        field = matern_field(locations - 0.5, rng, scale=0.236, smoothness=0.5, extent=1.0)
        error = np.sqrt(_NUGGET) * error + np.sqrt(1 - _NUGGET) * field
    if name == "nonlinear":
        # No standard normal draw reaches the edge of the square, at 8.
        f = _SIGMA_F * matern_field(features[:, :2], rng, scale=0.842, smoothness=2.1, extent=16.0)
    else:
        f = features @ coefficients

    columns = ["lon", "lat", *(f"x{j + 1}" for j in range(_N_FEATURES)), "y"]
    data = pd.DataFrame(np.column_stack([locations, features, f + _SIGMA * error]), columns=columns)
    if annotate:
        data["f"] = f
        data["split"] = np.where(np.arange(n) < round(0.8 * n), "train", "test")
    return data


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
    order = 1 if smoothness > 1 else 0
    return ndimage.map_coordinates(grid, position, order=order, mode="grid-wrap")


def _matern(t: np.ndarray, nu: float) -> np.ndarray:
    """Return the Matern correlation at ``t``, which is the distance over the range."""
    if nu == 0.5:
        return np.exp(-t)
    # A table is far cheaper than a million Bessel functions, and is right to about 1e-8.
    knots = np.linspace(0, t.max(), 100_001)
    table = np.ones_like(knots)
    table[1:] = 2 ** (1 - nu) / special.gamma(nu) * knots[1:] ** nu * special.kv(nu, knots[1:])
    return np.interp(t, knots, table)
