"""The linear map that turns anisotropy and time into plain Euclidean distance."""

from collections.abc import Sequence

import numpy as np

from ..._base.records import record
from ..._compute.sphere import to_cartesian


@record("embedding", "matrix", "origin")
class Embedding:
    """Maps *coords* (n, D), which are planar or Earth-centred with time last, to *points*.

    Points have at least two columns, which the search kernel relies on.
    """

    def __init__(
        self, matrix: Sequence[Sequence[float]] | np.ndarray, origin: Sequence[float] | np.ndarray
    ) -> None:
        self.matrix, self.origin = np.array(matrix, float), np.array(origin, float)

    @property
    def n_axes(self) -> int:
        """Count the columns of points."""
        return max(len(self.matrix), 2)

    def __call__(self, coords: np.ndarray) -> np.ndarray:
        identity = np.eye(len(self.matrix))
        if len(identity) > 1 and np.array_equal(self.matrix, identity):
            return coords
        points = np.zeros((len(coords), self.n_axes))
        for i, row in enumerate(self.matrix):
            if np.array_equal(row, identity[i]):
                points[:, i] = coords[:, i]  # left unshifted, so that ties on a grid stay exact
                continue
            for j in np.flatnonzero(row):  # no BLAS: its rounding depends on the batch
                points[:, i] += row[j] * (coords[:, j] - self.origin[j])
        return points

    def coords_of(self, points: np.ndarray) -> np.ndarray:
        """Undo the map, to within rounding."""
        shift = self(self.origin[None])[0]
        coords = np.tile(self.origin, (len(points), 1))
        for (i, j), entry in np.ndenumerate(np.linalg.inv(self.matrix)):
            coords[:, i] += entry * (points[:, j] - shift[j])
        return coords

    def to_json(self) -> dict[str, list]:
        return {"matrix": self.matrix.tolist(), "origin": self.origin.tolist()}


def earth_centred(degrees: np.ndarray) -> np.ndarray:
    """Turn longitude and latitude (n, 2) into km from the Earth's centre (n, 3)."""
    space = np.empty((len(degrees), 3))
    to_cartesian(degrees[:, 0].copy(), degrees[:, 1].copy(), space)
    return space
