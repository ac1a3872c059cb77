"""The graph of a shuffle. Its size grows with senders plus destinations, not their product."""

from collections.abc import Sequence
from typing import Any

from ..tile import routing
from .calls import Call
from .job import Job


def shuffle(
    job: Job,
    stage: str,
    senders: Sequence[Any],
    n_destinations: int,
    first: int = 0,
    depth: int = 0,
) -> list[tuple[Call, int]]:
    """Return, for each destination, the arguments of `routing.receive`.

    ``senders`` are bundles from `routing.send`, or calls that give them.
    """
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
