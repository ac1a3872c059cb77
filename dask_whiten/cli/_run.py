"""Whiten a table into a Zarr store."""

import argparse

from .. import whiten
from .._base.scheduler import active_client
from .._io.paths import is_local
from . import _cluster, _flags, _model_flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="a file, folder, glob or URL")
    parser.add_argument("output", metavar="OUT.zarr")
    _flags.add_resuming(parser, "a store")
    _flags.add_columns(parser)

    add = _model_flags.add_kernel(parser).add_argument
    add(
        "--context",
        action="store_true",
        default=None,
        help="raw features and context, for any learner",
    )
    add("--row-order", choices=("input", "tile", "random"), help="of the store")
    add("--missing", choices=("drop", "raise"), help="for rows with NaN")
    add("--dtype", choices=("float64", "float32"), help="of the stored arrays")
    _flags.add_reading(parser)
    _cluster.add_arguments(parser)


def execute(arguments: argparse.Namespace) -> None:
    from .._api.holding import resumable_work

    keywords = _model_flags.transform_keywords(arguments) | _flags.reading(arguments)
    keywords |= _flags.given(arguments, "context", "row_order", "missing", "dtype")
    with (
        _flags.output_store(arguments) as store,
        resumable_work(store, arguments.resume, arguments.scratch) as work,
    ):
        _flags.tell_of_fresh_start(arguments, work)
        # Workers that start here spill beside the work: the temporary folder's disk is often small.
        spill = f"{work.path}/spill" if is_local(work.filesystem) else None
        with _cluster.computing(arguments, spill):
            store.check_shared()
            # One process has to spill somewhere, and beside a local output there is room.
            is_free = active_client() is None and is_local(store.filesystem)
            keeps_stages = arguments.resume or arguments.scratch or is_free
            whitened = whiten(
                arguments.input,
                scratch=work.url,
                resume=True if keeps_stages else "chunks",
                progress=not arguments.quiet,
                **keywords,
            )
            print(whitened.to_zarr(store))
