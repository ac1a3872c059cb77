"""Which of an input's columns are likely to be its coordinates, and what its user came for."""

import posixpath
import re
from collections.abc import Iterator
from typing import NamedTuple

from .._io.axis_names import guessed_axes
from .._io.rows.listing import Column, Listed


class Candidate(NamedTuple):
    rank: tuple
    group: str | None
    coords: tuple[str, ...]
    target: str | None


def candidates(parts: dict[str, Listed], is_tree: bool, group: str | None) -> list[Candidate]:
    """Rank by what the file states, and then by its order. Those with no target come last."""
    from .._io.formats.tree import Tree

    placed = {path: coords for path, part in parts.items() if (coords := _coords(part))}
    found: list[Candidate] = []
    for path, coords in placed.items():
        if group and not Tree.fits(path, group):
            continue
        if is_tree:
            own, targets = _in_tree(parts, placed, path)
            own = group or own
        else:
            own = path if len(parts) > 1 else None
            targets = [(column, 0) for column in parts[path].columns if column.name not in coords]
        found += [
            Candidate(
                (0, *_rank(column, n_extra), path.count("/")),
                own,
                coords,
                column.name + "[0]" * n_extra,
            )
            for column, n_extra in targets
            if _may_be_target(column)
        ]
        found.append(Candidate((1,), own, coords, None))
    return sorted(dict.fromkeys(found), key=lambda each: each.rank)


def _coords(part: Listed) -> tuple[str, ...]:
    """Take those that the input marks, or numbers whose names are a pair, or else shapes."""
    usable = [c.name for c in part.columns if _holds_numbers(c) and "," not in c.name]
    shapes = [(c.name,) for c in part.columns if c.summary and c.summary.kind == "shapes"]
    return part.coords or next(iter((*guessed_axes(usable), *shapes)), ())


def _in_tree(
    parts: dict[str, Listed], placed: dict[str, tuple[str, ...]], path: str
) -> tuple[str | None, list[tuple[Column, int]]]:
    """The pattern of the groups like this one, and the variables at its places.

    Each has the number of its other dimensions, of which the first level is taken.
    """
    from .._io.rows.gridded.groups import pattern_of

    part, names = parts[path], [column.name for column in parts[path].columns]
    sizes = {d: n for c in part.columns if c.name in placed[path] for d, n in c.sizes.items()}
    place = {dim: n for dim, n in sizes.items() if n > 1 and dim not in part.layers}
    alike = [p for p in placed if [c.name for c in parts[p].columns] == names]
    below = [p for p in parts if not path or f"{p}/".startswith(f"{path}/")]
    beside = [] if alike[1:] else [p for p in parts if p not in below and p not in placed]

    def targets() -> Iterator[tuple[Column, int]]:
        for other in (*below, *beside):
            folder = other[len(path) :].strip("/") if other in below else f"/{other}"
            for column in parts[other].columns:
                lengths = [n for n in column.sizes.values() if n > 1]
                is_there = all(
                    dim in column.sizes or (n in lengths and (other != path or "phony" in str(dim)))
                    for dim, n in place.items()
                )
                if is_there and column.name not in placed[path]:
                    name = posixpath.join(folder, column.name)
                    yield column._replace(name=name), max(len(lengths) - len(place), 0)

    return pattern_of(alike) or None, list(targets())


def _holds_numbers(column: Column) -> bool:
    if column.summary is not None:
        return column.summary.kind.endswith("numbers")
    return bool(re.match("$|u?int|float|double|decimal", column.dtype))


def _may_be_target(column: Column) -> bool:
    if column.is_place or column.is_flag or " since " in column.units:
        return False
    if column.summary and column.summary.counts_rows:
        return False
    return "," not in column.name and column.name.isprintable() and _holds_numbers(column)


def _rank(column: Column, n_extra: int) -> tuple:
    """Put first what has units, then what has fractions, then what has the fewest levels."""
    is_whole = "int" in column.dtype or bool(column.summary and "whole" in column.summary.kind)
    return column.units in ("", "1"), is_whole, n_extra
