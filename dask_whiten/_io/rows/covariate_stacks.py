"""Covariates that are given with no names: each band or variable becomes one, under its own."""

import dataclasses
import posixpath
from collections.abc import Hashable, Iterator
from typing import Any

import xarray as xr

from .. import archives, cf
from ..credentials import hidden
from ..formats.geotiff import NUMBERED_BAND, mosaic, read_tile
from ..formats.gridded import open_tree, tree_of
from ..formats.kinds import RASTERS
from ..formats.tree import Tree
from ..options import ReadOptions, split_variable
from ..paths import File
from ..source import for_each
from .covariate_rasters import as_cube
from .covariate_sources import find_rasters, map_variables, plain_request
from .gridded.levels import split_levels


def named_bands(options: ReadOptions) -> ReadOptions:
    """Return the options with the bands of their ``stacks`` among their ``covariates``."""
    found = dict(options.covariates)
    origins = dict.fromkeys(found, "the named covariates")
    for stack in options.stacks:
        origin = hidden(stack) if isinstance(stack, str) else f"the {type(stack).__name__}"
        try:
            bands = list(_bands(stack, options))
        except ValueError as error:
            raise ValueError(f"The covariates in {origin} cannot be used. {error}") from None
        if not bands:
            raise ValueError(f"There is no variable on a grid in {origin}, so no covariate.")
        for name, given in bands:
            if name in found:
                raise ValueError(
                    f"Two covariates are called {name!r}: one in {origins[name]}, and one in "
                    f"{origin}. Name them yourself, as in covariates={{'NAME': 'PATH:{name}'}} "
                    f"(--covariates NAME=PATH:{name})."
                )
            found[name], origins[name] = given, origin
    return dataclasses.replace(options, covariates=tuple(found.items()), stacks=())


def _bands(stack: Any, options: ReadOptions) -> Iterator[tuple[Hashable, Any]]:
    if isinstance(stack, str):
        yield from _bands_of_file(stack, options)
    elif isinstance(stack, xr.Dataset):
        names = _on_grid(tree_of(stack))
        for name in names:
            others = [other for other in names if other != name]
            yield name, stack.drop_vars(others)  # which keeps the time bounds, and the CRS
    elif isinstance(stack, xr.DataArray) and stack.name is not None:
        yield stack.name, stack
    else:
        raise ValueError("It has no name. Give it one, as in covariates={'NAME': ...}.")


def _bands_of_file(given: str, options: ReadOptions) -> Iterator[tuple[str, str]]:
    path, chosen = split_variable(given)
    if chosen is not None:
        split = split_levels(chosen)
        yield posixpath.basename(split[0] if split else chosen), given
        return
    found = find_rasters(path, options.storage_options)
    with open_tree(found.kind, found.files[0], plain_request(options.storage_options)) as tree:
        if found.kind in RASTERS:
            names = _band_names(tree)
        else:
            names = [(posixpath.basename(each), each) for each in _on_grid(tree)]
    if found.kind == "zarr":  # whose variables come in another order each time
        names.sort()
    if names == [("band_1", "band_1")]:
        if bands := _bands_in_files(found.files, ReadOptions(options.storage_options)):
            yield from ((name, f"{path}:{name}") for name in bands)
            return
        if found.files[1:]:
            raise ValueError(
                "Its files have one band, which has no name. If they are the tiles or the dates of "
                "one raster, name it, as in covariates={'NAME': 'PATH'} (--covariates NAME=PATH). "
                "If each is a covariate, list them."
            )
        file_name = posixpath.basename(archives.unpacked_name(found.files[0].name))
        names = [(posixpath.splitext(file_name)[0], "band_1")]
    for name, variable in names:
        # A model finds a band again by its name where it can, in case the bands change places.
        wanted = [name, variable] if name in tree[""].variables else [variable]
        spelled = [each for each in wanted if _can_be_spelled(path, each, name)]
        # With no variable, a path stands for the one that is called as the covariate is.
        yield name, f"{path}:{spelled[0]}" if spelled else path


def _bands_in_files(files: list[File], options: ReadOptions) -> list[str]:
    """Name the variables of a cube that has a file for each date and band."""
    tiles = mosaic(for_each(files, read_tile))
    cube = tiles and as_cube(tiles, options, has_time=False, is_whole=False)
    return [str(name) for name in cube or () if not NUMBERED_BAND.fullmatch(str(name))]


def _on_grid(tree: Tree) -> list[str]:
    """List the paths of the variables that hold numbers, and have an x and a y."""
    found = []
    for path in map_variables(tree):
        group, name = posixpath.split(path) if path not in tree[""] else ("", path)
        if tree[group][name].dtype.kind in "fiub" and cf.horizontal_axes(tree[group], name):
            found.append(path)
    return found


def _can_be_spelled(path: str, variable: str, name: str) -> bool:
    """Say whether ``path:variable`` is read as that, and not as a level or a group of another."""
    is_plain = "[" not in variable and not (variable == name and "/" in name)
    return is_plain and split_variable(f"{path}:{variable}") == (path, variable)


def _band_names(tree: Tree) -> list[tuple[str, str]]:
    """Pair each band's name with its ``band_N``. The tree has a description right after that."""
    names: dict[str, str] = {}
    band = ""
    for variable in map_variables(tree):
        band = variable if NUMBERED_BAND.fullmatch(variable) else band
        names[band] = variable
    return [(name, band) for band, name in names.items()]
