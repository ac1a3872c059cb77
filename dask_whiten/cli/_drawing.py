"""Draws and averages in place of predictions, for the commands."""

import argparse
import dataclasses
from typing import TYPE_CHECKING, Any

import dask.array as da

from .._base.errors import count
from .._engine.tile.schema import unused
from .._io.credentials import hidden
from .._model.draws import grouping
from .._model.draws.joint import NewRows

if TYPE_CHECKING:
    from .._io.grid import Grid


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("in place of a prediction for each row")
    add = group.add_mutually_exclusive_group().add_argument
    add("--n-draws", type=int, metavar="N", help="correlated draws, as draw_1, draw_2 and so on")
    add("--by", metavar="COLUMN|RASTER", help="the average of each group or zone, with its std")
    add("--average", action="store_true", help="the average of all rows, with its std")
    group.add_argument("--random-state", type=int, metavar="SEED", help="of the draws; default: 0")
    group.add_argument(
        "--weights", metavar="COLUMN|RASTER", help="in an average; 'area' for a grid in degrees"
    )


def averages(arguments: argparse.Namespace) -> bool:
    return arguments.average or arguments.by is not None


def rasters(arguments: argparse.Namespace) -> list[str]:
    return list(filter(grouping.is_raster, (arguments.by, arguments.weights)))


def check(arguments: argparse.Namespace) -> None:
    if arguments.random_state is not None and arguments.n_draws is None:
        raise ValueError("--random-state seeds the draws of --n-draws. Give both, or neither.")
    if arguments.weights is not None and not averages(arguments):
        raise ValueError("--weights are those of an average. Give --average or --by too.")
    if not arguments.include_noise and (averages(arguments) or arguments.n_draws is not None):
        raise ValueError("Draws and averages are of new observations. Drop --no-include-noise.")
    if averages(arguments) and not arguments.output.lower().endswith((".csv", ".parquet")):
        raise ValueError("Averages are a table with a row for each group. Write .csv or .parquet.")


def as_columns(drawn: da.Array, grid: "Grid | None") -> tuple[dict[str, da.Array], "Grid | None"]:
    """The grid gives each draw the units of a prediction."""
    columns = {f"draw_{k + 1}": drawn[:, k] for k in range(drawn.shape[1])}
    if grid is not None and "prediction" in grid.attrs:
        units: Any = dict.fromkeys(columns, grid.attrs["prediction"])
        grid = dataclasses.replace(grid, attrs={**grid.attrs, **units})
    return columns, grid


def write_averages(request: NewRows, arguments: argparse.Namespace, **where: Any) -> str:
    """Returns what to tell the user."""
    from .._store.output import write_predictions

    frame = grouping.average_by(request, arguments.by, arguments.weights)
    frame = grouping.as_read(frame, request.model.training.schema)
    columns = {name: frame[name].to_numpy() for name in frame}
    if arguments.by is not None:
        name = unused(str(frame.index.name), columns)
        columns = {name: frame.index.to_numpy(), **columns}
    lazy = {name: da.from_array(values, -1, name=False) for name, values in columns.items()}
    write_predictions(arguments.output, lazy, progress=False, **where)
    return f"Wrote {count(len(frame), 'average')} to {hidden(arguments.output)}"
