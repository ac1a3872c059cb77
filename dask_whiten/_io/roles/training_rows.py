"""Opening training rows, and giving each of their columns its role."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from ..._base.checks import MAX_DIMENSIONS, check_metric, check_n_columns
from ...kernels import Kernel, Kilometres
from ..degrees import LonLat, named_degrees
from ..meaning import is_length
from ..rows.covariate_constants import Constant
from ..rows.opening import open_table, with_bands
from ..rows.table import ReadOptions, Table
from ..source import fold
from .legends import legends_of
from .schema import Schema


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
    options = with_bands(options)
    coords = plain_names("coords", coords)
    targets = plain_names("target", target)
    features = plain_names("features", features)
    time = _plain(time)
    noise = _plain(noise)
    sampled = [name for name, _ in options.covariates]
    if time in sampled:
        raise ValueError(f"{time!r} is both the time and a covariate. Rename the latter.")
    features += tuple(name for name in sampled if name not in (*features, *targets, noise, weight))
    if not 1 <= len(coords) <= MAX_DIMENSIONS:
        raise ValueError(f"coords must name 1 to {MAX_DIMENSIONS} columns. Got {len(coords)}.")
    check_n_columns(len(features) + len(targets))
    if shared := [name for name in targets if name in features]:
        raise ValueError(f"Column {shared[0]!r} is both a target and a feature.")
    if time in coords:
        raise ValueError(f"Column {time!r} is both a coordinate and the time.")
    labelled = targets if has_classes else ()
    if stray := [name for name in options.categorical if name not in (*features, *labelled)]:
        raise ValueError(f"categorical names {stray[0]!r}, which is not one of the features.")
    numeric = () if has_classes else targets
    numeric += tuple(name for name in (noise, weight) if name is not None)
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
    xy = table.xy and (table.coords.index(table.xy[0]), table.coords.index(table.xy[1]))
    covariates = tuple((name, table.rasters[name].address) for name in sampled)
    replaced = set(map(fold, table.list_columns())) if sampled else set()
    _check_constants(table, [name for name in sampled if fold(name) in replaced])
    return table, Schema(
        coords=table.coords,
        sphere=sphere,
        time=time,
        features=features,
        targets=targets,
        noise=noise,
        crs=table.crs,
        given_coords=coords,
        na_values=missing,
        units=units,
        longitude=longitude,
        xy=xy,
        covariates=covariates,
        stand_ins=tuple(name for name in sampled if fold(name) not in replaced),
        legends=legends_of(table, features),
        classes=() if has_classes else None,
        weight=weight,
        is_metric_implied=sphere and metric is None and table.degrees is None,
        real=tuple(map(_plain, options.real)),
        stated_units=_stated_units(table, (*features, *targets, time, noise, *table.coords[2:])),
        reading=tuple((key, getattr(options, key)) for key in ("packing", "as_numbers")),
    )


def plain_names(role: str, given: Any) -> tuple[Hashable, ...]:
    """Return one column name, or several, or None, as a tuple of Python's own types."""
    if isinstance(given, set | frozenset):
        raise ValueError(f"{role} must be a list, not a set: the order of the columns matters.")
    many = isinstance(given, Iterable) and not isinstance(given, str)
    names = () if given is None else tuple(map(_plain, given if many else [given]))
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"{role} names the column {twice!r} twice.")
    return names


def distance_in(kernel: Kernel | None) -> float | None:
    """Return the range of a kernel that may be meant for a plane, or 0 for only an anisotropy."""
    distance = getattr(kernel, "range", None)
    if isinstance(distance, Kilometres):
        return None
    if distance:
        return float(distance)
    return None if getattr(kernel, "anisotropy", None) is None else 0.0


def _stated_units(table: Table, names: Iterable[Hashable]) -> tuple[tuple[Hashable, str], ...]:
    """Return the units of amounts, and of an x and a y in a length that no system accounts for."""
    plain = [
        name for name in table.coords[:2] if not table.crs and is_length(table.units.get(name))
    ]
    amounts = [name for name in (*names, *plain) if name not in table.categorical]
    return tuple((name, table.units[name]) for name in amounts if table.units.get(name))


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
    grid = table.grid
    unit = table.units.get(name, "").lower()
    is_count = grid is not None and name in grid.dims and name not in grid.frame.coords
    return is_count or (unit != "" and "deg" not in unit and "°" not in unit)


def _plain(name: Any) -> Hashable:
    return name.item() if isinstance(name, np.generic) else name


def _check_constants(table: Table, replacing: list[Hashable]) -> None:
    """Refuse a constant in the place of a training column, whose effect would be lost."""
    for name in replacing:
        if isinstance(table.rasters[name], Constant):
            raise ValueError(
                f"The covariate {name!r} is a constant, which would replace the column of that "
                "name and hide its effect. Fit on the column, and give the constant in "
                "covariates= (--covariates) when you predict or map."
            )
