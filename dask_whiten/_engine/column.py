"""One column of numbers in tiles, for the methods that need neighbours but no kernel."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
from dask.delayed import delayed

from .._io.roles.training_rows import open_input
from .._io.rows.table import Table
from .graph.job import Job
from .tiled import Tiled, tile_by_hash
from .workplace import ROWS, RUNNING, Settings, Workplace, picked

COLUMN_OPTIONS = ("metric", "tile_size", *ROWS, *RUNNING)


def tile_column(
    data: Any,
    coords: Any,
    values: Hashable,
    n_neighbors: int,
    keywords: Mapping[str, Any],
    distance: float | None = None,
) -> tuple[Job, Tiled]:
    """Read ``values`` into tiles, without the rows that have NaN. ``keywords`` are `whiten`'s.

    Ties in distance go by a hash of the row's position, so they favour no direction and no part of
    a sorted input.
    """
    if not isinstance(values, str | int | np.integer):
        raise ValueError(
            f"values must name one column, and is a {type(values).__name__}. "
            "Put the numbers in the table, as in data.assign(residual=...), and pass that name."
        )
    settings = Settings(n_neighbors, **picked(keywords, ["tile_size"]))
    (options, place), metric = Workplace().given(keywords), keywords.get("metric")
    tested = options.condition.columns if options.condition else ()
    if idle := [name for name, _ in options.covariates if name not in (values, *tested)]:
        raise ValueError(
            f"There are no features here, so the covariate {idle[0]!r} would have no effect. "
            "Name it as the values, test it in where, or leave it out."
        )
    table, schema = open_input(
        data, options, coords=coords, target=values, metric=metric, distance=distance
    )
    schema = dataclasses.replace(schema, features=(), covariates=())
    job, scanned = place.scan(table, schema, settings, "drop")
    settings.check_size(scanned.n_kept, 1)
    tiled = tile_by_hash(job, scanned, settings)
    job.release("scan")
    return job, tiled


def read_column(table: Table, sizes: Sequence[int], name: Hashable, read: Any = None) -> da.Array:
    """Read a column lazily and with every row, from partitions of these ``sizes``.

    ``read`` takes the place of `floats_of`.
    """
    read = delayed(read or floats_of)
    pieces = zip(table.partitions, sizes, strict=True)
    return da.concatenate(
        [da.from_delayed(read(part, name), (size,), float) for part, size in pieces]
    )


def floats_of(frame: pd.DataFrame, name: Hashable) -> np.ndarray:
    return frame[name].to_numpy(dtype=float, na_value=np.nan)
