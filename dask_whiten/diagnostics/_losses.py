"""Each row's losses, for each family of targets. That under "rmse" is the squared error."""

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
    """``predicted`` is the mean and perhaps its std, or the probability of each class."""
    if family == "class":
        return _of_classes(y.astype(np.intp), np.column_stack(predicted))
    mean, *std = predicted
    found = {"mae": (error := np.abs(y - mean)), "rmse": error**2}
    if family == "count":
        found |= {"deviance": 2 * special.kl_div(y, mean), "fraction": y != np.rint(y)}
        return found | (_of_counts(level, y, mean, *std) if std else {})
    return found | (_of_normal(level, error, *std) if std else {})


def _of_interval(level: float, y: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Losses:
    miss = np.maximum(np.maximum(lower - y, y - upper), 0)
    return {"interval_score": upper - lower + 2 / (1 - level) * miss, "coverage": miss == 0}


def _of_normal(level: float, error: np.ndarray, std: np.ndarray) -> Losses:
    half_width = std * special.ndtri((1 + level) / 2)
    with np.errstate(over="ignore"):
        z = np.divide(error, std, out=np.full_like(error, np.inf), where=std > 0)
        spread = (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi)
    crps = error * special.erf(z / np.sqrt(2)) + std * spread
    return {"crps": crps, **_of_interval(level, error, -half_width, half_width)}


def _of_counts(level: float, y: np.ndarray, mean: np.ndarray, std: np.ndarray) -> Losses:
    from scipy.stats import nbinom

    mean = np.maximum(mean, 1e-100)
    excess = np.maximum(std**2 / mean - 1, _POISSON)
    counts = nbinom(mean / excess, 1 / (1 + excess))
    ends = (counts.ppf((1 + side * level) / 2) for side in (-1, 1))
    return {"log_loss": -counts.logpmf(y), **_of_interval(level, y, *ends)}


def _of_classes(place: np.ndarray, chances: np.ndarray) -> Losses:
    truth = place[:, None] == np.arange(chances.shape[1])
    own = (chances * truth).sum(axis=1)
    return {
        "brier": ((chances - truth) ** 2).sum(axis=1) / (2 if chances.shape[1] == 2 else 1),
        "log_loss": -np.log(np.maximum(own, np.finfo(float).eps)),
        "accuracy": chances.argmax(axis=1) == place,
        "stranger": place < 0,
        "improper": (chances < 0).any(axis=1) | (abs(chances.sum(axis=1) - 1) > 1e-3),
    }
