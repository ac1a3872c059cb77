"""Bundles in fewer bytes, for a disk or a network. Readers get back what was put in."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._compute.packing import MOST_ROWS, pack, unpack
from .bundle import Bundle, MemoryBundle
from .pages import Paged

_PACKED = "packed"
_PARTS = ("places", "marks", "pages")


def shrink(bundle: Bundle) -> MemoryBundle:
    """Pack for `Compact`, with narrow integers, packed sets, and ``row`` only if it differs."""
    given = {name: bundle.read(name) for name in bundle.names}
    arrays: dict[str, np.ndarray] = {}
    forms = {}
    for name, array in given.items():
        source, form = name, array.dtype.str
        if array.dtype.kind != "i" or not array.size:
            arrays[name] = array
        elif name == "row" and np.array_equal(array, given.get("position", ())):
            source = "position"
        elif name == "neighbors" and array.dtype == np.int32 and array.max() < MOST_ROWS:
            form = _PACKED
            arrays.update(zip((f"{name}.{part}" for part in _PARTS), pack(array), strict=True))
        elif array.min() >= 0:
            arrays[name] = array.astype(np.min_scalar_type(array.max()), copy=False)
        else:
            arrays[name] = array
        forms[name] = [source, form]
    return MemoryBundle(arrays, {"forms": forms, "meta": bundle.meta})


class Compact(Bundle):
    def __init__(self, stored: Bundle) -> None:
        self.stored, self.meta, self._forms = stored, stored.meta["meta"], stored.meta["forms"]
        self.names, self.is_remote = tuple(self._forms), stored.is_remote

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        source, form = self._forms[name]
        if form != _PACKED:
            return self.stored.read(source, start, stop).astype(form, copy=False)
        found = unpack(*(self.stored.read(f"{name}.{part}") for part in _PARTS))
        return found if (start, stop) == (0, None) else found[start:stop]

    def take(self, name: str, rows: np.ndarray) -> np.ndarray:
        source, form = self._forms[name]
        if form == _PACKED:
            return self.read(name).take(rows, axis=0)
        return self.stored.take(source, rows).astype(form, copy=False)

    def read_into(self, name: str, start: int, out: np.ndarray) -> None:
        if out.dtype.kind == "f" and self._forms[name][1] == out.dtype.str:
            self.stored.read_into(name, start, out)
        else:
            super().read_into(name, start, out)

    def rows(self, start: int, stop: int, names: Iterable[str], meta: dict[str, Any]) -> "Compact":
        """Return a copy of some rows of arrays that are not packed, as narrow as they are here."""
        forms = {name: self._forms[name] for name in names}
        arrays = {source: self.stored.read(source, start, stop) for source, _ in forms.values()}
        return Compact(Paged(arrays, {"forms": forms, "meta": meta}))

    def __sizeof__(self) -> int:
        return self.stored.__sizeof__()
