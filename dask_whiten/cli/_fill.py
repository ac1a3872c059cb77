"""Fill the masked cells of a grid, by kriging or with a learner."""

import argparse
from typing import TYPE_CHECKING

from .. import fill_gaps
from . import _cluster, _flags, _map_output, _model_flags

if TYPE_CHECKING:
    import xarray as xr


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="NetCDF, Zarr, or GeoTIFFs")
    parser.add_argument("output", metavar="OUTPUT", help=_map_output.OUTPUT_HELP)
    _flags.add_resuming(parser, "an earlier output")
    add = (group := parser.add_argument_group("the gaps")).add_argument
    add("--mask", help="where to fill: a variable, a condition, a raster or polygons")
    _map_output.add_arguments(group)
    add(
        "--keep-type",
        action="store_true",
        default=None,
        help="write the input's type, packing and fill value",
    )
    _flags.add_columns(parser, needs_coords=False)
    _model_flags.add_model(parser)
    _flags.add_reading(parser)
    _cluster.add_arguments(parser)


def execute(arguments: argparse.Namespace) -> None:
    from .._io.rows.masks import is_mask_file

    options = _flags.given(arguments, "mask", "max_distance", "keep_type")
    options |= _flags.reading(arguments) | _flags.running(arguments)

    def fill(family: str | None) -> "xr.Dataset":
        model = _model_flags.model_keywords(arguments, family)
        return fill_gaps(arguments.input, **model, **options)

    sources = _flags.sources(arguments, arguments.mask if is_mask_file(arguments.mask) else None)
    with _map_output.held(arguments, sources) as output, _cluster.computing(arguments):
        _map_output.write(arguments, _model_flags.with_family(arguments, fill), output)
