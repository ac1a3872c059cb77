"""The scores and the calibration of a report's sampled classes, counts or amounts."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._api.observations import OBSERVED
from .._engine.tile.bundle import Bundle
from .._model.response.base import Gaussian, Latent, Observed
from .._model.response.classes import Classes
from .._model.response.quantity import Quantity
from .._model.response.sites import unpacked
from ._quantile_residuals import STAGES, LatentModel, class_probabilities
from ._scores import scores

LEVEL = 0.95
_MOST_BINS, _BIN_ROWS = 10, 50


class Outcomes(NamedTuple):
    """Compare the sampled rows with their predictions."""

    response: Latent
    scores: pd.DataFrame  # by stage
    # By class, if there are classes, and by bin of the prediction from the neighbours: the rows,
    # their predicted and observed mean, and the standard error of the latter.
    calibration: pd.DataFrame


def judge_outcomes(model: LatentModel, sample: Bundle) -> Outcomes:
    """Score both stages, and see whether the second predicts too much or too little."""
    seen = Observed(*sample.read(OBSERVED).T)
    fields = [unpacked(sample.read(stage), model.n_fields)[1] for stage in STAGES]
    response = model.response
    if isinstance(response, Classes):
        return _of_classes(response, seen, fields)
    assert isinstance(response, Quantity)
    return _of_quantities(response, seen, fields, sample.read("values"))


def _of_classes(response: Classes, seen: Observed, fields: list[Gaussian]) -> Outcomes:
    numbers = list(range(len(response.labels)))
    chances = [class_probabilities(response, field) for field in fields]
    found = [scores(seen.y.astype(int), each, classes=numbers) for each in chances]
    tables = {}
    for k in numbers[1:] if len(numbers) == 2 else numbers:  # the first of two is the mirror image
        chance = chances[1][:, k]
        bins = np.minimum(chance * _n_bins(len(chance)), _n_bins(len(chance)) - 1).astype(int)
        ones = np.ones(len(chance))
        tables[response.labels[k]] = _binned(bins, seen.y == k, chance, chance * (1 - chance), ones)
    return Outcomes(response, pd.DataFrame(found, STAGES), pd.concat(tables, names=["class"]))


def _of_quantities(
    response: Quantity, seen: Observed, fields: list[Gaussian], residuals: np.ndarray
) -> Outcomes:
    """Take the coverage from the residuals, since an interval of whole numbers holds too many."""
    found = []
    for field, of_stage in zip(fields, residuals.T, strict=True):
        mean, variance = response.moments(field.mean[:, 0], field.variance[:, 0], seen.exposure)
        of_moments = scores(seen.y, mean, np.sqrt(variance), family=response.family)
        del of_moments["interval_score"]
        coverage = np.mean(abs(of_stage) <= ndtri((1 + LEVEL) / 2))
        found.append(of_moments | {"coverage": coverage})
    ranks = np.argsort(np.argsort(mean / seen.exposure, kind="stable"))
    bins = ranks * _n_bins(len(ranks)) // len(ranks)
    calibration = _binned(bins, seen.y, mean, variance, seen.exposure)
    return Outcomes(response, pd.DataFrame(found, STAGES), calibration)


def _n_bins(n_rows: int) -> int:
    return int(np.clip(n_rows // _BIN_ROWS, 2, _MOST_BINS))


def _binned(
    bins: np.ndarray, y: np.ndarray, mean: np.ndarray, variance: np.ndarray, exposure: np.ndarray
) -> pd.DataFrame:
    """Sum the rows of each bin, and give the sums for a unit of exposure."""
    columns = {"predicted": mean, "observed": y.astype(float), "standard_error": variance}
    sums = pd.DataFrame({"n_rows": 1, **columns, "exposure": exposure}).groupby(bins).sum()
    sums["standard_error"] **= 0.5
    sums[list(columns)] = sums[list(columns)].div(sums.pop("exposure"), axis=0)
    return sums.rename_axis("bin")
