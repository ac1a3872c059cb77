"""Make a map, with its standard deviation, from data or a saved model."""

import argparse
import dataclasses
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._api.recipe import Recipe
from .._base.checks import check_predict_neighbors
from .._engine.tile.schema import Schema
from .._engine.workplace import Workplace
from .._io import geometry
from .._io.axis_names import named_degrees
from .._io.credentials import hidden
from .._io.paths import locate
from .._model.model import Model
from .._store.contents import Contents, read_record
from . import _cluster, _flags, _kernel_flags, _learner_flags, _map_output, _predict, _resuming

if TYPE_CHECKING:
    from .._api.map_request import MapRequest

_SUFFIXES = (".tif", ".tiff", ".nc", ".zarr")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="files, a folder, a glob, or a saved model")
    parser.add_argument("output", metavar="OUTPUT", help="a .tif, .nc or .zarr path")
    _resuming.add_arguments(parser, "an earlier output")
    add = (group := parser.add_argument_group("the map")).add_argument
    add("--resolution", type=_numbers, metavar="SIZE", help="of a cell in the map's units, or X,Y")
    add("--bounds", type=_numbers, metavar="LEFT,BOTTOM,RIGHT,TOP", help="default: the data's")
    add("--crs", dest="map_crs", metavar="CRS", help="of the map, and of a table that names none")
    add("--like", metavar="RASTER", help="take its cells, in place of the three above")
    add("--mask", metavar="PATH", help="polygons, or a raster that is 0 or missing outside")
    add("--at", type=_flags.names, metavar="TIME,...", help="the map's time, in a model with one")
    add("--dtype", choices=("float64", "float32"), default="float64", help="of the output")
    _map_output.add_arguments(group)
    _flags.add_include_noise(group)
    _flags.add_columns(parser, needs_coords=False)
    _learner_flags.add_model(parser)
    _predict.add_allow_pickle(parser)
    _flags.add_reading(parser, crs_flag="--input-crs")
    _cluster.add_arguments(parser)


def _numbers(text: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError("expected numbers, with commas between them") from None


def execute(arguments: argparse.Namespace) -> None:
    from .._engine.tile.chunks import cast
    from .._store.reading import open_store

    options, suffix = arguments.storage_options, _map_output.split_suffix(arguments.output)[1]
    if suffix not in _SUFFIXES:
        raise ValueError(
            f"Cannot tell the format of {hidden(arguments.output)}. End it in .tif, .nc or .zarr."
        )
    if suffix.startswith(".tif") and len(arguments.at or ()) > 1:
        raise ValueError("A GeoTIFF holds one time. Write .nc or .zarr, or give --at one value.")
    contents = None
    if _is_one(arguments) and read_record(*locate(arguments.input, options)):
        contents = open_store(arguments.input, options, arguments.allow_pickle)
    given = dict(arguments.covariates or ())
    stored = contents.training.schema.covariates if contents else ()
    rasters = [path for name, path in stored if name not in given]
    sources = _flags.sources(arguments, arguments.like, arguments.mask, *rasters)
    with (
        _map_output.opened(arguments, sources, contents.origin.paths if contents else ()) as output,
        _cluster.computing(arguments),
    ):
        request, model, m = _loaded(arguments, contents) if contents else _fitted(arguments)
        lazy = request.made(model.asked(arguments.include_noise), m)
        columns = lazy.columns
        if arguments.dtype != "float64":
            for name, array in columns.items():
                narrow = np.empty((0,) * array.ndim, arguments.dtype)
                columns[name] = array.map_blocks(
                    partial(cast, name, dtype=narrow.dtype), meta=narrow
                )
        wrote = f"Wrote {_flags.listed(columns)} on {_map_output.cells(lazy.grid)}"
        wrote += f" to {hidden(arguments.output)}"
        output.write(lazy, wrote + _map_output.reach(arguments, model.training.schema))


def _is_one(arguments: argparse.Namespace) -> bool:
    """A store is one folder, and a web server may answer any path."""
    return not (arguments.coords and arguments.input.startswith(("http://", "https://")))


def _request(arguments: argparse.Namespace, covariates: dict[str, str], at: Any) -> "MapRequest":
    from .._api.map_request import MapRequest

    reading = {"covariates": covariates, "storage_options": arguments.storage_options}
    time = at[0] if at and len(at) == 1 else at or None
    keywords = {**vars(arguments), "crs": arguments.map_crs, "time": time}
    options = Workplace().given({**reading, "na_values": arguments.na_values})[0]
    return MapRequest.of(options, **{name: keywords[name] for name in MapRequest.KEYWORDS})


def _loaded(arguments: argparse.Namespace, contents: Contents) -> tuple["MapRequest", Model, int]:
    defaults = argparse.ArgumentParser()
    _flags.add_columns(defaults, needs_coords=False)
    _flags.add_family(defaults)
    _learner_flags.add_arguments(defaults)
    _kernel_flags.add_arguments(defaults)
    fitting = {**vars(defaults.parse_args([])), "where": None, "crs": None}
    given = [name for name, value in fitting.items() if getattr(arguments, name) != value]
    if given := [name for name in given if name != "time" or arguments.at]:
        flag = "input-crs" if given[0] == "crs" else given[0].replace("_", "-")
        raise ValueError(
            f"{hidden(arguments.input)} is a fitted model, so --{flag} would change nothing. "
            "Leave it out, or give the data."
        )
    at = arguments.at or _flags.names(arguments.time or "")  # there is no column to name
    request = _request(arguments, dict(arguments.covariates or ()), at)
    if contents.fitted is None:  # its trend is still to be fitted, which takes a while
        request.check(contents.training.schema, False)
    contents = dataclasses.replace(
        contents, place=contents.place.given(_flags.options(arguments))[1]
    )
    return request, *_predict.stored_model(contents, arguments.n_predict_neighbors)


def _fitted(arguments: argparse.Namespace) -> tuple["MapRequest", Model, int]:
    if not (arguments.coords and arguments.target):
        raise ValueError(
            f"{hidden(arguments.input)} is not a saved model, so it needs --coords and --target. "
            "'dask-whiten info' lists what it has."
        )
    request, method = _request(arguments, {}, arguments.at), _learner_flags.method(arguments)
    keywords = {**_kernel_flags.options(arguments), **_flags.options(arguments)}
    keywords |= _flags.family(arguments)
    recipe = Recipe.of(keywords := {**keywords, "row_order": method.row_order})
    m = check_predict_neighbors(arguments.n_predict_neighbors, recipe.settings.n_neighbors)
    table, schema = recipe.open(arguments.input)
    assumed = request.crs if _lacks_system(schema) else None
    if assumed:
        recipe = Recipe.of({**keywords, "crs": assumed})
        table, schema = recipe.open(arguments.input)
    request.check(schema, arguments.exposure is not None)
    model, scanned = recipe.fit(table, schema, method)
    if assumed and not geometry.is_geographic(assumed) and abs(scanned.box[:, :2]).max() <= 360:
        raise ValueError(
            "The coordinates could be degrees, or in the map's own system. Say which, with "
            "--input-crs EPSG:4326 or the same code as the map's."
        )
    return request, model, m


def _lacks_system(schema: Schema) -> bool:
    """Say whether two coordinates are placed neither by a system nor by their names."""
    is_placed = schema.crs or schema.sphere or named_degrees(schema.coords)
    return len(schema.coords) == 2 and not is_placed
