"""Which of many polygons each point is in, where those may touch, overlap or lie in each other.

A point is tested at eight *probes*, a hair's breadth around it. Polygons that hold the same probe
overlap there, and all get the point. Those that only touch there share no probe, and the first
probe that is in any of them says which one gets it. So a point on a shared border counts once,
whatever the polygons' order, and one on an outer border still counts.
"""

import itertools
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ..._base.errors import count, require
from ..output.map_grid import is_lon_lat, projected
from .date_line import on_earth
from .shapes import Shapes

_HAIR = 1e-11  # of the largest coordinate: above a projection's rounding, and below any survey's
# The first points about north-east, and none lies along the edge or the diagonal of a square.
_PROBE_ANGLES = np.radians(52 + 45 * np.arange(8))
_ALL_PROBES = 2 ** len(_PROBE_ANGLES) - 1
# The point itself has two more bits, for a corner so sharp that it lies between two probes.
_ON_TIP = 2 ** len(_PROBE_ANGLES)
_WITHIN = 2 * _ON_TIP
_BLOCK_POINTS = 2**16

#: The ascending numbers of all the polygons that some point is in.
Piece = tuple[int, ...]


class Zones(NamedTuple):
    """Hold valid polygons as WKB, so that each task can prepare copies of its own."""

    binary: np.ndarray
    boxes: np.ndarray  # (polygons, 4), NaN for an empty one
    crs: str | None

    @classmethod
    def of(cls, shapes: Shapes, bare_crs: str | None) -> Self:
        """Check and repair the shapes. Those with no reference system are in ``bare_crs``."""
        shapely = require("shapely", "geo", "Averaging by polygons")
        _check_polygons(shapes)
        crs = shapes.crs or bare_crs
        areas = shapes.geometries.copy()
        west, _, east, _ = shapely.bounds(areas).T
        may_cross = is_lon_lat(crs) & (east - west > 180)
        is_mixed = shapely.get_type_id(areas) == shapely.GeometryType.GEOMETRYCOLLECTION
        is_there = ~(shapely.is_missing(areas) | shapely.is_empty(areas))
        for k in np.flatnonzero(is_there & (may_cross | is_mixed | ~shapely.is_valid(areas))):
            parts = _polygons_in(areas[k])
            if may_cross[k]:
                whole = on_earth(parts, shapes.is_oriented)
            else:
                whole = shapely.union_all(shapely.make_valid(parts))
            areas[k] = shapely.MultiPolygon(_polygons_in(whole).tolist())
        return cls(shapely.to_wkb(areas), shapely.bounds(areas), crs)

    def pieces(
        self, x: np.ndarray, y: np.ndarray, crs: str | None
    ) -> tuple[list[Piece], np.ndarray]:
        """Return the distinct pieces of points in ``crs``, and each point's, or -1 for none."""
        x, y = projected(x, y, crs, self.crs)
        search = _Search(self)
        found: dict[Piece, int] = {}
        numbers = np.full(len(x), -1)
        for start in range(0, len(x), _BLOCK_POINTS):
            block = slice(start, start + _BLOCK_POINTS)
            point, polygon = search.members(x[block], y[block])
            points, some, which = _as_pieces(point, polygon)
            places = np.array([found.setdefault(piece, len(found)) for piece in some], int)
            numbers[start + points] = places[which]
        return list(found), numbers


def _check_polygons(shapes: Shapes) -> None:
    import shapely

    geometries = shapes.geometries
    if not len(geometries):
        raise ValueError("by= (--by) has no polygons. Check the file, its layer, or the selection.")
    is_there = ~(shapely.is_missing(geometries) | shapely.is_empty(geometries))
    others = np.flatnonzero(is_there & (shapely.get_dimensions(geometries) < 2))
    if len(others):
        first = others[0]
        raise ValueError(
            f"by= (--by) takes polygons, and has {count(len(others), 'other shape')}, such as the "
            f"{geometries[first].geom_type} {shapes.labels.tolist()[first]!r}. Leave those out, or "
            "give them an area with buffer()."
        )


def _polygons_in(shape: Any) -> np.ndarray:
    """Take a shape apart, and leave out its points and lines."""
    import shapely

    parts = np.array([shape], dtype=object)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts = shapely.get_parts(parts)
    return parts[(shapely.get_dimensions(parts) == 2) & ~shapely.is_empty(parts)]


class _Search:
    """Test points against the polygons whose boxes they are in. One thread uses it."""

    def __init__(self, zones: Zones) -> None:
        import shapely

        self.binary = zones.binary
        self.prepared = np.full(len(zones.binary), None, dtype=object)
        self.turns = (0, -360, 360) if is_lon_lat(zones.crs) else (0,)
        boxes = zones.boxes
        self.hair = _HAIR * (360 if self.turns[1:] else np.abs(np.nan_to_num(boxes)).max())
        boxes = boxes + self.hair * np.array([-1, -1, 1, 1])
        self.low = np.fmin.reduce(boxes[:, :2])
        self.high = np.fmax.reduce(boxes[:, 2:])
        self.tree = shapely.STRtree(shapely.box(*boxes.T))

    def members(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs of a point and a polygon that it counts in, sorted by both."""
        pairs = [self._probed(x + turn, y) for turn in self.turns]
        point, polygon, probes = map(np.concatenate, zip(*pairs, strict=True))
        # A polygon may lie on both sides of a point on the date line.
        keys, place = np.unique(point * len(self.binary) + polygon, return_inverse=True)
        held = np.zeros(len(keys), int)
        np.bitwise_or.at(held, place, probes)
        point, polygon = np.divmod(keys, len(self.binary))
        counts = _without_rivals(point, held)
        return point[counts], polygon[counts]

    def _probed(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return pairs of a point and a polygon, with a bit for each probe that is inside it."""
        import shapely

        places = np.column_stack([x, y])
        near = np.flatnonzero(((places >= self.low) & (places <= self.high)).all(axis=1))
        point, polygon = self.tree.query(shapely.points(places[near]))
        point = near[point]
        shapes = self._shapes(polygon)
        x, y = places[point].T
        probes = np.zeros(len(point), int)
        for bit, angle in enumerate(_PROBE_ANGLES):
            probe = x + self.hair * np.cos(angle), y + self.hair * np.sin(angle)
            probes += 2**bit * shapely.intersects_xy(shapes, *probe)
        none, every = probes == 0, probes == _ALL_PROBES
        probes[none] += _ON_TIP * shapely.intersects_xy(shapes[none], x[none], y[none])
        probes[every] += _WITHIN * shapely.contains_xy(shapes[every], x[every], y[every])
        is_hit = probes > 0
        return point[is_hit], polygon[is_hit], probes[is_hit]

    def _shapes(self, polygon: np.ndarray) -> np.ndarray:
        import shapely

        used = np.unique(polygon)
        new = used[shapely.is_missing(self.prepared[used])]
        shapes = shapely.from_wkb(self.binary[new])
        shapely.prepare(shapes)
        self.prepared[new] = shapes
        return self.prepared[polygon]


def _without_rivals(point: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """Say which pairs count. One on a border must overlap all that have got its point before."""
    counts = probes >= _WITHIN
    probes = probes & _ALL_PROBES
    on_border = np.flatnonzero(~counts)
    first_probe = np.where(probes > 0, probes & -probes, _ON_TIP)[on_border]
    in_turn = on_border[np.lexsort((first_probe, point[on_border]))]
    for _, rivals in itertools.groupby(in_turn.tolist(), point.__getitem__):
        winners: list[int] = []
        for pair in rivals:
            if all(probes[pair] & probes[winner] for winner in winners):
                winners.append(pair)
        counts[winners] = True
    return counts


def _as_pieces(
    point: np.ndarray, polygon: np.ndarray
) -> tuple[np.ndarray, list[Piece], np.ndarray]:
    """Return the points of sorted pairs, their distinct pieces, and which one each point has."""
    points, starts, sizes = np.unique(point, return_index=True, return_counts=True)
    codes = np.zeros(len(points), np.int64)
    for rank in range(sizes.max(initial=0)):
        longer = np.flatnonzero(sizes > rank)
        extended = codes[longer] * (polygon.max() + 1) + polygon[starts[longer] + rank]
        codes[longer] = codes.max() + 1 + pd.factorize(extended)[0]
    _, examples, which = np.unique(codes, return_index=True, return_inverse=True)
    pieces = [tuple(polygon[starts[k] : starts[k] + sizes[k]].tolist()) for k in examples]
    return points, pieces, which
