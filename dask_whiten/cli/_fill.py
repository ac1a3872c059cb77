"""Fill the masked cells of a grid by kriging."""

import argparse

from .._api.fill import filled_columns
from .._model.fitting import Method
from . import _cluster, _flags, _kernel_flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="NetCDF, Zarr or GeoTIFF")
    parser.add_argument("output", metavar="OUTPUT", help="a .nc, .zarr or .tif path")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier output")
    _flags.add_columns(parser, needs_target=True)
    _kernel_flags.add_arguments(parser).add_argument(
        "--n-predict-neighbors", type=int, metavar="M", help="default: twice --n-neighbors"
    )
    _flags.add_reading(parser)
    _cluster.add_arguments(parser)


def execute(arguments: argparse.Namespace) -> None:
    from .._store.output import check_output, write_predictions

    where = {"overwrite": arguments.overwrite, "storage_options": arguments.storage_options}
    inputs = _flags.inputs(arguments)
    check_output(arguments.output, inputs=inputs, **where)
    keywords = {**_kernel_flags.options(arguments), **_flags.options(arguments)}
    m = arguments.n_predict_neighbors
    with _cluster.computing(arguments):
        grid, columns = filled_columns(arguments.input, keywords, Method(), m)
        write_predictions(
            arguments.output, columns, grid=grid, progress=not arguments.quiet, **where
        )
    print(f"Wrote {' and '.join(columns)} to {arguments.output}")
