"""GRIB. cfgrib sorts the messages into arrays, and their points are laid out here.

A message lists its points from any corner, by row or by column, and each line may run against the
one before. cfgrib and ecCodes follow only some of those orders, and say nothing of the others.
"""

import os
import threading
from collections.abc import Hashable, Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np
import xarray as xr

from ..._base.errors import count, ignoring, require
from ..._base.scheduler import TemporaryFolder
from ..archives import on_disk
from ..decoding import DOUBT, FAULT
from ..disk import writing_to
from ..paths import File, is_local
from .tree import LAZY, Tree, Window, lazy_variable

_LOCK = threading.Lock()
_REGULAR, _ROTATED = ("regular_ll", "regular_gg"), ("rotated_ll", "rotated_gg")
_PROJECTED = (
    "lambert",
    "polar_stereographic",
    "mercator",
    "lambert_azimuthal_equal_area",
    "albers",
)
_SCANNING = ("iScansNegatively", "jScansPositively", "jPointsAreConsecutive")
_ALTERNATING = "alternativeRowScanning"
_FIRST = ("longitudeOfFirstGridPointInDegrees", "latitudeOfFirstGridPointInDegrees")
_STEPS = (("DxInMetres", "DyInMetres"), ("DiInMetres", "DjInMetres"))
_KEYS = ("Nx", "Ny", "projString", _ALTERNATING, *_SCANNING, *_FIRST, *_STEPS[0], *_STEPS[1])
_PLACING = (*_KEYS, "longitudeOfLastGridPointInDegrees", "latitudeOfLastGridPointInDegrees")
_IDENTITY = ("paramId", "dataType", "numberOfPoints", "typeOfLevel", "stepType", "gridType")


def grib_tree(file: File) -> Tree:
    """Messages that do not form one array become groups, named by their kind of level."""
    with on_disk(file) as path:
        datasets = _sorted(file, path, file.stamp())
    numbers: dict[str, int] = {}
    for number, dataset in enumerate(datasets):
        kind = next(iter(dataset.data_vars.values())).attrs.get("GRIB_typeOfLevel", "level")
        names = (kind, *(f"{kind}_{k}" for k in range(2, len(datasets) + 1)))
        numbers[next(n for n in names if n not in numbers) if datasets[1:] else ""] = number

    def open_group(name: str) -> xr.Dataset:
        if name not in numbers:
            return xr.Dataset()
        return _laid_out(datasets[numbers[name]], file, numbers[name])

    return Tree(list(dict.fromkeys(("", *numbers))), open_group)


@lru_cache(maxsize=2)
def _sorted(file: File, path: str, stamp: object) -> list[xr.Dataset]:
    """Return the messages as Datasets, with all of a field's points along one dimension."""
    cfgrib = require("cfgrib", "grib", "Reading GRIB")
    errors = require("eccodes", "grib", "Reading GRIB").CodesInternalError
    with writing_to(TemporaryFolder.parent()):
        folder = TemporaryFolder()
    options: dict[str, Any] = {
        # With no index, the file is read again for each parameter. None is left beside the file.
        "indexpath": os.path.join(folder.path, "{short_hash}.idx"),
        "errors": "raise",  # by default, damage is passed over
        "encode_cf": ("parameter", "time", "vertical"),
        "read_keys": _KEYS,
    }
    try:
        # cfgrib keeps two grids apart only if xarray refuses to merge them, as it does by default.
        with (
            _LOCK,
            xr.set_options(use_new_combine_kwarg_defaults=False),
            ignoring("In a future version of xarray", FutureWarning),
        ):
            try:
                found = [xr.open_dataset(path, engine="cfgrib", backend_kwargs=options, **LAZY)]
            except cfgrib.DatasetBuildError:
                found = cfgrib.open_datasets(path, backend_kwargs=options, **LAZY)
            keys = cfgrib.dataset.compute_index_keys()
            stream = cfgrib.FileStream(path, errors="raise")  # as the index was made
            index = cfgrib.dataset.open_fileindex(stream, options["indexpath"], keys)
            for array in (array for dataset in found for array in dataset.data_vars.values()):
                array.attrs.update(_collisions(index, _keys(array)))
            return found
    except (errors, EOFError, KeyError, ValueError) as error:
        raise ValueError(f"{file.url} is not a complete GRIB file: {error}") from None


def _collisions(index: Any, keys: Mapping[str, Any]) -> dict[str, str]:
    """cfgrib gives a variable its first message's grid, and keeps one message for each layer."""
    own = index.subindex({key: keys[key] for key in _IDENTITY if key in keys})
    digests = own["md5GridSection"]
    firsts = (own.subindex(md5GridSection=each).first() for each in digests if digests[1:])
    grids = {tuple(message.get(key) for key in _PLACING) for message in firsts}
    remedy = "Split the file, as with ecCodes' grib_copy."
    if len(grids) > 1:
        return {FAULT: f"has messages on {len(grids)} different grids of one size. {remedy}"}
    if n_lost := sum(_n_others(own.fieldset, places) for _, places in own.iter_index()):
        return {
            DOUBT: f"has {count(n_lost, 'message')} with the parameter, level and time of an "
            "earlier one but other values, as sums over other periods or local parameters do. "
            f"Either could be meant. {remedy}"
        }
    return {}


def _n_others(stream: Any, places: list[Any]) -> int:
    """Count the messages of one layer that are no copy of its first."""
    if len(places) == 1:
        return 0
    first = stream[places[0]]["values"]
    return sum(not np.array_equal(first, stream[place]["values"]) for place in places[1:])


def _keys(variable: xr.Variable | xr.DataArray) -> dict[str, Any]:
    return {str(key).removeprefix("GRIB_"): value for key, value in variable.attrs.items()}


def _laid_out(dataset: xr.Dataset, file: File, number: int) -> xr.Dataset:
    """Give a rectangular grid its rows and columns. Any other keeps its list of points."""
    keys = _keys(next(iter(dataset.data_vars.values())))
    kind, shape = keys["gridType"], (keys.get("Ny", 0), keys.get("Nx", 0))
    dims: tuple[str, ...] = ("latitude", "longitude") if kind in _REGULAR else ("y", "x")
    coords: dict[Hashable, Any] = {name: each.variable for name, each in dataset.coords.items()}
    if kind in (*_REGULAR, *_ROTATED, *_PROJECTED) and np.prod(shape) == dataset.sizes["values"]:
        lon, lat = _places(dataset, keys, file)
        if kind in _REGULAR:
            coords["longitude"] = ("longitude", lon[0].copy(), coords["longitude"].attrs)
            coords["latitude"] = ("latitude", lat[:, 0].copy(), coords["latitude"].attrs)
        else:
            coords["longitude"] = (dims, lon, coords["longitude"].attrs)
            coords["latitude"] = (dims, lat, coords["latitude"].attrs)
    elif keys.get(_ALTERNATING):
        raise _unknown_order(file, keys)
    else:
        dims, shape = ("values",), (dataset.sizes["values"],)  # type: ignore[assignment]
    variables = {}
    for name, array in dataset.data_vars.items():
        # cfgrib's variable holds a path, and that of a copy means nothing to another process.
        is_copy = file.is_packed or not is_local(file.fs)
        source = partial(_again, file, number, name) if is_copy else array.variable
        read = partial(_read, source, len(dims))
        own = (*map(str, array.dims[:-1]), *dims), (*array.shape[:-1], *shape)
        variables[name] = variable = lazy_variable(*own, array.dtype, read)
        variable.attrs, variable.encoding = array.attrs, {"dtype": array.dtype}
    return xr.Dataset(variables, coords, dataset.attrs)


def _places(dataset: xr.Dataset, keys: Mapping[str, Any], file: File) -> list[np.ndarray]:
    """Return the longitude and latitude of each cell.

    The first point is in the first row and column.
    """
    west, north, by_column = (keys.get(key, 0) for key in _SCANNING)
    is_usual = north and not (west or by_column or keys.get(_ALTERNATING))
    if keys["gridType"] not in _PROJECTED or is_usual:
        plain = {**keys, _ALTERNATING: 0}
        return [_as_cells(dataset[name].to_numpy(), plain) for name in ("longitude", "latitude")]
    steps = next(([keys[key] for key in pair] for pair in _STEPS if pair[0] in keys), None)
    if steps is None or "projString" not in keys:
        raise _unknown_order(file, keys)
    project = require("pyproj", "grib", "Placing a projected GRIB grid").Proj(keys["projString"])
    x, y = project(*(keys[key] for key in _FIRST))
    x = x + (-1 if west else 1) * steps[0] * np.arange(keys["Nx"])
    y = y + (1 if north else -1) * steps[1] * np.arange(keys["Ny"])
    lon, lat = project(*np.meshgrid(x, y), inverse=True)
    return [lon % 360, lat]


def _as_cells(points: np.ndarray, keys: Mapping[str, Any]) -> np.ndarray:
    """Turn the last dimension, which is in the order of the scan, into rows and columns."""
    by_column, shape = keys.get("jPointsAreConsecutive"), (keys["Ny"], keys["Nx"])
    lines = points.reshape(*points.shape[:-1], *(shape[::-1] if by_column else shape))
    if keys.get(_ALTERNATING):
        lines = lines.copy()
        lines[..., 1::2, :] = lines[..., 1::2, ::-1]
    return lines.swapaxes(-1, -2) if by_column else lines


def _unknown_order(file: File, keys: Mapping[str, Any]) -> ValueError:
    return ValueError(
        f"{file.url} scans its {keys['gridType']} grid in an order in which the points cannot be "
        "placed. Convert it to another grid, or to NetCDF."
    )


def _again(file: File, number: int, name: Hashable, key: tuple[slice, ...]) -> xr.Variable:
    with on_disk(file) as path:
        return _sorted(file, path, file.stamp())[number].variables[name][key].load()


def _read(source: Any, n_dims: int, window: Window) -> np.ndarray:
    """``source`` gives whole fields, from which the last ``n_dims`` of the window are cut."""
    cuts = tuple(slice(*ends) for ends in window)
    fields = source(cuts[:-n_dims]) if callable(source) else source[cuts[:-n_dims]]
    cells: Any = fields.to_numpy() if n_dims == 1 else _as_cells(fields.to_numpy(), _keys(fields))
    return cells[(..., *cuts[-n_dims:])]
