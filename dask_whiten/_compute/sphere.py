"""Longitude and latitude as points in three dimensions."""

import math

import numpy as np

from .jit import kernel

EARTH_RADIUS = 6371.0  # km


@kernel
def to_cartesian(longitude: np.ndarray, latitude: np.ndarray, out: np.ndarray) -> None:
    """Write km from the Earth's centre into the first three columns of ``out``.

    Every way of writing one place, such as -180 and 180 or any longitude at a pole, gives the same
    bits.
    """
    for i in range(len(longitude)):
        east = math.radians(longitude[i] - 360.0 * np.floor((longitude[i] + 180.0) / 360.0))
        north = math.radians(latitude[i])
        ring = 0.0 if abs(latitude[i]) == 90.0 else EARTH_RADIUS * math.cos(north)
        out[i, 0], out[i, 1] = ring * math.cos(east), ring * math.sin(east)
        out[i, 2] = EARTH_RADIUS * math.sin(north)
