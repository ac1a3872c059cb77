"""Fill values, scaling and dates. xarray applies them, once their attributes are fit for it."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._base.errors import ignoring, require
from .meaning import as_number

#: Attributes that say why a variable cannot be used, or why its values may not be what they seem.
FAULT, DOUBT = "dask_whiten_fault", "dask_whiten_doubt"
SCALING, FILLS = ("scale_factor", "add_offset"), ("_FillValue", "missing_value")
_LIMITS = ("valid_range", "valid_min", "valid_max")
_OTHER_FILLS = ("FillValue", "MissingValue", "CodeMissingValue")  # of plain HDF5 products
#: A key that only the readers of NetCDF and HDF5 leave in a variable's encoding.
NETCDF_MARK = "original_shape"
_ABSOLUTE = "day as %Y%m%d.%f"  # the time unit of CDO and ICON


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
