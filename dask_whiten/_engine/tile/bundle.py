"""Named arrays that one stage hands to the next, wherever they are kept."""

import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ..._base.records import record

_REQUESTS_AT_ONCE = 16


def plain(array: Any) -> np.ndarray:
    """Read-only or strided arrays would each make numba compile its kernels again."""
    return np.require(array, None, ("C", "A", "W"))


class Bundle:
    """Named arrays, read by row, and a small JSON-like ``meta`` that the client may look at.

    What is read may be the bundle's own memory, so it must not be changed.
    """

    meta: dict[str, Any]
    names: tuple[str, ...]
    is_remote = False  # every read waits for a request

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        raise NotImplementedError

    def take(self, name: str, rows: np.ndarray) -> np.ndarray:
        """Read the ascending ``rows``, of which there is at least one."""
        raise NotImplementedError

    def near(self, embedding: Any, points: np.ndarray, radius: np.ndarray) -> np.ndarray | None:
        """Ascending rows of a tile that include all within a squared ``radius`` of ``points``.

        None stands for every row. It is for a tile that is costly to read whole.
        """
        return None

    def _take_by_runs(self, name: str, rows: np.ndarray, gap: int) -> np.ndarray:
        """Read straight through jumps of up to ``gap`` rows, which costs less than a request."""
        return np.concatenate(
            [
                self.read(name, int(run[0]), int(run[-1]) + 1).take(run - run[0], axis=0)
                for run in np.split(rows, np.flatnonzero(np.diff(rows) > gap) + 1)
            ]
        )

    def read_into(self, name: str, start: int, out: np.ndarray) -> None:
        out[...] = self.read(name, start, start + len(out))

    def load(self, names: Iterable[str] | None = None) -> "MemoryBundle":
        return MemoryBundle({name: self.read(name) for name in names or self.names}, self.meta)


@record("bundle", "arrays", "meta")
class MemoryBundle(Bundle):
    def __init__(self, arrays: dict[str, np.ndarray], meta: dict[str, Any] | None = None) -> None:
        self.arrays = {name: plain(array) for name, array in arrays.items()}
        self.names = tuple(arrays)
        self.meta = meta or {}
        self.token = uuid.uuid4().hex

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        return self.arrays[name][start:stop]

    def take(self, name: str, rows: np.ndarray) -> np.ndarray:
        return self.arrays[name].take(rows, axis=0)

    def __setstate__(self, state: dict[str, Any]) -> None:
        MemoryBundle.__init__(self, state["arrays"], state["meta"])
        self.token = state["token"]

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in self.arrays.values())

    def __dask_tokenize__(self) -> str:
        return self.token


Section = tuple[Bundle, int, int]


def join(sections: list[Section], name: str) -> np.ndarray:
    """Concatenate rows ``start:stop`` of several bundles. There must be at least one."""
    if len(sections) == 1:
        bundle, start, stop = sections[0]
        return bundle.read(name, start, stop)
    template = sections[0][0].read(name, 0, 0)
    offsets = offsets_of(stop - start for _, start, stop in sections).tolist()
    out = np.empty((offsets[-1], *template.shape[1:]), template.dtype)

    def fill(k: int) -> None:
        bundle, start, stop = sections[k]
        if stop > start:
            bundle.read_into(name, start, out[offsets[k] : offsets[k + 1]])

    each(fill, range(len(sections)), sections[0][0].is_remote)
    return out


def each(function: Callable[[Any], None], items: Iterable[Any], at_once: bool) -> None:
    if not at_once:
        for item in items:
            function(item)
        return
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        list(pool.map(function, items))


def offsets_of(counts: Iterable[int]) -> np.ndarray:
    """Return where each of several consecutive pieces starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(np.fromiter(counts, np.int64))])


def with_values(tile: Bundle, values: np.ndarray, **meta: Any) -> MemoryBundle:
    kept = {name: tile.read(name) for name in tile.names if name != "values"}
    return MemoryBundle({**kept, "values": values}, {**tile.meta, **meta})
