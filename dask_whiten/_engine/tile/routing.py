"""The two ends and the middle of a shuffle.

A sender sorts its rows into at most FAN groups of consecutive destinations. While a group has more
than one destination, relays cut it into finer groups. Rows may arrive in any order.
"""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._compute.halo import group_rows
from .bundle import Bundle, MemoryBundle, Section, join, offsets_of
from .compact import Compact, shrink
from .pages import Paged

FAN = 64


def span_of(n_destinations: int) -> int:
    """Say how many destinations share a group, so that every round has about the same fan-out."""
    rounds = next(k for k in itertools.count(1) if n_destinations <= FAN**k)
    return 1 if rounds == 1 else math.ceil(n_destinations ** (1 - 1 / rounds))


def send(
    arrays: dict[str, np.ndarray], destination: np.ndarray, n_destinations: int
) -> MemoryBundle:
    span = span_of(n_destinations)
    group = destination.astype(np.int32, copy=False)
    if span > 1:
        group, rest = np.divmod(group, np.int32(span))
        arrays = {**arrays, "destination": rest}
    offsets = offsets_of(np.bincount(group, minlength=-(-n_destinations // span)))
    if (group[1:] < group[:-1]).any():
        order = group_rows(group, offsets)
        arrays = {name: array.take(order, axis=0) for name, array in arrays.items()}
    return MemoryBundle(arrays, {"offsets": offsets.tolist()})


def sections(senders: list[Bundle], group: int) -> list[Section]:
    every: list[Any] = [(sender, *sender.meta["offsets"][group : group + 2]) for sender in senders]
    return [section for section in every if section[2] > section[1]] or every[:1]


def relay(senders: list[Bundle], group: int, share: int, n_destinations: int) -> MemoryBundle:
    """Pass on one of a group's ``n_destinations`` equal shares, however uneven the senders."""
    found = sections(senders, group)
    offsets = offsets_of(stop - start for _, start, stop in found).tolist()
    low, high = (offsets[-1] * k // n_destinations for k in (share, share + 1))
    mine = [
        (sender, start + max(low - begin, 0), start + min(high, end) - begin)
        for (sender, start, _), begin, end in zip(found, offsets, offsets[1:], strict=False)
        if begin < high and end > low
    ] or [(senders[0], 0, 0)]
    return _sent_on(mine, n_destinations)


def forward(pieces: list[Bundle], n_destinations: int) -> MemoryBundle:
    """Pass on all the rows of some of a group's pieces."""
    return _sent_on(sections(pieces, 0), n_destinations)


def _sent_on(found: list[Section], n_destinations: int) -> MemoryBundle:
    arrays = {name: join(found, name) for name in found[0][0].names}
    return send(arrays, arrays.pop("destination"), n_destinations)


def piece(sender: Bundle, group: int, names: Iterable[str] | None = None) -> Bundle:
    """Return one group's rows, as a sender of their own."""
    return cut(sender, *sender.meta["offsets"][group : group + 2], names)  # type: ignore[call-arg]


def joint_piece(senders: list[Bundle], group: int) -> Bundle:
    """Return one group's rows from several senders, as one sender."""
    if len(senders) == 1:
        return piece(senders[0], group)
    found = sections(senders, group)
    arrays = {name: join(found, name) for name in senders[0].names}
    meta = {"offsets": [0, sum(stop - start for _, start, stop in found)]}
    return Compact(Paged.of(shrink(MemoryBundle(arrays, meta))))


def cut(bundle: Bundle, start: int, stop: int, names: Iterable[str] | None = None) -> Bundle:
    """The rows are copied, or they would keep all of the bundle's memory in use."""
    names, meta = names or bundle.names, {"offsets": [0, stop - start]}
    if not isinstance(bundle, Compact):
        arrays = {name: bundle.read(name, start, stop) for name in names}
        return Paged(arrays, meta)
    return bundle.rows(start, stop, names, meta)


def no_rows(*_: Any) -> MemoryBundle:
    """Return a sender that adds nothing to those before it in a list."""
    return MemoryBundle({}, {"offsets": [0, 0]})


def receive(senders: list[Bundle], group: int) -> dict[str, np.ndarray]:
    found = sections(senders, group)
    return {name: join(found, name) for name in senders[0].names if name != "destination"}
