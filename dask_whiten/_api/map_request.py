"""The keywords of `predict_grid`, checked before any work, and the map that they describe."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from .._base.errors import Caller, on_behalf_of, warn
from .._base.version import __version__
from .._engine.footprint import KM_A_DEGREE, Footprint, check_max_distance, survey
from .._engine.graph.job import Job
from .._engine.graph.scan import compile_kernels
from .._io import geometry
from .._io.degrees import named_degrees
from .._io.grid import Grid
from .._io.output import map_grid
from .._io.output.map_grid import MAPPING, Bounds, Cells
from .._io.roles.describing import DISSIMILARITY, LazyMap, output_attrs
from .._io.roles.new_rows import x_first
from .._io.roles.schema import Schema
from .._io.rows import tally
from .._io.rows.masks import Mask, open_mask
from .._io.rows.opening import with_bands
from .._io.rows.table import ReadOptions
from .._model.predict.map_blocks import CellReader, Coverage, Mapper
from .._model.predict.model import Model
from .._model.predict.training_set import TrainingSet
from .applicability.area import Area, check_features
from .expected_error import marks


@dataclasses.dataclass(frozen=True)
class MapRequest:
    """Hold the checked keywords of `predict_grid`."""

    reading: ReadOptions  # of the covariates, the mask and the like
    steps: tuple[float, float] | None
    bounds: Bounds | None
    crs: str | None
    like: Any
    max_distance: float | None
    mask: Mask | None
    time: Any
    has_dissimilarity: bool

    @classmethod
    def of(
        cls,
        reading: ReadOptions,
        *,
        resolution: float | tuple[float, ...] | None = None,
        bounds: Sequence[float] | None = None,
        crs: Any = None,
        like: Any = None,
        max_distance: float | None = None,
        mask: Any = None,
        time: Any = None,
        dissimilarity: bool = False,
    ) -> Self:
        if like is not None and not (resolution is None and bounds is None):
            raise ValueError(
                "like= (--like) gives the cells, so leave out resolution= (--resolution) and "
                "bounds= (--bounds)."
            )
        check_max_distance(max_distance)
        if not isinstance(dissimilarity, bool | np.bool_):
            raise ValueError(f"dissimilarity must be True or False. Got {dissimilarity!r}.")
        return cls(
            reading,
            map_grid.check_resolution(resolution) if like is None else None,
            None if bounds is None else map_grid.check_bounds(bounds),
            None if crs is None else geometry.checked_crs(crs),
            like,
            max_distance,
            None if mask is None else open_mask(mask, reading),
            time,
            bool(dissimilarity),
        )

    def check(self, schema: Schema, has_exposure: bool) -> None:
        """Refuse rows that cannot give this map. They need not have been scanned."""
        if len(schema.coords) != 2:
            raise ValueError(
                f"A map needs a model of two coords, and this has {len(schema.coords)}. Fit x and "
                "y alone, or use predict on a table of the places that you want."
            )
        given = with_bands(self.reading).covariates
        known = (*schema.coords, schema.time, *dict((*schema.covariates, *given)))
        features = schema.features[: -1 if has_exposure else None]
        if lacking := [name for name in features if name not in known]:
            raise ValueError(
                f"A map needs every feature at every cell, and {', '.join(map(repr, lacking))} "
                "came from the table. Give a raster or a constant for each, as in "
                f"covariates={{{lacking[0]!r}: 'raster.tif'}} (--covariates NAME=PATH), or fit "
                "without it. For a grid that holds the features, use predict."
            )
        if self.has_dissimilarity:
            check_features(len(features) + len(given))
        if schema.time is None and self.time is not None:
            raise ValueError("The model has no time, so the map cannot have one. Leave it out.")
        if schema.time is not None and self.time is None:
            raise ValueError(
                f"The model is in space and time, so a map needs a value of {schema.time!r}: "
                "pass time= (--at TIME)."
            )

    def predict(self, model: Model, m: int, area: Callable[[], Area]) -> LazyMap:
        """Lay out the grid, and the model's columns on it. ``area`` is called only if needed."""
        training, schema = model.training, model.training.schema
        self.check(schema, model.response.has_exposure)
        times = _times(self.time, schema)
        source, cells = _system(model), None
        if self.like is not None:
            options, is_planar = self.reading.storage_options, not (schema.crs or schema.sphere)
            cells = map_grid.cells_like(self.like, self.crs, source, options, is_planar)
        elif self.crs is not None and source is None:
            raise ValueError(
                "The map cannot be projected, because the training data named no reference "
                "system. Fit with crs= (--input-crs), or leave it out of the map."
            )
        target = cells.crs if cells else self.crs or source
        if source and target and not geometry.same_crs(source, target):
            geometry.check_projection(source, target)
        footprint = survey(training, (source, target))
        cells = cells or self._cells(footprint, target)
        y, x = cells.centres
        step = max(self.steps or [abs(np.diff(axis)).max(initial=0) for axis in (y, x)]) or np.inf
        footprint.check_units(self.max_distance, training.n_rows, _in_km(step, cells.crs))
        _warn_if_apart(cells, footprint, step)
        read = CellReader.of(model, self.reading, times)
        _look_at_one_place(model, read, times, footprint)
        compile_kernels(Job(None, False))
        coverage = Coverage((source, target), footprint, step, self.max_distance, self.mask)
        bands = {DISSIMILARITY: area().dissimilarity} if self.has_dissimilarity else {}
        mapper = _CallersMapper(model, m, read, coverage, bands)
        names = mapper.column_names
        arrays = mapper.arrays(training, times, y, x)

        frame, dims = _described(cells.frame, schema), list(cells.dims)
        if np.ndim(self.time):
            frame, dims = frame.assign_coords(time=times), ["time", *dims]
        elif self.time is not None:
            frame = frame.assign_coords(time=times[0])
        if self.time is not None and schema.dated:
            frame["time"].attrs.update(standard_name="time", axis="T")
        shape = tuple(frame.sizes[dim] for dim in dims)
        layers = slice(None) if len(dims) == 3 else 0
        columns = {name: arrays[k, layers] for k, name in enumerate(names)}
        grid = Grid(tuple(dims), shape, frame, MAPPING, _column_attrs(names, model))
        return LazyMap(grid, columns, partial(mapper.share_with_values, training, times, y, x))

    def _cells(self, footprint: Footprint, crs: str | None) -> Cells:
        assert self.steps is not None
        if self.bounds is not None:
            return map_grid.regular_cells(self.bounds, self.steps, crs)
        if footprint.extent is None:
            raise ValueError(
                f"None of the training rows has a place in {geometry.parse_crs(crs).name}, or in "
                "its hemisphere. Choose another crs= (--crs)."
            )
        bounds = map_grid.enclosing(footprint.extent, self.steps, crs)
        cells = map_grid.regular_cells(bounds, self.steps, crs)
        if max(cells.frame.sizes.values()) <= 2 and bounds[2] - bounds[0] < 3 * self.steps[0]:
            left, _, right, _ = footprint.extent
            warn(
                f"The map has at most 2 by 2 cells, since the data are {right - left:g} wide in "
                f"{'degrees' if map_grid.is_lon_lat(crs) else 'its units'}, which are those of "
                "resolution= (--resolution)."
            )
        return cells


class _CallersMapper(Mapper):
    """Point the warnings of each block at the line that asked for the map."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._caller = Caller.find()

    def block(
        self, training: TrainingSet, time: np.ndarray, y: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        with on_behalf_of(self._caller):
            return super().block(training, time, y, x)


def _column_attrs(names: Sequence[str], model: Model) -> dict[Hashable, Any]:
    """Describe each variable of a map, and mark those that tell of its error."""
    schema = model.training.schema
    attrs: dict[Hashable, Any] = {name: {"long_name": name.replace("_", " ")} for name in names}
    attrs |= output_attrs(schema)
    for name, mark in marks(names, schema, model.include_noise).items():
        attrs[name] |= mark
    return attrs


def _described(frame: Any, schema: Schema) -> Any:
    """Add the attributes that CF asks of a file, and of its grid mapping."""
    mapping = frame[MAPPING].assign_attrs(long_name="Coordinate reference system")
    return frame.assign_coords({MAPPING: mapping.variable}).assign_attrs(
        Conventions="CF-1.8",
        title=f"Map of {', '.join(map(str, schema.targets))}",
        history=f"Predicted by dask-whiten {__version__}",
    )


def _system(model: Model) -> str | None:
    """Return the training rows' system. Planar lon and lat are degrees if they can be."""
    schema = model.training.schema
    if schema.crs or schema.sphere:
        return schema.crs or geometry.WGS84
    if named_degrees(schema.coords) != tuple(schema.coords[k] for k in x_first(schema)):
        return None
    x, y = abs(survey(model.training).box[:, x_first(schema)]).max(axis=0)
    return geometry.WGS84 if x <= 360 and y <= 90 else None


def _in_km(step: float, crs: str | None) -> float:
    """Convert a cell's side, or return 0 if the map has no such size."""
    if crs is None or step == np.inf:
        return 0.0
    return step * (
        KM_A_DEGREE if map_grid.is_lon_lat(crs) else geometry.metres_per_unit(crs) / 1000
    )


def _times(given: Any, schema: Schema) -> np.ndarray:
    if given is None:
        return np.zeros(1)
    values = pd.Index(np.atleast_1d(given)) if np.ndim(given) <= 1 else pd.Index([])
    try:
        if not schema.dated:
            times = pd.to_numeric(values) if values.dtype.kind != "M" else values[:0]
        elif values.dtype.kind in "fiub":
            times = values[:0]
        else:
            times = pd.to_datetime(values, utc=True, format="ISO8601").tz_localize(None)
    except (TypeError, ValueError):
        times = values[:0]
    if not len(times) or times.hasnans:
        kind = "dates, such as '2024-05-01T12:00'" if schema.dated else "numbers"
        raise ValueError(
            f"{schema.time!r} held {kind}, so time= (--at) must be one or a list. Got {given!r}."
        )
    return times.to_numpy()


def _look_at_one_place(
    model: Model, read: CellReader, times: np.ndarray, footprint: Footprint
) -> None:
    """Read a training row's place now, so that a fault shows early, and check the map's times."""
    schema = model.training.schema
    coords = model.training.layout.tiles[0].load(["coords"]).read("coords")[:1]
    x, y = schema.as_given(coords)[:, x_first(schema)].T
    _check_layers(read, schema, times)
    rows = read(x.repeat(len(times)), y.repeat(len(times)), times)
    if schema.time is None or not len(rows.coords):
        return
    first, last = footprint.box[:, -1]
    beyond = max(first - rows.coords[:, -1].min(), rows.coords[:, -1].max() - last)
    if beyond > last - first:
        warn(
            f"The map's time is {beyond:g}{' days' if schema.dated else ''} outside the training "
            f"rows' {schema.time!r}, which spans {last - first:g}. They may say next to nothing "
            "about it."
        )


def _check_layers(read: CellReader, schema: Schema, times: np.ndarray) -> None:
    """Refuse a time at which a covariate has no layer, since no cell of its map would have it."""
    if schema.time is None:
        return
    columns = {**dict.fromkeys(read.axes, np.nan), schema.time: times, read.exposure: 1.0}
    columns.pop(None, None)
    frame = read.complete(pd.DataFrame(columns))
    for name in schema.features:
        for reason, _ in tally.reasons(frame, name):
            if reason.startswith(tally.NO_LAYER):
                first = pd.Index(times)[tally.rows_with(frame, name, reason)][0]
                raise ValueError(
                    f"The covariate {name!r} has no layer for the map of {first}. It would be "
                    f"needed {reason}. Choose another time= (--at), or give that feature another "
                    "raster or a constant in covariates= (--covariates)."
                )


def _warn_if_apart(cells: Cells, footprint: Footprint, step: float) -> None:
    (y, x), extent = cells.centres, footprint.extent
    if extent is not None:
        left, bottom, right, top = extent
        if map_grid.is_lon_lat(cells.crs):
            x = x - 360 * np.rint((x - (left + right) / 2) / 360)
        margin = max(right - left, top - bottom, step)
        gaps = left - x.max(), x.min() - right, bottom - y.max(), y.min() - top
        if max(gaps) <= margin or not margin:
            return
    within = ", which lie within ({:g}, {:g}, {:g}, {:g})".format(*extent) if extent else ""
    warn(
        f"The map is far from all the training rows{within}. Check that its bounds are left, "
        "bottom, right and top, in its own reference system."
    )
