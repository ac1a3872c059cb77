"""Holding and writing a map, and a picture of it, for the commands that make one."""

import argparse
import contextlib
import os
import posixpath
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from .._io.credentials import hidden
from .._io.options import split_variable
from .._io.output.map_notes import notes_of
from .._io.paths import full_url, list_files, locate
from .._io.storage import digest_of
from . import _flags

if TYPE_CHECKING:
    import xarray as xr

    from .._api.holding import HeldMap

OUTPUT_HELP = "a .tif, .nc or .zarr path, or FOLDER/ or FOLDER/{time}.tif for a GeoTIFF a date"
#: The arguments that may differ when a map is resumed, since they change none of its values.
_FREE_TO_CHANGE = {
    *("input", "output", "overwrite", "resume", "preview", "allow_pickle", "storage_options"),
    *("scheduler", "workers", "memory_limit", "scratch", "quiet", "execute"),
}


def add_arguments(group: _flags.Flags) -> None:
    add = group.add_argument
    add("--max-distance", type=float, help="from the data; km on the sphere, or the coords' units")
    add("--preview", nargs="?", const="", metavar="PNG", help="draw it too; default: beside it")


@contextlib.contextmanager
def held(
    arguments: argparse.Namespace, sources: Sequence[str], others: Sequence[str] = ()
) -> Iterator["HeldMap"]:
    """Check both outputs before any work is done, and take the map's lock.

    The map is made from the paths ``sources``. It must overlap neither those nor ``others``.
    """
    from .._api.holding import hold_map

    options = arguments.storage_options
    inputs = (*list_files(sources, options)[1], *others)
    if (preview := _preview_path(arguments)) is not None:
        from .._io.output.preview import preview_target

        preview_target(preview, arguments.overwrite, options, inputs)
    identity = {
        name.replace("_", "-"): repr(_wherever(value))
        for name, value in vars(arguments).items()
        if name not in _FREE_TO_CHANGE
    }
    identity["input"] = digest_of(sources, options)
    with hold_map(
        arguments.output,
        inputs,
        identity,
        overwrite=arguments.overwrite,
        resume=arguments.resume,
        scratch=arguments.scratch,
        storage_options=options,
    ) as output:
        _flags.tell_of_fresh_start(arguments, output.work)
        yield output


def write(
    arguments: argparse.Namespace, grid: "xr.Dataset", output: "HeldMap", dtype: str | None = None
) -> None:
    """Write the map and its picture, and say what they hold."""
    from .. import write_map
    from .._api.expected_error import in_words
    from .._api.write_map import describe_cells

    preview = _preview_path(arguments)
    names = write_map(
        grid,
        output,
        arguments.overwrite,
        dtype=dtype,
        preview=preview,
        storage_options=arguments.storage_options,
        progress=not arguments.quiet,
    )
    cells = describe_cells(grid[names[0]].shape)
    message = f"Wrote {_flags.listed(names)} on {cells} to {hidden(arguments.output)}"
    if arguments.max_distance is not None:
        unit = notes_of(grid).distance_unit
        message += f", up to {arguments.max_distance:g} from the data, in {unit}"
    print(message)
    if preview is not None:
        print(f"Drew them in {full_url(*locate(preview, arguments.storage_options))}")
    for sentence in in_words(output.expected_errors):
        print(sentence)


def _preview_path(arguments: argparse.Namespace) -> str | None:
    """Return where ``--preview`` draws, which without a value is beside the map."""
    if arguments.preview != "":
        return arguments.preview
    from .._io.output.columns import dated_folder

    if (dated := dated_folder(arguments.output)) is not None:
        return f"{dated[0]}.png"
    stem, _ = posixpath.splitext(arguments.output.rstrip("/"))
    return f"{stem}.png"


def _wherever(value: object) -> object:
    """Spell a flag's value without credentials, and its paths as they are from any folder."""
    if isinstance(value, list | tuple):
        return list(map(_wherever, value))
    if not isinstance(value, str):
        return value
    path, variable = split_variable(value)
    is_path = os.path.splitext(path)[1] and os.path.exists(path)
    return (os.path.realpath(path), variable) if is_path else hidden(value)
