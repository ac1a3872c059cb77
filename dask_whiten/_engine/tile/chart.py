"""A region of the sphere as a flat map in km, on which a kernel can have a direction."""

import math
from typing import NamedTuple, Self

import numpy as np

from ..._compute.sphere import EARTH_RADIUS
from .embedding import east_north_up, to_degrees

# This far from its centre, in km, a chart stretches distances by 1.4%.
_WIDEST_RADIUS = 1500.0


class Chart(NamedTuple):
    """The stereographic projection about a centre, which keeps every small shape as it is.

    Its axes point east and north there. Each place of the Earth has a point of its own, so new rows
    may lie anywhere.
    """

    longitude: float
    latitude: float

    @classmethod
    def about(cls, box: np.ndarray) -> Self | None:
        """Centre one on a box (2, 3) of Earth-centred points, unless that is too large."""
        if math.dist(*box) > 2 * _WIDEST_RADIUS:
            return None
        return cls(*to_degrees(box.mean(axis=0, keepdims=True))[0].tolist())

    def flattened(self, coords: np.ndarray) -> np.ndarray:
        """Replace the first three columns, which are Earth-centred, by two on the chart."""
        x, y, z = coords.T[:3]
        axes = east_north_up(*self)
        east, north, up = (a * x + b * y + c * z for a, b, c in axes)  # BLAS rounds by batch
        is_antipode = up < -EARTH_RADIUS * (1 - 1e-12)
        scale = 2 / np.where(is_antipode, 1e-6, 1 + up / EARTH_RADIUS)
        east[is_antipode] = EARTH_RADIUS
        return np.column_stack([scale * east, scale * north, coords[:, 3:]])

    def rounded(self, coords: np.ndarray) -> np.ndarray:
        """Undo `flattened`."""
        x, y = coords.T[:2]
        share = 1 / (1 + (x**2 + y**2) / (2 * EARTH_RADIUS) ** 2)
        east, north, up = share * x, share * y, EARTH_RADIUS * (2 * share - 1)
        space = [a * east + b * north + c * up for a, b, c in east_north_up(*self).T]
        return np.column_stack([*space, coords[:, 2:]])
