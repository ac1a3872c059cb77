"""From per-tile results back to equal chunks of rows."""

from typing import Any, NamedTuple

import numpy as np

from . import routing
from .bundle import Bundle, MemoryBundle, Section


class Output(NamedTuple):
    """One output array: some columns of the blocks that the tiles return."""

    columns: int | slice
    dtype: str = "float64"


def send_block(
    queries: Bundle | None, block: np.ndarray, chunk_rows: int, n_chunks: int
) -> MemoryBundle:
    """Send a block, whose rows are in order of arrival, towards its chunks."""
    arrays = {"block": block}
    for name in ("row", "position"):
        arrays[name] = np.empty(len(block), np.int64)
        if queries is not None:
            arrays[name][queries.read("arrival")] = queries.read(name)
    return routing.send(arrays, arrays["position"] // chunk_rows, n_chunks)


def chunk_in_input_order(
    senders: list[Bundle], group: int, start: int, stop: int, outputs: dict[str, Output]
) -> dict[str, np.ndarray]:
    """Positions that no tile returns are dropped rows that kept their place; they get NaN."""
    arrays = routing.receive(senders, group)
    source = np.full(stop - start, -1)
    source[arrays["position"] - start] = np.arange(len(arrays["position"]))
    if len(arrays["position"]) < stop - start:
        block = np.full((stop - start, arrays["block"].shape[1]), np.nan)
        block[arrays["position"] - start] = arrays["block"]
        return cut(block, np.arange(start, stop), outputs)
    return cut(arrays["block"].take(source, axis=0), arrays["row"][source], outputs)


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
