"""The one place that sets numba's options.

Kernels are serial and release the GIL, because Dask supplies the threads and numba's parallel
kernels abort when several threads call them. Fast-math stays off: exact neighbours need every
squared distance to round the same way wherever it is computed.

A kernel allocates nothing, and returns no array. It then needs no reference counts, which are much
of what numba would otherwise have to compile.
"""

import functools
import pickle
import sys
import types
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
_SOURCES = zlib.crc32(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))
_DISPATCHERS: dict[Callable[..., Any], Any] = {}
# By the id of a helper: its decorator, and the function that it was given.
_ORIGINS: dict[int, tuple[Callable[..., Any], Callable[..., Any]]] = {}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls. It is cached on disk if that can be done."""

    compiled: Any

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        try:
            return compiled(*arguments)
        except (OSError, EOFError, pickle.UnpicklingError):  # a full disk, or a damaged cache
            compiled = numba.njit(**_OPTIONS)(function)
            return compiled(*arguments)

    # numba notices a change only in a kernel's own file, not in the helpers that it inlines.
    function.__qualname__ += f"_{_SOURCES:08x}"
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no cache folder can be written
        compiled = numba.njit(**_OPTIONS)(function)
    _DISPATCHERS[call] = compiled
    return call


def cache_folder(function: Callable[..., Any]) -> str | None:
    return getattr(getattr(_DISPATCHERS[function], "stats", None), "cache_path", None)


def must_compile(function: Callable[..., Any]) -> bool:
    """Say whether a kernel is neither loaded nor on disk.

    A copy for another CPU counts as there.
    """
    if getattr(_DISPATCHERS[function], "signatures", True):  # which the compiler being off lacks
        return False
    name = (
        f"*.{function.__name__}_{_SOURCES:08x}-*.py{sys.version_info[0]}{sys.version_info[1]}*.nbi"
    )
    return not ((folder := cache_folder(function)) and any(Path(folder).glob(name)))


def spliced(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that only calls others.

    Compiled by itself, it would have theirs optimised again.
    """
    compiled = numba.njit(inline="always", **_OPTIONS)(function)
    _ORIGINS[id(compiled)] = spliced, function
    return compiled


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that only kernels call. It needs no entry points, which saves time."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, **_OPTIONS}
    compiled = numba.njit(forceinline=True, **options)(function)
    _ORIGINS[id(compiled)] = inlined, function
    return compiled


def variants(
    sources: list[Callable[..., Any]], suffix: str, names: dict[str, Any]
) -> list[Callable[..., Any]]:
    """Make kernels of functions, with other values for some global ``names``, in helpers too."""
    helpers: dict[int, Callable[..., Any]] = {}

    def changed(function: Callable[..., Any]) -> Callable[..., Any]:
        scope = function.__globals__ | names
        for name in set(function.__code__.co_names) - set(names):
            if (key := id(scope.get(name))) in _ORIGINS:
                if key not in helpers:
                    decorate, helper = _ORIGINS[key]
                    helpers[key] = decorate(changed(helper))
                scope[name] = helpers[key]
        copy = types.FunctionType(function.__code__, scope, function.__name__ + suffix)
        copy.__qualname__ = copy.__name__
        return copy

    return [kernel(changed(function)) for function in sources]
