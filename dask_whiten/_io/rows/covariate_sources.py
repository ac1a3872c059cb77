"""Opening what the caller gave as a covariate: a path or a DataArray."""

import contextlib
import dataclasses
import importlib.util
import posixpath
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..._base.errors import listed, warn
from .. import cf, geometry
from ..credentials import hidden
from ..decoding import DOUBT, decoded, unpacked
from ..degrees import guessed_axes
from ..formats.gdal import is_raster
from ..formats.geotiff import HAS_PALETTE, LEGEND_TAGS, geotiff_tree, mosaic, read_tile
from ..formats.gridded import open_tree
from ..formats.kinds import GRIDDED, RASTERS, Found, find
from ..formats.tree import Tree
from ..meaning import holds_classes, period_of
from ..options import ReadOptions, split_variable
from ..paths import bare_url, locate
from ..remote import link_of, stand_in
from ..source import Request, fold, for_each
from . import validity
from .covariates import Raster
from .gridded.dimensions import layer_dims
from .gridded.groups import find_places
from .gridded.variables import choose


def _absolute(given: str, options: ReadOptions) -> str:
    """Spell a covariate's path so that it holds in any folder, without credentials."""
    path, variable = split_variable(given)
    filesystem, inner = locate(path, options.storage_options)
    url = stand_in(path) if link_of(filesystem) else bare_url(filesystem, inner)
    return url if variable is None else f"{url}:{variable}"


def open_covariate(
    name: Hashable, given: Any, options: ReadOptions, is_target: bool = False
) -> Raster:
    """Find a raster's axes and CRS. No cell is read."""
    if isinstance(given, Raster):
        return given
    try:
        if isinstance(given, str):
            dataset, own, found = open_grid(given, name, options.storage_options)
            raster = _raster(dataset, own, name, True, options, is_target)
            address = _absolute(given, options)
            return dataclasses.replace(
                raster, paths=found.places, token=found.stamps, address=address
            )
        if isinstance(given, xr.DataArray):
            if "nodata" in given.attrs and "_FillValue" not in given.attrs:  # as odc-geo marks it
                given = given.assign_attrs(_FillValue=given.attrs["nodata"])
            raster = _raster(
                given.to_dataset(name="<cells>"), "<cells>", name, False, options, is_target
            )
            origin = given.encoding.get("source")
            paths = (hidden(origin),) if isinstance(origin, str) else ()
            return dataclasses.replace(raster, paths=paths)
        raise ValueError(f"It is a {type(given).__name__}. Give a path or a DataArray.")
    except ValueError as error:
        raise ValueError(f"The covariate {name!r} cannot be used. {error}") from None


def open_grid(
    given: str, name: Hashable | None, storage_options: Mapping[str, Any] | None
) -> tuple[xr.Dataset, Hashable, Found]:
    """Open ``path`` or ``path:variable``. With no ``name``, any of its variables will do."""
    path, variable = split_variable(given)
    plain = ReadOptions(storage_options)
    found, request = find([path], plain), Request((), (), (), None, (), (), plain)
    path = hidden(path)  # from here on it is only shown
    # Some rasters look like tables from outside: rarer forms of text, and GeoPackages.
    may_be_raster = found.kind in ("csv", "vector") and importlib.util.find_spec("rasterio")
    if may_be_raster and is_raster(found.files[0]):
        found = found._replace(kind="raster")
    if found.kind not in (*GRIDDED, "zarr"):
        raise ValueError(f"{path} is a table, not a raster.")
    with contextlib.ExitStack() as stack:
        if not found.files[1:]:
            tree = stack.enter_context(open_tree(found.kind, found.files[0], request))
        elif found.kind in RASTERS and (tiles := mosaic(for_each(found.files, read_tile))):
            tree = geotiff_tree(tiles, ())
        else:
            raise ValueError(
                f"{path} is {len(found.files):,} files. Several must be tiles of a raster, with "
                "the same cell size, bands and CRS."
            )
        variable = variable or _only_variable(tree, name, path)
        place = find_places(tree, "", dataclasses.replace(request, numbers=(variable,)), False)[
            variable
        ]
        axes = cf.horizontal_axes(tree[place.group], place.name) or ()
        request = dataclasses.replace(
            request, coords=axes, numbers=(variable,), targets=(variable,)
        )
        dataset, own = choose(tree, "", request)
    return dataset, own[variable], found


def _only_variable(tree: Tree, name: Hashable | None, path: str) -> str:
    """Take the variable that is called as the covariate is, or the file's only one."""
    axes = {group: cf.horizontal_axes(tree[group]) or () for group in tree.paths}
    maps = [
        posixpath.join(group, str(own))
        for group in tree.paths
        for own, each in tree[group].data_vars.items()
        if each.ndim > 1
        and cf.role(own, each) is None
        and own not in axes[group]
        and not str(own).endswith(("bnds", "bounds"))
    ]
    # A band that has a description is there twice.
    distinct = [own for own in maps if re.fullmatch(r"band_\d+", own)] or maps
    named = [own for own in maps if fold(posixpath.basename(own)) == fold(name)]
    if name is None:
        return next(iter((*maps, *map(str, axes[""]), "x")))
    if len(named or distinct) != 1:
        raise ValueError(f"Choose one of its variables, as in '{path}:NAME': {listed(maps)}.")
    return (named or distinct)[0]


def _raster(
    dataset: xr.Dataset,
    own: Hashable,
    name: Hashable,
    from_file: bool,
    options: ReadOptions,
    is_target: bool,
) -> Raster:
    axes = cf.horizontal_axes(dataset, own) or ()
    dataset = cf.with_degrees(dataset, axes)
    array, mapping = dataset[own], cf.grid_mapping(dataset, [own])
    dims, x, y, inverse = _geometry(dataset, array, axes, mapping)
    if extra := [dim for dim in array.dims if dim not in dims and array.sizes[dim] > 1]:
        raise ValueError(
            f"It has {array.sizes[extra[0]]:,} layers along {extra[0]!r}. Choose one, as in "
            f"{'PATH:' + str(own) + '[0]' if from_file else '.isel'}."
        )
    coords = {axis: axis for axis in axes}
    crs = cf.reference(dataset, coords, mapping)[0]
    if crs is None and (cf.in_degrees(dataset, coords) or guessed_axes(axes, ("lon", "lat"))):
        crs = geometry.WGS84
    if x.ndim == 1:
        for axis in (np.unwrap(x, period=360) if crs and geometry.is_geographic(crs) else x, y):
            steps = np.diff(axis)
            if not (len(steps) and ((steps > 0).all() or (steps < 0).all())):
                raise ValueError(
                    "Each of its axes needs two values or more, which only rise or fall."
                )
    variable = unpacked(array.variable, own, options.packing)
    if variable.dtype.kind not in "fiub":
        raise ValueError(f"It holds {variable.dtype}, not numbers.")
    if DOUBT in variable.attrs:
        warn(f"{own!r} {variable.attrs[DOUBT]}")
    variable = variable.isel({dim: 0 for dim in array.dims if dim not in dims})
    cells = _Cells(variable, dims, validity.rule_of(variable, name, from_file, options, is_target))
    raster = Raster(cells, x, y, crs, bool(array.encoding.get(HAS_PALETTE)), inverse)
    if options.as_numbers:
        return raster
    is_class = raster.is_class or holds_classes(variable)
    described = {**array.encoding.get(LEGEND_TAGS, {}), **variable.attrs}
    meaning: Any = {"period": period_of(variable.attrs), "described": described}
    return dataclasses.replace(raster, is_class=is_class, **meaning)


def _geometry(dataset: xr.Dataset, array: xr.DataArray, axes: Any, mapping: str | None) -> tuple:
    """Return the row and column dimensions, and `Raster`'s ``x``, ``y`` and ``inverse``."""
    places: list[Any] = [decoded(dataset.variables[axis], axis) for axis in axes]
    if [each.ndim for each in places] == [1, 1] and places[0].dims != places[1].dims:
        x, y = (each.to_numpy().astype(np.float64) for each in places)
        return (*places[1].dims, *places[0].dims), x, y, None
    stated = {} if mapping is None else dataset[mapping].attrs
    if places and places[0].ndim > 1 and "GeoTransform" in stated:
        y, x = (np.arange(size, dtype=np.float64) + 0.5 for size in array.shape[-2:])
        c, a, b, f, d, e = map(float, stated["GeoTransform"].split())
        inverse = np.linalg.inv([[a, b, c], [d, e, f], [0.0, 0.0, 1.0]])[:2].ravel()
        return array.dims[-2:], x, y, tuple(inverse.tolist())
    layers = layer_dims(dataset, list(axes))
    dims = [
        d for each in places[:1] for d, size in each.sizes.items() if size > 1 and d not in layers
    ]
    if len(dims) != 2 or {*places[0].dims} != {*places[1].dims}:
        raise ValueError(
            "It needs an axis for x and one for y, or the longitude and latitude of each cell of "
            f"a grid. Its dimensions are {dict(array.sizes)}, and its coordinates "
            f"{list(array.coords)}."
        )
    first = {dim: 0 for dim in places[0].dims if dim not in dims}
    x, y = (each.isel(first).transpose(*dims).to_numpy().astype(np.float64) for each in places)
    return tuple(dims), x, y, None


@dataclasses.dataclass(frozen=True, eq=False)
class _Cells:
    """A variable whose windows come as floats, with NaN for whatever is missing."""

    variable: xr.Variable
    dims: tuple[Hashable, Hashable]
    rule: validity.Rule

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        window = self.variable.isel(dict(zip(self.dims, key, strict=True)))
        # A task must not wait on the cluster that runs it.
        cells = window.compute(scheduler="synchronous").transpose(*self.dims).data
        values = validity.cell_values(cells, self.rule)[0]
        return values.astype(np.float32 if values.dtype == np.float32 else np.float64)
