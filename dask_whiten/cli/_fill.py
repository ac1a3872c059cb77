"""Fill the masked cells of a grid, by kriging or with a learner."""

import argparse

from .._io.credentials import hidden
from . import _cluster, _flags, _kernel_flags, _learner_flags, _map_output, _resuming


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="NetCDF, Zarr or GeoTIFF")
    parser.add_argument("output", metavar="OUTPUT", help="a .nc, .zarr or .tif path")
    _resuming.add_arguments(parser, "an earlier output")
    add = (group := parser.add_argument_group("the gaps")).add_argument
    add("--mask", help="where to fill: a variable, a condition, a raster or polygons")
    _map_output.add_arguments(group)
    add("--keep-type", action="store_true", help="write the input's type, packing and fill value")
    _flags.add_columns(parser, needs_target=True)
    _learner_flags.add_model(parser)
    _flags.add_reading(parser)
    _cluster.add_arguments(parser)


def execute(arguments: argparse.Namespace) -> None:
    from .._api.fill import Filling, filled_columns
    from .._io.rows.masks import is_mask_file

    sources = _flags.sources(arguments, arguments.mask if is_mask_file(arguments.mask) else None)
    keywords = {**_kernel_flags.options(arguments), **_flags.options(arguments)}
    keywords |= _flags.family(arguments)
    keywords["family"] = arguments.family  # with none, each target has its own
    one_type = arguments.output.lower().endswith((".tif", ".tiff"))
    filling = Filling(arguments.mask, arguments.max_distance, arguments.keep_type, one_type)
    method = _learner_flags.method(arguments)
    with _map_output.opened(arguments, sources) as output, _cluster.computing(arguments):
        filled, schema = filled_columns(arguments.input, keywords, method, filling)
        wrote = f"Wrote {_flags.listed(filled.columns)} to {hidden(arguments.output)}"
        output.write(filled, wrote + _map_output.reach(arguments, schema))
