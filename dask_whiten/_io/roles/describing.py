"""The attributes, units and reference system that describe a model's outputs."""

import dataclasses
import itertools
import json
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import dask.array as da
import numpy as np

from .. import geometry
from ..degrees import named_degrees
from ..geometry import WGS84, parse_crs
from ..source import fold
from .schema import Schema, unused

if TYPE_CHECKING:
    from ..grid import Grid

DISSIMILARITY = "dissimilarity"  # the name of that output


class LazyMap(NamedTuple):
    """Hold a map before it is computed. ``share`` tells what share of its cells get a value."""

    grid: "Grid"
    columns: dict[str, "da.Array"]
    share: Callable[[], float]


Array = TypeVar("Array", np.ndarray, da.Array)


def output_attrs(schema: Schema) -> dict[Hashable, Any]:
    """Describe the dissimilarity, and each target's ``prediction`` and ``std``."""
    attrs: dict[Hashable, Any] = {
        DISSIMILARITY: {"long_name": "Dissimilarity, above 1 outside the area of applicability"}
    }
    if schema.classes:
        legend = class_attrs(schema.classes)
        attrs["prediction"] = {"long_name": f"Most probable {schema.targets[0]}", **legend}
        return attrs
    for target, units in itertools.zip_longest(schema.targets, schema.units[: len(schema.targets)]):
        suffix = f"_{target}" if len(schema.targets) > 1 else ""
        stated = {} if units is None else {"units": units}
        attrs[f"prediction{suffix}"] = {"long_name": f"Predicted {target}", **stated}
        attrs[f"std{suffix}"] = {"long_name": f"Standard deviation of {target}", **stated}
    return attrs


def class_numbers(classes: Sequence[str]) -> list[int]:
    """Number the classes for a raster: by their labels if all are whole numbers, or else from 0."""
    are_whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,14}", name) for name in classes)
    return list(map(int, classes) if are_whole else range(len(classes)))


def number_columns(
    targets: Sequence[Hashable], prediction: Array, std: Array | None
) -> dict[str, Array]:
    """Name the columns of a file. Several targets add their names to ``prediction`` and ``std``."""
    outputs = {"prediction": prediction} if std is None else {"prediction": prediction, "std": std}
    if len(targets) == 1:
        return outputs
    return {
        f"{name}_{target}": output[:, k]
        for k, target in enumerate(targets)
        for name, output in outputs.items()
    }


def class_columns(
    classes: Sequence[str], probabilities: Array, as_text: bool = False
) -> dict[str, Array]:
    """Return the most probable class, and a ``probability_NAME`` for each, for a file.

    The class is one of `class_numbers` or, ``as_text``, a name where that is only its place.
    """
    numbers: list[int] = class_numbers(classes)
    legend = np.array([*numbers, np.nan])
    if as_text and list(map(str, numbers)) != list(classes):
        legend = np.array([*classes, None], object)
    choose = partial(_most_probable, legend)
    if isinstance(probabilities, np.ndarray):
        columns = {"prediction": choose(probabilities)}
    else:
        columns = {"prediction": probabilities.map_blocks(choose, drop_axis=1, meta=legend[:0])}
    for k, label in enumerate(classes):
        name = unused("probability_" + re.sub(r"[^\w.-]", "_", label), columns)
        columns[name] = probabilities[:, k]
    return columns


def _most_probable(legend: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Look up each row's class. The legend's last entry is for a row with no prediction."""
    return legend[np.where(np.isnan(probabilities[:, 0]), -1, probabilities.argmax(axis=1))]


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


def prediction_grid(schema: Schema, grid: "Grid | None") -> "Grid | None":
    """Give the new rows' grid the targets' units, and the training CRS if it has none."""
    if grid is None:
        return None
    grid = dataclasses.replace(grid, attrs={**grid.attrs, **output_attrs(schema)})
    crs = schema.crs or (WGS84 if schema.sphere else None)
    return grid if crs is None else _located(grid, crs, schema)


def _located(grid: "Grid", crs: str, schema: Schema) -> "Grid":
    """Give a grid the reference system ``crs``, unless it states one or lacks the two axes."""
    from .. import cf
    from ..formats.geotiff import CONTROL_POINTS, RPCS

    stated = grid.frame[grid.mapping].attrs if grid.mapping else {}
    dimensions = {fold(dim): dim for dim in grid.dims if dim in grid.frame.coords}
    axes = [dimensions.get(fold(name)) for name in schema.coords[:2]]
    if schema.longitude:  # the longitude is not the first coordinate
        axes.reverse()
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


def distance_unit(schema: Schema) -> str:
    """Name the unit of a model's distances, for a message."""
    if schema.sphere:
        return "km"
    if schema.longitude is not None:
        return "degrees"
    if schema.crs is not None:
        unit = geometry.parse_crs(schema.crs).axis_info[0].unit_name
        short = {"metre": "m", "kilometre": "km", "degree": "degrees"}
        return short.get(unit, unit).replace("foot", "feet")
    unnamed = f"the units of {' and '.join(map(str, schema.coords[:2]))}"
    return f"{unnamed}, such as degrees" if named_degrees(schema.coords) else unnamed


def range_units(schema: Schema) -> str:
    """Name the units of a kernel's range and time range, for a line that shows the kernel."""
    units = f"range in {distance_unit(schema)}"
    if schema.time is None:
        return units
    return f"{units}, time range in {'days' if schema.dated else f'the units of {schema.time}'}"
