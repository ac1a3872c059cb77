"""Blurring the coordinates that trees are fitted to, so that their maps have no straight seams.

A tree that splits on a coordinate steps along a line, far beyond the rows that caused the split.
If each training row is shown a little out of place, the best fit is a ramp, which many trees climb
in small steps. New rows are asked about where they are, so a prediction costs no more.
"""

from typing import NamedTuple, Self

import numpy as np

from ..._compute.order import scramble
from ..._engine.graph.job import Job
from ..._engine.graph.tiling import Layout
from ..._engine.sampling import Subset, gather
from ..._io.roles.schema import Schema
from ..constants import BLUR, KNOT_ROWS

_SALT = 0x510E527FADE682D1
_SHARES = np.linspace(0, 1, 257)


class Blur(NamedTuple):
    """Move coordinates by a share of the rows.

    Trees split by rank, so this suits clustered rows too, and no row leaves the rows' bounds.
    """

    first: int  # the column of the first coordinate
    quantiles: np.ndarray  # (coordinates, shares)

    @classmethod
    def of(cls, job: Job, layout: Layout, schema: Schema, first: int) -> Self:
        subset = Subset.about(KNOT_ROWS, sum(layout.sizes), _SALT)
        (coords,) = gather(job.scope("blur"), layout, subset, "coords")
        place = schema.as_given(coords)[:, : len(schema.coords)]
        return cls(first, np.quantile(place, _SHARES, axis=0).T)

    def move(self, X: np.ndarray, position: np.ndarray) -> None:
        """Move the coordinates in a table. A row's move follows from its ``position`` alone."""
        for axis, quantiles in enumerate(self.quantiles):
            column = X[:, self.first + axis]
            bits = scramble(position * len(self.quantiles) + axis)
            # The sum of two uniform numbers is likeliest in the middle.
            move = bits.view(np.int32).reshape(-1, 2).sum(axis=1, dtype=float) / 2**32
            share = np.interp(column, quantiles, _SHARES) + BLUR * move
            reflected = 1 - np.abs(1 - np.abs(share))
            column[:] = np.interp(reflected, _SHARES, quantiles)
