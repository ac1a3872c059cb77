"""The grid on which a model's predictions are written."""

import dataclasses
import itertools
import json
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from .._io.geometry import WGS84, parse_crs
from .._io.source import fold
from .tile.schema import Schema, unused

if TYPE_CHECKING:
    import dask.array as da

    from .._io.grid import Grid


def output_attrs(schema: Schema) -> dict[Hashable, Any]:
    """Describe ``prediction`` and ``std``, with or without the target's name after them."""
    if schema.classes:
        legend = class_attrs(schema.classes)
        return {"prediction": {"long_name": f"Most probable {schema.targets[0]}", **legend}}
    attrs: dict[Hashable, Any] = {}
    for target, units in itertools.zip_longest(schema.targets, schema.units[: len(schema.targets)]):
        end = f"_{target}" if len(schema.targets) > 1 else ""
        stated = {} if units is None else {"units": units}
        attrs[f"prediction{end}"] = {"long_name": f"Predicted {target}", **stated}
        attrs[f"std{end}"] = {"long_name": f"Standard deviation of {target}", **stated}
    return attrs


def class_numbers(classes: Sequence[str]) -> list[int]:
    """What stands for each class in a raster: itself if all are whole numbers, or its place."""
    are_whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,14}", name) for name in classes)
    return list(map(int, classes) if are_whole else range(len(classes)))


def class_attrs(classes: Sequence[str], legend: Mapping[Any, str] | None = None) -> dict[str, Any]:
    """Return the legend as CF has it, and the labels themselves if its words cannot spell them.

    Classes that were read as numbers keep the words of their source's ``legend``.
    """
    words: list[str] = []
    for name in classes:
        words.append(unused(re.sub(r"[^A-Za-z0-9_.+@-]", "_", name) or "_", words))
    numbers = list(map(float, class_numbers(classes)))
    labels = {} if words == list(classes) else {"flag_labels": json.dumps(list(classes))}
    if legend and list(map(str, class_numbers(classes))) == list(classes):
        words = [legend.get(number, word) for number, word in zip(numbers, words, strict=True)]
    return {"flag_values": numbers, "flag_meanings": " ".join(words), **labels}


class LazyMap(NamedTuple):
    """Hold a map before it is computed. ``share`` tells what share of its cells get a value."""

    grid: "Grid"
    columns: dict[str, "da.Array"]
    share: Callable[[], float]


def prediction_grid(schema: Schema, grid: "Grid | None") -> "Grid | None":
    """Give the new rows' grid the targets' units, and the training CRS if it has none."""
    if grid is None:
        return None
    grid = dataclasses.replace(grid, attrs={**grid.attrs, **output_attrs(schema)})
    crs = schema.crs or (WGS84 if schema.sphere else None)
    return grid if crs is None else _located(grid, crs, schema)


def _located(grid: "Grid", crs: str, schema: Schema) -> "Grid":
    from .._io import cf
    from .._io.formats.geotiff import CONTROL_POINTS, RPCS

    stated = grid.frame[grid.mapping].attrs if grid.mapping else {}
    own = {fold(dim): dim for dim in grid.dims if dim in grid.frame.coords}
    axes = [own.get(fold(name)) for name in schema.coords[:2]][:: -1 if schema.longitude else 1]
    if stated.keys() & {*cf.DEFINING, CONTROL_POINTS, RPCS} or len(axes) < 2 or None in axes:
        return grid
    in_degrees = cf.in_degrees(grid.frame, {axis: axis for axis in axes})
    if in_degrees and crs != WGS84 and parse_crs(crs).is_projected:
        crs = WGS84  # the rows were projected, but the grid stays in degrees
    mapping = grid.mapping or unused("spatial_ref", grid.frame.variables)
    described = {**stated, "crs_wkt": crs, "spatial_ref": crs}
    frame = grid.frame.assign_coords({mapping: ((), 0, described)})
    for axis, letter in zip(axes, "XY", strict=True):
        if cf.role(axis, frame[axis]) is None:
            frame = frame.assign_coords({axis: frame[axis].assign_attrs(axis=letter)})
    return dataclasses.replace(grid, frame=frame, mapping=mapping)
