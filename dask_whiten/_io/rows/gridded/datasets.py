"""An xarray Dataset as one row for each cell."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from ...._base.errors import ignoring
from ... import cf
from ...decoding import unpacked
from ...formats.frames import lazy_content
from ...grid import Grid
from ...meaning import conversion, holds_classes, legend_of
from ...source import Request, Source
from .. import tally, validity
from .dimensions import repeats, row_dims, stack_of
from .variables import Chosen

_DESCRIPTIONS = ("units", "units_metadata", "long_name", "standard_name")


def open_dataset(chosen: Chosen, request: Request, *, from_file: bool = False) -> Source:
    """Broadcast the requested variables against each other, and read them in slabs."""
    dataset, own = chosen
    coords = {name: own[name] for name in request.coords}
    if request.has_distance and (radians := cf.in_radians(dataset, list(coords.values()))):
        raise ValueError(
            f"{radians[0]!r} and {radians[1]!r} are longitude and latitude in radians, so the "
            "distance that is given could be in either unit. Pass metric='sphere' (--metric "
            "sphere) with distances in km, or metric='euclidean' (--metric euclidean) to keep "
            "them in radians."
        )
    if not request.is_planar:
        dataset = cf.with_degrees(dataset, list(coords.values()))
    variables = {name: in_wanted_unit(dataset[own[name]].variable, name, request) for name in own}
    radians = cf.in_radians(dataset, list(coords.values()))
    mapping = None if radians else cf.grid_mapping(dataset, list(own.values()))
    dims = row_dims(dataset, list(own.values()), list(coords.values()))
    frame = _frame(dataset, dims, [*coords.values(), *filter(None, [mapping])])
    attrs = {
        name: {key: value for key, value in variable.attrs.items() if key in _DESCRIPTIONS}
        for name, variable in variables.items()
    }
    shape = tuple(dataset.sizes[dim] for dim in dims)
    stack = stack_of(dataset, dims, list(coords.values()), own.get(request.time))
    grid = Grid(tuple(map(str, dims)), shape, frame, mapping, attrs, stack=stack)
    crs, xy = cf.reference(dataset, coords, mapping)
    if crs is None and request.options.crs is not None:
        grid = _declared(grid, request.options.crs, list(coords.values()))
    rules = {
        name: validity.rule_of(variable, name, from_file, request.options, name in request.targets)
        for name, variable in variables.items()
    }
    grid = replace(grid, stored={name: _stored(variables[name], rules[name]) for name in own})
    partitions = _partitions(variables, rules, dims, grid)
    token = partial(_token, grid, partitions)
    origins = (each.encoding.get("source") for each in (dataset, *dataset.data_vars.values()))
    paths = tuple(dict.fromkeys(origin for origin in origins if isinstance(origin, str)))
    condition = request.options.condition
    pinned = [own[name] for name in (condition.pinned if condition else ()) if name in own]
    return Source(
        partitions,
        tuple(own),
        grid.size,
        token,
        crs,
        xy,
        grid,
        paths=paths,
        degrees=None if crs else cf.in_degrees(dataset, coords),
        repeats=repeats(dataset, dims, list(coords.values()), own.get(request.time), pinned),
        described=attrs,
        coded=tuple(name for name in own if holds_classes(variables[name])),
    )


def in_wanted_unit(
    variable: xr.Variable, name: Hashable, request: Request, is_joining: bool = False
) -> xr.Variable:
    """Unpack a file's variable, and convert it to the unit that the other files have.

    One that ``is_joining`` others also has its valid range settled, which would be lost there.
    """
    options, wanted = request.options, dict(request.units).get(name)
    variable = unpacked(variable, name, options.packing)
    convert = conversion(name, variable.attrs, wanted)
    if convert is not None or is_joining:
        rule = validity.rule_of(variable, name, True, options, name in request.targets)
        variable = validity.marked(variable, rule, convert, options.sentinels(name))
    if wanted is not None and "units" in variable.attrs:
        variable = variable.copy(deep=False)
        variable.attrs = {**variable.attrs, "units": wanted}
    return variable


def _declared(grid: Grid, crs: str, coords: list[Hashable]) -> Grid:
    """Give the caller's system to a grid that names none, so that its outputs have it."""
    frame, mapping = grid.frame, grid.mapping or "spatial_ref"
    stated = frame[mapping].attrs if mapping in frame.coords else {}
    if stated.keys() & cf.DEFINING:  # that of other coordinates than those in use
        return grid
    frame = frame.assign_coords({mapping: ((), 0, {**stated, "crs_wkt": crs, "spatial_ref": crs})})
    for axis, letter in zip(coords, "XY", strict=False):
        if axis in frame.coords and cf.role(axis, frame[axis]) is None:
            frame = frame.assign_coords({axis: frame[axis].assign_attrs(axis=letter)})
    return replace(grid, frame=frame, mapping=mapping)


def _stored(variable: xr.Variable, rule: validity.Rule) -> dict[str, Any]:
    bounds = validity.bounds_of(variable, rule)
    limits = bounds if rule.may_be_packed else rule.limits
    stated = {"limits": limits, "bounds": bounds, "legend": legend_of(variable.attrs)}
    return {"dtype": variable.dtype, **variable.encoding, **stated, "dims": variable.dims}


def _frame(dataset: xr.Dataset, dims: tuple[Hashable, ...], extra: list[Hashable]) -> xr.Dataset:
    """Keep the attributes, and the coordinates that lie on the grid."""
    dataset = dataset.set_coords([name for name in extra if name in dataset.data_vars])
    stacked = [dim for dim, index in dataset.indexes.items() if isinstance(index, pd.MultiIndex)]
    dataset = dataset.reset_index([dim for dim in stacked if dim in dataset.dims])
    coords = {name: c.variable for name, c in dataset.coords.items() if {*c.dims} <= {*dims}}
    return xr.Dataset(coords=coords, attrs=dataset.attrs)


def _partitions(
    variables: dict[Hashable, xr.Variable], rules: dict, dims: tuple, grid: Grid
) -> list[Any]:
    chunks = dict(zip(dims, grid.chunks, strict=True))
    edges = {dim: np.cumsum((0, *sizes)).tolist() for dim, sizes in chunks.items()}
    blocks = {
        name: variable.data.rechunk([chunks[dim] for dim in variable.dims]).to_delayed(
            optimize_graph=False
        )
        for name, variable in variables.items()
        if variable.chunks
    }
    own_dims = {name: variable.dims for name, variable in variables.items()}
    partitions = []
    for index in np.ndindex(*map(len, grid.chunks)):
        at = dict(zip(dims, index, strict=True))
        window = {dim: slice(*edges[dim][i : i + 2]) for dim, i in at.items()}
        slabs = {
            name: variable[tuple(window[dim] for dim in variable.dims)]
            for name, variable in variables.items()
            if name not in blocks
        }
        sizes = {dim: chunks[dim][i] for dim, i in at.items()}
        read = partial(_read, sizes, own_dims, rules, slabs, list(blocks))
        lazy = [blocks[name][tuple(at[dim] for dim in own_dims[name])] for name in blocks]
        partitions.append(dask.delayed(read, pure=False)(*lazy))
    return partitions


def _read(
    sizes: dict, dims: dict, rules: dict, slabs: dict, computed: list, *blocks: np.ndarray
) -> pd.DataFrame:
    slabs = {**slabs, **dict(zip(computed, blocks, strict=True))}
    columns, counts = {}, []
    for name, own in dims.items():
        with ignoring("", xr.SerializationWarning):  # of dates that NumPy cannot hold
            values, found = validity.cell_values(slabs[name], rules[name])
        if values.dtype.kind == "T":  # Zarr's text, which pandas does not take
            values = values.astype(object)
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
        if values.dtype.kind == "S":
            values = np.char.decode(values, errors="backslashreplace")
        columns[name] = xr.Variable(own, values).set_dims(sizes).values.ravel()
        counts += [
            (name, why, xr.Variable(own, cells).set_dims(sizes).values.ravel())
            for why, cells in found.items()
            if np.any(cells)
        ]
    frame = pd.DataFrame(columns, copy=False)
    for entry in counts:
        tally.note(frame, *entry)
    return frame


def _token(grid: Grid, partitions: list[Any]) -> object:
    return grid.dims, grid.shape, lazy_content(partitions)
