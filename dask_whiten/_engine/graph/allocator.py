"""Letting a task reuse the memory that it frees.

Dask starts its workers with ``MALLOC_TRIM_THRESHOLD_=65536``. glibc then returns every array to the
system when it is freed, and faults the next one in page by page, which is slow for tasks that make
many arrays of a few megabytes. Until a second after the last such task, the thresholds are those
that glibc would reach by itself, and a thread's spare heap stays. Any other setting is the user's,
and is left alone.
"""

import contextlib
import ctypes
import os
import platform
import threading
import time
from collections.abc import Iterator

from ..._base.scheduler import in_worker

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3
_DASKS, _GLIBCS = (2**16, 2**17, 2**17), (2**26, 2**25, 2**26)
_APPLIES = (
    os.environ.get("MALLOC_TRIM_THRESHOLD_") == str(_DASKS[0])
    and "MALLOC_MMAP_THRESHOLD_" not in os.environ
    and platform.libc_ver()[0] == "glibc"
)
_LINGER_SECONDS = 1.0
_lock = threading.Lock()
_n_running, _last_end = 0, 0.0
_restorer: threading.Thread | None = None


@contextlib.contextmanager
def reusing_memory() -> Iterator[None]:
    global _n_running, _last_end, _restorer
    if not (_APPLIES and in_worker()):  # the client has the variable too, but set it too late
        yield
        return
    with _lock:
        _n_running += 1
        if _restorer is None:
            _set(*_GLIBCS)
            _restorer = threading.Thread(target=_restore_when_idle, daemon=True)
            _restorer.start()
    try:
        yield
    finally:
        with _lock:
            _n_running, _last_end = _n_running - 1, time.monotonic()


def _restore_when_idle() -> None:
    global _restorer
    while True:
        time.sleep(_LINGER_SECONDS / 2)
        with _lock:
            if not _n_running and time.monotonic() > _last_end + _LINGER_SECONDS:
                _set(*_DASKS)
                ctypes.CDLL(None).malloc_trim(0)
                _restorer = None
                return


def _set(trim: int, mmap: int, pad: int) -> None:
    library = ctypes.CDLL(None)
    for option, value in (_M_TRIM_THRESHOLD, trim), (_M_MMAP_THRESHOLD, mmap), (_M_TOP_PAD, pad):
        library.mallopt(option, value)
