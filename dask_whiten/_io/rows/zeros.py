"""Whether 0 is a value in a variable that declares it as its fill value.

In a quality flag, 0 says that all is well, yet some products declare it as their fill.
"""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..axis_names import words_of
from ..decoding import FILLS
from ..meaning import legend_of
from ..options import ReadOptions
from .selection import could_pass

_FLAG_WORDS = {"qc", "qa", "quality", "qual", "flag", "flags"}
_NO_DATA = re.compile(
    "no_?data|fill|missing|not_?(processed|available)|unclassified|unknown|undefined", re.I
)


def has_real_zeros(variable: xr.Variable, name: Hashable, options: ReadOptions) -> bool:
    """Say whether the cells that were decoded as missing are zeros. This is not for a target.

    Where ``where`` would let a 0 pass, and the file does not tell, only the caller can.
    """
    if not _has_zero_as_fill(variable.encoding) or 0 in options.sentinels(name):
        return False
    stated = None if options.as_numbers else _legend_has_zero(variable.attrs)
    if stated is not None:
        return stated
    if options.condition is None or not could_pass(options.condition, name, 0.0, options):
        return False
    if options.is_real(name) or _FLAG_WORDS & {*words_of(name)}:
        return True
    raise ValueError(
        f"{name!r} declares 0 as its fill value, and 0 could pass where= (--where). If 0 is a real "
        f"value, pass na_values={{{name!r}: []}} (--na-values=''). If it means missing, "
        f'add "and {name} != 0" to the condition.'
    )


def _has_zero_as_fill(encoding: Mapping[Any, Any]) -> bool:
    is_plain = (encoding.get("scale_factor", 1), encoding.get("add_offset", 0)) == (1, 0)
    fills = [fill for key in FILLS if (fill := encoding.get(key)) is not None]
    return is_plain and bool(fills) and not np.hstack(fills).any()


def _legend_has_zero(attrs: Mapping[Any, Any]) -> bool | None:
    """Say whether CF flags give 0 a meaning, or None if the variable has no such flags."""
    if "flag_masks" in attrs:
        return True
    meanings = legend_of(attrs)
    return 0 in meanings and not _NO_DATA.search(meanings[0]) if meanings else None
