"""Each row's losses, for each family of targets.

`scores` averages them. The loss under "rmse" is the squared error, whose root is taken later.
"""

import numpy as np
from scipy import special

# Rows that cannot be scored are counted like losses, under these names.
FAULTS = {
    "fraction": "y is not a whole number in {}, so it holds no counts. Choose another family.",
    "stranger": "y has a label that is not among the classes in {}.",
    "improper": "The probabilities are not between 0 and 1, or do not add up to 1, in {}.",
}
_POISSON = 1e-8  # a share of the variance beyond the mean that is as good as none

Losses = dict[str, np.ndarray]


def losses(family: str, level: float, y: np.ndarray, *predicted: np.ndarray) -> Losses:
    """Return each row's losses, by the name of their score.

    ``predicted`` is the mean and perhaps its standard deviation, or the probability of each class.
    """
    if family == "class":
        return _class_losses(y.astype(np.intp), np.column_stack(predicted))
    mean, *std = predicted
    error = np.abs(y - mean)
    found = {"mae": error, "rmse": error**2}
    if family == "count":
        found |= {"deviance": 2 * special.kl_div(y, mean), "fraction": y != np.rint(y)}
        if std:
            found |= _count_losses(level, y, mean, *std)
    elif std:
        found |= _normal_losses(level, error, *std)
    return found


def _interval_losses(level: float, y: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Losses:
    miss = np.maximum(np.maximum(lower - y, y - upper), 0)
    return {"interval_score": upper - lower + 2 / (1 - level) * miss, "coverage": miss == 0}


def _normal_losses(level: float, error: np.ndarray, std: np.ndarray) -> Losses:
    half_width = std * special.ndtri((1 + level) / 2)
    with np.errstate(over="ignore"):
        z = np.divide(error, std, out=np.full_like(error, np.inf), where=std > 0)
        spread = (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi)
    crps = error * special.erf(z / np.sqrt(2)) + std * spread
    return {"crps": crps, **_interval_losses(level, error, -half_width, half_width)}


def _count_losses(level: float, y: np.ndarray, mean: np.ndarray, std: np.ndarray) -> Losses:
    """Score counts under the negative binomial with this mean and standard deviation."""
    from scipy.stats import nbinom

    mean = np.maximum(mean, 1e-100)
    excess = np.maximum(std**2 / mean - 1, _POISSON)
    counts = nbinom(mean / excess, 1 / (1 + excess))
    ends = (counts.ppf((1 + side * level) / 2) for side in (-1, 1))
    return {"log_loss": -counts.logpmf(y), **_interval_losses(level, y, *ends)}


def _class_losses(place: np.ndarray, chances: np.ndarray) -> Losses:
    """Score probabilities (n, classes). ``place`` is the column of each row's class, or -1."""
    truth = place[:, None] == np.arange(chances.shape[1])
    true_chance = (chances * truth).sum(axis=1)
    return {
        "brier": ((chances - truth) ** 2).sum(axis=1) / (2 if chances.shape[1] == 2 else 1),
        "log_loss": -np.log(np.maximum(true_chance, np.finfo(float).eps)),
        "accuracy": chances.argmax(axis=1) == place,
        "stranger": place < 0,
        "improper": (chances < 0).any(axis=1) | (abs(chances.sum(axis=1) - 1) > 1e-3),
    }
