"""The covariates of new rows: those that the model keeps, and those that the caller gives."""

import dataclasses
import os
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._base.errors import listed
from ..options import ReadOptions, is_path
from ..rows.clean import label, places_of
from ..rows.covariate_constants import Constant, as_constant
from ..rows.covariates import Covariate
from ..rows.opening import with_bands
from .legends import codes_of
from .schema import Schema


def kept_covariates(
    schema: Schema, rasters: Mapping[Hashable, Covariate], options: ReadOptions
) -> dict[Hashable, Any]:
    """Return the training covariates that new rows need."""
    needed = _needed(schema, options)
    return {name: path or rasters[name] for name, path in schema.covariates if name in needed}


def for_model(options: ReadOptions, schema: Schema) -> ReadOptions:
    """Keep the bands of a stack that the model uses, and turn a class's name into a constant.

    A covariate that the caller has named must be one that it uses.
    """
    needed = _needed(schema, options)
    features = listed(schema.features) or "none"
    for name, _ in options.covariates:
        if name not in needed:
            raise ValueError(
                f"The covariate {name!r} is not one of the model's features, which are: {features}."
            )
    for stack in options.stacks:
        alone = with_bands(dataclasses.replace(options, covariates=(), stacks=(stack,)))
        if not any(name in needed for name, _ in alone.covariates):
            raise ValueError(
                f"None of the covariates {listed(dict(alone.covariates))} is one of the model's "
                f"features, which are: {features}. Name them, as in covariates={{'NAME': 'PATH'}} "
                "(--covariates NAME=PATH)."
            )
    options = with_bands(options)
    covariates = tuple(
        (name, _as_class(name, given, schema) or given)
        for name, given in options.covariates
        if name in needed
    )
    return dataclasses.replace(options, covariates=covariates)


def _needed(schema: Schema, options: ReadOptions) -> list[Hashable]:
    tested = options.condition.columns if options.condition else ()
    return [*schema.features, schema.noise, *tested]


def _as_class(name: Hashable, given: Any, schema: Schema) -> Constant | None:
    """Return the constant for one of a feature's classes, or None if this is no such thing."""
    levels = dict(zip(schema.features, schema.levels or (), strict=False)).get(name)
    if not levels or not all(levels):  # a column of groups has only a blank for its classes
        return None
    constant = as_constant(name, given)
    if constant is None and not isinstance(given, str):
        return None
    place = _place_of(label(given if constant is None else constant.value), name, levels, schema)
    if place is None and constant is None and is_path(given):
        return None
    if place is None:
        raise ValueError(
            f"The covariate {name!r} is {given!r}, which is neither a file nor one of that "
            f"feature's classes: {listed(levels)}."
        )
    if constant is None and os.path.lexists(given):
        raise ValueError(
            f"The covariate {name!r} is {given!r}, which is both a class and a file. Write "
            f"'./{given}' for the file. For the class, work in another folder."
        )
    return Constant(levels[place], is_class=True)


def _place_of(text: str, name: Hashable, levels: tuple[str, ...], schema: Schema) -> int | None:
    """Find a class by its label, by its name in a legend, or by the number that it spells."""
    if legend := dict(schema.legends).get(name):
        (text,) = codes_of([text], legend)
    (place,) = places_of([text], levels)
    if place >= 0:
        return int(place)
    spelled = [{"False": "0", "True": "1"}.get(level, level) for level in levels]
    numbers = pd.to_numeric(np.array([text, *spelled], object), errors="coerce")
    equal = np.flatnonzero(numbers[1:] == numbers[0])
    return int(equal[0]) if len(equal) == 1 else None
