"""A pack: named arrays in one object, of which any rows can be read and checked by themselves.

Tiles differ in length, and a Zarr array would need an object for each array of each of them. A pack
cuts its arrays, in the order of their names, into blocks of rows. It starts with an index of every
block's length and CRC-32. The CRC-32 of that index, its *seal*, is kept by what refers to the pack.
"""

import itertools
import math
import threading
import zlib
from collections import OrderedDict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numcodecs import Blosc

from .._engine.tile.bundle import Bundle, MemoryBundle
from .._engine.tile.embedding import Embedding
from .._io.paths import is_local
from .._io.storage import read_file, together
from .contents import ORDER_ARRAYS, TILE, Handle

Types = dict[str, tuple[str, list[int]]]  # each array's type and shape

_BLOCK_BYTES, _FEWEST_ROWS = 2**16, 256
_GAP_BYTES = 2**17  # read through rather than skipped, since a request costs more
_CACHE_BYTES, _FEW_COLUMNS = 2**26, 8
_ENTRY = np.dtype([("length", "<u4"), ("crc", "<u4")])
# Shuffling each column's bits drops those that never change: an integer's high ones, the low ones
# of a float that was a float32 or a code, and the leading ones of nearby coordinates.
_CODEC = Blosc("lz4", 1, Blosc.BITSHUFFLE)

_DERIVED = ("row", "arrival")  # omitted where ``position`` gives them
_SPAN = 4096  # rows that share a bounding box; a tile's rows are in spatial order
_BALLS = 64  # that are compared with the boxes as one


def types_of(arrays: Mapping[str, np.ndarray]) -> Types:
    return {name: (array.dtype.str, list(array.shape)) for name, array in arrays.items()}


def _block_rows(dtype: Any, shape: Any) -> int:
    row_bytes = np.dtype(dtype).itemsize * math.prod(shape[1:])
    return max(_BLOCK_BYTES // max(row_bytes, 1), _FEWEST_ROWS)


def encode(arrays: Mapping[str, np.ndarray], omit: Collection[str] = ()) -> tuple[list[bytes], int]:
    """Return a pack, in pieces, and its seal. The arrays in ``omit`` get empty blocks."""
    blocks = []
    for name, array in sorted(arrays.items()):
        step, is_empty = _block_rows(array.dtype, array.shape), name in omit or not array.size
        for start in range(0, len(array), step):
            rows = array[start : start + step]
            blocks.append(b"" if is_empty else _CODEC.encode(np.ascontiguousarray(rows.T)))
    index = np.array([(len(block), zlib.crc32(block)) for block in blocks], _ENTRY).tobytes()
    return [index, *blocks], zlib.crc32(index)


class _Cache:
    """Checked pieces of remote packs. The stages of a prediction each read the same tiles."""

    def __init__(self) -> None:
        self._pieces: OrderedDict[Any, bytes] = OrderedDict()
        self._size, self._lock = 0, threading.Lock()

    def get(self, key: Any) -> bytes | None:
        with self._lock:
            if key in self._pieces:
                self._pieces.move_to_end(key)
            return self._pieces.get(key)

    def put(self, key: Any, piece: bytes) -> None:
        with self._lock:
            self._size += len(piece) - len(self._pieces.pop(key, b""))
            self._pieces[key] = piece
            while self._size > _CACHE_BYTES:
                self._size -= len(self._pieces.popitem(last=False)[1])


_cache = _Cache()


@dataclass(frozen=True)
class Pack:
    """Read the pack at ``key`` of a store."""

    store: Handle
    key: str
    types: Types
    seal: int

    def holds(self, name: str) -> bool:
        """Say whether an array is here. One that was omitted is not."""
        return bool(self._index()["length"][self._blocks()[name].start])

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        span = range(self.types[name][1][0])[start:stop]
        step = _block_rows(*self.types[name])
        wanted = range(span.start // step, -(-span.stop // step)) if span else ()
        return self._rows({name: wanted})[name][span.start % step :][: len(span)]

    def take(self, name: str, rows: np.ndarray) -> np.ndarray:
        step = _block_rows(*self.types[name])
        wanted, place = np.unique(rows // step, return_inverse=True)
        return self._rows({name: wanted.tolist()})[name].take(place * step + rows % step, axis=0)

    def load(self, names: Iterable[str]) -> dict[str, np.ndarray]:
        blocks = self._blocks()
        return self._rows({name: range(len(blocks[name])) for name in names})

    def _blocks(self) -> dict[str, range]:
        """Return each array's entries in the index."""
        blocks, start = {}, 0
        for name, (dtype, shape) in sorted(self.types.items()):
            blocks[name] = range(start, start := start - (-shape[0] // _block_rows(dtype, shape)))
        return blocks

    def _index(self) -> np.ndarray:
        size = sum(map(len, self._blocks().values())) * _ENTRY.itemsize
        return np.frombuffer(self._fetch([(0, size, self.seal)])[0], _ENTRY)

    def _rows(self, wanted: Mapping[str, Collection[int]]) -> dict[str, np.ndarray]:
        """Return, for each name, the rows of some of its blocks, given in ascending order."""
        blocks, pieces = self._blocks(), {}
        if entries := sorted(blocks[name][k] for name, some in wanted.items() for k in some):
            index = self._index()
            lengths, crcs = index["length"].tolist(), index["crc"].tolist()
            starts = list(itertools.accumulate(lengths, initial=index.nbytes))
            found = self._fetch([(starts[k], starts[k + 1], crcs[k]) for k in entries])
            pieces = dict(zip(entries, found, strict=True))
        arrays = {}
        for name, some in wanted.items():
            dtype, (n_rows, *widths) = self.types[name]
            step = _block_rows(*self.types[name])
            out = np.empty((sum(min(step, n_rows - k * step) for k in some), *widths), dtype)
            for place, k in enumerate(some if out.size else ()):
                columns = out[place * step : (place + 1) * step].T
                values = np.frombuffer(_CODEC.decode(pieces[blocks[name][k]]), dtype)
                if len(columns) <= _FEW_COLUMNS and columns.ndim == 2:
                    for column, part in zip(columns, values.reshape(columns.shape), strict=True):
                        column[:] = part  # NumPy would loop over the short axis innermost
                else:
                    columns[...] = values.reshape(columns.shape)
            arrays[name] = out
        return arrays

    def _fetch(self, pieces: list[tuple[int, int, int]]) -> list[bytes]:
        """Read ascending (start, stop, CRC) pieces: near ones in one request, and all at once."""
        filesystem, path = self.store.filesystem, f"{self.store.path}/{self.key}"
        found: dict[Any, Any] = {p: _cache.get((self.store.id, path, p)) for p in pieces}
        runs: list[list[tuple[int, int, int]]] = []
        for piece in (p for p in pieces if found[p] is None and p[1] > p[0]):
            if not runs or piece[0] - runs[-1][-1][1] > _GAP_BYTES:
                runs.append([])
            runs[-1].append(piece)

        def fetch(run: list[tuple[int, int, int]]) -> None:
            first = run[0][0]
            data = memoryview(read_file(filesystem, path, first, run[-1][1]))
            for piece in run:
                found[piece] = data[piece[0] - first : piece[1] - first]
                if zlib.crc32(found[piece]) != piece[2]:
                    raise ValueError("its checksum is wrong")
                if not is_local(filesystem):
                    _cache.put((self.store.id, path, piece), bytes(found[piece]))

        with self.store.diagnosing(self.key):
            together(filesystem, fetch, runs)
        return [found[piece] for piece in pieces]


def encode_tile(tile: Bundle, order: Bundle) -> tuple[list[bytes], int, Types]:
    """Return the pack, its seal, and the arrays' types with no rows, which all tiles share."""
    own = [name for name in tile.names if name not in ORDER_ARRAYS]
    arrays = {**tile.load(own).arrays, **order.load(ORDER_ARRAYS).arrays}
    position, ascending = arrays["position"], np.full(tile.meta["n"], -1)
    ascending[arrays["arrival"]] = position
    follows = np.array_equal(arrays["row"], position), (np.diff(ascending, prepend=-1) > 0).all()
    omit = [name for name, same in zip(_DERIVED, follows, strict=True) if same]
    types = types_of({name: array[:0] for name, array in arrays.items()})
    boxes = np.stack(_hulls(arrays["coords"], arrays["coords"], _SPAN), axis=1)
    return *encode({**arrays, "boxes": boxes}, omit), types


def _hulls(lower: np.ndarray, upper: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of the box around each ``step`` consecutive boxes."""
    starts = np.arange(0, len(lower), step)
    return np.minimum.reduceat(lower, starts), np.maximum.reduceat(upper, starts)


class StoredTile(Bundle):
    def __init__(self, store: Handle, index: int, types: Types, n_rows: int, seal: int) -> None:
        types = {name: (dtype, [n_rows, *shape[1:]]) for name, (dtype, shape) in types.items()}
        boxes = "<f8", [-(-n_rows // _SPAN), 2, types["coords"][1][1]]
        self.pack = Pack(store, f"{TILE}{index}", {**types, "boxes": boxes}, seal)
        self.names, self.meta = tuple(types), {"n": n_rows}

    def __dask_tokenize__(self) -> tuple[str, str | None, str]:
        return self.pack.store.path, self.pack.store.id, self.pack.key

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        if stop != 0 and self._is_derived(name):
            return self._derive(name)[start:stop]
        return self.pack.read(name, start, stop)

    def take(self, name: str, rows: np.ndarray) -> np.ndarray:
        if not self._is_derived(name):
            return self.pack.take(name, rows)
        return self.take("position", rows) if name == "row" else self._derive(name)[rows]

    def load(self, names: Iterable[str] | None = None) -> MemoryBundle:
        names = tuple(names or self.names)
        held = self.pack.load(name for name in names if not self._is_derived(name))
        arrays = {name: held[name] if name in held else self._derive(name) for name in names}
        return MemoryBundle(arrays, self.meta)

    def near(
        self, embedding: Embedding, points: np.ndarray, radius: np.ndarray
    ) -> np.ndarray | None:
        if self.meta["n"] <= _SPAN:
            return None
        low, high = self.pack.read("boxes").swapaxes(0, 1)
        centre = embedding((low + high) / 2)
        # The margins are far above what rounding can do.
        half = (high - low) / 2 + 1e-12 * (abs(low) + abs(high) + abs(embedding.origin))
        half = np.pad(half @ abs(embedding.matrix).T, ((0, 0), (0, centre.shape[1] - low.shape[1])))
        reach = 1.000001 * np.sqrt(radius)[:, None] + 1e-12 * abs(points) + 1e-150
        lower, upper = (side[:, None] for side in _hulls(points - reach, points + reach, _BALLS))
        touched = ((lower <= centre + half) & (upper >= centre - half)).all(axis=2).any(axis=0)
        if touched.mean() > 0.5:
            return None
        touched[touched.argmax()] = True  # a search needs some row
        return np.flatnonzero(np.repeat(touched, _SPAN)[: self.meta["n"]])

    def _is_derived(self, name: str) -> bool:
        return name in _DERIVED and not self.pack.holds(name)

    def _derive(self, name: str) -> np.ndarray:
        position, out = self.read("position"), np.empty(self.meta["n"], self.pack.types[name][0])
        if name == "row":
            out[:] = position
        else:
            out[np.argsort(position)] = np.arange(len(out))
        return out
