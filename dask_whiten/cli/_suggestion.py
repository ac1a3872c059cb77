"""A command for an input, tried on its first files before it is shown."""

import itertools
import os
import posixpath
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.errors import ignoring
from .._io.credentials import has_credentials, hidden
from .._io.degrees import fills_radians, guessed_axes, named_degrees
from .._io.formats.kinds import GRIDDED, Found
from .._io.options import ReadOptions
from .._io.rows.layers import layers_by_column
from .._io.rows.listing import Column, Listed
from .._io.rows.opening import open_table
from .._io.rows.table import Table
from ._flags import flag_of

_MOST_TRIES, _MOST_PARTITIONS = 12, 4


def suggest(
    path: str, found: Found, parts: dict[str, Listed], options: ReadOptions, given: dict[str, Any]
) -> tuple[str, list[str]]:
    """Return a remark, and the words of a command if one was found."""
    problem = "No columns look like coordinates. Name them with --coords."
    is_tree = found.kind in (*GRIDDED, "zarr")
    likely = _candidates(parts, is_tree, options.group)
    cube_time = parts[""].time if "" in parts else None
    tried = found.files if cube_time else found.files[:2]  # a cube's variables may be in any
    bare = [each for each in likely[_MOST_TRIES:] if each.target is None]
    for _, group, coords, target in (*likely[:_MOST_TRIES], *bare[:2]):
        reading = replace(options, group=group, format=found.kind)
        targets = [] if target is None else [target]
        try:
            with ignoring("", UserWarning):
                files = [path] if has_credentials(path) else [file.url for file in tried]
                roles: Any = {"coords": coords, "numbers": targets, "targets": targets}
                table = open_table(files, **roles, time=cube_time, head_only=True, options=reading)
                rows = _some_rows(table, cube_time)
                layers = table.repeats if is_tree else tuple(layers_by_column(table).values())
        except ValueError as error:
            problem = f"No command can be suggested. {error}"
            continue
        time = next((each.time for each in layers if each.time), cube_time)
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
    """Return a remark on the coordinates, and the flags that they need."""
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


def _some_rows(table: Table, time: str | None) -> pd.DataFrame | None:
    """Return complete rows from across the table, if they are enough and their values vary."""
    step = -(-len(table.partitions) // _MOST_PARTITIONS)
    for part in table.partitions[::step]:
        rows = part.compute(scheduler="synchronous").dropna()
        rows = rows.drop(columns=[time] if time else []).astype(float)
        if len(rows) > 2 and np.isfinite(rows).all(axis=None) and rows.iloc[:, -1].nunique() > 1:
            return rows
    return None


def _words(path: str, flags: dict[str, Any]) -> list[str]:
    names = (f"out{k or ''}.zarr" for k in itertools.count())
    output = next(name for name in names if not os.path.exists(name))
    words = ["dask-whiten", "run", f"./{path}" if path.startswith("-") else hidden(path), output]
    for key, value in flags.items():
        if value is True:
            words.append(flag_of(key))
        elif value is not None:
            flag, text = flag_of(key), str(value)
            words += [f"{flag}={text}"] if text.startswith("-") else [flag, text]
    return words


class Candidate(NamedTuple):
    """Hold columns that may be the coordinates, and one that the user may have come for."""

    rank: tuple
    group: str | None
    coords: tuple[str, ...]
    target: str | None


def _candidates(parts: dict[str, Listed], is_tree: bool, group: str | None) -> list[Candidate]:
    """Rank by what the file states, and then by its order. Those with no target come last."""
    from .._io.formats.tree import Tree

    placed = {path: coords for path, part in parts.items() if (coords := _coords(part))}
    found: list[Candidate] = []
    for path, coords in placed.items():
        if group and not Tree.fits(path, group):
            continue
        if is_tree:
            pattern, targets = _in_tree(parts, placed, path)
            chosen = group or pattern
        else:
            chosen = path if len(parts) > 1 else None
            targets = [(column, 0) for column in parts[path].columns if column.name not in coords]
        found += [
            Candidate(
                (0, *_rank(column, n_extra), path.count("/")),
                chosen,
                coords,
                column.name + "[0]" * n_extra,
            )
            for column, n_extra in targets
            if _may_be_target(column)
        ]
        found.append(Candidate((1,), chosen, coords, None))
    return sorted(dict.fromkeys(found), key=lambda each: each.rank)


def _coords(part: Listed) -> tuple[str, ...]:
    """Take those that the input marks, or numbers whose names are a pair, or else shapes."""
    usable = [c.name for c in part.columns if _holds_numbers(c) and "," not in c.name]
    shapes = [(c.name,) for c in part.columns if c.summary and c.summary.kind == "shapes"]
    return part.coords or next(iter((*guessed_axes(usable), *shapes)), ())


def _in_tree(
    parts: dict[str, Listed], placed: dict[str, tuple[str, ...]], path: str
) -> tuple[str | None, list[tuple[Column, int]]]:
    """Return the pattern of the groups like this one, and the variables at its places.

    Each has the number of its other dimensions, of which the first level is taken.
    """
    from .._io.rows.gridded.groups import pattern_of

    part, names = parts[path], [column.name for column in parts[path].columns]
    sizes = {d: n for c in part.columns if c.name in placed[path] for d, n in c.sizes.items()}
    place = {dim: n for dim, n in sizes.items() if n > 1 and dim not in part.layers}
    alike = [p for p in placed if [c.name for c in parts[p].columns] == names]
    below = [p for p in parts if not path or f"{p}/".startswith(f"{path}/")]
    beside = [] if alike[1:] else [p for p in parts if p not in below and p not in placed]

    def targets() -> Iterator[tuple[Column, int]]:
        for other in (*below, *beside):
            folder = other[len(path) :].strip("/") if other in below else f"/{other}"
            for column in parts[other].columns:
                lengths = [n for dim, n in column.sizes.items() if n > 1 and dim != part.time]
                is_there = all(
                    dim in column.sizes or (n in lengths and (other != path or "phony" in str(dim)))
                    for dim, n in place.items()
                )
                if is_there and column.name not in placed[path]:
                    name = posixpath.join(folder, column.name)
                    yield column._replace(name=name), max(len(lengths) - len(place), 0)

    return pattern_of(alike) or None, list(targets())


def _holds_numbers(column: Column) -> bool:
    if column.summary is not None:
        return column.summary.kind.endswith("numbers")
    return bool(re.match("$|u?int|float|double|decimal", column.dtype))


def _may_be_target(column: Column) -> bool:
    if column.is_place or column.is_flag or " since " in column.units:
        return False
    if column.summary and column.summary.counts_rows:
        return False
    return "," not in column.name and column.name.isprintable() and _holds_numbers(column)


def _rank(column: Column, n_extra: int) -> tuple:
    """Put first what has units, then what has fractions, then what has the fewest levels."""
    is_whole = "int" in column.dtype or bool(column.summary and "whole" in column.summary.kind)
    return column.units in ("", "1"), is_whole, n_extra
