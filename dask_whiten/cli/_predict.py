"""Predict at new points by universal kriging, with a standard deviation."""

import argparse

from .._api.fill import krige
from .._api.whitened import open_zarr
from .._io.paths import list_files
from . import _cluster, _flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="OUT.zarr", help="a store from 'dask-whiten run'")
    parser.add_argument("input", metavar="NEW_INPUT", help="with its coordinates and features")
    parser.add_argument(
        "output", metavar="PREDICTIONS", help=".parquet, .csv or .zarr; for a grid also .nc or .tif"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace earlier predictions")
    parser.add_argument("--n-neighbors", type=int, metavar="M", help="default: the store's")
    _flags.add_reading(parser)
    _cluster.add_arguments(parser)


def execute(arguments: argparse.Namespace) -> None:
    from .._io.output import check_output, write_predictions

    options = arguments.storage_options
    trained = open_zarr(arguments.store, storage_options=options)
    if trained.y is None:
        raise ValueError("The store has no target to predict. Run again with --target.")
    inputs = (*trained._origin.paths, *list_files([arguments.input], options)[1])
    where = {"overwrite": arguments.overwrite, "storage_options": options}
    check_output(arguments.output, inputs=inputs, **where)
    with _cluster.computing(arguments):
        new = trained.transform(
            arguments.input,
            n_neighbors=arguments.n_neighbors,
            scratch=arguments.scratch,
            progress=not arguments.quiet,
            **_flags.reading(arguments),
        )
        check_output(arguments.output, grid=new._grid, **where)
        columns = krige(trained, new, progress=not arguments.quiet)
        write_predictions(
            arguments.output, columns, grid=new._grid, progress=not arguments.quiet, **where
        )
    print(f"Wrote {len(new.X):,} predictions to {arguments.output}")
