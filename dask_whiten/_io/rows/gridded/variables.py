"""The requested variables as one Dataset, whichever groups and levels they come from."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from ... import cf
from ...formats.tree import Tree
from ...source import Request
from .dimensions import is_unnamed, layer_dims
from .groups import Place, find_places, upwards
from .levels import choose_levels

_MOST_CORNERS = 6


class Chosen(NamedTuple):
    """``own`` has the Dataset's name for each requested one."""

    dataset: xr.Dataset
    own: dict[Hashable, Hashable]


def choose(tree: Tree, base: str, request: Request, partly: bool = False) -> Chosen:
    """Bring the variables into the group of the first coordinate. Nothing large is read."""
    places = find_places(tree, base, request, partly)
    home = next((place.group for place in places.values()), base)
    dataset = tree[home]
    dataset = dataset.drop_dims([dim for dim in dataset.dims if is_unnamed(dim)])
    own: dict[Hashable, Hashable] = {}
    taken: dict[Hashable, dict[Hashable, int]] = {}  # the levels that each value has chosen
    locating = [name for name in (*request.coords, request.time) if name in places]
    for name in dict.fromkeys((*locating, *places)):
        place = places[name]
        if place == Place(home, place.name) and place.name in (*dataset.variables, *dataset.dims):
            own[name] = place.name
            continue
        used = {dim: size for n in own.values() for dim, size in dataset[n].sizes.items()}
        variable = _variable(tree, place)
        dims = _fitted(variable, tree[place.group], dataset, used, place.group)
        if place.levels:
            rows = _row_dims(dataset, own, request)
            extra = [dim for dim in variable.dims if dims[dim] not in rows]
            # A dimension of one step is passed over, unless there is a 0 for it in its place.
            pairs = zip(extra, place.levels, strict=False)
            is_spelled = len(extra) == len(place.levels) and all(
                variable.sizes[dim] > 1 or level == "0" for dim, level in pairs
            )
            extra.sort(key=lambda dim: variable.sizes[dim] == 1 and not is_spelled)
            if name in request.coords:
                extra = _levels_of_place(variable, extra, len(place.levels))
            beside = {
                n: v for g in [*upwards(place.group)][::-1] for n, v in tree[g].variables.items()
            }
            levels = choose_levels(name, variable, place.levels, extra, beside)
            variable = variable.isel(levels)
            if name not in locating:
                taken[name] = {dims[dim]: position for dim, position in levels.items()}
        variable = variable.to_base_variable()
        variable.dims = tuple(dims[dim] for dim in variable.dims)
        own[name] = _free_name(place, variable, dataset)
        dataset = _with_companions(dataset.assign({own[name]: variable}), tree, place, dims)
    if home:
        for name in own.values():
            dims = {dim: dim for dim in dataset[name].dims}
            dataset = _with_companions(dataset, tree, Place(home, name), dims)
    own = {name: own[name] for name in places}
    return Chosen(_at_levels(dataset, own, taken, request), own)


def _levels_of_place(variable: xr.Variable, dims: list[Hashable], n_levels: int) -> list[Hashable]:
    """Return the dimensions that a coordinate's bare levels choose from.

    They are the first, as in NumPy and as WRF's times are, unless the last can be a cell's corners.
    """
    has_corners = bool(dims) and variable.sizes[dims[-1]] <= _MOST_CORNERS
    return dims[-n_levels:] if has_corners else dims[:n_levels]


def _row_dims(dataset: xr.Dataset, own: dict, request: Request) -> set[Hashable]:
    """Return the dimensions of the place and the time, from which no bare level chooses."""
    coords = [own[name] for name in request.coords if name in own]
    rows = {
        dim
        for array in (dataset[name] for name in coords)
        for dim, size in array.sizes.items()
        if size > 1 or array.ndim == 1  # a table of places may keep the file's one time
    } - layer_dims(dataset, coords)
    return rows | {*(dataset[own[request.time]].dims if request.time in own else ())}


def _at_levels(dataset: xr.Dataset, own: dict, taken: dict, request: Request) -> xr.Dataset:
    """Give the other variables the level of the targets, or theirs would repeat its values.

    With no targets, the coordinates follow the features, unless the dimension is in use.
    """
    leaders = [name for name in request.targets if name in own] or list(taken)
    others = [name for name in own if name not in request.coords and name not in leaders]
    for dim in dict.fromkeys(dim for name in leaders for dim in taken.get(name, ())):
        holders = [name for name in own if dim in dataset[own[name]].dims]
        positions = [taken[name][dim] for name in leaders if dim in taken.get(name, ())]
        is_agreed = bool(request.targets) and len({*positions}) == 1
        if holders and not {*holders} & {*leaders, *(() if is_agreed else others)}:
            if dim in own.values():  # which may only count its steps
                dataset = dataset.assign_coords({dim: dataset[dim]})
            dataset = dataset.isel({dim: positions[0]})
    return dataset


def _variable(tree: Tree, place: Place) -> xr.Variable:
    group = tree[place.group]
    if place.name in group.variables or place.name in group.dims:
        return group[place.name].variable
    return xr.Variable((), np.array(group.attrs[place.name]))  # a time that the file states


def _fitted(
    variable: xr.Variable, group: xr.Dataset, dataset: xr.Dataset, used: dict, path: str
) -> dict[Hashable, Hashable]:
    """Say which of the Dataset's dimensions each of a newcomer's is.

    Plain HDF5 has no names for them, so there equal lengths decide. Two groups may also use one
    name for different dimensions.
    """
    dims: dict[Hashable, Hashable] = {}
    for dim, size in variable.sizes.items():
        # Two dimensions of one variable are not the same, however long they are.
        apart = {d for each in group.variables.values() if dim in each.dims for d in each.dims}
        alike = [
            other
            for other, length in used.items()
            if length == size and other not in (*apart, *dims.values())
            if dim not in used and (is_unnamed(dim) or is_unnamed(other))
        ]
        differs = dataset.sizes.get(dim, size) != size or (
            dim in group.indexes
            and dim in dataset.indexes
            and not group.indexes[dim].equals(dataset.indexes[dim])
        )
        own = f"{path.replace('/', '_')}_{dim}" if differs else dim
        dims[dim] = alike[0] if alike else own
    return dims


def _free_name(place: Place, variable: xr.Variable, dataset: xr.Dataset) -> str:
    """Return a name that any format can store."""
    name = re.sub(r"[/=#\s'\"]+", "_", "_".join((str(place.name), *place.levels)))
    while name in dataset.variables or (
        name in (*dataset.dims, *variable.dims) and variable.dims != (name,)
    ):
        name += "_"
    return name


def _with_companions(dataset: xr.Dataset, tree: Tree, place: Place, dims: dict) -> xr.Dataset:
    """Add a variable's axes and grid mapping, from its group or from those above it."""
    for path in upwards(place.group):
        group = tree[path]
        for dim, own in dims.items():
            fits = dim == own and dim in group.indexes and dim not in dataset.variables
            if fits and group.sizes[dim] == dataset.sizes.get(dim):
                dataset = dataset.assign_coords({dim: group.variables[dim]})
        stated = tree[place.group].variables.get(place.name)
        mapping = (stated is not None and cf.mapping_name(stated)) or "spatial_ref"
        if mapping in group.variables and mapping not in dataset.variables:
            dataset = dataset.assign_coords({mapping: ((), 0, group[mapping].attrs)})
    return dataset
