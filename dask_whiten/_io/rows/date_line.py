"""Polygons in longitude and latitude that cross the date line or ring a pole."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..degrees import are_degrees

_SLACK = 1e-6  # degrees, for coordinates that a projection or a file has rounded
_POLAR_LATITUDE = 50
_LONG_EDGE = 120  # degrees of longitude, which no edge of a ring round a pole need exceed
_TRACED_EDGE = 30  # an outline with no longer edge follows a curve
_LEAST_BELT_HEIGHT = 20  # a lower box that nearly circles the Earth is seldom meant


def on_earth(shapes: np.ndarray, is_oriented: bool) -> Any:
    """Join shapes in longitude and latitude, having cut those that cross the date line."""
    import shapely

    while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
        shapes = shapely.get_parts(shapes)
    parts = shapely.make_valid(shapes)
    west, south, east, north = shapely.bounds(shapes).T
    for k in np.flatnonzero((east - west > 180) & (shapely.get_dimensions(shapes) == 2)):
        if are_degrees((west[k], east[k]), (round(south[k], 4), round(north[k], 4))):
            parts[k] = _cut_polygon(shapes[k], is_oriented)
    return shapely.union_all(parts)


def _cut_polygon(polygon: Any, is_oriented: bool) -> Any:
    """Return a polygon's area. Where a ring has two readings, the holes must lie in the shell."""
    import shapely

    shell, *holes = (_Ring(shapely.get_coordinates(ring)) for ring in shapely.get_rings(polygon))
    if not any(ring.turns.any() for ring in (shell, *holes)):
        return shapely.make_valid(polygon)
    marks = shapely.points(np.reshape([hole.points[0] for hole in holes], (-1, 2)))
    marks = shapely.transform(marks, lambda at: at - [360, 0] * np.rint(at / 360))
    area = shell.area(lambda reading: shapely.intersects(reading, marks).all(), is_oriented)
    cut_out = [hole.area(area.covers, is_oriented=False) for hole in holes]
    return area.difference(shapely.union_all(cut_out)) if holes else area


class _Ring:
    """A closed ring in degrees, whose edges of over 180 degrees of longitude have two readings.

    They run the long way, *as written*, or the short way, *across* the date line.
    """

    def __init__(self, points: np.ndarray) -> None:
        is_new = np.append(True, np.diff(points, axis=0).any(axis=1))
        self.points = points[is_new]
        self.east, self.north = np.diff(self.points, axis=0).T
        self.turns = np.where(abs(self.east) > 180 + _SLACK, np.rint(self.east / 360), 0)
        self.unwrapped = self.points - np.outer(np.append(0, self.turns.cumsum()), [360, 0])

    def area(self, fits: Callable[[Any], Any], is_oriented: bool) -> Any:
        """Return what the ring encloses, between -180 and 180. A reading must be one that fits."""
        written = _folded(self.points)
        if not self.turns.any():
            return written
        across = self._cap() if self.turns.sum() else _folded(self.unwrapped)
        if not (written.is_empty or across.is_empty) and fits(written) != fits(across):
            is_across = fits(across)
        else:
            is_across = self._is_across(is_oriented)
        if is_across is None or (is_across and across.is_empty):
            edge = int(np.flatnonzero(self.turns)[0])
            start, end = self.points[edge : edge + 2, 0]
            raise ValueError(
                f"A polygon has an edge from longitude {start:g} to {end:g}, "
                "which may cross the date line or run the long way round. To cross it, let the "
                "longitudes run on past 180, as from 174 to 188, or cut the polygon in two "
                "there. For the long way, add vertices, as shapely.segmentize(polygon, 90) does."
            )
        return across if is_across else written

    def _is_across(self, is_oriented: bool) -> bool | None:
        """Choose a reading by the ring's own edges, or return None if they leave it open."""
        import shapely

        is_long = self.turns != 0
        steps = abs(self.east - 360 * self.turns)
        longest_other = steps[~is_long].max(initial=0)
        is_in_step = steps[is_long].max() <= 2 * longest_other
        is_simple = shapely.Polygon(self.points).is_valid
        # The base of a box or a band lies between two sides that run along meridians.
        sides = np.where(abs(self.east) < _SLACK, self.north, 0)
        is_base = is_long & (np.roll(sides, 1) * np.roll(sides, -1) < 0)
        if (is_base & (steps < _SLACK)).any():  # from -180 to 180
            return False
        if self.turns.sum():
            if not is_simple:
                return True
            if is_base.any():
                return False
            if abs(self.points[:, 1]).min() < _POLAR_LATITUDE:
                return bool(is_in_step and longest_other <= _TRACED_EDGE)
            return True if is_in_step and longest_other <= _LONG_EDGE + _SLACK else None
        if is_simple != shapely.Polygon(self.unwrapped).is_valid:
            return not is_simple
        if is_in_step and len(steps) >= 6 and longest_other <= _TRACED_EDGE:
            return True
        return self._is_box_across(is_oriented) if is_simple else None

    def _is_box_across(self, is_oriented: bool) -> bool | None:
        """Choose for a few corners, by their order and by which reading has a likely shape.

        Rings run anticlockwise in GeoJSON and from ``shapely.box(west, south, east, north)``.
        """
        import shapely

        lon = self.points[:, 0]
        width, height = np.ptp(self.unwrapped, axis=0)
        may_cross = width <= 90 and height <= 4 * width
        may_be_wide = height >= _LEAST_BELT_HEIGHT or not may_cross
        if not may_cross and (not is_oriented or abs(lon).max() > 180 + _SLACK):
            return False
        if not is_oriented:
            return None if may_be_wide else True
        if shapely.is_ccw(shapely.LinearRing(self.points)):
            return False if may_be_wide else None
        is_centred = abs(lon.min() + lon.max()) < _SLACK
        return True if may_cross and not (may_be_wide and is_centred) else None

    def _cap(self) -> Any:
        """Return the smaller side of a ring round a pole, or nothing if neither is smaller."""
        import shapely

        lon, lat = self.unwrapped.T
        turn = lon[-1] - lon[0]
        height = np.diff(lon) @ np.sin(np.radians(lat[1:] + lat[:-1]) / 2) / turn
        if abs(height) < 0.05:
            return shapely.Polygon()
        # The ring is repeated, so that its two ends leave no seam.
        line = np.concatenate([self.unwrapped[:-1] + np.array([k * turn, 0]) for k in range(-3, 4)])
        pole = np.copysign(90, height)
        return _clipped(np.vstack([line, [line[-1, 0], pole], [line[0, 0], pole]]))


def _folded(points: np.ndarray) -> Any:
    """Return a ring's area, with what lies beyond -180 or 180 turned back between them."""
    import shapely

    first, last = np.rint(np.array([points[:, 0].min(), points[:, 0].max()]) / 360).astype(int)
    shifts = [np.array([360 * turn, 0]) for turn in range(first, last + 1)]
    return shapely.union_all([_clipped(points - shift) for shift in shifts])


def _clipped(points: np.ndarray) -> Any:
    """Return the part of a ring's area between -180 and 180, without stray lines."""
    import shapely

    if len(points) < 4:
        return shapely.Polygon()
    area = shapely.make_valid(shapely.Polygon(points)).buffer(0)
    return area.intersection(shapely.box(-180, -91, 180, 91)).buffer(0)
