"""Residuals before and after whitening, side by side in the tiles.

Whitened rows are in chunks and raw rows in tiles, so each tile asks the chunks for its rows.
"""

from typing import NamedTuple

import numpy as np

from .._compute.random import shuffled
from .._engine.tile import routing
from .._engine.tile.bundle import Bundle, MemoryBundle
from .._engine.tile.schema import Schema


class TargetTrend(NamedTuple):
    """The linear trend of one target. ``coef[0]`` is the intercept."""

    target: int
    coef: np.ndarray


def ask(tile: Bundle, index: int, row_order: str, start: int, edges: np.ndarray) -> MemoryBundle:
    """``start`` is where the tile's rows begin in tile order."""
    place = tile.read("arrival") + np.int64(start) if row_order == "tile" else tile.read("position")
    if row_order == "random":
        place = shuffled(place, int(edges[-1]))
    chunk = np.searchsorted(edges, place, side="right") - 1
    address = index << 32 | np.arange(len(place))
    return routing.send({"at": place - edges[chunk], "address": address}, chunk, len(edges) - 1)


def answer(
    senders: list[Bundle],
    group: int,
    X: np.ndarray,
    y: np.ndarray,
    variance: np.ndarray,
    trend: TargetTrend,
    n_tiles: int,
) -> MemoryBundle:
    asked = routing.receive(senders, group)
    residual = y.reshape(len(y), -1)[:, trend.target] - X @ trend.coef
    tile, slot = np.divmod(asked["address"], 2**32)
    arrays = {"slot": slot, "after": residual[asked["at"]], "variance": variance[asked["at"]]}
    return routing.send(arrays, tile, n_tiles)


def join(
    senders: list[Bundle],
    group: int,
    tile: Bundle,
    order: Bundle,
    schema: Schema,
    trend: TargetTrend,
) -> MemoryBundle:
    """A tile whose ``values`` are the two residuals, beside the raw ``target``, v and the level."""
    answered, raw = routing.receive(senders, group), schema.encode(tile.read("values"))
    target = raw[:, schema.n_encoded + trend.target]
    values, variance = np.empty((len(raw), 2)), np.empty(len(raw))
    values[:, 0] = target - trend.coef[0] - raw[:, : schema.n_encoded] @ trend.coef[1:]
    values[answered["slot"], 1] = answered["after"]
    variance[answered["slot"]] = answered["variance"]
    arrays = {
        "values": values,
        "target": target,
        "variance": variance,
        "level": order.read("level"),
    }
    return MemoryBundle({**tile.load(("coords", "position")).arrays, **arrays}, {"n": len(raw)})
