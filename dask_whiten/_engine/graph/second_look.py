"""Settling what only the scanned values can tell.

That is the metric, numbers as text, a raster's padding, and whether several dates, levels, bands
or files lie at the same places. Those are refused, unless they are asked to be pooled.
"""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ..._base.errors import count, warn
from ..._io.degrees import are_degrees
from ..._io.geometry import WGS84
from ..._io.options import spell
from ..._io.roles.schema import Schema
from ..._io.rows.layers import is_mostly, layers_by_column
from ..._io.rows.table import Table
from ..._io.source import Repeat
from ..tile.findings import are_numbers, piles_in, reports_of, span_of
from ..tile.losses import Report

Reports = dict[Hashable, list[Report]]

_SKETCH_ROWS = 64
_MIXER = np.uint64(0x9E3779B97F4A7C15)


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


def check_dimensions(table: Table, schema: Schema, missing: str) -> None:
    """Refuse the layers that an input states, which needs none of its values."""
    for repeat in table.repeats:
        if missing == "gaps" or not repeat.is_pinned:  # the other layers' gaps would be filled
            raise _refusal(repeat, schema)


def sketch_of(coords: np.ndarray) -> list[int]:
    """Return the lowest hashes of the rows' places, which stand for a sample of those places."""
    hashes = np.zeros(len(coords), np.uint64)
    for column in coords.T:
        hashes ^= column.view(np.uint64)
        hashes ^= hashes >> np.uint64(32)
        hashes *= _MIXER
    if len(hashes) > _SKETCH_ROWS:
        hashes = np.partition(hashes, _SKETCH_ROWS)[:_SKETCH_ROWS]
    return sorted(hashes.tolist())


def check_table(table: Table, schema: Schema, sketches: list[list[int]]) -> None:
    """Refuse a table whose places repeat, if a column or its files tell the repeats apart."""
    sample = pd.Series(sorted(place for own in sketches for place in own)[:_SKETCH_ROWS])
    if not is_mostly(sample.duplicated(keep=False)):
        return
    layers = layers_by_column(table)
    used = {*schema.features, *schema.targets}
    if layers and not any(name in used for name in layers):
        raise _refusal(next(iter(layers.values())), schema)
    is_once_a_file = all(len(set(own)) == len(own) for own in sketches)
    if not layers and is_once_a_file and table.n_files > 1:
        n_layers = int(sample.value_counts().max())
        raise _refusal(Repeat("What tells the files apart", n_layers, None), schema)


def _refusal(repeat: Repeat, schema: Schema) -> ValueError:
    how = ""
    if repeat.dim and schema.targets:
        how = f", as in '{schema.targets[0]}[0]'"
    if repeat.time is not None and schema.time is None:
        remedy = f"Select one time{how} or, for a model in space and time, pass "
        remedy += f"time={repeat.time!r} (--time {repeat.time})."
    else:
        remedy = (
            f"Select one{how}, or give what differs between them as a coordinate or as "
            "time= (--time)."
        )
    return ValueError(
        f"{repeat.what} is neither a coordinate nor the time, so its {repeat.size:,} layers would "
        f"be pooled as repeated measurements of the same places. {remedy} If they are replicates, "
        f"pass {spell('pool', True)}."
    )
