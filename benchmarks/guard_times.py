"""The seconds that a process spends in TLS and in forcing to disk. Workers import this too."""

import collections
import os
import ssl
import time
from collections.abc import Callable

_spent: collections.Counter[str] = collections.Counter()  # seconds, in this process


def start() -> None:
    """Count the wait for the disk, and the CPU time of TLS with the sending that it includes."""

    def timed(name: str, function: Callable, clock: Callable[[], float]) -> Callable:
        def call(*arguments: object) -> object:
            before = clock()
            try:
                return function(*arguments)
            finally:
                _spent[name] += clock() - before

        return call

    os.fsync = timed("forcing", os.fsync, time.perf_counter)
    for method in ("read", "send", "do_handshake"):
        plain = getattr(ssl.SSLSocket, method)
        setattr(ssl.SSLSocket, method, timed("TLS", plain, time.thread_time))


def take() -> collections.Counter[str]:
    """Return the seconds so far, and count afresh."""
    times = _spent.copy()
    _spent.clear()
    return times
