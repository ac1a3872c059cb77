"""Letting a task reuse the memory that it frees.

Dask starts its workers with ``MALLOC_TRIM_THRESHOLD_=65536``. glibc then returns every array to the
system when it is freed, and faults the next one in page by page, which is slow for tasks that make
many arrays of a few megabytes. While such a task runs, the thresholds are those that glibc would
reach by itself. Any other setting is the user's, and is left alone.
"""

import contextlib
import ctypes
import os
import platform
import threading
from collections.abc import Iterator

from ..._base.scheduler import in_worker

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_DASKS, _GLIBCS = (2**16, 2**17), (2**26, 2**25)
_APPLIES = (
    os.environ.get("MALLOC_TRIM_THRESHOLD_") == str(_DASKS[0])
    and "MALLOC_MMAP_THRESHOLD_" not in os.environ
    and platform.libc_ver()[0] == "glibc"
)
_lock = threading.Lock()
_n_running = 0


@contextlib.contextmanager
def reusing_memory() -> Iterator[None]:
    _count(+1)
    try:
        yield
    finally:
        _count(-1)


def _count(change: int) -> None:
    global _n_running
    if not (_APPLIES and in_worker()):  # the client has the variable too, but set it too late
        return
    with _lock:
        _n_running += change
        trim, mmap = _GLIBCS if _n_running else _DASKS
        library = ctypes.CDLL(None)
        library.mallopt(_M_TRIM_THRESHOLD, trim)
        library.mallopt(_M_MMAP_THRESHOLD, mmap)
