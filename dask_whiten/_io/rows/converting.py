"""Bringing the columns of new rows into the units that the training rows had."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..meaning import AS_NUMBERS, Conversion, conversion
from . import tally

_MARGIN_IN_SPANS = 2


def converting_steps(
    units: Iterable[tuple[Hashable, str]],
    spans: Iterable[tuple[Hashable, float, float]],
    described: Mapping[Hashable, Mapping[str, Any]],
) -> list[Callable[[pd.DataFrame], pd.DataFrame]]:
    """Return the step that gives the ``described`` columns their ``units``, if any has another."""
    found = {name: conversion(name, described.get(name, {}), unit) for name, unit in units}
    conversions = {name: convert for name, convert in found.items() if convert is not None}
    trained = {name: (low, high) for name, low, high in spans}
    return [partial(_converted, conversions, trained)] if conversions else []


def _converted(
    conversions: Mapping[Hashable, Conversion],
    trained: Mapping[Hashable, tuple[float, float]],
    frame: pd.DataFrame,
) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for name, convert in conversions.items():
        given = frame[name].to_numpy(dtype=float, na_value=np.nan)
        frame[name] = converted = convert(given)
        if name in trained:
            _check_label(name, given, converted, *trained[name])
        if ends := tally.noted_ends(frame, name):
            values = convert(np.array([value for value, _ in ends])).tolist()
            tally.note_ends(frame, name, [[v, n] for v, (_, n) in zip(values, ends, strict=True)])
    return frame


def _check_label(
    name: Hashable, given: np.ndarray, converted: np.ndarray, low: float, high: float
) -> None:
    """Refuse a conversion that takes every value out of the span that fitted them as they were."""
    margin = _MARGIN_IN_SPANS * (high - low)
    fitted = ((low <= given) & (given <= high)).any()
    if fitted and not ((low - margin <= converted) & (converted <= high + margin)).any():
        raise ValueError(
            f"{name!r} states other units than in training, but its values fit the training rows' "
            f"({low:g} to {high:g}) only if they are not converted. One of the two units is "
            f"probably stale, as xarray leaves it after arithmetic. Correct it. {AS_NUMBERS}"
        )
