"""A sample sort of the tiles' keys, for showing the global order."""

import numpy as np

from ..._compute.order import count_earlier, scramble, sort_keys
from . import routing
from .bundle import Bundle, MemoryBundle

_SAMPLES_PER_TILE = 32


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
