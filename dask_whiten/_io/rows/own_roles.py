"""The coordinates and the targets that a grid itself suggests, for a caller who names none."""

from collections.abc import Hashable, Mapping
from typing import Any

from ..._base.errors import listed
from ..formats.kinds import RASTERS, find
from ..options import ReadOptions
from .files import is_paths
from .listing import Listed, cube_part, own_coords, parts_of, parts_of_input

_USUAL = ("lon", "lat")


def own_roles(
    data: Any, options: ReadOptions, coords: Any, target: Any, others: Mapping[str, Any]
) -> tuple[Any, Any]:
    """Return ``coords`` and ``target``, or the input's own in the place of None.

    The targets are a raster's bands, or else the one variable on the grid. Those that ``others``
    name as features or the like are left out.
    """
    if coords is None:
        coords = own_coords(data, options, _USUAL) or _USUAL
    if target is not None:
        return coords, target
    found = (
        find(data if isinstance(data, list | tuple) else [data], options)
        if is_paths(data)
        else None
    )
    if found is None:
        parts = parts_of_input(data, options)
    else:
        cube = cube_part(found, options)
        parts = {"": cube} if cube else parts_of(found, options)
    part = parts.get(options.group or "") or next(iter(parts.values()), Listed([]))
    taken = _named(others, options)
    dims = {dim for c in part.columns if c.name in coords for dim in c.sizes}
    names = [
        column.name
        for column in part.columns
        if not (column.is_place or column.name in (*coords, *taken)) and dims <= {*column.sizes}
    ]
    is_raster = found is not None and found.kind in RASTERS
    if len(names) == 1 or (names and is_raster):
        return coords, names
    choice = f" The input has {listed(names)}." if names else ""
    raise ValueError(f"Name the variable to fill, or several, as target= (--target).{choice}")


def _named(others: Mapping[str, Any], options: ReadOptions) -> list[Hashable]:
    """Return the columns that have another role."""
    features = others.get("features")
    taken = [features] if isinstance(features, str) else list(() if features is None else features)
    taken += [others.get(role) for role in ("time", "noise", "weight", "exposure")]
    return [*taken, *(options.condition.columns if options.condition else ())]
