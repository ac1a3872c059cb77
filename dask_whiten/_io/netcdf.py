"""NetCDF files: as one grid if they form one, and otherwise as rows, file after file."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import xarray as xr

from .._base.errors import require, warn
from . import cf, validity
from .datasets import LAZY, open_dataset
from .dimensions import time_along
from .geometry import common_crs
from .paths import File, is_local
from .source import Repeat, Request, Source, fold


def open_netcdf(files: list[File], request: Request) -> Source:
    datasets = [open_file(file, request.options.group) for file in files]
    if len(files) == 1:
        return open_dataset(datasets[0], request, from_file=True)
    wanted = {fold(name) for name in (*request.required, *request.optional)}
    used = [[name for name in each.variables if fold(name) in wanted] for each in datasets]
    _check_alike(files, datasets, used)
    joined = _joined(datasets, used)
    if joined is None:
        return _stacked(files, datasets, request)
    return open_dataset(joined, request, from_file=True)


def _check_alike(files: list[File], datasets: list[xr.Dataset], used: list[list[Hashable]]) -> None:
    """Joining drops the attributes in which files differ, so look at those that matter first."""
    units: dict[Hashable, dict[str, str]] = {}
    mappings: dict[str, tuple[str, dict]] = {}
    for file, dataset, names in zip(files, datasets, used, strict=True):
        for name in names:
            if stated := dataset.variables[name].attrs.get("units"):
                units.setdefault(name, {}).setdefault(str(stated), file.url)
        if mapping := cf.grid_mapping(dataset, names):
            attrs = dataset[mapping].attrs
            mappings.setdefault(repr(attrs), (file.url, attrs))
    for name, found in units.items():
        if len(found) > 1:
            listed = " and ".join(f"{unit!r} in {url}" for unit, url in list(found.items())[:2])
            warn(f"The units of {name!r} are {listed}. The values are not converted.")
    if len(mappings) > 1:
        common_crs({url: cf.mapping_crs(attrs) for url, attrs in mappings.values()})


def _joined(datasets: list[xr.Dataset], used: list[list[Hashable]]) -> xr.Dataset | None:
    """Join the files along the coordinates in which they differ, if that keeps every cell."""
    parts = [_trimmed(dataset, names) for dataset, names in zip(datasets, used, strict=True)]
    # xarray places a file by the first value of each axis, and keeps one file for each place.
    corners = {
        (frozenset(part.data_vars), *(str(index[:1].tolist()) for index in _axes(part)))
        for part in parts
    }
    if len(corners) < len(parts):
        return None
    try:
        joined = xr.combine_by_coords(
            parts,
            data_vars="minimal",
            coords="minimal",
            compat="no_conflicts",
            join="outer",
            combine_attrs="drop_conflicts",
        )
    except (ValueError, TypeError):
        return None
    assert isinstance(joined, xr.Dataset)
    return joined


def _axes(dataset: xr.Dataset) -> list[Any]:
    return [dataset.indexes[name] for name in sorted(dataset.indexes, key=str)]


def _trimmed(dataset: xr.Dataset, names: list[Hashable]) -> xr.Dataset:
    """Leave out the data that is not asked for, which need not join."""
    kept = [name for name in names if name in dataset.data_vars]
    if not kept:  # a template, whose data shows only the order of its dimensions
        numeric = [name for name, data in dataset.data_vars.items() if data.dtype.kind in "fiu"]
        kept = sorted(numeric, key=lambda name: -dataset[name].ndim)[:1]
    mapping = cf.grid_mapping(dataset, names)
    dataset = dataset.drop_vars(
        [name for name in dataset.data_vars if name not in (*kept, mapping)]
    )
    text = {
        dim for each in dataset.variables.values() if each.dtype.kind == "O" for dim in each.dims
    }
    dataset = dataset.chunk({dim: -1 if dim in text else "auto" for dim in dataset.dims})
    return validity.marked(dataset, kept)


def _stacked(files: list[File], datasets: list[xr.Dataset], request: Request) -> Source:
    sources = []
    for file, dataset in zip(files, datasets, strict=True):
        try:
            sources.append(open_dataset(dataset, request, from_file=True))
        except ValueError as error:
            raise ValueError(
                f"{error} The file is {file.url}, one of {len(files):,} that do not form one grid."
            ) from None
        if sources[-1].columns != sources[0].columns:
            odd = {*sources[-1].columns} ^ {*sources[0].columns}
            raise ValueError(f"Only one of {files[0].url} and {file.url} has {odd.pop()!r}.")
    repeats = {repeat.what: repeat for source in sources for repeat in source.repeats}
    layers = () if request.time is not None else _layers(datasets, request)
    return replace(
        sources[0],
        partitions=[part for source in sources for part in source.partitions],
        n_rows=sum(source.n_rows or 0 for source in sources),
        crs=common_crs({file.url: each.crs for file, each in zip(files, sources, strict=True)}),
        grid=None,
        repeats=(*repeats.values(), *layers),
    )


def _layers(datasets: list[xr.Dataset], request: Request) -> tuple[Repeat, ...]:
    """Notice files that all have the same axes, such as one for each day."""
    first, wanted = datasets[0], {fold(name) for name in request.coords}
    axes = [name for name in first.indexes if fold(name) in wanted]
    same = len(axes) == len(wanted) and all(
        first.indexes[name].equals(other.indexes.get(name)) for other in datasets for name in axes
    )
    return (
        (Repeat("What tells the files apart", len(datasets), time_along(first, ())),)
        if same
        else ()
    )


def open_file(file: File, group: str | None) -> xr.Dataset:
    place: Any = file.path
    if is_local(file.fs):
        require("netCDF4", "netcdf", "Reading NetCDF")
        engine = "netcdf4"
    else:
        place = file.open()
        engine = "scipy" if place.read(3) == b"CDF" else "h5netcdf"
        place.seek(0)
        require(engine, "netcdf", "Reading NetCDF from a URL")
    extra: dict[str, Any] = {} if group is None else {"group": group}
    try:
        dataset = xr.open_dataset(place, engine=engine, **LAZY, **extra)
    except OSError as error:
        raise ValueError(f"{file.url} cannot be read as NetCDF: {error}.") from None
    if is_local(file.fs):
        dataset.close()  # it opens again when read, and until then holds no lock
    return dataset
