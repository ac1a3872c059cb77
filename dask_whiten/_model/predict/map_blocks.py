"""A map as lazy blocks. Each is one task, from its cells' centres to their predictions.

A block finds its neighbours among the few tiles around it, in memory, and keeps nothing. So the
graph has a task for a block, and neither memory nor disk grows with the map.
"""

import math
import uuid
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple, Self

import dask
import dask.array as da
import numpy as np
import pandas as pd

from ..._engine import direct
from ..._engine.footprint import Footprint
from ..._engine.tiled import carried
from ..._io.geometry import POINT_COLUMNS
from ..._io.options import ReadOptions
from ..._io.output.map_grid import is_lon_lat, unprojected
from ..._io.roles.new_rows import x_first
from ..._io.roles.schema import Schema, unused
from ..._io.rows.masks import Mask
from .model import Model, as_columns
from .training_set import TrainingSet

_LARGEST_SIDE, _SMALLEST_SIDE = 512, 64
_MOST_NEIGHBORS = 2**24  # of a block's cells together
_TILES_A_BLOCK = 2


class CellReader(NamedTuple):
    """Turn the centres of cells into new rows. The covariates are opened once, by `of`."""

    axes: tuple[Hashable, ...]  # the columns for x and y
    exposure: Hashable | None
    schema: Schema  # of the new rows
    categorical: tuple[Hashable, ...]
    complete: Callable[[pd.DataFrame], pd.DataFrame]  # samples and converts the covariates

    @classmethod
    def of(cls, model: Model, reading: ReadOptions, times: np.ndarray) -> Self:
        schema = model.training.schema
        axes = tuple(schema.coords[k] for k in x_first(schema))
        if schema.coords == POINT_COLUMNS:  # a feature may be called x or y too
            taken = *schema.features, schema.time, schema.noise
            axes = tuple(unused(name, taken) for name in "xy")
        exposure = schema.features[-1] if model.response.has_exposure else None
        if exposure in dict(schema.covariates):  # a column of ones would stand in for the raster
            exposure = None
        nowhere = np.full(1, np.nan)
        sample = _frame(axes, nowhere, nowhere, {schema.time: times[0], exposure: 1.0})
        table, new = model.training.open_new(sample, reading, coords=axes)
        return cls(axes, exposure, new, table.categorical, table.finish)

    def __call__(self, x: np.ndarray, y: np.ndarray, time: np.ndarray) -> direct.NewRows:
        """Read cells in the training rows' system, at one time or each at its own."""
        # An exposure is 1, unless a covariate gives it.
        frame = _frame(self.axes, x, y, {self.schema.time: time, self.exposure: 1.0})
        return direct.as_new_rows(self.complete(frame), self.schema, self.categorical)


def _frame(
    axes: tuple[Hashable, ...], x: np.ndarray, y: np.ndarray, others: dict[Hashable, object]
) -> pd.DataFrame:
    frame = pd.DataFrame(dict(zip(axes, (x, y), strict=True)), copy=False)
    for name, values in others.items():
        if name is not None:
            frame[name] = values
    return frame


class Coverage(NamedTuple):
    """Choose the cells of a map that get a value."""

    systems: tuple[str | None, str | None]  # of the training rows, and of the map
    footprint: Footprint
    step: float  # the size of a cell
    max_distance: float | None
    mask: Mask | None

    def __call__(
        self, training: TrainingSet, y: np.ndarray, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the chosen cells of a block, and their x and y in the training rows' system."""
        source, target = self.systems
        x, y = np.tile(x, len(y)), np.repeat(y, len(x))
        cells = np.arange(len(x)) if self.mask is None else np.flatnonzero(self.mask(x, y, target))
        x, y = unprojected(x[cells], y[cells], target, source, self.step)
        order = x_first(training.schema)
        keep = ~np.isnan(x + y)
        if is_lon_lat(source) and not training.schema.sphere:
            x = x - 360 * np.rint((x - self.footprint.box[:, order[0]].mean()) / 360)
        if self.max_distance is not None:
            columns = [(x, y)[k][keep] for k in order]
            keep[keep] = self.footprint.near(training.layout.tiles, columns, self.max_distance)
        return cells[keep], x[keep], y[keep]


class Mapper:
    """Predict blocks of cells from ``m`` neighbours. The training rows travel apart from this.

    Each of ``bands`` adds a column, as a function of the cells that need no neighbours.
    """

    def __init__(
        self,
        model: Model,
        m: int,
        read: CellReader,
        coverage: Coverage,
        bands: Mapping[str, Callable[[direct.NewRows], np.ndarray]] | None = None,
    ) -> None:
        self._m, self._read, self._coverage = m, read, coverage
        self._bands = dict(bands or {})
        self._forecaster = model.forecaster(read.schema, model.column_outputs)
        no_cells = np.empty((0, self._forecaster.width))
        self.column_names = [*self._as_columns(no_cells, model.training.schema), *self._bands]

    def _as_columns(self, block: np.ndarray, schema: Schema) -> dict[str, np.ndarray]:
        outputs = self._forecaster.outputs
        return as_columns({name: block[:, each.columns] for name, each in outputs.items()}, schema)

    def block(
        self, training: TrainingSet, time: np.ndarray, y: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        """Return the (columns, 1, y, x) values of one block at one time."""
        block = np.full((len(self.column_names), len(y) * len(x)), np.nan)
        cells, cell_x, cell_y = self._coverage(training, y, x)
        if len(cells):
            rows = self._read(cell_x, cell_y, time[0])
            for hood in training.neighborhoods_of(rows, self._m):
                columns = self._as_columns(self._forecaster(hood), training.schema)
                predicted = cells[hood.by_arrival(hood.queries.read("row"))]
                block[: len(columns), predicted] = list(columns.values())
            for name, band in self._bands.items():
                block[self.column_names.index(name), cells[rows.row]] = band(rows)
        return block.reshape(-1, 1, len(y), len(x))

    def arrays(
        self, training: TrainingSet, times: np.ndarray, y: np.ndarray, x: np.ndarray
    ) -> da.Array:
        """Return the lazy (columns, times, y, x) values of a whole map."""
        side = self._side(len(y), len(x))
        token = uuid.uuid4().hex
        return da.blockwise(
            _block,
            "ctyx",
            *(dask.delayed(self, name=f"mapper-{token}", traverse=False), None),
            *(carried(training), None),
            *(da.from_array(times, 1, name=f"time-{token}"), "t"),
            *(da.from_array(y, side, name=f"y-{token}"), "y"),
            *(da.from_array(x, side, name=f"x-{token}"), "x"),
            name=f"map-{token}",
            new_axes={"c": len(self.column_names)},
            align_arrays=False,
            meta=np.empty((0, 0, 0, 0)),
        )

    def share_with_values(
        self, training: TrainingSet, times: np.ndarray, y: np.ndarray, x: np.ndarray
    ) -> float:
        """Estimate what share of a map's cells get a value, from one small block across it all."""
        y_step, x_step = (math.ceil(len(axis) / _SMALLEST_SIDE) for axis in (y, x))
        some = self.arrays(training, times[:1], y[y_step // 2 :: y_step], x[x_step // 2 :: x_step])
        return float(np.isfinite(some[0].compute()).mean())

    def _side(self, height: int, width: int) -> int:
        """Choose small blocks for a coarse map of many rows, so that workers share the tiles."""
        n_tiles = len(self._coverage.footprint.boxes)
        side = _LARGEST_SIDE
        while side > _SMALLEST_SIDE and (
            side**2 * self._m > _MOST_NEIGHBORS
            or math.ceil(height / side) * math.ceil(width / side) * _TILES_A_BLOCK < n_tiles
        ):
            side //= 2
        return side


def _block(
    mapper: Mapper, training: TrainingSet, time: np.ndarray, y: np.ndarray, x: np.ndarray
) -> np.ndarray:
    return mapper.block(training, time, y, x)
