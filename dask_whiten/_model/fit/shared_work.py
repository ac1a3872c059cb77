"""Letting the fits of a search share the work that no learner changes.

A search fits a fresh copy of the estimator for each candidate and fold, on any thread or in any
process. So the work is found by a digest of the rows and the options, and belongs to no estimator.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

Result = TypeVar("Result")
Test = Callable[[Any], bool]

MOST_BYTES = 2**30  # that a process keeps, by a generous reckoning
IDLE_SECONDS = 60.0  # with no fit, after which a search is taken to have ended


def _always(_: object) -> bool:
    return True


class Work:
    """Run the steps of a fit, and keep none of their results."""

    def once(self, key: Hashable, step: Callable[[], Result], keeps: Test = _always) -> Result:
        """Return the result of the step that ``key`` names. One that it ``keeps`` is only read."""
        return step()

    def part(self, key: Hashable) -> "Work":
        """Return the work of the fits that also agree in ``key``."""
        return self


class _KeptWork(Work):
    """Keep the results for other fits to the same rows, with the same options."""

    def __init__(self, n_bytes: int) -> None:
        self._n_bytes = n_bytes  # with one part
        self._results: dict[Hashable, Any] = {}
        self._parts: dict[Hashable, Work] = {}
        self._lock = threading.Lock()

    def once(self, key: Hashable, step: Callable[[], Result], keeps: Test = _always) -> Result:
        with self._lock:
            if key in self._results:
                return self._results[key]
            result = step()
            if keeps(result):
                self._results[key] = result
            return result

    def part(self, key: Hashable) -> Work:
        return self._parts.setdefault(key, _KeptWork(0))

    @property
    def size(self) -> int:
        return self._n_bytes * max(len(self._parts), 1)


class _Shelf:
    """Hold the work of the latest fits, until there has been none for a while."""

    def __init__(self) -> None:
        self._works: dict[str, _KeptWork] = {}  # the latest comes last
        self._n_fits = 0  # that are running
        self._timer: threading.Timer | None = None
        self._lock = threading.Lock()

    def take(self, digest: str, n_bytes: int) -> Work:
        with self._lock:
            self._n_fits += 1
            if self._timer is not None:
                self._timer.cancel()
            work = self._works.pop(digest, None) or _KeptWork(n_bytes)
            self._works[digest] = work
            while sum(each.size for each in self._works.values()) > MOST_BYTES:
                del self._works[next(iter(self._works))]
            return work

    def give_back(self) -> None:
        with self._lock:
            self._n_fits -= 1
            if not self._n_fits:
                self._timer = threading.Timer(IDLE_SECONDS, self.clear)
                self._timer.daemon = True
                self._timer.start()

    def clear(self) -> None:
        with self._lock:
            self._works.clear()


@functools.cache
def shelf_of(process: int) -> _Shelf:
    """Give each process its own, since a fork may copy a lock that another thread holds."""
    return _Shelf()


@contextlib.contextmanager
def shared_work(digest: str, n_bytes: int) -> Iterator[Work]:
    """Lend a fit the work that has been done for its ``digest``, and keep what it adds."""
    shelf = shelf_of(os.getpid())
    work = shelf.take(digest, n_bytes)
    try:
        yield work
    finally:
        shelf.give_back()
