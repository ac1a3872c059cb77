"""Spikes: values that are far out of line with the rows around them, whatever the kernel."""

from typing import NamedTuple, Self

import numpy as np

from ..._compute.columns import add_products, solve_normal
from ..._compute.search import nearest
from ..._compute.tree import spatial_order

MOST_FEATURES = 100  # beyond which the search for spikes costs too much
N_NEAREST = 8
_FAR = 4.5 * 1.48  # median absolute deviations, each 1 / 1.48 of a normal standard deviation
_LINE_ROWS = 20_000


class Line(NamedTuple):
    """Ordinary least squares of the last columns on the others, which are features.

    A value that the features explain is then no outlier.
    """

    matrix: np.ndarray  # (columns, targets)
    shift: np.ndarray  # (targets,)

    @classmethod
    def of(cls, values: np.ndarray, n_targets: int) -> Self:
        """Fit it to a sample of the rows."""
        centred = values[:: 1 + len(values) // _LINE_ROWS]
        origin = np.median(centred, axis=0)
        scale = np.abs(centred - origin).max(axis=0)
        scale[scale == 0] = 1.0
        rows = np.column_stack([np.ones(len(centred)), (centred - origin) / scale])
        p = rows.shape[1] - n_targets
        gram = np.zeros((p, rows.shape[1]))
        add_products(gram, rows, np.ones(len(rows)))
        coef = solve_normal(gram)
        line = np.concatenate([-coef[1:], np.eye(n_targets)]) / scale[:, None] * scale[-n_targets:]
        return cls(line, np.einsum("j,jk->k", origin, line) + coef[0] * scale[-n_targets:])

    def residuals(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("ij,jk->ik", values, self.matrix) - self.shift


def spikes(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return each spike's squared distance from its neighbours' median, and 0 for the other rows.

    ``values`` are features and one target. What is far depends on how rough the place is.
    """
    n, out = len(points), np.zeros(len(points))
    if n < 4 * N_NEAREST:
        return out
    order = spatial_order(points)
    points, residual = points[order], Line.of(values, 1).residuals(values)[order, 0]
    near = nearest(points, np.arange(n), points, np.full(n, n), 1 + N_NEAREST)[0]

    def middle(column: np.ndarray) -> np.ndarray:
        return np.sort(column[near], axis=1)[:, N_NEAREST // 2]

    others = np.sort(residual[near[:, 1:]], axis=1)[:, N_NEAREST // 2 - 1 : N_NEAREST // 2 + 1]
    deviation = np.abs(residual - others.mean(axis=1))
    typical = middle(deviation)
    # Where values hardly vary, as rain does in a desert, any change would count.
    typical = np.maximum(np.maximum(typical, typical[near].mean(axis=1)), np.median(deviation))
    out[order] = np.where((deviation > _FAR * typical) & (typical > 0), deviation**2, 0.0)
    return out
