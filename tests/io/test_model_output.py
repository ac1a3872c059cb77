"""The output of weather and ocean models: times in the coordinates, radians, curved grids."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import dask_whiten as dw
from dask_whiten._io.rows.opening import open_table
from dask_whiten._io.rows.table import ReadOptions
from dask_whiten._io.rows.tally import EXCLUDED
from tests.io.helpers import gather

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.usefixtures("one_thread"),
]
PLACE, DIMS = ("XLONG", "XLAT"), ("Time", "south_north", "west_east")
KERNEL = dw.Exponential(100, 0.1)


@pytest.fixture
def wrf():
    """A nest that moves a degree east at each of three times."""
    step, i, j = np.indices((3, 4, 5), float)
    dataset = xr.Dataset(
        {
            "XLONG": (DIMS, step + j / 10 + i / 50, {"units": "degree_east"}),
            "XLAT": (DIMS, 40 + i / 10, {"units": "degree_north"}),
            "T2": (DIMS, 100 * step + 10 * i + j),
            "Times": ("Time", [f"2005-08-28_0{3 * k}:00:00".encode() for k in range(3)]),
        }
    )
    levels = xr.DataArray([0, 1000], dims="bottom_top")
    return dataset.assign(
        P=-dataset["T2"], T=(dataset["T2"] + levels).transpose("Time", "bottom_top", ...)
    )


def rows_of(data, target=None, features=(), where=None, **more):
    targets, options = [target] * bool(target), ReadOptions.from_user(where=where)
    roles = {"numbers": targets, "targets": targets, "others": features}
    table = open_table(data, coords=PLACE, **roles, options=options, **more)
    return table.repeats, gather(table)


@pytest.mark.parametrize(
    "name", ["T2[Time=1]", "T2[1]", "T[1][0]", "T[0][Times=2005-08-28_03:00:00]"]
)
def test_the_targets_time_is_that_of_every_column(wrf, name):
    repeats, rows = rows_of(wrf, name, ["P"], where="XLAT > 0", time=None)
    expected = [wrf[own][1].to_numpy().ravel() for own in (*PLACE, "T2", "P")]
    np.testing.assert_array_equal(rows.drop(columns=EXCLUDED).T, expected)
    assert not repeats


def test_a_features_time_binds_the_places_only_if_nothing_else_has_times(wrf):
    assert (
        rows_of(wrf, None, ["P[2]"])[1]["XLONG"].tolist() == wrf["XLONG"][2].values.ravel().tolist()
    )
    repeats, rows = rows_of(wrf, "T2", ["P[Time=0]"], time="Times")
    assert rows["P[Time=0]"].tolist() == 3 * wrf["P"][0].values.ravel().tolist()
    assert (
        rows["Times"].unique().tolist()
        == pd.date_range("2005-08-28", freq="3h", periods=3).tolist()
    )
    assert not repeats
    assert len(rows_of(wrf, "T2[Time=0]", time="Times")[1]) == 20


def test_times_are_not_pooled_in_silence(wrf, tmp_path):
    with pytest.raises(ValueError, match=r"'Time' .* 3 layers would be pooled.*time='Times'"):
        dw.whiten(wrf, PLACE, target="T2", kernel=KERNEL, metric="sphere")
    with pytest.raises(ValueError, match="3 layers would be pooled"):
        dw.fill_gaps(wrf, PLACE, target="T2", kernel=KERNEL, metric="sphere")
    for k in range(4):  # two tiles, at two times each
        wrf.isel(Time=[k % 2]).to_netcdf(tmp_path / f"{k}.nc")
    assert [(each.size, each.time) for each in rows_of(tmp_path, "T2")[0]] == [(2, "Times")]
    assert not rows_of([tmp_path / "0.nc", tmp_path / "1.nc"], "T2")[0]


def test_one_time_may_be_chosen_in_other_ways(wrf, tmp_path):
    roles = {"target": "T2", "kernel": KERNEL, "metric": "sphere"}
    assert len(dw.whiten(wrf, PLACE, where="Time == 1 and P < 0", **roles).y) == 20
    for name in ("T2[0]", "T[0][0]", "T[0]"):
        rows = rows_of(wrf.isel(Time=[2]), name)[1]
        assert rows[name].tolist() == wrf["T2"][2].values.ravel().tolist()
    wrf.to_netcdf(path := tmp_path / "wrfout_d01_2005-08-28_00:00:00")
    options = ReadOptions.from_user(covariates={"t": f"{path}:T2[1]"})
    table = open_table(wrf.isel(Time=1), coords=PLACE, numbers=["T2"], options=options)
    np.testing.assert_allclose(*gather(table)[["t", "T2"]].to_numpy().T)


def test_a_staggered_variable_is_not_crossed_with_the_mass_points(wrf):
    wrf["U"] = (*DIMS[:2], "west_east_stag"), np.zeros((3, 4, 6))
    wrf["U"].encoding["coordinates"] = "XLONG_U XLAT_U"
    with pytest.raises(ValueError, match=r"different grids.*own coordinates: XLONG_U XLAT_U"):
        rows_of(wrf, "U[1]")


def test_scan_lines_are_new_places_and_stations_are_not(wrf):
    swath = wrf.isel(Time=0, drop=True).rename(south_north="time")
    assert not rows_of(swath, "T2")[0]
    stations = swath.assign({name: swath[name][0].expand_dims(time=4) for name in PLACE})
    stations["XLAT"] = stations["XLONG"] + 1
    assert [each.size for each in rows_of(stations, "T2")[0]] == [4]


@pytest.fixture
def mesh():
    random = np.random.default_rng(0)
    lon, lat = random.uniform(0, 2 * np.pi, 200), np.arcsin(random.uniform(-1, 1, 200))
    lat[0] = np.pi / 2
    columns = {"lonCell": lon.astype("f4"), "latCell": lat.astype("f4"), "v": np.cos(lat)}
    return xr.Dataset(
        {n: ("cell", v, {"units": "rad"} if n != "v" else {}) for n, v in columns.items()}
    )


def test_radians_become_degrees_unless_distances_are_planar(mesh):
    coords, roles = ("lonCell", "latCell"), {"target": "v", "kernel": dw.Exponential(3000, 0.1)}
    table = mesh.to_dataframe().astype(float)
    degrees = table.assign(
        **{
            name: np.degrees(table[name]).clip(upper=top)
            for name, top in zip(coords, (360, 90), strict=True)
        }
    )
    found, expected = (dw.whiten(d, coords, metric="sphere", **roles) for d in (mesh, degrees))
    np.testing.assert_allclose(found.y, expected.y, atol=1e-12)
    np.testing.assert_allclose(found.transform(mesh).X, expected.transform(degrees).X, atol=1e-12)
    with pytest.raises(ValueError, match=r"in radians.*metric='sphere'.*metric='euclidean'"):
        dw.whiten(mesh, coords, **roles)
    with pytest.raises(ValueError, match="as the Earth does in radians"):
        dw.whiten(table, coords, metric="sphere", **roles)
    found = dw.whiten(mesh, coords, metric="euclidean", **roles)
    np.testing.assert_array_equal(
        found.y, dw.whiten(table.to_numpy(), (0, 1), target=2, kernel=roles["kernel"]).y
    )


@pytest.mark.parametrize(
    ("names", "box", "metric", "is_refused"),
    [
        (("lon", "lat"), (-120, 25, -70, 50), None, True),
        (("TH_LONG", "TH_LAT"), (-179, -5, 179, 5), None, True),
        (("lon", "lat"), (-120, 25, -70, 50), "euclidean", False),
        (("lon", "lat"), (5, 50, 7, 52), None, False),
        (("lon", "lat"), (0, 0, 5e4, 5e4), None, False),
        (("x", "y"), (-120, 25, -70, 50), None, False),
    ],
)
def test_degrees_on_too_wide_a_plane(names, box, metric, is_refused):
    rows = pd.DataFrame(np.random.default_rng(0).uniform(box[:2], box[2:], (50, 2)), columns=names)
    if is_refused:
        with pytest.raises(ValueError, match=r"a plane distorts.*'sphere'.*'euclidean'"):
            dw.whiten(rows, names, kernel=KERNEL, metric=metric)
        return
    found = dw.whiten(rows, names, kernel=KERNEL, metric=metric)
    planar = dw.whiten(rows.to_numpy(), (0, 1), kernel=KERNEL)
    np.testing.assert_array_equal(found.variance, planar.variance)


def test_a_fill_value_in_the_latitude_is_not_taken_for_a_swap():
    rows = pd.DataFrame({"lon": [-9999, 1, 2], "lat": [-9999, 1, 2]})
    with pytest.raises(ValueError, match=r"far beyond any latitude in 1 row.*na_values"):
        dw.whiten(rows, ("lon", "lat"), kernel=KERNEL, metric="sphere")


@pytest.mark.parametrize("system", ["+proj=lcc +lat_1=40 +lat_0=40 +lon_0=180", "EPSG:3413"])
def test_a_curvilinear_covariate_is_that_of_its_own_projection(system, tmp_path):
    """These grids lie across the date line and the pole."""
    to_degrees = pyproj.Transformer.from_crs(system, 4326, always_xy=True).transform
    x, y = np.meshgrid(np.arange(-7.5, 8) * 1e4, np.arange(-5.5, 6) * 1e4)
    cells = np.random.default_rng(0).random((2, *x.shape))
    lon, lat = (np.broadcast_to(each, cells.shape) for each in to_degrees(x, y))
    xr.Dataset({"XLONG": (DIMS, lon), "XLAT": (DIMS, lat), "T2": (DIMS, cells)}).to_netcdf(
        tmp_path / "a.nc"
    )
    plain = xr.DataArray(cells[1], {"y": y[:, 0], "x": x[0]})
    at = np.random.default_rng(1).uniform(-1e5, 1e5, (2, 500))
    lon, lat = to_degrees(*at)
    lon[0], lat[0], at[:, 0] = lon[0] - 180, -lat[0], 1e7  # the other side of the Earth

    def sampled(raster, **columns):
        options = ReadOptions.from_user(covariates={"t": raster})
        return gather(open_table(pd.DataFrame(columns), coords=list(columns), options=options))["t"]

    expected = sampled(plain, x=at[0], y=at[1])
    assert 100 < expected.isna().sum() < 400
    np.testing.assert_allclose(
        sampled(f"{tmp_path}/a.nc:T2[1]", lon=lon, lat=lat), expected, atol=1e-4
    )


@pytest.mark.parametrize("name", ["XLONG[1]", "corners[1]"])
def test_a_coordinates_bare_level_is_its_time_or_else_its_corner(name):
    y, x = np.indices((12, 12), float)
    wave = np.sin(x / 3) * np.cos(y / 4)

    def layers(cells, axis):
        return np.stack([cells + 0.25 * k for k in range(3)], axis)

    moving, cornered = ("Time", "row", "column"), ("row", "column", "corner")
    data = xr.Dataset(
        {
            "XLONG": (moving, layers(x, 0)),
            "XLAT": (moving, layers(y, 0)),
            "corners": (cornered, layers(x, -1)),
            "T2": (moving, layers(wave, 0)),
        }
    )
    found = gather(open_table(data, coords=(name, "XLAT[1]"), numbers=["T2[1]"]))
    np.testing.assert_array_equal(found.T, np.reshape([x, y, wave], (3, -1)) + 0.25)
