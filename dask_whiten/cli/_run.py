"""Whiten a table into a Zarr store."""

import argparse
import dataclasses

from .._api.recipe import Recipe
from .._base.scheduler import active_client
from .._io.paths import full_url, is_local
from . import _cluster, _flags, _kernel_flags, _resuming


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="a file, folder, glob or URL")
    parser.add_argument("output", metavar="OUT.zarr")
    _resuming.add_arguments(parser, "a store")
    _flags.add_columns(parser)

    add = _kernel_flags.add_arguments(parser).add_argument
    add("--context", action="store_true", help="raw features and context, for any learner")
    add("--row-order", choices=("input", "tile", "random"), default="input", help="of the store")
    add("--missing", choices=("drop", "raise"), default="drop", help="for rows with NaN")
    add("--dtype", choices=("float64", "float32"), default="float64", help="of the stored arrays")
    _flags.add_reading(parser)
    _cluster.add_arguments(parser)


def execute(arguments: argparse.Namespace) -> None:
    from .._store.target import Target
    from .._store.writing import write_store

    model, options = _kernel_flags.options(arguments), arguments.storage_options
    inputs = _flags.inputs(arguments)
    with (
        Target(arguments.output, options, arguments.overwrite, inputs) as target,
        _resuming.kept_work(arguments, target) as work,
        _cluster.computing(arguments, _spill_folder(work)),
    ):
        target.check_shared()
        kept = {"scratch": full_url(work.filesystem, work.path), "resume": True}
        recipe = Recipe.of({**vars(arguments), **model, **_flags.options(arguments), **kept})
        # One process has to spill somewhere, and beside a local output there is room.
        is_free = active_client() is None and is_local(target.filesystem)
        checkpoint = bool(arguments.resume or arguments.scratch or is_free)
        recipe = dataclasses.replace(recipe, checkpoint=checkpoint)
        print(write_store(target, recipe.train(*recipe.open(arguments.input)).contents))


def _spill_folder(work: _resuming.Work) -> str | None:
    """For workers that the command starts. The temporary folder is often on a small disk."""
    return f"{work.path}/spill" if is_local(work.filesystem) else None
