"""Fit a model and save it, for predict and grid."""

import argparse

from . import _cluster, _flags, _model_flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="a file, folder, glob or URL")
    parser.add_argument("output", metavar="MODEL.zarr")
    parser.add_argument("--overwrite", action="store_true", help="replace a store")
    _flags.add_columns(parser, needs_target=True)
    _model_flags.add_model(parser)
    _flags.add_reading(parser)
    _cluster.add_arguments(parser)


def execute(arguments: argparse.Namespace) -> None:
    from .._api.inspecting import summarise_fit

    with (
        _flags.output_store(arguments) as store,
        _cluster.computing(arguments),
    ):
        store.check_shared()
        model = _model_flags.fit(arguments, arguments.crs)
        model.save(store)
    print(f"Fitted {summarise_fit(model).n_rows:,} rows, and saved the model to {store.url}")
    if arguments.learner is not None:
        print("Its learner is a pickle, so predict and grid need --allow-pickle.")
