"""Filling one target's gaps with a model of its observed cells."""

import dataclasses
from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

import dask.array as da

from .._base.checks import check_predict_neighbors
from .._engine.column import read_column
from .._io.roles.describing import class_numbers
from .._io.roles.schema import Schema
from .._io.rows.table import Table
from .._model.fit.method import Method
from .estimators.labels import places_among
from .gaps import Filling, account, inside_mask, only_gaps, wanted_gaps
from .recipe import Recipe


class Target(NamedTuple):
    """Hold one opened target. ``reopen`` gives the like of it for another name, as of one band."""

    recipe: Recipe
    table: Table
    schema: Schema
    reopen: Callable[[Hashable], "Target"]

    @property
    def name(self) -> Hashable:
        return self.schema.targets[0]


class Result(NamedTuple):
    """Hold lazy arrays, which are on the grid or have a row for each of its cells."""

    observed: da.Array
    columns: dict[str, da.Array]  # the prediction and its companions, which count only in gaps
    classes: tuple[str, ...]
    share: float  # of the cells that end up with a value


def fill_by_model(
    target: Target, method: Method, filling: Filling, wanted: da.Array | None = None
) -> Result:
    """Fit a model and predict the gaps. Those that are ``wanted`` may have been chosen already."""
    (recipe, table, schema, _), name = target, target.name
    m = check_predict_neighbors(method.n_predict_neighbors, recipe.settings.n_neighbors)
    choice = filling if wanted is None else filling._replace(mask=wanted, max_distance=None)
    if choice.mask is not None:
        inside_mask(choice.mask, table, schema, recipe.reading)  # which refuses before the fit
    if recipe.missing == "drop":
        recipe = dataclasses.replace(recipe, missing="gaps")
    model, scanned = recipe.fit(table, schema, method)

    training = model.training
    flags = wanted_gaps(table, scanned, training, choice, recipe.reading)
    new = training.schema.for_new_rows(has_noise=False)
    rows = training.locate(
        recipe.place, only_gaps(table, training.schema, flags), new, m, is_foreign=False
    )
    n_wanted = scanned.n_missing[name]
    if choice.mask is not None or choice.max_distance is not None:
        n_wanted = scanned.n_rows - rows.scanned.n_missing[schema.coords[0]]
    account(scanned, n_wanted, rows.scanned.n_kept, filling)
    classes = training.schema.classes or ()
    are_numbers = list(map(str, class_numbers(classes))) == list(classes)
    observed = read_column(
        table, scanned.sizes, name, None if are_numbers else partial(places_among, classes)
    )
    share = (scanned.n_kept + rows.scanned.n_kept) / scanned.n_rows
    return Result(observed.rechunk((rows.sizes,)), model.columns(rows), classes, share)
