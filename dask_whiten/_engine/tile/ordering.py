"""Each tile's share of the max-min order.

An *order* bundle holds each row's ``level`` and the tile's rows by ``order``. The *atlas* holds the
plan, each tile's tight box, and each tile's head: the first points of its order.
"""

import itertools

import numpy as np

from ..._compute.order import continue_levels, count_earlier, scramble, sort_keys, textbook_levels
from ..._compute.tree import spatial_order
from . import routing
from .bundle import Bundle, MemoryBundle, join, offsets_of
from .embedding import Embedding
from .tiles import PLAN_ARRAYS

N_OFFERED, N_SKELETON, N_PUBLISHED = 64, 16, 64
HEAD_ARRAYS = ("head_points", "head_level", "head_position", "head_slot")
ATLAS_ARRAYS = (*PLAN_ARRAYS, *HEAD_ARRAYS, "head_offsets", "boxes")

_SAMPLES_PER_TILE = 32


def _box(points: np.ndarray) -> np.ndarray:
    return np.array([[column.min(), column.max()] for column in points.T]).T


def offer(tile: Bundle, embedding: Embedding) -> MemoryBundle:
    """Return the first points of the tile's own max-min order."""
    points, position = embedding(tile.read("coords")), tile.read("position")
    slot = np.flatnonzero(textbook_levels(points, position, N_OFFERED))
    arrays = {"points": points[slot], "position": position[slot], "slot": slot}
    return MemoryBundle({**arrays, "box": _box(points)})


def _joint_levels(points: np.ndarray, position: np.ndarray) -> np.ndarray:
    arranged = np.argsort(position)
    arranged = arranged[spatial_order(points.take(arranged, axis=0))]
    level = np.empty(len(points))
    level[arranged] = textbook_levels(points.take(arranged, axis=0), position[arranged])
    return level


def make_skeleton(offers: list[Bundle]) -> MemoryBundle:
    """Order all offers together, keep each tile's first picks, and list each tile's seeds."""
    from scipy.spatial import KDTree

    points, position, slot = (
        np.concatenate([part.read(name) for part in offers])
        for name in ("points", "position", "slot")
    )
    level = _joint_levels(points, position)
    starts = offsets_of(len(part.read("slot")) for part in offers)
    picks = [
        start + np.argsort(-level[start:stop], kind="stable")[:N_SKELETON]
        for start, stop in itertools.pairwise(starts)
    ]
    skeleton = np.concatenate(picks)
    tree, seeds = KDTree(points[skeleton]), []
    for own, part in zip(picks, offers, strict=True):
        # Distances are capped at the last pick's level, so farther seeds would change nothing.
        cap, (lower, upper) = level[own[-1]], part.read("box")
        if len(own) < N_SKELETON or cap == 0:  # every distinct location is already picked
            seeds.append(own)
            continue
        reach = 1.001 * (np.sqrt(cap) + np.linalg.norm(upper - lower) / 2)
        near = skeleton[tree.query_ball_point((lower + upper) / 2, reach)]
        seeds.append(np.union1d(near[level[near] >= cap], own))
    arrays = {
        "slot": slot[skeleton],
        "level": level[skeleton],
        "picks": offsets_of(map(len, picks)),
        "seed_points": points[np.concatenate(seeds)],
        "seeds": offsets_of(map(len, seeds)),
    }
    return MemoryBundle(arrays)


def order_from_skeleton(
    tile: Bundle, embedding: Embedding, skeleton: Bundle, index: int
) -> MemoryBundle:
    points = embedding(tile.read("coords"))
    picks, seeds = (skeleton.read(name, index, index + 2).tolist() for name in ("picks", "seeds"))
    picked = skeleton.read("level", *picks)
    level = continue_levels(points, skeleton.read("seed_points", *seeds), picked[-1])
    level[skeleton.read("slot", *picks)] = picked
    return _ordered(points, tile.read("position"), level)


def order_alone(tile: Bundle, embedding: Embedding) -> MemoryBundle:
    points, position = embedding(tile.read("coords")), tile.read("position")
    return _ordered(points, position, textbook_levels(points, position))


def order_as_given(tile: Bundle, embedding: Embedding) -> MemoryBundle:
    position = tile.read("position")
    return _ordered(embedding(tile.read("coords")), position, -position.astype(float))


def order_by_hash(tile: Bundle, embedding: Embedding) -> MemoryBundle:
    """Order by the hash alone, in which neither the tiling nor a sorted input shows."""
    position = tile.read("position")
    return _ordered(embedding(tile.read("coords")), position, np.zeros(len(position)))


def exact_levels(tiles: list[Bundle], embedding: Embedding) -> MemoryBundle:
    """Return the textbook order of all points, in one task."""
    whole = [(tile, 0, tile.meta["n"]) for tile in tiles]
    level = _joint_levels(embedding(join(whole, "coords")), join(whole, "position"))
    return MemoryBundle({"level": level})


def order_from_levels(
    tile: Bundle, embedding: Embedding, levels: Bundle, start: int
) -> MemoryBundle:
    level = levels.read("level", start, start + tile.meta["n"])
    return _ordered(embedding(tile.read("coords")), tile.read("position"), level)


def _ordered(points: np.ndarray, position: np.ndarray, level: np.ndarray) -> MemoryBundle:
    order = sort_keys(level, position).astype(np.int32)
    head = order[: N_PUBLISHED + 1]  # one more, to tell where the unpublished points start
    heads = zip(HEAD_ARRAYS, (points[head], level[head], position[head], head), strict=True)
    return MemoryBundle({"level": level, "order": order, "box": _box(points), **dict(heads)})


def publish(order: Bundle) -> MemoryBundle:
    return order.load((*HEAD_ARRAYS, "box"))


def make_atlas(plan: Bundle, heads: list[Bundle]) -> MemoryBundle:
    arrays = {name: np.concatenate([head.read(name) for head in heads]) for name in HEAD_ARRAYS}
    arrays["head_offsets"] = offsets_of(len(head.read("head_slot")) for head in heads)
    arrays["boxes"] = np.array([head.read("box") for head in heads])
    return MemoryBundle({**plan.load(PLAN_ARRAYS).arrays, **arrays}, plan.meta)


def sample_keys(tile: Bundle, order: Bundle) -> tuple[np.ndarray, np.ndarray]:
    # Each tile samples at its own offsets, or like tiles would all offer the same quantiles.
    position = tile.read("position")
    slots = np.unique(scramble(position[0] + np.arange(_SAMPLES_PER_TILE)) % len(position))
    return order.read("level")[slots], position[slots]


def choose_splitters(samples: list[tuple[np.ndarray, np.ndarray]]) -> MemoryBundle:
    level, position = (np.concatenate(column) for column in zip(*samples, strict=True))
    chosen = sort_keys(level, position)[np.arange(1, len(samples)) * len(level) // len(samples)]
    return MemoryBundle({"level": level[chosen], "tie": scramble(position[chosen])})


def send_keys(tile: Bundle, order: Bundle, splitters: Bundle) -> MemoryBundle:
    keys = {"level": order.read("level"), **tile.load(("position", "row")).arrays}
    level, tie = splitters.read("level"), splitters.read("tie")
    bucket = count_earlier(level, tie, keys["level"], scramble(keys["position"]))
    return routing.send(keys, bucket, len(level) + 1)


def sort_bucket(senders: list[Bundle], group: int) -> MemoryBundle:
    keys = routing.receive(senders, group)
    row = keys["row"][sort_keys(keys["level"], keys["position"])]
    return MemoryBundle({"row": row}, {"n": len(row)})
