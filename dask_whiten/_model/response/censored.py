"""A normal sample of which the lowest values are only counted."""

import math
from typing import Any

import numpy as np


def hazard_of(x: Any) -> Any:
    """The normal density over the normal distribution function."""
    from scipy.special import erfcx

    return math.sqrt(2 / math.pi) / erfcx(-np.minimum(x, 30.0) / math.sqrt(2))


def fit_censored(seen: np.ndarray, n_below: int, threshold: float) -> tuple[float, float, float]:
    """The log-likelihood, mean and deviation of a normal sample with more values below these.

    It is Newton's method in mean / std and 1 / std, where the likelihood is concave (Olsen, 1978).
    """
    from scipy.special import log_ndtr

    n, centre, spread = len(seen), seen.mean(), seen.std() or 1.0
    cut, a, b = (threshold - centre) / spread, 0.0, 1.0
    for _ in range(40):
        hazard = hazard_of(x := b * cut - a)
        pull, curvature = n_below * hazard, n_below * hazard * (hazard + x)
        gradient_a, gradient_b = -n * a - pull, n / b - n * b + pull * cut
        aa, ab, bb = n + curvature, -curvature * cut, n / b**2 + n + curvature * cut**2
        a += (bb * gradient_a - ab * gradient_b) / (aa * bb - ab**2)
        b = max(b + (aa * gradient_b - ab * gradient_a) / (aa * bb - ab**2), b / 2)
    value = n * (math.log(b / spread) - (a**2 + b**2) / 2) + n_below * log_ndtr(b * cut - a)
    return float(value), float(centre + spread * a / b), float(spread / b)
