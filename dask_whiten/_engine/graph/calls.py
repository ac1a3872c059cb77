"""A light description of tasks, how they keep their results, and the handles on those."""

import contextlib
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from ..._base.scheduler import active_client
from ..tile.bundle import Bundle, MemoryBundle
from ..tile.compact import Compact, shrink
from ..tile.folder import Folder
from ..tile.pages import Paged
from .allocator import reusing_memory

_DRAIN_SECONDS = 120.0
_writers: Counter[str] = Counter()
_writers_lock = threading.Lock()


class Call:
    """Describe one task. Calls and Delayed objects among its arguments come as their results.

    An in-memory bundle becomes one node of the graph, however many calls take it.
    """

    def __init__(self, key: Any, function: Callable[..., Any], *arguments: Any) -> None:
        self.key, self.function, self.arguments = key, function, arguments


class Step(Call):
    """Describe a call whose bundle is kept: as the file ``name`` in ``folder``, or by Dask."""

    folder: Folder | None
    name: str
    compact: bool

    def __getstate__(self) -> dict[str, Any]:
        """Leave out a temporary folder, which a pickle may outlive."""
        is_temporary = self.folder is not None and self.folder.temporary
        return {**vars(self), "folder": None} if is_temporary else vars(self)


class Block(Step):
    """Describe one of the ``n_blocks`` steps of a ``map_blocks``, whose block has an ``index``."""

    n_blocks: int


class Kept(Bundle):
    """Hold a handle on a step's bundle, in a cluster or in a temporary file. Tasks get the bundle.

    Neither place lasts, so the handle also has the ``step``, which has the handles that it read,
    and so on back to the input. A pickle holds only that, and whatever is gone is computed again.
    """

    def __init__(
        self, step: Call, held: Any, meta: dict[str, Any], names: tuple[str, ...], n_bytes: int = 0
    ) -> None:
        self.step, self.meta, self.names, self.n_bytes = step, meta, names, n_bytes
        self.held = held  # a future, a bundle, or None
        self.is_released = False

    def release(self) -> None:
        self.held, self.is_released = None, True

    @property
    def is_lost(self) -> bool:
        if self.held is None or isinstance(self.held, Bundle):
            return self.held is None
        return self.held.client.status != "running" or self.held.cancelled()

    def is_held_for(self, client: Any) -> bool:
        """Say whether tasks that run on ``client``, or without one, can be given the bundle."""
        if self.is_lost or isinstance(self.held, Bundle):
            return not self.is_lost
        return client is not None and client.scheduler.address == self.held.client.scheduler.address

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        return self._fetched().read(name, start, stop)

    def take(self, name: str, rows: np.ndarray) -> np.ndarray:
        return self._fetched().take(name, rows)

    def load(self, names: Iterable[str] | None = None) -> MemoryBundle:
        return self._fetched().load(names)

    def _fetched(self) -> Bundle:
        return self.held if isinstance(self.held, Bundle) else self.held.result()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "held": None}


def keep(
    folder: Folder | None, name: str, compact: bool, function: Callable[..., Any], *arguments: Any
) -> Bundle:
    with reusing_memory():
        if folder is None:
            bundle = function(*arguments)
            return Compact(Paged.of(shrink(bundle))) if compact else bundle
        with counted_as_writer(folder.path):
            return Compact(folder.open(name) or folder.write(name, shrink(function(*arguments))))


@contextlib.contextmanager
def counted_as_writer(place: str) -> Iterator[None]:
    """Mark a task as writing to ``place``, so that `drain` can wait for it."""
    with _writers_lock:
        _writers[place] += 1
    try:
        yield
    finally:
        with _writers_lock:
            _writers[place] -= 1
            if not _writers[place]:
                del _writers[place]


def _is_written(place: str) -> bool:
    return place in _writers


def drain(place: str) -> None:
    """Wait for running tasks, which Dask cannot stop, before their folder is cleaned up."""
    client, deadline, quiet = active_client(), time.monotonic() + _DRAIN_SECONDS, 0
    while quiet < 2 and time.monotonic() < deadline:
        busy = _is_written(place)
        if client is not None:
            with contextlib.suppress(Exception):
                busy |= True in client.run(_is_written, place, on_error="ignore").values()
        quiet = 0 if busy else quiet + 1
        time.sleep(0.05)
