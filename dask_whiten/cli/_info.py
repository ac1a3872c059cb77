"""Describe a store."""

import argparse

from . import _flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="OUT.zarr")
    _flags.add_storage(parser)


def execute(arguments: argparse.Namespace) -> None:
    from .._store.reading import open_store

    print(open_store(arguments.store, arguments.storage_options))
