"""Fill values, scaling and dates. xarray applies them, once their attributes are fit for it.

A scale and an offset may have other names than CF's, or follow a rule that the file leaves open.
"""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._base.errors import ignoring, require
from .meaning import as_number
from .options import ONLY_HDF4, spell

#: Attributes that say why a variable cannot be used. A model of an earlier release bears a doubt.
FAULT, DOUBT = "dask_whiten_fault", "dask_whiten_doubt"
SCALING, FILLS = ("scale_factor", "add_offset"), ("_FillValue", "missing_value")
_LIMITS = ("valid_range", "valid_min", "valid_max")
_OTHER_FILLS = ("FillValue", "MissingValue", "CodeMissingValue")  # of plain HDF5 products
#: A key that only the readers of NetCDF and HDF5 leave in a variable's encoding.
NETCDF_MARK = "original_shape"
_ABSOLUTE = "day as %Y%m%d.%f"  # the time unit of CDO and ICON

#: Where the HDF4 reader leaves a scale and an offset whose rule it cannot tell.
HDF4_SCALING = ("hdf4_scale_factor", "hdf4_add_offset")
# Other conventions' names for a scale and for an offset, without case or separators.
_OTHER_SCALES = (
    *("slope", "scale", "scalefactor", "scalingfactor", "hdf4scalefactor"),
    *("reflectancescales", "radiancescales"),
)
_OTHER_OFFSETS = ("intercept", "offset", "addoff", "addoffset", "hdf4addoffset")


def decoded_group(raw: xr.Dataset) -> xr.Dataset:
    """Decode a file's group lazily. One variable's faults keep no other from being read."""
    raw = raw.drop_vars([name for name, v in raw.variables.items() if len({*v.dims}) < v.ndim])
    raw = raw.copy()
    for name, variable in raw.variables.items():
        variable.attrs = _usable(name, variable)
    for name in [name for name, v in raw.variables.items() if v.attrs.get("units") == _ABSOLUTE]:
        raw[name] = _from_absolute(raw.variables[name])
    try:
        return _decode(raw)
    except (ValueError, OverflowError):  # times such as "months since 1960" stay numbers
        return _decode(raw, {name: _has_dates(each) for name, each in raw.variables.items()})


def decoded(variable: xr.Variable, name: Hashable) -> xr.Variable:
    """Return a variable that is about to be used. It may have been opened without decoding."""
    if variable.attrs.keys() & {*SCALING, *FILLS}:
        bare = variable.to_base_variable()  # which, unlike its data, stays lazy
        bare.attrs = _usable(name, variable)
        bare.encoding = {k: v for k, v in variable.encoding.items() if k == NETCDF_MARK}
        variable = _decode(xr.Dataset({"values": bare})).variables["values"]
    if FAULT in variable.attrs:
        raise ValueError(f"{name!r} {variable.attrs[FAULT]}")
    return variable


def _decode(raw: xr.Dataset, dates: Any = True) -> xr.Dataset:
    with ignoring("", xr.SerializationWarning):
        return xr.decode_cf(raw, decode_times=dates, decode_timedelta=False)


def _from_absolute(variable: xr.Variable) -> xr.Variable:
    part, day = np.modf(variable.to_numpy().ravel())
    calendar = str(variable.attrs.get("calendar", "standard")).lower()
    if calendar not in ("standard", "gregorian", "proleptic_gregorian"):
        return _in_calendar(variable, day, part, calendar)
    dates = pd.to_datetime([f"{each:08.0f}" for each in day], format="%Y%m%d", errors="coerce")
    if dates.hasnans:
        return _no_dates(variable, calendar)
    times = (dates + pd.to_timedelta(np.rint(86400 * part), "s")).to_numpy()
    return xr.Variable(variable.dims, times.reshape(variable.shape))


def _in_calendar(variable: xr.Variable, day: Any, part: Any, calendar: str) -> xr.Variable:
    """Count days such as 20200230 from 1970, in a model's calendar."""
    cftime, units = require("cftime", "netcdf", "Reading a model calendar"), "days since 1970-01-01"
    try:
        whole = [(int(each // 10_000), int(each // 100 % 100), int(each % 100)) for each in day]
        dates = [cftime.datetime(*each, calendar=calendar) for each in whole]
    except ValueError:
        return _no_dates(variable, calendar)
    days = (cftime.date2num(dates, units, calendar) + part).reshape(variable.shape)
    return xr.Variable(variable.dims, days, {"units": units, "calendar": calendar})


def _no_dates(variable: xr.Variable, calendar: str) -> xr.Variable:
    fault = f"has days that the {calendar} calendar lacks. Give it the right calendar attribute."
    return xr.Variable(variable.dims, variable.data, {**variable.attrs, FAULT: fault})


def _has_dates(variable: xr.Variable) -> bool:
    try:
        _decode(xr.Dataset({"values": variable.to_base_variable()}))
    except (ValueError, OverflowError):
        return False
    return True


def _usable(name: Hashable, variable: xr.Variable) -> dict[Hashable, Any]:
    """Read the numbers that are written as text, and set aside what is no number."""
    attrs, kind = dict(variable.attrs), variable.dtype.kind
    if kind not in "fiu":
        return {key: value for key, value in attrs.items() if key not in SCALING}
    others = [attrs[key] for key in _OTHER_FILLS if key in attrs]
    if others and not attrs.keys() & {*FILLS}:
        attrs["missing_value"] = others[0]
    for key in attrs.keys() & {*FILLS, *_LIMITS}:
        value = as_number(attrs.pop(key))
        if value is not None and kind == "f" and key in FILLS:
            with np.errstate(over="ignore"):  # a cell equals it only in the cell's own precision
                attrs[key] = np.asarray(value, variable.dtype)[()]
        elif value is not None:
            attrs[key] = value
    for key in [key for key in reversed(SCALING) if key in attrs]:
        value = as_number(stated := attrs.pop(key))
        if value is not None and np.size(value) == 1 and _scales(key, np.ravel(value)[0]):
            attrs[key] = float(value) if type(value) is int else value
        else:
            attrs[FAULT] = (
                f"cannot be unpacked, because its {key} is {np.asarray(stated).tolist()!r}, and "
                "not one number. Correct or remove that attribute."
            )
    return attrs


def _scales(key: str, value: float) -> bool:
    return bool(np.isfinite(value) and (value != 0 or key == "add_offset"))


def unpacked(variable: xr.Variable, name: Hashable, packing: str | None) -> xr.Variable:
    """Decode a variable, and apply a scale and an offset that have other names than CF's.

    ``packing`` is the caller's rule for those. With none, the file must leave no doubt of it.
    """
    variable = decoded(variable, name)
    if DOUBT in variable.attrs and packing != ONLY_HDF4:
        raise ValueError(f"{name!r} {variable.attrs[DOUBT]}")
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
