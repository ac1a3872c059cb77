"""Taking tiled rows along into tasks, which then work on them with no scheduler."""

import dataclasses
import uuid
from functools import partial
from typing import Any

from dask.delayed import Delayed

from .graph.calls import Call, graph_of
from .tile.bundle import Bundle
from .tiled import Tiled


def carried(tiled: Tiled) -> Delayed:
    """One node for many tasks. Tiles in files travel as handles, and are read as they are used."""
    layout, key = tiled.layout, f"tiles-{uuid.uuid4().hex}"
    bare = dataclasses.replace(tiled, layout=layout._replace(tiles=[], orders=[]))
    call = Call(key, partial(_with_tiles, bare), list(layout.tiles), list(layout.orders))
    return Delayed(key, graph_of([call]))


def _with_tiles(bare: Tiled, tiles: list[Bundle], orders: list[Bundle]) -> Any:
    return dataclasses.replace(bare, layout=bare.layout._replace(tiles=tiles, orders=orders))
