"""Polygon masks in longitude and latitude, at the date line and the poles."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from shapely import Polygon, box

import dask_whiten as dw
from dask_whiten._io.geometry import WGS84
from dask_whiten._io.options import ReadOptions
from dask_whiten._io.rows.masks import open_mask

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LON, LAT = (a.ravel() for a in np.meshgrid(np.arange(-179.5, 180), np.arange(-89.5, 90)))
CORNERS = [(174, 55), (-172, 55), (-172, 63), (174, 63)]
ROUND = np.arange(-180, 181, 5.0)


def between(west, south, east, north):
    return ((LON - west) % 360 < east - west) & (south < LAT) & (north > LAT)


def drawn(shape):
    """The cells of a shape whose longitudes have no jump."""
    return np.any([shapely.intersects_xy(shape, LON + turn, LAT) for turn in (-360, 0, 360)], 0)


def wrapped(shape):
    return shapely.transform(shape, lambda at: np.c_[(at[:, 0] + 180) % 360 - 180, at[:, 1]])


def kept(mask, lon=LON):
    return open_mask(mask, ReadOptions())(lon, LAT, WGS84)


SMALL = between(174, 55, 188, 63)
DISC = shapely.Point(178.3, -17).buffer(9)
COAST = np.c_[ROUND, -70.2 + 4 * np.sin(np.radians(2 * ROUND))]
ANTARCTICA = Polygon([*COAST, (180, -90), (-180, -90)])
CASES = {
    "uncut": (Polygon(CORNERS), SMALL),
    "west above east": (box(174, 55, -172, 63), SMALL),
    "past 180": (box(174, 55, 188, 63), SMALL),
    "cut in two": (box(174, 55, 180, 63) | box(-180, 55, -172, 63), SMALL),
    "vertices on the line": (
        Polygon(
            [(174, 55), (180, 55), (-180, 55), *CORNERS[1:3], (-180, 63), (180, 63), (174, 63)]
        ),
        SMALL,
    ),
    "across Greenwich from 0 to 360": (box(350, 40, 10, 50), between(-10, 40, 10, 50)),
    "Pacific from 0 to 360": (box(100, -60, 300, 60, ccw=False), between(100, -60, 300, 60)),
    "disc": (wrapped(DISC), drawn(DISC)),
    "disc reversed": (wrapped(DISC).reverse(), drawn(DISC)),
    "world": (box(-180, -90, 180, 90), between(-180, -90, 180, 90)),
    "band": (box(-180, -30, 180, 30, ccw=False), between(-180, -30, 180, 30)),
    "thin band": (box(-180, 60, 180, 62), between(-180, 60, 180, 62)),
    "wide": (box(-170, -60, 170, 60), between(-170, -60, 170, 60)),
    "wide belt": (box(-170, -10, 170, 10), between(-170, -10, 170, 10)),
    "wide with one traced side": (
        Polygon([(170, 0), (-170, 0), *((x, 40) for x in range(-170, 171, 20))]),
        between(-170, 0, 170, 40),
    ),
    "wide triangle": (triangle := Polygon([(-170, 0), (170, 0), (0, 60.1)]), drawn(triangle)),
    "Antarctica": (ANTARCTICA, drawn(ANTARCTICA)),
    "its coast alone": (Polygon(COAST), drawn(ANTARCTICA)),
    "three corners round a pole": (Polygon([(-120, 70), (0, 70), (120, 70)]), LAT > 70),
    "sector": (box(170, -90, -170, -80), between(170, -90, 190, -80)),
    "hole across the line": (
        Polygon(CORNERS, [box(178, 57, -176, 60).exterior]),
        SMALL & ~between(178, 57, 184, 60),
    ),
    "clockwise with a hole": (
        Polygon(CORNERS[::-1], [box(-178, 57, -176, 60).exterior]),
        SMALL & ~between(182, 57, 184, 60),
    ),
    "world with a hole": (Polygon(box(-180, -90, 180, 90).exterior, [CORNERS]), ~SMALL),
    "world with a wide hole": (
        box(-180, -90, 180, 90) - box(-170, -60, 170, 60),
        ~between(-170, -60, 170, 60),
    ),
    "several": (
        shapely.MultiPolygon([Polygon(CORNERS), box(0, 0, 9, 9)]),
        SMALL | between(0, 0, 9, 9),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_polygon_keeps_its_cells(name):
    shape, expected = CASES[name]
    np.testing.assert_array_equal(kept(geopandas.GeoSeries([shape], crs=4326)), expected)
    np.testing.assert_array_equal(kept(shape, LON % 360), expected)


@pytest.mark.parametrize("crs", [3031, 3413])
@pytest.mark.parametrize("offset", [(0, 0), (3e5, 2e5), (0, -8e5), (-6e5, 6e5), (0, 2e6)])
def test_a_polar_ring_keeps_the_cells_that_it_has_on_a_polar_map(crs, offset):
    centre = shapely.Point(offset)
    ring = geopandas.GeoSeries([centre.buffer(1.09e6, 256) - centre.buffer(5e5, 256)], crs=crs)
    expected = kept(ring)
    assert expected.sum() > 100
    assert (kept(ring.to_crs(4326)) != expected).sum() <= 2  # the edges bend a little


@pytest.mark.parametrize(
    "shape", [Polygon(CORNERS[::-1]), box(170, -60, -170, 60), box(-170, -30, 170, 30, ccw=False)]
)
def test_a_box_with_two_likely_readings_is_refused_and_the_advice_works(shape):
    with pytest.raises(ValueError, match=r"date line.*segmentize"):
        kept(shape)
    np.testing.assert_array_equal(kept(shapely.segmentize(shape, 90)), drawn(shape))


@pytest.mark.parametrize("name", ["uncut", "wide"])
@pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson"])
def test_a_file_keeps_the_same_cells(name, suffix, tmp_path):
    shape, expected = CASES[name]
    geopandas.GeoSeries([shape], crs=4326).to_file(tmp_path / f"area.{suffix}")
    np.testing.assert_array_equal(kept(tmp_path / f"area.{suffix}"), expected)


def test_a_plane_has_no_date_line():
    shape = Polygon(CORNERS[::-1])
    found = open_mask(shape, ReadOptions())(LON, LAT, None)
    np.testing.assert_array_equal(found, between(-172, 55, 174, 63))


def test_a_map_is_masked_across_the_date_line():
    random = np.random.default_rng(0)
    lon, lat = random.uniform([170, 50], [195, 68], (100, 2)).T
    rows = pd.DataFrame({"lon": (lon + 180) % 360 - 180, "lat": lat, "y": lat / 9})
    model = dw.SpatialRegressor(kernel=dw.Exponential(range=800, nugget=0.01), metric="sphere")
    grid = model.fit(rows, "y").predict_grid(resolution=1, mask=Polygon(CORNERS)).compute()
    found = grid["prediction"].notnull()
    assert found.sum() == 112
    assert (found == (abs(grid["lon"] % 360 - 181) < 7) & (abs(grid["lat"] - 59) < 4)).all()
