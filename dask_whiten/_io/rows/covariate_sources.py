"""Opening what the caller gave as a covariate: a path, a DataArray or a Dataset."""

import dataclasses
import importlib.util
import posixpath
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.base import tokenize

from ..._base.errors import listed
from .. import cf, geometry
from ..credentials import hidden
from ..decoding import decoded, unpacked
from ..degrees import guessed_axes
from ..formats.gdal import is_raster
from ..formats.geotiff import (
    HAS_PALETTE,
    LEGEND_TAGS,
    NUMBERED_BAND,
    Tile,
    band_numbers,
    geotiff_tree,
    mosaic,
    read_tile,
)
from ..formats.gridded import open_tree, tree_of
from ..formats.kinds import GRIDDED, RASTERS, Found, find
from ..formats.tree import Tree
from ..meaning import holds_classes, period_of
from ..options import ONLY_HDF4, ReadOptions, split_variable
from ..paths import bare_url, locate
from ..remote import link_of, stand_in
from ..source import Request, fold, for_each
from . import validity
from .covariate_cells import Cells, JoinedCells
from .covariate_rasters import open_rasters
from .covariate_times import Times, joined_times, layers_of, read_times, time_variable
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


class _Use(NamedTuple):
    """Say what a raster is opened for. ``time`` is the rows' column, if they have one."""

    name: Hashable
    options: ReadOptions
    time: Hashable | None = None
    is_target: bool = False
    is_mask: bool = False

    @property
    def is_as_released(self) -> bool:
        """Say whether an earlier release fitted the model, and so took one layer for all times."""
        return self.options.packing == ONLY_HDF4


class _Variable(NamedTuple):
    """Hold the variable ``own`` of a Dataset, which has its axes, times and CRS."""

    dataset: xr.Dataset
    own: Hashable
    spelled: str | None = None  # as it follows the path, if it is in a file
    single_time: Hashable | None = None  # a coordinate that gives its whole file one time


def open_covariate(
    name: Hashable,
    given: Any,
    options: ReadOptions,
    time: Hashable | None = None,
    *,
    is_target: bool = False,
    is_mask: bool = False,
) -> Raster:
    """Find a raster's axes and CRS, and its layers if the rows have a ``time``. No cell is read."""
    if isinstance(given, Raster):
        return given
    use = _Use(name, options, time, is_target, is_mask)
    try:
        if isinstance(given, str):
            return _from_files(given, use)
        if isinstance(given, xr.DataArray | xr.Dataset):
            return _from_memory(given, use)
        constant = "" if is_mask else ", or one number"
        raise ValueError(f"It is a {type(given).__name__}. Give a path or a DataArray{constant}.")
    except ValueError as error:
        raise ValueError(f"The covariate {name!r} cannot be used. {error}") from None


def _from_files(given: str, use: _Use) -> Raster:
    storage_options = use.options.storage_options
    found = find_rasters(split_variable(given)[0], storage_options)
    parts = [_raster(variable, use) for variable in _variables(found, given, use)]
    if parts[1:] and any(times is None for _, times in parts):
        raise _not_one_raster(given, found)
    address = _absolute(given, use.options)
    return dataclasses.replace(
        _cube(parts), paths=found.places, token=found.stamps, address=address
    )


def _from_memory(given: xr.DataArray | xr.Dataset, use: _Use) -> Raster:
    if isinstance(given, xr.DataArray):
        own, dataset = "<cells>", given.to_dataset(name="<cells>")
    else:
        own, dataset = _only_variable(tree_of(given), use.name, None), given
    array = dataset[own]
    if "nodata" in array.attrs and "_FillValue" not in array.attrs:  # as odc-geo marks it
        dataset = dataset.assign({own: array.assign_attrs(_FillValue=array.attrs["nodata"])})
    raster = _cube([_raster(_Variable(dataset, own), use)])
    if raster.layers is not None and array.chunks:  # which may be far too large to read whole
        identity = array.data.name, array.attrs, array.encoding, raster.x, raster.y, raster.crs
        raster = dataclasses.replace(raster, token=partial(tokenize, identity, vars(raster.layers)))
    origin = array.encoding.get("source", given.encoding.get("source"))
    return dataclasses.replace(raster, paths=(hidden(origin),) if isinstance(origin, str) else ())


def _cube(parts: Sequence[tuple[Raster, Times | None]]) -> Raster:
    """Join rasters along their times. One with no times stays as it is."""
    first = parts[0][0]
    times = [each for _, each in parts if each is not None]
    if not times:
        return first
    for other, _ in parts[1:]:
        is_alike = all(
            np.array_equal(one, another, equal_nan=True)
            for one, another in ((first.x, other.x), (first.y, other.y))
        )
        if not (is_alike and first.inverse == other.inverse and _same_crs(first, other)):
            raise ValueError("Its files are on different grids, so they are not one cube.")
        if (units := other.described.get("units")) != first.described.get("units"):
            raise ValueError(
                f"Its files state different units: {first.described.get('units')!r} and {units!r}."
            )
    cells = first.cells
    if parts[1:]:
        cells = JoinedCells([part.cells for part, _ in parts], [len(each.stamps) for each in times])
    return dataclasses.replace(first, cells=cells, layers=layers_of(joined_times(times)))


def _same_crs(one: Raster, other: Raster) -> bool:
    return one.crs == other.crs or geometry.same_crs(one.crs, other.crs)


def plain_request(storage_options: Mapping[str, Any] | None) -> Request:
    """Return a request for no column, to which the rows' read options do not apply."""
    return Request((), (), (), None, (), (), ReadOptions(storage_options))


def find_rasters(path: str, storage_options: Mapping[str, Any] | None) -> Found:
    """List the files of a path, which must hold grids."""
    found = find([path], ReadOptions(storage_options))
    # Some rasters look like tables from outside: rarer forms of text, and GeoPackages.
    may_be_raster = found.kind in ("csv", "vector") and importlib.util.find_spec("rasterio")
    if may_be_raster and is_raster(found.files[0]):
        found = found._replace(kind="raster")
    if found.kind not in (*GRIDDED, "zarr"):
        raise ValueError(f"{hidden(path)} is a table, not a raster.")
    return found


def open_grid(
    given: str, name: Hashable | None, storage_options: Mapping[str, Any] | None
) -> tuple[xr.Dataset, Hashable, Found]:
    """Open ``path`` or ``path:variable``. With no ``name``, any of its variables will do."""
    found = find_rasters(split_variable(given)[0], storage_options)
    (variable,) = _variables(found, given, _Use(name, ReadOptions(storage_options)))
    return variable.dataset, variable.own, found


def _variables(found: Found, given: str, use: _Use) -> Iterator[_Variable]:
    """Open one file, or the mosaic of some. For rows with a time, open each file of a cube."""
    request = plain_request(use.options.storage_options)
    if found.kind in RASTERS:
        yield _variable(_raster_tree(found, given, use), given, use.name, request)
        return
    if found.files[1:] and use.time is None:
        raise _not_one_raster(given, found)
    for file in found.files:
        with open_tree(found.kind, file, request) as tree:
            variable = _variable(tree, given, use.name, request)
        yield variable


def _raster_tree(found: Found, given: str, use: _Use) -> Tree:
    """Open one raster or the tiles of one, as a cube if they are dated layers of the same cells."""
    tiles: list[Tile] | None = for_each(found.files, read_tile)
    if tiles and tiles[1:]:
        tiles = mosaic(tiles)
    if not tiles:
        raise _not_one_raster(given, found)
    if use.name is None or use.is_as_released:  # with no name, only the grid is wanted
        return geotiff_tree(tiles, ())
    plain = ReadOptions(use.options.storage_options)  # the others say how to read the rows
    is_whole = split_variable(given)[1] is None and use.name not in band_numbers(tiles[0])
    return Tree.of({"": open_rasters(tiles, plain, use.time is not None, is_whole)})


def _not_one_raster(given: str, found: Found) -> ValueError:
    return ValueError(
        f"{hidden(split_variable(given)[0])} is {len(found.files):,} files. Several must be tiles "
        "of a raster, with the same cell size, bands and CRS. For rows with time= (--time), they "
        "may also be a covariate's layers, each with its time."
    )


def _variable(tree: Tree, given: str, name: Hashable | None, request: Request) -> _Variable:
    path, spelled = split_variable(given)
    spelled = spelled or _only_variable(tree, name, hidden(path))
    place = find_places(tree, "", dataclasses.replace(request, numbers=(spelled,)), False)[spelled]
    group = tree[place.group]
    single_time = time_variable(group, (), None)
    # A last [0] chooses the file's one time, as it would if that were a dimension.
    if (
        single_time
        and place.levels[-1:] == ("0",)
        and len(place.levels) > group[place.name].ndim - 2
    ):
        spelled, single_time = spelled.removesuffix("[0]"), None
    axes = cf.horizontal_axes(group, place.name) or ()
    request = dataclasses.replace(request, coords=axes, numbers=(spelled,), targets=(spelled,))
    dataset, own = choose(tree, "", request)
    return _Variable(dataset, own[spelled], spelled, single_time)


def map_variables(tree: Tree) -> list[str]:
    """List the paths of the variables that may be maps, and are not their coordinates."""
    found = []
    for group in tree.paths:
        dataset = tree[group]
        axes = cf.horizontal_axes(dataset) or ()
        found += [
            posixpath.join(group, str(own))
            for own, each in dataset.data_vars.items()
            if each.ndim > 1
            and cf.role(own, each) is None
            and own not in axes
            and not str(own).endswith(("bnds", "bounds"))
        ]
    return found


def _only_variable(tree: Tree, name: Hashable | None, path: str | None) -> str:
    """Take the variable that is called as the covariate is, or the only one."""
    maps = map_variables(tree)
    # A band that has a description is there twice.
    distinct = [own for own in maps if NUMBERED_BAND.fullmatch(own)] or maps
    named = [own for own in maps if fold(posixpath.basename(own)) == fold(name)]
    if name is None:
        return next(iter((*maps, *map(str, cf.horizontal_axes(tree[""]) or ()), "x")))
    if name in named:
        return str(name)
    if len(named or distinct) != 1:
        example = "dataset['NAME']" if path is None else f"'{path}:NAME'"
        raise ValueError(f"Choose one of its variables, as in {example}: {listed(maps)}.")
    return (named or distinct)[0]


def _time_axis(given: _Variable, others: list[Hashable], use: _Use) -> tuple[tuple, Times | None]:
    """Return the dimension, if any, along which the layers follow the rows' time, and their times.

    ``others`` are the dimensions that are not the map's. Any but that one must have one step.
    """
    dataset, sizes = given.dataset, given.dataset[given.own].sizes
    named = {dim: time_variable(dataset, (dim,), use.time) for dim in others}
    timed = [dim for dim in sorted(others, key=lambda dim: -sizes[dim]) if named[dim] is not None]
    along = tuple(timed[:1]) if use.time is not None else ()
    if extra := [dim for dim in others if dim not in along and sizes[dim] > 1]:
        dim = extra[0]
        level = f"[{dim}=#0]" if along else "[0]"
        choice = ".isel" if given.spelled is None else f"PATH:{given.spelled}{level}"
        remedy = f"Choose one, as in {choice}."
        if use.time is None and dim in timed and not use.is_mask:
            remedy += " Or fit with time= (--time), and each row gets the layer of its own time."
        elif use.time is not None and not along:
            remedy += " If they follow the rows' time, give that dimension its times."
        raise ValueError(f"It has {sizes[dim]:,} layers along {dim!r}. {remedy}")
    name = named[along[0]] if along else given.single_time
    is_as_released = use.is_as_released and all(sizes[dim] == 1 for dim in along)
    if use.time is None or name is None or is_as_released:
        return (), None
    return along, read_times(dataset, name)


def _raster(given: _Variable, use: _Use) -> tuple[Raster, Times | None]:
    """Return a raster, and the times of its layers if its cells have those."""
    own, options = given.own, use.options
    axes = cf.horizontal_axes(given.dataset, own) or ()
    dataset = cf.with_degrees(given.dataset, axes)
    array, mapping = dataset[own], cf.grid_mapping(dataset, [own])
    dims, x, y, inverse = _geometry(dataset, array, axes, mapping)
    others = [dim for dim in array.dims if dim not in dims]
    along, times = _time_axis(given, others, use)
    for dim in along:
        places = [dataset.variables[axis] for axis in axes if dim in dataset[axis].dims]
        if not all(each.isel({dim: 0}).equals(each.isel({dim: -1})) for each in places):
            raise ValueError(f"Its cells move along {dim!r}. Put its layers on one grid.")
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
    variable = variable.isel({dim: 0 for dim in others if dim not in along})
    from_file = given.spelled is not None
    rule = validity.rule_of(variable, use.name, from_file, options, use.is_target)
    cells = Cells(variable, (*along, *dims), rule)
    raster = Raster(cells, x, y, crs, bool(array.encoding.get(HAS_PALETTE)), inverse)
    if options.as_numbers:
        return raster, times
    is_class = raster.is_class or holds_classes(variable)
    described = {**array.encoding.get(LEGEND_TAGS, {}), **variable.attrs}
    meaning: Any = {"period": period_of(variable.attrs), "described": described}
    return dataclasses.replace(raster, is_class=is_class, **meaning), times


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
