"""Why a partition's cells are missing. The counts travel with it, from the reader to the scan."""

from collections.abc import Hashable
from typing import SupportsInt

import pandas as pd

_KEY = "dask_whiten_tally"

FILL = "with the fill value"
MASKED = "masked"
LISTED = "listed in na_values"
INVALID = "outside its valid range"
#: These two count cells that are kept, although the column states a valid range.
KEPT_OUTSIDE = "kept outside"
KEPT_UNCHECKED = "kept unchecked"


def note(frame: pd.DataFrame, name: Hashable, reason: str, n_cells: SupportsInt) -> None:
    """Count cells of a column under a reason. The frame must be the reader's own."""
    if n_cells:
        frame.attrs[_KEY] = (*frame.attrs.get(_KEY, ()), (name, reason, int(n_cells)))


def reasons(frame: pd.DataFrame, name: Hashable) -> list[list]:
    """Return a column's [reason, count] pairs."""
    return [[reason, n] for column, reason, n in frame.attrs.get(_KEY, ()) if column == name]
