"""Columns of an input that go to the output as they are, such as an id and the coordinates."""

from collections.abc import Hashable, Sequence
from functools import partial

import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed, delayed

from ..geometry import POINT_COLUMNS
from .points import split_points
from .table import Table


def kept_columns(table: Table, names: Sequence[str]) -> tuple[list[str], list[Delayed]]:
    """Return the output's names, and an Arrow table for each of ``table``'s partitions.

    Nothing is projected or taken for missing. A geometry of points becomes ``x`` and ``y``.
    """
    if not names:
        return [], []
    has_points = {*table.coords} == {*POINT_COLUMNS} and "geometry" in names
    plain = tuple(name for name in dict.fromkeys(names) if not (has_points and name == "geometry"))
    source, chosen = table.reopen(plain), dict[str, str]()
    for name in names:
        axes = zip("xy", POINT_COLUMNS, strict=True)
        chosen |= {name: name} if name in plain else {a + "_" * (a in plain): b for a, b in axes}
    if len(source.partitions) != len(table.partitions):
        raise ValueError("The kept columns must have one value for each row to predict.")
    convert = delayed(partial(_converted, chosen, source.geometry if has_points else None))
    return list(chosen), [convert(part) for part in source.partitions]


def _converted(chosen: dict[str, str], points: Hashable | None, frame: pd.DataFrame) -> pa.Table:
    frame = frame if points is None else split_points(frame, points)
    columns = [pa.array(frame[own], from_pandas=True) for own in chosen.values()]
    # Each partition has a dictionary of its own.
    plain = [c.cast(c.type.value_type) if pa.types.is_dictionary(c.type) else c for c in columns]
    return pa.table(plain, names=list(chosen))
