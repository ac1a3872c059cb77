"""The graph of a shuffle. Its size grows with senders plus destinations, not their product."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from ..._base.scheduler import waiting_client
from ..tile import routing
from .calls import Call, Kept
from .job import Job

_DESTINATIONS_PER_RELAY = 2
_BYTES_AT_ONCE, _MOST_AT_ONCE = 3 * 2**24, 8


def shuffle(
    job: Job,
    stage: str,
    senders: Sequence[Any],
    n_destinations: int,
    first: int = 0,
    depth: int = 0,
    n_bytes: int | None = None,
) -> list[tuple[Any, int]]:
    """Return, for each destination, the arguments of `routing.receive`.

    ``senders`` are bundles from `routing.send`, or calls that give them. ``n_bytes`` is about
    how much they hold in all.
    """
    if job.on_workers:
        return _in_pieces(job, stage, senders, n_destinations, first, depth, n_bytes)
    shared = job.share(f"{stage}.{depth}", first, senders)
    span, receivers = routing.span_of(n_destinations), []
    for group, start in enumerate(range(0, n_destinations, span)):
        size = min(span, n_destinations - start)
        if size == 1:
            receivers.append((shared, group))
            continue
        relays = [
            job.step(
                f"{stage}.relay{depth}", first + start + k, routing.relay, shared, group, k, size
            )
            for k in range(size)
        ]
        receivers += shuffle(job, stage, relays, size, first + start, depth + 1)
    return receivers


def _in_pieces(
    job: Job,
    stage: str,
    senders: Sequence[Any],
    n_destinations: int,
    first: int,
    depth: int,
    n_bytes: float | None,
) -> list[tuple[Any, int]]:
    """Workers fetch whole results, so senders are first cut into a piece for each group.

    A task costs as much as copying a few megabytes. So a few senders on one worker are cut as one.
    """
    if n_destinations == 1:
        return [(list(senders), 0)]
    span, receivers = routing.span_of(n_destinations), []
    starts, n_bytes = range(0, n_destinations, span), n_bytes or len(senders) * _BYTES_AT_ONCE
    most = 1 if depth else int(min(_BYTES_AT_ONCE * len(senders) / n_bytes, _MOST_AT_ONCE)) or 1
    bunches: list[list[Any]] = []
    places = []
    for place in _places(senders):
        runs = [place[k : k + most] for k in range(0, len(place), most)]
        places.append(list(range(len(bunches), len(bunches) + len(runs))))
        bunches += [[senders[k] for k in run] for run in runs]
    # One name for all cuts of a few senders would have Dask spread them, and copy each sender.
    names = [f"{job.name(f'{stage}.cut{depth}')}-{group}" for group in range(len(starts))]
    pieces = [
        [Call((name, first, k), routing.joint_piece, bunch, g) for g, name in enumerate(names)]
        for k, bunch in enumerate(bunches)
    ]
    # Left alone, Dask would cut one group at a time, and fetch every sender from disk for each.
    gate = job.name(f"{stage}.gate{depth}")
    gates = [Call((gate, first, k), len, own) for k, own in enumerate(pieces)]
    barrier = job.task(f"{stage}.wait{depth}", first, routing.no_rows, gates)
    for group, start in enumerate(starts):
        size, mine = min(span, n_destinations - start), [own[group] for own in pieces]
        if size == 1:
            receivers.append(([*mine, barrier], 0))
            continue
        name, at, own_bytes = f"{stage}.relay{depth}", first + start, n_bytes / len(starts)
        n_relays = min(size / _DESTINATIONS_PER_RELAY, own_bytes / _BYTES_AT_ONCE)
        relays = [
            job.step(name, at + k, routing.forward, [*(mine[s] for s in some), barrier], size)
            for k, some in enumerate(_deal(places, n_relays, size))
        ]
        receivers += _in_pieces(job, stage, relays, size, at, depth + 1, own_bytes)
    return receivers


def _deal(places: list[list[int]], n_relays: float, n_destinations: int) -> list[list[int]]:
    """Deal a group's senders among about ``n_relays`` relays, and at most ``n_destinations``.

    A relay of one worker's senders moves nothing between workers. Dealing them out in turn keeps
    the relays even when the input is sorted by place.
    """
    every = sorted(sender for place in places for sender in place)
    for candidates in (places, [every]):
        share = n_relays / len(every)
        counts = [min(max(round(share * len(some)), 1), len(some)) for some in candidates]
        if sum(counts) <= n_destinations:
            break
    return [some[k::n] for some, n in zip(candidates, counts, strict=True) for k in range(n)]


def _places(senders: Sequence[Any]) -> list[list[int]]:
    """Return the senders, grouped by the worker on which each is likely to run."""
    futures, client, places = list(map(_first_future, senders)), waiting_client(), defaultdict(list)
    known = [future for future in futures if future is not None]
    holders = client.who_has(known) if known and client is not None else {}
    for k, future in enumerate(futures):
        places[min(holders.get(future and future.key) or [""])].append(k)
    return list(places.values())


def _first_future(value: Any) -> Any:
    if isinstance(value, Kept):
        return value.held if hasattr(value.held, "key") and not value.is_lost else None
    inner = value.arguments if isinstance(value, Call) else value if type(value) is list else ()
    return next((found for found in map(_first_future, inner) if found is not None), None)
