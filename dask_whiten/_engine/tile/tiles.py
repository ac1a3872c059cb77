"""From scanned partitions to tiles.

A tile holds, in spatial order: ``coords``, ``values``, each row's input position ``row``, its
``position`` in the output, and its ``arrival``, which is its place in the tile by position.
Weighted rows also have their ``weight``.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._compute.halo import LEAF_NODE, PILE_NODE, locate
from ..._compute.order import scramble
from ..._compute.tree import spatial_order
from . import routing
from .bundle import Bundle, MemoryBundle
from .embedding import Embedding

CHANGED_INPUT = (
    "A partition of the input had to be read again, as after the loss of a worker, and came back "
    "with other rows or in another order, as the result of a shuffle, a sort or a merge does. It "
    "cannot be mixed with the first reading. Write the input to Parquet and use that, or pass "
    "scratch= (--scratch) to keep the first reading in files."
)

PLAN_ARRAYS = ("axis", "cut", "child", "pile")
_SAMPLE_PER_TILE, _SMALLEST_SAMPLE = 128, 2**15
_SAMPLE_PER_BATCH = 1024


class Placement(NamedTuple):
    """Say how one scanned partition fits into the whole input."""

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
    """Return a scanned partition's arrays, as a tile has them."""
    coords, values = part.read("coords"), part.read("values")
    if placement.codes:
        values = values.copy()
        for column, codes in placement.codes.items():
            own = np.nan_to_num(values[:, column], nan=-1).astype(np.intp)
            values[:, column] = np.append(codes, np.nan)[own]
    row, position = positions_of(part, placement)
    arrays = {"coords": coords, "values": values, "row": row, "position": position}
    return arrays | ({"weight": part.read("weight")} if "weight" in part.names else {})


def sample_by_hash(part: Bundle, placement: Placement, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the coords and positions of enough new rows to plan batches of ``size`` rows."""
    position = positions_of(part, placement)[1]
    chosen = np.flatnonzero(scramble(position) % max(size // _SAMPLE_PER_BATCH, 1) == 0)
    return part.read("coords").take(chosen, axis=0), position[chosen]


def plan_batches(
    plan: Bundle,
    n_batches: np.ndarray,
    samples: list[tuple[np.ndarray, np.ndarray]],
    embedding: Embedding,
) -> MemoryBundle:
    """Cut each tile of a plan into about ``n_batches`` boxes. ``meta['homes']`` has their tiles."""
    axis, cut, child, pile = arrays = [plan.read(name).copy() for name in PLAN_ARRAYS]
    pieces, n_nodes, homes = [arrays], len(axis), list[int]()
    if samples:
        coords, position = (np.concatenate(column) for column in zip(*samples, strict=True))
        sampled = tile_of(plan, points := embedding(coords), position)
    for node in np.flatnonzero(axis == LEAF_NODE).tolist():
        home, child[node] = int(child[node]), len(homes)
        if n_batches[home] <= 1 or not (is_here := sampled == home).any():
            homes += [home] * min(n_batches[home], 1)
            continue
        inner = make_plan(points[is_here], position[is_here], n_batches[home])
        grafted = [inner.read(name).copy() for name in PLAN_ARRAYS]
        grafted[2] += np.where(grafted[0] == LEAF_NODE, len(homes), n_nodes - 1)
        axis[node], cut[node], child[node], pile[node] = (array[0] for array in grafted)
        pieces.append([array[1:] for array in grafted])
        n_nodes += len(grafted[0]) - 1
        homes += [home] * inner.meta["n_tiles"]
    joined = map(np.concatenate, zip(*pieces, strict=True))
    meta = {"n_tiles": len(homes), "homes": homes}
    return MemoryBundle(dict(zip(PLAN_ARRAYS, joined, strict=True)), meta)


def split_part(
    part: Bundle, placement: Placement, plan: Bundle, embedding: Embedding
) -> MemoryBundle:
    """Send rows to their tiles."""
    arrays = rows_of(part, placement)
    destination = tile_of(plan, embedding(arrays["coords"]), arrays["position"])
    return routing.send(arrays, destination, plan.meta["n_tiles"])


def _received(senders: list[Bundle], group: int) -> dict[str, np.ndarray]:
    """Return a tile's rows, by position."""
    arrays = routing.receive(senders, group)
    if (np.diff(arrays["position"]) > 0).all():
        return arrays
    order = np.argsort(arrays["position"], kind="stable")  # it merges the sorted runs
    return {name: array.take(order, axis=0) for name, array in arrays.items()}


def build_tile(senders: list[Bundle], group: int, embedding: Embedding) -> MemoryBundle:
    arrays = _received(senders, group)
    return arranged(arrays, spatial_order(embedding(arrays["coords"])))


def rebuild_tile(senders: list[Bundle], group: int, original: Bundle) -> MemoryBundle:
    """Lay other columns out as ``original``. ``meta['same']`` says if the points agree."""
    arrays, arrival = _received(senders, group), original.read("arrival")
    if len(arrival) != len(arrays["row"]):
        return MemoryBundle({}, {"same": False})
    tile = arranged(arrays, arrival)
    tile.meta["same"] = all(
        np.array_equal(tile.read(name), original.read(name)) for name in ("coords", "position")
    )
    return tile


def arranged(arrays: dict[str, np.ndarray], arrival: np.ndarray) -> MemoryBundle:
    """Make a tile of rows that are sorted by position. ``arrival`` is their spatial order."""
    arrays = {name: array.take(arrival, axis=0) for name, array in arrays.items()}
    return MemoryBundle({**arrays, "arrival": arrival.astype(np.int32)}, {"n": len(arrival)})


def sample_stride(n_rows: int, n_tiles: int) -> int:
    return max(1, n_rows // max(_SAMPLE_PER_TILE * n_tiles, _SMALLEST_SAMPLE))


def sample_positions(start: int, stop: int, stride: int) -> np.ndarray:
    """Pick one position in every ``stride`` by a hash, so the sample ignores partitioning."""
    strata = np.arange(start // stride, -(-stop // stride))
    picks = strata * stride + scramble(strata) % stride
    return picks[(picks >= start) & (picks < stop)]


def make_plan(points: np.ndarray, position: np.ndarray, n_tiles: int) -> MemoryBundle:
    """Split a sample into about ``n_tiles`` equal boxes. Each holds a sampled row."""
    per_tile = len(points) / n_tiles
    axes, cuts, children, piles = [LEAF_NODE], [0.0], [0], [points[0]]
    pending, n_leaves = [(0, np.arange(len(points)))], 0
    while pending:
        node, members = pending.pop()
        parts = min(math.ceil(len(members) / per_tile - 0.3), len(members))
        if parts <= 1:
            children[node] = n_leaves
            n_leaves += 1
            continue
        inside = points.take(members, axis=0)
        extent = [np.ptp(column) for column in inside.T]
        axes[node] = int(np.argmax(extent)) if max(extent) > 0 else PILE_NODE
        values = _lots(position[members]) if axes[node] == PILE_NODE else inside[:, axes[node]]
        cuts[node] = _cut(values, len(members) * (parts // 2) // parts)
        children[node], piles[node] = len(axes), inside[0].copy()
        left = values < cuts[node]
        pending += [(len(axes) + 1, members[~left]), (len(axes), members[left])]
        for column, blank in ((axes, LEAF_NODE), (cuts, 0.0), (children, 0), (piles, points[0])):
            column += [blank, blank]  # type: ignore[arg-type]
    arrays = np.array(axes), np.array(cuts, float), np.array(children), np.array(piles)
    return MemoryBundle(dict(zip(PLAN_ARRAYS, arrays, strict=True)), {"n_tiles": n_leaves})


def _lots(position: np.ndarray) -> np.ndarray:
    """Draw the lots that split a pile, so each tile gets a random share however it is sorted."""
    return scramble(~position) >> 12  # exact as a float, and unrelated to the hash of ties


def _cut(values: np.ndarray, n_left: int) -> float:
    """Return the value that leaves nearest to ``n_left`` values below it, and some on each side."""
    middle = np.partition(values, n_left)[n_left]
    n_below, above = np.count_nonzero(values < middle), values[values > middle]
    if n_below and (not len(above) or n_left - n_below <= len(values) - len(above) - n_left):
        return float(middle)
    return float(above.min())


def tile_of(plan: Bundle, points: np.ndarray, position: np.ndarray) -> np.ndarray:
    if (plan.read("axis") == PILE_NODE).any():
        position = _lots(position)
    axis, cut, child, pile = map(plan.read, PLAN_ARRAYS)
    return locate(axis, cut, child, pile, points, position)


def region_of(plan: Bundle, tile: int) -> np.ndarray:
    """Return the (2, d) corners of the box that the plan gives a tile. It may have no end."""
    axis, cut, child, pile = map(plan.read, PLAN_ARRAYS)
    region = np.full((2, pile.shape[1]), np.inf) * [[-1], [1]]
    (node,) = np.flatnonzero((axis == LEAF_NODE) & (child == tile))
    while node:
        is_left = node % 2  # children come in pairs, after the root
        (node,) = np.flatnonzero((axis != LEAF_NODE) & (child == node - 1 + is_left))
        if axis[node] != PILE_NODE and np.isinf(region[is_left, axis[node]]):
            region[is_left, axis[node]] = cut[node]
    return region
