"""HDF4 through pyhdf, with the grids of HDF-EOS."""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..._base.errors import require
from ..archives import on_disk
from ..decoding import HDF4_SCALING, as_number, decoded_group
from ..geometry import WGS84, parse_crs
from ..paths import File
from .tree import Tree, Window, lazy_variable

_LOCK = threading.Lock()  # the library is not safe in threads
_TYPES = {3: "u1", 5: "f4", 6: "f8", 20: "i1", 21: "u1", 22: "i2", 23: "u2", 24: "i4", 25: "u4"}
_IN_STORED_TYPE = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")
# MODIS reflectance and vegetation indices, which are near 1, may state the inverse of their scale.
_DIVIDING, _DIVISORS = r'"M[OY]D(09|13)\w*"', (10, 100, 1000, 10000)
# Its land temperatures add their offset after scaling, as CF does.
_ADDING = r'"M[OY]D(11|21)\w*"|(Grid|Swath)Name="\w*LST|"CF-'
_MODIS = r'"M[OYC]D\w+"'


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    module = require("pyhdf.SD", "hdf4", "Reading HDF4")
    with on_disk(file) as path, _LOCK:
        try:
            handle = module.SD(path)
            try:
                yield handle
            finally:
                handle.end()
        except (module.HDF4Error, ValueError) as error:
            raise ValueError(f"{file.url} is not a complete HDF4 file: {error}") from None


def hdf4_tree(file: File) -> Tree:
    """A grid has x and y. If there are several, each is a group."""
    with _opened(file) as handle:
        attrs, arrays = handle.attributes(), []
        for name, (dims, shape, kind, index) in handle.datasets().items():
            if kind in _TYPES:
                array = handle.select(index)
                arrays.append((name, dims, shape, _TYPES[kind], index, array.attributes()))
                array.endaccess()
    text = "".join(str(attrs.pop(key)) for key in sorted(attrs) if key.startswith("StructMeta"))
    grids = dict(_grids(text))
    core = [str(value) for key, value in attrs.items() if key.lower().startswith("coremeta")]
    names = (attrs.get("Conventions"), file.name.partition(".")[0])
    product = " ".join((*core, text, *(f'"{name}"' for name in names[: 1 if core else 2])))
    variables: dict[str, dict] = {path: {} for path in ("", *grids)}
    for name, dims, shape, dtype, index, stated in arrays:
        path = next((path for path in grids if f"XDim:{path}" in dims), "")
        own = [_dimension(dim, path) for dim in dims]
        variable = lazy_variable(own, shape, dtype, partial(_read, file, index))
        variable.attrs = _in_cf(stated, np.dtype(dtype), product)
        variables[path][name] = variable
    attrs = {key: value for key, value in attrs.items() if "Metadata" not in key}
    groups = {
        path: decoded_group(xr.Dataset(found, grids.get(path), attrs))
        for path, found in variables.items()
    }
    if len(grids) == 1 and not variables[""]:
        groups = {"": groups[next(iter(grids))]}
    return Tree.of(groups)


def _dimension(name: str, grid: str) -> str:
    own = {f"XDim:{grid}": "x", f"YDim:{grid}": "y"}.get(
        name, name.partition(":")[0] if grid else name
    )
    return re.sub(r"\W", "_", own).replace("fakeDim", "phony_dim_")


def _in_cf(stated: dict[str, Any], dtype: np.dtype, product: str) -> dict[str, Any]:
    """HDF4 unpacks by ``scale * (stored - offset)``, and CF by ``scale * stored + offset``.

    ``product`` is the text that tells which product a file is.
    """
    attrs = {k: v.rstrip("\0") if isinstance(v, str) else v for k, v in stated.items()}
    for key in attrs.keys() & _IN_STORED_TYPE:
        if not isinstance(attrs[key], str):
            attrs[key] = np.array(attrs[key]).astype(dtype)[()]
    if np.ndim(attrs.get("valid_range", 0)) and np.argmin(attrs["valid_range"]) > 0:
        del attrs["valid_range"]  # 0 to 255 for flags in signed bytes
    scale, offset = as_number(attrs.get("scale_factor", 1)), as_number(attrs.get("add_offset", 0))
    if any(each is None or np.ndim(each) for each in (scale, offset)):
        return attrs  # an error, if the variable is used
    attrs = {
        key: value for key, value in attrs.items() if key not in ("scale_factor", "add_offset")
    }
    scale = 1 / scale if scale in _DIVISORS and re.search(_DIVIDING, product) else scale
    if offset and not re.search(_ADDING, product):
        if "calibrated_nt" not in attrs and not re.search(_MODIS, product):
            # Some products add the offset after scaling instead, so the caller has to say.
            return attrs | dict(zip(HDF4_SCALING, (scale, offset), strict=True))
        offset = -scale * offset
    if (scale, offset) != (1, 0):
        attrs |= {"scale_factor": float(scale), "add_offset": float(offset)}
    return attrs


def _grids(text: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the name and the coordinates of each sinusoidal or geographic grid."""
    for block in re.split(r"(?=GridName=)", text)[1:]:
        fields = dict(reversed(re.findall(r"(\w+)=\(?\"?([^\n\")]*)", block)))
        corners = [fields.get(key, "") for key in ("UpperLeftPointMtrs", "LowerRightMtrs")]
        if not all("," in corner for corner in corners):
            continue
        edges = np.array([corner.split(",") for corner in corners], float)
        if fields.get("Projection") == "GCTP_SNSOID":
            radius, _, _, _, meridian, _, east, north = map(
                float, fields["ProjParams"].split(",")[:8]
            )
            proj = f"+proj=sinu +R={radius} +lon_0={_degrees(meridian)} +x_0={east} +y_0={north}"
            crs, units = parse_crs(proj).to_wkt(), ("m", "m")
        elif fields.get("Projection") == "GCTP_GEO":
            # Some products give plain degrees here.
            edges = edges if abs(edges).max() <= 360 else _degrees(edges)
            crs, units = WGS84, ("degrees_east", "degrees_north")
        else:
            continue
        coords: dict[str, Any] = {"spatial_ref": ((), 0, {"crs_wkt": crs, "spatial_ref": crs})}
        for axis, (start, stop), unit in zip("xy", edges.T, units, strict=True):
            size = int(fields[f"{axis.upper()}Dim"])
            centres = start + (np.arange(size) + 0.5) * (stop - start) / size
            coords[axis] = (axis, centres, {"units": unit})
        yield fields["GridName"], coords


def _degrees(packed: Any) -> Any:
    """HDF-EOS writes an angle as DDDMMMSSS."""
    size = np.abs(packed)
    return np.sign(packed) * (size // 1e6 + size % 1e6 // 1e3 / 60 + size % 1e3 / 3600)


def _read(file: File, index: int, window: Window) -> np.ndarray:
    with _opened(file) as handle:
        array = handle.select(index)
        try:
            return array.get([int(a) for a, _ in window], [int(b - a) for a, b in window])
        finally:
            array.endaccess()
