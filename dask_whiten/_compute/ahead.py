"""Compiling the later kernels in a second process, while this one compiles the search.

numba compiles one function at a time, and the solve is as much work as all that comes before it.
The two processes meet in the cache on disk. If the second fails, this one compiles as usual.
"""

import atexit
import contextlib
import os
import subprocess
import sys
import threading
from pathlib import Path

# The package itself is left empty, since the kernels need none of what it imports.
_PROGRAM = """
import runpy, sys, types
module, folder, *sys.path[:] = sys.argv[1:]
package = sys.modules[module.partition(".")[0]] = types.ModuleType("package")
package.__path__ = [folder]
runpy.run_module(module, run_name="__main__")
"""
_lock = threading.Lock()
_helper: subprocess.Popen | None = None
_n_ready = 0


def start() -> None:
    """Run `warm_up` in another process, once."""
    global _helper
    if not Path(sys.executable or "").name.lower().startswith("python"):
        return  # a program that embeds Python may give its own name
    where = f"{__package__}.warm_up", Path(__file__).parents[1], *sys.path
    command = [sys.executable, "-I", "-B", "-c", _PROGRAM, *map(str, where)]
    quiet = subprocess.DEVNULL
    with _lock, contextlib.suppress(OSError):
        if _helper is None:
            _helper = subprocess.Popen(command, stdin=quiet, stdout=subprocess.PIPE, stderr=quiet)
            atexit.register(_helper.communicate)
            atexit.register(_helper.kill)


def wait(n_solves: int) -> None:
    """Wait until so many solves are in the cache, the double one first, or the other process ends."""
    global _n_ready
    if _helper is not None and _helper.stdout is not None and _n_ready < n_solves:
        with _lock:
            while _n_ready < n_solves:
                _helper.stdout.readline()
                _n_ready += 1


def _forget() -> None:
    """A fork has neither the other process nor the thread that may hold the lock."""
    global _helper, _lock
    _helper, _lock = None, threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)
