"""The dimensions along which a Dataset's variables make rows."""

from collections.abc import Hashable, Iterable

import pandas as pd
import xarray as xr

from ...degrees import words_of
from ...grid import Stack
from ...source import Repeat

_TIME_WORDS = {"time", "times", "xtime", "date", "dates", "ntime"}
_SAMPLE_CELLS = 1024


def is_unnamed(dim: Hashable) -> bool:
    return str(dim).startswith("phony_dim")


def row_dims(dataset: xr.Dataset, names: list[Hashable], place: list[Hashable]) -> tuple:
    """Order the dimensions in use as the data variables have them. ``place`` are the coords."""
    used = dict.fromkeys(dim for name in names for dim in dataset[name].dims)
    if not used:
        raise ValueError(f"The variables {names} are single values. Choose ones with dimensions.")
    # HDF5 has no named dimensions, so another variable's shape says nothing about these.
    unnamed = any(map(is_unnamed, used))
    others = () if unnamed else dataset.data_vars
    holders = [name for name in (*names, *others) if {*dataset[name].dims} >= {*used}]
    if holders:
        return tuple(dim for dim in dataset[holders[0]].dims if dim in used)
    groups = _linked(dataset, names)
    placed = [group for group in groups if group & {*place}]
    # Only axes may be crossed with what they share no dimension with.
    crossed = [group for group in groups if group not in placed]
    crossed += [group & {*place} for group in placed if len(placed) > 1]
    is_apart = len(groups) > 1 and (unnamed or any(g & {*dataset.data_vars} for g in crossed))
    # A staggered variable has one dimension of the places, and a near twin of the other.
    tables = _long_dims(dataset, [name for name in place if dataset[name].ndim > 1])
    lying = [(name, _long_dims(dataset, [name])) for name in names if name not in place]
    astray = [name for name, own in lying if tables - own and own - _long_dims(dataset, place)]
    if is_apart or astray:
        shown = ", ".join(f"{name!r} {dict(dataset[name].sizes)}" for name in names)
        stated = [dataset[name].encoding.get("coordinates") for name in astray[:1]]
        remedy = "Put them on one grid, by giving their dimensions the same names."
        if any(stated):
            remedy = f"{astray[0]!r} names its own coordinates: {stated[0]}."
        lack = "share no dimension" if is_apart else "lie on different grids"
        raise ValueError(
            f"Some of these variables {lack}: {shown}. Each value would be paired with every "
            f"position. {remedy}"
        )
    return tuple(dim for dim in dataset.sizes if dim in used)


def _linked(dataset: xr.Dataset, names: list[Hashable]) -> list[set[Hashable]]:
    """Group the variables that are tied together by dimensions longer than 1."""
    groups: list[set[Hashable]] = []
    for name in names:
        if dims := _long_dims(dataset, [name]):
            tied = [group for group in groups if dims & _long_dims(dataset, group)]
            groups = [group for group in groups if group not in tied] + [{name}.union(*tied)]
    return groups


def _long_dims(dataset: xr.Dataset, names: Iterable[Hashable]) -> set[Hashable]:
    return {dim for name in names for dim, size in dataset[name].sizes.items() if size > 1}


def repeats(
    dataset: xr.Dataset, dims: tuple, coords: list[Hashable], time: Hashable | None, pinned: list
) -> tuple[Repeat, ...]:
    """Find the dimensions along which neither the place nor the ``time`` changes.

    ``pinned`` are the variables of which ``where`` lets one value pass.
    """
    covered = _long_dims(dataset, coords) - layer_dims(dataset, coords)
    covered |= _long_dims(dataset, [] if time is None else [time])
    return tuple(
        Repeat(
            f"The dimension {dim!r}",
            dataset.sizes[dim],
            time_along(dataset, (dim,)),
            dim,
            any(dataset[name].dims == (dim,) for name in pinned),
        )
        for dim in dims
        if dim not in covered and dataset.sizes[dim] > 1
    )


def stack_of(
    dataset: xr.Dataset, dims: tuple, coords: list[Hashable], time: Hashable | None
) -> Stack | None:
    """Find the dimensions of the places and of the dates, unless either depends on the other."""
    layers = layer_dims(dataset, coords)
    places = _long_dims(dataset, coords) - layers
    dates = _long_dims(dataset, [] if time is None else [time])
    holders = [(dataset[name].variable, dim) for name in coords for dim in layers]
    is_fixed = all(_stands_still(each, dim) for each, dim in holders if dim in each.dims)
    if not (places and is_fixed) or len(dates) > 1 or dates & places:
        return None
    return Stack(*(tuple(str(dim) for dim in dims if dim in own) for own in (places, dates)))


def layer_dims(dataset: xr.Dataset, coords: list[Hashable]) -> set[Hashable]:
    """Find the dimensions of the coords along which whole maps follow one another.

    WRF writes its longitudes again for each time, and a nest may move meanwhile. The scan lines of
    a swath and the steps of a track may be called time too, but those are new places.
    """
    found = set()
    for dim in _long_dims(dataset, coords):
        holders = [dataset[name].variable for name in coords if dim in dataset[name].dims]
        if any(each.ndim == 1 for each in holders):
            continue
        is_map = len(_long_dims(dataset, coords)) > 2
        if _is_time(dim, dataset[dim]):
            is_layer = is_map or all(_stands_still(each, dim) for each in holders)
        else:
            is_layer = is_map and all(_stands_still(each, dim) for each in holders)
        found |= {dim} if is_layer else set()
    return found


def _stands_still(variable: xr.Variable, dim: Hashable) -> bool:
    first, last = (sample_of(variable.isel({dim: end})) for end in (0, -1))
    return first is not None and first == last


def sample_of(coordinate: xr.Variable) -> bytes | None:
    """Take enough values from the middle to tell two grids apart, unless they are all alike."""
    reach = int(_SAMPLE_CELLS ** (1 / max(sum(size > 1 for size in coordinate.shape), 1))) // 2
    window = [slice(max(size // 2 - reach, 0), size // 2 + reach + 1) for size in coordinate.shape]
    # A task must not wait on the cluster that runs it.
    values = coordinate[tuple(window)].compute(scheduler="synchronous").to_numpy().ravel()
    return pd.util.hash_array(values).tobytes() if len(pd.unique(values)) > 1 else None


def _is_time(name: Hashable, variable: xr.Variable | xr.DataArray) -> bool:
    hints = (name, variable.attrs.get("standard_name"), variable.attrs.get("axis"))
    return _holds_dates(variable) or any(
        str(hint).lower() == "t" or _TIME_WORDS & {*words_of(hint)} for hint in hints
    )


def _holds_dates(variable: xr.Variable | xr.DataArray) -> bool:
    return variable.dtype.kind == "M" or "calendar" in variable.encoding


def time_along(dataset: xr.Dataset, dims: tuple) -> Hashable | None:
    """Name the variable that holds a time for each step along ``dims``, if one does.

    Dates come before numbers, and a dimension that only counts its steps comes last.
    """
    names = [name for name in (*dims, *dataset.coords) if name in dataset.variables]
    names += [name for name in dataset.data_vars if dataset[name].dtype.kind in "MSUOT"]
    names = [name for name in (*names, *dims) if dataset[name].dims == dims]
    times = [name for name in names if _is_time(name, dataset[name])]
    return min(times, key=lambda name: not _holds_dates(dataset[name]), default=None)
