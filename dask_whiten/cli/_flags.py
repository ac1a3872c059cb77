"""Flags that several commands share."""

import argparse
import json
import re
from collections.abc import Iterable
from typing import Any

from .._io.options import READ_OPTIONS, SWITCHES, split_variable
from .._io.paths import list_files
from .._model.response.targets import FAMILIES


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _pairs(text: str) -> list[tuple[str, str]]:
    """A comma in a path starts a new pair only if a name and an equals sign follow it."""
    pairs = [item.partition("=") for item in re.split(r",(?=[^,=/\[]+=)", text)]
    found = {name.strip(): path.strip() for name, _, path in pairs}
    if len(found) < len(pairs) or not all((*found, *found.values())):
        raise argparse.ArgumentTypeError("expected a name for each path: height=dem.tif,soil=s.tif")
    return list(found.items())


def _mapping(text: str) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except ValueError:
        value = None
    if not isinstance(value, dict):
        raise argparse.ArgumentTypeError("expected a JSON object, such as '{\"anon\": true}'")
    return value


def add_storage(parser: Any) -> None:
    parser.add_argument(
        "--storage-options", type=_mapping, metavar="JSON", help="fsspec options for URLs"
    )


def add_columns(
    parser: argparse.ArgumentParser, needs_target: bool = False, needs_coords: bool = True
) -> None:
    group = parser.add_argument_group("columns")
    add = group.add_argument
    add(
        "--coords",
        type=names,
        required=needs_coords,
        metavar="A,B",
        help="coordinates, or 'geometry'",
    )
    add("--target", type=names, required=needs_target, metavar="NAME", help="what to predict")
    add("--features", type=names, default=[], metavar="A,B", help="text is one-hot encoded")
    add(
        "--categorical",
        type=names,
        default=[],
        metavar="A,B",
        help="features that hold class numbers",
    )
    add("--time", metavar="NAME", help="a column of numbers or dates")
    add("--metric", choices=("euclidean", "sphere"), help="sphere: degrees in, range in km")


def add_family(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the kind of target").add_argument
    add("--family", choices=FAMILIES, help="default: class if the target says so, or normal")
    add("--exposure", metavar="NAME", help="an area or a duration; or the number of trials")


def add_include_noise(group: Any) -> None:
    group.add_argument(
        "--include-noise",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="std is that of a new observation; or, without, of the surface itself",
    )


def family(arguments: argparse.Namespace) -> dict[str, Any]:
    return {"family": arguments.family or "normal", "exposure": arguments.exposure}


def listed(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def add_reading(parser: argparse.ArgumentParser, crs_flag: str = "--crs") -> None:
    group = parser.add_argument_group("reading the input")
    group.add_argument(
        "--where", metavar="CONDITION", help="rows to use: 'qa >= 4 and cloud < 0.3'"
    )
    group.add_argument(
        crs_flag, dest="crs", help="of coordinates that name none, such as EPSG:4326"
    )
    group.add_argument(
        "--covariates",
        type=_pairs,
        action="extend",
        metavar="NAME=PATH,...",
        help="rasters to sample as features; PATH:VARIABLE chooses a variable or band",
    )
    group.add_argument(
        "--na-values",
        type=names,
        action="extend",
        metavar="V,W",
        help="values that mean missing, such as -9,-99; or '' if all values are real",
    )
    add_file_options(group)


def add_file_options(group: Any) -> None:
    for key, (kind, meaning) in READ_OPTIONS.items():
        how: dict[str, Any] = {"type": int if kind is int else str}
        if key in SWITCHES:
            how = {"action": "store_true", "default": None}
        group.add_argument(f"--{key.replace('_', '-')}", help=meaning, **how)
    add_storage(group)


def sources(arguments: argparse.Namespace, *more: str | None) -> list[str]:
    """Return the paths of the input, the covariates and ``more``, without any variable's name."""
    paths = [*(path for _, path in arguments.covariates or ()), *filter(None, more)]
    return [arguments.input, *(split_variable(path)[0] for path in paths)]


def inputs(arguments: argparse.Namespace, *more: str | None) -> tuple[str, ...]:
    """Return the places of the `sources`, which no output may overlap."""
    return list_files(sources(arguments, *more), arguments.storage_options)[1]


def options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The reading and running flags, as keywords of `whiten`."""
    return {
        "scratch": arguments.scratch,
        "progress": not arguments.quiet,
        "where": arguments.where,
        "crs": arguments.crs,
        "covariates": dict(arguments.covariates or ()),
        "na_values": arguments.na_values,
        "read_options": {key: getattr(arguments, key) for key in READ_OPTIONS},
        "storage_options": arguments.storage_options,
    }
