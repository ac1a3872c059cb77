"""How the rows of a table map onto the grid they came from."""

import itertools
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from .._base.checks import PARTITION_ROWS
from .output.stored_type import Packing

_RECORD = "dask_whiten_grid"
#: The attribute of a saved grid whose chunks were all written, even those of only the fill value.
EVERY_CHUNK = "dask_whiten_every_chunk"
# What a coordinate's encoding says about its values, as against the layout of its file.
_KEPT_ENCODING = ("units", "calendar")
# Attributes that name another variable, which the frame may not have kept.
_REFERENCES = ("bounds", "climatology")


def slab_chunks(shape: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
    """Cut an array into partitions that are each contiguous in C order."""
    chunks, room = [], PARTITION_ROWS
    for length in reversed(shape):
        step = max(min(length, room), 1)
        whole, rest = divmod(length, step)
        chunks.append((step,) * whole + ((rest,) if rest or not whole else ()))
        room = room // step if step == length else 1
    return tuple(reversed(chunks))


class Stack(NamedTuple):
    """Name the dimensions of a grid whose layers all lie at the same places."""

    places: tuple[Hashable, ...]
    dates: tuple[Hashable, ...]  # one at most


@dataclass(frozen=True, eq=False)
class Grid:
    """Input position i is cell i of ``shape``, counted in C order.

    ``frame`` has the source's coordinates and attributes, and no data. ``mapping`` names the
    coordinate that describes the CRS.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    frame: xr.Dataset
    mapping: str | None = None
    attrs: Mapping[Hashable, Mapping[str, Any]] = field(default_factory=dict)  # by variable
    # Each variable's encoding in its file, and how each is to be packed in the output.
    stored: Mapping[Hashable, Mapping[str, Any]] = field(default_factory=dict)
    packings: Mapping[Hashable, Packing] = field(default_factory=dict)
    stack: Stack | None = None  # of an input, unless its places move or its cells have own times

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        """Chunks of the grid that are each a run of consecutive positions."""
        return slab_chunks(self.shape)

    @property
    def partition_sizes(self) -> list[int]:
        """Count the rows of each partition of the grid's table."""
        return list(map(math.prod, itertools.product(*self.chunks)))

    def save(self, store: Any, group: str | None = None) -> None:
        """Write the grid as a group of a Zarr store, with no pickles. Other files there stay."""
        frame = self._portable()
        record = {"dims": self.dims, "shape": self.shape, "mapping": self.mapping}
        frame.attrs.update({_RECORD: record, EVERY_CHUNK: True})
        frame.to_zarr(store, group=group, mode="a", consolidated=False, write_empty_chunks=True)

    @classmethod
    def load(cls, store: Any, group: str | None = None) -> "Grid":
        """Open a saved grid. Coordinates of several dimensions stay lazy."""
        frame = xr.open_zarr(store, group=group, consolidated=False)
        record = frame.attrs.pop(_RECORD)
        frame.attrs.pop(EVERY_CHUNK, None)
        frame = frame.set_coords(list(frame.data_vars))
        return cls(tuple(record["dims"]), tuple(record["shape"]), frame, record["mapping"])

    def to_dataset(
        self, columns: Mapping[str, da.Array], row: da.Array | None = None
    ) -> xr.Dataset:
        """Lay arrays onto the grid, lazily: 1-D, or of its shape. Cells without a row are NaN.

        ``row`` holds the ascending input positions of the values; None means every cell. When
        cells are skipped, the first position of each chunk of ``row`` is computed here.
        """
        length = next(iter(columns.values())).size
        if length > self.size or (row is None and length != self.size):
            raise ValueError(f"{length:,} values do not fit a grid of {self.size:,} cells.")
        dataset = self._portable()
        row = None if length == self.size else row
        starts = None if row is None else _first_positions(row)
        attrs = {} if self.mapping is None else {"grid_mapping": self.mapping}
        for name, values in columns.items():
            if name in dataset.variables or name in self.dims:
                raise ValueError(f"The grid already has a coordinate called {name!r}. Rename it.")
            described = {**self.attrs.get(name, {}), **attrs}
            cells = values if values.ndim > 1 else self.lay(values, row, starts)
            encoding = self.packings[name].encoding() if name in self.packings else None
            if "flag_values" in described:  # CF wants them in the variable's own type
                stored = encoding["dtype"] if encoding else cells.dtype
                described["flag_values"] = np.array(described["flag_values"], stored)
            dataset[name] = xr.Variable(self.dims, cells, described, encoding)
        return dataset

    def lay(self, values: da.Array, row: da.Array | None = None, starts: Any = None) -> da.Array:
        """Give one column the grid's shape. ``starts`` are the first of each chunk of ``row``."""
        if row is not None:
            values = values.rechunk(row.chunks)
        edges = np.cumsum((0, *values.chunks[0]))
        filled = np.flatnonzero(np.diff(edges))
        starts = edges[filled] if row is None else starts
        parts = values.to_delayed(optimize_graph=False)[filled]
        rows = edges[filled] if row is None else row.to_delayed(optimize_graph=False)[filled]
        dtype = values.dtype if row is None else np.promote_types(values.dtype, np.float32)
        blocks = np.empty([len(sizes) for sizes in self.chunks], dtype=object)
        start = 0
        shapes = itertools.product(*self.chunks)
        for index, shape in zip(np.ndindex(blocks.shape), shapes, strict=True):
            stop = start + math.prod(shape)
            near = slice(
                max(int(np.searchsorted(starts, start, "right")) - 1, 0),
                int(np.searchsorted(starts, stop)),
            )
            block = dask.delayed(_fill)(list(parts[near]), list(rows[near]), start, shape, dtype)
            blocks[index] = da.from_delayed(block, shape, dtype)
            start = stop
        return da.block(blocks.tolist())

    def _portable(self) -> xr.Dataset:
        """Copy the frame without the chunking, packing and compression of its source."""
        frame = self.frame.copy()
        chunks: dict[Hashable, Any] = dict(zip(self.dims, self.chunks, strict=True))
        for name, variable in list(frame.variables.items()):
            if variable.ndim > 1 or (variable.chunks and variable.ndim):
                sizes = {dim: max(chunks.get(dim, (-1,))) for dim in variable.dims}
                frame.coords[name] = variable.chunk(sizes)
        for name, variable in list(frame.variables.items()):
            if name == self.mapping and variable.dtype != np.int32:  # its value means nothing
                frame.coords[name] = xr.Variable((), np.int32(0), variable.attrs)
            elif variable.dtype.kind in "SU":  # Zarr has no settled type for text of one width
                text = variable.to_numpy()
                if text.dtype.kind == "S":
                    text = np.char.decode(text, errors="backslashreplace")
                frame.coords[name] = xr.Variable(variable.dims, text.astype(object), variable.attrs)
        for variable in frame.variables.values():
            # xarray cannot tell whether lazy times fit their units, so it chooses finer ones.
            kept = () if variable.chunks else _KEPT_ENCODING
            in_floats = str(variable.encoding.get("dtype")).startswith("float")
            variable.encoding = {k: v for k, v in variable.encoding.items() if k in kept}
            if in_floats and "units" in variable.encoding:  # times that may be fractions of a unit
                variable.encoding["dtype"] = np.float64
            variable.attrs = {
                key: value
                for key, value in variable.attrs.items()
                if key not in _REFERENCES or str(value) in frame.variables
            }
        frame.encoding = {}
        return frame


def _first_positions(row: da.Array) -> np.ndarray:
    firsts = row.map_blocks(_first, chunks=(tuple(min(size, 1) for size in row.chunks[0]),))
    return firsts.compute()


def _first(positions: np.ndarray) -> np.ndarray:
    return positions[:1].copy()


def _fill(
    parts: list[np.ndarray], rows: list[Any], start: int, shape: tuple[int, ...], dtype: np.dtype
) -> np.ndarray:
    """Fill one chunk of the grid. An integer in ``rows`` starts a run of positions."""
    cells = np.full(math.prod(shape), np.nan if dtype.kind == "f" else 0, dtype)
    for values, positions in zip(parts, rows, strict=True):
        if np.ndim(positions) == 0:
            positions = np.arange(positions, positions + len(values))
        low, high = np.searchsorted(positions, [start, start + cells.size])
        cells[positions[low:high] - start] = values[low:high]
    return cells.reshape(shape)
