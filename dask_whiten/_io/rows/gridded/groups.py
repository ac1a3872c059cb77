"""Finding the requested variables among a file's groups."""

import posixpath
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

from ...._base.errors import count, listed, unknown_column
from ...formats.tree import Tree
from ...options import spell
from ...source import Request, fold
from .levels import split_levels


class Place(NamedTuple):
    """Where a column comes from. ``levels`` choose along the variable's extra dimensions."""

    group: str
    name: Hashable
    levels: tuple[str, ...] = ()


def upwards(path: str) -> Iterator[str]:
    yield path
    while path:
        path = posixpath.dirname(path)
        yield path


def find_places(tree: Tree, base: str, request: Request, partly: bool) -> dict[Hashable, Place]:
    """Look for each name in ``base`` and above, then beside those found, then anywhere below.

    With ``partly``, the names that are not there are left out.
    """
    places: dict[Hashable, Place] = {}
    names = dict.fromkeys((*request.required, *request.optional))
    # Values come first, since several groups may each have coordinates for their own.
    for name in sorted(names, key=lambda name: name in request.coords or name == request.time):
        near = [path for place in places.values() for path in upwards(place.group)]
        near = list(dict.fromkeys((*upwards(base), *near)))
        place = _find(tree, base, near, name)
        if place is None and (split := split_levels(name)):
            place = _find(tree, base, near, split[0])
            place = place and place._replace(levels=split[1])
        if place is None and name in (*request.coords, request.time):
            place = _elsewhere(tree, base, name, places, request)
        if place is None and name == request.time and name in tree[""].attrs:
            place = Place("", name)
        if place is not None and name in request.stand_ins and _is_axis(tree, place):
            continue
        if place is not None:
            places[name] = place
        elif name in request.required and not partly:
            raise _unknown(tree, base, name)
    return {name: places[name] for name in names if name in places}


def _is_axis(tree: Tree, place: Place) -> bool:
    """Say whether a name is a dimension, or a single coordinate such as a height of 2 m."""
    dataset = tree[place.group]
    is_single = place.name in dataset.coords and dataset[place.name].ndim == 0
    return is_single or place.name in dataset.dims


def _find(tree: Tree, base: str, near: list[str], name: Hashable) -> Place | None:
    for group in near:
        if (own := _match(tree, tree[group].variables, name)) is not None:
            return Place(group, own)
    for group in near:  # a dimension with no coordinate counts its steps
        if (own := _match(tree, tree[group].dims, name)) is not None:
            return Place(group, own)
    folder, _, last = str(name).rpartition("/")
    if "/" in str(name):
        starts = [""] if str(name).startswith("/") else upwards(base)
        groups = [_match(tree, tree.paths, f"{start}/{folder}".strip("/")) for start in starts]
    else:
        groups = list(tree.under(base))
    found = [
        Place(str(group), own)
        for group in groups
        if group is not None and (own := _match(tree, tree[str(group)].variables, last)) is not None
    ]
    if len(found) > 1 and "/" not in str(name):
        holders = [place.group for place in found]
        raise ValueError(
            f"{name!r} is in {len(found):,} groups: {listed(holders)}. Name one, as in "
            f"'{holders[0]}/{name}', or read them all with {spell('group', pattern_of(holders))}."
        )
    return found[0] if found else None


def _elsewhere(
    tree: Tree, base: str, name: Hashable, places: dict[Hashable, Place], request: Request
) -> Place | None:
    """Coordinates may be in a group of their own, but not in one with values such as these."""
    if base != (request.options.group or "").strip("/") or not base:
        return None
    values = [place.name for key, place in places.items() if key in request.numbers]
    holders = [path for path in tree.paths if name in tree[path].variables]
    if len(holders) != 1 or any(
        own in tree[path].variables for path in tree.under(holders[0]) for own in values
    ):
        return None
    return Place(holders[0], name)


def _match(tree: Tree, given: Iterable[Hashable], name: Hashable) -> Hashable | None:
    names = list(given)
    if name in names:
        return name
    found = [own for own in names if tree.loose and fold(own) == fold(name)]
    if len(found) > 1:
        raise ValueError(
            f"The input has {count(len(found), 'column')} called {name!r}: {listed(found)}. "
            "Spell it as one of them."
        )
    return found[0] if found else None


def pattern_of(paths: Sequence[str]) -> str:
    """Return a pattern such as ``gt*/land`` for the groups that are as deep as the first."""
    split = [path.split("/") for path in paths if path.count("/") == paths[0].count("/")]
    return "/".join(
        parts[0] if len(set(parts)) == 1 else _shared_start(parts).rstrip("0123456789") + "*"
        for parts in zip(*split, strict=True)
    )


def _shared_start(names: Sequence[str]) -> str:
    first, last = min(names), max(names)
    return next(first[:n] for n in range(len(first), -1, -1) if last.startswith(first[:n]))


def _unknown(tree: Tree, base: str, name: Hashable) -> ValueError:
    names = [
        posixpath.join(path[len(base) :].strip("/"), str(own))
        for path in tree.under(base)
        for own in dict.fromkeys(
            (*tree[path].variables, *(tree[path].dims if path == base else ()))
        )
    ]
    groups = f" Its groups are: {listed(tree.paths[1:])}." if tree.paths[1:] else ""
    within = f" The group in use is {base!r}." if base else ""
    whole = " The command 'dask-whiten info' lists them all." * (tree.loose and len(names) > 40)
    return ValueError(f"{unknown_column(name, names)}{whole}{groups}{within}")
