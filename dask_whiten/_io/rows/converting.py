"""Bringing the columns of new rows into the units that the training rows had."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..meaning import Conversion, conversion
from . import tally


def converting_steps(
    units: Iterable[tuple[Hashable, str]], described: Mapping[Hashable, Mapping[str, Any]]
) -> list[Callable[[pd.DataFrame], pd.DataFrame]]:
    """Return the step that gives the ``described`` columns their ``units``, if any has another."""
    found = {name: conversion(name, described.get(name, {}), unit) for name, unit in units}
    conversions = {name: convert for name, convert in found.items() if convert is not None}
    return [partial(_converted, conversions)] if conversions else []


def _converted(conversions: Mapping[Hashable, Conversion], frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for name, convert in conversions.items():
        frame[name] = convert(frame[name].to_numpy(dtype=float, na_value=np.nan))
        if ends := tally.noted_ends(frame, name):
            values = convert(np.array([value for value, _ in ends])).tolist()
            tally.note_ends(frame, name, [[v, n] for v, (_, n) in zip(values, ends, strict=True)])
    return frame
