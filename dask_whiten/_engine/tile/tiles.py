"""From scanned partitions to tiles.

A tile holds, in spatial order: ``coords``, ``values``, each row's input position ``row``, its
``position`` in the output, and its ``arrival``, which is its place in the tile by position.
Weighted rows also have their ``weight``.
"""

from typing import NamedTuple

import numpy as np

from ..._compute.order import scramble
from ..._compute.tree import spatial_order
from . import routing
from .bundle import Bundle, MemoryBundle
from .embedding import Embedding
from .plan import make_plan, sample_positions, tile_of

CHANGED_INPUT = (
    "A partition of the input had to be read again, as after the loss of a worker, and came back "
    "with other rows or in another order, as the result of a shuffle, a sort or a merge does. It "
    "cannot be mixed with the first reading. Write the input to Parquet and use that, or pass "
    "scratch= to keep the first reading in files."
)


class Placement(NamedTuple):
    """How one scanned partition fits into the whole input."""

    first_row: int
    first_position: int | None  # None: dropped rows keep their place, so position equals row
    codes: dict[int, np.ndarray]  # for each category column, its own codes as the overall ones
    checksum: int | None = None  # of the scanned rows, if they may be read a second time


def positions_of(part: Bundle, placement: Placement) -> tuple[np.ndarray, np.ndarray]:
    """Return the kept rows' places in the input and in the output."""
    if part.meta.get("checksum") != placement.checksum:
        raise ValueError(CHANGED_INPUT)
    n = part.meta["n_kept"]
    row = (part.read("kept") if n < part.meta["n_rows"] else np.arange(n)) + placement.first_row
    first = placement.first_position
    return row, row if first is None else np.arange(first, first + n)


def sample_part(
    part: Bundle, first: int, stride: int, name: str = "coords"
) -> tuple[np.ndarray, np.ndarray]:
    position = sample_positions(first, first + part.meta["n_kept"], stride)
    return part.take(name, position - first) if len(position) else part.read(name, 0, 0), position


def weights_of(tile: Bundle) -> np.ndarray:
    return tile.read("weight") if "weight" in tile.names else np.ones(tile.meta["n"])


def plan_from_samples(
    samples: list[tuple[np.ndarray, np.ndarray]], embedding: Embedding, n_tiles: int
) -> MemoryBundle:
    coords, position = (np.concatenate(column) for column in zip(*samples, strict=True))
    return make_plan(embedding(coords), position, n_tiles)


def count_by_tile(
    part: Bundle, placement: Placement, plan: Bundle, embedding: Embedding
) -> np.ndarray:
    tiles = tile_of(plan, embedding(part.read("coords")), positions_of(part, placement)[1])
    return np.bincount(tiles, minlength=plan.meta["n_tiles"])


def rows_of(part: Bundle, placement: Placement) -> dict[str, np.ndarray]:
    """A scanned partition's arrays, as a tile has them."""
    coords, values = part.read("coords"), part.read("values")
    if placement.codes:
        values = values.copy()
        for column, codes in placement.codes.items():
            own = np.nan_to_num(values[:, column], nan=-1).astype(np.intp)
            values[:, column] = np.append(codes, np.nan)[own]
    row, position = positions_of(part, placement)
    arrays = {"coords": coords, "values": values, "row": row, "position": position}
    return arrays | ({"weight": part.read("weight")} if "weight" in part.names else {})


def split_part(
    part: Bundle, placement: Placement, plan: Bundle, embedding: Embedding, batches: Bundle | None
) -> MemoryBundle:
    """Send rows to their tiles or, with ``batches``, to one of their tile's batches."""
    arrays, n_destinations = rows_of(part, placement), plan.meta["n_tiles"]
    position = arrays["position"]
    destination = tile_of(plan, embedding(arrays["coords"]), position)
    if batches is not None:
        first = batches.read("offsets")
        destination = first[destination] + scramble(position) % np.diff(first)[destination]
        n_destinations = int(first[-1])
    return routing.send(arrays, destination, n_destinations)


def _received(senders: list[Bundle], group: int) -> dict[str, np.ndarray]:
    """A tile's rows, by position."""
    arrays = routing.receive(senders, group)
    if (np.diff(arrays["position"]) > 0).all():
        return arrays
    order = np.argsort(arrays["position"], kind="stable")  # it merges the sorted runs
    return {name: array.take(order, axis=0) for name, array in arrays.items()}


def build_tile(senders: list[Bundle], group: int, embedding: Embedding) -> MemoryBundle:
    arrays = _received(senders, group)
    return _arranged(arrays, spatial_order(embedding(arrays["coords"])))


def rebuild_tile(senders: list[Bundle], group: int, original: Bundle) -> MemoryBundle:
    """Lay other columns out as ``original``. ``meta['same']`` says if the points agree."""
    arrays, arrival = _received(senders, group), original.read("arrival")
    if len(arrival) != len(arrays["row"]):
        return MemoryBundle({}, {"same": False})
    tile = _arranged(arrays, arrival)
    tile.meta["same"] = all(
        np.array_equal(tile.read(name), original.read(name)) for name in ("coords", "position")
    )
    return tile


def _arranged(arrays: dict[str, np.ndarray], arrival: np.ndarray) -> MemoryBundle:
    arrays = {name: array.take(arrival, axis=0) for name, array in arrays.items()}
    return MemoryBundle({**arrays, "arrival": arrival.astype(np.int32)}, {"n": len(arrival)})
