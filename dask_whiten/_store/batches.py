"""A store's rows as shuffled batches, read with no scheduler.

The chunks are put in a drawn order and cut into *windows*, whose rows are mixed together. That
gives one sequence of all rows, of which each shard takes a run.
"""

import itertools
import operator
import os
from bisect import bisect_right
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import check_count
from .._base.errors import count, warn
from .._engine.tile.bundle import offsets_of
from .._engine.tile.chunks import as_items
from .contents import Contents

_WINDOW_CHUNKS, _WINDOW_BYTES = 8, 2**27  # of a store whose order is not random
_JUMPS = 30  # back, among three times as many batches, which no pass in turn makes


class Batches:
    """Pairs ``(X, y)`` of NumPy arrays, from `Whitened.batches`."""

    def __init__(self, contents: Contents, size: int, random_state: Any, shard: Any) -> None:
        arrays, n = contents.arrays, contents.training.n_rows
        if arrays is None or contents.origin.store is None:
            raise ValueError("batches reads from a store. Call it on the result of to_zarr.")
        self._size, (index, n_shards) = check_count("batch_size", size, 2**62), _checked(shard)
        self._seed = _seed_of(random_state, n_shards)
        self._start, self._stop = (n * k // n_shards for k in (index, index + 1))
        self._length = -(-n // (n_shards * self._size))
        if n // n_shards < self._length:
            raise ValueError(
                f"{count(n, 'row')} cannot give {n_shards:,} shards the same number of batches of "
                f"up to {size:,}. Use fewer shards, or larger batches."
            )
        names = [name for name in ("X", "y") if name in arrays.calls]
        reads = [
            [partial(call.function, *call.arguments) for call in arrays.calls[x]] for x in names
        ]
        self._templates = [arrays.templates[name] for name in names]
        self._reads, self._sizes, width = reads, arrays.sizes, 1
        if contents.training.settings.row_order != "random":
            template = arrays.templates["X"]
            chunk_bytes = arrays.sizes[0] * template.shape[1] * template.itemsize
            width = int(np.clip(_WINDOW_BYTES // chunk_bytes, 2, _WINDOW_CHUNKS))
        order = np.random.default_rng(self._seed).permutation(len(arrays.sizes))
        self._windows = [own.tolist() for own in np.array_split(order, -(-len(order) // width))]
        sizes = (sum(arrays.sizes[k] for k in window) for window in self._windows)
        self._edges: list[int] = offsets_of(sizes).tolist()
        self._reader: _ReadAhead | None = None

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[tuple[np.ndarray, Any]]:
        reader = self._new_reader()
        try:
            yield from (self._batch(k, reader) for k in range(self._length))
        finally:
            reader.close()

    def __getitem__(self, k: int) -> tuple[np.ndarray, Any]:
        """With this, PyTorch's DataLoader deals the batches out among its workers."""
        k = range(self._length)[operator.index(k)]
        if self._reader is None or self._reader.process != os.getpid():
            self._reader = self._new_reader()
        return self._batch(k, self._reader)

    def _new_reader(self) -> "_ReadAhead":
        last = bisect_right(self._edges, self._stop - 1)
        arrays = list(zip(self._templates, self._reads, strict=True))
        return _ReadAhead(arrays, self._sizes, self._windows[:last], self._seed)

    def _batch(self, k: int, reader: "_ReadAhead") -> tuple[np.ndarray, Any]:
        """A shard that is a row short of its last batch takes that row from the one before."""
        low, high = (
            min(self._start + j * self._size, self._stop - self._length + j) for j in (k, k + 1)
        )
        edges = self._edges
        parts = [
            reader.rows(w, slice(max(low - edges[w], 0), high - edges[w]))
            for w in range(bisect_right(edges, low) - 1, bisect_right(edges, high - 1))
        ]
        X, *y = map(np.concatenate, zip(*parts, strict=True)) if parts[1:] else parts[0]
        return X, y[0] if y else None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_reader": None}

    def __repr__(self) -> str:
        return f"Batches(batches={self._length:,}, rows={self._stop - self._start:,})"


class _Window(NamedTuple):
    arrays: list[np.ndarray]  # its chunks one after another, each shuffled
    filling: list[Future]
    turns: np.ndarray | None  # the order of its rows, if there are several chunks


class _ReadAhead:
    """Holds one window, while threads read and shuffle the next, or the next two chunks.

    Each of the ``arrays`` is a template, and for each chunk a function that reads it.
    """

    def __init__(
        self, arrays: list[Any], sizes: tuple[int, ...], windows: list[list[int]], seed: int
    ) -> None:
        self.process, self._arrays, self._sizes, self._windows = os.getpid(), arrays, sizes, windows
        # Drawing an order takes longer than reading narrow rows, so chunks of one size share it.
        self._order = lru_cache(2)(lambda n: np.random.default_rng([seed, n]).permutation(n))
        self._turns = lru_cache(2)(_in_turn)
        self._pool, self._held = ThreadPoolExecutor(2), dict[int, _Window]()
        self._n_asked = self._n_back = 0

    def rows(self, w: int, some: slice) -> list[np.ndarray]:
        self._n_asked += 1
        if (current := min(self._held, default=-1)) != w:
            self._n_back += w < current
            if w < current and self._n_back == _JUMPS and self._n_asked < 3 * _JUMPS:
                warn(
                    "These batches are being read out of turn, so each one reads a whole chunk. "
                    "They are shuffled already: leave out the DataLoader's shuffle=True."
                )
            wanted = range(w, min(w + 2 + (len(self._windows[0]) == 1), len(self._windows)))
            for unwanted in self._held.keys() - wanted:
                for future in self._held.pop(unwanted).filling:
                    future.cancel()
            for k in itertools.filterfalse(self._held.__contains__, wanted):
                self._held[k] = self._start(self._windows[k])
        arrays, filling, turns = self._held[w]
        try:
            while filling:
                filling.pop().result()
        except BaseException:  # so that another try reads it again
            self._held.clear()
            raise
        return [x[some].copy() if turns is None else x.take(turns[some], axis=0) for x in arrays]

    def _start(self, chunks: list[int]) -> _Window:
        sizes = tuple(self._sizes[k] for k in chunks)
        window = _Window([], [], self._turns(sizes) if sizes[1:] else None)
        for template, reads in self._arrays:
            window.arrays.append(out := np.empty((sum(sizes), *template.shape[1:]), template.dtype))
            for k, own in zip(chunks, np.split(out, np.cumsum(sizes)[:-1]), strict=True):
                window.filling.append(
                    self._pool.submit(_scatter, reads[k], own, self._order(len(own)))
                )
        return window

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


def _scatter(read: Callable[[], np.ndarray], out: np.ndarray, at: np.ndarray) -> None:
    as_items(out)[at] = as_items(read())


def _in_turn(sizes: tuple[int, ...]) -> np.ndarray:
    """Order the rows of consecutive chunks so that every run has its share of each chunk."""
    return np.argsort(np.concatenate([(np.arange(n) + 0.5) / n for n in sizes]), kind="stable")


def _is_whole(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool) and bool(value >= 0)


def _checked(shard: Any) -> tuple[int, int]:
    pair = (0, 1) if shard is None else shard
    is_pair = isinstance(pair, tuple | list) and len(pair) == 2 and all(map(_is_whole, pair))
    if not (is_pair and pair[0] < pair[1]):
        raise ValueError(
            f"shard must be (index, count), with the index from 0, as in (0, 4). Got {shard!r}."
        )
    return int(pair[0]), int(pair[1])


def _seed_of(random_state: Any, n_shards: int) -> int:
    if random_state is None and n_shards == 1:
        return int(np.random.default_rng().integers(2**63))
    if not _is_whole(random_state):
        raise ValueError(
            "random_state must be a whole number from 0, and the same for all shards of a pass. "
            f"Got {random_state!r}."
        )
    return int(random_state)
