"""A tile and its order, as one pack."""

from collections.abc import Iterable

import numpy as np

from .._engine.tile.bundle import Bundle, MemoryBundle
from .._engine.tile.embedding import Embedding
from .contents import ORDER_ARRAYS, TILE
from .handle import Handle
from .pack import Pack, Types, encode, types_of

_DERIVED = ("row", "arrival")  # omitted where ``position`` gives them
_SPAN = 4096  # rows that share a bounding box; a tile's rows are in spatial order
_BALLS = 64  # that are compared with the boxes as one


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
    """The corners of the box around each ``step`` consecutive boxes."""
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
