"""Refusing dates, levels, bands or files at the same places, unless they are asked to be pooled."""

import numpy as np
import pandas as pd

from ..._io.options import spell
from ..._io.roles.schema import Schema
from ..._io.rows.layers import is_mostly, layers_by_column
from ..._io.rows.table import Table
from ..._io.source import Repeat

_SKETCH_ROWS = 64
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def check_dimensions(table: Table, schema: Schema, missing: str) -> None:
    """Refuse the layers that an input states, which needs none of its values."""
    for repeat in table.repeats:
        if missing == "gaps" or not repeat.is_pinned:  # the other layers' gaps would be filled
            raise _refusal(repeat, schema)


def sketch_of(coords: np.ndarray) -> list[int]:
    """Return the lowest hashes of the rows' places, which stand for a sample of those places."""
    hashes = np.zeros(len(coords), np.uint64)
    for column in coords.T:
        hashes ^= column.view(np.uint64)
        hashes ^= hashes >> np.uint64(32)
        hashes *= _MIXER
    if len(hashes) > _SKETCH_ROWS:
        hashes = np.partition(hashes, _SKETCH_ROWS)[:_SKETCH_ROWS]
    return sorted(hashes.tolist())


def check_table(table: Table, schema: Schema, sketches: list[list[int]]) -> None:
    """Refuse a table whose places repeat, if a column or its files tell the repeats apart."""
    sample = pd.Series(sorted(place for own in sketches for place in own)[:_SKETCH_ROWS])
    if not is_mostly(sample.duplicated(keep=False)):
        return
    layers = layers_by_column(table)
    used = {*schema.features, *schema.targets}
    if layers and not any(name in used for name in layers):
        raise _refusal(next(iter(layers.values())), schema)
    is_once_a_file = all(len(set(own)) == len(own) for own in sketches)
    if not layers and is_once_a_file and table.n_files > 1:
        n_layers = int(sample.value_counts().max())
        raise _refusal(Repeat("What tells the files apart", n_layers, None), schema)


def _refusal(repeat: Repeat, schema: Schema) -> ValueError:
    how = ""
    if repeat.dim and schema.targets:
        how = f", as in '{schema.targets[0]}[0]'"
    if repeat.time is not None and schema.time is None:
        remedy = f"Select one time{how} or, for a model in space and time, pass "
        remedy += f"time={repeat.time!r} (--time {repeat.time})."
    else:
        remedy = (
            f"Select one{how}, or give what differs between them as a coordinate or as "
            "time= (--time)."
        )
    return ValueError(
        f"{repeat.what} is neither a coordinate nor the time, so its {repeat.size:,} layers would "
        f"be pooled as repeated measurements of the same places. {remedy} If they are replicates, "
        f"pass {spell('pool', True)}."
    )
