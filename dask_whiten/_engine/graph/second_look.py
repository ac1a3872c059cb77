"""What only the scanned values can settle: the metric, numbers as text, and a raster's padding."""

import dataclasses
from collections.abc import Hashable
from typing import Any

from ..._base.errors import count, warn
from ..._io.degrees import are_degrees
from ..._io.geometry import WGS84
from ..._io.roles.schema import Schema
from ..._io.rows.table import Table
from ..tile.findings import are_numbers, piles_in, reports_of, span_of
from ..tile.losses import Report

Reports = dict[Hashable, list[Report]]


def settled(table: Table, schema: Schema, metas: list[dict[str, Any]]) -> tuple[Schema, bool]:
    """Return the training rows' schema, and whether they must be read again under it.

    The ``table`` is changed to match.
    """
    reports = reports_of(schema, metas)
    if _found_numbers(table, schema, reports):
        return schema, True
    if (unpadded := _without_padding(table, schema, reports)) is not None:
        return unpadded, True
    measured = _with_metric(table, schema, reports)
    return measured, measured.sphere != schema.sphere


def _read_as(table: Table, again: Table) -> None:
    table.partitions, table.numbers = again.partitions, again.numbers
    table.with_na_value, table.with_number = again.with_na_value, again.with_number


def _found_numbers(table: Table, schema: Schema, reports: Reports) -> bool:
    """Have the features that hold numbers as text read as numbers, as in a text file."""
    is_found = False
    for name in schema.features:
        levels = sorted({level for report in reports[name] for level in report.get("levels", ())})
        if name not in (*table.categorical, *table.numbers) and are_numbers(levels):
            _read_as(table, table.with_number(name))
            is_found = True
    return is_found


def _without_padding(table: Table, schema: Schema, reports: Reports) -> Schema | None:
    """Take a raster's far pile of zeros as missing. Exports write those where they have no data."""
    for name in (*schema.targets, *schema.features):
        if name in schema.coords or (table.grid is None and name not in table.rasters):
            continue
        for pile in piles_in(name, reports[name], schema):
            if pile.value != 0:
                continue
            warn(
                f"The raster {name!r} holds 0 in {count(pile.n_rows, 'place')}, far from its other "
                f"values ({pile.low:g} to {pile.high:g}), so 0 is taken as missing. If it is real, "
                "say so with na_values=[] (--na-values='')."
            )
            _read_as(table, table.with_na_value(name, 0.0))
            return dataclasses.replace(schema, na_values=(*schema.na_values, (name, "0.0")))
    return None


def _with_metric(table: Table, schema: Schema, reports: Reports) -> Schema:
    if (lon_lat := table.lon_lat) is None:
        return schema
    lon, lat = (span_of(reports[name]) for name in lon_lat.names)
    has_fill = any(piles_in(name, reports[name], schema) for name in lon_lat.names)
    if has_fill or lon[0] > lon[1] or lat[0] > lat[1]:
        return schema  # the review of the columns has a better message
    n_rows = sum(report.get("n_values", 0) for report in reports[lon_lat.names[1]])
    n_off_earth = max(
        sum(report.get("n_off_earth", 0) for report in reports[name]) for name in lon_lat.names
    )
    if lon_lat.is_sphere(lon, lat, n_off_earth / n_rows):
        return schema
    if schema.sphere:
        table.coords, table.lon_lat = lon_lat.coords, None
        schema = dataclasses.replace(schema, coords=lon_lat.coords, given_coords=lon_lat.coords)
        return dataclasses.replace(schema, sphere=False, is_metric_implied=False)
    if not are_degrees(lon, lat):
        return schema
    schema = dataclasses.replace(schema, is_metric_implied=True)
    if lon_lat.is_stated:
        return schema
    x, y = map(schema.coords.index, lon_lat.names)
    return dataclasses.replace(schema, crs=WGS84, longitude=x, xy=(x, y))
