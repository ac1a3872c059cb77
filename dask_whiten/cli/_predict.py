"""Predict, draw or average at new points, from a store or a saved model."""

import argparse
from typing import TYPE_CHECKING

from .._base.checks import MAX_NEIGHBORS, check_count
from .._base.errors import count
from .._io.credentials import hidden
from . import _cluster, _flags

if TYPE_CHECKING:
    from .. import SpatialClassifier, SpatialRegressor
    from .._api.prediction_file import PredictionFile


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
    parser.add_argument(
        "--dissimilarity",
        action="store_true",
        help="add a column that is above 1 outside the area of applicability",
    )
    add = parser.add_argument_group("columns of the new rows").add_argument
    add("--coords", type=_flags.names, metavar="X,Y", help="if they are called otherwise here")
    add("--keep", type=_flags.names, metavar="A,B", help="copy these to a .csv or .parquet output")

    group = parser.add_argument_group("in place of a prediction for each row")
    add = group.add_mutually_exclusive_group().add_argument
    add("--n-draws", type=int, metavar="N", help="correlated draws, as draw_1, draw_2 and so on")
    add(
        "--by",
        metavar="COLUMN|RASTER|POLYGONS",
        help="the average and total of each group, zone or polygon, as in districts.gpkg:name",
    )
    add("--average", action="store_true", help="the average and total of all rows")
    group.add_argument("--random-state", type=int, metavar="SEED", help="of the draws; default: 0")
    group.add_argument(
        "--weights", metavar="COLUMN|RASTER", help="of the rows; 'area' for a grid's cells, in km2"
    )
    _flags.add_allow_pickle(parser)
    _flags.add_reading(parser)
    _cluster.add_arguments(parser)


def execute(arguments: argparse.Namespace) -> None:
    from .. import load
    from .._api.inspecting import StorePreview
    from .._api.prediction_file import PredictionFile

    _check_flags(arguments)
    output = PredictionFile(
        StorePreview(arguments.store, arguments.storage_options),
        data=arguments.input,
        reading=_flags.read_options(arguments),
        coords=arguments.coords,
        path=arguments.output,
        keep=arguments.keep or (),
        overwrite=arguments.overwrite,
        progress=not arguments.quiet,
    )
    output.check([arguments.by, arguments.weights])
    if _asks_for_averages(arguments) or arguments.n_draws is not None:
        output.check_numbers()
    with _cluster.computing(arguments):
        output.check_rows()
        if arguments.n_draws is not None:
            output.check_room_for_draws(arguments.n_draws)
        model = load(
            arguments.store,
            allow_pickle=arguments.allow_pickle,
            storage_options=arguments.storage_options,
            **_flags.running(arguments),
        )
        if arguments.n_neighbors is not None:
            model.set_params(n_predict_neighbors=arguments.n_neighbors)
        written = _predict(arguments, model, output)
    print(f"Wrote {written} to {hidden(arguments.output)}")


def _predict(
    arguments: argparse.Namespace,
    model: "SpatialRegressor | SpatialClassifier",
    output: "PredictionFile",
) -> str:
    """Ask the model for what the flags say, write that, and return words for it."""
    from .. import SpatialClassifier
    from .._api.averages import AREA_UNIT
    from .._api.inspecting import has_std

    rows = arguments.input
    options = _flags.reading(arguments) | _flags.given(arguments, "coords")
    dissimilarity = model.dissimilarity(rows, **options) if arguments.dissimilarity else None
    if isinstance(model, SpatialClassifier):
        if arguments.include_noise is False:
            raise ValueError("--no-include-noise is for numbers, and this model predicts classes.")
        probabilities = model.predict_proba(rows, **options)
        output.write_classes(probabilities, dissimilarity)
        return f"{len(probabilities):,} predictions"
    if _asks_for_averages(arguments):
        options |= _flags.given(arguments, "by", "weights")
        averages = model.predict_average(rows, count_rows=True, **options)
        output.write_averages(averages)
        written = count(len(averages), "average")
        if AREA_UNIT in averages.attrs:
            return f"{written}, with totals in the target's unit times km2,"
        return written
    if arguments.n_draws is not None:
        options |= _flags.given(arguments, "n_draws", "random_state")
        drawn = model.sample(rows, **options)
        output.write_draws(drawn)
        return f"{len(drawn):,} rows of {count(arguments.n_draws, 'draw')}"
    options |= _flags.given(arguments, "include_noise")
    if has_std(model):
        prediction, std = model.predict(rows, return_std=True, **options)
    else:
        prediction = model.predict(rows, **options)
        std = None
    output.write_numbers(prediction, std, dissimilarity)
    return f"{len(prediction):,} predictions"


def _asks_for_averages(arguments: argparse.Namespace) -> bool:
    return arguments.average or arguments.by is not None


def _check_flags(arguments: argparse.Namespace) -> None:
    """Refuse flags that do not go together."""
    from .._io.output.columns import is_table

    are_averages = _asks_for_averages(arguments)
    are_draws = arguments.n_draws is not None
    if arguments.n_neighbors is not None:  # which the model knows by another name
        check_count("--n-neighbors", arguments.n_neighbors, MAX_NEIGHBORS)
    if arguments.random_state is not None and not are_draws:
        raise ValueError("--random-state seeds the draws of --n-draws. Give both, or neither.")
    if arguments.weights is not None and not are_averages:
        raise ValueError("--weights are those of an average. Give --average or --by too.")
    if arguments.include_noise is False and (are_averages or are_draws):
        raise ValueError("Draws and averages are of new observations. Drop --no-include-noise.")
    if arguments.dissimilarity and (are_averages or are_draws):
        raise ValueError("--dissimilarity goes with predictions, not draws or averages. Drop it.")
    if are_averages and not is_table(arguments.output):
        raise ValueError("Averages are a table with a row for each group. Write .csv or .parquet.")
    if are_averages and arguments.keep:
        raise ValueError("--keep copies a value for each row, and averages have none. Drop it.")
