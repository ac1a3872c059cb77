"""Opening new rows so that they match the training rows, whatever their names and system."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ..degrees import are_degrees, named_axes, named_degrees
from ..geometry import WGS84, parse_crs
from ..reference import Wanted
from ..rows.covariates import Covariate
from ..rows.listing import own_coords
from ..rows.opening import open_table
from ..rows.table import ReadOptions, Table
from .legends import with_codes
from .new_covariates import for_model, kept_covariates
from .schema import Schema
from .training_rows import plain_names


def open_new_rows(
    data: Any,
    options: ReadOptions,
    schema: Schema,
    rasters: Mapping[Hashable, Covariate],
    also: Sequence[Hashable],
    coords: Any,
) -> tuple[Table, Schema]:
    """Open new rows as the training rows of ``schema`` were read, and return their schema too.

    ``also`` names further columns to read, such as a target. The table's coordinates come in the
    order of the training rows' coordinates. A column with the name of one of their covariates
    stands in for the raster, which is then not opened.
    """
    categorical = [
        n for n, levels in zip(schema.features, schema.levels or (), strict=True) if levels
    ]
    if schema.classes is not None:
        categorical += also
    options = for_model(options, schema)
    given = dict(options.covariates)
    kept = kept_covariates(schema, rasters, options)
    options = dataclasses.replace(
        options,
        na_values=schema.na_values + options.na_values,
        real=schema.real + options.real,
        covariates=tuple((kept | given).items()),
        **{key: value for key, value in schema.reading if getattr(options, key) is None},
    )
    order = x_first(schema)
    trained = schema.given_coords
    if len(trained) == len(order):  # and so not a geometry
        trained = tuple(trained[k] for k in order)

    def open_with(names: tuple[Hashable, ...], crs: str | None) -> Table:
        return open_table(
            data,
            coords=names,
            numbers=[n for n in (*schema.features, *also) if n not in (*categorical, schema.time)],
            others=schema.features,
            time=schema.time,
            optional=[] if schema.noise is None else [schema.noise],
            stand_ins=[name for name in kept if name in schema.stand_ins],
            text=categorical,
            wanted=Wanted(crs, schema.sphere, trained),
            units=schema.stated_units,
            spans=schema.spans,
            options=options,
        )

    try:
        table = open_with(trained if coords is None else plain_names("coords", coords), schema.crs)
    except ValueError as error:
        if coords is not None:
            raise
        crs = schema.crs or _system_by_name(schema)
        table = open_with(_other_coords(data, options, schema, crs, error), crs)
    if twice := [name for name in given if name not in table.rasters]:
        raise ValueError(
            f"The covariate {twice[0]!r} is given twice: as a column of the new rows, and in "
            "covariates= (--covariates). Drop the column to sample that raster, or leave out the "
            "raster to use the column."
        )
    if len(table.coords) != len(schema.coords):
        raise ValueError(
            f"The new points have {len(table.coords)} coordinates, and the training points "
            f"had {len(schema.coords)}."
        )
    names = table.coords
    if names != trained and (xy := table.xy or named_axes(names)):
        names = (*xy, *(name for name in names if name not in xy))
    table.coords = tuple(names[order.index(k)] for k in range(len(names)))
    table = with_codes(table, [pair for pair in schema.legends if pair[0] in categorical])
    schema = schema.for_new_rows(schema.noise in table.columns)
    return table, dataclasses.replace(schema, coords=table.coords, real=schema.real + options.real)


def wrapping(schema: Schema, new: Table, centre: np.ndarray) -> Schema:
    """Return a schema that wraps new longitudes about the training rows' ``centre``.

    Most schemas already do. This serves older stores, and models for which only the new rows are
    known to be in degrees.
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


def x_first(schema: Schema) -> list[int]:
    """Return the positions of the training coordinates: x, y and then the rest."""
    xy: Sequence[int] = schema.xy or ()
    if not (xy or schema.sphere) and (named := named_axes(schema.coords)):
        xy = [schema.coords.index(name) for name in named]
    return list(dict.fromkeys((*xy, *range(len(schema.coords)))))


def _system_by_name(schema: Schema) -> str | None:
    """Return WGS 84 for a plane whose columns are longitude and latitude, as its maps have it."""
    spans = {name: (low, high) for name, low, high in schema.spans}
    names = named_degrees([name for name in schema.coords if name in spans])
    if names is None or schema.sphere:
        return None
    return WGS84 if are_degrees(spans[names[0]], spans[names[1]]) else None


def _other_coords(
    data: Any, options: ReadOptions, schema: Schema, crs: str | None, error: ValueError
) -> tuple[Hashable, ...]:
    """Take the input's own points or axes, where it lacks the training coordinates' names."""
    try:
        found = own_coords(data, options, schema.given_coords)
    except ValueError:
        found = None
    if found is None:
        raise error from None
    if found and len(schema.coords) == 2 and (crs or schema.sphere):
        return found
    raise ValueError(
        f"{error} If the coordinates are called otherwise here, name them with coords= (--coords)."
    ) from None
