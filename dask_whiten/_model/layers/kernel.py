"""One kernel for many layers, from the terms of each. It has parts, as the default kernel has."""

from collections.abc import Iterable

import numpy as np

from ..._compute.order import uniform
from ..._engine.tile.embedding import Embedding
from ..._engine.tile.field import parts_of
from ..constants import FEWEST_ROWS
from ..kernel.overall import fit_overall
from ..kernel.parts import ROUGH, Axes, Parts, Space
from ..kernel.terms import Terms, joined
from .chains import Chain

_FIRST_NUGGET, _LEAST_NUGGET = 1e-3, 1e-8  # as shares of the sills


def first_kernel(points: np.ndarray, spacing: float) -> np.ndarray:
    """Return an exponential whose range is a third of the points' extent."""
    reach = max(float(np.hypot.reduce(np.ptp(points, axis=0))) / 3, spacing)
    return np.append([_FIRST_NUGGET, 1.0, 0.0, 0.0], np.eye(points.shape[1]) / reach)[None]


def fitted_kernel(
    points: np.ndarray,
    space: Space,
    start: np.ndarray,
    samples: Iterable[tuple[Chain, np.ndarray]],
    share: float,
) -> tuple[np.ndarray, Embedding | None]:
    """Fit a kernel to a ``share`` of some terms, which are weighed under the exponential ``start``.

    Each sample has its own values at the points, and its own variance. Also returns a distance by
    which neighbours would be better chosen, if there is one.
    """
    parts = []
    for number, (terms, values) in enumerate(samples):
        terms = terms.take(terms.sets[:, 0] >= 0)
        if len(terms.cells) < 2:
            continue
        values = values - values[terms.cells].mean()
        deviation = np.sqrt(np.mean(terms.surprises(values[:, None]) ** 2))
        draw = uniform(terms.cells + number * len(points))
        if deviation > 0 and (draw < share).any():
            sets, ones = np.column_stack([terms.cells, terms.sets]), np.ones(len(draw))
            rows = points, values[:, None] / deviation, np.empty(0), np.arange(len(points))
            parts.append(Terms(*rows, sets, ones, draw, ones).take(draw < share))
    if sum(len(part.sets) for part in parts) < FEWEST_ROWS:
        return start, None
    every, scale = joined(parts).standardized()
    as_given = Embedding(np.eye(space.d), points.mean(axis=0))
    first = Parts(Axes(space, (ROUGH,), False), space.field(start), as_given, 1.0)
    fit, better, _ = fit_overall(every, scale[-1:] ** 2, first)
    kernel = fit.parameters.field.kernels.copy()
    kernel[0, 0] = max(kernel[0, 0], _LEAST_NUGGET * parts_of(kernel, space.d)[0, :, 0].sum())
    return kernel, better
