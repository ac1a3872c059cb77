"""Why a partition's cells are missing. The notes travel with it, from the reader to the scan."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from .piles import Ends

_KEY, _ENDS = "dask_whiten_tally", "dask_whiten_ends"

#: The column that is true in the rows that fail ``where``. They count under no reason.
EXCLUDED = "<fails where>"

FILL = "with the fill value"
MASKED = "masked"
LISTED = "listed in na_values"
INVALID = "outside its valid range"
OUTSIDE = "outside the raster"
NO_LAYER = "at a time outside"  # which goes on to describe the layers


def note(frame: pd.DataFrame, name: Hashable, reason: str, cells: Any) -> None:
    """Note a reason for the rows where ``cells`` is true. The frame must be the reader's own."""
    if np.any(cells):
        packed = np.packbits(np.asarray(cells)).tobytes()  # pandas copies attrs, but not bytes
        frame.attrs[_KEY] = (*frame.attrs.get(_KEY, ()), (name, reason, packed))


def _notes(frame: pd.DataFrame) -> Iterator[tuple[Hashable, str, np.ndarray]]:
    for name, reason, packed in frame.attrs.get(_KEY, ()):
        cells = np.unpackbits(np.frombuffer(packed, np.uint8), count=len(frame))
        yield name, reason, cells.view(bool)


def rows_with(frame: pd.DataFrame, name: Hashable, reason: str) -> np.ndarray:
    """Say in which rows a column is missing for this reason."""
    found = np.zeros(len(frame), bool)
    for column, own, cells in _notes(frame):
        if (column, own) == (name, reason):
            found |= cells
    return found


def note_ends(frame: pd.DataFrame, name: Hashable, ends: Ends) -> None:
    """Note the extremes of the cells that a column was interpolated from, which it blurs."""
    frame.attrs[_ENDS] = {**frame.attrs.get(_ENDS, {}), name: ends}


def noted_ends(frame: pd.DataFrame, name: Hashable) -> Ends | None:
    return frame.attrs.get(_ENDS, {}).get(name)


def excluded(frame: pd.DataFrame) -> np.ndarray:
    """Say which rows fail ``where``."""
    return frame[EXCLUDED].to_numpy() if EXCLUDED in frame else np.zeros(len(frame), bool)


def reasons(frame: pd.DataFrame, name: Hashable) -> list[list]:
    """Return a column's [reason, count] pairs."""
    counts = (
        [reason, int(np.count_nonzero(cells & ~excluded(frame)))]
        for column, reason, cells in _notes(frame)
        if column == name
    )
    return [pair for pair in counts if pair[1]]


def concatenated(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Join partitions, and their notes."""
    if len(frames) == 1:
        return frames[0]
    whole, start = pd.concat(frames, ignore_index=True), 0
    found: dict[tuple[Hashable, str], np.ndarray] = {}
    for frame in frames:
        for name, reason, cells in _notes(frame):
            if (name, reason) not in found:
                found[name, reason] = np.zeros(len(whole), bool)
            found[name, reason][start : start + len(frame)] |= cells
        start += len(frame)
    whole.attrs = {}
    for key, cells in found.items():
        note(whole, *key, cells)
    return whole
