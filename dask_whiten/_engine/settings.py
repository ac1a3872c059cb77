"""The settings of a job, and the roles of its input's columns."""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from .._base.checks import check_choice, check_count, check_dtype, check_metric
from .._base.limits import MAX_COLUMNS, MAX_DIMENSIONS, MAX_NEIGHBORS, MAX_TILE_BYTES, MAX_TILES
from .._base.records import record
from .._io.axis_names import named_degrees
from .._io.degrees import LonLat
from .._io.geometry import parse_crs
from .._io.meaning import is_length
from .._io.rows.table import ReadOptions, Table, open_table
from ..kernels import Kilometres  # earlier pickles look for it here
from .tile.schema import Schema


@record("settings")
@dataclasses.dataclass(frozen=True)
class Settings:
    n_neighbors: int = 30
    ordering: str = "maxmin"
    tile_size: int = 250_000
    row_order: str = "input"
    dtype: str = "float64"

    def __post_init__(self) -> None:
        for name, most in (("n_neighbors", MAX_NEIGHBORS), ("tile_size", 2**31 - 1)):
            object.__setattr__(self, name, check_count(name, getattr(self, name), most))
        check_choice("ordering", self.ordering, ("maxmin", "exact", "given"))
        check_choice("row_order", self.row_order, ("input", "tile", "random"))
        object.__setattr__(self, "dtype", check_dtype(self.dtype))

    def job_bytes(self, n_rows: int, n_columns: int) -> int:
        """Roughly what a job holds at its peak: neighbour sets, and a few copies of the rows."""
        return n_rows * (4 * self.n_neighbors + 40 * (n_columns + 5))

    def check_size(self, n_rows: int, n_columns: int) -> None:
        if n_columns > MAX_COLUMNS:
            raise ValueError(
                f"There are {n_columns:,} columns after one-hot encoding, and the limit is "
                f"{MAX_COLUMNS:,}. Use fewer features, or merge rare categories."
            )
        row_bytes = 4 * self.n_neighbors + 8 * n_columns
        if min(self.tile_size, n_rows) * row_bytes > MAX_TILE_BYTES:
            raise ValueError(
                f"With {n_columns:,} columns and {self.n_neighbors} neighbours, a tile would take "
                f"over {MAX_TILE_BYTES >> 30} GiB. Try tile_size={2**28 // row_bytes:,}."
            )
        if n_rows > MAX_TILES * self.tile_size:
            raise ValueError(
                f"{n_rows:,} rows in tiles of {self.tile_size:,} are more than {MAX_TILES:,} "
                "tiles. Pass a larger tile_size."
            )


def _plain(name: Any) -> Hashable:
    return name.item() if isinstance(name, np.generic) else name


def plain_names(role: str, given: Any) -> tuple[Hashable, ...]:
    if isinstance(given, set | frozenset):
        raise ValueError(f"{role} must be a list, not a set: the order of the columns matters.")
    many = isinstance(given, Iterable) and not isinstance(given, str)
    names = () if given is None else tuple(map(_plain, given if many else [given]))
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"{role} names the column {twice!r} twice.")
    return names


def open_input(
    data: Any,
    options: ReadOptions,
    *,
    coords: Any,
    target: Any = None,
    features: Any = None,
    metric: str | None = None,
    time: Hashable | None = None,
    noise: Hashable | None = None,
    weight: Hashable | None = None,
    distance: float | None = None,
    has_classes: bool = False,
) -> tuple[Table, Schema]:
    """Open training rows, and give each column its role.

    ``distance`` is the longest that the caller gave, or 0 for a direction, as in `LonLat`.
    ``has_classes`` says that the one target holds labels.
    """
    check_metric(metric)
    coords, targets = plain_names("coords", coords), plain_names("target", target)
    features, time, noise = plain_names("features", features), _plain(time), _plain(noise)
    sampled = [name for name, _ in options.covariates]
    if time in sampled:
        raise ValueError(f"{time!r} is both the time and a covariate. Rename the latter.")
    features += tuple(name for name in sampled if name not in (*features, *targets, noise, weight))
    if not 1 <= len(coords) <= MAX_DIMENSIONS:
        raise ValueError(f"coords must name 1 to {MAX_DIMENSIONS} columns. Got {len(coords)}.")
    Settings().check_size(0, len(features) + len(targets))
    if shared := [name for name in targets if name in features]:
        raise ValueError(f"Column {shared[0]!r} is both a target and a feature.")
    if time in coords:
        raise ValueError(f"Column {time!r} is both a coordinate and the time.")
    labelled = targets if has_classes else ()
    if stray := [name for name in options.categorical if name not in (*features, *labelled)]:
        raise ValueError(f"categorical names {stray[0]!r}, which is not one of the features.")
    numeric = (*targets[len(labelled) :], *(name for name in (noise, weight) if name is not None))
    table = open_table(
        data,
        coords=coords,
        numbers=numeric,
        others=features,
        time=time,
        text=labelled,
        targets=targets,
        sphere=metric == "sphere",
        planar=metric == "euclidean",
        has_distance=metric is None and distance is not None,
        options=options,
    )
    table.lon_lat = lon_lat = _lon_lat(table, metric, distance)
    if lon_lat is None:
        sphere = metric == "sphere" or (metric is None and table.geographic)
    else:
        sphere = lon_lat.expects_sphere
    if sphere and len(table.coords) != 2:
        raise ValueError("The sphere needs two coords: longitude, then latitude, in degrees.")
    missing = tuple((_plain(column), str(value)) for column, value in options.na_values)
    if sphere and (lon_lat.names if lon_lat else table.degrees) == table.coords[::-1]:
        table.coords = coords = table.coords[::-1]
    longitude = table.coords.index(table.degrees[0]) if table.degrees and not sphere else None
    units = tuple(table.units.get(name) for name in targets)
    roles = table.coords, sphere, time, features, targets, noise
    xy = table.xy and (table.coords.index(table.xy[0]), table.coords.index(table.xy[1]))
    covariates = tuple((name, table.rasters[name].address) for name in sampled)
    schema = Schema(*roles, table.crs, coords, missing, units, longitude, xy, covariates)
    return table, dataclasses.replace(
        schema,
        classes=() if has_classes else None,
        weight=weight,
        is_metric_implied=sphere and metric is None and table.degrees is None,
        real=tuple(map(_plain, options.real)),
        stated_units=_stated_units(table, (*features, *targets, time, noise, *table.coords[2:])),
        reading=tuple((key, getattr(options, key)) for key in ("packing", "as_numbers")),
    )


def _stated_units(table: Table, names: Iterable[Hashable]) -> tuple[tuple[Hashable, str], ...]:
    """Return the units of amounts, and of an x and a y in a length that no system accounts for."""
    plain = [
        name for name in table.coords[:2] if not table.crs and is_length(table.units.get(name))
    ]
    amounts = [name for name in (*names, *plain) if name not in table.categorical]
    return tuple((name, table.units[name]) for name in amounts if table.units.get(name))


def distance_in(kernel: Any) -> float | None:
    """Return the range of a kernel that may be meant for a plane, or 0 for only an anisotropy."""
    distance = getattr(kernel, "range", None)
    if isinstance(distance, Kilometres):
        return None
    if distance:
        return float(distance)
    return None if getattr(kernel, "anisotropy", None) is None else 0.0


def wrapping(schema: Schema, new: Table, centre: np.ndarray) -> Schema:
    """Wrap new longitudes about the training rows' ``centre``, where the schema does not say to.

    That is so in older stores, and where only the new rows are known to be in degrees.
    """
    if schema.sphere or schema.longitude is not None or not (new.degrees or schema.crs):
        return schema
    if new.degrees:
        index = schema.coords.index(new.degrees[0])
    elif parse_crs(schema.crs).is_geographic:
        index = 0
    else:
        return schema
    if abs(centre[index]) > 360:
        return schema
    return dataclasses.replace(schema, longitude=index, meridian=float(centre[index]))


def _lon_lat(table: Table, metric: str | None, distance: float | None) -> LonLat | None:
    """Return the columns that look like degrees, unless a system or the caller settles them."""
    if metric == "euclidean" or table.geographic:
        return None
    if table.degrees is not None:
        return LonLat(table.degrees, table.coords, metric, distance, is_stated=True)
    names = named_degrees(table.coords)
    if metric == "sphere":
        pair = names or table.coords
        return LonLat(pair, table.coords, metric) if len(pair) == 2 else None
    if names is None or table.crs or any(_is_other_than_degrees(table, name) for name in names):
        return None
    return LonLat(names, table.coords, None, distance)


def _is_other_than_degrees(table: Table, name: Hashable) -> bool:
    """Say whether a column states another unit, or only counts the cells of a grid."""
    grid, unit = table.grid, table.units.get(name, "").lower()
    is_count = grid is not None and name in grid.dims and name not in grid.frame.coords
    return is_count or (unit != "" and "deg" not in unit and "°" not in unit)
