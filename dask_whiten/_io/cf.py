"""The parts of the CF conventions that xarray leaves to its callers."""

from collections.abc import Hashable, Sequence
from typing import Any

import xarray as xr

from .._base.errors import require
from .geometry import AXIS_NAMES, parse_crs, with_unit

#: A grid mapping defines a system if it has one of these attributes.
DEFINING = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset"}
_ROLES = {
    "lon": {*AXIS_NAMES["lon"], "degrees_east", "degree_east", "degrees_e"},
    "lat": {*AXIS_NAMES["lat"], "degrees_north", "degree_north", "degrees_n"},
    "x": {*AXIS_NAMES["x"], "projection_x_coordinate", "grid_longitude"},
    "y": {*AXIS_NAMES["y"], "projection_y_coordinate", "grid_latitude"},
}
_EAST, _NORTH = (
    {f"degree{plural}{end}" for plural in ("", "s") for end in (f"_{word}", f"_{word[0]}", word[0])}
    for word in ("east", "north")
)
_METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1e3, "kilometer": 1e3, "kilometre": 1e3}
_RADIANS = {"rad": 1.0, "radian": 1.0, "microrad": 1e-6, "microradian": 1e-6}
_MOST_FALSE_ORIGIN = 5e7  # metres


def decoded(variable: xr.Variable) -> xr.Variable:
    """Apply the fill value and scaling of a variable that was opened without them."""
    if not _PACKING & variable.attrs.keys():
        return variable
    bare = variable.to_base_variable()  # which, unlike its data, stays lazy
    bare.encoding = {}
    return xr.decode_cf(xr.Dataset({"values": bare}), decode_timedelta=False).variables["values"]


def grid_mapping(dataset: xr.Dataset, used: Sequence[Hashable]) -> str | None:
    """Name the variable that describes the CRS, looking first at the variables in use."""
    for name in (*used, *dataset.data_vars):
        if (
            name in dataset.variables
            and (found := mapping_name(dataset.variables[name])) in dataset.variables
        ):
            return found
    return "spatial_ref" if "spatial_ref" in dataset.variables else None


def mapping_name(variable: xr.Variable) -> str:
    """Name the variable that would describe this one's CRS."""
    stated = variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping", ""))
    return str(stated).split(":")[0]


def _units(variable: xr.Variable | xr.DataArray) -> str:
    return str(variable.attrs.get("units", "")).strip().lower()


def axis_metres(axis: xr.Variable | xr.DataArray, mapping: dict[str, Any]) -> float | None:
    """Return the metres in a unit of a projected axis. A satellite's axes are scan angles."""
    units = _units(axis).removesuffix("s")
    if units in _RADIANS and "perspective_point_height" in mapping:
        return _RADIANS[units] * float(mapping["perspective_point_height"])
    return _METRES.get(units)


def mapping_crs(attrs: dict[str, Any], metres: float | None = None) -> str | None:
    """Return the WKT of a grid mapping, or None if it does not define a system.

    CF gives the false origin in the axes' unit, which is so many ``metres``.
    """
    if not attrs.keys() & DEFINING:
        return None
    pyproj = require("pyproj", "geo", "Reading a grid's coordinate reference system")
    origin = {k: float(attrs[k]) for k in ("false_easting", "false_northing") if k in attrs}
    # Some files give it in metres all the same, which shows in a size beyond the Earth's.
    if metres and all(abs(value) * metres < _MOST_FALSE_ORIGIN for value in origin.values()):
        attrs = attrs | {key: value * metres for key, value in origin.items()}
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


def horizontal_axes(dataset: xr.Dataset, name: Hashable | None = None) -> tuple[Any, Any] | None:
    """Find the x and y of a variable, or of any. Axes come before tables of every cell's place."""
    dims = {*(dataset if name is None else dataset[name]).dims}
    found: dict[str | None, list[Hashable]] = {}
    for own in sorted(dataset.variables, key=lambda own: own not in dataset.coords):
        variable = dataset.variables[own]
        if own != name and variable.ndim and {*variable.dims} <= dims:
            found.setdefault(role(own, variable), []).append(own)
    mapping = grid_mapping(dataset, [] if name is None else [name])
    is_mapped = mapping is not None and DEFINING & dataset[mapping].attrs.keys()
    pairs = [
        (found[x][0], found[y][0])
        for x, y in [("lon", "lat"), ("x", "y")][:: -1 if is_mapped else 1]
        if x in found and y in found
    ]
    return pairs[0] if pairs else None


def in_degrees(dataset: xr.Dataset, coords: dict) -> tuple[Hashable, Hashable] | None:
    """Return the requested coordinates whose units make them longitude and latitude."""
    east, north = (
        [name for name, own in coords.items() if _units(dataset[own]) in spellings]
        for spellings in (_EAST, _NORTH)
    )
    return (east[0], north[0]) if len(east) == len(north) == 1 else None


def reference(
    dataset: xr.Dataset, coords: dict, mapping: str | None
) -> tuple[str, tuple[Hashable, Hashable]] | tuple[None, None]:
    """Return the system, in the axes' own unit, and the requested coordinates that are its axes."""
    attrs = {} if mapping is None else dataset[mapping].attrs
    if (crs := mapping_crs(attrs)) is None:
        return None, None
    roles = {role(own, dataset[own]): name for name, own in coords.items()}
    system = parse_crs(crs)
    true_degrees = system.is_geographic and not system.is_derived
    for x, y in (("lon", "lat"), ("x", "y")) if true_degrees else (("x", "y"),):
        if x in roles and y in roles and coords[roles[x]] in dataset.variables:
            axis = dataset[coords[roles[x]]]
            metres = axis_metres(axis, attrs)
            if metres and system.is_projected:
                crs = with_unit(mapping_crs(attrs, metres) or crs, metres)
            elif _units(axis).removesuffix("s") in _METRES | _RADIANS:
                break
            return crs, (roles[x], roles[y])
    return None, None
