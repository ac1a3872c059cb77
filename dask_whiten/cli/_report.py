"""Check whether the whitening or the model worked, and write an HTML page."""

import argparse

from .._io.credentials import hidden
from . import _cluster, _flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "store", metavar="OUT.zarr", help="from 'dask-whiten run', or a saved model"
    )
    parser.add_argument("output", metavar="REPORT.html")
    parser.add_argument("--target", metavar="NAME", help="needed if the store has several")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")
    _flags.add_storage(parser)
    _cluster.add_arguments(parser)


def execute(arguments: argparse.Namespace) -> None:
    from ..diagnostics import report

    with _cluster.computing(arguments):
        result = report(
            arguments.store,
            arguments.output,
            overwrite=arguments.overwrite,
            **_flags.given(arguments, "target", "storage_options"),
            **_flags.running(arguments),
        )
    print(f"{result.verdict}\nWrote {hidden(arguments.output)}")
