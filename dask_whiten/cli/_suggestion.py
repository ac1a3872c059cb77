"""A command for an input, tried on its first files before it is shown."""

import itertools
import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._base.errors import ignoring
from .._engine.graph.pooling import layers_by_column
from .._io.axis_names import named_degrees
from .._io.credentials import has_credentials, hidden
from .._io.degrees import fills_radians
from .._io.formats.kinds import GRIDDED, Found
from .._io.options import ReadOptions
from .._io.rows.listing import Listed
from .._io.rows.table import Table, open_table
from ._candidates import candidates

_MOST_TRIES, _MOST_PARTITIONS = 12, 4


def suggest(
    path: str, found: Found, parts: dict[str, Listed], options: ReadOptions, given: dict[str, Any]
) -> tuple[str, list[str]]:
    """Return a remark, and the words of a command if one was found."""
    problem = "No columns look like coordinates. Name them with --coords."
    is_tree = found.kind in (*GRIDDED, "zarr")
    likely = candidates(parts, is_tree, options.group)
    bare = [each for each in likely[_MOST_TRIES:] if each.target is None]
    for _, group, coords, target in (*likely[:_MOST_TRIES], *bare[:2]):
        reading = replace(options, group=group, format=found.kind)
        targets = [] if target is None else [target]
        try:
            with ignoring("", UserWarning):
                files = [path] if has_credentials(path) else [file.url for file in found.files[:2]]
                roles: Any = {"coords": coords, "numbers": targets, "targets": targets}
                table = open_table(files, **roles, head_only=True, options=reading)
                rows = _some_rows(table)
                layers = table.repeats if is_tree else tuple(layers_by_column(table).values())
        except ValueError as error:
            problem = f"No command can be suggested. {error}"
            continue
        time = next((each.time for each in layers if each.time), None)
        if rows is None or (time is not None and time == target):
            continue
        flags = {**given, "group": group, "coords": ",".join(coords), "target": target}
        remark, more = _about_places(table, rows)
        flags |= more
        if layers and not is_tree and (time is None or target is None):
            remark += f"{layers[0].what} has several values at each place, which this pools. "
            flags["pool"] = True
        if target is None:  # so there is nothing to estimate a kernel from
            scale = 100 if table.degrees or "metric" in flags else 1
            width = np.ptp(rows[table.coords[0]]) * scale
            flags |= {"range": f"{width / 10 or 1:.2g}", "nugget": 0.1}
            flags |= {"metric": "sphere"} if table.degrees else {}
            unit = "km" if "metric" in flags else "the coordinates' units"
            remark += "No column holds values that vary. This orders the places alone, "
            return f"{remark}with a range in {unit}:", _words(path, flags)
        flags["time"] = time
        return f"{remark}Try this, with your own --target:", _words(path, flags)
    return problem, []


def _about_places(table: Table, rows: pd.DataFrame) -> tuple[str, dict[str, Any]]:
    """A remark on the coordinates, and the flags that they need."""
    if not (table.degrees or (table.crs is None and named_degrees(table.coords))):
        return "", {}
    lon, lat = (rows[name] for name in table.coords)
    flags: dict[str, Any] = {}
    if len(odd := lat[lat.abs() > 90].unique()) == 1 and lat.nunique() > 1:
        flags["na_values"] = f"{odd[0]:.9g}"
    elif len(odd):
        return "", {}
    if table.degrees:
        return "", flags
    if fills_radians((lon.min(), lon.max()), (lat.min(), lat.max())):
        remark = "The coordinates may be in radians: for the sphere, convert them to degrees. "
        return remark, {"metric": "euclidean"}
    return "", {"metric": "sphere", **flags}


def _some_rows(table: Table) -> pd.DataFrame | None:
    """Return complete rows from across the table, if they are enough and their values vary."""
    step = -(-len(table.partitions) // _MOST_PARTITIONS)
    for part in table.partitions[::step]:
        rows = part.compute(scheduler="synchronous").dropna().astype(float)
        if len(rows) > 2 and np.isfinite(rows).all(axis=None) and rows.iloc[:, -1].nunique() > 1:
            return rows
    return None


def _words(path: str, flags: dict[str, Any]) -> list[str]:
    names = (f"out{k or ''}.zarr" for k in itertools.count())
    output = next(name for name in names if not os.path.exists(name))
    words = ["dask-whiten", "run", f"./{path}" if path.startswith("-") else hidden(path), output]
    for key, value in flags.items():
        if value is True:
            words.append(f"--{key.replace('_', '-')}")
        elif value is not None:
            flag, text = f"--{key.replace('_', '-')}", str(value)
            words += [f"{flag}={text}"] if text.startswith("-") else [flag, text]
    return words
