"""Filling a direction, in which 359 degrees lie next to 1, through its sine and its cosine."""

import dataclasses
from collections.abc import Callable, Hashable
from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
from dask.delayed import delayed

from .._engine.column import floats_of
from .._engine.tile.schema import Schema
from .._io.rows.table import Table

_WIDEST = np.pi / np.sqrt(3)  # the standard deviation of a direction that could be any


def component(table: Table, schema: Schema, wave: Callable) -> tuple[Table, Schema]:
    """Replace the one target by its sine or its cosine."""
    (name,) = schema.targets
    change = delayed(partial(_component, name, table.periods[name], wave), pure=False)
    partitions = [change(part) for part in table.partitions]
    table = dataclasses.replace(table, partitions=partitions, periods={})
    return table, dataclasses.replace(schema, real=(*schema.real, name))  # 0 and 1 are no fills


def _component(name: Hashable, period: float, wave: Callable, frame: pd.DataFrame) -> pd.DataFrame:
    angles = floats_of(frame, name)
    if len(beyond := angles[abs(angles) > 2 * period]):
        raise ValueError(
            f"{name!r} is a direction, and holds {beyond[0]:g}. If that means missing, list it in "
            "na_values (--na-values)."
        )
    frame = frame.copy(deep=False)
    frame[name] = wave(angles * (2 * np.pi / period))
    return frame


def from_components(
    sine: dict[str, da.Array], cosine: dict[str, da.Array], period: float, lowest: float
) -> dict[str, da.Array]:
    """Return the ``prediction`` and ``std`` of a direction that starts its turn at ``lowest``."""
    y, x = sine["prediction"], cosine["prediction"]
    unit = period / (2 * np.pi)
    # Only the error across the direction turns it.
    across = da.hypot(x * sine["std"], y * cosine["std"]) / da.maximum(x**2 + y**2, 1e-300)
    return {
        "prediction": (unit * da.arctan2(y, x) - lowest) % period + lowest,
        "std": unit * da.minimum(across, _WIDEST),
    }
