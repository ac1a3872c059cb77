"""Points, geometries and rasters meet, whatever their names and reference systems."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr

import dask_whiten as dw
from dask_whiten._io.rows.opening import open_table
from dask_whiten._io.rows.table import ReadOptions
from tests.io.helpers import write_tiff

UTM = "EPSG:32612"
CORNER = rasterio.Affine(1000, 0, 308_000, 0, -1000, 4_148_000)
X, Y = np.meshgrid(308_500 + 1000 * np.arange(6.0), 4_147_500 - 1000 * np.arange(5.0))
LON, LAT = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform(X, Y)
Z = np.random.default_rng(0).normal(size=X.shape)
CELLS = pd.DataFrame(
    {"east": X.ravel(), "north": Y.ravel(), "lon": LON.ravel(), "lat": LAT.ravel()}
)
POINTS = gpd.GeoDataFrame(geometry=gpd.points_from_xy(CELLS["lon"], CELLS["lat"]), crs=4326)


@pytest.fixture(scope="module")
def forms(tmp_path_factory):
    """The same places, each with its coordinates, its target, and what it must be told."""
    folder = tmp_path_factory.mktemp("forms")
    write_tiff(folder / "a.tif", Z, CORNER, UTM)
    POINTS.assign(z=Z.ravel()).to_crs(3857).to_file(folder / "a.gpkg")
    CELLS[["lat", "lon"]].assign(z=Z.ravel()).to_csv(folder / "a.csv", index=False)
    axes = {
        "yc": ("yc", Y[:, 0] / 1e3, {"standard_name": "projection_y_coordinate", "units": "km"}),
        "xc": ("xc", X[0] / 1e3, {"standard_name": "projection_x_coordinate", "units": "km"}),
        "spatial_ref": ((), 0, {"crs_wkt": pyproj.CRS(UTM).to_wkt()}),
    }
    table = pd.DataFrame({"a": X.ravel(), "b": Y.ravel(), "z": Z.ravel()})
    return {
        "raster": (folder / "a.tif", ("x", "y"), "band_1", {}),
        "vector": (folder / "a.gpkg", "geometry", "z", {}),
        "frame": (POINTS.assign(z=Z.ravel()), "geometry", "z", {}),
        "degrees": (folder / "a.csv", ("lon", "lat"), "z", {"metric": "sphere"}),
        "y first": (xr.Dataset({"z": (("yc", "xc"), Z)}, axes), ("yc", "xc"), "z", {}),
        "declared": (table, ("a", "b"), "z", {"crs": UTM}),
    }


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("trained", ["raster", "vector", "frame", "degrees", "y first", "declared"])
def test_every_form_finds_the_places_of_every_other(trained, forms):
    """With next to no nugget, a new row at a training row is predicted as that row's value."""
    data, coords, target, told = forms[trained]
    kernel = dw.Exponential(1000 if trained in ("raster", "vector", "declared") else 1, nugget=1e-8)
    w = dw.whiten(data, coords, target=target, kernel=kernel, n_neighbors=1, **told)
    for name, (new, coords, _, told) in forms.items():
        told = {"coords": coords, **told} if name == "declared" else {}
        new = w.transform(new, **told)
        np.testing.assert_allclose(
            new.recorrelate(np.zeros(Z.size)), Z.ravel(), atol=1e-6, err_msg=name
        )


def test_a_regressor_on_a_frame_takes_geometries():
    model = dw.SpatialRegressor(coords=("north", "east"), kernel=dw.Exponential(1000, nugget=1e-8))
    model.fit(CELLS[["north", "east"]], Z.ravel(), crs=UTM)
    np.testing.assert_allclose(model.predict(POINTS), Z.ravel(), atol=1e-6)
    np.testing.assert_allclose(model.predict(CELLS, coords=("lat", "lon")), Z.ravel(), atol=1e-6)


def test_a_declared_system_goes_to_the_output():
    scene = xr.Dataset({"z": (("j", "i"), np.where(Z > 1, np.nan, Z))}, {"j": Y[:, 0], "i": X[0]})
    filled = dw.fill_gaps(scene, ("i", "j"), target="z", crs=UTM, kernel=dw.Exponential(1e3, 0.1))
    assert pyproj.CRS(filled[filled["z"].grid_mapping].crs_wkt) == pyproj.CRS(UTM)


def test_refusals(forms):
    def opened(data, coords, crs):
        return open_table(data, coords=coords, options=ReadOptions.from_user(crs=crs))

    with pytest.raises(ValueError, match="not a reference system"):
        opened(CELLS, ("lon", "lat"), "EPSG:99")
    with pytest.raises(ValueError, match="longitude comes first"):
        opened(CELLS, ("lat", "lon"), 4326)
    with pytest.raises(ValueError, match="are in WGS 84 / UTM zone 12N, not WGS 84"):
        opened(forms["raster"][0], ("x", "y"), 4326)
    nowhere = dw.whiten(CELLS, ("east", "north"), kernel=dw.Exponential(1000, 0.1))
    with pytest.raises(ValueError, match="Train with crs="):
        nowhere.transform(CELLS, coords=("lon", "lat"), crs=4326)
    with pytest.raises(ValueError, match=r"no column 'east'.*name them with coords="):
        nowhere.transform(forms["raster"][0])
