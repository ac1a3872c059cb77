"""A map as lazy blocks. Each is one task, from its cells' centres to their predictions.

A block finds its neighbours among the few tiles around it, in memory, and keeps nothing. So the
graph has a task for a block, and neither memory nor disk grows with the map.
"""

import dataclasses
import math
import uuid
from collections.abc import Hashable
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd

from .._base.scheduler import inline
from .._engine.carrying import carried
from .._engine.footprint import Footprint
from .._engine.new_rows import x_first
from .._engine.tile.schema import Schema, unused
from .._engine.tiled import Located
from .._engine.workplace import Workplace
from .._io.geometry import POINT_COLUMNS
from .._io.output.map_grid import is_lon_lat, unprojected
from .._io.rows.masks import Mask
from .._io.rows.table import ReadOptions, Table
from .._model.model import Model
from .._model.training_set import TrainingSet

_LARGEST_SIDE, _SMALLEST_SIDE = 512, 64
_MOST_NEIGHBORS = 2**24  # of a block's cells together
_TILES_A_BLOCK = 2


@dataclasses.dataclass(frozen=True)
class Mapper:
    """All that a block needs. ``systems`` are those of the training rows and of the map."""

    model: Model
    m: int
    reading: ReadOptions
    systems: tuple[str | None, str | None]
    footprint: Footprint
    step: float  # the size of a cell
    max_distance: float | None = None
    mask: Mask | None = None

    def locate(self, x: np.ndarray, y: np.ndarray, time: Any) -> tuple[Table, Located]:
        """Cells in the training rows' system, at one time or each at its own."""
        training = self.model.training
        names = _axes(training.schema)
        frame = pd.DataFrame(dict(zip(names, (x, y), strict=True)), copy=False)
        if training.schema.time is not None:
            frame[training.schema.time] = time
        if self.model.response.has_exposure:
            frame[training.schema.features[-1]] = 1.0  # unless a covariate gives it
        table, schema = training.open_new(frame, self.reading, coords=names)
        return table, training.locate(Workplace(progress=False), table, schema, self.m, False)

    def arrays(self, times: np.ndarray, y: np.ndarray, x: np.ndarray, n_columns: int) -> da.Array:
        """(columns, times, y, x)."""
        side, token = self._side(len(y), len(x)), uuid.uuid4().hex
        no_rows: Any = None
        bare = dataclasses.replace(self, model=dataclasses.replace(self.model, training=no_rows))
        return da.blockwise(
            _block,
            "ctyx",
            *(dask.delayed(_Opaque(bare), name=f"mapper-{token}", traverse=False), None),
            *(carried(self.model.training), None),
            *(da.from_array(times, 1, name=f"time-{token}"), "t"),
            *(da.from_array(y, side, name=f"y-{token}"), "y"),
            *(da.from_array(x, side, name=f"x-{token}"), "x"),
            *(n_columns, None),
            name=f"map-{token}",
            new_axes={"c": n_columns},
            align_arrays=False,
            meta=np.empty((0, 0, 0, 0)),
        )

    def share_with_values(
        self, times: np.ndarray, y: np.ndarray, x: np.ndarray, n_columns: int
    ) -> float:
        """Estimate what share of a map's cells get a value, from one small block across it all."""
        y_step, x_step = (math.ceil(len(axis) / _SMALLEST_SIDE) for axis in (y, x))
        some = self.arrays(times[:1], y[y_step // 2 :: y_step], x[x_step // 2 :: x_step], n_columns)
        return float(np.isfinite(some[-1].compute()).mean())

    def _side(self, height: int, width: int) -> int:
        """A coarse map of many rows gets small blocks, so that the workers share the tiles."""
        side, n_tiles = _LARGEST_SIDE, len(self.footprint.boxes)
        while side > _SMALLEST_SIDE and (
            side**2 * self.m > _MOST_NEIGHBORS
            or math.ceil(height / side) * math.ceil(width / side) * _TILES_A_BLOCK < n_tiles
        ):
            side //= 2
        return side

    def wanted(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells of a block that get a value, and their x and y in the rows' system."""
        training, (source, target) = self.model.training, self.systems
        x, y = np.tile(x, len(y)), np.repeat(y, len(x))
        cells = np.arange(len(x)) if self.mask is None else np.flatnonzero(self.mask(x, y, target))
        x, y = unprojected(x[cells], y[cells], target, source, self.step)
        order, keep = x_first(training.schema), ~np.isnan(x + y)
        if is_lon_lat(source) and not training.schema.sphere:
            x = x - 360 * np.rint((x - self.footprint.box[:, order[0]].mean()) / 360)
        if self.max_distance is not None:
            columns = [(x, y)[k][keep] for k in order]
            keep[keep] = self.footprint.near(training.layout.tiles, columns, self.max_distance)
        return cells[keep], x[keep], y[keep]


class _Opaque:
    """Dask would look for collections inside a dataclass, such as a covariate's cells."""

    def __init__(self, mapper: Mapper) -> None:
        self.mapper = mapper


def _axes(schema: Schema) -> tuple[Hashable, ...]:
    """The cells' columns for x and y. A feature may go by the same name."""
    if schema.coords == POINT_COLUMNS:
        return tuple(unused(name, (*schema.features, schema.time, schema.noise)) for name in "xy")
    return tuple(schema.coords[k] for k in x_first(schema))


def _block(
    held: _Opaque, training: TrainingSet, time: Any, y: np.ndarray, x: np.ndarray, n_columns: int
) -> np.ndarray:
    model = dataclasses.replace(held.mapper.model, training=training)
    mapper, shape = dataclasses.replace(held.mapper, model=model), (n_columns, 1, len(y), len(x))
    block = np.full((n_columns, len(y) * len(x)), np.nan)
    with inline():
        cells, *places = mapper.wanted(y, x)
        if len(cells):
            columns = model.columns(mapper.locate(places[0], places[1], time[0])[1]).values()
            block[:, cells] = dask.compute(*columns, scheduler="synchronous", optimize_graph=False)
    return block.reshape(shape)
