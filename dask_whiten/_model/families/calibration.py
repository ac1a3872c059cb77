"""Rows with the fields that other rows predict there, to calibrate a family on."""

import numpy as np

from ..._compute.order import scramble
from ..._engine.tile.conditioning import Covariance
from ..._engine.tile.embedding import Embedding
from ..holdout import N_FOLDS
from .family import Family, Normal, Observed
from .pilot import Pilot
from .sites import damped

_N_SWEEPS = 6
_SILENT = 1e12  # times a site's variance, for a row that is held out


def across_folds(
    pilot: Pilot,
    seen: Observed,
    trend: np.ndarray,
    family: Family,
    covariance: Covariance,
    embedding: Embedding,
    m: int,
) -> Normal:
    """Each row's fields, from sites that were made without its fold.

    With one field, a row's cavity serves as well. With several, each field's sites lean on the
    other fields, and through them a cavity has heard of its own row.
    """
    sets, fold = pilot.linked(embedding, 1, m)[1], scramble(np.arange(len(trend))) % N_FOLDS
    first = family.sites(seen, Normal(trend, np.ones(trend.shape)))
    found = Normal(np.empty(trend.shape), np.empty(trend.shape))
    for k in range(N_FOLDS):
        sites, silence = first, np.where(fold == k, _SILENT, 1.0)[:, None]
        for _ in range(_N_SWEEPS):
            cavity = sets.cavities(covariance, Normal(sites.mean, sites.variance * silence), trend)
            sites = damped(sites, family.sites(seen, cavity))
        for whole, part in zip(found, cavity, strict=True):
            whole[fold == k] = part[fold == k]
    return found
