"""Which system an input's coordinates are in, and which they are delivered in."""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

from . import geometry
from .degrees import named_axes, named_degrees
from .geometry import WGS84, parse_crs, same_crs
from .source import Source


class Wanted(NamedTuple):
    """What the training rows ask of new ones. ``names`` are the training coordinates."""

    crs: str | None
    sphere: bool = False
    names: tuple[Hashable, ...] = ()


def settled(
    source: Source, coords: tuple[Hashable, ...], declared: str | None, wanted: Wanted | None
) -> tuple[Source, str | None]:
    """Return the source with its own system, and the system in which to deliver its rows."""
    if source.geometry is not None:
        source = replace(source, xy=geometry.POINT_COLUMNS)
    if declared is not None:
        source = _declared(source, coords, declared)
    if wanted is None:
        return source, _target(source, Wanted(None), len(coords), False)
    if (
        source.crs is None
        and wanted.crs not in (None, WGS84)
        and parse_crs(wanted.crs).is_projected
    ):
        renamed = coords != wanted.names and named_degrees(coords)
        if degrees := source.degrees or renamed:
            source = replace(source, crs=WGS84, xy=degrees)
    return source, _target(source, wanted, len(coords), declared is not None)


def _declared(source: Source, coords: tuple[Hashable, ...], crs: str) -> Source:
    if len(coords) < 2:
        raise ValueError("crs= (--crs) needs two coords, x and then y.")
    if source.crs and not same_crs(source.crs, crs):
        stated = parse_crs(source.crs).name
    elif source.degrees and not geometry.is_geographic(crs):
        stated = "degrees"
    else:
        xy = source.xy or source.degrees or named_axes(coords) or (coords[0], coords[1])
        return replace(source, crs=source.crs or crs, xy=xy)
    raise ValueError(
        f"The input says that its coordinates are in {stated}, not {parse_crs(crs).name}. Leave "
        "out crs= (--crs; for grid, --input-crs), which is for an input that names no reference "
        "system, and projects nothing."
    )


def _target(source: Source, wanted: Wanted, n_coords: int, is_declared: bool) -> str | None:
    if source.crs is None:
        if wanted.crs is not None and source.geometry is not None:
            raise ValueError(
                "The new points have no coordinate reference system, but the training data is in "
                f"{parse_crs(wanted.crs).name}. Declare theirs with crs= (--crs)."
            )
        return None
    own = parse_crs(source.crs)
    if wanted.crs is None:
        if own.is_geographic and not geometry.in_degrees(source.crs):
            return WGS84
        if wanted.sphere and (own.is_projected or own.is_derived):
            return WGS84
        if is_declared and not wanted.sphere:
            raise ValueError(
                f"The new points cannot be projected from {own.name}, because the training data "
                "named no reference system. Train with crs= (--crs), or leave it out here."
            )
        return source.crs
    if n_coords > 2 and not same_crs(source.crs, wanted.crs):
        raise ValueError(
            f"The new points are in {own.name}, and the training data in "
            f"{parse_crs(wanted.crs).name}. Heights are not converted, so project the new points "
            "first."
        )
    return wanted.crs
