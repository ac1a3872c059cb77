"""Flags that several commands share."""

import argparse
import json
from typing import Any

from .._io.options import READ_OPTIONS


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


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


def add_columns(parser: argparse.ArgumentParser, needs_target: bool = False) -> None:
    group = parser.add_argument_group("columns")
    add = group.add_argument
    add("--coords", type=names, required=True, metavar="A,B", help="coordinates, or 'geometry'")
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


def add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the input")
    group.add_argument(
        "--na-values",
        type=names,
        action="extend",
        metavar="V,W",
        help="values that mean missing; for a list that starts with a minus: --na-values=-9,-99",
    )
    for key, (kind, meaning) in READ_OPTIONS.items():
        group.add_argument(
            f"--{key.replace('_', '-')}", type=int if kind is int else str, help=meaning
        )
    add_storage(group)


def options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The reading and running flags, as keywords of `whiten`."""
    return {
        "scratch": arguments.scratch,
        "progress": not arguments.quiet,
        "na_values": arguments.na_values,
        "read_options": {key: getattr(arguments, key) for key in READ_OPTIONS},
        "storage_options": arguments.storage_options,
    }
