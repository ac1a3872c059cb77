"""Which polygons a point counts in, against GeoPandas' spatial join."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from shapely import box

from dask_whiten._io.geometry import WGS84
from dask_whiten._io.options import ReadOptions
from dask_whiten._io.rows.shapes import read_shapes
from dask_whiten._io.rows.zones import Zones


def members(shapes, x, y, crs=None):
    """Return a (points, polygons) table of who is in what."""
    zones = Zones.of(read_shapes(shapes, ReadOptions()), crs)
    pieces, which = zones.pieces(np.asarray(x, float), np.asarray(y, float), crs)
    table = np.zeros((len(pieces) + 1, len(shapes)), bool)
    for k, piece in enumerate(pieces):
        table[k, list(piece)] = True
    return table[which]


def lattice(x, y):
    return tuple(axis.ravel() for axis in np.meshgrid(x, y))


@pytest.mark.parametrize("seed", range(5))
def test_overlapping_polygons_get_the_points_of_a_spatial_join(seed):
    random = np.random.default_rng(seed)
    discs = shapely.buffer(shapely.points(random.random((30, 2))), 0.3 * random.random(30))
    shapes = gpd.GeoSeries([*discs[:20], *shapely.symmetric_difference(discs[20:25], discs[25:])])
    x, y = random.uniform(-0.2, 1.2, (2, 2000))
    x[:3] = np.nan, np.inf, 1e300
    points = gpd.GeoDataFrame(geometry=gpd.points_from_xy(x[3:], y[3:]))
    joined = points.sjoin(shapes.to_frame("geometry"))
    expected = np.zeros((2000, 25), bool)
    expected[joined.index + 3, joined["index_right"]] = True
    assert (members(shapes, x, y) == expected).all()


@pytest.mark.parametrize("seed", range(5))
def test_a_point_on_a_border_counts_once_at_each_level_in_any_order(seed):
    random = np.random.default_rng(seed)
    corners = np.vstack([random.integers(0, 13, (25, 2)), [[0, 0], [0, 12], [12, 0], [12, 12]]])
    counties = shapely.get_parts(shapely.delaunay_triangles(shapely.multipoints(corners)))
    state = random.integers(0, 3, len(counties))
    states = [shapely.union_all(counties[state == k]) for k in range(3)]
    shapes = [*counties, *states, box(0, 0, 12, 12)]
    x, y = lattice(*[np.arange(0, 12.1, 0.5)] * 2)
    found = members(shapes, x, y)
    in_county, in_state, in_country = np.split(found, [len(counties), -1], axis=1)
    assert (in_county.sum(axis=1) == 1).all() and in_country.all()
    assert (in_state == np.eye(3, dtype=bool)[state[in_county.argmax(axis=1)]]).all()
    assert shapely.intersects_xy(counties[in_county.argmax(axis=1)], x, y).all()
    order = random.permutation(len(shapes))
    assert (members([shapes[k] for k in order], x, y) == found[:, order]).all()


def test_a_polygon_keeps_its_own_border_inside_another_and_a_copy_gets_the_same():
    x, y = lattice(np.arange(7), np.arange(7))
    shapes = [box(0, 0, 6, 6), box(2, 2, 4, 6), box(2, 2, 4, 6), box(3, 1, 5, 3)]
    assert members(shapes, x, y).sum(axis=0).tolist() == [49, 15, 15, 9]


def test_the_tip_of_a_sharp_corner_counts_once():
    spike = shapely.Polygon([(0, 0), (5, -0.1), (5, 0.1)])
    around = box(-5, -5, 5, 5)
    assert members([spike, around], [0], [0]).all()
    assert members([spike, around.difference(spike)], [0], [0]).sum() == 1


def test_a_border_that_rounding_splits_in_two_loses_and_doubles_no_point():
    t = np.linspace(0.01, 0.99, 500)
    below = shapely.Polygon([(0, 0), (1, 0), (1, 0.7)])
    above = shapely.Polygon([(0, 0), (1 / 3, 0.7 / 3), (1, 0.7), (0, 1)])
    assert (members([below, above], t, 0.7 * t).sum(axis=1) == 1).all()


@pytest.mark.parametrize("lon", [np.arange(-180, 180, 5), np.arange(0, 360, 5)])
def test_the_date_line_and_both_ways_to_count_longitude(lon):
    x, y = lattice(lon, [-15.5])
    cut = shapely.MultiPolygon([box(170, -20, 180, -10), box(-180, -20, -170, -10)])
    written_across = shapely.Polygon([(170, -20), (-170, -20), (-170, -10), (170, -10)])
    for fiji in (cut, written_across, box(170, -20, 190, -10), box(-190, -20, -170, -10)):
        assert sorted(x[members([fiji], x, y, WGS84)[:, 0]] % 360) == [170, 175, 180, 185, 190]
    for west in (-180, 0):
        sectors = [box(left, -90, left + 90, 90) for left in range(west, west + 360, 90)]
        found = members([*sectors, box(west, -90, west + 360, 90)], x, y, WGS84)
        assert found.sum(axis=0).tolist() == [18, 18, 18, 18, 72]


def test_invalid_polygons_are_repaired_and_empty_ones_hold_nothing():
    bow_tie = shapely.Polygon([(0, 0), (4, 4), (4, 0), (0, 4)])
    parts_overlap = shapely.MultiPolygon([box(0, 0, 3, 4), box(1, 0, 4, 4)])
    flat = shapely.Polygon([(0, 2), (4, 2), (2, 2)])
    with_a_line = shapely.GeometryCollection(
        [box(0, 1, 1, 3), shapely.LineString([(2, 0), (2, 4)])]
    )
    shapes = gpd.GeoSeries([bow_tie, parts_overlap, flat, with_a_line, shapely.Polygon(), None])
    found = members(shapes, [0.5, 3.5, 2], [2, 2, 0.5])
    assert found.T.tolist() == [[1, 1, 0], [1, 1, 1], [0, 0, 0], [1, 0, 0], [0, 0, 0], [0, 0, 0]]
    assert not members(shapes[4:], [0.5], [2]).any()
