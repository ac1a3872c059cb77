"""Flags that several commands share.

A flag that is not given is None, and is not passed on, so the library's own default holds.
"""

import argparse
import json
import os
import re
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

from .._io.options import READ_OPTIONS, SWITCHES, ReadOptions, is_path, split_variable
from .._io.paths import list_files

if TYPE_CHECKING:
    from .._api.holding import StoreTarget, Work


#: What flags can be added to: a command's parser, or one of its groups.
Flags: TypeAlias = "argparse._ActionsContainer"
COLUMNS = ("coords", "target", "features", "categorical", "time", "metric")


def given(arguments: argparse.Namespace, *flags: str) -> dict[str, Any]:
    """Return those of the ``flags`` that the user gave, as keywords."""
    values = {name: getattr(arguments, name) for name in flags}
    return {name: value for name, value in values.items() if value is not None}


def flag_of(keyword: str) -> str:
    """Spell a keyword as its flag."""
    return "--" + keyword.replace("_", "-")


def names(text: str) -> list[str]:
    """Split a flag's value at its commas."""
    return [name.strip() for name in text.split(",") if name.strip()]


def _covariates(text: str) -> list[tuple[str | None, str | float]]:
    """Split a list of NAME=PATH, NAME=VALUE and PATH. The last has None for its name.

    A path may hold commas if it has a name, or if it exists as it is written.
    """
    found: list[tuple[str | None, str | float]] = []
    for item in re.split(r",(?=[^,=/\[]+=)", text):
        name, equals, value = (part.strip() for part in item.partition("="))
        # An equals sign in a folder, a link or a level is part of the path.
        if not equals or re.search(r"[/\[?]", name):
            paths = _paths(item.strip())
            found += [(None, path) for path in paths]
        else:
            first, *paths = _paths(value)
            found += [(name, _number_or_text(first)), *((None, path) for path in paths)]
    if any("" in pair for pair in found):
        raise argparse.ArgumentTypeError("expected paths, or pairs such as height=dem.tif,depth=1")
    return found


def _paths(text: str) -> list[str]:
    """Split paths at the commas that follow a suffix or a variable, unless that is one path."""
    if os.path.lexists(split_variable(text)[0]) and "," in split_variable(text)[0]:
        return [text]
    paths = [""]
    for part in text.split(","):
        last = paths[-1]
        is_whole = re.search(r"\.\w+/?(:[^/]+)?$|^-?\d+$", last) and "?" not in last
        if is_whole and last.count("[") == last.count("]"):
            paths.append(part)
        else:
            paths[-1] = f"{last},{part}" if last else part
    return [path.strip() for path in paths]


def _number_or_text(text: str) -> str | float:
    try:
        number = float(text)
    except ValueError:
        return text
    if os.path.lexists(text):
        raise argparse.ArgumentTypeError(
            f"{text} is both a number and a file: write ./{text} for the file, or {number:+} for "
            "the number"
        )
    return number


def covariates(arguments: argparse.Namespace) -> list[Any]:
    """Return ``--covariates`` as the keyword takes it: a dict of each named one, and the stacks."""
    pairs = arguments.covariates or ()
    return [value if name is None else {name: value} for name, value in pairs]


def _mapping(text: str) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except ValueError:
        value = None
    if not isinstance(value, dict):
        raise argparse.ArgumentTypeError("expected a JSON object, such as '{\"anon\": true}'")
    return value


def add_storage(parser: Flags) -> None:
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
    add("--features", type=names, metavar="A,B", help="text is one-hot encoded")
    add(
        "--categorical",
        type=names,
        metavar="A,B",
        help="features that hold class numbers",
    )
    add("--time", metavar="NAME", help="a column of numbers or dates")
    add("--metric", choices=("euclidean", "sphere"), help="sphere: degrees in, range in km")


def add_resuming(parser: argparse.ArgumentParser, output: str) -> None:
    add = parser.add_argument
    add("--overwrite", action="store_true", help=f"replace {output}, or an unfinished run")
    add("--resume", action="store_true", help="go on from an interrupted run")


def tell_of_fresh_start(arguments: argparse.Namespace, work: "Work") -> None:
    """Say so if ``--resume`` has found nothing to go on from."""
    if arguments.resume and not (work.is_resumed or arguments.quiet):
        print(f"{work.url} has no earlier work, so this starts afresh.", file=sys.stderr)


def add_allow_pickle(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--allow-pickle", action="store_true", help="load a model's learner, which can run any code"
    )


def add_include_noise(group: Flags) -> None:
    group.add_argument(
        "--include-noise",
        action=argparse.BooleanOptionalAction,
        help="std is that of a new observation; or, without, of the surface itself",
    )


def listed(words: Iterable[str]) -> str:
    """Join words as in 'a, b and c'."""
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
        type=_covariates,
        action="extend",
        metavar="[NAME=]PATH,...",
        help="rasters to sample as features; PATH:VARIABLE chooses a variable or band, a PATH with "
        "no NAME gives them all, and NAME=VALUE is a constant",
    )
    group.add_argument(
        "--na-values",
        type=names,
        action="extend",
        metavar="V,W",
        help="values that mean missing, such as -9,-99; or '' if all values are real",
    )
    add_file_options(group)


def add_file_options(group: Flags) -> None:
    for key, (kind, meaning) in READ_OPTIONS.items():
        how: dict[str, Any] = {"type": int if kind is int else str}
        if key in SWITCHES:
            how = {"action": "store_true", "default": None}
        group.add_argument(flag_of(key), help=meaning, **how)
    add_storage(group)


def sources(arguments: argparse.Namespace, *more: str | None) -> list[str]:
    """Return the paths of the input, the covariates and ``more``, without any variable's name."""
    values = [value for _, value in arguments.covariates or ()]
    paths = [*filter(is_path, values), *filter(None, more)]
    return [arguments.input, *(split_variable(path)[0] for path in paths)]


def inputs(arguments: argparse.Namespace, *more: str | None) -> tuple[str, ...]:
    """Return the places of the `sources`, which no output may overlap."""
    return list_files(sources(arguments, *more), arguments.storage_options)[1]


def output_store(arguments: argparse.Namespace) -> "StoreTarget":
    """Return a context that holds the lock on the store that a command writes."""
    from .._api.holding import hold_store

    return hold_store(
        arguments.output,
        inputs(arguments),
        overwrite=arguments.overwrite,
        storage_options=arguments.storage_options,
    )


def reading(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the flags of `add_reading` as keywords."""
    keywords = given(arguments, "where", "crs", "na_values", "storage_options")
    if arguments.covariates:
        keywords["covariates"] = covariates(arguments)
    if of_files := given(arguments, *READ_OPTIONS):
        keywords["read_options"] = of_files
    return keywords


def read_options(arguments: argparse.Namespace) -> ReadOptions:
    """Check the flags of `add_reading`, for a look at the input before any work is done."""
    return ReadOptions.from_user(**reading(arguments))


def running(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords that say where to keep the stages, and whether to show progress."""
    return {**given(arguments, "scratch"), "progress": not arguments.quiet}
