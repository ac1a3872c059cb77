"""A batch of queries with its finished neighbour sets, and the rows that they point to."""

import functools

import numpy as np

from ..._compute.solve import padded_values
from .boxes import Boxes
from .bundle import Bundle, MemoryBundle, Section, join, offsets_of
from .chunks import as_items


class Neighborhood:
    """What a one-tile computation sees after the halo exchange. Arrays are read on demand.

    Attributes
    ----------
    queries
        The rows that were searched for, with ``coords``, ``values``, ``row``, ``position`` and
        ``arrival``. It is the home tile itself unless they are new points.
    neighbors
        (queries, m) indices into `known`, nearest first and padded with -1.
    sets
        What a solve takes: the same, unless the queries share their neighbours in `Boxes`.
    """

    is_pooled = False  # `known` has "pooled" means in place of "values"

    def __init__(
        self,
        index: int,
        searched: Bundle,
        linked: Bundle,
        home: Bundle,
        owners: list[Bundle],
        batch: Bundle | None,
        drop_self: bool,
    ) -> None:
        """An owner is a whole tile or, as `export` cuts it out, some rows with their ``slots``."""
        self._searched, self._linked, self._drop_self = searched, linked, drop_self
        self.index, self._home, self._owners = index, home, owners
        self.queries = home if batch is None else batch
        self.n_queries: int = self.queries.meta["n"]
        self.n_known: int = home.meta["n"] + linked.meta["offsets"][-1]

    def __sizeof__(self) -> int:
        """Give a large size, so that Dask does not take it for cheap to move."""
        held = {self._searched, self._linked, self._home, self.queries, *self._owners}
        return sum(bundle.__sizeof__() for bundle in held)

    @functools.cached_property
    def _halo(self) -> list[np.ndarray]:
        return np.split(self._linked.read("slots"), self._linked.meta["offsets"][1:])[:-1]

    @property
    def neighbors(self) -> np.ndarray:
        found, rows = self._searched.read("neighbors"), self._linked.read("rows")
        if len(rows):
            # This may be the bundle's own memory. Every reader writes the same there.
            found[rows] = self._linked.read("neighbors")
        if not self._drop_self:
            return found
        # In a pile of coincident points a row may miss its own set; the farthest then goes.
        drop = found == np.arange(len(found))[:, None]
        drop[:, -1] |= ~drop.any(axis=1)
        return found[~drop].reshape(len(found), -1)

    @property
    def sets(self) -> np.ndarray | Boxes:
        return self.neighbors

    @property
    def n_home(self) -> int:
        """The known rows that are the home tile's."""
        return self._home.meta["n"]

    def known(self, name: str) -> np.ndarray:
        """Return the home tile's array ``name``, then its halo's.

        ``values`` come padded for the solve.
        """
        template = self._home.read(name, 0, 0)
        if name == "values":
            out = padded_values(self.n_known, template.shape[1])
        else:
            out = np.empty((self.n_known, *template.shape[1:]), template.dtype)
        at = self._home.meta["n"]
        self._home.read_into(name, 0, out[:at])
        for owner, slots in zip(self._owners, self._halo, strict=True):
            rows = np.searchsorted(owner.read("slots"), slots) if "offsets" in owner.meta else slots
            out[at : at + len(slots)] = owner.take(name, rows)
            at += len(slots)
        return out

    @property
    def is_new(self) -> bool:
        return self.queries is not self._home

    @property
    def own(self) -> slice:
        """Where the queries are among the known rows, unless they are new."""
        return slice(self.n_queries)

    def by_arrival(self, block: np.ndarray) -> np.ndarray:
        """Reorder one row for each query into the order that `map_neighborhoods` returns."""
        out = np.empty(block.shape, block.dtype)
        as_items(out)[self.queries.read("arrival")] = as_items(np.ascontiguousarray(block))
        return out


class Part(Neighborhood):
    """Some ascending ``rows`` of a neighbourhood's queries, with all of its known rows."""

    def __init__(self, index: int, whole: Neighborhood, rows: slice | np.ndarray) -> None:
        self._whole, self._rows = whole, rows
        self.index, self.n_known, self.is_pooled = index, whole.n_known, whole.is_pooled
        self.n_queries = rows.stop - rows.start if isinstance(rows, slice) else len(rows)

    neighbors = property(lambda self: self._whole.neighbors[self._rows])
    is_new = property(lambda self: self._whole.is_new)
    own = property(lambda self: self._rows)

    @functools.cached_property
    def sets(self) -> np.ndarray | Boxes:
        sets = self._whole.sets
        return sets.of_queries(self._rows) if isinstance(sets, Boxes) else sets[self._rows]

    @functools.cached_property
    def queries(self) -> Bundle:  # type: ignore[override]
        return some_rows(self._whole.queries, self._rows)

    def known(self, name: str) -> np.ndarray:
        return self._whole.known(name)

    def __sizeof__(self) -> int:
        return self._whole.__sizeof__()


def some_rows(tile: Bundle, rows: slice | np.ndarray) -> MemoryBundle:
    """Return some rows as a tile of their own, in which ``arrival`` counts only them."""
    if isinstance(rows, slice):
        arrays = {name: tile.read(name, rows.start, rows.stop) for name in tile.names}
    else:
        arrays = {name: tile.read(name).take(rows, axis=0) for name in tile.names}
    is_mine = np.zeros(tile.meta["n"], bool)
    is_mine[arrays["arrival"]] = True
    arrays["arrival"] = (np.cumsum(is_mine, dtype=np.int32) - 1).take(arrays["arrival"])
    return MemoryBundle(arrays, {"n": len(arrays["arrival"])})


def part_of(n_rows: int, k: int, n_parts: int) -> slice:
    return slice(n_rows * k // n_parts, n_rows * (k + 1) // n_parts)


def export(tile: Bundle, head: np.ndarray, groups: list[list[Section]]) -> MemoryBundle:
    """Make a sender of the rows of ``tile`` at each group's ``slots``, and then its ``head``."""
    slots = [*(np.unique(join(group, "slots")) for group in groups), np.sort(head)]
    rows = np.concatenate(slots)
    arrays = {name: tile.read(name).take(rows, axis=0) for name in tile.names}
    offsets = offsets_of(map(len, slots)).tolist()
    return MemoryBundle({**arrays, "slots": rows}, {"offsets": offsets})


def neighbor_rows(hood: Neighborhood) -> np.ndarray:
    """Return the input positions of each query's neighbours."""
    return hood.by_arrival(np.append(hood.known("row"), -1)[hood.neighbors])
