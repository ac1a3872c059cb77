"""A scale and an offset under other names than CF's, or under a rule that a file leaves open."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .decoding import SCALING, decoded
from .meaning import as_number
from .options import ONLY_HDF4, spell

#: Where the HDF4 reader leaves a scale and an offset whose rule it cannot tell.
HDF4_SCALING = ("hdf4_scale_factor", "hdf4_add_offset")
# Other conventions' names for a scale and for an offset, without case or separators.
_OTHER_SCALES = (
    *("slope", "scale", "scalefactor", "scalingfactor", "hdf4scalefactor"),
    *("reflectancescales", "radiancescales"),
)
_OTHER_OFFSETS = ("intercept", "offset", "addoff", "addoffset", "hdf4addoffset")


def unpacked(variable: xr.Variable, name: Hashable, packing: str | None) -> xr.Variable:
    """Decode a variable, and apply a scale and an offset that have other names than CF's.

    ``packing`` is the caller's rule for those. With none, the file must leave no doubt of it.
    """
    variable = decoded(variable, name)
    scales = _stated_as(_OTHER_SCALES, 1, variable)
    offsets = _stated_as(_OTHER_OFFSETS, 0, variable)
    if not (scales or offsets) or variable.encoding.keys() & {*SCALING}:
        return variable
    if packing == ONLY_HDF4:
        packing = "hdf4" if HDF4_SCALING[1] in offsets else "none"
    if packing == "none":
        return variable
    factors = np.hstack([*scales.values()] or [1])
    shifts = np.hstack([*offsets.values()] or [0])
    is_single = len(factors) == len(shifts) == 1 and factors[0] != 0
    if not is_single or not (packing or _is_plainly_cf(variable, scales, offsets)):
        raise _unknown_packing(name, scales | offsets, is_single)
    scale, offset = float(factors[0]), float(shifts[0])
    rules = {"hdf4": (scale, -scale * offset), "divide": (1 / scale, offset)}
    bare = variable.to_base_variable()
    attrs = {key: value for key, value in variable.attrs.items() if key not in scales | offsets}
    scaling = dict(zip(SCALING, rules.get(packing or "cf", (scale, offset)), strict=True))
    bare.attrs = attrs | scaling
    result = decoded(bare, name)
    result.encoding = {"dtype": variable.dtype} | variable.encoding | scaling
    return result


def _stated_as(names: tuple[str, ...], neutral: int, variable: xr.Variable) -> dict[Any, Any]:
    """Return the attributes of these names that would change the values."""
    found = {}
    for key, value in variable.attrs.items():
        if re.sub("[^a-z0-9]", "", str(key).lower()) in names and variable.dtype.kind in "fiu":
            numbers = np.ravel(as_number(value))
            if numbers.dtype.kind in "fiu" and (numbers != neutral).any():
                found[key] = pd.unique(numbers)
    return found


def _is_plainly_cf(variable: xr.Variable, scales: dict[Any, Any], offsets: dict[Any, Any]) -> bool:
    """Say whether stored whole numbers can only be meant as ``stored * scale + offset``.

    Floats may be unpacked already, a scale above 1 may divide, an offset may come first, and a
    bare "scale" may be the size of a cell.
    """
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    if stored.kind == "f" or str(variable.attrs.get("Scaling", "linear")).lower() != "linear":
        return False
    is_line = {str(key).lower() for key in (*scales, *offsets)} <= {"slope", "intercept"}
    is_slope = [str(key).lower() for key in scales] == ["slope"]
    is_factor = all(0 < s[0] < 1 and str(key).lower() != "scale" for key, s in scales.items())
    return is_line or is_slope or (is_factor and not offsets)


def _unknown_packing(name: Hashable, stated: dict[Any, Any], is_single: bool) -> ValueError:
    shown = " and ".join(f"{str(k).removeprefix('hdf4_')} = {v[0]:g}" for k, v in stated.items())
    remedy = "They differ from band to band, or contradict each other, so unpack it yourself."
    if is_single:
        remedy = (
            f"Look up the product's rule, and name it, as in {spell('packing', 'cf')}: 'cf' is "
            "stored * scale + offset, 'hdf4' is (stored - offset) * scale, and 'divide' is "
            "stored / scale + offset."
        )
    return ValueError(
        f"{name!r} states {shown}, but not how to apply that. {remedy} "
        f"To keep the stored values, pass {spell('packing', 'none')}."
    )
