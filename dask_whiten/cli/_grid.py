"""Make a map, with its standard deviation, from data or a saved model."""

import argparse
from typing import TYPE_CHECKING, Any

from .._api.inspecting import StorePreview, check_map, is_store, summarise_fit
from .._io import geometry
from .._io.credentials import hidden
from .._io.degrees import named_degrees
from .._io.options import is_path
from .._io.roles.schema import Schema
from .._io.roles.training_rows import open_input
from .._io.rows.opening import with_bands
from . import _cluster, _flags, _map_output, _model_flags

if TYPE_CHECKING:
    import xarray as xr


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="files, a folder, a glob, or a saved model")
    parser.add_argument("output", metavar="OUTPUT", help=_map_output.OUTPUT_HELP)
    _flags.add_resuming(parser, "an earlier output")
    add = (group := parser.add_argument_group("the map")).add_argument
    add("--resolution", type=_numbers, metavar="SIZE", help="of a cell in the map's units, or X,Y")
    add("--bounds", type=_numbers, metavar="LEFT,BOTTOM,RIGHT,TOP", help="default: the data's")
    add("--crs", dest="map_crs", metavar="CRS", help="of the map, and of a table that names none")
    add("--like", metavar="RASTER", help="take its cells, in place of the three above")
    add("--mask", metavar="PATH", help="polygons, or a raster that is 0 or missing outside")
    add("--at", type=_flags.names, metavar="TIME,...", help="the map's time, in a model with one")
    add("--dtype", choices=("float64", "float32"), help="of the output")
    add(
        "--dissimilarity",
        action="store_true",
        default=None,
        help="add a band that is above 1 outside the area of applicability",
    )
    _map_output.add_arguments(group)
    _flags.add_include_noise(group)
    _flags.add_columns(parser, needs_coords=False)
    _model_flags.add_model(parser)
    _flags.add_allow_pickle(parser)
    _flags.add_reading(parser, crs_flag="--input-crs")
    _cluster.add_arguments(parser)


def _numbers(text: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError("expected numbers, with commas between them") from None


def execute(arguments: argparse.Namespace) -> None:
    from .._io.output.columns import dated_folder, is_geotiff

    is_one_file = is_geotiff(arguments.output) and not dated_folder(arguments.output)
    if is_one_file and len(arguments.at or ()) > 1:
        raise ValueError(
            "A GeoTIFF holds one time. Write .nc, .zarr or a folder such as 'maps/{time}.tif', or "
            "give --at one value."
        )
    store = _saved_model(arguments)
    rasters = [arguments.like, arguments.mask]
    if store is not None:
        replaced = dict(with_bands(_flags.read_options(arguments)).covariates)
        rasters += [path for name, path in store.schema.covariates if name not in replaced]
    sources = _flags.sources(arguments, *rasters)
    with (
        _map_output.held(arguments, sources, store.inputs if store else ()) as output,
        _cluster.computing(arguments),
    ):
        grid = _from_data(arguments) if store is None else _from_store(arguments, store)
        _map_output.write(arguments, grid, output, arguments.dtype)


def _saved_model(arguments: argparse.Namespace) -> StorePreview | None:
    """Look at the input if it is a store or a saved model, and not data."""
    # A web server may answer any path, so --coords settles that such an input is data.
    if arguments.coords and arguments.input.startswith(("http://", "https://")):
        return None
    if not is_store(arguments.input, arguments.storage_options):
        return None
    return StorePreview(arguments.input, arguments.storage_options)


def _cells(arguments: argparse.Namespace, times: list[str] | None) -> dict[str, Any]:
    """Return the keywords of `predict_grid` that describe the map."""
    keywords = _flags.given(arguments, "resolution", "bounds", "like", "max_distance", "mask")
    keywords |= _flags.given(arguments, "dissimilarity")
    if arguments.map_crs is not None:
        keywords["crs"] = arguments.map_crs
    if times:
        keywords["time"] = times[0] if len(times) == 1 else times
    return keywords


def _from_store(arguments: argparse.Namespace, store: StorePreview) -> "xr.Dataset":
    from .. import load

    idle = _flags.given(arguments, *_model_flags.FITTING, "where", "crs")
    times = arguments.at
    if not times:  # there is no column to name, so --time can stand for --at
        times = _flags.names(idle.pop("time", ""))
    if idle:
        name = next(iter(idle))
        flag = "--input-crs" if name == "crs" else _flags.flag_of(name)
        raise ValueError(
            f"{hidden(arguments.input)} is a fitted model, so {flag} would change nothing. "
            "Leave it out, or give the data."
        )
    cells = _cells(arguments, times)
    if store.needs_fit:
        check_map(store.schema, _flags.read_options(arguments), cells)
    model = load(
        arguments.input,
        allow_pickle=arguments.allow_pickle,
        storage_options=arguments.storage_options,
        **_flags.running(arguments),
    )
    model.set_params(**_flags.given(arguments, "n_predict_neighbors"))
    options = _flags.given(arguments, "include_noise", "na_values")
    return model.predict_grid(**cells, **options, covariates=_flags.covariates(arguments))


def _from_data(arguments: argparse.Namespace) -> "xr.Dataset":
    if not (arguments.coords and arguments.target):
        raise ValueError(
            f"{hidden(arguments.input)} is not a saved model, so it needs --coords and --target. "
            "'dask-whiten info' lists what it has."
        )
    cells = _cells(arguments, arguments.at)
    schema = _columns(arguments)
    check_map(schema, _flags.read_options(arguments), cells)
    assumed = None if _is_placed(schema) else arguments.map_crs
    of_fit, held = _without_held(arguments)
    model = _model_flags.fit(of_fit, assumed or arguments.crs)
    if assumed and not geometry.is_geographic(geometry.checked_crs(assumed)):
        spans = summarise_fit(model).spans
        if all(abs(end) <= 360 for name in schema.coords for end in spans[name]):
            raise ValueError(
                "The coordinates could be degrees, or in the map's own system. Say which, with "
                "--input-crs EPSG:4326 or the same code as the map's."
            )
    options = _flags.given(arguments, "include_noise", "na_values")
    return model.predict_grid(**cells, **options, covariates=held)


def _without_held(arguments: argparse.Namespace) -> tuple[argparse.Namespace, dict[str, Any]]:
    """Set aside the constants for columns of the data, which hold in the map and not in the fit."""
    columns = (*(arguments.features or ()), arguments.exposure)
    pairs = arguments.covariates or ()
    held = {name: value for name, value in pairs if name and name in columns and not is_path(value)}
    others = [(name, value) for name, value in pairs if name not in held]
    return argparse.Namespace(**{**vars(arguments), "covariates": others}), held


def _columns(arguments: argparse.Namespace) -> Schema:
    """Describe the data's columns. The input is opened only for what the flags cannot tell."""
    features = [name for name in arguments.features or () if name != arguments.exposure]
    named = Schema(
        tuple(arguments.coords),
        sphere=arguments.metric == "sphere",
        time=arguments.time,
        features=tuple(features),
        crs=arguments.crs,
    )
    may_be_geometry = len(named.coords) == 1
    if not may_be_geometry and (arguments.map_crs is None or _is_placed(named)):
        return named
    _, schema = open_input(
        arguments.input,
        _flags.read_options(_without_held(arguments)[0]),
        features=features,
        has_classes=arguments.family == "class",
        **_flags.given(arguments, "coords", "target", "metric", "time"),
    )
    return schema


def _is_placed(schema: Schema) -> bool:
    """Say whether a reference system, or their own names, place the coordinates on the Earth."""
    return bool(schema.crs or schema.sphere or named_degrees(schema.coords))
