"""From per-tile results back to equal chunks of rows."""

from typing import NamedTuple

import numpy as np

from . import routing
from .bundle import Bundle, MemoryBundle, Section


class Output(NamedTuple):
    """One output array: some columns of the blocks that the tiles return."""

    columns: int | slice
    dtype: str = "float64"


def send_block(
    queries: Bundle, block: np.ndarray, chunk_rows: int, n_chunks: int
) -> MemoryBundle:
    """Send a block, whose rows are in order of arrival, towards its chunks."""
    arrays, arrival = {"block": block}, queries.read("arrival")
    for name in ("row", "position"):
        arrays[name] = np.empty(len(block), np.int64)
        arrays[name][arrival] = queries.read(name)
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
        return _cut(block, np.arange(start, stop), outputs)
    return _cut(arrays["block"].take(source, axis=0), arrays["row"][source], outputs)


def chunk_in_tile_order(found: list[Section], outputs: dict[str, Output]) -> dict[str, np.ndarray]:
    return _cut(routing.join(found, "block"), routing.join(found, "row"), outputs)


def _cut(block: np.ndarray, row: np.ndarray, outputs: dict[str, Output]) -> dict[str, np.ndarray]:
    chunk = {"row": row}
    for name, output in outputs.items():
        try:
            with np.errstate(over="raise"):
                chunk[name] = np.ascontiguousarray(block[:, output.columns], output.dtype)
        except FloatingPointError:
            raise ValueError(f"{name} has values too large for {output.dtype}.") from None
    return chunk
