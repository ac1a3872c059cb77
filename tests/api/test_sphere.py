"""Longitude and latitude are on the sphere with no option, by one rule."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import dask_whiten as dw
from dask_whiten._io.roles.chart import Chart
from tests.oracles import on_sphere

pytestmark = [
    pytest.mark.usefixtures("one_thread"),
    pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning"),
]
BOXES = {
    "region": (5, 44, 9, 47),
    "date line": (176, -20, 184, -15),
    "wide": (160, -20, 200, 20),
    "pole": (-180, 72, 180, 90),
}


def rows_in(box, n=400, seed=0):
    """A smooth field in space, with longitudes from -180 to 180."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.uniform(box[:2], box[2:], (n, 2)), columns=["lon", "lat"])
    frame["lon"] = (frame["lon"] + 180) % 360 - 180
    points = on_sphere(frame)
    waves = random.normal(size=(3, 100)) * 6 / np.ptp(points, axis=0).max()
    field = np.cos(points @ waves + random.uniform(0, 7, 100)).sum(axis=1) / 7
    return frame.assign(z=field + random.normal(0, 0.05, n))


@pytest.mark.parametrize("name", BOXES)
def test_an_estimated_kernel_is_kriging_by_the_chord(name):
    frame = rows_in(BOXES[name], 70)
    train, new = frame[:50], frame[50:]
    model = dw.SpatialRegressor(kernel=dw.Exponential(), n_neighbors=50).fit(train, "z")
    kernel = model.kernel_
    R = (1 - kernel.nugget) * np.exp(-cdist(on_sphere(frame), on_sphere(train)) / kernel.range)
    inverse = np.linalg.inv(R[:50] + kernel.nugget * np.eye(50))
    mean = inverse.sum(axis=0) @ train["z"] / inverse.sum()
    assert_allclose(model.predict(new), mean + R[50:] @ inverse @ (train["z"] - mean), atol=1e-6)


@pytest.mark.parametrize("name", BOXES)
def test_names_units_a_system_and_any_spelling_give_one_model(name):
    frame = rows_in(BOXES[name], 250)
    train, new = frame[:200], frame[200:].drop(columns="z")
    expected = dw.SpatialRegressor(metric="sphere").fit(train, "z").predict(new)
    assert np.std(expected - frame["z"][200:]) < 0.3 * frame["z"].std()
    model = dw.SpatialRegressor().fit(train, "z")
    assert_array_equal(model.predict(new), expected)
    assert_allclose(model.predict(new.assign(lon=new["lon"] % 360)), expected, atol=1e-6)

    names = {"lon": "decimalLongitude", "lat": "decimalLatitude"}
    swapped = dw.SpatialRegressor(coords=(names["lat"], names["lon"]))
    swapped.fit(dd.from_pandas(train.rename(columns=names), 3), "z")
    assert_array_equal(swapped.predict(new.rename(columns=names)), expected)

    plain, plain_new = (own.rename(columns={"lon": "p", "lat": "q"}) for own in (train, new))
    model = dw.SpatialRegressor(coords=("p", "q"))
    assert_array_equal(model.fit(plain, "z", crs="EPSG:4326").predict(plain_new), expected)
    stated = plain.to_xarray()
    stated["p"].attrs["units"], stated["q"].attrs["units"] = "degrees_east", "degrees_north"
    assert_array_equal(model.fit(stated, "z").predict(plain_new), expected)


@pytest.mark.parametrize("seed", range(5))
def test_a_chart_keeps_distances_and_can_be_undone(seed):
    random = np.random.default_rng(seed)
    centre = random.normal(size=3) if seed else np.array([0.0, 0, 1])
    points = 6371 * centre / np.linalg.norm(centre) + random.uniform(-700, 700, (200, 3))
    points *= 6371 / np.linalg.norm(points, axis=1, keepdims=True)
    chart = Chart.about(np.array([points.min(axis=0), points.max(axis=0)]))
    flat = chart.flattened(points)
    assert_allclose(cdist(flat, flat), cdist(points, points), rtol=0.014)
    everywhere = np.vstack([points, -points])
    assert_allclose(chart.rounded(chart.flattened(everywhere)), everywhere, atol=1e-3)


def test_the_far_side_of_the_earth_is_no_mirror_of_a_region():
    frame = rows_in(BOXES["region"])
    model = dw.SpatialRegressor().fit(frame, "z")
    with pytest.warns(UserWarning, match="far from all the training rows"):
        found = model.predict(frame.assign(lon=frame["lon"] + 180, lat=-frame["lat"]))
    assert np.std(found) < 0.01 * frame["z"].std()


def test_a_region_keeps_the_gain_from_its_direction():
    """The field is eight times as long to the north-east as it is across."""
    random = np.random.default_rng(0)
    km = random.uniform(-100, 100, (1500, 2))
    turned = km @ np.array([[1, -8], [1, 8]]) / np.sqrt(2) / 150
    waves = random.normal(size=(2, 500)) / np.abs(random.normal(size=500))
    z = np.cos(turned @ waves + random.uniform(0, 7, 500)).sum(axis=1) / 16
    frame = pd.DataFrame({"lon": km[:, 0] / 55.6, "lat": 60 + km[:, 1] / 111.2, "z": z})
    train, new = frame[:1000], frame[1000:]
    errors = {}
    for name, options in {
        "default": {},
        "named": {"kernel": dw.Exponential(anisotropy="auto"), "metric": "sphere"},
        "round": {"kernel": dw.Exponential()},
    }.items():
        model = dw.SpatialRegressor(**options).fit(train, "z")
        errors[name] = np.std(model.predict(new) - new["z"])
        if name != "round":
            angle, ratio = model.kernel_.anisotropy
            assert angle == pytest.approx(45, abs=4) and ratio == pytest.approx(8, rel=0.35)
    assert max(errors["default"], errors["named"]) < 0.85 * errors["round"]
    with pytest.raises(ValueError, match="3,000 km"):
        dw.whiten(rows_in(BOXES["wide"]), kernel=dw.Exponential(9, 0, anisotropy=(0, 2)), crs=4326)


@pytest.mark.parametrize("scale", [100, 1e5])
def test_values_that_cannot_be_degrees_are_a_plane(scale):
    frame = rows_in((0, 0, 1, 1), 200)
    frame[["lon", "lat"]] *= scale
    found = dw.whiten(dd.from_pandas(frame, 3), ("lat", "lon"), target="z")
    assert_array_equal(found.y, dw.whiten(frame.to_numpy(), (1, 0), target=2).y)


def test_names_that_leave_the_unit_open_are_refused():
    frame = rows_in((-120, 30, -100, 40), 200)
    with pytest.raises(ValueError, match=r"swapped.*metric='euclidean'"):
        dw.whiten(frame.assign(lon=frame["lat"], lat=frame["lon"]), target="z")
    with pytest.raises(ValueError, match="far beyond any latitude in 1 row"):
        dw.whiten(frame.assign(lat=frame["lat"].mask(frame.index == 7, 3512)), target="z")
    globe = rows_in((-180, -89, 180, 89), 200)
    globe[["lon", "lat"]] = np.radians(globe[["lon", "lat"]])
    with pytest.raises(ValueError, match="in radians"):
        dw.SpatialRegressor().fit(globe, "z")


def test_a_given_range_is_in_degrees_only_where_the_plane_is_sound():
    kernel, frame = dw.Exponential(1.5, 0.1), rows_in(BOXES["region"], 100)
    expected = dw.whiten(frame.to_numpy(), (0, 1), target=2, kernel=kernel)
    found = dw.whiten(frame, target="z", kernel=kernel)
    assert_array_equal(found.y, expected.y)
    turned = frame.assign(lon=frame["lon"] + 360)
    assert_allclose(found.transform(turned).X, found.transform(frame).X, atol=1e-9)
    on_graph = dw.whiten(frame, target="z", kernel=kernel, graph=dw.whiten(frame, target="z").graph)
    assert_array_equal(on_graph.y, expected.y)
    for rows, own in [(rows_in(BOXES[name]), kernel) for name in ("date line", "pole")] + [
        (frame, dw.Exponential(300, 0.1))
    ]:
        with pytest.raises(ValueError, match=r"metric='sphere'.*metric='euclidean'"):
            dw.SpatialRegressor(kernel=own).fit(rows, "z")


def test_max_distance_is_in_km_and_never_empties_a_map_in_silence():
    frame = rows_in(BOXES["region"], 200)
    model = dw.SpatialRegressor().fit(frame, "z")
    cells = model.predict_grid(0.1, max_distance=12)["prediction"].to_dataframe().reset_index()
    chords = cdist(on_sphere(cells), on_sphere(frame)).min(axis=1)
    assert_array_equal(cells["prediction"].notna(), chords <= 12)
    with pytest.raises(ValueError, match=r"0\.3 degrees are 33\.4 km.*metric="):
        model.predict_grid(0.1, max_distance=0.3)
    model.set_params(metric="sphere").fit(frame, "z")
    assert model.predict_grid(0.1, max_distance=0.3)["prediction"].notnull().mean() < 0.01

    scene = model.predict_grid(0.1)["prediction"].compute().drop_vars("spatial_ref")
    scene = xr.DataArray(scene.values, {name: scene[name].values for name in scene.dims}, name="z")
    scene[5:9, 5:9] = np.nan
    with pytest.raises(ValueError, match="next to no cell"):
        dw.fill_gaps(scene, target="z", max_distance=3)
    assert dw.fill_gaps(scene, target="z", max_distance=30)["z"].notnull().all()


@pytest.mark.parametrize("crs", [None, "EPSG:32632"])
@pytest.mark.parametrize(
    "options",
    [{}, {"kernel": dw.Exponential(1.5, 0.1)}, {"metric": "euclidean"}],
    ids=["sphere", "range", "plane"],
)
def test_a_model_reads_its_own_map(options, crs, tmp_path):
    model = dw.SpatialRegressor(**options).fit(rows_in(BOXES["region"], 100), "z")
    mapped = model.predict_grid(30_000 if crs else 0.3, crs=crs).compute()
    mapped.rio.to_raster(tmp_path / "map.tif")
    for given in (mapped, tmp_path / "map.tif"):
        assert_allclose(model.predict(given), mapped["prediction"].values.ravel(), atol=1e-6)
