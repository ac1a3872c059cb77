"""Taking tiled rows along into tasks, which then work on them with no scheduler."""

import dataclasses
import uuid
from functools import partial
from typing import Any

from dask.delayed import Delayed

from .graph.calls import Call
from .graph.lazy import as_delayed
from .tile.bundle import Bundle
from .tiled import Tiled


def carried(tiled: Tiled) -> Delayed:
    """One node for many tasks. Tiles in files travel as handles, and are read as they are used."""
    layout, key = tiled.layout, f"tiles-{uuid.uuid4().hex}"
    bare = dataclasses.replace(tiled, layout=layout._replace(tiles=[], orders=[]))
    call = Call((key, 0), partial(_with_tiles, bare), list(layout.tiles), list(layout.orders))
    return as_delayed([call])[0]


def _with_tiles(bare: Tiled, tiles: list[Bundle], orders: list[Bundle]) -> Any:
    return dataclasses.replace(bare, layout=bare.layout._replace(tiles=tiles, orders=orders))
