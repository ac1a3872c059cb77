"""The parts of the CF conventions that xarray leaves to its callers."""

import itertools
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._base.errors import ignoring, require
from .decoding import decoded
from .degrees import AXIS_NAMES, guessed_axes
from .geometry import WGS84, parse_crs, with_unit

#: A grid mapping defines a system if it has one of these attributes.
DEFINING = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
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
_METRES = {
    **dict.fromkeys(("m", "meter", "metre"), 1.0),
    **dict.fromkeys(("km", "kilometer", "kilometre"), 1e3),
    **dict.fromkeys(("ft", "foot", "feet"), 0.3048),
    **dict.fromkeys(("us_survey_foot", "us_survey_feet", "us survey foot"), 1200 / 3937),
}
_RADIANS = {"rad": 1.0, "radian": 1.0, "microrad": 1e-6, "microradian": 1e-6}
_MOST_FALSE_ORIGIN = 5e7  # metres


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
    if multiple := re.fullmatch(r"(\d+\.?\d*) ?(\D+)", units):  # such as "100 km"
        return float(multiple[1]) * _METRES[multiple[2]] if multiple[2] in _METRES else None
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


def described(crs: str | None) -> dict[str, Any]:
    """Return the attributes of a grid mapping, and the one that GDAL reads.

    pyproj gives each parameter in its own unit, and CF wants degrees and the axes' unit.
    """
    if crs is None:
        return {}
    if crs == WGS84:
        return {"grid_mapping_name": "latitude_longitude", "crs_wkt": crs, "spatial_ref": crs}
    system = parse_crs(crs)
    plain = system.to_2d().source_crs if system.is_bound else system.to_2d()
    record, unit = plain.to_json_dict(), system.axis_info[0].unit_conversion_factor
    sizes = {"angular": np.pi / 180, "linear": unit}
    stated = plain.coordinate_operation.params if plain.coordinate_operation else ()
    for entry, given in zip(
        record.get("conversion", {}).get("parameters", ()), stated, strict=False
    ):
        size = sizes.get(given.unit_category)
        if size and not np.isclose(given.unit_conversion_factor, size, rtol=1e-12, atol=0):
            # Only the number is read, so its unit's name may stay.
            entry["value"] = given.value * given.unit_conversion_factor / size
    with ignoring("", UserWarning):  # of parameters that CF lacks, which the WKT has
        attrs = {**system.to_cf(), **parse_crs(record).to_cf(), "crs_wkt": system.to_wkt()}
    if (meridian := system.prime_meridian) is not None and meridian.longitude:
        radians = meridian.longitude * meridian.unit_conversion_factor
        attrs["longitude_of_prime_meridian"] = float(np.degrees(radians))
    return {**attrs, "spatial_ref": crs}


def role(name: Hashable, variable: xr.Variable | xr.DataArray) -> str | None:
    """Say whether a coordinate is 'lon', 'lat', 'x' or 'y'."""
    attrs = variable.attrs
    for hint in (attrs.get("standard_name"), attrs.get("units"), name, attrs.get("axis")):
        for found, spellings in _ROLES.items():
            if str(hint).lower() in spellings:
                return found
    return None


def horizontal_axes(dataset: xr.Dataset, name: Hashable | None = None) -> tuple[Any, Any] | None:
    """Find the x and y of a variable, or those of the most variables.

    Axes come before tables of every cell's place.
    """
    dims = {*(dataset if name is None else dataset[name]).dims}
    variables, found = dataset.variables, dict[str | None, list[Hashable]]()
    for own in sorted(variables, key=lambda own: own not in dataset.coords):
        if own != name and variables[own].ndim and {*variables[own].dims} <= dims:
            found.setdefault(role(own, variables[own]), []).append(own)
    mapping = grid_mapping(dataset, [] if name is None else [name])
    is_mapped = mapping is not None and DEFINING & dataset[mapping].attrs.keys()
    kinds = [
        list(itertools.product(found.get(x, ()), found.get(y, ())))
        for x, y in [("lon", "lat"), ("x", "y")][:: -1 if is_mapped else 1]
    ]
    kinds.append(guessed_axes([own for names in found.values() for own in names], ("lon", "lat")))
    values = [{*each.dims} for own, each in dataset.data_vars.items() if role(own, each) is None]

    def merit(pair: tuple[Hashable, Hashable]) -> tuple[bool, int, bool]:
        x, y = (variables[own].dims for own in pair)
        n_placed = sum({*x, *y} <= own for own in values)
        return x == y or len(x) == len(y) == 1, n_placed, bool(guessed_axes(pair))

    return next((max(pairs, key=merit) for pairs in kinds if pairs), None)


def in_radians(dataset: xr.Dataset, names: Sequence[Hashable]) -> list[Hashable]:
    """Return the longitude and latitude among ``names``, if their units are radians."""
    stated = [name for name in names if _units(dataset[name]) in ("rad", "radian", "radians")]
    roles = {role(name, dataset[name]): name for name in stated}
    if "lon" in roles and "lat" in roles:
        return [roles["lon"], roles["lat"]]
    return list(next(iter(guessed_axes(stated, ("lon", "lat"))), ()))


def with_degrees(dataset: xr.Dataset, names: Sequence[Hashable]) -> xr.Dataset:
    """Convert a longitude and a latitude in radians, lazily. A grid's outputs then have degrees."""
    for name, way in zip(in_radians(dataset, names), ("east", "north"), strict=False):
        variable = decoded(dataset.variables[name], name)
        radians = variable.to_numpy() if name in dataset.indexes else variable.chunk("auto").data
        degrees = np.degrees(radians.astype(np.float64))
        if way == "north":  # single precision rounds a pole upwards
            degrees = np.where(abs(abs(degrees) - 90) < 1e-5, 90 * np.sign(degrees), degrees)
        attrs = {k: v for k, v in variable.attrs.items() if k in ("long_name", "standard_name")}
        new = {name: xr.Variable(variable.dims, degrees, attrs | {"units": f"degrees_{way}"})}
        dataset = dataset.assign_coords(new) if name in dataset.coords else dataset.assign(new)
    return dataset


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
