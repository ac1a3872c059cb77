"""Fit a model and save it, for predict and grid."""

import argparse
from typing import Any

from .._api.recipe import Recipe
from . import _cluster, _flags, _kernel_flags, _learner_flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="a file, folder, glob or URL")
    parser.add_argument("output", metavar="MODEL.zarr")
    parser.add_argument("--overwrite", action="store_true", help="replace a store")
    _flags.add_columns(parser, needs_target=True)
    _learner_flags.add_model(parser)
    _flags.add_reading(parser)
    _cluster.add_arguments(parser)


def execute(arguments: argparse.Namespace) -> None:
    from .._api.classifier import SpatialClassifier
    from .._api.estimators.modelled import estimator_of
    from .._api.regressor import SpatialRegressor
    from .._store.target import Target

    method, options = _learner_flags.method(arguments), arguments.storage_options
    keywords = {**_kernel_flags.options(arguments), **_flags.options(arguments)}
    recipe = Recipe.of({**keywords, **_flags.family(arguments), "row_order": method.row_order})
    params: dict[str, Any] = {
        "estimator": method.estimator,
        "method": method.name,
        "kernel": recipe.kernel,
        "n_predict_neighbors": method.n_predict_neighbors,
        "max_learner_rows": method.max_learner_rows,
    }
    kind: Any = SpatialClassifier
    if arguments.family != "class":
        kind, params = SpatialRegressor, params | _flags.family(arguments)
    target = Target(arguments.output, options, arguments.overwrite, _flags.inputs(arguments))
    target.check()
    with _cluster.computing(arguments):
        model, scanned = recipe.fit(*recipe.open(arguments.input), method)
        estimator_of(kind, model, **params).save(arguments.output, arguments.overwrite)
    print(f"Fitted {scanned.n_kept:,} rows, and saved the model to {target.url}")
    if method.estimator is not None:
        print("Its learner is a pickle, so predict and grid need --allow-pickle.")
