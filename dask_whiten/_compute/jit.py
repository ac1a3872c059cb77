"""The one place that sets numba's options.

Kernels are serial and release the GIL, because Dask supplies the threads and numba's parallel
kernels abort when several threads call them. Fast-math stays off: exact neighbours need every
squared distance to round the same way wherever it is computed.
"""

from collections.abc import Callable
from typing import Any

import numba

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, cached on disk where a cache can be written."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # numba found no writable cache folder
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that only kernels call."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)
