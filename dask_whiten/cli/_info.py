"""Describe a store."""

import argparse

from .._api.whitened import open_zarr
from . import _flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="OUT.zarr")
    _flags.add_storage(parser)


def execute(arguments: argparse.Namespace) -> None:
    print(open_zarr(arguments.store, storage_options=arguments.storage_options))
