"""Predict, draw or average at new points, from a store or a saved model."""

import argparse
import dataclasses
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .._base.checks import check_count, check_predict_neighbors
from .._base.errors import count
from .._base.limits import MAX_NEIGHBORS
from .._engine.graph.scan import Scan
from .._engine.prediction_grid import prediction_grid
from .._io.credentials import hidden
from .._io.rows.kept import kept_columns
from .._model.draws.joint import NewRows
from .._model.draws.results import sample
from .._model.model import Model
from . import _cluster, _drawing, _flags

if TYPE_CHECKING:
    from .._store.contents import Contents


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "store", metavar="OUT.zarr", help="from 'dask-whiten run', or a saved model"
    )
    parser.add_argument("input", metavar="NEW_INPUT", help="with its coordinates and features")
    parser.add_argument(
        "output", metavar="PREDICTIONS", help=".parquet, .csv or .zarr; for a grid also .nc or .tif"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace earlier predictions")
    parser.add_argument("--n-neighbors", type=int, metavar="M", help="default: the store's")
    _flags.add_include_noise(parser)
    add = parser.add_argument_group("columns of the new rows").add_argument
    add("--coords", type=_flags.names, metavar="X,Y", help="if they are called otherwise here")
    add("--keep", type=_flags.names, metavar="A,B", help="copy these to a .csv or .parquet output")
    _drawing.add_arguments(parser)
    add_allow_pickle(parser)
    _flags.add_reading(parser)
    _cluster.add_arguments(parser)


def add_allow_pickle(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--allow-pickle", action="store_true", help="load a model's learner, which can run any code"
    )


def stored_model(contents: "Contents", m: int | None) -> tuple[Model, int]:
    """A store's model, and the number of neighbours that it predicts with unless ``m`` is given."""
    model, saved_by = contents.model()
    own = contents.training.settings.n_neighbors
    if saved_by is not None:
        own = check_predict_neighbors(saved_by[0]["n_predict_neighbors"], own)
    return model, own if m is None else check_count("n_neighbors", m, MAX_NEIGHBORS)


def execute(arguments: argparse.Namespace) -> None:
    from .._store.output import check_output, check_space, output_target, write_predictions
    from .._store.reading import open_store

    _drawing.check(arguments)
    options = arguments.storage_options
    contents = open_store(arguments.store, options, arguments.allow_pickle)
    reading, place = contents.place.given(_flags.options(arguments))
    inputs = (*contents.origin.paths, *_flags.inputs(arguments, *_drawing.rasters(arguments)))
    where = {"overwrite": arguments.overwrite, "storage_options": options}
    check_output(arguments.output, inputs=inputs, **where)
    is_table = arguments.output.lower().endswith((".csv", ".parquet"))
    if arguments.keep and not is_table:
        raise ValueError("--keep copies columns to a table. Write .csv or .parquet.")
    if arguments.keep and _drawing.averages(arguments):
        raise ValueError("--keep copies a value for each row, and averages have none. Drop it.")

    def requested() -> NewRows:
        model, m = stored_model(dataclasses.replace(contents, place=place), arguments.n_neighbors)
        model = model.asked(arguments.include_noise)
        return NewRows(model, m, place, arguments.input, reading, arguments.coords)

    def check_size(scanned: Scan, n_columns: int) -> None:
        what = f"An output of {count(scanned.n_rows, 'row')} by {count(n_columns, 'column')}"
        check_space(
            output_target(arguments.output, **where),
            what,
            8 * scanned.n_rows * n_columns,
            lambda: scanned.n_kept / scanned.n_rows,
            "Make room, or ask for less.",
        )

    with _cluster.computing(arguments):
        if _drawing.averages(arguments):
            print(_drawing.write_averages(requested(), arguments, **where))
            return
        training = contents.training
        table, schema = training.open_new(arguments.input, reading, coords=arguments.coords)
        names, kept = kept_columns(table, arguments.keep or ())
        grid = prediction_grid(training.schema, table.grid)
        check_output(arguments.output, grid=grid, **where)
        request, what = requested(), "predictions"
        if arguments.n_draws is None:
            rows = training.locate(place, table, schema, request.m)
            columns, scanned = request.model.columns(rows, is_table), rows.scanned
            check_size(scanned, len(columns))
        else:
            seed = arguments.random_state or 0
            check = partial(check_size, n_columns=arguments.n_draws)
            drawn, scanned = sample(request, table, schema, arguments.n_draws, seed, check)
            columns, grid = _drawing.as_columns(drawn, grid)
            what = f"rows of {count(len(columns), 'draw')}"
        if taken := [name for name in names if name in columns]:
            raise ValueError(
                f"The output has a {taken[0]!r} of its own, so leave it out of --keep."
            )
        if kept:
            sizes = tuple(np.diff(scanned.first_rows).tolist())
            columns = {name: array.rechunk((sizes,)) for name, array in columns.items()}
        write_predictions(
            arguments.output, columns, grid=grid, progress=place.progress, kept=kept, **where
        )
    print(f"Wrote {scanned.n_rows:,} {what} to {hidden(arguments.output)}")
