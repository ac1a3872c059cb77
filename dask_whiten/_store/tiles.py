"""A tile and its order, as one pack."""

from collections.abc import Iterable

import numpy as np

from .._engine.tile.bundle import Bundle, MemoryBundle
from .contents import ORDER_ARRAYS, TILE
from .handle import Handle
from .pack import Pack, Types, encode, types_of

_DERIVED = ("row", "arrival")  # omitted where ``position`` gives them


def encode_tile(tile: Bundle, order: Bundle) -> tuple[bytes, int, Types]:
    """Return the pack, its seal, and the arrays' types with no rows, which all tiles share."""
    own = [name for name in tile.names if name not in ORDER_ARRAYS]
    arrays = {**tile.load(own).arrays, **order.load(ORDER_ARRAYS).arrays}
    position, ascending = arrays["position"], np.full(tile.meta["n"], -1)
    ascending[arrays["arrival"]] = position
    follows = np.array_equal(arrays["row"], position), (np.diff(ascending, prepend=-1) > 0).all()
    omit = [name for name, same in zip(_DERIVED, follows, strict=True) if same]
    return *encode(arrays, omit), types_of({name: array[:0] for name, array in arrays.items()})


class StoredTile(Bundle):
    def __init__(self, store: Handle, index: int, types: Types, n_rows: int, seal: int) -> None:
        types = {name: (dtype, [n_rows, *shape[1:]]) for name, (dtype, shape) in types.items()}
        self.pack, self.names = Pack(store, f"{TILE}{index}", types, seal), tuple(types)
        self.meta = {"n": n_rows}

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

    def _is_derived(self, name: str) -> bool:
        return name in _DERIVED and not self.pack.holds(name)

    def _derive(self, name: str) -> np.ndarray:
        position, out = self.read("position"), np.empty(self.meta["n"], self.pack.types[name][0])
        if name == "row":
            out[:] = position
        else:
            out[np.argsort(position)] = np.arange(len(out))
        return out
