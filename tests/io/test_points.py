import dask_geopandas
import geopandas as gpd
import laspy
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

from dask_whiten._io.reference import Wanted
from dask_whiten._io.rows.opening import open_table
from tests.io.helpers import assert_same, gather

pytestmark = pytest.mark.usefixtures("small_partitions")

ROLES = {"coords": "geometry", "numbers": ["zinc"], "others": ["depth", "land"]}
DUTCH = pyproj.CRS(28992)


@pytest.fixture
def points(rows):
    geometry = gpd.points_from_xy(rows["x"], rows["y"], crs=DUTCH)
    return gpd.GeoDataFrame(rows.drop(columns=["x", "y"]), geometry=geometry)


def as_xy(table):
    return gather(table).rename(columns=dict(zip(table.coords, "xy", strict=True)))


@pytest.mark.parametrize("form", ["frame", "renamed", "dask", "WKB", "geoarrow"])
def test_geometry_gives_the_clean_rows(rows, points, tmp_path, form):
    points.loc[[1, 2], "geometry"] = [None, shapely.Point()]
    rows.loc[[1, 2], ["x", "y"]] = np.nan
    data = points if form == "frame" else points.rename_geometry("site")
    if form == "dask":
        data = dask_geopandas.from_geopandas(data, npartitions=3)
    elif form in ("WKB", "geoarrow"):
        data.to_parquet(data := tmp_path / "a.parquet", geometry_encoding=form)
    table = open_table(data, **ROLES)
    assert (pyproj.CRS(table.crs).to_epsg(), table.geographic) == (28992, False)
    assert tuple(gather(table).columns) == table.columns
    assert_same(as_xy(table), rows)
    again = open_table(data, **{**ROLES, "coords": table.coords})
    assert again.fingerprint() == table.fingerprint()


def test_new_points_are_projected_or_refused(rows, points):
    degrees = points.to_crs(4326)
    table = open_table(degrees, **ROLES)
    assert table.geographic
    np.testing.assert_array_equal(as_xy(table)["x"], degrees.geometry.x)
    table = open_table(degrees, **ROLES, wanted=Wanted(DUTCH.to_wkt()))
    assert not table.geographic
    np.testing.assert_allclose(as_xy(table)[["x", "y"]], rows[["x", "y"]], rtol=0, atol=0.01)
    with pytest.raises(ValueError, match="Declare theirs with crs="):
        open_table(
            points.set_crs(None, allow_override=True), **ROLES, wanted=Wanted(DUTCH.to_wkt())
        )
    with pytest.raises(ValueError, match="cannot be projected"):
        gather(
            open_table(
                points.set_crs(4326, allow_override=True), **ROLES, wanted=Wanted(DUTCH.to_wkt())
            )
        )


def test_other_shapes_and_mixed_systems_are_refused(points, tmp_path):
    with pytest.raises(ValueError, match=r"Polygon.*centroid"):
        gather(open_table(points.set_geometry(points.buffer(1)), **ROLES))
    points.to_parquet(tmp_path / "a.parquet")
    points.to_crs(4326).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(ValueError, match="different coordinate reference systems"):
        open_table(tmp_path, **ROLES)


@pytest.mark.parametrize("suffix", ["las", "laz"])
def test_point_cloud(rows, tmp_path, suffix):
    expected = pd.DataFrame(
        {"X": (rows["x"] * 4).round() / 4, "Y": rows["y"], "z": np.arange(60) / 8}
    ).assign(classification=np.arange(60) % 5, zinc=rows["zinc"])
    header = laspy.LasHeader(point_format=3, version="1.2")
    header.scales, header.offsets = [0.25, 0.5, 0.125], [170_000, 300_000, -10]
    header.add_extra_dim(laspy.ExtraBytesParams("zinc", "f8"))
    header.add_crs(DUTCH)
    cloud = laspy.LasData(header)
    for name, values in expected.items():
        setattr(cloud, name.lower(), values.to_numpy())
    cloud.write(path := tmp_path / f"cloud.{suffix}")
    roles = {"coords": ("X", "Y"), "numbers": ["z"], "others": ["classification", "zinc"]}
    table = open_table(path, **roles)
    assert (len(table.partitions), pyproj.CRS(table.crs).to_epsg()) == (4, 28992)
    assert_same(gather(table), expected)
    with pytest.raises(ValueError, match="Heights are not converted"):
        open_table(path, coords=("x", "y", "z"), wanted=Wanted(pyproj.CRS(32631).to_wkt()))
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ValueError, match="not a complete LAS"):
        gather(open_table(path, **roles))
