"""The input layer of DeepKriging, and the way from a frame's rows to a network's outputs."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._api.estimators.columns import EstimatorInput
from .._api.estimators.rowwise import Extent, batches, complete
from .._api.estimators.sphere import Places
from .._base.errors import warn
from .._base.records import record
from .._io.degrees import LonLat
from ..features._knots import KnotGrids
from ._network import Network
from ._training_rows import Buckets, Levels, encode

_ROWS_AT_ONCE = 2048
_BATCHES_AT_ONCE = 64


@record("network design")
@dataclass(frozen=True)
class Design:
    """Basis functions, then features scaled to [0, 1], with indicators for categories.

    ``columns`` lists the coordinates first. Without knots they count as plain features.
    """

    columns: tuple[str, ...]
    levels: Levels
    lower: np.ndarray
    upper: np.ndarray
    grids: KnotGrids | None

    @classmethod
    def fit(
        cls,
        data: EstimatorInput,
        extent: Extent,
        levels: Levels,
        buckets: Buckets,
        n_levels: int,
        function: str,
        lon_lat: LonLat | None,
    ) -> "Design":
        def walk(measure: Callable[[np.ndarray], Any], merge: Callable[[Any, Any], Any]) -> Any:
            return reduce(merge, (measure(rows[:, : len(data.coords)]) for rows in buckets))

        places = walk(partial(Places.of, lon_lat), Places.merge)
        grids = KnotGrids.fit(places, walk, n_levels, function)
        return cls((*data.coords, *data.features), levels, extent.lower, extent.upper, grids)

    @property
    def width(self) -> int:
        return self(np.empty((0, len(self.columns)))).shape[1]

    def __call__(self, rows: np.ndarray) -> sparse.csr_matrix:
        """Embed complete encoded rows. A target after the last column is ignored."""
        axes, blocks = 0, []
        if self.grids is not None:
            axes = self.grids.n_coords
            embed = self.grids.evaluate if self.grids.knots else self.grids.to_unit
            blocks.append(sparse.csr_matrix(embed(rows[:, :axes])))
        for i, name in enumerate(self.columns[axes:], start=axes):
            if name in self.levels:
                block = rows[:, [i]] == np.arange(len(self.levels[name]))
            else:
                block = (rows[:, [i]] - self.lower[i]) / (self.upper[i] - self.lower[i] or np.inf)
            blocks.append(sparse.csr_matrix(block, dtype=np.float64))
        return sparse.hstack(blocks, format="csr")

    def mini_batches(
        self, buckets: Iterable[np.ndarray], size: int, centre: float, spread: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield dense inputs and scaled targets, at most ``size`` rows at a time."""
        for bucket in buckets:
            # Even batches: a last one of two or three rows would upset batch normalisation.
            edges = np.linspace(0, len(bucket), -(-len(bucket) // size) + 1).round().astype(int)
            for first in range(0, len(edges) - 1, _BATCHES_AT_ONCE):
                run = edges[first : first + _BATCHES_AT_ONCE + 1]
                rows = bucket[run[0] : run[-1]]
                inputs, targets = self(rows).astype(np.float32), (rows[:, -1] - centre) / spread
                for start, stop in zip(run[:-1] - run[0], run[1:] - run[0], strict=True):
                    yield inputs[start:stop].toarray(), targets[start:stop]


def predict_rows(
    design: Design,
    network: Network,
    finish: Callable[[np.ndarray], np.ndarray],
    frame: pd.DataFrame,
) -> np.ndarray:
    """Apply ``finish`` to the network's outputs. A row with a missing value gets NaN."""
    rows = encode(frame, design.columns, design.levels)
    for name, column in zip(design.columns, rows.T, strict=True):
        if name in design.levels and (column == -1).any():
            warn(
                f"Column {name!r} has categories that training did not, such as "
                f"{list(frame[name][column == -1].unique()[:3])}. All their indicators are 0."
            )
    known = complete(rows)
    rows = rows[known]
    found = np.concatenate(
        [finish(network(design(rows[block]))) for block in batches(len(rows), _ROWS_AT_ONCE)]
    )
    result = np.full((len(frame), *found.shape[1:]), np.nan)
    result[known] = found
    return result
