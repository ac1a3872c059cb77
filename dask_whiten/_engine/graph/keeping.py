"""What a step's task does, and waiting for the tasks that write."""

import contextlib
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from ..._base.scheduler import active_client
from ..tile.bundle import Bundle
from ..tile.compact import Compact, shrink
from ..tile.folder import Folder
from ..tile.pages import Paged
from .allocator import reusing_memory

_DRAIN_SECONDS = 120.0
_writers: Counter[str] = Counter()
_writers_lock = threading.Lock()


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
