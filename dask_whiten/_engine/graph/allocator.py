"""Letting a task reuse the memory that it frees.

Dask starts its workers with ``MALLOC_TRIM_THRESHOLD_=65536``. glibc then returns every array to the
system when it is freed, and faults the next one in page by page, which is slow for tasks that make
many arrays of a few megabytes. Until a second after the last such task, the thresholds are those
that glibc would reach by itself, and a thread's spare heap stays. Any other setting is the user's,
and is left alone, as is every process with ``DASK_WHITEN_MALLOPT=0``.
"""

import contextlib
import ctypes
import functools
import os
import platform
import threading
import time
from collections.abc import Iterator

import psutil

from ..._base.scheduler import in_worker

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3
_DASKS, _GLIBCS = (2**16, 2**17, 2**17), (2**26, 2**25, 2**26)
_LINGER_SECONDS = 1.0
_lock = threading.Lock()
_n_running, _last_end = 0, 0.0
_restorer: threading.Thread | None = None


@contextlib.contextmanager
def reusing_memory() -> Iterator[None]:
    global _n_running, _last_end, _restorer
    if os.environ.get("DASK_WHITEN_MALLOPT") == "0" or not (in_worker() and _was_set_by_dask()):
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


@functools.cache
def _was_set_by_dask() -> bool:
    """Say whether Dask set it as the process started.

    A user's process gets the variable too, once it has made a cluster.
    """
    at_start = psutil.Process().environ() if platform.libc_ver()[0] == "glibc" else {}
    is_dasks = at_start.get("MALLOC_TRIM_THRESHOLD_") == str(_DASKS[0])
    return is_dasks and not {"MALLOC_MMAP_THRESHOLD_", "MALLOC_TOP_PAD_"} & at_start.keys()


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
