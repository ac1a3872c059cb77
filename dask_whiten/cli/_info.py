"""Describe a store."""

import argparse

from .._results.whitened import open_zarr
from . import _options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="OUT.zarr")
    _options.add_storage(parser)


def execute(arguments: argparse.Namespace) -> None:
    print(open_zarr(arguments.store, storage_options=arguments.storage_options))
