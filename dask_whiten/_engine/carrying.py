"""Taking tiled rows along into tasks, which then work on them with no scheduler."""

import dataclasses
import uuid
from functools import partial
from typing import Any

from dask.delayed import Delayed

from .._base.scheduler import active_client
from .graph.calls import Call, Kept
from .graph.job import Job
from .graph.lazy import as_delayed
from .graph.scratch import temporary_folder
from .tile.bundle import Bundle
from .tiled import Tiled

_FEW_BYTES = 2**27  # of which every worker may as well have a copy
_MEMORY_SHARE = 0.25


def carried(tiled: Tiled) -> Delayed:
    """One node for many tasks. Tiles in files travel as handles, and are read as they are used."""
    layout, key = tiled.layout, f"tiles-{uuid.uuid4().hex}"
    bare = dataclasses.replace(tiled, layout=layout._replace(tiles=[], orders=[]))
    bundles = _out_of_memory([*layout.tiles, *layout.orders], tiled)
    tiles, orders = bundles[: len(layout.tiles)], bundles[len(layout.tiles) :]
    return as_delayed([Call((key, 0), partial(_with_tiles, bare), tiles, orders)])[0]


def _out_of_memory(bundles: list[Bundle], tiled: Tiled) -> list[Bundle]:
    """Copy large tiles from the workers to files, or the one node would hold them all."""
    client, schema = active_client(), tiled.schema
    n_bytes = tiled.n_rows * 8 * (schema.n_dimensions + len(schema.value_columns) + 4)
    on_workers = any(isinstance(b, Kept) and not isinstance(b.held, Bundle) for b in bundles)
    if client is None or not on_workers or n_bytes <= _FEW_BYTES:
        return bundles
    try:
        job = Job(temporary_folder(None, None), False)
    except ValueError:  # the workers share no disk with the client
        limits = [w["memory_limit"] for w in client.scheduler_info()["workers"].values()]
        if all(not limit or n_bytes < _MEMORY_SHARE * limit for limit in limits):
            return bundles
        raise ValueError(
            f"Every worker would need all the training rows, {n_bytes / 2**30:.1f} GiB, since they "
            "share no disk. Fit with scratch= a folder or URL that they all see, or save the model "
            "to one and load it."
        ) from None
    return job.run("", [job.step("copy", k, Bundle.load, b) for k, b in enumerate(bundles)])


def _with_tiles(bare: Tiled, tiles: list[Bundle], orders: list[Bundle]) -> Any:
    return dataclasses.replace(bare, layout=bare.layout._replace(tiles=tiles, orders=orders))
