"""Compiling the solves in a second process, while this one compiles the search.

numba compiles one function at a time, and the solves are as much work as all the rest.
The two processes meet in the cache on disk. If the second fails, this one compiles as usual.
"""

import atexit
import contextlib
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .boxes import Lattice, cover, squared_gaps
from .jit import must_compile
from .merge import merge_scales
from .variants import solve_single_members, solve_singles, solve_stationary
from .weighted import fading_weights, outer_at, sum_at, weighted_rows

# The package itself is left empty, since the kernels need none of what it imports.
_PROGRAM = """
import runpy, sys, types
module, folder, *sys.path[:] = sys.argv[1:]
package = sys.modules[module.partition(".")[0]] = types.ModuleType("package")
package.__path__ = [folder]
runpy.run_module(module, run_name="__main__")
"""
# The other process prints a line as it finishes each of these.
_IN_TURN = solve_stationary, solve_singles, solve_single_members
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
            atexit.register(_helper.__exit__, None, None, None)  # closes its pipe, and waits
            atexit.register(_helper.kill)


def wait(solve: Callable[..., Any]) -> None:
    """Wait until a solve is in the cache, if the other process is on its way to it.

    Meanwhile, this one compiles what else it will need.
    """
    global _n_ready
    if _helper is None or _helper.stdout is None or solve not in _IN_TURN:
        return
    turn = _IN_TURN.index(solve)
    if _n_ready > turn:
        return
    with _lock:
        while _n_ready <= turn and must_compile(solve) and next(_small_kernels, None) is not None:
            pass
        while _n_ready <= turn:
            _helper.stdout.readline()
            _n_ready += 1


def _call_small_kernels() -> Iterator[object]:
    """Compile the kernels that a fit and a prediction need next, one at a time."""
    table, index = np.ones((1, 2)), np.zeros((1, 1), np.int32)
    yield weighted_rows(table, index, table)
    yield sum_at(1, index, table, table)
    yield fading_weights(table, table, index, table[0])
    yield outer_at(1, index, table, np.ones((1, 2, 1)))
    yield merge_scales(index, index[None], index[0], 1, 0)
    yield squared_gaps(table, index, np.arange(2), index[0], table)
    ones = np.ones(2)
    lattice = Lattice(0 * ones, 2 * ones, ones / 4, ones, ones, np.ones(2, np.int64))
    yield cover(lattice, table, table)


_small_kernels = _call_small_kernels()


def _forget() -> None:
    """A fork has neither the other process nor the thread that may hold the lock."""
    global _helper, _lock
    _helper, _lock = None, threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)
