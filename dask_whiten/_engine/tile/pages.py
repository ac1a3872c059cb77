"""Memory that goes back to the system as soon as it is freed.

A worker spills until its resident size falls. Results from the heap lie among other things, so
freeing them returns nothing, and the worker goes on to spill all that it has, again and again.
"""

import contextlib
import math
import mmap
from typing import Any

import numpy as np

from .bundle import Bundle, MemoryBundle, offsets_of

_SMALLEST, _HUGE_PAGE, _ALIGNMENT = 2**17, 2**21, 64


def own_pages(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return zeros, as `numpy.zeros` does, in pages of their own."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _SMALLEST or not hasattr(mmap, "MADV_HUGEPAGE"):
        return np.zeros(shape, dtype)
    try:
        # Linux starts a mapping on a huge page only if its length is a multiple of one.
        pages = mmap.mmap(-1, size + -size % _HUGE_PAGE, flags=mmap.MAP_PRIVATE)
    except OSError:  # a process may have only so many mappings
        return np.zeros(shape, dtype)
    with contextlib.suppress(OSError):
        # A huge page is filled far sooner than small ones, which pays for one that is half empty.
        pages.madvise(mmap.MADV_HUGEPAGE, 0, round(size / _HUGE_PAGE) * _HUGE_PAGE)
    return np.ndarray(shape, dtype, pages)


class Paged(MemoryBundle):
    """A copy of some arrays, all in one piece of `own_pages`, which is also how they travel."""

    def __init__(self, arrays: dict[str, np.ndarray], meta: dict[str, Any]) -> None:
        sizes = (array.nbytes + -array.nbytes % _ALIGNMENT for array in arrays.values())
        *starts, size = offsets_of(sizes).tolist()
        self._places = {
            name: (array.shape, array.dtype.str, start)
            for (name, array), start in zip(arrays.items(), starts, strict=True)
        }
        self._view(size, meta)
        for name, array in arrays.items():
            self.arrays[name][...] = array

    @classmethod
    def of(cls, bundle: Bundle) -> "Paged":
        return cls({name: bundle.read(name) for name in bundle.names}, bundle.meta)

    def _view(self, size: int, meta: dict[str, Any]) -> None:
        self._bytes: np.ndarray = own_pages((size,), np.uint8)
        views: dict[str, np.ndarray] = {
            name: np.ndarray(shape, dtype, self._bytes, start)
            for name, (shape, dtype, start) in self._places.items()
        }
        super().__init__(views, meta)

    def __getstate__(self) -> dict[str, Any]:
        return {"bytes": self._bytes, "places": self._places, "meta": self.meta}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._places = state["places"]
        self._view(len(state["bytes"]), state["meta"])
        self._bytes[:] = state["bytes"]
