"""Opening new rows so that they meet the training rows, whatever their names and system."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from .._io.axis_names import named_axes, named_degrees
from .._io.degrees import are_degrees
from .._io.geometry import WGS84
from .._io.reference import Wanted
from .._io.rows.covariates import Raster
from .._io.rows.listing import own_coords
from .._io.rows.table import ReadOptions, Table, open_table
from .settings import plain_names
from .tile.schema import Schema


def open_new_rows(
    data: Any,
    options: ReadOptions,
    schema: Schema,
    rasters: Mapping[Hashable, Raster],
    also: Sequence[Hashable],
    coords: Any,
) -> tuple[Table, Schema]:
    """As `Tiled.open_new`. The table's coordinates come in the order of the training rows'."""
    classes = [n for n, levels in zip(schema.features, schema.levels or (), strict=True) if levels]
    classes += also if schema.classes is not None else ()
    options = dataclasses.replace(
        options,
        na_values=schema.na_values + options.na_values,
        real=schema.real + options.real,
        covariates=_covariates(schema, rasters, options),
        **{key: value for key, value in schema.reading if getattr(options, key) is None},
    )
    order = x_first(schema)
    trained = schema.given_coords
    if len(trained) == len(order):  # and so not a geometry
        trained = tuple(trained[k] for k in order)

    def opened(names: tuple[Hashable, ...], crs: str | None) -> Table:
        return open_table(
            data,
            coords=names,
            numbers=[n for n in (*schema.features, *also) if n not in (*classes, schema.time)],
            others=schema.features,
            time=schema.time,
            optional=[] if schema.noise is None else [schema.noise],
            text=classes,
            wanted=Wanted(crs, schema.sphere, trained),
            units=schema.stated_units,
            spans=schema.spans,
            options=options,
        )

    try:
        table = opened(trained if coords is None else plain_names("coords", coords), schema.crs)
    except ValueError as error:
        if coords is not None:
            raise
        crs = schema.crs or _system_by_name(schema)
        table = opened(_other_coords(data, options, schema, crs, error), crs)
    if len(table.coords) != len(schema.coords):
        raise ValueError(
            f"The new points have {len(table.coords)} coordinates, and the training points "
            f"had {len(schema.coords)}."
        )
    names = table.coords
    if names != trained and (xy := table.xy or named_axes(names)):
        names = (*xy, *(name for name in names if name not in xy))
    table.coords = tuple(names[order.index(k)] for k in range(len(names)))
    schema = schema.for_new_rows(schema.noise in table.columns)
    return table, dataclasses.replace(schema, coords=table.coords, real=schema.real + options.real)


def _system_by_name(schema: Schema) -> str | None:
    """Return WGS 84 for a plane whose columns are longitude and latitude, as its maps have it."""
    spans = {name: (low, high) for name, low, high in schema.spans}
    names = named_degrees([name for name in schema.coords if name in spans])
    if names is None or schema.sphere:
        return None
    return WGS84 if are_degrees(spans[names[0]], spans[names[1]]) else None


def _other_coords(
    data: Any, options: ReadOptions, schema: Schema, crs: str | None, error: ValueError
) -> tuple:
    """Where the training names are not there, take the input's own points or axes."""
    try:
        own = own_coords(data, options, schema.given_coords)
    except ValueError:
        own = None
    if own is None:
        raise error from None
    if own and len(schema.coords) == 2 and (crs or schema.sphere):
        return own
    raise ValueError(
        f"{error} If the coordinates are called otherwise here, name them with coords=."
    ) from None


def x_first(schema: Schema) -> list[int]:
    """The positions of the training coordinates: x, y and then the rest."""
    xy: Any = schema.xy or ()
    if not (xy or schema.sphere) and (named := named_axes(schema.coords)):
        xy = [schema.coords.index(name) for name in named]
    return list(dict.fromkeys((*xy, *range(len(schema.coords)))))


def _covariates(
    schema: Schema, rasters: Mapping[Hashable, Raster], options: ReadOptions
) -> tuple[tuple[Hashable, Any], ...]:
    """Those of training, unless the caller gives others. Any feature may come from a raster."""
    needed = (
        *schema.features,
        schema.noise,
        *(options.condition.columns if options.condition else ()),
    )
    for name, _ in options.covariates:
        if name not in needed:
            raise ValueError(
                f"The covariate {name!r} is not one of the model's features, which are: "
                f"{', '.join(map(repr, schema.features)) or 'none'}."
            )
    kept = {name: path or rasters[name] for name, path in schema.covariates if name in needed}
    return tuple((kept | dict(options.covariates)).items())
