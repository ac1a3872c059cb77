"""Where the training rows lie: their extent on a map, and which places are near them."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._compute.sphere import EARTH_RADIUS
from .._io import geometry
from .._io.output.map_grid import Bounds, is_lon_lat, projected
from .._io.roles.chart import to_degrees
from .._io.roles.new_rows import x_first
from .._io.roles.schema import Schema
from .graph.job import Job
from .tile.bundle import Bundle
from .tile.embedding import earth_centred
from .tiled import Tiled

# The longitudes without data that make it worth while to lay a map across the date line.
_LEAST_GAP = 90
KM_A_DEGREE = EARTH_RADIUS * math.pi / 180
# A distance of this share of the rows' spacing keeps a twentieth of a map, and one of this share of
# a cell keeps an eighth of the cells that hold a row.
_EMPTY_SPACING, _EMPTY_CELL = 0.125, 0.2
_RUN = 9  # cells along a row of a map, which are nearly as far from the rows as each other


class Footprint(NamedTuple):
    schema: Schema
    boxes: np.ndarray  # (tiles, 2, D): the lowest and highest coords, which no kernel has stretched
    extent: Bounds | None = None  # in the map's system

    @property
    def box(self) -> np.ndarray:
        return np.array([self.boxes[:, 0].min(axis=0), self.boxes[:, 1].max(axis=0)])

    def check_units(self, max_distance: float | None, n_rows: int, cell: float = 0.0) -> None:
        """Refuse a distance that seems to be in the other unit, where the caller named no metric.

        ``cell`` is the side of a map's cell in km, if it is known.
        """
        if not max_distance:
            return
        schema, sides = self.schema, np.ptp(self.box[:, : 3 if self.schema.sphere else 2], axis=0)
        if schema.is_metric_implied and schema.sphere:
            _, width, length = np.sort(sides)
            spacing = math.sqrt(width * length / n_rows)
            is_too_short = max_distance < max(_EMPTY_SPACING * spacing, _EMPTY_CELL * cell)
            if is_too_short and max_distance < min(math.hypot(*sides) / KM_A_DEGREE / 4, 20):
                refuse_if_implied(schema, max_distance)
        elif schema.is_metric_implied and max_distance >= min(math.hypot(*sides), 20):
            raise ValueError(
                "With a range or an anisotropy given, the coordinates are a plane in degrees, so "
                f"max_distance={max_distance:g} leaves every cell in. Fit with metric='sphere' "
                "(--metric sphere) for distances in km, or metric='euclidean' (--metric "
                "euclidean) for degrees."
            )

    def near(self, tiles: Sequence[Bundle], columns: list[np.ndarray], most: float) -> np.ndarray:
        """Say which points, given by their coordinate columns, are within ``most`` of some row.

        The distance is in space alone: along the great circle in km, or in the coordinates' units.
        """
        from scipy.spatial import KDTree

        points = np.column_stack(columns)
        if self.schema.sphere:
            points = earth_centred(points)
            most = 2 * EARTH_RADIUS * math.sin(min(most / EARTH_RADIUS, math.pi) / 2)
        most, found = most * (1 + 1e-9) + 1e-100, np.zeros(len(points), bool)
        boxes, waiting = self.boxes[..., : points.shape[1]], np.arange(len(points))
        low, high = _box(points, most)
        for t in np.flatnonzero(
            ((boxes[:, 0] <= high) & (boxes[:, 1] >= low)).all(axis=1)
        ).tolist():
            waiting = waiting[~found[waiting]]
            asking = waiting[_within(points[waiting], boxes[t] + [[-most], [most]])]
            if len(asking):
                rows = self.schema.off_chart(tiles[t].read("coords"))[:, : points.shape[1]]
                rows = rows[_within(rows, _box(points[asking], most))]
                tree = KDTree(rows, balanced_tree=False)
                found[asking] = _are_near(tree, points.take(asking, axis=0), most)
        return found


def _are_near(tree: Any, points: np.ndarray, most: float) -> np.ndarray:
    """Ask the tree about the middle of each run of cells, and about others only if in doubt."""
    run = np.arange(len(points)) // _RUN
    middles = points[np.minimum(np.arange(run[-1] + 1) * _RUN + _RUN // 2, len(points) - 1)]
    offsets = points - middles.take(run, axis=0)
    apart = np.sqrt(np.einsum("ij,ij->i", offsets, offsets)) + 1e-9 * most
    distance = np.minimum(tree.query(middles, distance_upper_bound=2 * most)[0], 2 * most)[run]
    is_near = distance + apart < most
    doubted = np.flatnonzero(~is_near & (distance - apart <= most))
    is_near[doubted] = tree.query(points[doubted], distance_upper_bound=most)[0] < np.inf
    return is_near


def refuse_if_implied(schema: Schema, too_short: float | None) -> None:
    """Refuse a ``max_distance`` that leaves next to no cell, if it may be meant in degrees."""
    if too_short and schema.sphere and schema.is_metric_implied:
        raise ValueError(
            f"{schema.coords[0]!r} and {schema.coords[1]!r} are on the sphere, so "
            f"max_distance={too_short:g} (--max-distance) is in km, which leaves next to no cell. "
            f"{too_short:g} degrees are {too_short * KM_A_DEGREE:.3g} km. To keep this distance, "
            "fit with metric='sphere' (--metric sphere) for km, or metric='euclidean' (--metric "
            "euclidean) for degrees."
        )


def check_max_distance(value: Any) -> None:
    if value is not None and not (isinstance(value, numbers.Real) and float(value) >= 0):
        raise ValueError(
            "max_distance must be a distance of 0 or more: in km on the sphere, and otherwise in "
            f"the coordinates' units. Got {value!r}."
        )


def _box(points: np.ndarray, margin: float = 0.0) -> np.ndarray:
    """Column by column, which is several times as quick as along an axis."""
    ends = [(c.min(initial=np.inf) - margin, c.max(initial=-np.inf) + margin) for c in points.T]
    return np.array(ends).T


def _within(points: np.ndarray, box: np.ndarray) -> np.ndarray:
    tests = [(c >= low) & (c <= high) for c, low, high in zip(points.T, *box, strict=True)]
    return np.logical_and.reduce(tests)


def survey(tiled: Tiled, systems: tuple[Any, Any] | None = None) -> Footprint:
    """Read every tile's coordinates once. ``systems`` are those of the rows and of a map."""
    job, schema = Job(None, False), tiled.schema
    calls = [
        job.task("footprint", t, _survey_tile, tile, schema, systems)
        for t, tile in enumerate(tiled.layout.tiles)
    ]
    boxes, extents, degrees = map(np.array, zip(*job.gather("", calls), strict=True))
    if systems is None or not np.isfinite(extents).any():
        return Footprint(schema, boxes)
    (left, bottom), (right, top) = extents[:, 0].min(axis=0), extents[:, 1].max(axis=0)
    if _wraps(schema, *systems):
        left, right = _longitudes(degrees[:, 0].min(axis=0), degrees[:, 1].max(axis=0))
    return Footprint(schema, boxes, (float(left), float(bottom), float(right), float(top)))


def _wraps(schema: Schema, source: Any, target: Any) -> bool:
    """Planar degrees are mapped as they were modelled, on one side of their own seam."""
    return is_lon_lat(target) and (schema.sphere or not is_lon_lat(source))


def _survey_tile(tile: Bundle, schema: Schema, systems: Any) -> tuple[np.ndarray, ...]:
    """Return a tile's box, its extent on the map, and its ends within each degree of longitude."""
    coords = schema.off_chart(tile.read("coords"))
    ends = np.full((2, 360), np.inf) * [[1], [-1]]
    if systems is None:
        return _box(coords), np.empty(0), ends
    x, y = (to_degrees(coords[:, :3]) if schema.sphere else coords[:, x_first(schema)[:2]]).T
    if side := _hemisphere(systems[1]):
        own = projected(x, y, systems[0], geometry.WGS84)[1] * side >= 0
        x, y = x[own], y[own]
    x, y = projected(x, y, *systems)
    x, y = x[~np.isnan(x)], y[~np.isnan(x)]
    if _wraps(schema, *systems):
        east = x[abs(y) < 90] if (abs(y) < 90).any() else x  # a pole has no longitude
        degree = np.clip(np.floor(east).astype(np.intp) + 180, 0, 359)
        np.minimum.at(ends[0], degree, east)
        np.maximum.at(ends[1], degree, east)
    return _box(coords), _box(np.column_stack([x, y])), ends


def _hemisphere(crs: str | None) -> int:
    """1 or -1 for a projection about a pole, in which the other half of the Earth has no end."""
    if crs is None or is_lon_lat(crs):
        return 0
    from .._io.cf import described

    stated = described(crs)
    origin = stated.get("latitude_of_projection_origin", 0)
    if stated.get("grid_mapping_name") == "polar_stereographic":
        origin = 90 * np.sign(origin or stated["standard_parallel"])
    return int(origin / 90) if abs(origin) == 90 else 0


def _longitudes(lowest: np.ndarray, highest: np.ndarray) -> tuple[float, float]:
    """Leave out the widest stretch without data. The east end may lie beyond 180 degrees."""
    lowest, highest = lowest[np.isfinite(lowest)], highest[np.isfinite(highest)]
    gaps = np.append(lowest[1:], lowest[0] + 360) - highest
    widest = int(gaps.argmax())
    if gaps[widest] < _LEAST_GAP:  # the rows go round the Earth, or a pole
        return -180.0, 180.0
    if widest == len(gaps) - 1:
        return lowest[0], highest[-1]
    return lowest[widest + 1], highest[widest] + 360
