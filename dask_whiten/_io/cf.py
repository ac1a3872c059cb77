"""The parts of the CF conventions that xarray leaves to its callers."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._base.errors import require
from .geometry import parse_crs

_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset"}
# What NetCDF returns for floats that were never written, in a variable with no fill value.
_UNWRITTEN = 9.969209968386869e36
_ROLES = {
    "lon": {"lon", "long", "longitude", "degrees_east", "degree_east", "degrees_e"},
    "lat": {"lat", "latitude", "degrees_north", "degree_north", "degrees_n"},
    "x": {"x", "easting", "projection_x_coordinate", "grid_longitude"},
    "y": {"y", "northing", "projection_y_coordinate", "grid_latitude"},
}
_RESCALED_UNITS = ("km", "kilomet", "rad", "microrad")


def decoded(variable: xr.Variable) -> xr.Variable:
    """Apply the fill value and scaling of a variable that was opened without them."""
    if not _PACKING & variable.attrs.keys():
        return variable
    bare = xr.Variable(variable.dims, variable.data, variable.attrs)
    return xr.decode_cf(xr.Dataset({"values": bare}), decode_timedelta=False).variables["values"]


def valid_limits(variable: xr.Variable) -> tuple[float, float] | None:
    """Return the range outside which a decoded variable's values are missing."""
    attrs, encoding = variable.attrs, variable.encoding
    # Arithmetic drops the encoding, and keeps attributes that then no longer hold.
    if "dtype" not in encoding or variable.dtype.kind not in "fiu":
        return None
    stated = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
    if np.shape(stated) != (2,) or any(isinstance(limit, str) for limit in stated):
        return None
    stored = np.dtype(encoding["dtype"])
    limits = np.array([np.nan if limit is None else limit for limit in stated], dtype=np.float64)
    limits = np.where(np.isnan(limits), [-np.inf, np.inf], limits)
    if stored.kind == "f":
        with np.errstate(over="ignore"):
            limits = limits.astype(stored).astype(np.float64)
    elif str(encoding.get("_Unsigned")).lower() == "true":
        limits[np.isfinite(limits) & (limits < 0)] += 2.0 ** (8 * stored.itemsize)
    # Limits of the stored type are in stored units; others are in the unpacked ones.
    is_float = any(isinstance(limit, float | np.floating) for limit in stated)
    if (stored.kind == "f") == is_float:
        limits += [0, 0] if is_float else [-0.5, 0.5]
        limits = np.sort(limits * encoding.get("scale_factor", 1) + encoding.get("add_offset", 0))
    elif stored.kind != "f":
        limits += np.array([-0.5, 0.5]) * abs(encoding.get("scale_factor", 0))
    return float(limits[0]), float(limits[1])


def cell_values(values: np.ndarray, limits: tuple[float, float] | None) -> np.ndarray:
    """Mask invalid cells, and turn the dates of a model calendar into days since 1970."""
    if values.dtype.kind == "O" and values.size and hasattr(values.flat[0], "calendar"):
        cftime = require("cftime", "netcdf", "Reading a model calendar")
        return np.asarray(cftime.date2num(values, "days since 1970-01-01"), dtype=np.float64)
    if limits is None:
        return values
    invalid = (values < limits[0]) | (values > limits[1])
    if values.dtype.kind == "f" and values.itemsize >= 4:
        invalid |= values == _UNWRITTEN
    return np.where(invalid, np.nan, values) if invalid.any() else values


def grid_mapping(dataset: xr.Dataset, used: Sequence[Hashable]) -> str | None:
    """Name the variable that describes the CRS, looking first at the variables in use."""
    for name in (*used, *dataset.data_vars):
        variable = dataset[name]
        mapping = variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping"))
        if isinstance(mapping, str) and mapping.split(":")[0] in dataset.variables:
            return mapping.split(":")[0]
    return "spatial_ref" if "spatial_ref" in dataset.variables else None


def mapping_crs(attrs: dict[str, Any]) -> str | None:
    """Return the WKT of a grid mapping, or None if it does not define a system."""
    if not attrs.keys() & {"crs_wkt", "spatial_ref", "grid_mapping_name"}:
        return None
    pyproj = require("pyproj", "geo", "Reading a grid's coordinate reference system")
    try:
        return pyproj.CRS.from_cf(attrs).to_wkt()
    except (pyproj.exceptions.CRSError, KeyError):
        return None


def role(name: Hashable, variable: xr.Variable | xr.DataArray) -> str | None:
    """Say whether a coordinate is 'lon', 'lat', 'x' or 'y'."""
    attrs = variable.attrs
    for hint in (attrs.get("standard_name"), attrs.get("units"), name, attrs.get("axis")):
        for found, spellings in _ROLES.items():
            if str(hint).lower() in spellings:
                return found
    return None


def crs_axes(dataset: xr.Dataset, coords: dict, crs: str) -> tuple[Hashable, Hashable] | None:
    """Return the requested coordinates that are x and y in ``crs``, if two of them are."""
    roles = {role(own, dataset[own]): name for name, own in coords.items()}
    system = parse_crs(crs)
    true_degrees = system.is_geographic and not system.is_derived
    for x, y in (("lon", "lat"), ("x", "y")) if true_degrees else (("x", "y"),):
        if x in roles and y in roles and coords[roles[x]] in dataset.variables:
            units = str(dataset[coords[roles[x]]].attrs.get("units", "")).lower()
            return None if units.startswith(_RESCALED_UNITS) else (roles[x], roles[y])
    return None
