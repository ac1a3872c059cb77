"""Predict at new points by universal kriging, with a standard deviation."""

import argparse

import dask.array as da

from .._io.paths import list_files
from .._least_squares import fit_least_squares
from .._result import Whitened, open_zarr
from .._transformed import Transformed
from . import _cluster, _options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="OUT.zarr", help="a store from 'dask-whiten run'")
    parser.add_argument("input", metavar="NEW_INPUT", help="with its coordinates and features")
    parser.add_argument("output", metavar="PREDICTIONS", help="a .parquet, .csv or .zarr path")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier predictions")
    parser.add_argument("--n-neighbors", type=int, metavar="M", help="default: the store's")
    _options.add_reading(parser)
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
            **_options.reading(arguments),
        )
        write_predictions(arguments.output, krige(trained, new), grid=new._grid, **where)
    print(f"Wrote {len(new.X):,} predictions to {arguments.output}")


def krige(trained: Whitened, new: Transformed) -> dict[str, da.Array]:
    """``prediction`` and ``std`` of a new observation. Several targets add their names to these."""
    fit, schema = fit_least_squares(trained.X, trained.y), trained._cloud.schema
    prediction = new.recorrelate(
        new.X.map_blocks(fit.predict, dtype=float, **_shape(new.X, fit.coef.shape[1:]))
    )
    share = new.variance * (1 + new.X.map_blocks(fit.leverage, dtype=float, drop_axis=1))
    # Noise variances were scaled by the kernel's variance, so the same one has to undo that.
    variance = fit.residual_variance
    if schema.noise is not None:
        variance = 0 * variance + trained.kernel.variance
    if prediction.ndim == 1:
        return {"prediction": prediction, "std": da.sqrt(share * variance)}
    columns = {}
    for k, target in enumerate(schema.targets):
        columns[f"prediction_{target}"] = prediction[:, k]
        columns[f"std_{target}"] = da.sqrt(share * variance[k])
    return columns


def _shape(X: da.Array, targets: tuple[int, ...]) -> dict:
    return {"chunks": (X.chunks[0], targets)} if targets else {"drop_axis": 1}
