"""One column of numbers in tiles, for the methods that need neighbours but no kernel."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from .._io.paths import PathLike
from .._io.table import ReadOptions
from .graph.job import Job
from .settings import Settings, open_input
from .tiled import Tiled, Workplace, tile_by_hash


def tile_column(
    data: Any,
    coords: Any,
    values: Hashable,
    n_neighbors: int,
    ranged: bool = False,
    *,
    metric: str | None = None,
    tile_size: int = Settings.tile_size,
    na_values: Any = None,
    read_options: Mapping[str, Any] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    scratch: PathLike | None = None,
    progress: bool | None = None,
) -> tuple[Job, Tiled]:
    """Read ``values`` into tiles, without the rows that have NaN. The options are `whiten`'s.

    Ties in distance go by a hash of the row's position, so they favour no direction and no part of
    a sorted input.
    """
    if not isinstance(values, str | int | np.integer):
        raise ValueError(
            f"values must name one column, and is a {type(values).__name__}. "
            "Put the numbers in the table, as in data.assign(residual=...), and pass that name."
        )
    settings = Settings(n_neighbors, tile_size=tile_size)
    options = ReadOptions.from_user(storage_options, na_values, (), read_options)
    table, schema = open_input(
        data, options, coords=coords, target=values, metric=metric, ranged=ranged
    )
    job, scanned = Workplace(scratch, storage_options, progress).scan(
        table, schema, settings, "drop"
    )
    settings.check_size(scanned.n_kept, 1)
    tiled = tile_by_hash(job, scanned, settings)
    job.release("scan")
    return job, tiled
