"""Check whether the whitening worked, and write an HTML page."""

import argparse

from .._api.whitened import open_zarr
from . import _cluster, _flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="OUT.zarr", help="a store from 'dask-whiten run'")
    parser.add_argument("output", metavar="REPORT.html")
    parser.add_argument("--target", metavar="NAME", help="needed if the store has several")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")
    _flags.add_storage(parser)
    _cluster.add_arguments(parser)


def execute(arguments: argparse.Namespace) -> None:
    from ..diagnostics import report

    whitened = open_zarr(arguments.store, storage_options=arguments.storage_options)
    with _cluster.computing(arguments):
        result = report(
            whitened,
            arguments.output,
            target=arguments.target,
            overwrite=arguments.overwrite,
            scratch=arguments.scratch,
            progress=not arguments.quiet,
        )
    print(f"{result.verdict}\nWrote {arguments.output}")
