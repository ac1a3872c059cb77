"""Filling a direction, in which 359 degrees lie next to 1, through its sine and its cosine.

The circle is turned so that the mean direction lies midway between the two axes. Its radius is such
that each component then changes as fast as the angle does, so a variance or a noise that the caller
gives in the angle's unit holds for both.
"""

import dataclasses
from collections.abc import Callable, Hashable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd
from dask.delayed import delayed

from .._engine.column import floats_of, read_column
from .._io.roles.schema import Schema
from .._io.rows.table import Table

if TYPE_CHECKING:
    from .modelled_fill import Result, Target

_WIDEST = np.pi / np.sqrt(3)  # the standard deviation of a direction that could be any
_N_SECTORS = 72  # counts in sectors add up to the same mean for any partitioning
_FLAT = -1  # what GIS programs write for the aspect of flat ground


class Circle(NamedTuple):
    """Describe a full turn of ``period`` that starts at ``lowest``, and is turned by ``offset``."""

    period: float
    lowest: float
    offset: float

    @property
    def radian(self) -> float:
        return self.period / (2 * np.pi)

    @property
    def radius(self) -> float:
        return self.radian * np.sqrt(2)

    def components(self, target: "Target") -> list["Target"]:
        """Return the target as its sine, and as its cosine."""
        return [self._as(wave, target) for wave in (np.sin, np.cos)]

    def _as(self, wave: Callable, target: "Target") -> "Target":
        table, schema = target.table, target.schema
        change = delayed(partial(self._component, target.name, wave), pure=False)
        partitions = [change(part) for part in table.partitions]
        return target._replace(
            table=dataclasses.replace(table, partitions=partitions, periods={}),
            schema=dataclasses.replace(schema, real=(*schema.real, target.name)),
            reopen=lambda name: self._as(wave, target.reopen(name)),
        )

    def _component(self, name: Hashable, wave: Callable, frame: pd.DataFrame) -> pd.DataFrame:
        frame = frame.copy(deep=False)
        frame[name] = self.radius * wave((floats_of(frame, name) + self.offset) / self.radian)
        return frame

    def direction(self, target: "Target", of_sine: "Result", of_cosine: "Result") -> "Result":
        """Return the filled angle, from its filled components."""
        sine, cosine, grid = of_sine.columns, of_cosine.columns, target.table.grid
        angle = self.radian * da.arctan2(sine["prediction"], cosine["prediction"]) - self.offset
        # A wrapped normal angle of variance v scatters on the unit circle by 1 - exp(-v).
        scatter = (sine["std"] ** 2 + cosine["std"] ** 2) / self.radius**2
        variance = -da.log1p(-da.minimum(scatter, -np.expm1(-(_WIDEST**2))))
        columns = {
            "prediction": (angle - self.lowest) % self.period + self.lowest,
            "std": self.radian * da.sqrt(variance),
        }
        assert grid is not None
        observed = read_column(target.table, grid.partition_sizes, target.name)
        observed = observed if angle.ndim == 1 else grid.lay(observed)
        return of_sine._replace(observed=observed.rechunk(angle.chunks), columns=columns)


def circle_of(table: Table, schema: Schema) -> Circle:
    """Read the one target, to find its mean direction and whether its turn is centred on 0."""
    (name,) = schema.targets
    period = table.periods[name]
    survey = delayed(partial(_survey, name, period), pure=False)
    counts, lows, highs = zip(*dask.compute(*map(survey, table.partitions)), strict=True)
    low, high = min(lows), max(highs)
    code = low if low < -2 * period else high if high > 2 * period else None
    if low == _FLAT and high > period / 2 and not schema.is_real(name):
        code = low
    if code is not None:
        raise ValueError(
            f"{name!r} is a direction, and holds {code:g}. If that means none or missing, list it "
            "in na_values (--na-values)."
        )
    assert table.grid is not None
    highest_valid = table.grid.stored[name]["bounds"][1]
    is_signed = high <= period / 2 and (low < 0 or highest_valid < 0.75 * period)
    sectors = np.exp(2j * np.pi * np.arange(_N_SECTORS) / _N_SECTORS)
    mean = np.angle(np.sum(counts, axis=0) @ sectors) * period / (2 * np.pi)
    return Circle(period, -period / 2 if is_signed else 0.0, float(period / 8 - mean))


def _survey(name: Hashable, period: float, frame: pd.DataFrame) -> tuple[np.ndarray, float, float]:
    angles = floats_of(frame, name)
    angles = angles[np.isfinite(angles)]
    sectors = np.rint(angles % period / period * _N_SECTORS).astype(np.intp) % _N_SECTORS
    counts = np.bincount(sectors, minlength=_N_SECTORS)
    return counts, float(angles.min(initial=np.inf)), float(angles.max(initial=-np.inf))
