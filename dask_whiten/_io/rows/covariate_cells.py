"""The cells of a covariate, which are read only when a window of them is asked for."""

import dataclasses
import itertools
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from . import validity


@dataclasses.dataclass(frozen=True, eq=False)
class Cells:
    """Give a variable's windows along ``dims`` as floats, with NaN for whatever is missing.

    A map with no dimension of layers can also be asked for as the only layer of a cube.
    """

    variable: xr.Variable
    dims: tuple[Hashable, ...]
    rule: validity.Rule

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        window = self.variable.isel(dict(zip(self.dims, key[-len(self.dims) :], strict=True)))
        # A task must not wait on the cluster that runs it.
        cells = window.compute(scheduler="synchronous").transpose(*self.dims).data
        values = validity.cell_values(cells, self.rule)[0]
        values = values.astype(np.float32 if values.dtype == np.float32 else np.float64)
        return values if values.ndim == len(key) else values[None]


@dataclasses.dataclass(frozen=True, eq=False)
class JoinedCells:
    """Give the layers of several files as one cube. Each part has ``sizes`` of them."""

    parts: Sequence[Cells]
    sizes: Sequence[int]

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        edges = [0, *itertools.accumulate(self.sizes)]
        start, stop, _ = key[0].indices(edges[-1])
        windows = [
            part[slice(max(start, first) - first, min(stop, end) - first), *key[1:]]
            for part, (first, end) in zip(self.parts, itertools.pairwise(edges), strict=True)
            if first < stop and start < end
        ]
        return np.concatenate(windows)
