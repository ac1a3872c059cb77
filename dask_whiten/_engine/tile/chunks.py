"""From per-tile results back to equal chunks of rows."""

from typing import Any, NamedTuple

import numpy as np

from ..._compute.random import shuffled
from . import routing
from .bundle import Bundle, MemoryBundle, Section, each
from .pages import own_pages

_STEP = 4096


class Output(NamedTuple):
    """One output array: some columns of the blocks that the tiles return."""

    columns: int | slice
    dtype: str = "float64"


def send_block(
    queries: Bundle | None, block: np.ndarray, chunk_rows: int, n_chunks: int, n_shuffled: int = 0
) -> MemoryBundle:
    """Send a block, whose rows are in order of arrival, towards its chunks.

    With ``n_shuffled``, which is the number of all rows, they go to their random positions.
    """
    arrays = {"block": block}
    for name in ("row", "position"):
        arrays[name] = np.empty(len(block), np.int64)
        if queries is not None:
            arrays[name][queries.read("arrival")] = queries.read(name)
    if n_shuffled:
        arrays["position"] = shuffled(arrays["position"], n_shuffled)
    return routing.send(arrays, arrays["position"] // chunk_rows, n_chunks)


def chunk_by_position(
    senders: list[Bundle], group: int, start: int, stop: int, outputs: dict[str, Output]
) -> dict[str, np.ndarray]:
    """Positions that no tile returns are dropped rows that kept their place; they get NaN."""
    found, n = routing.sections(senders, group), stop - start
    chunk = cut(found[0][0].read("block", 0, 0), np.empty(0, np.int64), outputs)
    chunk = {name: own_pages((n, *none.shape[1:]), none.dtype) for name, none in chunk.items()}
    if sum(high - low for _, low, high in found) < n:
        for name, array in chunk.items():
            array[...] = np.arange(start, stop) if name == "row" else np.nan

    def fill(section: Section) -> None:
        sender, low, high = section
        block, row, position = (
            sender.read(name, low, high) for name in ("block", "row", "position")
        )
        for first in range(0, high - low, _STEP):  # a few rows stay in cache for every output
            rows = slice(first, first + _STEP)
            at = position[rows] - start
            for name, values in cut(block[rows], row[rows], outputs).items():
                as_items(chunk[name])[at] = as_items(values)

    each(fill, found, found[0][0].is_remote)
    return chunk


def as_items(array: np.ndarray) -> np.ndarray:
    """Return one item for each row, which NumPy moves much faster than it does a short row."""
    if array.ndim == 1 or not array.size:
        return array
    return array.view(f"V{array.itemsize * array.shape[1]}")[:, 0]


def side_by_side(columns: list[np.ndarray], n: int) -> np.ndarray:
    """Stack columns like `numpy.column_stack`, but a few rows at a time, which stay in cache."""
    columns = [own[:, None] if own.ndim == 1 else own for own in columns]
    out = np.empty((n, sum(own.shape[1] for own in columns)))
    for first in range(0, n if columns else 0, _STEP // 4):
        rows = slice(first, first + _STEP // 4)
        np.concatenate([own[rows] for own in columns], axis=1, out=out[rows])
    return out


def in_order_of_arrival(parts: list[Bundle]) -> MemoryBundle:
    """Join the blocks of the parts of one tile."""
    arrays = routing.receive(parts, 0)
    order = np.argsort(arrays["position"], kind="stable")
    return MemoryBundle({name: array.take(order, axis=0) for name, array in arrays.items()})


def chunk_in_tile_order(found: list[Section], outputs: dict[str, Output]) -> dict[str, np.ndarray]:
    return cut(routing.join(found, "block"), routing.join(found, "row"), outputs)


def cut(block: np.ndarray, row: np.ndarray, outputs: dict[str, Output]) -> dict[str, np.ndarray]:
    chunk = {
        name: cast(name, block[:, columns], dtype) for name, (columns, dtype) in outputs.items()
    }
    return {**chunk, "row": row}


def cast(name: str, values: np.ndarray, dtype: Any) -> np.ndarray:
    try:
        with np.errstate(over="raise"):
            return np.ascontiguousarray(values, dtype)
    except FloatingPointError:
        raise ValueError(f"{name} has values too large for {dtype}. Use float64.") from None
