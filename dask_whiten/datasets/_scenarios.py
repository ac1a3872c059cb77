"""Simulated tables with a known mean and covariance."""

import numpy as np
import pandas as pd

from ._random_fields import matern_field

_SCENARIOS = {1: "independent", 2: "linear", 3: "nonlinear"}
_N_FEATURES = 10
_SIGMA = 10.0
_SIGMA_F = 10.0
_NUGGET = 0.25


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
