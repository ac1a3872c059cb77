"""A region of the sphere as a flat map in km, on which a kernel can have a direction."""

import math
from typing import NamedTuple, Self

import numpy as np

from ..._compute.sphere import EARTH_RADIUS

# This far from its centre, in km, a chart stretches distances by 1.4%.
_WIDEST_RADIUS = 1500.0


class Chart(NamedTuple):
    """Project the sphere stereographically about a centre, which keeps small shapes as they are.

    The axes point east and north at the centre. Each place on the Earth has a point of its own, so
    new rows may lie anywhere.
    """

    longitude: float
    latitude: float

    @classmethod
    def about(cls, box: np.ndarray) -> Self | None:
        """Centre a chart on a box (2, 3) of Earth-centred points. A box too wide gives None."""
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


def to_degrees(points: np.ndarray) -> np.ndarray:
    """Convert Earth-centred coordinates (n, 3) to longitude and latitude (n, 2)."""
    x, y, z = points.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


def east_north_up(longitude: float, latitude: float) -> np.ndarray:
    """Return those three directions at a place, as rows of Earth-centred coordinates."""
    lon, lat = math.radians(longitude), math.radians(latitude)
    east = [-math.sin(lon), math.cos(lon), 0.0]
    north = [-math.sin(lat) * math.cos(lon), -math.sin(lat) * math.sin(lon), math.cos(lat)]
    up = [math.cos(lat) * math.cos(lon), math.cos(lat) * math.sin(lon), math.sin(lat)]
    return np.array([east, north, up])
